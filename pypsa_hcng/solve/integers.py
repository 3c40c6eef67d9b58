"""Integer decisions: alternate a mixed-integer programme with the loop at fixed integers."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pypsa_hcng.solve.linearise import Linearisation
from pypsa_hcng.solve.loop import Outcome
from pypsa_hcng.solve.presolve import presolve
from pypsa_hcng.solve.problem import Problem
from pypsa_hcng.solve.steps import StepSolver

_MOST_CHOICES = 10
_WORTHWHILE = 1e-5


def solve(
    problem: Problem, continuous: Callable[[Problem, bool], Outcome], solver: StepSolver
) -> Outcome:
    """Choose integers with the laws linearised at the last dispatch, until a choice repeats.

    The prices are those of the best dispatch with its integers fixed.
    """
    integer, none = problem.integer, np.zeros(len(problem.cost), bool)
    presolved = presolve(problem)
    if not presolved.feasible:
        return Outcome("infeasible")
    x = np.clip(problem.start, presolved.low, presolved.high)
    if problem.laws or problem.quadratic.nnz:
        relaxed = continuous(replace(problem, integer=none), False)
        if relaxed.condition != "optimal":
            return relaxed
        x = relaxed.x
    local = Linearisation(presolved)
    best, tried = Outcome("infeasible"), set()
    for _ in range(_MOST_CHOICES):
        # Steps in an integer variable must start from a whole number.
        origin = np.where(integer, np.round(x), x)
        slopes, _ = local.derivatives(origin, floor=0.0, curved=False)
        programme = local.programme(
            origin, local.residual(origin), slopes, np.zeros(len(x)), 100 * local.dearest
        )
        # A constant makes the solver's relative gap one of the whole cost.
        programme.offset = problem.objective(origin) / local.cost_unit
        step = solver.solve(programme, 1e-9)
        if step.condition != "optimal":
            return best if best.condition == "optimal" else Outcome(step.condition)
        chosen = local.moved(origin, step.values)
        choice = np.round(chosen[integer]) + 0.0
        if choice.tobytes() in tried:
            break
        tried.add(choice.tobytes())
        low, high = problem.low.copy(), problem.high.copy()
        low[integer] = high[integer] = choice
        outcome = continuous(replace(problem, low=low, high=high, integer=none, start=chosen), True)
        if best.condition != "optimal":
            best = outcome
        elif outcome.condition == "optimal":
            saving = problem.objective(best.x) - problem.objective(outcome.x)
            best = outcome if saving > 0 else best
            if abs(saving) < _WORTHWHILE * abs(problem.objective(best.x)):
                break
        if not len(outcome.x) or not (problem.laws or problem.quadratic.nnz):
            break
        x = outcome.x
    return best
