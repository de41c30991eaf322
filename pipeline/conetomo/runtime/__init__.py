"""Where graphs run, and how their progress is shown."""
