"""Which limit holds back an injection, from the shadow prices of a solved model."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from linopy import Model
from scipy.sparse import coo_array
from scipy.sparse.csgraph import shortest_path

from pypsa_hcng.components.attributes import HYDRAULIC
from pypsa_hcng.components.grid import Grid
from pypsa_hcng.model import labels
from pypsa_hcng.model.tracking import limits
from pypsa_hcng.model.tracking.nodes import Nodes
from pypsa_hcng.physics import laws
from pypsa_hcng.physics.quality import LIMITS
from pypsa_hcng.results.blend import read_shares

#: A limit counts if widening it by 1 % would gain this many per cent of hydrogen.
_NOTICEABLE = 1e-3


class _Limit(NamedTuple):
    """`worth` is (step, row): the shadow price times the limit, in weighted MWh of hydrogen."""

    name: str
    names: np.ndarray
    bus: np.ndarray
    worth: np.ndarray


def state_pressure_limits(m: Model, grid: Grid) -> None:
    """Repeat the bounds on pressure as rows, which have shadow prices."""
    pressure = labels.variable(m, "Bus-pressure", grid.steps, grid.buses.names)
    for name, sign, bound in zip(("min", "max"), (">=", "<="), grid.pressure_bounds, strict=True):
        labels.add_rows(m, f"pressure_{name}", [(1.0, pressure)], sign, bound)


def _worth(m: Model, name: str) -> np.ndarray:
    rows = m.constraints[name]
    return np.abs(np.nan_to_num(rows.dual.values))


def _quality(grid: Grid) -> Iterator[_Limit]:
    names, each = grid.buses.names.to_numpy(), np.arange(len(grid.buses))
    shares = np.maximum(grid.gas.energy_share(grid.buses["h2_fraction"]), 0.01)
    for name in LIMITS:
        yield _Limit(
            name, names, each, limits.shadow_prices(grid.n.model, name, shares.shape) * shares
        )


def _hydraulic(grid: Grid) -> Iterator[_Limit]:
    m, buses = grid.n.model, grid.buses
    held = ~np.isnan(grid.pressure_held)
    for name in ("pressure_min", "pressure_max"):
        worth = _worth(m, f"HCNG-{name}").reshape(held.shape) * buses["pressure"]
        yield _Limit(name, buses.names.to_numpy(), np.arange(len(buses)), worth * ~held)
    edges = grid.kind(*HYDRAULIC)
    for name in ("Link-fix-p-lower", "Link-fix-p-upper"):
        if name in m.constraints and len(edges):
            dual = m.constraints[name].dual
            where = labels.arrange(
                dual.copy(data=np.arange(dual.size).reshape(dual.shape)), grid.steps, edges.names
            )
            worth = np.append(_worth(m, name), 0.0)[where] * np.abs(edges.result("p0"))
            yield _Limit("p_nom", edges.names.to_numpy(), edges.bus("bus0"), worth)


def _velocity(grid: Grid) -> _Limit:
    """Velocity limits have no shadow price in the results; those that are reached count as 1."""
    pipes, nodes = grid.pipes, Nodes(grid)
    pressure = np.minimum(*(grid.buses["pressure"][:, pipes.bus(end)] for end in ("bus0", "bus1")))
    fluid = nodes.blends(nodes.pipe_shares(read_shares(nodes)))
    most = laws.flow_at_velocity(pressure, pipes["velocity_max"], grid.geometry, fluid)
    reached = np.abs(pipes.result("p0")) > 0.999 * most
    return _Limit("velocity_max", pipes.names.to_numpy(), pipes.bus("bus0"), 1.0 * reached)


def _hops(grid: Grid, sites: np.ndarray) -> np.ndarray:
    """(site, gas bus): how many pipes or stations lie between."""
    edges, size = grid.kind(*HYDRAULIC), len(grid.buses)
    ends = tuple(edges.bus(end)[edges.active.any(axis=0)] for end in ("bus0", "bus1"))
    graph = coo_array((np.ones(len(ends[0])), ends), (size, size)).tocsr()
    return shortest_path(graph, directed=False, unweighted=True, indices=sites)


def binding_limits(grid: Grid, sites: np.ndarray) -> list[tuple[str, str, str]]:
    """For each site, by position among the gas buses: the limit, its component and its snapshot.

    Gas quality comes first, since pressures then only decide how much gas there is to dilute with.
    Of limits that matter about as much as the strongest, the nearest to the site is named.
    """
    hosted = max(abs(float(grid.n.model.objective.value)), 1e-9)
    tiers = [list(_quality(grid)), [_velocity(grid)], list(_hydraulic(grid))]
    found = []
    for hops in _hops(grid, sites):
        answer = "demand", "", ""
        for tier, least in zip(tiers, np.array([hosted, 1.0, hosted]) * _NOTICEABLE, strict=True):
            rows = [
                (
                    hops[limit.bus[row]],
                    -total,
                    limit.name,
                    limit.names[row],
                    limit.worth[:, row].argmax(),
                )
                for limit in tier
                for row, total in enumerate(limit.worth.sum(axis=0))
                if total > least and np.isfinite(hops[limit.bus[row]])
            ]
            if rows:
                strongest = min(row[1] for row in rows)
                share = 0.5 if len(sites) == 1 else 0.0
                _, _, name, where, step = min(row for row in rows if row[1] <= share * strongest)
                answer = name, where, grid.steps.label(step)
                break
        found.append(answer)
    return found
