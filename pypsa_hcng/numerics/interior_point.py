"""Interior-point rounds: one predictor-corrector step each, on laws that are linearised afresh.

Solving each linearisation to the end would repeat the walk in from the bounds every round. This
walks once. Its only safeguard is to give up, whereupon the rounds of `loop` take over.
"""

from collections.abc import Callable
from time import perf_counter
from typing import NamedTuple

import numpy as np

from pypsa_hcng.numerics.linearise import FAR, Linearisation, Programme
from pypsa_hcng.numerics.newton_system import NewtonSystem

#: The walk has arrived when the barrier is below this share of the cost.
_GAP = 1e-8
#: Curvature added in every direction, per reach², at the start and at the least.
_DAMPING, _LEAST_DAMPING = 1e-2, 1e-5
_CORRECTIONS = 6
_PATIENCE = 10


class Point(NamedTuple):
    """`duals` are as a step solver gives them, and `slopes` are the laws' at `x`."""

    converged: bool
    x: np.ndarray
    duals: np.ndarray
    slopes: np.ndarray


class _Direction(NamedTuple):
    variables: np.ndarray
    rows: np.ndarray
    distance: np.ndarray
    multiplier: np.ndarray
    #: The longest steps that keep the distances and the multipliers positive.
    primal: float
    dual: float

    @property
    def worth(self) -> float:
        return min(self.primal, 1) * min(self.dual, 1)


def _longest(values: np.ndarray, change: np.ndarray) -> float:
    return 1 / max(float(-(change / values).min(initial=0)), 1e-3)


