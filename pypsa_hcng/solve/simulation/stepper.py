"""Solving the steps, as many at a time as pays, with hydraulics and mixing in turn if tracked."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from pypsa_hcng.kinds.pipeline import start_content
from pypsa_hcng.network import tables
from pypsa_hcng.network.errors import refuse
from pypsa_hcng.network.view import Rows
from pypsa_hcng.numerics import deadline
from pypsa_hcng.numerics.status import Condition
from pypsa_hcng.physics.laws import take
from pypsa_hcng.physics.mixing import Mixing
from pypsa_hcng.results.write import read_shares
from pypsa_hcng.solve.simulation import diagnosis, exchanges, newton
from pypsa_hcng.solve.simulation.case import SimulationCase
from pypsa_hcng.solve.simulation.diagnosis import Failure
from pypsa_hcng.solve.simulation.exchanges import capacity
from pypsa_hcng.solve.simulation.newton import Fluids
from pypsa_hcng.solve.simulation.problem import FlowProblem, FlowState, columns_of
from pypsa_hcng.transport.faults import refuse_untrackable
from pypsa_hcng.transport.nodes import Nodes
from pypsa_hcng.transport.streams import Amounts, curve_variable, streams_of

_MOST_TURNS, _MEMORY = 150, 12
#: The hydrogen that a node may fail to account for, as a share of its intake and the throughput.
_UNACCOUNTED = 1e-9


def _flat(shares: np.ndarray) -> np.ndarray:
    """Number the nodes through the steps."""
    return shares.reshape(len(shares), -1)


def _unrated(case: SimulationCase) -> list[str]:
    """Mixing knows the streams by their capacities, so each that runs must have one."""
    return [
        f"{each.rows.component} {name!r}: p_nom is 0, so tracked blending would miss its gas. "
        "Give it a capacity."
        for each in case.exchanges
        if each.rows.component not in ("Load", "Store", "StorageUnit")
        for name in each.rows.names[
            (
                ((each.power != 0) | (each.holds >= 0))
                & (capacity(each.rows) == 0)
                & (each.rows["p_nom_extendable"] == 0)
            ).any(axis=0)
        ]
    ]


class Tracker:
    """The streams of a whole simulation. Their amounts are positions in one vector of values."""

    def __init__(self, case: SimulationCase) -> None:
        self.case, self.nodes = case, Nodes(case.view)
        refuse(_unrated(case))
        refuse_untrackable(self.nodes)
        view, options, nodes = case.view, case.options, self.nodes
        self._columns: dict[tuple[str, str], np.ndarray] = {}
        self._width = 1  # the first column holds 1
        self._faces = self._reserve(len(nodes.cells.face_pipe))
        self._before = self._reserve(len(view.pipes))
        for component in ("Generator", "Link", "Process", "Store", "StorageUnit"):
            level = tables.STORAGE.get(component, ())[:1]
            extra = ("p_dispatch", "p_store") if component == "StorageUnit" else ()
            for name in ("p", *level, *extra):
                self._columns[component, name] = self._reserve(len(self._names(component)))
        self._curved = [
            (each.rows, port) for each in case.exchanges for port in each.ports if port.curved.any()
        ]
        for rows, port in self._curved:
            self._columns[rows.component, curve_variable(port.name)] = self._reserve(
                len(self._names(rows.component))
            )
        self._values = np.zeros((view.steps.size, self._width))
        self._values[:, 0] = 1.0
        first = np.arange(view.steps.size)[:, None] * self._width
        amounts = Amounts(
            lambda rows, name: first + self._of(rows, name),
            first + self._faces,
            None if options.storage(view) == "steady" else first + self._before,
            0,
        )
        streams = streams_of(nodes, options, amounts)
        self._streams = streams.take(np.argsort(streams.receiver, kind="stable"))
        self._set_fixed_amounts()
        start = nodes.start(options)
        case.state.share = read_shares(nodes) if case.dispatch else start
        if case.dispatch:
            self._infer_start()

    def _reserve(self, count: int) -> np.ndarray:
        self._width += count
        return np.arange(self._width - count, self._width)

    def _names(self, component: str) -> pd.Index:
        return tables.row_names(self.case.view.n.c[component].static).unique()

    def _of(self, rows: Rows, name: str = "p") -> np.ndarray:
        return self._columns[rows.component, name][
            self._names(rows.component).get_indexer(rows.names)
        ]

    def _set_fixed_amounts(self) -> None:
        case = self.case
        varying = (each for each in case.exchanges if each.rows.component != "Load")
        self._exchanges = [(each, self._of(each.rows)) for each in varying]
        self._controls = [
            (self._of(rows), part, np.broadcast_to(kind.modes(rows).draw, rows.active.shape))
            for kind, rows, part in columns_of(case.view)
        ]
        for rows, port in self._curved:
            self._values[:, self._of(rows, curve_variable(port.name))] = port.feed
        for each in case.exchanges:
            if each.rows.component in tables.STORAGE:
                for name, values in exchanges.series(each.rows, each.power, case.dispatch).items():
                    self._values[:, self._of(each.rows, name)] = values

    def _mixing(self, problem: FlowProblem, state: FlowState) -> Mixing:
        """The equations of these steps. Gas from any other step comes from outside."""
        steps, size = problem.steps, self.nodes.size
        values = self._values[steps[0] : steps[-1] + 1]
        packing = problem.packing(state.content)
        values[:, self._faces] = self.nodes.cells.face_flows(state.flow, packing)
        values[:, self._before] = problem.earlier(state.content) * (problem.per_hour > 0)
        for each, columns in self._exchanges:
            values[:, columns] = each.power[steps] + each.added(state.slack_injection, steps)
        for columns, part, per_flow in self._controls:
            values[:, columns] = state.passed[:, part] * per_flow[steps]
        low, high = steps[0] * size, (steps[-1] + 1) * size
        streams = self._streams.take(slice(*np.searchsorted(self._streams.receiver, [low, high])))  # type: ignore[arg-type]
        whole = streams.at(self._values.ravel()[streams.amount], self.nodes.width)
        inside = (whole.upstream >= low) & (whole.upstream < high)
        source = np.where(
            whole.upstream < 0, whole.source, _flat(self.case.state.share)[:, whole.upstream]
        )
        upstream = np.where(inside, whole.upstream - low, -1)
        return Mixing(whole.receiver - low, upstream, source, whole.weight)

    def _infer_start(self) -> None:
        """Results do not report the blend before the first step, but its mixing tells it."""
        state, source = self.case.state, self._streams.source
        unknown = np.isnan(source).any(axis=0)
        source[:, unknown] = 0.0
        equations = self._mixing(self.case.problem, state)
        lacking = -equations.residual(_flat(state.share))[:, equations.receiver[unknown]]
        source[:, unknown] = np.clip(lacking / np.maximum(equations.weight[unknown], 1e-12), 0, 1)

    @property
    def looks_ahead(self) -> bool:
        """Whether any step draws on a later one, as those of a cyclic store do."""
        size = self.nodes.size
        return bool((self._streams.upstream // size > self._streams.receiver // size).any())

    def fluids(self, problem: FlowProblem, state: FlowState) -> Fluids:
        """The mean blend of each pipe, and the blend upstream of each control."""
        blends, ends = self.nodes.blends, (state.share[..., end] for end in problem.control_ends)
        in_pipes = blends(self.nodes.pipe_shares(state.share))
        return Fluids(in_pipes, blends.upstream(next(ends), next(ends), state.passed))

    def solve(self, problem: FlowProblem, state: FlowState) -> newton.NewtonOutcome:
        """Iterate to the fixed point, with Anderson's acceleration."""
        iterations, width, shape = 0, self.nodes.width, state.share.shape
        images: list[np.ndarray] = []
        moves: list[np.ndarray] = []
        for _ in range(_MOST_TURNS):
            outcome = newton.solve(problem, self.fluids(problem, state), state)
            iterations += outcome.iterations
            if outcome.unmet:
                return outcome
            equations, share = self._mixing(problem, state), _flat(state.share)
            image = equations.solve(share, 1e-4 * width)
            allowed = _UNACCOUNTED * (equations.intake(share.shape[1]) + problem.throughput)
            errors = np.maximum(
                np.abs(equations.residual(share)) / allowed, 1e5 * np.abs(image - share)
            )
            if errors.max() < 1:
                return replace(outcome, iterations=iterations)
            images, moves = (
                [*images[-_MEMORY:], image.ravel()],
                [*moves[-_MEMORY:], (image - share).ravel()],
            )
            if len(moves) > 1:
                weights = np.linalg.lstsq(np.diff(moves, axis=0).T, moves[-1], rcond=1e-10)[0]
                image = image.ravel() - weights @ np.diff(images, axis=0)
            state.share = np.clip(image, 0, 1).reshape(shape)
        worst = errors.reshape(shape).max(axis=0)[:, self.nodes.of_buses]
        return newton.NewtonOutcome("hydrogen balance", worst, iterations)


