"""Branch and bound on local optima, which checks the discrete choice of a small problem.

Proposals rest on linearised rows and can pass over the best choice. Here each node is solved with
the exact rows, its undecided integers relaxed, and its undecided disjunctions left out.
"""

import heapq
from collections.abc import Iterator
from dataclasses import replace
from itertools import count

import numpy as np

from pypsa_hcng.numerics import deadline
from pypsa_hcng.numerics.integers import Continuous, with_choice
from pypsa_hcng.numerics.programme import UNDECIDED, Outcome, Problem

#: A node is dropped unless it may save this share of the cost.
_WORTHWHILE = 1e-4
#: A node that the rounds cannot solve takes as long as this many others.
_UNSOLVED = 30
#: A relaxed integer counts as whole within this distance.
_WHOLE = 1e-4

#: A problem with narrowed integers, and the modes that are decided.
_Node = tuple[Problem, tuple[np.ndarray, ...]]


def _children(node: _Node, found: Outcome) -> Iterator[_Node]:
    """Split on the element that is furthest from any mode, or else on the dearest fraction."""
    (problem, modes), x = node, found.x
    for number, (each, mode) in enumerate(zip(problem.disjunctions, modes, strict=True)):
        miss = each.misses(x).min(axis=1) * (mode == UNDECIDED)
        if miss.max() > 1:
            chosen = np.arange(len(mode)) == miss.argmax()
            for way in np.flatnonzero(each.allowed[miss.argmax()]):
                yield problem, (*modes[:number], np.where(chosen, way, mode), *modes[number + 1 :])
            return
    distance = np.abs(x - np.round(x)) * problem.integer
    if distance.max() > _WHOLE:
        prices = np.abs(found.duals) @ abs(problem.matrix) if len(found.duals) else 0.0
        worth = distance * (distance > _WHOLE) * (np.abs(problem.cost) + prices + _WHOLE)
        chosen = np.arange(len(x)) == worth.argmax()
        yield replace(problem, high=np.where(chosen, np.floor(x), problem.high)), modes
        yield replace(problem, low=np.where(chosen, np.ceil(x), problem.low)), modes


def improve(problem: Problem, continuous: Continuous, best: Outcome, nodes: int) -> Outcome:
    """The `best` outcome so far, or a better one that is found within so many nodes."""
    cost = problem.objective(best.x) if best.condition == "optimal" else np.inf
    root = replace(problem, start=best.x if len(best.x) else problem.start)
    undecided = tuple(np.full(len(each.usual), UNDECIDED) for each in problem.disjunctions)
    order = count(0, -1)  # among equal bounds, the newest node first
    waiting: list[tuple[float, int, _Node]] = [(-np.inf, next(order), (root, undecided))]
    while (nodes := nodes - 1) >= 0:
        cutoff = cost - _WORTHWHILE * abs(cost) if cost < np.inf else cost
        if not waiting or waiting[0][0] >= cutoff or deadline.passed():
            break
        bound, _, (part, modes) = heapq.heappop(waiting)
        found = continuous(with_choice(part, modes, None), True, cutoff)
        nodes -= _UNSOLVED * (found.condition == "iteration_limit")
        if found.condition in ("infeasible", "suboptimal") or not len(found.x):
            continue
        if found.condition == "optimal":
            bound = float(f"{problem.objective(found.x):.6g}")  # rounding must not break ties
        children = list(_children((replace(part, start=found.x), modes), found))
        for child in children:
            heapq.heappush(waiting, (bound, next(order), child))
        if not children and bound < cutoff:
            modes = tuple(each.nearest(found.x) for each in problem.disjunctions)
            found = continuous(with_choice(problem, modes, found.x), True, cutoff)
            if found.condition == "optimal" and problem.objective(found.x) < cost:
                best, cost = replace(found, modes=modes), problem.objective(found.x)
    return best
