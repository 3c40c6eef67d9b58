"""How closely a dispatch must meet the exact equations to count as a solution."""

import numpy as np

from pypsa_hcng.numerics.derivatives import Array

#: The solver aims for this share of each tolerance.
SOLVER_MARGIN = 0.1


def pressure(p0: Array, p1: Array) -> Array:
    """Error allowed in a pressure drop, in bar: 0.1 % of it, and never more than 0.01 bar."""
    return np.minimum(1e-3 * np.abs(p0 - p1) + 1e-6 * np.abs(p0 + p1), 0.01)


def balance(demand: Array, turnover: Array = 0.0) -> Array:
    """Error allowed in a bus's balance, in MW.

    `turnover` is the bus's line pack per step length, below which rounding takes over.
    """
    return 1e-5 * demand + 1e-8 * np.abs(turnover) + 1e-7


def flow(size: Array) -> Array:
    """Error allowed in a flow or a power of this size, in MW."""
    return 1e-4 * np.abs(size) + 1e-5
