"""Gas components as ordinary PyPSA rows: attribute tables, rows and input checks."""
