"""Solution methods."""
