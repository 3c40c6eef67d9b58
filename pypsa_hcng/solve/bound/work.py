"""The balance of flow work, which ties the pipes of a zone together whichever way they flow.

Each bus's balance, multiplied by its pressure and summed over a zone of connected pipes, says that
Σ pressure · injection covers Σ flow · drop and the rise in a convex function of the line pack.
Envelopes of single pipes let a relaxation blend forward with backward flow, and so understate the
drop. Such a blend takes much work, which this balance denies it.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from pypsa_hcng.model.gas_model import GasModel
from pypsa_hcng.physics import laws
from pypsa_hcng.solve.bound import dissipation, envelopes
from pypsa_hcng.solve.bound.box import Box
from pypsa_hcng.solve.bound.injections import Injections
from pypsa_hcng.solve.bound.rows import Rows, rows_of
from pypsa_hcng.solve.bound.spans import FlowingSpans, Spans
from pypsa_hcng.solve.problem import Problem

#: How many planes under the work each span remembers.
_SLOTS = 4
#: The tilts of two more, which touch it at the dispatch.
_FIXED_TILTS = (-6.0, 0.75)


class Work:
    """The balance of each zone and step. `z` is `w · e`, and `now` and `before` the function."""

    def __init__(
        self, model: GasModel, problem: Problem, box: Box, pipes: FlowingSpans, start: Spans | None
    ) -> None:
        grid, steps = model.grid, model.grid.steps
        self.box, self.pipes, self.pressure = box, pipes, model.pressure
        zone = grid.groups("Pipeline")
        count = zone.max() + 1
        level = np.bincount(zone, model.scales.level.mean(axis=0)) / np.bincount(zone)
        self.injections = Injections(model, problem, box, level[zone])
        self.row_of_node = (np.arange(steps.size)[:, None] * count + zone).ravel()
        self.row_of_pipe = pipes.when * count + zone[pipes.buses[0]]
        self.size = steps.size * count
        self.hours = np.repeat(steps.hours, count)
        self.z = box.add(box.unit[pipes.w] * box.unit[pipes.e] / 10)
        self.slopes = np.zeros((3, _SLOTS, len(self.z)))

        #: For the steps and for the starts: spans, and each pipe's column and reference pressure.
        self.stores: list[tuple[Spans, np.ndarray, np.ndarray]] = []
        self.now = self.before = np.full((steps.size, count), -1)
        if model.options.storage(grid) == "steady":
            return
        columns = []
        for spans, when in ((pipes, np.arange(steps.size)), (start, np.flatnonzero(steps.first))):
            if spans is not None:
                own = zone[spans.buses[0]]
                keys, key = np.unique(spans.when * count + own, return_inverse=True)
                unit = np.bincount(key, spans.capacity * box.unit[spans.q[spans.span]] ** 2)
                columns.append(np.full((len(when), count), -1))
                columns[-1].flat[keys] = stored = box.add(unit / 10)
                self.stores.append((spans, stored[key], level[own]))
        self.now, self.before = columns[0], columns[0][steps.previous]
        if start is not None:
            self.before[steps.first] = columns[1]

    @staticmethod
    def _energy(spans: Spans, mean: np.ndarray, level: np.ndarray) -> np.ndarray:
        """∫ (p − level) d(line pack), from the pressure `level` to the mean pressure."""
        fluid = spans.fluid
        rest = laws.ideal_pressure(mean, fluid) - envelopes.mean_of_g(mean, level, fluid)
        return spans.capacity * (mean - level) * rest

    def complete(self, x: np.ndarray) -> None:
        self.injections.complete(x)
        x[self.z] = x[self.pipes.w] * x[self.pipes.e]
        for spans, stored, level in self.stores:
            x[stored] = 0.0
            np.add.at(x, stored, self._energy(spans, spans.mean(x)[spans.span], level))

    def propagate(self) -> None:
        self.injections.propagate()
        w, s = self.box[self.pipes.w].sizes(), self.box[self.pipes.s]
        self.box.narrow(
            self.z, dissipation.work_of(w.low, s.high), dissipation.work_of(w.high, s.low)
        )
        for spans, stored, level in self.stores:
            columns, row = np.unique(stored, return_inverse=True)
            ends = [self._energy(spans, end[spans.span], level) for end in spans.mean_range()]
            self.box.narrow(columns, 0.0, np.bincount(row, np.maximum(*ends)))

    def _summed(self, size: int, entries: list[tuple]) -> sparse.csr_array:
        rows, values, columns = (
            np.concatenate(part)
            for part in zip(*(np.broadcast_arrays(*e) for e in entries), strict=True)
        )
        used = columns >= 0
        return sparse.csr_array((values[used], (rows[used], columns[used])), (size, len(self.box)))

    def _stored_rows(self, x: np.ndarray | None) -> Iterator[Rows]:
        """The function is convex in `q`: it lies above its tangents and below its chords."""
        for spans, stored, level in self.stores:
            columns, row = np.unique(stored, return_inverse=True)
            mean = envelopes.Range(*(end[spans.span] for end in spans.mean_range()))
            near = mean.at(0.5) if x is None else np.clip(spans.mean(x)[spans.span], *mean)
            energy = [self._energy(spans, p, level) for p in (*mean, near)]
            q = [laws.ideal_pressure(p, spans.fluid) for p in (*mean, near)]
            chord, slope = (spans.capacity * (p - level) for p in (mean.at(0.5), near))
            above = np.maximum(energy[0] - chord * q[0], energy[1] - chord * q[1])
            for sign, a, b in ((1.0, chord, above), (-1.0, slope, energy[2] - slope * q[2])):
                entries = [
                    (np.arange(len(columns)), sign, columns),
                    (row, -sign * a, spans.q[spans.span]),
                ]
                limit = sign * np.bincount(row, b)
                yield Rows(self._summed(len(columns), entries), np.full(len(limit), -np.inf), limit)

    def _balance_rows(self, x: np.ndarray | None) -> Rows:
        pipes, feeds, box, fluid = self.pipes, self.injections, self.box, self.pipes.fluid
        flow = box[pipes.flow].sizes()
        # flow · e is at least `knee / w · z − short`. With roughness, flow / w rises with the flow.
        near = flow.at(0.3) if x is None else np.abs(x[pipes.flow])
        knee = np.maximum(0.2 * near + 1e-3 * flow.high + 1e-9, flow.low)
        w = envelopes.root_of_loss(knee, pipes.pipe, fluid)
        short = knee / w * dissipation.work_of(w, box.low[pipes.s[pipes.span]])
        short *= np.isnan(pipes.pipe.friction) & (flow.low < knee)
        # The rest of the drop is the head.
        head = envelopes.Range(*(end[pipes.span] for end in pipes.head()))
        short += (head.high - head.low) / 2 * flow.high
        pressure, each = self.pressure.ravel(), np.arange(self.size)
        entries = [
            (self.row_of_pipe, knee / w, self.z[pipes.span]),
            (self.row_of_pipe, pipes.sign * head.at(0.5), pipes.flow),
            (each, 1 / self.hours, self.now.ravel()),
            (each, -1 / self.hours, self.before.ravel()),
            (self.row_of_node[feeds.node], -feeds.value, feeds.product),
            (self.row_of_node, -feeds.constant, pressure),
        ]
        limit = np.bincount(self.row_of_pipe, short, self.size)
        limit -= np.bincount(self.row_of_node, feeds.constant * feeds.reference[pressure])
        return Rows(self._summed(self.size, entries), np.full(self.size, -np.inf), limit)

    def _ranges(self) -> tuple[envelopes.Range, envelopes.Range]:
        return self.box[self.pipes.w], self.box[self.pipes.s]

    def rows(self, x: np.ndarray | None) -> Iterator[Rows]:
        pipes, slopes = self.pipes, self.slopes
        yield from self.injections.rows()
        yield from self._stored_rows(x)
        yield self._balance_rows(x)
        if x is not None:
            tilts = np.array(_FIXED_TILTS)[:, None]
            slopes = np.hstack([slopes, dissipation.touching(x[pipes.w], x[pipes.s], tilts)])
        terms = [(1.0, self.z), *zip(-slopes, (pipes.w, pipes.e, pipes.s), strict=True)]
        constant = dissipation.constant_under_work(slopes, *self._ranges())
        yield rows_of(len(self.box), terms, constant, np.inf, slopes.any(axis=0))

    def cut(self, x: np.ndarray) -> int:
        """Ask for planes where `x` lies below the envelope, in place of the slackest ones."""
        pipes = self.pipes
        point = x[np.array([pipes.w, pipes.e, pipes.s])]
        slopes, height = dissipation.under_work(*self._ranges(), point)
        cut = np.flatnonzero(
            height > x[self.z] + 1e-3 * (np.abs(height) + 1e-2 * self.box.unit[self.z])
        )
        old = dissipation.constant_under_work(self.slopes, *self._ranges())
        old = np.where(
            self.slopes.any(axis=0), old + (self.slopes * point[:, None]).sum(axis=0), -np.inf
        )
        self.slopes[:, old.argmin(axis=0)[cut], cut] = slopes[:, cut]
        return len(cut)
