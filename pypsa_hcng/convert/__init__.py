"""Turning the parts of an existing PyPSA model into gas components."""
