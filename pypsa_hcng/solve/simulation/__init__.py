"""Pressures and flows from set points: the gas side's power flow."""

from pypsa_hcng.solve.simulation.run import simulate

__all__ = ["simulate"]
