"""Interior-point rounds: one predictor-corrector step each, on rows that are linearised afresh.

Solving each linearisation to the end would follow the central path anew in every round. This
follows it once. Its only safeguard is to give up, whereupon those of `line_search` take over.
"""

from collections.abc import Callable
from dataclasses import dataclass
from time import perf_counter
from typing import NamedTuple

import numpy as np

from pypsa_hcng.numerics import deadline
from pypsa_hcng.numerics.backends import FAR, keeps_inequalities
from pypsa_hcng.numerics.linearise import Linearisation
from pypsa_hcng.numerics.newton_system import NewtonSystem
from pypsa_hcng.numerics.programme import Programme

# Convergence. All quantities are those of the scaled programme.
#: The complementarity gap at the end, as a share of the cost. Prices need it this small.
_GAP = 1e-8
#: The last step may still change the cost by this many `_GAP`.
_COST_CHANGE = 20
#: Linear rows are met to rounding, since a full step meets them exactly.
_PRIMAL_TOLERANCE = 1e-9
#: The error of stationarity. It is loose, as the damping leaves a small error of its own.
_DUAL_TOLERANCE = 1e-3
#: With more variables than this, rounds are dear, and rounding limits their accuracy.
MANY_VARIABLES = 3000
#: A point of such a problem is acceptable with the gap and the linear rows looser by these
#: factors, and with stationarity measured against the prices in each variable's own condition.
#: The rounds end after so many acceptable points, or with the last one if they give up.
ACCEPTABLE_GAP, ACCEPTABLE_PRIMAL, _ACCEPTABLE_ROUNDS = 10, 100, 2
#: After so many rounds at such a gap, rounding keeps that error up. A point is then acceptable if
#: moving every variable by its typical size would gain less than this share of the cost.
_SETTLED_ROUNDS, _SETTLED_GAIN = 3, 1e-5

#: A rough problem ends at this gap, with the nonlinear rows met to this share of their units.
_ROUGH_GAP, ROUGH_ERROR = 3e-4, 0.1

# The start.
#: A variable starts this share of its range inside its bounds, but at most this far.
_BOUND_FRACTION, _BOUND_PUSH = 0.3, 0.5
#: With corners, the start decides which optimum is found. The first gap is then this share of the
#: cost, which keeps the rounds near it, and the first barrier is at most the second figure.
_FIRST_GAP, _FIRST_BARRIER = 2e-2, 1e-2
#: The rounding of corners per unit of barrier, as a share of a typical value.
WIDTH_PER_BARRIER = 0.3
#: A cold start takes slopes at this share of a term's floor, since at zero they vanish.
_COLD_FLOOR = 0.5

# The direction.
#: Mehrotra's rule aims at the gap times this power of the share that the predictor leaves of it.
_CENTRING_POWER = 3
#: The gap stays above this share of the priced infeasibility, or steps would jam at the bounds.
_INFEASIBILITY_SHARE = 0.1
#: The gap is never aimed below this share of `_GAP`, which would only spoil the Newton system.
_LEAST_GAP = 0.01
#: The most of Gondzio's corrections. Each costs a back-solve, far less than a factorisation.
_CORRECTIONS = 6
#: No correction is tried above this product of step lengths, or kept below this gain in it.
_LONG_ENOUGH, _LEAST_LENGTHENING = 0.7, 1.02
#: A correction aims at steps longer by this factor and this increment, as Gondzio suggests.
_TRIAL_FACTOR, _TRIAL_INCREMENT = 1.5, 0.1
#: It moves each complementarity product to within this factor of their mean.
_CENTRALITY = 10

# The step.
#: The share of the way to a bound: the first for short steps, plus the second for full ones.
_TO_BOUNDARY, _TO_BOUNDARY_FULL = 0.9, 0.0999
#: The longest step in step scales, beyond which the linearisation cannot be trusted.
_TRUST_RADIUS = 2
#: Curvature added in every direction, per squared step scale, at the start and at the least.
_DAMPING, _LEAST_DAMPING = 1e-2, 1e-5
#: The damping falls with the gap, as this share of it, until the gap is this many `_GAP`.
_DAMPING_PER_GAP, _END_GAME = 0.03, 100
#: After that it grows by this factor whenever a step leaves this share of the violation.
_DAMPING_GROWTH, _SLOW_FEASIBILITY = 10, 0.3
#: Successive gains above this many `_GAP`, and in this ratio, show a level valley. Leaving out
#: the concave curvature makes such a valley look steep-sided, so that steps are too short.
_VALLEY_GAIN, _VALLEY_RATIO = 10, 0.6
#: In a valley, damping and the weight of the curvature fall by these factors, to these values.
_VALLEY_DAMPING_FALL, _VALLEY_DAMPING = 3, 1e-3
_VALLEY_WEIGHT_FALL, _VALLEY_WEIGHT = 2, 0.1
#: A step shorter than this is a stall. The method gives up when stalls outnumber other steps by
#: `_PATIENCE`.
_SHORT_STEP, _PATIENCE = 0.05, 10
#: Below this gap, steps may jump to and fro across corners. The method then hands over as soon as
#: a step is shorter than the second figure.
_HANDOVER_GAP, _HANDOVER_STEP = 1e-3, 0.5


