"""Images of far sources. All vertices share one view of them, so only the circles are left."""
