"""Fitting a camera to a run of one known source."""
