"""Tracked blending: the hydrogen share of every bus, pipe cell and store is a variable."""
