"""Safeguarded interior-point rounds, for the problems that predictor-corrector steps cannot solve.

They follow Wächter and Biegler (Mathematical Programming 106, 2006): exact second derivatives, an
inertia correction, a barrier that falls only once its problem is solved, and a filter line search.
Corners are rounded off widely at first, and the rounding narrows with the barrier.
"""

from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from time import perf_counter
from typing import NamedTuple

import numpy as np

from pypsa_hcng.numerics import deadline
from pypsa_hcng.numerics.backends import FAR
from pypsa_hcng.numerics.interior_point import (
    ACCEPTABLE_GAP,
    ACCEPTABLE_PRIMAL,
    MANY_VARIABLES,
    WIDTH_PER_BARRIER,
    Direction,
    InteriorPointState,
    Point,
    pushed_inside,
)
from pypsa_hcng.numerics.linearise import Linearisation
from pypsa_hcng.numerics.newton_system import NewtonSystem

#: The first barrier. It is small enough for the start to decide which optimum is found.
_FIRST_BARRIER = 1e-2
#: The barrier falls by this factor, or to this power, once the error is below so many barriers.
_BARRIER_FALL, _BARRIER_POWER, _BARRIER_ERROR = 0.2, 1.3, 10
#: In a large problem, rounding can keep the rows this far from being met, whatever the barrier.
_LARGE_BARRIER_ERROR = 1e-6
#: At the end: the gap as a share of the cost, and the errors of stationarity and the linear rows.
_GAP, _DUAL_TOLERANCE, _PRIMAL_TOLERANCE = 1e-8, 1e-6, 1e-9
#: Corners and curved valleys can keep steps moving for no gain. The cost is level if it has moved
#: by less than this share over so many rounds (fewer if they are dear), at a gap below the last.
_LEVEL_RANGE, _LEVEL_ROUNDS, _LEVEL_GAP = 2e-5, (25, 8), 1e-3
#: Steps are then kept short by this curvature, and this error of stationarity is accepted.
_LEVEL_SHIFT, _LEVEL_DUAL_TOLERANCE = 0.1, 1e-3
#: Multipliers above this size loosen the test of stationarity in proportion.
_LARGE_MULTIPLIER = 10
#: Curvature added until the inertia is right: at first, its range, its growth and its fall.
_FIRST_SHIFT, _LEAST_SHIFT, _MOST_SHIFT, _SHIFT_GROWTH, _SHIFT_FALL = 1e-4, 1e-8, 1e14, 8, 4
#: The share of the way to a bound that a step may go, and its longest length in step scales.
_TO_BOUNDARY, _TRUST_RADIUS = 0.99, 2
#: A step must gain this share of the infeasibility, or of the fall in cost that its slope promises.
_FILTER_MARGIN, _ARMIJO = 1e-5, 1e-4
#: A step may multiply the infeasibility by this much, or raise it to so many barriers times that.
_MOST_GROWTH, _FREE_INFEASIBILITY = 2, 100
#: Below this infeasibility a step that promises a fall in cost must deliver it.
_NEARLY_FEASIBLE = 1e-4
#: How often a step is halved, and how often a second-order correction is tried first.
_HALVINGS, _CORRECTIONS = 14, 2
#: How often the rounds go on after a line search has failed.
_MOST_RESETS = 8
#: A run is given up if it stays above the cutoff by this many gaps, once the barrier is this small.
_CUTOFF_GAPS, _CUTOFF_BARRIER = 3, 1e-4


