"""Numbers with errors: point sources, and the activity in regions of an image."""
