"""Discrete choices: the values of integer variables, and the modes of disjunctions.

A mixed-integer programme with linearised rows proposes a choice, and a continuous solve with that
choice fixed evaluates it. The next programme is linearised there, and excludes what has been tried.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from pypsa_hcng.numerics import deadline
from pypsa_hcng.numerics.backends import Backend
from pypsa_hcng.numerics.derivatives import Array
from pypsa_hcng.numerics.linearise import Linearisation
from pypsa_hcng.numerics.presolve import Presolved, presolve
from pypsa_hcng.numerics.programme import (
    PRESSING,
    Disjunction,
    LinearRows,
    NonlinearConstraint,
    Outcome,
    Problem,
    Programme,
    linear_rows,
    stacked,
)
from pypsa_hcng.numerics.status import Condition

#: A choice must save this share of the cost to count as better.
_WORTHWHILE = 1e-5
#: The most choices to propose. The search ends earlier, after so many that bring nothing.
_MOST_CHOICES, _PATIENCE, _MOST_RELEASES = 30, 4, 4
#: With more binaries than this, each proposal is dear and excluding single choices is futile.
_MANY_BINARIES = 400
#: Modes are many above this number of elements, or this product with the number of variables.
_MANY_ELEMENTS, _MOST_WORK = 100, 200_000
#: So many choices of many modes keep each element in one mode throughout.
_TIED_CHOICES = 2
#: What a unit of linearisation error costs a proposal, before and after a choice has been feasible.
_ERROR_PRICE_AT_FIRST, _ERROR_PRICE = 1.0, 1e-3
#: The breakpoints of that cost, in the change of a signed square's argument per its floor.
_BREAKPOINTS = np.array([0.0, 0.05, 0.25, 1.0, 3.0])
#: The cost of changing a mode, which keeps those modes that make no difference.
_CHANGE_PRICE = 1e-5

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


def _cuts(local: Linearisation, outcome: Outcome) -> NonlinearConstraint:
    """The tangents of the rows that press hardest at a point, each on the side that it presses.

    They exclude the last choice and those like it from later rounds (Viswanathan and Grossmann's
    outer approximation with equality relaxation).
    """
    x, multipliers = outcome.x, outcome.multipliers[: len(local.unit)]
    side = np.sign(multipliers) * (np.abs(multipliers) > 1e-3 * np.abs(multipliers).max())
    slopes = local.derivatives(x, floor=0.0, curved=False)[0]
    used, place = side[local.entry_rows] != 0, np.cumsum(side != 0) - 1
    rows = np.arange(np.count_nonzero(side))
    entries = place[local.entry_rows], side[local.entry_rows] * slopes, local.entry_columns
    linear = [(entries[0][used], entries[1][used], entries[2][used])]
    constant = (side * (local.residual(x) - local.by_row(slopes, x)))[side != 0]
    return NonlinearConstraint(
        "cut", rows, rows, np.ones(len(rows)), lambda _: 1.0, [], linear, False, constant=constant
    )


class _Master:
    """The mixed-integer programme that proposes choices."""

    def __init__(self, presolved: Presolved, backend: Backend) -> None:
        self.problem, self.backend = presolved.problem, backend
        self.exact = self.local = Linearisation(presolved)
        self.place = np.cumsum(presolved.free) - 1
        free = self.problem.integer & presolved.free
        self.whole, self.binary = np.flatnonzero(free), (presolved.high - presolved.low)[free] <= 1
        count = len(self.whole) + sum(each.allowed.sum() for each in self.problem.disjunctions)
        self.is_small = count <= _MANY_BINARIES and self.binary.all()
        elements = sum(len(each.usual) for each in self.problem.disjunctions)
        #: Then a proposal is too dear to make, except to find a first feasible choice.
        self.modes_are_many = elements > _MANY_ELEMENTS or (
            elements * len(self.local.columns) > _MOST_WORK
        )
        #: The integers and the modes of each choice so far.
        self.tried: list[tuple[np.ndarray, tuple[np.ndarray, ...]]] = []

    def add_cuts(self, outcome: Outcome) -> None:
        constraints = [*self.local.problem.constraints, _cuts(self.exact, outcome)]
        problem = replace(self.problem, constraints=constraints)
        self.local = Linearisation(replace(self.local.presolved, problem=problem))

    def record(self, x: np.ndarray, modes: tuple[np.ndarray, ...]) -> bool:
        """Remember a choice, and say whether it is new."""
        flat = [np.concatenate([np.round(y[self.whole]), *m]) for y, m in [(x, modes), *self.tried]]
        self.tried.append((x, modes))
        return not any(np.array_equal(flat[0], other) for other in flat[1:])

    def _squares(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each signed square: its row, the column of its argument, and its floor."""
        found = [
            (offset + term.rows, term.arguments[-1], np.broadcast_to(term.floor, len(term.rows)))
            for constraint, offset in zip(
                self.problem.constraints, self.local.offsets, strict=False
            )
            for term in constraint.terms
            if term.floor is not None
        ]
        rows, columns, floors = map(
            np.concatenate, zip((np.zeros(0, int),) * 3, *found, strict=True)
        )
        return rows, columns, floors

    def _penalties(self, x: np.ndarray, beyond: Array) -> np.ndarray:
        """The price of each slack. A signed square lies beyond its tangent, at `beyond`."""
        local, (rows, columns, _) = self.local, self._squares()
        direction, high = np.zeros(len(local.unit)), 100 * local.highest_price
        direction[rows] = np.where(x[columns] < 0, -1, 1)
        price = np.minimum(np.broadcast_to(beyond, len(direction)), high)[local.slack_rows]
        return np.where(direction[local.slack_rows] == -local.slack_signs, price, high)

    def _with_error_cost(self, p: Programme, price: float) -> Programme:
        """Charge for the square of each change of an argument, by which its tangent is wrong."""
        _, columns, floors = self._squares()
        free = self.local.presolved.free[columns]
        columns, floors, first = columns[free], floors[free], len(p.cost)
        slopes = np.r_[_BREAKPOINTS[1:] + _BREAKPOINTS[:-1], 3 * _BREAKPOINTS[-1]]
        lengths = np.r_[np.diff(_BREAKPOINTS), np.inf]
        cost, most = (np.repeat(np.tile(x, 2), len(columns)) for x in (price * slopes, lengths))
        p = p.with_columns(cost, 0.0, most)
        pieces = first + np.arange(len(cost)).reshape(2 * len(slopes), len(columns))
        terms = [(self.local.scale[columns] / floors, self.place[columns])]
        terms += zip(np.repeat([-1.0, 1.0], len(slopes)), pieces, strict=True)
        return p.with_rows(linear_rows(len(p.cost), terms, 0.0, 0.0))

    def _with_modes(
        self, p: Programme, each: Disjunction, x: np.ndarray, present: np.ndarray
    ) -> tuple[Programme, np.ndarray]:
        """Add a binary for each mode, which lifts its limits when 0. Return their columns too."""
        local, first, allowed = self.local, len(p.cost), each.allowed
        change = _CHANGE_PRICE * (np.arange(allowed.shape[1]) != present[:, None])
        p = p.with_columns(change.ravel(), 0.0, allowed.ravel())
        p.integer[first:] = True
        binaries = first + np.arange(allowed.size).reshape(allowed.shape)
        low, high = (np.clip(b[each.variables], -each.extent, each.extent) for b in local.bounds)
        slopes, constant = each.limits[..., :-1], each.limits[..., -1]
        most = (slopes * np.where(slopes > 0, high[:, None, None], low[:, None, None])).sum(axis=3)
        most, now = most + constant, np.einsum("emlc,ec->eml", slopes, x[each.variables]) + constant
        scale = (local.scale * local.presolved.free)[each.variables]
        columns = np.maximum(self.place[each.variables], 0)
        terms = [
            (slopes[..., i] * scale[:, i, None, None], columns[:, i, None, None])
            for i in range(scale.shape[1])
        ]
        terms.append((most, binaries[..., None]))
        limits = linear_rows(
            len(p.cost), terms, -np.inf, most - now, allowed[..., None] & (most > 0)
        )
        one = linear_rows(len(p.cost), [(1.0, column) for column in binaries.T], 1.0, 1.0)
        # Fewer choices are far quicker, so at first an element has one mode in all its steps.
        _, first_step, which = np.unique(each.names, return_index=True, return_inverse=True)
        leader = first_step[which]
        tied = (leader != np.arange(len(leader))) & (allowed == allowed[leader]).all(axis=1)
        tied &= self.modes_are_many and len(self.tried) <= _TIED_CHOICES
        same = linear_rows(
            len(p.cost), [(1.0, binaries), (-1.0, binaries[leader])], 0, 0, tied[:, None]
        )
        return p.with_rows(stacked([limits, one, same])), binaries

    def _excluding_tried(self, p: Programme, origin: np.ndarray, binaries: list) -> Programme:
        """Each choice so far must differ in a mode or in a binary."""
        for x, modes in self.tried:
            chosen = [b[np.arange(len(b)), mode] for b, mode in zip(binaries, modes, strict=True)]
            was, now = np.round(x[self.whole]), origin[self.whole]
            sign = np.where(was > self.local.bounds[0][self.whole], 1.0, -1.0)
            columns = np.concatenate([self.place[self.whole], *chosen])
            values = np.r_[sign, np.ones(len(columns) - len(sign))]
            row = sparse.csr_array((values, columns, [0, len(columns)]), (1, len(p.cost)))
            most = sign @ (was - now) + len(columns) - len(sign) - 1
            p = p.with_rows(LinearRows(row, np.array([-np.inf]), np.array([most])))
        return p

    def propose(self, at: Outcome, beyond: Array, error_price: float) -> Outcome:
        """The best choice with the rows linearised at a point, and the point that goes with it."""
        local, problem = self.local, self.problem
        origin = np.where(problem.integer, np.round(at.x), at.x)  # whole steps need a whole start
        slopes, flat = local.derivatives(origin, floor=0.0, curved=False)[0], np.zeros(len(origin))
        p = local.programme(
            origin, local.residual(origin), slopes, flat, self._penalties(origin, beyond)
        )
        # A constant makes the solver's relative gap one of the whole cost.
        p.offset, binaries = problem.objective(origin) / local.cost_unit, []
        if problem.disjunctions:
            p = self._with_error_cost(p, error_price)
        for each, present in zip(problem.disjunctions, at.modes, strict=True):
            p, columns = self._with_modes(p, each, origin, present)
            binaries.append(columns)
        if self.is_small:
            p = self._excluding_tried(p, origin, binaries)
        found = self.backend.solve(p, 1e-9)
        if not len(found.values):
            return Outcome(found.condition)
        modes = tuple(found.values[columns].argmax(axis=1) for columns in binaries)
        return Outcome(Condition.OPTIMAL, local.moved(origin, found.values), modes=modes)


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
    master, failure, misses = _Master(presolved, backend), at, 0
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