def _inside(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """The smallest move from zero that is well inside the bounds."""
    margin = np.minimum(0.3 * (high - low), 0.5)
    return np.clip(0.0, low + margin, high - margin)


def _limit(p: Programme) -> np.ndarray:
    """The side of each inequality from which its value is measured."""
    return np.where(np.isfinite(p.row_high), p.row_high, p.row_low)


class _Walk:
    """The primal-dual state. Its variables are a programme's, then each inequality's value."""

    def __init__(self, p: Programme, count: int, penalty: float) -> None:
        self.system, self.count = NewtonSystem(p), count
        low, high = np.r_[p.low, p.row_low], np.r_[p.high, p.row_high]
        position = _inside(low, high)
        position[:count], position[count : len(p.cost)] = 0.0, 1 / penalty
        lower, upper = np.flatnonzero(low > -FAR), np.flatnonzero(high < FAR)
        self.bounded = np.r_[lower, upper]
        self.side = np.r_[np.ones(len(lower)), -np.ones(len(upper))]
        self.distance = np.r_[(position - low)[lower], (high - position)[upper]]
        self.multiplier = 1 / self.distance
        #: The laws' slacks and the inequalities' values; the other variables are steps from zero.
        self.rest = position[count:] - np.r_[np.zeros(len(p.cost) - count), _limit(p)]
        self.y = np.zeros(self.system.height)

    @property
    def gap(self) -> float:
        return float(self.distance @ self.multiplier)

    def _gather(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.bounded, values, self.system.width)

    def load(self, p: Programme) -> None:
        """Take the next programme, and find by how much the state misses its conditions."""
        self.system.load(p)
        none = np.zeros(len(p.row_low))
        position = np.r_[np.zeros(self.count), self.rest]
        position[len(p.cost) :] += _limit(p)
        self.primal_error = np.r_[p.targets, none] - self.system.matrix @ position
        self.gradient = np.r_[p.cost, none] + self.system.transpose @ self.y
        self.dual_error = self.gradient - self._gather(self.side * self.multiplier)

    def _towards(self, target: np.ndarray | float, barrier: np.ndarray | None = None) -> _Direction:
        """The Newton step that aims at these products of distance and multiplier."""
        pull = self._gather(self.side * target / self.distance)
        d, dy = self.system.solve(pull - self.gradient, self.primal_error, barrier)
        ds = self.side * d[self.bounded]
        dz = (target - self.multiplier * ds) / self.distance - self.multiplier
        return _Direction(d, dy, ds, dz, _longest(self.distance, ds), _longest(self.multiplier, dz))

    def _products(self, d: _Direction, primal: float, dual: float) -> np.ndarray:
        distance = self.distance + min(primal, 1) * d.distance
        return distance * (self.multiplier + min(dual, 1) * d.multiplier)

    def direction(self, least_gap: float) -> _Direction:
        """Mehrotra's predictor and corrector, then Gondzio's corrections of the centring."""
        d = self._towards(0.0, self._gather(self.multiplier / self.distance))
        if not len(self.bounded):
            return d
        reached = min(self._products(d, d.primal, d.dual).sum() / self.gap, 1)
        mean = max(self.gap * reached**3, least_gap) / len(self.bounded)
        target = mean - d.worth * d.distance * d.multiplier
        d = self._towards(target)
        for _ in range(_CORRECTIONS):
            if d.worth > 0.7:
                break
            products = self._products(d, 1.5 * d.primal + 0.1, 1.5 * d.dual + 0.1)
            nudge = np.maximum(np.clip(products, 0.1 * mean, 10 * mean) - products, -10 * mean)
            better = self._towards(target + nudge)
            if better.worth < 1.02 * d.worth:
                break
            d, target = better, target + nudge
        return d

    def advance(self, d: _Direction, primal: float, dual: float) -> None:
        self.rest += primal * d.variables[self.count :]
        self.distance += primal * d.distance
        self.multiplier += dual * d.multiplier
        self.y += dual * d.rows


def solve(
    local: Linearisation, x: np.ndarray, warm: bool, penalty: float, rounds: int, log: Callable
) -> Point:
    """Walk from `x` to a local optimum of the cost plus the penalised slacks of the laws."""
    problem, columns = local.problem, local.columns
    count, scale, step_scale = len(columns), local.scale[columns], problem.step_scale[columns]
    origin, x = x, x.copy()
    x[columns] += scale * _inside(*((b - x)[columns] / scale for b in local.bounds))
    floor = 0.0 if warm else 0.5
    residual, (slopes, second_derivatives) = local.residual(x), local.derivatives(x, floor, False)
    walk = _Walk(local.programme(x, residual, slopes, np.zeros(len(x)), penalty), count, penalty)
    damping, stiffness, stalled, gain, unmet = _DAMPING, 1.0, 0, np.inf, np.inf
    # On a corner of a law the slope is one-sided, so the gradients need never balance.
    cornered, calm = any(term.second_derivatives for law in problem.laws for term in law.terms), 0
    cost, began = problem.objective(x), perf_counter()
    for number in range(rounds + 1):
        multipliers = walk.y[local.law_order]
        priced_out = np.abs(multipliers) > penalty / 2
        curvature = stiffness * np.maximum(local.by_column(second_derivatives, multipliers), 0)
        curvature += damping / problem.step_scale**2
        walk.load(programme := local.programme(x, residual, slopes, curvature, penalty))
        missed = np.abs(walk.primal_error[local.law_order])
        violation, tolerance = local.violation(residual), local.tolerance(x)
        size = local.cost_size(x) / local.cost_unit
        gap, excess = walk.gap / size, np.where(priced_out, missed, violation) / tolerance
        if number:
            worst = (violation / tolerance).max(initial=0)
            log(
                solver="interior",
                cost=cost,
                residual=worst,
                gap=gap,
                seconds=perf_counter() - began,
            )
        arrived = (
            gap < _GAP
            and abs(gain) < (100 if cornered else 20) * _GAP
            and excess.max(initial=0) <= 1
            and np.abs(walk.primal_error[~local.is_law]).max(initial=0) < 1e-9
        )
        calm = calm + 1 if arrived else 0
        balanced = np.abs(walk.dual_error[:count]).max(initial=0) < 1e-3
        if arrived and (balanced or (cornered and calm >= 3)):
            sound = programme.within_far_rows(
                np.r_[np.zeros(count), walk.rest[: local.size - count]]
            )
            return Point(sound, local.moved(x, np.zeros(count)), -walk.y, slopes)
        far = np.abs((x - origin)[columns] / scale).max(initial=0) > FAR / 2
        if number == rounds or stalled > _PATIENCE or far or not np.isfinite(gap + missed.sum()):
            break

        # The barrier stays above the cost of the laws' errors, or the walk would jam at the bounds.
        began, owed = perf_counter(), float(np.abs(multipliers) @ missed)
        try:
            d = walk.direction(max(min(0.1 * owed, walk.gap), 0.01 * _GAP * size))
        except FloatingPointError:
            break
        stride = float(np.abs(d.variables[:count] * scale / step_scale).max(initial=1e-9))
        primal, dual = (min(s * (0.9 + 0.0999 * min(s, 1)), 1) for s in (d.primal, d.dual))
        primal = min(primal, 2 / stride)
        walk.advance(d, primal, dual)
        x[columns] += primal * scale * d.variables[:count]
        x = np.clip(x, *local.bounds)
        floor *= min(1 - primal, 0.5)
        residual, (slopes, second_derivatives) = (
            local.residual(x),
            local.derivatives(x, floor, True),
        )
        cost, last = problem.objective(x), cost
        gain, earlier = (last - cost) / local.cost_unit / size, gain
        # Leaving out the concave curvature makes a level valley look steep-sided. Equal gains in a
        # row give that away.
        sliding = min(gain, earlier) > 10 * _GAP and gain > 0.6 * earlier and not cornered
        stuck = min(primal, dual) < 0.05 or (gap < _GAP and not sliding)
        stalled = stalled + 1 if stuck else max(stalled - 1, 0)
        # Far from the end, steps get bolder; near it, they shorten until the laws are met.
        unmet, before = (local.violation(residual) * ~priced_out).sum(), unmet
        if gap > 100 * _GAP:
            damping = min(damping, max(0.03 * gap, _LEAST_DAMPING))
        elif sliding:
            damping, stiffness = max(damping / 3, min(damping, 1e-3)), max(stiffness / 2, 0.1)
        else:
            stiffness = 1.0
            damping *= 10 if excess.max(initial=0) > 1 and unmet > 0.3 * before else 1
    return Point(False, x, -walk.y, slopes)