class Point(NamedTuple):
    """`duals` are as a back end gives them, and `slopes` are the nonlinear rows' at `x`."""

    converged: bool
    x: np.ndarray
    duals: np.ndarray
    slopes: np.ndarray
    #: Whether the run was given up because it would have ended above a known cost.
    cut_off: bool = False
    #: The state from which other rounds can go on, if the point is near an optimum.
    state: "InteriorPointState | None" = None


class Direction(NamedTuple):
    variables: np.ndarray
    rows: np.ndarray
    distance: np.ndarray
    multiplier: np.ndarray
    #: The longest steps that keep the distances and the multipliers positive.
    primal: float
    dual: float

    @property
    def length(self) -> float:
        return min(self.primal, 1) * min(self.dual, 1)


def _longest(values: np.ndarray, change: np.ndarray) -> float:
    """The step at which a value reaches zero. Any length far above 1 serves for "never"."""
    return 1 / max(float(-(change / values).min(initial=0)), 1e-3)


def _inside(low: np.ndarray, high: np.ndarray, barrier: float = 1.0) -> np.ndarray:
    """The smallest move from zero that is well inside the bounds."""
    margin = np.minimum(_BOUND_FRACTION * (high - low), _BOUND_PUSH) * barrier**0.5
    return np.clip(0.0, low + margin, high - margin)


class InteriorPointState:
    """The primal-dual state. Its variables are a programme's, then each inequality's value."""

    def __init__(
        self, p: Programme, count: int, equalities: int, penalty: float, barrier: float = 1.0
    ) -> None:
        self.system, self.count, self._equalities = NewtonSystem(p, equalities), count, equalities
        low, high = np.r_[p.low, p.row_low[equalities:]], np.r_[p.high, p.row_high[equalities:]]
        position = _inside(low, high, barrier)
        position[:count], position[count : len(p.cost)] = 0.0, barrier / penalty
        lower, upper = np.flatnonzero(low > -FAR), np.flatnonzero(high < FAR)
        self.bounded = np.r_[lower, upper]
        self.side = np.r_[np.ones(len(lower)), -np.ones(len(upper))]
        self.distance = np.r_[(position - low)[lower], (high - position)[upper]]
        self.multiplier = barrier / self.distance
        #: The nonlinear rows' slacks and the inequalities' values. Other variables are steps.
        self.slacks = position[count:] - np.r_[np.zeros(len(p.cost) - count), self._limit(p)]
        self.y = np.zeros(self.system.height)

    @property
    def gap(self) -> float:
        return float(self.distance @ self.multiplier)

    @property
    def barrier(self) -> float:
        return self.gap / max(len(self.bounded), 1)

    def _limit(self, p: Programme) -> np.ndarray:
        """The side of each inequality from which its value is measured."""
        return np.where(np.isfinite(p.row_high), p.row_high, p.row_low)[self._equalities :]

    def _gather(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.bounded, values, self.system.width)

    def load(self, p: Programme) -> None:
        """Take the next programme, and find by how much the state misses its conditions."""
        self.system.load(p)
        none = np.zeros(len(p.row_low) - self._equalities)
        position = np.r_[np.zeros(self.count), self.slacks]
        position[len(p.cost) :] += self._limit(p)
        targets = np.r_[p.row_high[: self._equalities], none]
        self.primal_error = targets - self.system.matrix @ position
        self.gradient = np.r_[p.cost, none] + self.system.transpose @ self.y
        self.dual_error = self.gradient - self._gather(self.side * self.multiplier)

    def towards(self, target: np.ndarray | float, barrier: np.ndarray | None = None) -> Direction:
        """The Newton step that aims at these products of distance and multiplier."""
        pull = self._gather(self.side * target / self.distance)
        d, dy = self.system.solve(pull - self.gradient, self.primal_error, barrier)
        ds = self.side * d[self.bounded]
        dz = (target - self.multiplier * ds) / self.distance - self.multiplier
        return Direction(d, dy, ds, dz, _longest(self.distance, ds), _longest(self.multiplier, dz))

    def _products(self, d: Direction, primal: float, dual: float) -> np.ndarray:
        distance = self.distance + min(primal, 1) * d.distance
        return distance * (self.multiplier + min(dual, 1) * d.multiplier)

    def direction(self, least_gap: float) -> Direction:
        """Mehrotra's predictor and corrector, then Gondzio's corrections of the centring."""
        d = self.towards(0.0, self._gather(self.multiplier / self.distance))
        if not len(self.bounded):
            return d
        left = min(self._products(d, d.primal, d.dual).sum() / self.gap, 1)
        mean = max(self.gap * left**_CENTRING_POWER, least_gap) / len(self.bounded)
        target = mean - d.length * d.distance * d.multiplier
        d, low, high = self.towards(target), 1 / _CENTRALITY * mean, _CENTRALITY * mean
        for _ in range(_CORRECTIONS):
            if d.length > _LONG_ENOUGH:
                break
            trial = (_TRIAL_FACTOR * step + _TRIAL_INCREMENT for step in (d.primal, d.dual))
            products = self._products(d, *trial)
            correction = np.maximum(np.clip(products, low, high) - products, -high)
            better = self.towards(target + correction)
            if better.length < _LEAST_LENGTHENING * d.length:
                break
            d, target = better, target + correction
        return d

    def final_point(
        self, local: Linearisation, p: Programme, x: np.ndarray, slopes: np.ndarray
    ) -> Point:
        """The point at convergence. It counts only if it keeps the limits that were too far."""
        step = np.r_[np.zeros(self.count), self.slacks[: local.size - self.count]]
        return Point(
            keeps_inequalities(p, step), local.moved(x, step[: self.count]), -self.y, slopes
        )

    def relative_dual_error(self) -> float:
        """The worst error of stationarity, as a share of the prices that it is the balance of."""
        terms = abs(self.system.transpose) @ np.abs(self.y)
        return float(np.abs(self.dual_error / np.maximum(terms, 1))[: self.count].max(initial=0))

    def advance(self, d: Direction, primal: float, dual: float) -> None:
        self.slacks += primal * d.variables[self.count :]
        self.distance += primal * d.distance
        self.multiplier += dual * d.multiplier
        self.y += dual * d.rows


