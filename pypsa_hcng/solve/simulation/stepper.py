"""Solving the steps, as many at a time as pays."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pypsa_hcng.kinds.pipeline import content_at
from pypsa_hcng.solve.simulation import diagnosis, newton
from pypsa_hcng.solve.simulation.case import SimulationCase
from pypsa_hcng.solve.simulation.diagnosis import Failure
from pypsa_hcng.solve.simulation.equations import Fluids
from pypsa_hcng.solve.simulation.problem import FlowProblem, FlowState
from pypsa_hcng.solve.simulation.tracking import Tracker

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
        return Fluids(self.case.view.fluid, self.case.view.fluid)

    def _start(self, steps: np.ndarray, blend_given: bool) -> None:
        """Fill the pipes before a run: from given pressures, or steadily with a given blend."""
        case, first = self.case, steps[:1]
        problem, state = case.problem.window(first, case.state.content), case.state.take(first)
        fluids = self._fluids(problem, state)
        if case.options.initial_pressure is not True:
            pressure = case.options.start_pressure(case.view)[case.view.steps.run[first]]
            state.content = content_at(case.view.pipes, pressure, first, fluids.pipes)
            state.squared = pressure**2
        elif blend_given:
            outcome = newton.solve(problem, fluids, state)
            if outcome.unmet or (state.squared <= 0).any():
                return  # the first step then fails in the same way, and says why
            case.problem.per_hour[first] = 1 / case.view.steps.hours[first]
        case.problem.before[first], case.state.squared[first] = state.content, state.squared

    def _solve(self, steps: np.ndarray) -> bool:
        """Solve some steps, in halves if need be. True if all have a physical state."""
        case = self.case
        problem, state = case.problem.window(steps, case.state.content), case.state.take(steps)
        if self._stepped and not case.dispatch:
            last = steps[0] - (not case.view.steps.first[steps[0]])
            state = replace(case.state.take(np.full(len(steps), last)), mode=state.mode)
        if self.tracker:
            outcome = self.tracker.solve(problem, state)
        else:
            outcome = newton.solve(problem, self._fluids(problem, state), state)
        self.log(steps=len(steps), iterations=outcome.iterations)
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
