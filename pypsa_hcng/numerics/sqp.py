"""A local optimum of a problem without integers: interior-point rounds, then sequential QP.

Each round linearises the nonlinear rows at the latest point. They get penalised slacks, so that no
round is infeasible because of its linearisation. Each kind of round takes over if the one before
gives up:

1. "interior": one predictor-corrector step a round, with the curvature where it is convex.
2. "line search": safeguarded steps with exact curvature. These also finish every problem that has
   corners.
3. "piqp": each round's quadratic programme is solved in full, and the step is damped when its
   errors cost nearly what it gains.
4. "highs", or any named solver: linear programmes within one shrinking box.

A run ends when the rows are met ten times more closely than their tolerance and the point is
stationary. The last round's duals are the prices.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from time import perf_counter

import numpy as np

from pypsa_hcng.numerics import deadline, interior_point, line_search
from pypsa_hcng.numerics.backends import Backend, Highs
from pypsa_hcng.numerics.interior_point import (
    MANY_VARIABLES,
    ROUGH_ERROR,
    InteriorPointState,
    Point,
)
from pypsa_hcng.numerics.linearise import Linearisation
from pypsa_hcng.numerics.presolve import Presolved, presolve, without_free_capacities
from pypsa_hcng.numerics.programme import Outcome, Problem, linear_programme
from pypsa_hcng.numerics.status import Condition

#: A round that promises less than this share of the cost has nothing left to gain.
_GAIN = 1e-6
#: Curvature added in every direction, per squared step scale, at a radius of 1.
_DAMPING = 1e-2
#: The most rounds of one run: by predictor and corrector, by line search, and solved in full.
_INTERIOR_ROUNDS, _SEARCH_ROUNDS, _FULL_ROUNDS = 150, 400, 100
#: The first price of a slack, in the highest prices of any variable; and how often it is raised.
_PENALTY, _RAISES = 100, 2


class _Search:
    """The point that the rounds move, and the rounds that are left."""

    def __init__(self, local: Linearisation, warm: bool, rounds: int, log: Callable) -> None:
        self.local, self.problem = local, local.problem
        self.x = np.clip(self.problem.start, *local.bounds)
        self.warm, self.rounds, self._log = warm, rounds, log
        #: The point and the multipliers at which the interior-point rounds gave up.
        self.last = self.x, np.zeros(len(local.unit))

    def log(self, **figures: float | str) -> None:
        self.rounds -= 1
        self._log(**figures)

    def excess(self, x: np.ndarray) -> np.ndarray:
        return self.local.violation(self.local.residual(x)) / self.local.tolerance(x)

    def optimum(self, step_duals: np.ndarray, slopes: np.ndarray) -> Outcome:
        local, problem = self.local, self.problem
        duals, multipliers = local.split_duals(step_duals)
        gradient = problem.cost + problem.hessian @ self.x
        gradient += local.by_column(slopes, multipliers) * local.cost_unit
        duals = local.presolved.all_duals(duals, gradient)
        return Outcome(Condition.OPTIMAL, self.x, duals, self.excess(self.x), multipliers)

    def stopped(self, condition: Condition, multipliers: np.ndarray) -> Outcome:
        return Outcome(condition, self.x, violation=self.excess(self.x), multipliers=multipliers)

    def _attempts(self, fast: bool, penalty: float, cutoff: float) -> Iterator[Point]:
        """Fast rounds; safeguarded ones from where those end; and safeguarded ones afresh.

        The last are too dear for a large problem that only tries to beat a `cutoff`.
        """

        def safeguarded(x: np.ndarray, state: InteriorPointState | None) -> Point:
            rounds = min(self.rounds, _SEARCH_ROUNDS)
            return line_search.solve(self.local, x, state, penalty, rounds, cutoff, self.log)

        if fast:
            rounds = min(self.rounds, _INTERIOR_ROUNDS)
            point = interior_point.solve(self.local, self.x, self.warm, penalty, rounds, self.log)
            yield point
            if point.state:
                yield safeguarded(point.x, point.state)
        if cutoff == np.inf or len(self.local.columns) <= MANY_VARIABLES:
            yield safeguarded(self.x, None)

    def _is_linearly_infeasible(self) -> bool:
        """Whether the linear rows alone have no solution, if that is quick to tell."""
        if len(self.local.columns) > MANY_VARIABLES:
            return False
        rows = linear_programme(0 * self.problem.cost, self.problem.rows, *self.local.bounds)
        return Highs().solve(rows).condition == "infeasible"

    def interior(self, cutoff: float) -> Outcome | None:
        """Interior-point rounds: fast ones, and else safeguarded ones. None if both give up."""
        local, fast, missed = self.local, True, np.inf
        for penalty in _PENALTY ** np.arange(1.0, _RAISES + 2) * local.highest_price:
            for point in self._attempts(fast, penalty, cutoff):
                if point.converged or point.cut_off or deadline.passed():
                    break
                if fast and not point.state and self._is_linearly_infeasible():
                    local.smooth(0.0)
                    return Outcome(Condition.INFEASIBLE)
                fast = False
            local.smooth(0.0)
            multipliers = local.split_duals(point.duals)[1]
            if point.cut_off:
                return Outcome(Condition.SUBOPTIMAL, point.x)
            if not point.converged:
                self.last = point.x, multipliers
                return None
            self.x, self.warm = point.x, True
            missed, before = local.violation(local.residual(self.x)).max(), missed
            if self.excess(self.x).max(initial=0) <= 2 or (
                self.problem.is_rough and missed < ROUGH_ERROR
            ):
                return self.optimum(point.duals, point.slopes)
            # A slight miss may only need a higher price, unless the last rise did not help.
            if missed > min(0.5 * before, 1.0):
                break
        return self.stopped(Condition.INFEASIBLE, multipliers)

    def descend(self, solvers: list[Backend]) -> Outcome:
        """Rounds that solve each programme in full. A solver that fails hands over to the next."""
        local, problem = self.local, self.problem
        residual = local.residual(self.x)
        multipliers = np.zeros(len(residual))
        penalty, most_penalty = 10 * local.highest_price**0.5, 1e4 * local.highest_price
        radius, accuracy, stalls, last_slack = 1.0, 1e-6 if problem.constraints else 1e-9, 0, np.inf
        for number in range(min(self.rounds, _FULL_ROUNDS)):
            began, first, x = perf_counter(), number == 0, self.x
            floor = 0.5 if first and not self.warm else 0.0
            slopes, second_derivatives = local.derivatives(
                x, floor, solvers[0].curved and not first
            )
            for solver in solvers:
                curvature, box = np.zeros(len(x)), np.inf if first else radius
                if solver.curved:
                    curvature = np.maximum(local.by_column(second_derivatives, multipliers), 0)
                    curvature, box = curvature + _DAMPING / radius / problem.step_scale**2, np.inf
                programme = local.programme(x, residual, slopes, curvature, penalty, box)
                if (step := solver.solve(programme, accuracy)).condition == "optimal":
                    break
            else:
                if first:
                    return Outcome(step.condition)
                condition = step.condition if "limit" in step.condition else Condition.UNKNOWN
                return self.stopped(condition, multipliers)
            multipliers, before = local.split_duals(step.duals)[1], local.violation(residual)
            self.x = local.moved(x, step.values)
            residual, slack = local.residual(self.x), local.slack(step.values)
            violation, tolerance = local.violation(residual), local.tolerance(self.x)
            worst, cost = (violation / tolerance).max(initial=0), problem.objective(self.x)

            # What the step promised, and what its errors will cost to mend, as shares of the cost.
            size = local.cost_size(self.x)
            price = np.abs(multipliers) * local.cost_unit / size
            gain = (problem.objective(x) - cost) / size + price @ (before - slack)
            loss = price @ np.maximum(violation - slack, 0)
            seconds = perf_counter() - began
            self.log(solver=solver.name, cost=cost, residual=worst, gap=abs(gain), seconds=seconds)

            settled, nearly_settled = (
                not first and abs(gain) < share for share in (_GAIN, 100 * _GAIN)
            )
            exact = not problem.constraints and (solver.curved or not problem.hessian.nnz)
            if exact or (settled and worst <= 1 and accuracy <= 1e-8):
                return self.optimum(step.duals, slopes)
            if deadline.passed():
                return self.stopped(Condition.TIME_LIMIT, multipliers)

            accuracy = 1e-9 if nearly_settled else 1e-6
            slack_left = slack[(slack > tolerance / 2) & (np.abs(multipliers) > penalty / 2)].sum()
            stalls = stalls + 1 if slack_left > 0.9 * last_slack else 0
            if stalls >= 3 and penalty >= most_penalty and loss < 0.01 * (price @ slack):
                return self.stopped(Condition.INFEASIBLE, multipliers)
            if slack_left:
                penalty = min(penalty * (10 if stalls else 3), most_penalty)
            last_slack = slack_left or np.inf
            if first:
                continue
            if solver.curved:
                slow = worst > 1 and violation.sum() > 0.3 * before.sum()
                radius = _next_damping_radius(radius, gain, loss, settled, slow)
            else:
                stride = float((np.abs(self.x - x) / problem.step_scale).max())
                radius = _next_box(radius, stride, gain, loss, nearly_settled, slack_left > 0)
        return self.stopped(Condition.ITERATION_LIMIT, multipliers)


def _next_damping_radius(
    radius: float, gain: float, loss: float, settled: bool, slow: bool
) -> float:
    if settled:
        return radius / 10 if slow else radius
    if loss > 0.9 * gain:
        return radius / 5
    return min(radius * 4, 1e3) if loss < 0.4 * gain else radius


def _next_box(
    radius: float, stride: float, gain: float, loss: float, nearly_settled: bool, has_slack: bool
) -> float:
    if has_slack and loss < 0.5 * gain:
        return min(2 * radius, 1.0)
    if nearly_settled or loss > 0.75 * gain:
        return max(0.3 * min(radius, stride), 1e-7)
    return 0.6 * radius if loss > 0.25 * gain else radius


def solve(
    problem: Problem,
    solvers: list[Backend],
    max_rounds: int,
    log: Callable[..., None],
    warm: bool = False,
    interior: bool = False,
    cutoff: float = np.inf,
) -> Outcome:
    """Find a local optimum: by `interior` point rounds if asked, and else with the `solvers`.

    `warm` says that `problem.start` is a solution, not a guess of zero. A run that is going to end
    above `cutoff` may stop as "suboptimal".
    """
    presolved = presolve(problem)
    if not presolved.feasible:
        return Outcome(Condition.INFEASIBLE)
    presolved, restored = without_free_capacities(presolved)
    outcome = _solve(presolved, solvers, max_rounds, log, warm, interior, cutoff)
    return replace(outcome, x=restored(outcome.x)) if len(outcome.x) else outcome


def _solve(
    presolved: Presolved,
    solvers: list[Backend],
    max_rounds: int,
    log: Callable[..., None],
    warm: bool,
    interior: bool,
    cutoff: float,
) -> Outcome:
    """Solve, and again with another unit of cost if the first was far too large."""
    problem = presolved.problem
    price, interior = None, bool(interior and problem.constraints and presolved.free.any())
    best = Outcome(Condition.UNKNOWN)
    for _ in range(3):
        search = _Search(Linearisation(presolved, price), warm, max_rounds, log)
        if not presolved.free.any() and not problem.constraints:
            return search.optimum(np.zeros(0), np.zeros(0))
        outcome = search.interior(cutoff) if interior and not deadline.passed() else None
        if outcome is None and (deadline.passed() or not solvers):
            search.x, why = search.last[0], "time_limit" if deadline.passed() else "iteration_limit"
            outcome = search.stopped(Condition(why), search.last[1])
        outcome, max_rounds = outcome or search.descend(solvers), search.rounds
        if outcome.condition != "optimal":
            return best if best.condition == "optimal" else outcome
        # Tolerances are relative to a guess of the prices. A few very high ones can mislead it.
        best = outcome
        if not (price := search.local.better_price(outcome.x)):
            break
    return best
