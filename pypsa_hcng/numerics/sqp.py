"""A local optimum of a problem without integers: interior-point rounds, then sequential QP.

docs/dispatch.md explains the rules.
"""

from collections.abc import Callable
from time import perf_counter

import numpy as np

from pypsa_hcng.numerics import interior_point
from pypsa_hcng.numerics.backends import Backend
from pypsa_hcng.numerics.linearise import Linearisation
from pypsa_hcng.numerics.presolve import presolve
from pypsa_hcng.numerics.programme import Outcome, Problem
from pypsa_hcng.numerics.status import Condition

#: A round that promises less than this share of the cost has nothing left to gain.
_GAIN = 1e-6
#: Curvature added in every direction, per squared step scale, at a radius of 1.
_DAMPING = 1e-2
#: The most rounds of one interior-point run, and the most that solve their programme in full.
_INTERIOR_ROUNDS, _FULL_ROUNDS = 150, 100


class _Search:
    """The point that the rounds move, and the rounds that are left."""

    def __init__(self, local: Linearisation, warm: bool, rounds: int, log: Callable) -> None:
        self.local, self.problem = local, local.problem
        self.x = np.clip(self.problem.start, *local.bounds)
        self.warm, self.rounds, self._log = warm, rounds, log
        self.best: Outcome | None = None

    def log(self, **figures: float | str) -> None:
        self.rounds -= 1
        self._log(**figures)

    def excess(self, x: np.ndarray) -> np.ndarray:
        return self.local.violation(self.local.residual(x)) / self.local.tolerance(x)

    def revise(self, multipliers: np.ndarray, settled: bool, discrete: bool) -> bool:
        parts = np.split(multipliers, self.local.offsets[1:-1])
        constraints = zip(self.problem.constraints, parts, strict=False)
        return (
            sum(
                constraint.revise(self.x, y, settled)
                for constraint, y in constraints
                if constraint.discrete == discrete
            )
            > 0
        )

    def improves(self, outcome: Outcome) -> bool:
        """Keep an optimum if it is the best so far, among the modes that were tried."""
        if self.best is not None:
            saving = self.problem.objective(self.best.x) - self.problem.objective(outcome.x)
            if saving < _GAIN * self.local.cost_size(outcome.x):
                return False
        self.best = outcome
        return True

    def optimum(self, step_duals: np.ndarray, slopes: np.ndarray) -> Outcome:
        local, problem = self.local, self.problem
        duals, multipliers = local.split_duals(step_duals)
        gradient = problem.cost + problem.hessian @ self.x
        gradient += local.by_column(slopes, multipliers) * local.cost_unit
        duals = local.presolved.all_duals(duals, gradient)
        return Outcome(Condition.OPTIMAL, self.x, duals, self.excess(self.x), multipliers)

    def stopped(self, condition: Condition, multipliers: np.ndarray) -> Outcome:
        return Outcome(condition, self.x, violation=self.excess(self.x), multipliers=multipliers)

    def interior(self) -> Outcome | None:
        """Interior-point runs, one for each choice of modes. None if they give up."""
        penalty = 100 * self.local.highest_price
        while self.rounds > 0:
            rounds = min(self.rounds, _INTERIOR_ROUNDS)
            point = interior_point.solve(self.local, self.x, self.warm, penalty, rounds, self.log)
            if not point.converged:
                break
            self.x, self.warm = point.x, True
            multipliers = self.local.split_duals(point.duals)[1]
            met = self.excess(self.x).max(initial=0) <= 2
            if self.revise(multipliers, True, discrete=False):
                continue
            if met and not self.improves(self.optimum(point.duals, point.slopes)):
                return self.best
            if self.revise(multipliers, True, discrete=True):
                continue
            if self.best is not None:
                return self.best
            # A slight miss may only need a higher price.
            slight = self.local.violation(self.local.residual(self.x)).max() < 1e-2
            if penalty > 100 * self.local.highest_price or not slight:
                return self.stopped(Condition.INFEASIBLE, multipliers)
            penalty *= 100
        return self.best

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
            revised = self.revise(multipliers, nearly_settled or bool(stalls), discrete=False)
            exact = not problem.constraints and (solver.curved or not problem.hessian.nnz)
            done = not revised and (exact or (settled and worst <= 1 and accuracy <= 1e-8))
            if done and not self.improves(self.optimum(step.duals, slopes)):
                break
            if self.revise(multipliers, done or bool(stalls), discrete=True) or revised:
                residual, radius = local.residual(self.x), max(radius, 0.1)
                stalls, last_slack = 0, np.inf
                continue
            if done:
                break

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
) -> Outcome:
    """Find a local optimum, with interior-point rounds first if `interior` is set.

    `warm` says that `problem.start` is a solution, not a guess of zero.
    """
    presolved = presolve(problem)
    if not presolved.feasible:
        return Outcome(Condition.INFEASIBLE)
    price, use_interior = None, bool(interior and problem.constraints and presolved.free.any())
    for _ in range(3):
        search = _Search(Linearisation(presolved, price), warm, max_rounds, log)
        if not presolved.free.any() and not problem.constraints:
            return search.optimum(np.zeros(0), np.zeros(0))
        outcome = (search.interior() if use_interior else None) or search.descend(solvers)
        outcome, max_rounds = search.best or outcome, search.rounds
        # Tolerances are relative to a guess of the prices. A few very high ones can mislead it.
        if outcome.condition != "optimal" or not (price := search.local.better_price(outcome.x)):
            break
    return outcome
