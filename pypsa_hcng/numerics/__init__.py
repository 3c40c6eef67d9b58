"""Solvers for programmes with nonlinear constraints. Nothing here knows of gas or of PyPSA."""
