"""Reading and writing stores and specs."""
