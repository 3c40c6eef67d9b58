"""Writing, checking and presenting results."""
