"""Integer decisions: mixed-integer programmes and continuous solves, in turn."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pypsa_hcng.numerics.backends import Backend, Solution
from pypsa_hcng.numerics.linearise import Linearisation
from pypsa_hcng.numerics.presolve import presolve
from pypsa_hcng.numerics.programme import NonlinearConstraint, Outcome, Problem, Term
from pypsa_hcng.numerics.status import Condition

_MOST_CHOICES = 15
_WORTHWHILE = 1e-5


def _cuts(local: Linearisation, outcome: Outcome) -> NonlinearConstraint:
    """The tangents of the rows that press hardest at a point, each on the side that it presses.

    They exclude the last choice and those like it from later rounds (Viswanathan and Grossmann's
    outer approximation with equality relaxation).
    """
    x, weight = outcome.x, np.abs(outcome.multipliers)
    side = np.sign(outcome.multipliers) * (weight > 1e-3 * weight.max())
    slopes = local.derivatives(x, floor=0.0, curved=False)[0]
    at_zero = local.residual(x) - np.bincount(
        local.entry_rows, slopes * x[local.entry_columns], len(side)
    )
    used, place = side[local.entry_rows] != 0, np.cumsum(side != 0) - 1
    rows = np.arange(np.count_nonzero(side))
    constant = (side * at_zero)[side != 0]
    entries = place[local.entry_rows], side[local.entry_rows] * slopes, local.entry_columns
    return NonlinearConstraint(
        "cut",
        rows,
        rows,
        np.ones(len(rows)),
        lambda _: 1.0,
        [Term(lambda v: constant + 0 * v, (0 * rows,), rows)],
        [(entries[0][used], entries[1][used], entries[2][used])],
        equality=False,
    )


def _penalties(local: Linearisation, x: np.ndarray) -> np.ndarray:
    """The price of each slack. Going beyond the tangent of a signed square is nearly free.

    The square itself lies on that side, so forbidding it would rule out sound choices.
    """
    direction = np.zeros(len(local.unit))
    for constraint, offset in zip(local.problem.constraints, local.offsets, strict=False):
        for term in constraint.terms:
            if term.floor is not None:
                direction[offset + term.rows] = np.where(x[term.arguments[-1]] < 0, -1, 1)
    return np.where(
        direction[local.slack_rows] == -local.slack_signs, 1e-4, 100 * local.highest_price
    )


def _choose(local: Linearisation, x: np.ndarray, solver: Backend) -> tuple[Solution, np.ndarray]:
    """The best integers with the rows linearised at `x`, and the point that goes with them."""
    problem = local.problem
    origin = np.where(problem.integer, np.round(x), x)  # whole steps need a whole start
    slopes = local.derivatives(origin, floor=0.0, curved=False)[0]
    flat, penalties = np.zeros(len(x)), _penalties(local, x)
    programme = local.programme(origin, local.residual(origin), slopes, flat, penalties)
    # A constant makes the solver's relative gap one of the whole cost.
    programme.offset = problem.objective(origin) / local.cost_unit
    step = solver.solve(programme, 1e-9)
    return step, local.moved(origin, step.values) if step.condition == "optimal" else x


def solve(
    problem: Problem, continuous: Callable[[Problem, bool], Outcome], solver: Backend
) -> Outcome:
    """Choose integers with the rows linearised at the last solution, until a choice repeats.

    The prices are those of the best solution with its integers fixed.
    """
    integer, none = problem.integer, np.zeros(len(problem.cost), bool)
    presolved = presolve(problem)
    if not presolved.feasible:
        return Outcome(Condition.INFEASIBLE)
    x = np.clip(problem.start, presolved.low, presolved.high)
    linear = not problem.constraints and not problem.hessian.nnz
    if not linear:
        relaxed = continuous(replace(problem, integer=none), False)
        if relaxed.condition != "optimal":
            return relaxed
        x = relaxed.x
    local = master = Linearisation(presolved)
    best, tried, cuts = Outcome(Condition.INFEASIBLE), set(), []
    for _ in range(_MOST_CHOICES):
        step, chosen = _choose(master, x, solver)
        if step.condition != "optimal":
            return best if best.condition == "optimal" else Outcome(step.condition)
        choice = np.round(chosen[integer]) + 0.0
        if choice.tobytes() in tried:
            break
        tried.add(choice.tobytes())
        low, high = problem.low.copy(), problem.high.copy()
        low[integer] = high[integer] = choice
        outcome = continuous(replace(problem, low=low, high=high, integer=none, start=chosen), True)
        if outcome.condition != "optimal":
            best = best if best.condition == "optimal" else outcome
            if outcome.multipliers.any():
                cuts.append(_cuts(local, outcome))
                with_cuts = replace(problem, constraints=[*problem.constraints, *cuts])
                master = Linearisation(replace(presolved, problem=with_cuts))
            continue
        cost, x = problem.objective(outcome.x), outcome.x
        saving = problem.objective(best.x) - cost if best.condition == "optimal" else np.inf
        best = outcome if saving > 0 else best
        if linear or abs(saving) < _WORTHWHILE * abs(cost):
            break
    return best
