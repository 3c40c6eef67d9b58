"""Discrete choices: the values of integer variables, and the modes of disjunctions.

A mixed-integer programme with linearised rows proposes a choice, and a continuous solve with that
choice fixed evaluates it. The next programme is linearised there, and excludes what has been tried.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from pypsa_hcng.numerics import deadline
from pypsa_hcng.numerics.backends import Backend
from pypsa_hcng.numerics.derivatives import Array
from pypsa_hcng.numerics.presolve import presolve
from pypsa_hcng.numerics.programme import PRESSING, Outcome, Problem
from pypsa_hcng.numerics.proposals import Master
from pypsa_hcng.numerics.status import Condition

#: A choice must save this share of the cost to count as better.
_WORTHWHILE = 1e-5
#: The most choices to propose. The search ends earlier, after so many that bring nothing.
_MOST_CHOICES, _PATIENCE, _MOST_RELEASES = 30, 4, 4
#: What a unit of linearisation error costs a proposal, before and after a choice has been feasible.
_ERROR_PRICE_AT_FIRST, _ERROR_PRICE = 1.0, 1e-3

#: `continuous(problem, warm, cutoff)` finds a local optimum of a problem without choices.
Continuous = Callable[[Problem, bool, float], Outcome]


def with_choice(problem: Problem, modes: Sequence[np.ndarray], x: np.ndarray | None) -> Problem:
    """The continuous problem in these modes. Integers are those of the start `x`, or relaxed."""
    rows = [each.fixed(mode) for each, mode in zip(problem.disjunctions, modes, strict=True)]
    constraints, none = (
        [*problem.constraints, *(r for r in rows if r.size)],
        problem.integer & False,
    )
    relaxed = replace(problem, constraints=constraints, disjunctions=[], integer=none)
    if x is None:
        return relaxed
    low, high = (np.where(problem.integer, np.round(x), b) for b in (problem.low, problem.high))
    return replace(relaxed, low=low, high=high, start=x)


def _first(problem: Problem, continuous: Continuous, warm: bool) -> Outcome:
    """The optimum with relaxed integers, in the usual modes or in those of a warm start."""
    modes = tuple(d.nearest(problem.start) if warm else d.usual for d in problem.disjunctions)
    return replace(continuous(with_choice(problem, modes, None), warm, np.inf), modes=modes)


def _released(problem: Problem, continuous: Continuous, best: Outcome) -> Outcome:
    """Improve the modes without a mixed-integer programme."""
    laws = sum(each.size for each in problem.constraints)
    if not problem.disjunctions or np.abs(best.multipliers[laws:]).max(initial=0) < PRESSING:
        return best
    seen = {np.concatenate(best.modes).tobytes()}

    def tried(best: Outcome, modes: tuple[np.ndarray, ...]) -> Outcome:
        """A change that gains nothing is kept too, as it may open the way to a further mode."""
        if deadline.passed() or (key := np.concatenate(modes).tobytes()) in seen:
            return best
        seen.add(key)
        most = problem.objective(best.x) + 1e-7 * abs(problem.objective(best.x))
        found = continuous(with_choice(problem, modes, best.x), True, most)
        better = found.condition == "optimal" and problem.objective(found.x) < most
        return replace(found, modes=modes) if better else best

    def proposed(best: Outcome, jump: bool, least_price: float) -> tuple[np.ndarray, ...]:
        pairs = list(zip(problem.disjunctions, best.modes, strict=True))
        ends = np.cumsum([laws, *(each.fixed(mode).size for each, mode in pairs)])
        prices = best.multipliers * (best.multipliers >= least_price)
        parts = zip(pairs, np.split(prices, ends)[1:-1], strict=True)
        return tuple(each.released(best.x, mode, y, jump) for (each, mode), y in parts)

    share = 0.0  # after a jump that gains nothing, only the limits that press harder count
    for _ in range(_MOST_RELEASES):
        best = tried(best, proposed(best, False, 0.0))
        cost, hardest = problem.objective(best.x), best.multipliers[laws:].max(initial=0)
        best = tried(best, proposed(best, True, share * hardest))
        if problem.objective(best.x) > cost - _WORTHWHILE * abs(cost):
            share = (1 + 2 * share) / 3
    return best


def _where_needed(
    problem: Problem, continuous: Continuous, first: Outcome, best: Outcome
) -> Outcome:
    """Go back to the `first` modes in the steps in which they broke no row, if that pays."""
    rows = with_choice(problem, first.modes, None).constraints
    broken = np.concatenate([each.step for each in rows])[first.violation > 1]
    triples = zip(problem.disjunctions, best.modes, first.modes, strict=True)
    modes = tuple(np.where(np.isin(each.step, broken), new, old) for each, new, old in triples)
    cost = problem.objective(best.x)
    found = continuous(with_choice(problem, modes, best.x), True, cost)
    better = found.condition == "optimal" and problem.objective(found.x) < cost
    return replace(found, modes=modes) if better else best


def solve(
    problem: Problem,
    continuous: Continuous,
    backend: Backend,
    warm: bool = False,
    best: Outcome | None = None,
) -> Outcome:
    """Search for the best choice, from the `best` so far if there is one.

    The prices are those of the best solution with its choice fixed.
    """
    presolved, has_integers = presolve(problem), problem.integer.any()
    if not presolved.feasible:
        return Outcome(Condition.INFEASIBLE)
    linear = not (problem.constraints or problem.disjunctions or problem.hessian.nnz)
    at = best or Outcome(Condition.UNKNOWN, np.clip(problem.start, presolved.low, presolved.high))
    if best is None and not linear:
        at = _first(problem, continuous, warm)
        if at.condition != "optimal" and not (problem.disjunctions and len(at.x)):
            return at
        best = at if at.condition == "optimal" and not has_integers else None
    master, first, failure, misses = Master(presolved, backend), at, at, 0
    rows = len(master.local.unit)
    if best is not None or not has_integers:
        master.record(at.x, at.modes)
    for _ in range(_MOST_CHOICES):
        if best and not misses:
            best = _released(problem, continuous, best)
        if best and master.modes_are_many and not has_integers:
            break
        cost = problem.objective(best.x) if best else np.inf
        worthwhile = _WORTHWHILE * master.local.cost_size(at.x)
        if (
            best
            and not has_integers
            and np.abs(best.multipliers[rows:]).sum() * master.local.cost_unit < worthwhile
        ):
            break  # no limit of a mode costs anything
        if best and not (problem.cost.any() or problem.hessian.nnz):
            break
        if deadline.passed() or (best and misses >= (_PATIENCE if master.is_small else 1)):
            break
        # A proposal that takes the tangents strictly alternates with one that may go beyond them.
        beyond: Array = np.inf if (misses + bool(problem.disjunctions)) % 2 else 1e-4
        if best and problem.disjunctions and misses % 2:
            extra = len(master.local.unit) - rows
            beyond = np.pad(1.1 * np.abs(best.multipliers[:rows]), (0, extra)) + _ERROR_PRICE
        proposal = master.propose(
            best or at, beyond, _ERROR_PRICE if best else _ERROR_PRICE_AT_FIRST
        )
        if proposal.condition != "optimal":
            failure = failure if master.tried and proposal.condition == "infeasible" else proposal
            break
        misses += 1
        if problem.objective(proposal.x) > cost - worthwhile:
            misses += master.is_small and misses > 1
            continue
        if not master.record(proposal.x, proposal.modes):
            if not best and misses > _PATIENCE:
                break
            at = proposal if not best else at
            continue
        found = continuous(with_choice(problem, proposal.modes, proposal.x), True, cost)
        found = replace(found, modes=proposal.modes)
        if found.condition == "optimal" and problem.objective(found.x) < cost:
            if master.modes_are_many and not best and first.condition == "infeasible":
                found = _where_needed(problem, continuous, first, found)
            best, misses = found, misses * (problem.objective(found.x) > cost - worthwhile)
            if linear:
                break
        elif found.condition not in ("optimal", "suboptimal"):
            failure, at = found, found if len(found.x) else proposal
            if found.multipliers[:rows].any() and not problem.disjunctions:
                master.add_cuts(found)
                misses = 0
    if best is None and deadline.passed():
        return Outcome(Condition.TIME_LIMIT)
    return best or (Outcome(Condition.INFEASIBLE) if failure.condition == "optimal" else failure)
