"""The default method: a sequence of penalised programmes, each with the laws linearised.

See docs/solver.md for the reasoning behind the rules here.
"""

import os
from collections.abc import Callable
from dataclasses import dataclass, field
from time import perf_counter

import numpy as np

from pypsa_hcng.solve.linearise import Linearisation
from pypsa_hcng.solve.presolve import presolve
from pypsa_hcng.solve.problem import Problem
from pypsa_hcng.solve.steps import StepSolver

#: A round that promises less than this share of the cost has nothing left to gain.
_GAIN = float(os.environ.get("GAIN", 1e-6))
_DAMPING = float(os.environ.get("DAMP", 1e-2))
_PENALTY = float(os.environ.get("PEN", 10))


@dataclass
class Outcome:
    """`x` is the last point, and `violation` its error in each row of the laws, in tolerances."""

    condition: str
    x: np.ndarray = field(default_factory=lambda: np.zeros(0))
    duals: np.ndarray = field(default_factory=lambda: np.zeros(0))
    violation: np.ndarray = field(default_factory=lambda: np.zeros(0))


def solve(
    problem: Problem,
    solvers: list[StepSolver],
    max_rounds: int,
    log: Callable[..., None],
    warm: bool = False,
) -> Outcome:
    """Solve a problem without integers. A solver that fails a round hands it to the next one.

    `warm` says that `problem.start` is a dispatch, not a guess of zero flow.
    """
    presolved = presolve(problem)
    if not presolved.feasible:
        return Outcome("infeasible")
    local = Linearisation(presolved)
    x = np.clip(problem.start, presolved.low, presolved.high)
    residual = local.residual(x)
    multipliers = np.zeros(len(residual))
    penalty, most_penalty = _PENALTY * local.dearest**0.5, 1e4 * local.dearest
    radius, accuracy, stuck, last_slack = 1.0, 1e-6, 0, np.inf
    excess = np.zeros(0)
    for number in range(max_rounds):
        began, first = perf_counter(), number == 0
        slopes, bends = local.derivatives(x, first and not warm, solvers[0].curved and not first)
        for solver in solvers:
            curvature, box = np.zeros(len(x)), np.inf if first else radius
            if solver.curved:
                curvature = np.maximum(local.by_column(bends, multipliers), 0)
                curvature, box = curvature + _DAMPING / radius / problem.reach**2, np.inf
            programme = local.programme(x, residual, slopes, curvature, penalty, box)
            step = solver.solve(programme, accuracy if problem.laws else 1e-9)
            if step.condition == "optimal":
                break
        else:
            return Outcome(
                step.condition if first else "unknown", x if not first else x[:0], violation=excess
            )
        duals, multipliers = local.split_duals(step.duals)
        before, cost_before = local.violation(residual), problem.objective(x)
        x = local.moved(x, step.values)
        residual, slack = local.residual(x), local.slack(step.values)
        violation, tolerance, cost = (
            local.violation(residual),
            local.tolerance(x),
            problem.objective(x),
        )
        excess = violation / tolerance
        worst = float(excess.max(initial=0))

        # What the step promised, and what its new errors will cost to mend, as shares of the cost.
        size = max(float(np.abs(problem.cost) @ np.abs(x)), abs(cost), local.cost_unit)
        price = np.abs(multipliers) * local.cost_unit / size
        gain = (cost_before - cost) / size + price @ (before - slack)
        loss = price @ np.maximum(violation - slack, 0)
        slack_left = float(
            slack[(slack > tolerance / 2) & (np.abs(multipliers) > penalty / 2)].sum()
        )
        log(solver=solver.name, cost=cost, residual=worst, gain=gain, loss=loss, slack=slack_left,
            penalty=penalty, radius=radius, seconds=perf_counter() - began)  # fmt: skip

        settled = not first and abs(gain) < _GAIN
        nearly = not first and abs(gain) < 100 * _GAIN
        revised = [
            law.revise(x, multipliers[start:end], nearly or bool(stuck))
            for law, start, end in zip(problem.laws, local.offsets, local.offsets[1:], strict=False)
        ]
        if any(revised):
            residual, stuck, last_slack, radius = local.residual(x), 0, np.inf, max(radius, 0.1)
            continue
        exact = not problem.laws and (solver.curved or not problem.quadratic.nnz)
        if exact or (settled and worst <= 1 and accuracy <= 1e-8):
            gradient = problem.cost + problem.quadratic @ x
            gradient += local.by_column(slopes, multipliers) * local.cost_unit
            return Outcome("optimal", x, presolved.all_duals(duals, gradient), excess)

        accuracy = 1e-9 if nearly else 1e-6
        if slack_left > 0:
            stuck = stuck + 1 if slack_left > 0.9 * last_slack else 0
            if stuck >= 3 and penalty >= most_penalty and loss < 0.01 * (price @ slack):
                return Outcome("infeasible", x, violation=excess)
            penalty = min(penalty * (10 if stuck else 3), most_penalty)
        else:
            stuck = 0
        last_slack = slack_left or np.inf
        if first:
            continue
        if not solver.curved:
            moved = (
                np.abs(step.values[: len(local.columns)])
                * (local.scale / problem.reach)[local.columns]
            )
            if slack_left > 0 and loss < 0.5 * gain:
                radius = min(2 * radius, 1.0)
            elif nearly or loss > 0.75 * gain:
                radius = min(radius, moved.max()) * 0.3
            elif loss > 0.25 * gain:
                radius *= 0.6
            radius = max(radius, 1e-7)
        elif loss > 0.9 * gain and not settled:
            radius *= 0.2
        elif settled and worst > 1 and violation.sum() > 0.3 * before.sum():
            radius *= 0.1
        elif loss < 0.4 * gain and not settled:
            radius = min(radius * 4, 1e3)
    return Outcome("iteration_limit", x, violation=excess)
