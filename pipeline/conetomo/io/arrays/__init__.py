"""Cone, beam and Radon arrays in other programs' files."""