class _Rounds:
    """The point, its primal-dual state and the filter, for one run."""

    def __init__(
        self, local: Linearisation, x: np.ndarray, state: InteriorPointState | None, penalty: float
    ) -> None:
        self.local, self.penalty, self.count = local, penalty, len(local.columns)
        self.barrier = state.barrier if state else _FIRST_BARRIER
        self.x = x if state else pushed_inside(local, x, self.barrier)
        self.is_large = self.count > MANY_VARIABLES
        #: The curvature that the last step added, and the least that the next one adds.
        self.shift = self.least_shift = 0.0
        self.width = WIDTH_PER_BARRIER * self.barrier
        local.smooth(self.width)
        self.residual = local.residual(self.x)
        self._linearise(state.y[local.nonlinear_rows] if state else np.zeros(len(local.unit)))
        if state:
            state.system = NewtonSystem(self.programme, local.equalities)
        self.state = state or InteriorPointState(
            self.programme, self.count, local.equalities, penalty, self.barrier
        )
        self.state.load(self.programme)
        #: (infeasibility, barrier cost) pairs, of which a step must improve on each.
        self.filter: list[tuple[float, float]] = []

    def _linearise(self, multipliers: np.ndarray) -> None:
        self.slopes, hessian = self.local.exact_derivatives(self.x, multipliers)
        self.programme = self.local.programme(
            self.x, self.residual, self.slopes, hessian, self.penalty
        )

    def refresh(self) -> None:
        self._linearise(self.state.y[self.local.nonlinear_rows])
        self.state.load(self.programme)

    def dual_error(self) -> float:
        size = max(np.abs(self.state.y).max(initial=0) / _LARGE_MULTIPLIER, 1)
        return float(np.abs(self.state.dual_error).max() / size)

    def solves_barrier_problem(self) -> bool:
        """Whether the point is near enough to the optimum of the present barrier."""
        state, allowed = self.state, _BARRIER_ERROR * self.barrier
        centring = np.abs(state.distance * state.multiplier - self.barrier).max(initial=0)
        dual = max(allowed, 10 * _LEVEL_DUAL_TOLERANCE * bool(self.least_shift))
        primal = max(allowed, _LARGE_BARRIER_ERROR * self.is_large)
        is_feasible = np.abs(state.primal_error).max() < primal
        return is_feasible and centring < allowed and self.dual_error() < dual

    def lower_barrier(self, least: float) -> None:
        lowered = min(_BARRIER_FALL * self.barrier, self.barrier**_BARRIER_POWER)
        self.barrier, self.filter = max(lowered, least), []
        self.sharpen(0.0 if self.barrier <= 1.5 * least else WIDTH_PER_BARRIER * self.barrier)

    def sharpen(self, width: float = 0.0) -> None:
        if self.local.has_corners and width != self.width:
            self.local.smooth(width)
            self.width, self.residual = width, self.local.residual(self.x)
            self.refresh()

    def _direction(self) -> Direction | None:
        """The Newton step, with the least added curvature that makes it a descent."""
        state, system = self.state, self.state.system
        diagonal = np.bincount(state.bounded, state.multiplier / state.distance, system.width)
        ours, regularisation = np.arange(len(diagonal)) < self.count, system.regularisation
        lower = self.shift / _SHIFT_FALL * (self.shift > _LEAST_SHIFT)
        shift = max(lower * self.is_large, self.least_shift)  # to try 0 first costs a factorisation
        while shift < _MOST_SHIFT:
            system.regularisation = max(regularisation / 2, 1.0) if self.is_large else 1.0
            with suppress(FloatingPointError):
                d = state.towards(self.barrier, diagonal + shift * ours)
                if system.is_convex() and np.isfinite(d.variables).all():
                    self.shift = shift or lower
                    return d
            shift = shift * _SHIFT_GROWTH or lower or _FIRST_SHIFT
        return None

    def _trial(self, d: Direction, length: float, base: np.ndarray) -> "_Trial":
        """The point after a step. `base` is the error that the direction was solved for."""
        local, state, p = self.local, self.state, self.programme
        step, change = length * d.variables[: len(p.cost)], np.zeros(len(self.x))
        change[local.columns] = step[: self.count] * local.scale[local.columns]
        x = np.clip(self.x + change, *local.bounds)
        residual, error = local.residual(x), state.primal_error - length * base
        error[local.nonlinear_rows] -= residual - self.residual - local.by_row(self.slopes, change)
        gain = p.cost @ step + change @ (local.problem.hessian @ change) / 2 / local.cost_unit
        gain -= self.barrier * np.log1p(length * d.distance / state.distance).sum()
        return _Trial(d, length, x, residual, error, float(gain))

    def _longest(self, d: Direction) -> float:
        stride = self.local.stride(self.x, d.variables)
        return min(_TO_BOUNDARY * d.primal, _TRUST_RADIUS / stride, 1.0)

    def _trials(self, d: Direction) -> Iterator["_Trial"]:
        """The full step, its second-order corrections, and then ever shorter steps."""
        state, length = self.state, self._longest(d)
        error = base = state.primal_error
        yield (trial := self._trial(d, length, error))
        for _ in range(_CORRECTIONS if trial.infeasibility > np.abs(error).sum() else 0):
            state.primal_error = base = trial.length * base + trial.error
            corrected, state.primal_error = state.towards(self.barrier), error
            yield (trial := self._trial(corrected, self._longest(corrected), base))
        yield from (self._trial(d, length / 2**k, error) for k in range(1, _HALVINGS))

    def step(self) -> bool:
        """Take the first step that the filter accepts, and say whether there was one."""
        state, d = self.state, self._direction()
        if d is None:
            return False
        now, cost = float(np.abs(state.primal_error).sum()), self._barrier_cost()
        slope = self.programme.cost @ d.variables[: len(self.programme.cost)]
        slope -= self.barrier * (d.distance / state.distance).sum()
        # Rounding errors must not count as a loss.
        noise, floor = 1e-13 * (abs(cost) + 1), 1e-12 * len(state.primal_error)
        most = _MOST_GROWTH * max(now, _FREE_INFEASIBILITY * self.barrier)
        for trial in self._trials(d):
            then, change = max(trial.infeasibility - floor, 0.0), trial.change - noise
            if not then < most or any(then > a and cost + change >= b for a, b in self.filter):
                continue
            if now < _NEARLY_FEASIBLE and slope < 0 and -slope * trial.length > now:
                if change > _ARMIJO * trial.length * slope:
                    continue
            elif then <= (1 - _FILTER_MARGIN) * now or change <= -_FILTER_MARGIN * now:
                self.filter.append(((1 - _FILTER_MARGIN) * now, cost - _FILTER_MARGIN * now))
            else:
                continue
            if self.least_shift and (
                trial.length < self._longest(d) or then > max(now, self.barrier)
            ):
                self.least_shift *= 2
            y = state.y + trial.length * trial.direction.rows
            state.advance(
                trial.direction, trial.length, min(_TO_BOUNDARY * trial.direction.dual, 1)
            )
            self.x, self.residual, state.y = trial.x, trial.residual, y
            return True
        return False

    def _barrier_cost(self) -> float:
        local, state = self.local, self.state
        slacks = self.penalty * state.slacks[: len(local.slack_rows)].sum()
        cost = local.problem.objective(self.x) / local.cost_unit
        return float(cost + slacks - self.barrier * np.log(state.distance).sum())

    def reset(self) -> None:
        """After a failed line search, let the slacks take up the nonlinear rows' errors."""
        local, state = self.local, self.state
        error = state.primal_error[local.nonlinear_rows][local.slack_rows] * local.slack_signs
        added = np.zeros(state.system.width)
        added[self.count : local.size] = np.maximum(error, 0)
        state.slacks += added[self.count :]
        state.distance += state.side * added[state.bounded]
        state.multiplier = np.where(
            added[state.bounded] > 0, self.barrier / state.distance, state.multiplier
        )
        self.filter, self.shift = [], max(self.shift * _SHIFT_GROWTH**2, _FIRST_SHIFT)


