"""Which pressures are held, and who takes up the balance for them."""

from dataclasses import replace

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from pypsa_hcng.components.checks import refuse, some
from pypsa_hcng.components.grid import Grid
from pypsa_hcng.solve.simulation.controls import HOLD
from pypsa_hcng.solve.simulation.exchanges import Exchange, capacity
from pypsa_hcng.solve.simulation.problem import Problem


def _preferred(exchange: Exchange) -> np.ndarray:
    """The rows in the order in which they take up a balance: free, cheap and large ones first."""
    rows = exchange.rows
    supplies = (rows["p_max_pu"] > 0) & (exchange.ports[0].rate > 0)
    keys = -capacity(rows), rows["marginal_cost"], ~np.isnan(rows["p_set"]), ~supplies
    return np.lexsort([key.mean(axis=0) for key in keys])


def _takers(exchanges: list[Exchange], *components: str) -> list[Exchange]:
    return [each for each in exchanges if each.rows.component in components]


def supplied(grid: Grid, exchanges: list[Exchange]) -> np.ndarray:
    """Mask of the (step, bus) that have a Generator in service."""
    found = np.zeros(grid.buses.active.shape, bool)
    for each in _takers(exchanges, "Generator"):
        found |= grid.at_buses(1.0 * each.rows.active, each.ports[0].bus) > 0
    return found


def assign_takers(grid: Grid, exchanges: list[Exchange], held: np.ndarray) -> np.ndarray:
    """Give each held bus a row that takes up its balance. Return the mask of those left without.

    That is a Generator on the bus, or else a Process or Link that feeds it, or else, for the only
    held bus of an island, a Generator on the island that has no `p_set`.
    """
    open_ = ~np.isnan(held)

    def give(each: Exchange, row: int, bus: int, possible: np.ndarray) -> None:
        now = open_[:, bus] & possible & each.rows.active[:, row] & (each.holds[:, row] < 0)
        each.holds[now, row] = bus
        open_[now, bus] = False

    for each in _takers(exchanges, "Generator", "Process", "Link"):
        order = _preferred(each) if open_.any() else np.zeros(0, int)
        for port in each.ports:
            bus = port.bus[order]
            for row in order[(bus >= 0) & open_.any(axis=0)[bus]]:
                give(each, row, port.bus[row], (port.rate[:, row] > 0) | (port.name == ""))
    for each in _takers(exchanges, "Generator") if open_.any() else ():
        island, order = grid.islands, _preferred(each)
        for bus in np.flatnonzero(open_.any(axis=0)).tolist():
            only = (~np.isnan(held[:, island == island[bus]])).sum(axis=1) == 1
            for row in order[island[each.ports[0].bus[order]] == island[bus]]:
                give(each, row, bus, only & np.isnan(each.rows["p_set"][:, row]))
    return open_


def taps(exchanges: list[Exchange], shape: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
    """The `tap_bus` and `tap_rate` of a problem. A bus without a taker is fed from nowhere."""
    takers = [each for each in exchanges if (each.holds >= 0).any()]
    width = max((len(each.ports) for each in takers), default=1)
    bus = np.tile(np.arange(shape[1])[:, None], (shape[0], 1, width))
    rate = np.tile(1.0 * (np.arange(width) == 0), (*shape, 1))
    for each in takers:
        step, row = np.nonzero(each.holds >= 0)
        for slot, port in enumerate(each.ports):
            where = step, each.holds[step, row], slot
            bus[where] = np.maximum(port.bus[row], 0)
            rate[where] = port.rate[step, row] * (port.bus[row] >= 0)
    return bus, rate


def _best_of_zones(zones: np.ndarray, merit: np.ndarray) -> np.ndarray:
    """The flat position of the greatest merit in each zone."""
    members = np.flatnonzero(zones >= 0)
    members = members[np.argsort(-merit.flat[members], kind="stable")]
    return members[np.unique(zones.flat[members], return_index=True)[1]]


def _without_storage(problem: Problem) -> np.ndarray:
    return replace(problem, per_hour=0 * problem.per_hour).floating(problem.controls.mode)


def hold_dispatched(grid: Grid, problem: Problem, exchanges: list[Exchange]) -> None:
    """Hold one dispatched pressure in each zone that has no reference, at its largest supply."""
    merit = np.zeros(problem.feed.shape)
    for each in _takers(exchanges, "Generator", "Process", "Link"):
        for port in each.ports:
            merit += grid.at_buses(np.maximum(port.feed, 0), port.bus)
    merit += 1e-9 * supplied(grid, exchanges)
    merit.flat[problem.control_nodes[1, problem.controls.mode == HOLD]] = -1.0
    pins = _best_of_zones(_without_storage(problem), merit)
    problem.held.flat[pins] = grid.buses["pressure"].flat[pins]


def _parts(problem: Problem) -> np.ndarray:
    """Number the buses that anything joins, be it closed or out of service."""
    ends, size = np.c_[problem.pipe_ends, problem.control_ends], problem.feed.shape[1]
    graph = coo_array((np.ones(ends.shape[1]), tuple(ends)), shape=(size, size))
    return connected_components(graph, directed=False)[1]


def require_references(grid: Grid, problem: Problem, exchanges: list[Exchange]) -> list[str]:
    """Refuse each zone whose pressure nothing fixes, unless that pressure affects no flow.

    That is so behind a closed valve where nothing flows, and at a bus without a pipe that a Link
    or Process serves. These take the middle of their limits, and the notes returned say so.
    """
    zones = problem.floating(problem.controls.mode)
    if (zones < 0).all():
        return []
    busy, linked = np.abs(problem.feed), np.zeros(zones.shape[1], bool)
    busy.flat[problem.control_nodes[:, (problem.controls.mode == HOLD)]] = 1.0
    busy.flat[problem.control_nodes[:, problem.controls.flow != 0]] = 1.0
    for each in _takers(exchanges, "Process", "Link"):
        for port in each.ports:
            linked[port.bus[port.bus >= 0]] = True
    part = _parts(problem)
    lone = np.bincount(part)[part] == 1
    shut_off = lone | np.isin(part, part[(zones < 0).any(axis=0)])
    excused = (~np.isin(zones, zones[busy > 0]) & shut_off) | (lone & linked)
    wrong, faults = (zones >= 0) & (~excused | (zones >= 0).all()), {}
    for step, bus in zip(
        *np.divmod(_best_of_zones(np.where(wrong, zones, -1), busy), len(part)), strict=True
    ):
        members = zones[step] == zones[step, bus]
        when = "" if wrong[:, bus].all() else f" at {grid.steps.label(step)}"
        if bus not in faults:
            faults[bus] = (
                f"GasBus {some(grid.buses.names[members])}: this gas island has no pressure "
                f"reference{when}. Give pressure_set at a bus that has a Generator."
            )
    refuse(list(faults.values()))
    pins = _best_of_zones(zones, busy)
    low, high = grid.pressure_bounds
    floor, ceiling = np.zeros(zones.max() + 2), np.full(zones.max() + 2, np.inf)
    np.maximum.at(floor, zones, low)
    np.minimum.at(ceiling, zones, high)
    problem.held.flat[pins] = ((floor + ceiling) / 2)[zones.flat[pins]]
    names = grid.buses.names[(zones >= 0).any(axis=0) & ~(lone & linked)]
    note = (
        f"GasBus {some(names)}: shut off from every pressure reference and without flow, so the "
        "pressure shown there is only the middle of the limits."
    )
    return [note] if len(names) else []
