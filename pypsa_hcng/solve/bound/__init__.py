"""A proven lower bound on the cost of any dispatch, and so the gap of the one that was found."""

from pypsa_hcng.solve.bound.front import LowerBound, lower_bound

__all__ = ["LowerBound", "lower_bound"]
