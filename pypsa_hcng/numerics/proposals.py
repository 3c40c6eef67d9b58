"""The mixed-integer programme that proposes integers and modes, with its rows linearised."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from pypsa_hcng.numerics.backends import Backend
from pypsa_hcng.numerics.derivatives import Array
from pypsa_hcng.numerics.linearise import Linearisation
from pypsa_hcng.numerics.presolve import Presolved
from pypsa_hcng.numerics.programme import (
    Disjunction,
    LinearRows,
    NonlinearConstraint,
    Outcome,
    Programme,
    linear_rows,
    stacked,
)
from pypsa_hcng.numerics.status import Condition

#: With more binaries than this, each proposal is dear and excluding single choices is futile.
_MANY_BINARIES = 400
#: Modes are many once the elements that have them, times the variables, exceed this.
_MOST_WORK = 200_000
#: So many choices of many modes keep each element in one mode throughout.
_TIED_CHOICES = 2
#: The breakpoints of the cost of linearisation error, in a signed square's change per its floor.
_BREAKPOINTS = np.array([0.0, 0.05, 0.25, 1.0, 3.0])
#: The cost of changing a mode, which keeps those modes that make no difference.
_CHANGE_PRICE = 1e-5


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


class Master:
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
        self.modes_are_many = elements * len(self.local.columns) > _MOST_WORK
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
        kept = self.modes_are_many and at.condition == "optimal"  # only the integers are chosen
        if problem.disjunctions and not kept:
            p = self._with_error_cost(p, error_price)
        for each, present in zip(problem.disjunctions, at.modes, strict=True):
            only = np.arange(each.allowed.shape[1]) == present[:, None]
            p, columns = self._with_modes(
                p, replace(each, allowed=only) if kept else each, origin, present
            )
            binaries.append(columns)
        if self.is_small:
            p = self._excluding_tried(p, origin, binaries)
        found = self.backend.solve(p, 1e-9)
        if not len(found.values):
            return Outcome(found.condition)
        modes = tuple(found.values[columns].argmax(axis=1) for columns in binaries)
        return Outcome(Condition.OPTIMAL, local.moved(origin, found.values), modes=modes)
