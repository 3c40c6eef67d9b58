"""From a network to a simulation's problem: set points, pressure references and a first guess."""

from dataclasses import dataclass, replace

import numpy as np

from pypsa_hcng.kinds.pipeline import geometry_of, idle_content
from pypsa_hcng.network.errors import format_names, refuse
from pypsa_hcng.network.options import Options
from pypsa_hcng.network.view import GasNetworkView, Rows, connected
from pypsa_hcng.solve.simulation.exchanges import Exchange, capacity, exchanges_of
from pypsa_hcng.solve.simulation.problem import (
    HOLD,
    FlowProblem,
    FlowState,
    columns_of,
    controls_of,
)


def _preferred(exchange: Exchange) -> np.ndarray:
    """The rows in the order in which they take up a balance: free, cheap and large ones first."""
    rows = exchange.rows
    supplies = (rows["p_max_pu"] > 0) & (exchange.ports[0].rate > 0)
    keys = -capacity(rows), rows["marginal_cost"], ~np.isnan(rows["p_set"]), ~supplies
    return np.lexsort([key.mean(axis=0) for key in keys])


def _takers(exchanges: list[Exchange], *components: str) -> list[Exchange]:
    return [each for each in exchanges if each.rows.component in components]


def _with_generator(view: GasNetworkView, exchanges: list[Exchange]) -> np.ndarray:
    """Mask of the (step, bus) that have a Generator in service."""
    found = np.zeros(view.buses.active.shape, bool)
    for each in _takers(exchanges, "Generator"):
        found |= view.at_buses(1.0 * each.rows.active, each.ports[0].bus) > 0
    return found


def assign_takers(view: GasNetworkView, exchanges: list[Exchange], held: np.ndarray) -> np.ndarray:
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
        island, order = view.islands, _preferred(each)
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


def _without_storage(problem: FlowProblem) -> np.ndarray:
    return replace(problem, per_hour=0 * problem.per_hour).floating(problem.controls.mode)


def hold_dispatched(view: GasNetworkView, problem: FlowProblem, exchanges: list[Exchange]) -> None:
    """Hold one dispatched pressure in each zone that has no reference, at its largest supply."""
    merit = np.zeros(problem.feed.shape)
    for each in _takers(exchanges, "Generator", "Process", "Link"):
        for port in each.ports:
            merit += view.at_buses(np.maximum(port.feed, 0), port.bus)
    merit += 1e-9 * _with_generator(view, exchanges)
    merit.flat[problem.control_nodes[1, problem.controls.mode == HOLD]] = -1.0
    pins = _best_of_zones(_without_storage(problem), merit)
    problem.held.flat[pins] = view.buses["pressure"].flat[pins]


def require_references(
    view: GasNetworkView, problem: FlowProblem, exchanges: list[Exchange]
) -> list[str]:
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
    # These parts count every branch as joining its buses, even one that is closed.
    part = connected(np.c_[problem.pipe_ends, problem.control_ends], zones.shape[1])
    lone = np.bincount(part)[part] == 1
    shut_off = lone | np.isin(part, part[(zones < 0).any(axis=0)])
    excused = (~np.isin(zones, zones[busy > 0]) & shut_off) | (lone & linked)
    wrong, faults = (zones >= 0) & (~excused | (zones >= 0).all()), {}
    for step, bus in zip(
        *np.divmod(_best_of_zones(np.where(wrong, zones, -1), busy), len(part)), strict=True
    ):
        members = zones[step] == zones[step, bus]
        when = "" if wrong[:, bus].all() else f" at {view.steps.label(step)}"
        if bus not in faults:
            faults[bus] = (
                f"GasBus {format_names(view.buses.names[members])}: this gas island has no "
                f"pressure reference{when}. Give pressure_set at a bus that has a Generator."
            )
    refuse(list(faults.values()))
    pins = _best_of_zones(zones, busy)
    low, high = view.pressure_bounds
    floor, ceiling = np.zeros(zones.max() + 2), np.full(zones.max() + 2, np.inf)
    np.maximum.at(floor, zones, low)
    np.minimum.at(ceiling, zones, high)
    problem.held.flat[pins] = ((floor + ceiling) / 2)[zones.flat[pins]]
    names = view.buses.names[(zones >= 0).any(axis=0) & ~(lone & linked)]
    note = (
        f"GasBus {format_names(names)}: shut off from every pressure reference and without flow, "
        "so the pressure shown there is only the middle of the limits."
    )
    return [note] if len(names) else []


