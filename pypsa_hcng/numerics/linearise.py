"""The programme of one round: the problem in scaled steps from a point, its laws linearised."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pypsa_hcng.numerics.derivatives import partial
from pypsa_hcng.numerics.presolve import Presolved

#: Slopes are taken no nearer to zero flow than this share of a typical flow.
_SLOPE_FLOOR = 1e-4
_CURVATURE_STEP = 1e-6
#: Interior-point methods leave out bounds this many typical sizes away, and stay well short.
FAR = 1e5


@dataclass
class Programme:
    """Minimise `cost·d + d·hessian·d / 2`. Equality rows come first; the patterns never change."""

    cost: np.ndarray
    hessian: sparse.csc_array
    equalities: sparse.csc_array
    targets: np.ndarray
    inequalities: sparse.csc_array
    row_low: np.ndarray
    row_high: np.ndarray
    low: np.ndarray
    high: np.ndarray
    integer: np.ndarray
    offset: float = 0.0

    def within_far_rows(self, step: np.ndarray) -> bool:
        """Whether a step keeps the inequalities, of which interior-point methods omit the far."""
        values = self.inequalities @ step
        return bool(((values > self.row_low - 1e-4) & (values < self.row_high + 1e-4)).all())


class _Pattern:
    """Assembles a CSC matrix of fixed structure from a vector of values."""

    def __init__(self, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> None:
        self.used = np.flatnonzero((rows >= 0) & (columns >= 0))
        height = max(shape[0], 1)
        keys = columns[self.used].astype(np.int64) * height + rows[self.used]
        unique, self.slot = np.unique(keys, return_inverse=True)
        self.indices = (unique % height).astype(np.int32)
        self.indptr = np.searchsorted(unique, np.arange(shape[1] + 1) * height).astype(np.int32)
        self.shape = shape

    def matrix(self, values: np.ndarray) -> sparse.csc_array:
        data = np.bincount(self.slot, values[self.used], len(self.indices)).astype(float)
        return sparse.csc_array((data, self.indices, self.indptr), self.shape)


def _join(parts: list, dtype: type = float) -> np.ndarray:
    return np.concatenate([np.zeros(0, dtype), *parts])


def _typical(values: np.ndarray, quantile: float) -> float:
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    return float(np.quantile(sizes, quantile)) if len(sizes) else 0.0


class Linearisation:
    """Builds each round's programme. Each row of a law has penalised slacks."""

    def __init__(self, presolved: Presolved, price: float | None = None) -> None:
        """`price` is what a unit of a variable typically costs; by default it is guessed."""
        self.presolved, self.problem = presolved, presolved.problem
        problem, laws = self.problem, self.problem.laws
        self.columns = np.flatnonzero(presolved.free)
        self.matrix = problem.matrix[presolved.rows]
        self.row_low, self.row_high = (
            problem.row_low[presolved.rows],
            problem.row_high[presolved.rows],
        )
        self.unit = _join([law.unit for law in laws])
        self.is_equality = _join([np.full(law.size, law.equality) for law in laws], bool)
        self.offsets = np.cumsum([0, *(law.size for law in laws)])
        self._scale(price)

        linear = self.matrix.tocoo()
        self.law_rows, self.law_columns = self._law_pattern()
        count, first_law = len(self.columns), len(self.row_low)
        self.slack_rows = np.r_[np.arange(len(self.unit)), np.flatnonzero(self.is_equality)]
        self.slack_signs = np.r_[-np.ones(len(self.unit)), np.ones(self.is_equality.sum())]
        self.size = count + len(self.slack_rows)
        place = np.full(len(problem.cost), -1)
        place[self.columns] = np.arange(count)
        rows = np.r_[linear.row, first_law + self.law_rows, first_law + self.slack_rows]
        columns = np.r_[place[linear.col], place[self.law_columns], np.arange(count, self.size)]
        self.equal = np.r_[self.row_low == self.row_high, self.is_equality]
        self.patterns = [
            _Pattern(
                np.where(kind, np.cumsum(kind) - 1, -1)[rows], columns, (kind.sum(), self.size)
            )
            for kind in (self.equal, ~self.equal)
        ]
        self._order = np.argsort(~self.equal, kind="stable")
        #: Whether each row of a programme belongs to a law, and where each law's row stands there.
        self.is_law = self._order >= first_law
        self.law_order = np.argsort(self._order)[first_law:]
        self.bounds = presolved.low, presolved.high
        self.linear_values = linear.data * self.scale[linear.col] / self.row_scale[linear.row]
        q, diagonal = problem.quadratic.tocoo(), np.arange(count)
        self.q_values = q.data * self.scale[q.row] * self.scale[q.col] / self.cost_unit
        self.hessian = _Pattern(
            np.r_[place[q.row], diagonal], np.r_[place[q.col], diagonal], (self.size, self.size)
        )

    def _scale(self, price: float | None) -> None:
        """Measure power in a typical demand, and cost in what that costs for one snapshot."""
        problem, presolved = self.problem, self.presolved
        width = presolved.high - presolved.low
        demands = problem.row_low[problem.row_low == problem.row_high]
        power = _typical(demands, 0.9) or _typical(width[width < 1e6], 0.5) or 1.0
        self.scale = np.minimum(np.minimum(width, problem.step_scale), power)
        narrow = np.isfinite(problem.step_scale) & np.isfinite(width)
        self.scale[narrow] = np.minimum(width, problem.step_scale / 4)[narrow]
        self.scale[problem.integer & presolved.free] = 1.0
        self._widen(np.isinf(problem.step_scale) & ~problem.integer, width)
        terms = abs(self.matrix) @ sparse.diags_array(self.scale)
        self.row_scale = terms.max(axis=1).toarray().ravel() if terms.shape[0] else np.zeros(0)
        slopes = (np.abs(problem.cost) + problem.quadratic.diagonal() * self.scale) * presolved.free
        mean = slopes.sum() / max(np.count_nonzero(slopes), 1)
        usual = _typical(slopes, 0.3)
        self.cost_unit = (price or float(np.clip(0.1 * mean, usual, 100 * usual))) * power or 1.0
        self._power = power
        #: The dearest thing that the dispatch can do, per typical demand, in cost units.
        self.dearest = max(float(slopes.max(initial=0)) * power / self.cost_unit, 1.0)

    def _widen(self, wanted: np.ndarray, width: np.ndarray) -> None:
        """Enlarge the scale of what is small in all its rows: stored energy, then its capacity."""
        entries = self.matrix.tocoo()
        row, column, size = entries.row, entries.col, np.abs(entries.data)
        equal = (self.row_low == self.row_high)[row]
        balanced = np.bincount(column[equal], minlength=len(width)) > 0
        for used in (equal, ~balanced[column]):
            largest, fitting = np.zeros(len(self.row_low)), np.full(len(width), np.inf)
            np.maximum.at(largest, row, size * self.scale[column])
            np.minimum.at(fitting, column[used], (largest[row] / size)[used])
            grown = np.minimum(np.minimum(fitting, width), 1e3 * self.scale)
            self.scale = np.where(wanted & np.isfinite(fitting), grown, self.scale)

    def _law_pattern(self) -> tuple[np.ndarray, np.ndarray]:
        rows, columns = [], []
        for law, offset in zip(self.problem.laws, self.offsets, strict=False):
            entries = [(term.rows, labels) for term in law.terms for labels in term.arguments]
            for where, labels in entries + [(r, labels) for r, _, labels in law.linear]:
                rows.append(offset + where)
                columns.append(labels)
        return _join(rows, int), _join(columns, int)

    def residual(self, x: np.ndarray) -> np.ndarray:
        """Each law's rows, in their units."""
        return _join([law.residual(x) for law in self.problem.laws]) / self.unit

    def violation(self, residual: np.ndarray) -> np.ndarray:
        return np.where(self.is_equality, np.abs(residual), np.maximum(residual, 0))

    def tolerance(self, x: np.ndarray) -> np.ndarray:
        return (
            _join([np.broadcast_to(law.tolerance(x), law.size) for law in self.problem.laws])
            / self.unit
        )

    def derivatives(
        self, x: np.ndarray, floor: float, curved: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """First and second derivative of each entry of the laws, in the rows' units.

        Flows count as at least `floor` of their typical size.
        """
        slopes, second_derivatives = [], []
        for law in self.problem.laws:
            for term in law.terms:
                point = [x[labels] for labels in term.arguments]
                if term.floor is not None:
                    least = term.floor * max(floor, _SLOPE_FLOOR)
                    point[-1] = np.copysign(np.maximum(np.abs(point[-1]), least), point[-1])
                given = (
                    term.second_derivatives(*point) if curved and term.second_derivatives else None
                )
                for which, labels in enumerate(term.arguments):
                    slopes.append(partial(term.function, point, which))
                    step_scale = self.problem.step_scale[labels]
                    if given is not None:
                        second_derivatives.append(np.broadcast_to(given[which], len(labels)))
                    elif curved and term.curved and np.isfinite(step_scale).any():
                        step = np.copysign(
                            np.where(np.isfinite(step_scale), step_scale, 1.0), point[which]
                        )
                        step *= _CURVATURE_STEP
                        moved = [v + step if i == which else v for i, v in enumerate(point)]
                        second_derivatives.append(
                            (partial(term.function, moved, which) - slopes[-1]) / step
                        )
                    else:
                        second_derivatives.append(np.zeros(len(labels)))
            for rows, coefficients, _ in law.linear:
                slopes.append(np.broadcast_to(coefficients, len(rows)))
                second_derivatives.append(np.zeros(len(rows)))
        unit = self.unit[self.law_rows]
        return _join(slopes) / unit, _join(second_derivatives) / unit

    def by_column(self, entries: np.ndarray, multipliers: np.ndarray) -> np.ndarray:
        """Sum the laws' entries, weighted by their rows' multipliers, for each variable."""
        weighted = entries * multipliers[self.law_rows]
        return np.bincount(self.law_columns, weighted, len(self.problem.cost))

    def programme(
        self,
        x: np.ndarray,
        residual: np.ndarray,
        slopes: np.ndarray,
        curvature: np.ndarray,
        penalty: float | np.ndarray,
        radius: float = np.inf,
    ) -> Programme:
        """The step from `x`. `curvature` is per variable in cost units; `radius` is in reaches."""
        problem, columns, scale = self.problem, self.columns, self.scale[self.columns]
        values = np.r_[self.linear_values, slopes * self.scale[self.law_columns], self.slack_signs]
        activity = self.matrix @ x
        unbounded = np.where(self.is_equality, 0.0, -np.inf)
        row_low = np.r_[(self.row_low - activity) / self.row_scale, unbounded - residual]
        row_high = np.r_[(self.row_high - activity) / self.row_scale, -residual]
        box = radius * problem.step_scale[columns]
        low = np.maximum((self.presolved.low - x)[columns], -box) / scale
        high = np.minimum((self.presolved.high - x)[columns], box) / scale
        gradient = (problem.cost + problem.quadratic @ x)[columns] * scale / self.cost_unit
        slacks = np.zeros(len(self.slack_rows))
        return Programme(
            cost=np.r_[gradient, slacks + penalty],
            hessian=self.hessian.matrix(np.r_[self.q_values, curvature[columns] * scale**2]),
            equalities=self.patterns[0].matrix(values),
            targets=row_high[self.equal],
            inequalities=self.patterns[1].matrix(values),
            row_low=row_low[~self.equal],
            row_high=row_high[~self.equal],
            low=np.r_[low, slacks],
            high=np.r_[high, slacks + np.inf],
            integer=np.r_[problem.integer[columns], slacks > 0],
        )

    def moved(self, x: np.ndarray, step: np.ndarray) -> np.ndarray:
        """The point after a step. What has come within rounding of a bound is put on it."""
        low, high, near = self.presolved.low, self.presolved.high, 1e-9 * self.scale
        x = x.copy()
        x[self.columns] += step[: len(self.columns)] * self.scale[self.columns]
        return np.where(x < low + near, low, np.where(x > high - near, high, x))

    def better_price(self, x: np.ndarray) -> float | None:
        """The mean price that a dispatch pays, if the guess was too high to resolve its cost."""
        slopes = np.abs(self.problem.cost + self.problem.quadratic @ x / 2) * self.presolved.free
        bought = float(np.abs(x[slopes > 0]).sum())
        if bought < 1e-3 * self._power:
            return None
        paid = float(slopes @ np.abs(x)) / bought
        return paid if self.cost_unit > 30 * paid * self._power else None

    def cost_size(self, x: np.ndarray) -> float:
        """What changes in the cost are measured against, even where its terms cancel."""
        terms = float(np.abs(self.problem.cost) @ np.abs(x))
        return max(terms, abs(self.problem.objective(x)), self.cost_unit)

    def slack(self, step: np.ndarray) -> np.ndarray:
        """By how much a step breaks each row of the linearised laws."""
        return np.bincount(self.slack_rows, step[len(self.columns) :], len(self.unit))

    def split_duals(self, duals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The linear rows' duals in the problem's units, and the laws' scaled multipliers."""
        ordered = np.empty(len(duals))
        ordered[self._order] = duals
        count = len(self.row_low)
        return ordered[:count] * self.cost_unit / self.row_scale, -ordered[count:]
