"""What a user puts in: adding and removing components, derived columns and input checks."""