class _Trial(NamedTuple):
    direction: Direction
    length: float
    x: np.ndarray
    residual: np.ndarray
    error: np.ndarray
    #: Of the cost with its penalties and its barrier.
    change: float

    @property
    def infeasibility(self) -> float:
        return float(np.abs(self.error).sum())


def _iterate(run: _Rounds, rounds: int, cutoff: float, log: Callable) -> Point:
    local, state, resets, origin = run.local, run.state, 0, run.x
    costs: deque[float] = deque(maxlen=_LEVEL_ROUNDS[run.is_large])
    gap, primal = _GAP, _PRIMAL_TOLERANCE
    if run.is_large:
        gap, primal = ACCEPTABLE_GAP * gap, ACCEPTABLE_PRIMAL * primal
    for _ in range(rounds):
        began, size = perf_counter(), local.cost_size(run.x) / local.cost_unit
        least = min(gap * size / max(len(state.bounded), 1), run.barrier)
        if len(costs) == costs.maxlen and state.gap < _LEVEL_GAP * size:
            level = np.ptp(costs) < _LEVEL_RANGE * size * local.cost_unit
            run.least_shift = max(run.least_shift, _LEVEL_SHIFT) * level
        if run.barrier <= 1.5 * least:
            run.sharpen()
        while run.barrier > 1.5 * least and run.solves_barrier_problem():
            above = (local.problem.objective(run.x) - cutoff) / local.cost_unit
            if run.barrier < _CUTOFF_BARRIER and above > _CUTOFF_GAPS * state.gap:
                return Point(False, run.x, -state.y, run.slopes, cut_off=True)
            run.lower_barrier(least)
        if not run.step():
            if (resets := resets + 1) > _MOST_RESETS:
                break
            run.reset()
        run.refresh()
        tolerance = local.tolerance(run.x)
        costs.append(local.problem.objective(run.x))
        worst, seconds = (local.violation(run.residual) / tolerance).max(), perf_counter() - began
        log(
            solver="line search",
            cost=costs[-1],
            residual=worst,
            gap=state.gap / size,
            seconds=seconds,
        )
        if (
            run.barrier <= 1.5 * least
            and not run.width * local.has_corners
            and state.gap < 3 * gap * size
            and run.dual_error() < (_LEVEL_DUAL_TOLERANCE if run.least_shift else _DUAL_TOLERANCE)
            and (np.abs(state.primal_error[local.nonlinear_rows]) <= tolerance / 2).all()
            and np.abs(state.primal_error[~local.is_nonlinear]).max(initial=0) < primal
        ):
            return state.final_point(local, run.programme, run.x, run.slopes)
        moved = np.abs(run.x - origin)[local.columns] / local.scale[local.columns]
        if deadline.passed() or not moved.max() < FAR / 2:
            break
    return Point(False, run.x, -state.y, run.slopes)


@np.errstate(all="ignore")
def solve(
    local: Linearisation,
    x: np.ndarray,
    state: InteriorPointState | None,
    penalty: float,
    rounds: int,
    cutoff: float,
    log: Callable,
) -> Point:
    """Go from `x` to a stationary point, unless its cost is going to be above `cutoff`."""
    try:
        return _iterate(_Rounds(local, x, state, penalty), rounds, cutoff, log)
    finally:
        local.smooth(0.0)
