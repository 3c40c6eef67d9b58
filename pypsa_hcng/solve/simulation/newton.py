"""Newton's method, and around it the search for the modes that the controls settle in."""

from dataclasses import dataclass, field, replace

import numpy as np

from pypsa_hcng.kinds.law import State
from pypsa_hcng.kinds.pipeline import LINEPACK
from pypsa_hcng.physics import tolerances
from pypsa_hcng.solve.simulation.equations import Equations, Fluids
from pypsa_hcng.solve.simulation.problem import FlowProblem, FlowState

#: The share of each tolerance to aim for.
_AIM = 1e-4
_MOST_ITERATIONS, _DAMPED_AFTER = 80, 25
_MOST_ROUNDS, _ONE_SWITCH_AFTER = 60, 8
#: A flow of this many throughputs shows that set points in a loop contradict each other.
_RUNAWAY = 1e3
#: Stands for the pressure of a zone that fills up without limit, in bar.
_OVERFULL = 1e4


@dataclass
class NewtonOutcome:
    """How a solve of some steps ended."""

    #: Empty, or the equation that is not met.
    unmet: str = ""
    #: (step, row): how far that equation is off.
    errors: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))
    iterations: int = 0
    #: (step, bus): the zones that controls have cut off from every reference, or -1.
    floating: np.ndarray = field(default_factory=lambda: np.zeros((0, 0), int))


def _runaway(problem: FlowProblem, state: FlowState) -> np.ndarray:
    usual = max(problem.throughput, np.abs(state.flow).max(initial=0) / 100)
    return np.abs(state.passed) > _RUNAWAY * usual


def _iterate(problem: FlowProblem, fluids: Fluids, state: FlowState) -> NewtonOutcome:
    """Solve with the modes as they are."""
    state.squared = np.where(np.isnan(problem.held), state.squared, problem.held**2)
    state.slack_injection = np.where(np.isnan(problem.held), 0.0, state.slack_injection)
    last = np.inf
    for count in range(_MOST_ITERATIONS):
        equations = Equations(problem, fluids, state)
        error = equations.error
        if error < _AIM or last / 2 < error < tolerances.SOLVER_MARGIN:
            return NewtonOutcome(iterations=count)
        if count > 2 and (runaway := _runaway(problem, state)).any():
            return NewtonOutcome("loop", np.abs(state.passed) * runaway, count)
        if not np.isfinite(error):
            break
        try:
            equations.step(0.5 if count > _DAMPED_AFTER and error > last / 2 else 1.0)
        except RuntimeError:  # the matrix is singular
            break
        last = error
    errors = {k: np.nan_to_num(np.abs(v), nan=np.inf) for k, v in equations.errors.items()}
    worst = max(errors, key=lambda name: errors[name].max(initial=0))
    return NewtonOutcome(worst, errors[worst], count)


def _pinned(problem: FlowProblem, state: FlowState, floating: np.ndarray) -> FlowProblem:
    """Hold one bus of each floating zone where it is. Its slack injection is the deficit."""
    if (floating < 0).all():
        return problem
    zones, first = np.unique(floating, return_index=True)
    held, pins = problem.held.copy(), first[zones >= 0]
    held.flat[pins] = np.maximum(state.pressure.flat[pins], 1.0)
    return replace(problem, held=held)


def zone_deficit(floating: np.ndarray, slack_injection: np.ndarray) -> np.ndarray:
    """By (step, bus), the gas that the bus's floating zone lacks."""
    sums = np.bincount(floating.ravel() + 1, slack_injection.ravel())
    return np.where(floating < 0, 0.0, sums[floating + 1])


def _next_mode(problem: FlowProblem, state: FlowState, outcome: NewtonOutcome) -> np.ndarray:
    small = tolerances.balance(problem.throughput) / 100
    deficit = zone_deficit(outcome.floating, state.slack_injection)
    pressure = np.select([deficit > small, deficit < -small], [0.0, _OVERFULL], state.pressure)
    p0, p1 = pressure.ravel()[problem.control_nodes]
    mode = problem.controls.next_mode(state.mode, p0, p1, state.passed, small)
    if outcome.unmet == "loop":  # only the directions in that loop mean anything
        against = (outcome.errors > 0) & (mode != state.mode)
        backward = against & (state.passed < 0)
        return np.where(backward if backward.any() else against, mode, state.mode)
    return mode


def _one_a_step(changes: np.ndarray, turn: int) -> np.ndarray:
    """Pick one change in each step, a different one each turn, to break a cycle of modes."""
    order = np.random.default_rng(turn).random(changes.shape) * changes
    return changes & (order == order.max(axis=1, keepdims=True))


@np.errstate(all="ignore")
def solve(problem: FlowProblem, fluids: Fluids, state: FlowState) -> NewtonOutcome:
    """Solve the hydraulics for given gases, starting from `state` and changing it."""
    start, iterations, changes = state.copy(), 0, np.zeros(state.mode.shape, bool)
    for turn in range(_MOST_ROUNDS):
        floating = problem.floating(state.mode)
        outcome = _iterate(_pinned(problem, state, floating), fluids, state)
        iterations += outcome.iterations
        outcome.iterations, outcome.floating = iterations, floating
        mode = _next_mode(problem, state, outcome) if state.mode.size else state.mode
        changes = mode != state.mode
        if not changes.any():
            if not problem.per_hour.any():
                p0, p1 = state.pressure.ravel()[problem.pipe_nodes]
                state.content = (
                    LINEPACK.total(fluids.pipes, problem.pipe, State(p0, p1)) * problem.active
                )
            return outcome
        if turn >= _ONE_SWITCH_AFTER:
            mode = np.where(_one_a_step(changes, turn), mode, state.mode)
        if outcome.unmet or (state.squared <= 0).any():
            state.put(slice(None), start)
        state.mode = mode
    return NewtonOutcome("mode", 1.0 * changes, iterations, floating)