@dataclass
class SimulationCase:
    """A whole simulation, and what ties it to the network's rows."""

    view: GasNetworkView
    options: Options
    dispatch: bool
    exchanges: list[Exchange]
    problem: FlowProblem
    state: FlowState
    #: (step, bus): held, with nothing to take up the balance.
    unfed: np.ndarray
    notes: list[str]


def _ends(*parts: Rows) -> np.ndarray:
    ends = [[rows.bus("bus0"), rows.bus("bus1")] for rows in parts]
    return np.concatenate([np.zeros((2, 0), int), *ends], axis=1)


def _timing(view: GasNetworkView, options: Options) -> tuple[np.ndarray, np.ndarray]:
    """`per_hour` and `previous`. With no pressures to start from, a run's first step is steady."""
    steps, storage = view.steps, options.storage(view)
    per_hour, previous = 1 / steps.hours, steps.previous.copy()
    if storage == "steady":
        per_hour[:], previous[:] = 0.0, -1
    elif storage != "cyclic":
        previous[steps.first] = -1
    return per_hour, previous


def _first_guess(view: GasNetworkView, problem: FlowProblem, dispatch: bool) -> FlowState:
    buses, pipes, mode = problem.feed.shape, problem.active.shape, problem.controls.mode.copy()
    level = np.fmax.reduce(problem.held, axis=1, keepdims=True)
    level = np.where(np.isnan(level), view.pressure_bounds[1], level)
    return FlowState(
        squared=(view.buses["pressure"] if dispatch else level) ** 2 + np.zeros(buses),
        slack_injection=np.zeros(buses),
        flow=view.pipes.result("p0") * problem.active if dispatch else np.zeros(pipes),
        passed=problem.controls.flow.copy(),
        mode=mode,
        fuel=np.zeros(mode.shape),
        content=view.pipes.result("linepack") * view.pipes.active if dispatch else np.zeros(pipes),
        share=np.zeros((buses[0], 0)),
    )


def case_of(view: GasNetworkView, options: Options, dispatch: bool) -> SimulationCase:
    """Read the set points, and refuse an island that has no pressure reference."""
    exchanges, pipes = exchanges_of(view, dispatch), view.pipes
    held = view.buses["pressure_set"].copy()
    feed, leaving = np.zeros(held.shape), np.zeros(len(held))
    for port in (port for each in exchanges for port in each.ports):
        feed += view.at_buses(port.feed, port.bus)
        leaving += np.abs(port.feed[:, port.bus >= 0]).sum(axis=1)
    throughput = float(leaving.max()) / 2 or 1.0
    supplied = _with_generator(view, exchanges)
    wanted = np.where(supplied | dispatch, np.nan, held)
    settings = controls_of(view, wanted, dispatch, throughput)
    per_hour, previous = _timing(view, options)
    problem = FlowProblem(
        np.arange(len(held)),
        _ends(pipes),
        _ends(*(rows for _, rows, _ in columns_of(view))),
        geometry_of(view.pipes),
        pipes.in_service,
        settings,
        feed,
        held,
        *taps([], held.shape),
        throughput,
        per_hour,
        previous,
        before=np.zeros(pipes.active.shape) if pipes.in_service.all() else idle_content(pipes),
        cyclic=options.storage(view) == "cyclic",
    )
    outlets = problem.control_nodes[1, settings.mode == HOLD]
    held.flat[outlets[~supplied.flat[outlets]]] = np.nan
    notes = []
    if dispatch:
        held[~supplied] = np.nan
        hold_dispatched(view, problem, exchanges)
        packing = pipes.result("inflow") - pipes.result("outflow")
        problem.before = (pipes.result("linepack") - packing * view.steps.hours) * pipes.active
    else:
        if options.initial_pressure is True:
            per_hour[view.steps.first] = 0.0
        notes = require_references(view, problem, exchanges)
    unfed = assign_takers(view, exchanges, held)
    problem.tap_bus, problem.tap_rate = taps(exchanges, held.shape)
    state = _first_guess(view, problem, dispatch)
    return SimulationCase(view, options, dispatch, exchanges, problem, state, unfed, notes)
