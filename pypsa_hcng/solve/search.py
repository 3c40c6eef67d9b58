"""The search for the best dispatch: over discrete choices, and from several starts if tracked.

With a tracked blend, each pattern of flow directions has local optima of its own. A start is a
dispatch whose blends are held, at costs that favour one pattern.

The starts, in their order:

1. The dispatch without optional hydrogen, to which hydrogen is then added as far as its buses
   allow. A named gas that is outside some limit is treated like hydrogen.
2. The dispatch nearest to the solution of the relaxation, which chooses the directions freely.
3. The dispatch with all the hydrogen that pays, whatever the limits.
4. Dispatches with each supply of natural gas made cheap, and then dear.

If no result beats the dispatch without optional hydrogen, that one is returned, without prices.

A small problem with a fixed blend is solved again from the optima at a few sets of random costs,
with a fixed seed. A named solver gets neither these restarts nor the branch and bound.
"""

import hashlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
from scipy import sparse

from pypsa_hcng.model.gas_model import GasModel
from pypsa_hcng.model.mixing_constraint import MixingConstraint
from pypsa_hcng.model.quality import QualityLimit, dilution
from pypsa_hcng.numerics import backends, branching, deadline, integers, sqp
from pypsa_hcng.numerics.backends import Backend
from pypsa_hcng.numerics.interior_point import MANY_VARIABLES
from pypsa_hcng.numerics.presolve import presolve
from pypsa_hcng.numerics.programme import PRESSING, Outcome, Problem, linear_rows, typical_size
from pypsa_hcng.numerics.status import Condition
from pypsa_hcng.physics.mixing import H2
from pypsa_hcng.solve import expansion
from pypsa_hcng.solve.bound.search import first_bound
from pypsa_hcng.solve.request import Request
from pypsa_hcng.transport.nodes import restores_hydrogen
from pypsa_hcng.transport.quality_limits import breaks_a_limit

MAX_ROUNDS = 1000
#: No further start is tried once a dispatch is within this share of what is possible.
_CLOSE = 1e-3
#: The starts of one search may have this many nonlinear rows together, unless none has succeeded.
_ROWS_FOR_STARTS = 5000
_MOST_STARTS = 12
#: A start favours a supply by this many median prices, and pulls by its square per throughput.
_FAVOUR = 10.0
#: Small problems get restarts, and nodes of branch and bound, up to so many variables together.
_COLUMNS_FOR_RESTARTS, _MOST_RESTARTS, _COLUMNS_FOR_NODES, _MOST_NODES = 1000, 6, 20_000, 100
#: With more integers and switches than this, those nodes would reach no whole choice.
_FEW_CHOICES = 40
#: A solve with a tracked blend takes about this many times as long.
_TRACKED_EFFORT = 5
#: The standard deviation of the logarithm by which a restart scatters the costs.
_SCATTER = 1.5
#: A proposal of modes rests on linearised pipes, so it does not pay to search long for the best.
_MODE_SEARCH = {"mip_max_nodes": 200}


def complete_backend(request: Request, defaults: dict[str, Any] | None = None) -> Backend:
    """The back end for integer decisions, and the one that says why a programme has no solution."""
    name = request.solver_name or "highs"
    if name not in backends.BACKENDS:
        return backends.Linopy(name, request.solver_options | request.linopy_options)
    named = backends.BACKENDS[name]
    return (named if named.complete else backends.Highs)((defaults or {}) | request.solver_options)


def _backends(request: Request, problem: Problem) -> list[Backend]:
    """The back ends to try in each round, in order."""
    last, name = complete_backend(request), request.solver_name
    if name not in (None, last.name) and name in backends.BACKENDS:
        return [backends.BACKENDS[name](request.solver_options), last]
    # HiGHS's own method for quadratic costs takes minutes where PIQP takes a second.
    if (name is None and problem.constraints) or (problem.hessian.nnz and last.name == "highs"):
        return [backends.Piqp(), last]
    return [last]


