"""From a network to the problem and the first guess of a simulation."""

from dataclasses import dataclass

import numpy as np

from pypsa_hcng.components.grid import Grid, Rows
from pypsa_hcng.components.options import Options
from pypsa_hcng.physics import tolerances
from pypsa_hcng.solve.simulation import controls, references
from pypsa_hcng.solve.simulation.exchanges import Exchange, exchanges_of
from pypsa_hcng.solve.simulation.prepared import SimulationGrid
from pypsa_hcng.solve.simulation.problem import Problem, State


@dataclass
class Case:
    """A whole simulation, and what ties it to the network's rows."""

    grid: SimulationGrid
    options: Options
    dispatch: bool
    exchanges: list[Exchange]
    problem: Problem
    state: State
    #: (step, bus): held, with nothing to take up the balance.
    unfed: np.ndarray
    notes: list[str]

    def control_rows(self) -> list[tuple[str, Rows, slice]]:
        """Each kind of control, with its columns in the problem."""
        parts, start = [], 0
        for kind, rows in controls.rows_of(self.grid).items():
            parts.append((kind, rows, slice(start, start := start + len(rows))))
        return parts


def _ends(*parts: Rows) -> np.ndarray:
    ends = [[rows.bus("bus0"), rows.bus("bus1")] for rows in parts]
    return np.concatenate([np.zeros((2, 0), int), *ends], axis=1)


def _timing(grid: Grid, options: Options) -> tuple[np.ndarray, np.ndarray]:
    """`per_hour` and `previous`. With no pressures to start from, a run's first step is steady."""
    steps, storage = grid.steps, options.storage(grid)
    per_hour, previous = 1 / steps.hours, steps.previous.copy()
    if storage == "steady":
        per_hour[:], previous[:] = 0.0, -1
    elif storage != "cyclic":
        previous[steps.first] = -1
    return per_hour, previous


def _first_guess(grid: Grid, problem: Problem, dispatch: bool) -> State:
    buses, pipes, mode = problem.feed.shape, problem.active.shape, problem.controls.mode.copy()
    level = np.fmax.reduce(problem.held, axis=1, keepdims=True)
    level = np.where(np.isnan(level), grid.pressure_bounds[1], level)
    return State(
        squared=(grid.buses["pressure"] if dispatch else level) ** 2 + np.zeros(buses),
        taken=np.zeros(buses),
        flow=grid.pipes.result("p0") * problem.active if dispatch else np.zeros(pipes),
        passed=problem.controls.flow.copy(),
        mode=mode,
        fuel=np.zeros(mode.shape),
        content=grid.pipes.result("linepack") * problem.active if dispatch else np.zeros(pipes),
        share=np.zeros((buses[0], 0)),
    )


def case_of(grid: SimulationGrid, options: Options, dispatch: bool) -> Case:
    """Read the set points, and refuse an island that has no pressure reference."""
    exchanges, pipes = exchanges_of(grid, dispatch), grid.pipes
    held = grid.buses["pressure_set"].copy()
    feed, leaving = np.zeros(held.shape), np.zeros(len(held))
    for port in (port for each in exchanges for port in each.ports):
        feed += grid.at_buses(port.feed, port.bus)
        leaving += np.abs(port.feed[:, port.bus >= 0]).sum(axis=1)
    throughput = float(leaving.max()) / 2 or 1.0
    supplied = references.supplied(grid, exchanges)
    wanted = np.where(supplied | dispatch, np.nan, held)
    settings = controls.controls_of(grid, wanted, dispatch, tolerances.balance(throughput))
    per_hour, previous = _timing(grid, options)
    problem = Problem(
        np.arange(len(held)),
        _ends(pipes),
        _ends(*controls.rows_of(grid).values()),
        grid.geometry,
        pipes.active,
        settings,
        feed,
        held,
        *references.taps([], held.shape),
        throughput,
        per_hour,
        previous,
        before=np.zeros(pipes.active.shape),
        cyclic=options.storage(grid) == "cyclic",
    )
    outlets = problem.control_nodes[1, settings.mode == controls.HOLD]
    held.flat[outlets[~supplied.flat[outlets]]] = np.nan
    notes = []
    if dispatch:
        held[~supplied] = np.nan
        references.hold_dispatched(grid, problem, exchanges)
        packing = pipes.result("inflow") - pipes.result("outflow")
        problem.before = (pipes.result("linepack") - packing * grid.steps.hours) * pipes.active
    else:
        if options.initial_pressure is True:
            per_hour[grid.steps.first] = 0.0
        notes = references.require_references(grid, problem, exchanges)
    unfed = references.assign_takers(grid, exchanges, held)
    problem.tap_bus, problem.tap_rate = references.taps(exchanges, held.shape)
    state = _first_guess(grid, problem, dispatch)
    return Case(grid, options, dispatch, exchanges, problem, state, unfed, notes)
