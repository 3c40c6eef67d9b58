"""Limits on gas quality: bounds on hydrogen's share, or laws where further gases arrive."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import xarray as xr
from linopy import Model
from scipy import sparse

from pypsa_hcng.kinds.bus import limit_of
from pypsa_hcng.model.gas_model import GasModel, Tracking
from pypsa_hcng.network.view import Rows
from pypsa_hcng.numerics.derivatives import Array
from pypsa_hcng.numerics.linopy_bridge import expression
from pypsa_hcng.numerics.programme import LinearRows, NonlinearConstraint, Term
from pypsa_hcng.physics import tolerances
from pypsa_hcng.physics.quality import LIMITS, MEASURES
from pypsa_hcng.transport.quality_limits import Bounds

#: A typical change of a measure, in tolerances of the check.
_TYPICAL = 3e3


@dataclass
class QualityLimit(NonlinearConstraint):
    """A limit on a mixture of several gases, which says nothing while the shares are held."""


def narrower_than_others(buses: Rows) -> np.ndarray:
    """Mask of the (step, gas bus) that have a limit which is not the widest of its kind."""
    levels = (np.nan_to_num(sign * limit_of(buses, x), nan=1e9) for x, (_, sign) in LIMITS.items())
    return np.any([level < level.max() for level in levels], axis=0)


def _limit(model: GasModel, name: str, shares: np.ndarray, where: np.ndarray) -> QualityLimit:
    blends, measure = model.view.blends, MEASURES[LIMITS[name][0]]
    step, bus = np.nonzero(where)
    level, own = model.view.buses[name][step, bus], shares[:, step, bus]
    # Buses that follow one another have the same variables, and need one row.
    kept = np.sort(np.unique(np.r_[own, level[None]], axis=1, return_index=True)[1])

    def excess(*values: Array) -> Array:
        return blends.quality(blends.fractions(values)).excess(name, level[kept])

    allowed = np.full(len(kept), tolerances.SOLVER_MARGIN * measure.tolerance)
    return QualityLimit(
        f"{measure.title} limit",
        step[kept],
        model.view.buses.names.to_numpy()[bus[kept]],
        np.full(len(kept), _TYPICAL * measure.tolerance),
        lambda x: allowed,
        [Term(excess, tuple(own[:, kept]), np.arange(len(kept)))],
        equality=False,
    )


def define_mixture_limits(model: GasModel, shares: np.ndarray, mixed: np.ndarray) -> None:
    """Limit the gas at the `mixed` buses, from the (gas, step, gas bus) labels of its shares."""
    for name in LIMITS:
        if (where := mixed & ~np.isnan(limit_of(model.view.buses, name))).any():
            model.constraints.append(_limit(model, name, shares, where))


def dilution(model: GasModel, tracking: Tracking, x: np.ndarray) -> Iterator[LinearRows]:
    """Rows that roughly keep each limit wherever gas outside it enters from a source.

    They are linear, as they take the directions of the flows and the gas upstream from `x`, and let
    each measure mix by volume.
    """
    nodes, s, blends = tracking.nodes, tracking.streams, model.view.blends
    upstream = x[tracking.shares.reshape(len(blends), -1)[:, s.upstream]]
    quality = blends.quality(blends.fractions(np.where(s.upstream < 0, s.source, upstream)))
    flows_in = ~s.two_way | (s.rate * x[s.amount] > 0)
    for name in LIMITS:
        level = np.full(tracking.shares.shape[1:], np.nan)
        level[:, nodes.of_buses] = limit_of(model.view.buses, name)
        excess = np.nan_to_num(quality.excess(name, level.ravel()[s.receiver]) / quality.lhv)
        if len(enters := np.unique(s.receiver[(s.upstream < 0) & (excess > 0)])):
            entries = s.rate * excess * flows_in, (s.receiver, s.amount)
            matrix = sparse.csr_array(entries, (level.size, len(x)))[enters]
            matrix.eliminate_zeros()
            yield LinearRows(matrix, np.full(len(enters), -np.inf), np.zeros(len(enters)))


def define_share_bounds(m: Model, shares: np.ndarray, bounds: Bounds) -> None:
    """Rows, so that each limit has a shadow price. Each is indexed by its flat (step, gas bus).

    `shares` has the labels for the lower and for the upper limits, or -1 where one cannot bind.
    """
    for name, (low, high) in bounds.items():
        sides = zip((">=", "<="), ("lower", "upper"), (low, high), shares, strict=True)
        for sign, side, bound, limited in sides:
            if len(flat := np.flatnonzero(np.isfinite(bound) & (limited >= 0))):
                own, dim = limited.reshape(-1, 1)[flat], f"{name}_{side}_row"
                lhs = expression(m, np.ones(own.shape), own, dim).assign_coords({dim: flat})
                rhs = xr.DataArray(bound.ravel()[flat], {dim: flat})
                m.add_constraints(lhs, sign, rhs, name=f"HCNG-{name}_{side}")


def shadow_prices(m: Model, limit: str, shape: tuple[int, ...]) -> np.ndarray:
    """The size of a limit's shadow price at each (step, gas bus), per unit of share."""
    prices = np.zeros(shape)
    for side in ("lower", "upper"):
        if (name := f"HCNG-{limit}_{side}") in m.constraints:
            dual = m.constraints[name].dual
            prices.flat[dual.indexes[dual.dims[0]]] += np.abs(dual.values)
    return prices
