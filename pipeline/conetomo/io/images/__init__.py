"""Images in the formats of viewers and other programs."""
