"""Beam data from events: what each cell of vertices sees, so that the formulas can take it."""
