"""The balance of flow work, which ties the pipes of a zone together whichever way they flow.

Each bus's balance, multiplied by its pressure and summed over a zone of connected pipes, says that
Σ pressure · injection covers Σ flow · drop and the rise in a convex function of the line pack.
Envelopes of single pipes let a relaxation blend forward with backward flow, and so understate the
drop. Such a blend takes much work, which this balance denies it.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from pypsa_hcng.kinds import companions
from pypsa_hcng.model.gas_model import GasModel
from pypsa_hcng.network import labels
from pypsa_hcng.numerics.programme import LinearRows, Problem, linear_rows
from pypsa_hcng.physics import laws
from pypsa_hcng.solve.bound import envelopes
from pypsa_hcng.solve.bound.duality import Box
from pypsa_hcng.solve.bound.pipe_groups import FlowingPipeGroups, ParallelPipeGroups


class Injections:
    """A column for each product of a bus's pressure and something that feeds or drains it.

    Pressures count from a reference for each zone, which leaves the balance true and well scaled.
    """

    def __init__(self, model: GasModel, problem: Problem, box: Box, reference: np.ndarray) -> None:
        balances = labels.balances(model.m, model.view.steps, model.view.buses.names)
        self.box, row = box, problem.rows_labelled(balances).ravel()
        pressure, balanced = model.pressure.ravel(), np.flatnonzero(row >= 0)
        stores = model.labels("Store-p", model.view.buses.names + companions.LINEPACK.suffix)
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
    ) -> Iterator[LinearRows]:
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
            yield linear_rows(len(self.box), terms, -np.inf, -sign * end * (most + shift), known)

    def rows(self) -> Iterator[LinearRows]:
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
        yield linear_rows(len(self.box), terms, 0.0, 0.0, low == high)


#: How many planes under the work each group remembers.
_SLOTS = 4
#: The tilts of two more, which touch it at the dispatch.
_FIXED_TILTS = (-6.0, 0.75)


class Work:
    """The balance of each zone and step. `z` is `w · e`, and `now` and `before` the function."""

    def __init__(
        self,
        model: GasModel,
        problem: Problem,
        box: Box,
        pipes: FlowingPipeGroups,
        start: ParallelPipeGroups | None,
    ) -> None:
        view, steps = model.view, model.view.steps
        self.box, self.pipes, self.pressure = box, pipes, model.pressure
        zone = view.groups("Pipeline")
        count = zone.max() + 1
        level = np.bincount(zone, model.scales.level.mean(axis=0)) / np.bincount(zone)
        self.injections = Injections(model, problem, box, level[zone])
        self.row_of_node = (np.arange(steps.size)[:, None] * count + zone).ravel()
        self.row_of_pipe = pipes.when * count + zone[pipes.buses[0]]
        self.size = steps.size * count
        self.hours = np.repeat(steps.hours, count)
        self.z = box.add(box.unit[pipes.w] * box.unit[pipes.e] / 10)
        self.slopes = np.zeros((3, _SLOTS, len(self.z)))

        #: For the steps and for the starts: groups, and each pipe's column and reference pressure.
        self.stores: list[tuple[ParallelPipeGroups, np.ndarray, np.ndarray]] = []
        self.now = self.before = np.full((steps.size, count), -1)
        #: The balance leaves out extendable pipes, and those that come back with gas they kept.
        extended = zone[view.pipes.bus("bus0")[view.pipes.chosen.any(axis=0)]]
        self.holds = np.tile(~np.isin(np.arange(count), extended), steps.size)
        if model.options.storage(view) == "steady":
            return
        before = view.pipes.in_service[steps.previous]
        if start is not None:
            before[steps.first] = np.isnan(model.handed_on)
        self.holds[self.row_of_pipe[~before[view.pipes.in_service & ~view.pipes.chosen]]] = False
        columns = []
        for groups, when in ((pipes, np.arange(steps.size)), (start, np.flatnonzero(steps.first))):
            if groups is not None:
                own = zone[groups.buses[0]]
                keys, key = np.unique(groups.when * count + own, return_inverse=True)
                unit = np.bincount(key, groups.capacity * box.unit[groups.q[groups.group]] ** 2)
                columns.append(np.full((len(when), count), -1))
                columns[-1].flat[keys] = stored = box.add(unit / 10)
                self.stores.append((groups, stored[key], level[own]))
        self.now, self.before = columns[0], columns[0][steps.previous]
        if start is not None:
            self.before[steps.first] = columns[1]

    @staticmethod
    def _energy(groups: ParallelPipeGroups, mean: np.ndarray, level: np.ndarray) -> np.ndarray:
        """∫ (p − level) d(line pack), from the pressure `level` to the mean pressure."""
        fluid = groups.fluid
        rest = laws.p_over_z(mean, fluid) - envelopes.mean_of_g(mean, level, fluid)
        return groups.capacity * (mean - level) * rest

    def complete(self, x: np.ndarray) -> None:
        self.injections.complete(x)
        x[self.z] = x[self.pipes.w] * x[self.pipes.e]
        for groups, stored, level in self.stores:
            x[stored] = 0.0
            np.add.at(x, stored, self._energy(groups, groups.mean(x)[groups.group], level))

    def propagate(self) -> None:
        self.injections.propagate()
        w, s = self.box[self.pipes.w].sizes(), self.box[self.pipes.s]
        self.box.narrow(self.z, envelopes.work_of(w.low, s.high), envelopes.work_of(w.high, s.low))
        for groups, stored, level in self.stores:
            columns, row = np.unique(stored, return_inverse=True)
            ends = [self._energy(groups, end[groups.group], level) for end in groups.mean_range()]
            self.box.narrow(columns, 0.0, np.bincount(row, np.maximum(*ends)))

    def _summed(self, size: int, entries: list[tuple]) -> sparse.csr_array:
        rows, values, columns = (
            np.concatenate(part)
            for part in zip(*(np.broadcast_arrays(*e) for e in entries), strict=True)
        )
        used = columns >= 0
        return sparse.csr_array((values[used], (rows[used], columns[used])), (size, len(self.box)))

    def _stored_rows(self, x: np.ndarray | None) -> Iterator[LinearRows]:
        """The function is convex in `q`: it lies above its tangents and below its chords."""
        for groups, stored, level in self.stores:
            columns, row = np.unique(stored, return_inverse=True)
            mean = envelopes.Range(*(end[groups.group] for end in groups.mean_range()))
            near = mean.at(0.5) if x is None else np.clip(groups.mean(x)[groups.group], *mean)
            energy = [self._energy(groups, p, level) for p in (*mean, near)]
            q = [laws.p_over_z(p, groups.fluid) for p in (*mean, near)]
            chord, slope = (groups.capacity * (p - level) for p in (mean.at(0.5), near))
            above = np.maximum(energy[0] - chord * q[0], energy[1] - chord * q[1])
            for sign, a, b in ((1.0, chord, above), (-1.0, slope, energy[2] - slope * q[2])):
                entries = [
                    (np.arange(len(columns)), sign, columns),
                    (row, -sign * a, groups.q[groups.group]),
                ]
                limit = sign * np.bincount(row, b)
                yield LinearRows(
                    self._summed(len(columns), entries), np.full(len(limit), -np.inf), limit
                )

    def _balance_rows(self, x: np.ndarray | None) -> LinearRows:
        pipes, feeds, box, fluid = self.pipes, self.injections, self.box, self.pipes.fluid
        flow = box[pipes.flow].sizes()
        # flow · e is at least `knee / w · z − short`. With roughness, flow / w rises with the flow.
        near = flow.at(0.3) if x is None else np.abs(x[pipes.flow])
        knee = np.maximum(0.2 * near + 1e-3 * flow.high + 1e-9, flow.low)
        w = envelopes.root_of_loss(knee, pipes.pipe, fluid)
        short = knee / w * envelopes.work_of(w, box.low[pipes.s[pipes.group]])
        short *= np.isnan(pipes.pipe.friction) & (flow.low < knee)
        # The rest of the drop is the head.
        head = envelopes.Range(*(end[pipes.group] for end in pipes.head()))
        short += (head.high - head.low) / 2 * flow.high
        pressure, each = self.pressure.ravel(), np.arange(self.size)
        entries = [
            (self.row_of_pipe, knee / w, self.z[pipes.group]),
            (self.row_of_pipe, pipes.sign * head.at(0.5), pipes.flow),
            (each, 1 / self.hours, self.now.ravel()),
            (each, -1 / self.hours, self.before.ravel()),
            (self.row_of_node[feeds.node], -feeds.value, feeds.product),
            (self.row_of_node, -feeds.constant, pressure),
        ]
        limit = np.bincount(self.row_of_pipe, short, self.size)
        limit -= np.bincount(self.row_of_node, feeds.constant * feeds.reference[pressure])
        rows = LinearRows(self._summed(self.size, entries), np.full(self.size, -np.inf), limit)
        return rows.take(np.flatnonzero(self.holds))

    def _ranges(self) -> tuple[envelopes.Range, envelopes.Range]:
        return self.box[self.pipes.w], self.box[self.pipes.s]

    def rows(self, x: np.ndarray | None) -> Iterator[LinearRows]:
        pipes, slopes = self.pipes, self.slopes
        yield from self.injections.rows()
        yield from self._stored_rows(x)
        yield self._balance_rows(x)
        if x is not None:
            tilts = np.array(_FIXED_TILTS)[:, None]
            slopes = np.hstack([slopes, envelopes.touching(x[pipes.w], x[pipes.s], tilts)])
        terms = [(1.0, self.z), *zip(-slopes, (pipes.w, pipes.e, pipes.s), strict=True)]
        constant = envelopes.constant_under_work(slopes, *self._ranges())
        yield linear_rows(len(self.box), terms, constant, np.inf, slopes.any(axis=0))

    def cut(self, x: np.ndarray) -> int:
        """Ask for planes where `x` lies below the envelope, in place of the slackest ones."""
        pipes = self.pipes
        point = x[np.array([pipes.w, pipes.e, pipes.s])]
        slopes, height = envelopes.under_work(*self._ranges(), point)
        cut = np.flatnonzero(
            height > x[self.z] + 1e-3 * (np.abs(height) + 1e-2 * self.box.unit[self.z])
        )
        old = envelopes.constant_under_work(self.slopes, *self._ranges())
        old = np.where(
            self.slopes.any(axis=0), old + (self.slopes * point[:, None]).sum(axis=0), -np.inf
        )
        self.slopes[:, old.argmin(axis=0)[cut], cut] = slopes[:, cut]
        return len(cut)