@dataclass
class _Regularisation:
    """The curvature that the steps see: the rows' own times `weight`, plus `damping`."""

    damping: float = _DAMPING
    weight: float = 1.0

    def adapt(self, gap: float, in_valley: bool, slowly_feasible: bool) -> None:
        """Far from the end, steps get bolder. Near it, they shorten until the rows are met."""
        if gap > _END_GAME * _GAP:
            self.damping = min(self.damping, max(_DAMPING_PER_GAP * gap, _LEAST_DAMPING))
        elif in_valley:
            least = min(self.damping, _VALLEY_DAMPING)
            self.damping = max(self.damping / _VALLEY_DAMPING_FALL, least)
            self.weight = max(self.weight / _VALLEY_WEIGHT_FALL, _VALLEY_WEIGHT)
        else:
            self.weight = 1.0
            self.damping *= _DAMPING_GROWTH if slowly_feasible else 1


def pushed_inside(local: Linearisation, x: np.ndarray, barrier: float = 1.0) -> np.ndarray:
    """The nearest point that is as far inside the bounds as suits a barrier of this size."""
    columns, x = local.columns, x.copy()
    low, high = ((bound - x)[columns] / local.scale[columns] for bound in local.bounds)
    x[columns] += local.scale[columns] * _inside(low, high, barrier)
    return x


def first_barrier(local: Linearisation, x: np.ndarray) -> float:
    """A barrier that keeps the rounds near their start."""
    return min(_FIRST_GAP * local.cost_size(x) / local.cost_unit / local.size, _FIRST_BARRIER)


