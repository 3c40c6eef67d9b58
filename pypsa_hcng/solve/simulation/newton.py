"""Newton's method on the hydraulics, and the search for the modes that the controls settle in.

The laws go on in a straight line below the lowest pressure. So a demand that cannot be delivered
still has a solution, and that shows where the pressure gives out.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import csc_array
from scipy.sparse.linalg import splu

from pypsa_hcng.kinds.law import State
from pypsa_hcng.kinds.modes import BACKWARD, CLOSED, FORWARD, OPEN
from pypsa_hcng.kinds.pipeline import LINEPACK, PIPE_LAW
from pypsa_hcng.network.view import PRESSURE_FLOOR
from pypsa_hcng.numerics import deadline
from pypsa_hcng.numerics.derivatives import Array, partial, value_and_slope
from pypsa_hcng.physics import laws, tolerances
from pypsa_hcng.physics.gas import Fluid
from pypsa_hcng.solve.simulation.problem import BY_LAW, FLOW, HOLD, FlowProblem, FlowState

_FLOOR = PRESSURE_FLOOR**2
#: The least slopes of the laws in the flow, as the share of the squared pressure that the whole
#: throughput would cost. They enter the step alone, and share the flow in a loop of no resistance.
_LEAST_PIPE_SLOPE, _LEAST_CONTROL_SLOPE = 1e-10, 1e-7
_TYPICAL_VELOCITY = 5.0  # m/s


class Fluids(NamedTuple):
    """The gas in the pipes, and that which enters the controls."""

    pipes: Fluid
    controls: Fluid


def _pressure(squared: Array) -> Array:
    return np.sqrt(np.where(np.real(squared) > _FLOOR, squared, _FLOOR))


def _shortfall(squared: Array) -> Array:
    return np.where(np.real(squared) > _FLOOR, 0.0, squared - _FLOOR)


class Equations:
    """The equations at one state. It also brings the state's `content` and `fuel` up to date.

    `errors` has each equation's residuals by (step, row), as multiples of their tolerances.
    """

    def __init__(self, problem: FlowProblem, fluids: Fluids, state: FlowState) -> None:
        self.problem, self.fluids, self.state = problem, fluids, state
        self.errors: dict[str, np.ndarray] = {}
        self._entries: list[list[np.ndarray]] = []
        size, squared = problem.feed.size, state.squared.ravel()
        self._rhs = np.zeros(size + state.passed.size)
        self._demand = max(problem.throughput, np.abs(state.flow).max(initial=0))
        self._balance, self._turnover = problem.feed.ravel().copy(), np.zeros(size)
        held = np.nonzero(~np.isnan(problem.held))
        first = held[0][:, None] * problem.feed.shape[1]
        self._taps = first + problem.tap_bus[held], first + held[1][:, None], problem.tap_rate[held]
        self._receive(self._taps[0], self._taps[2] * state.slack_injection[held][:, None])
        self._pipes(squared[problem.pipe_nodes])
        if problem.per_hour.any():
            self._linepack(squared[problem.pipe_nodes])
        if state.passed.size:
            self._controls(*squared[problem.control_nodes])
        allowed = tolerances.balance(self._demand, self._turnover)
        self.errors["gas balance"] = (self._balance / allowed).reshape(problem.feed.shape)

    @property
    def error(self) -> float:
        return float(np.max([np.abs(each).max(initial=0) for each in self.errors.values()]))

    def _receive(self, nodes: np.ndarray, power: Array) -> None:
        power = np.broadcast_to(power, nodes.shape)
        self._balance += np.bincount(nodes.ravel(), power.ravel(), len(self._balance))

    def _enter(self, rows: Array, columns: Array, values: Array) -> None:
        self._entries.append([part.ravel() for part in np.broadcast_arrays(rows, columns, values)])

    def _loss(self, flow: Array) -> Array:
        return -PIPE_LAW.term("flow")(self.fluids.pipes, self.problem.pipe, flow)

    def _pipes(self, squared: np.ndarray) -> None:
        problem, fluid, flow = self.problem, self.fluids.pipes, self.state.flow
        pipe, sign = problem.pipe, np.array([1.0, -1.0])[:, None, None]

        def end(name: str, sign: float, squared: Array) -> Array:
            fall = PIPE_LAW.term(name)(fluid, pipe, _pressure(squared))
            return fall + sign * _shortfall(squared) / fluid.beta

        ends, self._by_end = value_and_slope(
            lambda s: np.array([end("p0", 1, s[0]), end("p1", -1, s[1])]), squared
        )
        loss, self._by_flow = value_and_slope(self._loss, flow)
        self._unmet = (ends.sum(axis=0) - loss) * problem.active
        self._end_pressure = p = np.sqrt(np.maximum(np.abs(squared), _FLOOR))
        self.errors[PIPE_LAW.name] = self._unmet / (p.sum(axis=0) * PIPE_LAW.tolerance(State(*p)))
        self._receive(problem.pipe_nodes, -sign * flow)

    def _linepack(self, squared: np.ndarray) -> None:
        problem, fluid, nodes = self.problem, self.fluids.pipes, self.problem.pipe_nodes
        p = _pressure(squared)
        mean = p.mean(axis=0) + _shortfall(squared).sum(axis=0) / (4 * PRESSURE_FLOOR)
        above = np.maximum(mean, PRESSURE_FLOOR)
        content, slope = value_and_slope(
            lambda p: LINEPACK.total(fluid, problem.pipe, State(p, p)), above
        )
        self.state.content = problem.kept(content + slope * (mean - above))
        self._receive(nodes, -problem.packing(self.state.content) / 2)
        turnover = np.broadcast_to(content * problem.per_hour / 2, nodes.shape)
        self._turnover += np.bincount(nodes.ravel(), turnover.ravel(), len(self._turnover))
        by_end = slope * problem.active / (8 * p)
        self._enter(nodes[:, None], nodes, -by_end * problem.per_hour)
        now = np.flatnonzero(problem.previous >= 0)
        then = problem.origin[problem.previous[now]], np.arange(problem.active.shape[1])
        by_then = by_end[:, *then] * problem.per_hour[now] * problem.active[now]
        self._enter(nodes[:, None, now], nodes[:, *then], by_then)

    def _controls(self, inlet: np.ndarray, outlet: np.ndarray) -> None:
        problem, fluid, state = self.problem, self.fluids.controls, self.state
        c, mode, nodes = problem.controls, state.mode, problem.control_nodes
        forward, backward, by_law = mode == FORWARD, mode == BACKWARD, mode == BY_LAW
        by_flow = np.isin(mode, (CLOSED, FLOW))
        gain0 = np.where(forward, c.ratio**2, 1.0 * (mode != HOLD))
        gain1 = np.where(backward, c.ratio**2, 1.0)
        way = np.where(backward, -1.0, 1.0 * ~np.isin(mode, (OPEN, CLOSED)))
        loss, aim = c.loss * way * (forward | backward), np.where(mode == HOLD, c.outlet**2, 0.0)

        def law(inlet: Array, outlet: Array, flow: Array) -> Array:
            p0, p1, drop = _pressure(inlet), _pressure(outlet), loss
            for each in (each for each in c.laws if not each.law.gives):
                left = each.law.residual(fluid, each.geometry, State(p0, p1, flow))
                drop = np.where(each.applies, p0 - p1 - left, drop)
            in_pressure = aim + gain0 * inlet - gain1 * outlet - drop * (p0 + p1)
            return np.where(by_flow, c.flow * (mode == FLOW) - flow, in_pressure)

        def fuel(inlet: Array, outlet: Array, flow: Array) -> Array:
            used = way * c.fuel_share * flow
            for each in (each for each in c.laws if each.law.gives == "fuel"):
                at = State(_pressure(inlet), _pressure(outlet), flow)
                needed = each.law.total(fluid, each.geometry, at)
                used = used + np.where(each.applies, np.abs(way) * needed, 0.0)
            return used

        point = inlet, outlet, state.passed
        unmet, state.fuel = law(*point), fuel(*point)
        slopes = [partial(law, point, which) for which in range(3)]
        p = np.sqrt(np.maximum(np.abs(point[:2]), _FLOOR))
        least = _LEAST_CONTROL_SLOPE * (p**2).mean(axis=0) / self._demand
        if by_law.any():
            drag = np.abs(law(inlet, outlet, 0 * inlet) - law(inlet, outlet, 1 + 0 * inlet))
            least = np.maximum(least, np.sqrt(drag * np.abs(unmet)) * by_law)
        slopes[2] = np.where(by_flow, -1.0, np.minimum(slopes[2], -least))
        allowed = p.sum(axis=0) * tolerances.pressure(*p)
        self.errors["set point"] = unmet / np.where(
            by_flow, tolerances.balance(self._demand), allowed
        )
        own = len(self._balance) + np.arange(mode.size).reshape(mode.shape)
        self._rhs[own] = -unmet
        burnt = c.burns
        self._receive(nodes, np.array([-state.passed - burnt * state.fuel, state.passed]))
        self._enter(nodes, own, np.array([-1.0, 1.0])[:, None, None])
        for which, unknown in enumerate((*nodes, own)):
            self._enter(own, unknown, slopes[which])
            if burnt.any():
                self._enter(nodes[0], unknown, -1.0 * burnt * partial(fuel, point, which))

    def _conductance(self) -> np.ndarray:
        """Change of each pipe's flow per bar². A square law has no slope where nothing flows."""
        problem, fluid, p = self.problem, self.fluids.pipes, self._end_pressure
        typical = laws.flow_at_velocity(1.0, _TYPICAL_VELOCITY, problem.pipe, fluid) * p[0]
        loss = self._loss(typical)
        unmet = np.abs(self._unmet) if self.state.flow.any() else np.maximum(loss, abs(self._unmet))
        secant = np.sqrt(loss * unmet) / typical
        least = np.maximum(secant, _LEAST_PIPE_SLOPE * p[0] * p[1] / self._demand)
        return problem.active / np.maximum(self._by_flow, least)

    def step(self, length: float = 1.0) -> None:
        """Move the state. Pipe flows are eliminated. A held bus's unknown is its injection."""
        problem, state, size = self.problem, self.state, len(self._balance)
        nodes, conductance = problem.pipe_nodes, self._conductance()
        into = np.array([-conductance, conductance])
        self._receive(nodes, into * self._unmet)
        self._enter(nodes[:, None], nodes, into[:, None] * self._by_end)
        self._rhs[:size] = -self._balance
        held = np.r_[~np.isnan(problem.held.ravel()), np.zeros(state.passed.size, bool)]
        rows, columns, values = (np.concatenate(part) for part in zip(*self._entries, strict=True))
        free, taps = ~held[columns], (part.ravel() for part in np.broadcast_arrays(*self._taps))
        rows, columns, values = (
            np.r_[part[free], tap] for part, tap in zip((rows, columns, values), taps, strict=True)
        )
        # Rows of one size keep the pivots sound where conductances span many decades.
        scale = 1 / np.bincount(rows, np.abs(values), len(held))
        matrix = csc_array((values * scale[rows], (rows, columns)), shape=(len(held),) * 2)
        change = splu(matrix, panel_size=1, relax=1).solve(self._rhs * scale)
        squared = np.where(held, 0.0, change)[:size]
        pushed = self._unmet + (self._by_end * squared[nodes]).sum(axis=0)
        state.flow += length * conductance * pushed
        state.squared += length * squared.reshape(state.squared.shape)
        state.slack_injection += length * (change * held)[:size].reshape(
            state.slack_injection.shape
        )
        state.passed += length * change[size:].reshape(state.passed.shape)


#: The share of each tolerance to aim for.
_AIM = 1e-4
_MOST_NEWTON_STEPS, _DAMPED_AFTER = 80, 25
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
    for count in range(_MOST_NEWTON_STEPS):
        equations = Equations(problem, fluids, state)
        error = equations.error
        if error < _AIM or last / 2 < error < tolerances.SOLVER_MARGIN:
            return NewtonOutcome(iterations=count)
        if count > 2 and (runaway := _runaway(problem, state)).any():
            return NewtonOutcome("loop", np.abs(state.passed) * runaway, count)
        if not np.isfinite(error) or deadline.passed():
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
                state.content = problem.kept(
                    LINEPACK.total(fluids.pipes, problem.pipe, State(p0, p1))
                )
            return outcome
        if turn >= _ONE_SWITCH_AFTER:
            mode = np.where(_one_a_step(changes, turn), mode, state.mode)
        if outcome.unmet or (state.squared <= 0).any():
            state.put(slice(None), start)
        state.mode = mode
    return NewtonOutcome("mode", 1.0 * changes, iterations, floating)