#: A sparse solve spans about this many buses times steps.
_UNKNOWNS = 10_000
#: The most steps that it spans if each follows from the last.
_MOST_STEPPED = {"fixed": 168, "tracked": 12}


class TimeStepper:
    """Solves a case into `case.state`. `good` marks the steps that have a physical state."""

    def __init__(self, case: SimulationCase, log: Callable[..., None]) -> None:
        self.case, self.log = case, log
        self.tracker = Tracker(case) if case.options.blending == "tracked" else None
        self.failures: list[Failure] = []
        self.good = np.zeros(case.view.steps.size, bool)
        self._stepped = case.options.storage(case.view) not in ("steady", "cyclic")
        self._together = case.problem.cyclic or bool(self.tracker and self.tracker.looks_ahead)

    def _fluids(self, problem: FlowProblem, state: FlowState) -> Fluids:
        if self.tracker:
            return self.tracker.fluids(problem, state)
        parts = self.case.view.pipes.fluid, self.case.view.fluid_at(problem.control_ends[0])
        return Fluids(*(take(part, problem.steps) for part in parts))

    def _start(self, steps: np.ndarray, blend_given: bool) -> None:
        """Fill the pipes before a run: from given pressures, or steadily with a given blend."""
        case, first = self.case, steps[:1]
        problem, state = case.problem.window(first, case.state.content), case.state.take(first)
        fluids = self._fluids(problem, state)
        if case.options.initial_pressure is not True:
            pressure = case.options.start_pressure(case.view)[run := case.view.steps.run[first]]
            state.content = start_content(case.view.pipes, pressure, run, fluids.pipes)
            state.squared = pressure**2
        elif not blend_given:
            return
        else:
            outcome = newton.solve(problem, fluids, state)
            if outcome.unmet or (state.squared <= 0).any():
                return  # the first step then fails in the same way, and says why
            case.problem.per_hour[first] = 1 / case.view.steps.hours[first]
        case.problem.before[first], case.state.squared[first] = state.content, state.squared

    def _solve(self, steps: np.ndarray) -> bool:
        """Solve some steps, in halves if need be. True if all have a physical state."""
        case = self.case
        if deadline.passed():
            self.failures.append(
                Failure(int(steps[0]), Condition.TIME_LIMIT, "the time limit was reached")
            )
            return False
        problem, state = case.problem.window(steps, case.state.content), case.state.take(steps)
        if self._stepped and not case.dispatch:
            last = steps[0] - (not case.view.steps.first[steps[0]])
            state = replace(case.state.take(np.full(len(steps), last)), mode=state.mode)
        if self.tracker:
            outcome = self.tracker.solve(problem, state)
        else:
            outcome = newton.solve(problem, self._fluids(problem, state), state)
        self.log(steps=len(steps), iterations=outcome.iterations)
        if outcome.unmet and deadline.passed():
            return self._solve(steps)
        if outcome.unmet and len(steps) > 1 and not self._together:
            early, late = np.array_split(steps, 2)
            fine = self._solve(early)
            return (fine or not self._stepped) and self._solve(late) and fine
        if outcome.unmet:
            self.failures.append(diagnosis.unmet(case, problem, outcome))
            return False
        fluid = self._fluids(problem, state).pipes
        failures = list(diagnosis.unphysical(case, problem, state, outcome, fluid))
        failed = np.isin(steps, [failure.step for failure in failures])
        if self._together:
            failed[:] = failed.any()
        elif self._stepped:
            failed, failures = np.logical_or.accumulate(failed), failures[:1]
        case.state.put(steps, state)
        self.good[steps], self.failures = ~failed, self.failures + failures
        return not failures

    def run(self, blend_given: bool) -> None:
        """Solve every scenario and period. A stepped one ends at its first failure."""
        case = self.case
        every = np.arange(case.view.steps.size)
        size = max(_UNKNOWNS // len(case.view.buses), 1)
        size = min(size, _MOST_STEPPED[case.options.blending]) if self._stepped else size
        runs = np.split(every, np.flatnonzero(case.view.steps.first)[1:])
        for run in runs if self._stepped and not case.dispatch else ():
            self._start(run, blend_given)
        if self._together:
            runs = np.split(every, case.view.steps.repeats) if self.tracker else runs
            size = len(every)
        for run in runs:
            for start in range(0, len(run), size):
                if not self._solve(run[start : start + size]) and self._stepped:
                    break