@np.errstate(all="ignore")  # a step may leave the laws' domain, and the rounds then give up
def solve(
    local: Linearisation, x: np.ndarray, warm: bool, penalty: float, rounds: int, log: Callable
) -> Point:
    """Go from `x` to a local optimum of the cost plus the penalised slacks of nonlinear rows."""
    problem, columns = local.problem, local.columns
    count, scale = len(columns), local.scale[columns]
    barrier = first_barrier(local, x) if local.has_corners else 1.0
    local.smooth(WIDTH_PER_BARRIER * barrier)
    origin, x = x, pushed_inside(local, x, barrier)
    floor = 0.0 if warm else _COLD_FLOOR
    residual, (slopes, second) = local.residual(x), local.derivatives(x, floor, False)
    programme = local.programme(x, residual, slopes, np.zeros(len(x)), penalty)
    state = InteriorPointState(programme, count, local.equalities, penalty, barrier)
    regular, stalls, gain, unmet = _Regularisation(), 0, np.inf, np.inf
    acceptable: list[Point] = []
    settled = 0
    cost, began, length = problem.objective(x), perf_counter(), 1.0
    for number in range(rounds + 1):
        multipliers = state.y[local.nonlinear_rows]
        relaxed = np.abs(multipliers) > penalty / 2  # such a row is cheaper to break than to meet
        curvature = regular.weight * np.maximum(local.by_column(second, multipliers), 0)
        curvature += regular.damping / problem.step_scale**2
        state.load(programme := local.programme(x, residual, slopes, curvature, penalty))
        missed = np.abs(state.primal_error[local.nonlinear_rows])
        violation, tolerance = local.violation(residual), local.tolerance(x)
        size = local.cost_size(x) / local.cost_unit
        gap = state.gap / size
        excess = (np.where(relaxed, missed, violation) / tolerance).max(initial=0)
        if number:
            worst, seconds = (violation / tolerance).max(initial=0), perf_counter() - began
            log(solver="interior", cost=cost, residual=worst, gap=gap, seconds=seconds)
        linear_error = np.abs(state.primal_error[~local.is_nonlinear]).max(initial=0)
        unsettled = max(gap, abs(gain) / _COST_CHANGE) / _GAP
        converged = unsettled < 1 and excess <= 1 and linear_error < _PRIMAL_TOLERANCE
        stationary = np.abs(state.dual_error[:count]).max(initial=0) < _DUAL_TOLERANCE
        if local.has_corners and gap < _HANDOVER_GAP and (converged or length < _HANDOVER_STEP):
            return Point(False, x, -state.y, slopes, state=state)
        close = problem.is_rough and gap < _ROUGH_GAP and linear_error < _ROUGH_GAP
        if (converged and stationary) or (close and (missed + violation).max() < ROUGH_ERROR):
            return state.final_point(local, programme, x, slopes)
        may_do = count > MANY_VARIABLES and not local.has_corners
        if may_do and max(unsettled / ACCEPTABLE_GAP, excess) <= 1:
            settled += 1
            gain_left = np.abs(state.dual_error[:count]).sum() / size
            if linear_error < ACCEPTABLE_PRIMAL * _PRIMAL_TOLERANCE and (
                state.relative_dual_error() < _DUAL_TOLERANCE
                or (settled > _SETTLED_ROUNDS and gain_left < _SETTLED_GAIN)
            ):
                acceptable.append(state.final_point(local, programme, x, slopes))
        far = np.abs((x - origin)[columns] / scale).max(initial=0) > FAR / 2
        if (
            number == rounds
            or len(acceptable) == _ACCEPTABLE_ROUNDS
            or deadline.passed()
            or stalls > _PATIENCE
            or far
            or not np.isfinite(gap + missed.sum())
        ):
            break

        began, infeasibility = perf_counter(), float(np.abs(multipliers) @ missed)
        least_gap = min(_INFEASIBILITY_SHARE * infeasibility, state.gap)
        try:
            d = state.direction(max(least_gap, _LEAST_GAP * _GAP * size))
        except FloatingPointError:
            break
        primal, dual = (
            min(s * (_TO_BOUNDARY + _TO_BOUNDARY_FULL * min(s, 1)), 1) for s in (d.primal, d.dual)
        )
        primal = min(primal, _TRUST_RADIUS / local.stride(x, d.variables))
        state.advance(d, primal, dual)
        local.smooth(WIDTH_PER_BARRIER * min(state.barrier, barrier))
        length = min(primal, dual)
        x[columns] += primal * scale * d.variables[:count]
        x = np.clip(x, *local.bounds)
        floor *= min(1 - primal, _COLD_FLOOR)
        residual, (slopes, second) = local.residual(x), local.derivatives(x, floor, True)
        cost, last_cost = problem.objective(x), cost
        gain, last_gain = (last_cost - cost) / local.cost_unit / size, gain
        in_valley = min(gain, last_gain) > _VALLEY_GAIN * _GAP and gain > _VALLEY_RATIO * last_gain
        stalled = length < _SHORT_STEP or (gap < _GAP and not in_valley)
        stalls = stalls + 1 if stalled else max(stalls - 1, 0)
        unmet, last_unmet = (local.violation(residual) * ~relaxed).sum(), unmet
        regular.adapt(gap, in_valley, excess > 1 and unmet > _SLOW_FEASIBILITY * last_unmet)
    if acceptable:
        return acceptable[-1]
    near = count > MANY_VARIABLES and gap < _HANDOVER_GAP and not far
    return Point(False, x, -state.y, slopes, state=state if near else None)
