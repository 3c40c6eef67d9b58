"""Built-in cases and scenario studies."""
