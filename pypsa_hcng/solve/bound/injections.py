"""Pressure times injection at each gas bus, as columns with their McCormick envelopes."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from pypsa_hcng.components import companions
from pypsa_hcng.model import labels
from pypsa_hcng.model.gas_model import GasModel
from pypsa_hcng.solve.bound.box import Box
from pypsa_hcng.solve.bound.rows import Rows, rows_of
from pypsa_hcng.solve.problem import Problem


def _balances(model: GasModel, problem: Problem) -> np.ndarray:
    """(step, gas bus): the problem's row of each balance, or -1."""
    grid, constraints = model.grid, model.m.constraints
    found = np.full(model.pressure.shape, -1)
    for name in constraints:
        if name.startswith("Bus") and name.endswith("nodal_balance"):
            found = np.maximum(
                found, labels.arrange(constraints[name].labels, grid.steps, grid.buses.names)
            )
    row_of = np.full(max(problem.row_labels.max(), found.max()) + 2, -1)
    row_of[problem.row_labels] = np.arange(len(problem.row_labels))
    return row_of[found]


class Injections:
    """A column for each product of a bus's pressure and something that feeds or drains it.

    Pressures count from a reference for each zone, which leaves the balance true and well scaled.
    """

    def __init__(self, model: GasModel, problem: Problem, box: Box, reference: np.ndarray) -> None:
        self.box, row = box, _balances(model, problem).ravel()
        pressure, balanced = model.pressure.ravel(), np.flatnonzero(row >= 0)
        stores = model.labels("Store-p", model.grid.buses.names + companions.LINEPACK.suffix)
        entries = problem.matrix[row[balanced]].tocoo()
        entries.sum_duplicates()
        node, column, value = balanced[entries.row], entries.col, entries.data
        other = ~np.isin(column, np.r_[model.flow.ravel(), stores.ravel()]) & (value != 0)
        fixed = other & (box.low[column] == box.high[column])
        #: What each (step, gas bus) takes in whatever the dispatch.
        self.constant = np.bincount(node[fixed], value[fixed] * box.low[column[fixed]], len(row))
        self.constant = self.constant - np.where(row >= 0, problem.row_low[row], 0.0)
        self.node, self.column, self.value = (
            part[other & ~fixed] for part in (node, column, value)
        )
        self.pressure = pressure[self.node]
        self.reference = np.zeros(len(problem.cost))
        self.reference[model.pressure] = reference
        unit = box.unit[self.column] * box.unit[self.pressure]
        self.product = box.add(unit)
        self._find_ratios(problem)

    def _find_ratios(self, problem: Problem) -> None:
        """Find the rows over the two pressures that one column flows between, such as a ratio."""
        matrix, size = problem.matrix, len(problem.cost)
        pairs = np.flatnonzero(np.diff(matrix.indptr) == 2)
        entries = matrix.indptr[pairs] + np.arange(2)[:, None]
        slot = sparse.csr_array(
            (np.arange(len(self.column)) + 1, (self.pressure, self.column)), (size, size)
        )
        ends = [slot[matrix.indices[each]] for each in entries]
        both = (ends[0] > 0).multiply(ends[1] > 0).tocoo()
        self.ratio_slots = np.array(
            [end[both.row, both.col] - 1 if both.nnz else both.row for end in ends]
        )
        self.ratio_values = matrix.data[entries[:, both.row]]
        shift = (self.ratio_values * self.reference[self.pressure[self.ratio_slots]]).sum(axis=0)
        self.ratio_limits = [
            b[pairs[both.row]] - shift for b in (problem.row_low, problem.row_high)
        ]

    def complete(self, x: np.ndarray) -> None:
        x[self.product] = x[self.column] * (x[self.pressure] - self.reference[self.pressure])

    def propagate(self) -> None:
        box, reference = self.box, self.reference[self.pressure]
        with np.errstate(invalid="ignore"):
            corners = [x * (p - reference) for x in box[self.column] for p in box[self.pressure]]
        box.narrow(self.product, np.min(corners, axis=0), np.max(corners, axis=0))

    def _products(
        self, slots: np.ndarray, values: np.ndarray, limit: np.ndarray, wanted: np.ndarray
    ) -> Iterator[Rows]:
        """`Σ values · pressures <= limit`, times the column's distance to each of its bounds."""
        column, pressures = self.column[slots[0]], self.pressure[slots]
        shift = (values * self.reference[pressures]).sum(axis=0)
        for sign, end, used in zip((1.0, -1.0), self.box[column], wanted, strict=True):
            known = used & (np.abs(end) < 1e3 * self.box.unit[column]) & np.isfinite(limit)
            end, most = np.where(known, end, 0.0), np.where(known, limit, 0.0)
            terms = [
                *zip(sign * values, self.product[slots], strict=True),
                *zip(-sign * end * values, pressures, strict=True),
                (-sign * most, column),
            ]
            yield rows_of(len(self.box), terms, -np.inf, -sign * end * (most + shift), known)

    def rows(self) -> Iterator[Rows]:
        each, reference = np.arange(len(self.column))[None], self.reference[self.pressure]
        low, high = self.box[self.pressure]
        one = np.ones(each.shape)
        # The balance gains from one side of a product alone, unless a ratio ties it to another.
        wanted = np.array([self.value > 0, self.value < 0]) | np.isin(each, self.ratio_slots)
        yield from self._products(each, one, high - reference, wanted)
        yield from self._products(each, -one, reference - low, wanted[::-1])
        slots, values, (low, high) = self.ratio_slots, self.ratio_values, self.ratio_limits
        wanted = np.array([low < high] * 2)
        yield from self._products(slots, values, high, wanted)
        yield from self._products(slots, -values, -low, wanted)
        terms = [*zip(values, self.product[slots], strict=True), (-high, self.column[slots[0]])]
        yield rows_of(len(self.box), terms, 0.0, 0.0, low == high)