def _leaves_it_to_us(request: Request, problem: Problem) -> bool:
    """Whether our interior-point rounds come first. PyPSA's users name HiGHS as a habit.

    Its rounds suit only small problems, and cannot meet the laws without its simplex method.
    """
    if request.solver_name != "highs":
        return request.solver_name is None
    chosen = request.solver_options.get("solver", "simplex")
    return chosen not in ("simplex", "choose") or len(problem.cost) > MANY_VARIABLES


@dataclass
class Solver:
    """Solves the problem of a model, or a variant of it."""

    request: Request
    model: GasModel
    log: Callable[..., None]
    #: What the last search has proved of the cost. It is infinite if there is no dispatch.
    bound: float = -np.inf

    def continuous(
        self, problem: Problem, warm: bool, cutoff: float, last_resort: bool = False
    ) -> Outcome:
        """A local optimum. The back ends' rounds are slow, so they follow only as a last resort."""
        request, cornered = self.request, any(each.has_corners for each in problem.constraints)
        interior = bool(problem.constraints) and (cornered or _leaves_it_to_us(request, problem))
        solvers = _backends(request, problem) if last_resort or not interior else []
        rounds = request.max_rounds or MAX_ROUNDS
        return sqp.solve(problem, solvers, rounds, self.log, warm, interior, cutoff)

    def discrete(self, problem: Problem, warm: bool, best: Outcome | None = None) -> Outcome:
        """The best choice of integers and modes that is found from one start."""
        if not (problem.integer.any() or problem.disjunctions):
            return best or self.continuous(problem, warm, np.inf, self.model.tracking is None)
        backend = complete_backend(self.request, _MODE_SEARCH if problem.disjunctions else None)
        return integers.solve(problem, self.continuous, backend, warm, best)

    def _restarted(self, problem: Problem, best: Outcome, starts: int) -> Outcome:
        """Solve again from the optima at random costs: even a fixed blend has local optima."""
        if best.condition != "optimal" or np.abs(best.multipliers).max(initial=0) < PRESSING:
            return best
        rng, fixed = np.random.default_rng(0), integers.with_choice(problem, best.modes, best.x)
        for _ in range(starts):
            scattered = fixed.cost * rng.lognormal(0, _SCATTER, len(fixed.cost))
            start = self.continuous(replace(fixed, cost=scattered), True, np.inf)
            if start.condition != "optimal":
                continue
            cost = problem.objective(best.x)
            found = self.continuous(replace(fixed, start=start.x), True, cost)
            if found.condition == "optimal" and problem.objective(found.x) < cost - 1e-6 * abs(
                cost
            ):
                best = replace(found, modes=best.modes)
        return best

    def solve(self, problem: Problem, warm: bool = False, variant: bool = False) -> Outcome:
        """The best dispatch. A `variant` of the problem gets no bound and a short search."""
        mixing = [each for each in problem.constraints if isinstance(each, MixingConstraint)]
        if mixing:
            bound, relaxed = (-np.inf, None) if variant else first_bound(self.model, problem, False)
            self.bound = max(self.bound, bound)
            if bound == np.inf:
                return Outcome(Condition.INFEASIBLE)
            best = _Starts(self, problem, mixing).search(relaxed, bound, warm)
        elif not variant and expansion.applies(self.model):
            backend = complete_backend(self.request, expansion.SEARCH_OPTIONS)
            evaluate = partial(self.discrete, warm=True)
            best, self.bound = expansion.search(self.model, problem, evaluate, backend)
            if best.condition == "optimal" or self.bound == np.inf or deadline.passed():
                return best
            best = self.discrete(problem, warm)
        else:
            best = self.discrete(problem, warm)
        if variant or self.request.solver_name or not (problem.constraints or problem.disjunctions):
            return best
        size = int((problem.low < problem.high).sum() + 1) * (_TRACKED_EFFORT if mixing else 1)
        choices = problem.integer.sum() + sum(len(each.usual) for each in problem.disjunctions)
        if 0 < choices <= _FEW_CHOICES:
            nodes = min(_COLUMNS_FOR_NODES // size, _MOST_NODES)
            best = branching.improve(problem, self.continuous, best, nodes)
        restarts = 0 if mixing else min(_COLUMNS_FOR_RESTARTS // size, _MOST_RESTARTS)
        return replace(self, log=lambda **_: None)._restarted(problem, best, restarts)


class _Starts:
    """The search from several starts, for one problem with a tracked blend."""

    def __init__(self, solver: Solver, problem: Problem, mixing: list[MixingConstraint]) -> None:
        self.solver, self.problem, self.mixing = solver, problem, mixing
        tracking: Any = solver.model.tracking
        self.tracking = tracking
        self.limits_mixtures = any(isinstance(each, QualityLimit) for each in problem.constraints)
        low, high, bounds = problem.low.copy(), problem.high.copy(), presolve(problem)
        for each in mixing:
            low[each.shares] = high[each.shares] = np.clip(
                problem.start[each.shares], each.low, each.high
            )
        others = [
            each
            for each in problem.constraints
            if not isinstance(each, MixingConstraint | QualityLimit)
        ]
        rough = bounds.free.sum() > MANY_VARIABLES and not (
            problem.integer.any() or problem.disjunctions
        )
        self.held = replace(problem, low=low, high=high, constraints=others, is_rough=bool(rough))
        self.unrestricted = self.held
        view, contents = solver.model.view, tracking.contents
        if contents.before is not None and restores_hydrogen(solver.model.options, view):
            # Pipes that end as they began restore any blend. Other starts are drawn to none at all.
            ends = contents.before[view.steps.first], contents.after[view.steps.last]
            terms = [(1.0, ends[0]), (-1.0, ends[1])]
            self.held = self.held.with_rows(linear_rows(len(low), terms, 0.0, 0.0, ends[1] >= 0))

        streams = tracking.streams
        s = streams.take((streams.upstream < 0) & bounds.free[streams.amount] & (streams.rate > 0))
        self.supplies = s = s.take(~np.isin(s.amount, tracking.contents.before))
        #: The bounds that leave out all that is optional of hydrogen, and of gases outside a limit.
        self.place = s.receiver % tracking.nodes.size
        pure = tracking.nodes.own_gas[self.place] == "hydrogen"
        self.rich = (s.source[H2] > view.gas.h2_energy_share + 1e-9) & ~pure
        self.rich |= s.source[1:].any(axis=0) & breaks_a_limit(view, s.source)
        self.rich &= ~np.isin(s.amount, s.amount[~self.rich])  # a mixing zone's comes with its gas
        self.lean = problem.high.copy()
        self.lean[s.amount[self.rich]] = np.maximum(bounds.low[s.amount[self.rich]], 0)
        self.price = _FAVOUR * (typical_size(problem.cost, 0.5) or 1.0)

    def _lean(self, problem: Problem) -> Problem:
        return replace(problem, high=np.minimum(problem.high, np.maximum(self.lean, problem.low)))

    def _towards(self, target: np.ndarray) -> Problem:
        """The held problem with its supplies pulled to those of a point."""
        pull = np.zeros(len(target))
        pull[self.supplies.amount] = _FAVOUR * self.price / self.solver.model.scales.throughput
        hessian = sparse.csr_array(self.held.hessian + sparse.diags_array(pull))
        hessian.eliminate_zeros()
        return replace(self.held, cost=self.held.cost - pull * target, hessian=hessian)

    def _favouring(self, place: int, sign: float) -> Problem:
        """The held problem with the natural gas at one bus made cheap, or dear."""
        cost = self.held.cost.copy()
        cost[self.supplies.amount[~self.rich & (self.place == place)]] -= sign * self.price
        return self._lean(replace(self.held, cost=cost))

    def _diluted(self, start: Outcome, held: Problem) -> Outcome:
        """Add to a start the gas that pays, within the limits of the buses that it enters."""
        if self.limits_mixtures:
            for rows in dilution(self.solver.model, self.tracking, self._mixed(start.x)):
                held = held.with_rows(rows)
        for each in self.mixing:
            held = held.with_rows(each.dilution(start.x, held.low))
        found = self.solver.continuous(
            integers.with_choice(held, start.modes, start.x), True, np.inf
        )
        return replace(found, modes=start.modes) if found.condition == "optimal" else start

    def _problems(self, relaxed: np.ndarray | None) -> Iterator[Problem]:
        yield self._lean(self.held)
        if relaxed is not None:
            yield self._towards(relaxed)
        yield self.unrestricted
        places = np.unique(self.place[~self.rich])
        for sign in (1.0, -1.0)[: len(places) - 1]:
            yield from (self._favouring(place, sign) for place in places)

    def _start(self, held: Problem) -> Outcome:
        """Solve a held problem, unless an earlier solve of this model had the same one."""
        if (known := self.solver.request.starts) is None:
            return self.solver.discrete(held, False)
        bounds = presolve(held)
        key = hashlib.sha256(np.r_[bounds.low, bounds.high, held.cost]).digest()
        found = known.get(key) or self.solver.discrete(held, False)
        if not known and found.condition == "optimal":
            known[key] = found
        return found

    def _mixed(self, x: np.ndarray) -> np.ndarray:
        x = x.copy()
        for each in self.mixing:
            x[each.shares] = each.mixed(x)
        return x

    def _from(self, problem: Problem, start: Outcome, cutoff: float) -> Outcome:
        """Let the blends follow the flows of a start, and solve with its discrete choices."""
        fixed = integers.with_choice(problem, start.modes, self._mixed(start.x))
        return replace(self.solver.continuous(fixed, True, cutoff), modes=start.modes)

    def search(self, relaxed: np.ndarray | None, bound: float, warm: bool) -> Outcome:
        problem, solver, seen = self.problem, self.solver, list[Outcome]()
        best, cost = solver.discrete(problem, True) if warm else Outcome(Condition.UNKNOWN), np.inf
        if best.condition == "optimal":
            cost = problem.objective(best.x)
        rows, flows = sum(each.size for each in problem.constraints), self.mixing[0].streams.amount
        for count, held in enumerate(islice(self._problems(relaxed), _MOST_STARTS)):
            spent = count and (count + 1) * rows > _ROWS_FOR_STARTS
            if deadline.passed() or (
                cost < np.inf and (spent or cost - bound <= _CLOSE * abs(cost))
            ):
                break
            start = self._start(held)
            if not len(start.x):
                best = start if best.condition == "unknown" and held is self.unrestricted else best
                continue
            near = 0.01 * solver.model.scales.throughput
            if any(np.abs(start.x - other.x)[flows].max() < near for other in seen):
                continue
            seen.append(start)
            if self.rich.any() and (not count or self.limits_mixtures):
                start = self._diluted(start, self.held)
                if start is seen[-1] and cost < np.inf:
                    continue  # its flows cannot dilute what enters
            found = self._from(problem, start, cost)
            if found.condition == "optimal" and problem.objective(found.x) < cost:
                best, cost = found, problem.objective(found.x)
            elif cost == np.inf and best.condition != "infeasible":
                best = found
        if (
            seen
            and self.rich.any()
            and problem.objective(seen[0].x) < cost - 1e-6 * abs(problem.objective(seen[0].x))
        ):
            # Optional gas must never raise the cost. Without it, the duals would not price it.
            found = self._from(problem, seen[0], lean := problem.objective(seen[0].x))
            if found.condition == "optimal" and problem.objective(found.x) <= lean:
                return solver.discrete(problem, True, found)
            found = self._from(self._lean(problem), seen[0], cost)
            if found.condition == "optimal" and problem.objective(found.x) < cost:
                best = replace(found, duals=np.full(len(found.duals), np.nan))
        if best.condition == "optimal":
            return solver.discrete(problem, True, best)
        return Outcome(Condition.TIME_LIMIT) if deadline.passed() else best
