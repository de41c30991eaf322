"""The numerics of inversion."""
