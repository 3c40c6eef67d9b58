"""The pipe law and line pack as linear rows that hold for every exact dispatch in a box.

A group is a pair of buses in one step. Parallel pipes share it, and so share their drop exactly.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from pypsa_hcng.kinds.law import State
from pypsa_hcng.kinds.pipeline import LINEPACK
from pypsa_hcng.model.binding import Binding
from pypsa_hcng.numerics.programme import LinearRows, NonlinearConstraint, linear_rows
from pypsa_hcng.physics import laws
from pypsa_hcng.physics.gas import Fluid
from pypsa_hcng.physics.laws import take
from pypsa_hcng.solve.bound import envelopes
from pypsa_hcng.solve.bound.duality import Box
from pypsa_hcng.solve.bound.envelopes import Plane, Range

#: Shares of the ranges of (w, s) at which a plane always lies under the drop.
_FIXED_POINTS = ((0.2, 0.99), (0.8, 0.01))
#: How many further points each side of each group remembers.
_SLOTS = 4
#: A plane must raise the envelope by this share of the drop to get a row.
_WORTHWHILE = 2e-5


class ParallelPipeGroups:
    """The buses that pipes join, and `q`, which is p/Z at the mean pressure."""

    def __init__(self, bound: Binding, box: Box, fluid: Fluid) -> None:
        self.box, self.fluid, self.pipe, each = box, fluid, bound.geometry, bound.elements
        self.when, self.buses = each.when, [bus for _, bus in each.ends]
        ends = np.array([bound.columns.p0, bound.columns.p1])
        #: 1 for a pipe that is drawn the way its group runs, and -1 otherwise.
        self.sign = np.where(ends[0] < ends[1], 1.0, -1.0)
        (self.p0, self.p1), self.first, self.group = np.unique(
            np.sort(ends, axis=0), axis=1, return_index=True, return_inverse=True
        )
        self.step = each.step[self.first]
        self.q = box.add(np.maximum(box.unit[self.p0], box.unit[self.p1]), self.step)
        #: Each pipe's line pack per unit of `q`.
        self.capacity = LINEPACK.total(fluid, self.pipe, State(1.0, 1.0))
        self.capacity /= laws.p_over_z(1.0, self.fluid)

    def mean(self, x: np.ndarray) -> np.ndarray:
        return (x[self.p0] + x[self.p1]) / 2

    def mean_range(self) -> Range:
        return Range(self.mean(self.box.low), self.mean(self.box.high))

    def complete(self, x: np.ndarray) -> None:
        """Fill in our columns at a point that has pressures and flows."""
        x[self.q] = laws.p_over_z(self.mean(x), self.fluid)

    def content_rows(self, linepack: NonlinearConstraint) -> LinearRows:
        """The rows of the line pack law, which are linear in `q`."""
        weight = self.capacity / len(linepack.terms)
        parts = [
            *((term.rows, weight, self.q[self.group]) for term in linepack.terms),
            *linepack.linear,
        ]
        rows, values, columns = np.hstack([np.broadcast_arrays(*part) for part in parts])
        where = rows.astype(int), columns.astype(int)
        matrix = sparse.csr_array((values, where), (linepack.size, len(self.box)))
        return LinearRows(matrix, *np.zeros((2, linepack.size)))

    def propagate(self) -> None:
        box = self.box
        ends = zip(box[self.p0], box[self.p1], strict=True)
        box.narrow(self.q, *(envelopes.g_of_mean(*end, self.fluid) for end in ends))

    def _beside(self, column: np.ndarray, planes: list[Plane], sign: float) -> Iterator[LinearRows]:
        """Keep `sign · column` below each plane in the pressures that is not much like the last."""
        corners = [(x, y) for x in self.box[self.p0] for y in self.box[self.p1]]
        last = np.array(np.inf)
        for plane in planes:
            heights = np.array([plane.at(*corner) for corner in corners])
            new = np.abs(heights - last).max(axis=0) > _WORTHWHILE * self.box.unit[column]
            terms = [
                (sign, column),
                (-sign * plane.first, self.p0),
                (-sign * plane.second, self.p1),
            ]
            yield linear_rows(len(self.box), terms, -np.inf, sign * plane.constant, new)
            last = np.where(new, heights, last)

    def rows(self, x: np.ndarray | None) -> Iterator[LinearRows]:
        """The envelopes over the present box, touching the laws at the point `x`."""
        p0, p1, sign = self.box[self.p0], self.box[self.p1], envelopes.bend_sign(self.fluid)
        mean = self.mean_range()
        middle = mean.at(0.5) if x is None else np.clip(self.mean(x), *mean)
        points = middle, mean.at(0.15), mean.at(0.85)
        yield from self._beside(self.q, [envelopes.tangent(p, self.fluid) for p in points], -sign)
        chords = envelopes.chords(envelopes.g_of_mean, p0, p1, self.fluid)
        yield from self._beside(self.q, chords, sign)


class FlowingPipeGroups(ParallelPipeGroups):
    """Groups with the columns `w`, `e` and `s` of the pipe law."""

    def __init__(self, bound: Binding, box: Box, fluid: Fluid) -> None:
        super().__init__(bound, box, fluid)
        self.flow = bound.columns.flow
        self.velocity_limits: list[NonlinearConstraint] = []
        self.rough = np.flatnonzero(np.isnan(self.pipe.friction))
        self.rise = (self.sign * self.pipe.rise)[self.first]
        #: Elevation adds `lift · (g(p0)² + g(p1)²)` to the fall of Φ.
        self.lift = laws.head(1.0, self.rise, self.fluid) / laws.p_over_z(1.0, self.fluid) ** 2
        unit, level = box.unit[self.q], box.high[self.p0]
        self.s, self.e = box.add(unit, self.step), box.add(unit, self.step)
        self.w = box.add(np.sqrt(unit * level), self.step)
        #: (side, slot, w or s, group): where planes were asked for.
        self.points = np.full((2, _SLOTS, 2, len(self.q)), np.nan)
        #: For each side, the planes that the points gave last.
        self._planes: dict[int, Plane] = {}

    def _drop(self) -> Range:
        """The range of p0 − p1."""
        p0, p1, e = (self.box[column] for column in (self.p0, self.p1, self.e))
        top = laws.p_over_z(np.maximum(p0.high, p1.high), self.fluid)
        bottom = laws.p_over_z(np.minimum(p0.low, p1.low), self.fluid)
        head = np.abs(self.lift) * top**2 / bottom
        return Range(
            np.maximum(p0.low - p1.high, e.low - head), np.minimum(p0.high - p1.low, e.high + head)
        )

    def propagate(self) -> None:
        """Narrow each column of the pipe law by the ranges of the others."""
        super().propagate()
        box, fluid = self.box, self.fluid
        p0, p1 = box[self.p0], box[self.p1]
        box.narrow(self.s, *(envelopes.mean_of_g(*end, fluid) for end in zip(p0, p1, strict=True)))
        heads = np.sort(
            [sum(laws.head(p[i], self.rise, fluid) for p in (p0, p1)) for i in (0, 1)], 0
        )
        falls = [
            laws.potential(p0[i], fluid) - laws.potential(p1[1 - i], fluid) - heads[1 - i]
            for i in (0, 1)
        ]
        noise = 1e-10 * laws.potential(p0.high, fluid)
        box.narrow(self.w, *envelopes.signed_root(np.array([falls[0] - noise, falls[1] + noise])))
        s = box[self.s]
        drops = [envelopes.drop_of(w, edge) for w in box[self.w] for edge in s]
        box.narrow(self.e, np.min(drops, axis=0), np.max(drops, axis=0))
        roots = [envelopes.signed_root(2 * e * edge) for e in box[self.e] for edge in s]
        box.narrow(self.w, np.min(roots, axis=0), np.max(roots, axis=0))

        ends = np.sort(self.sign * np.array(box[self.w[self.group]]), axis=0)
        box.narrow(self.flow, *(laws.flow_at_loss(w * np.abs(w), self.pipe, fluid) for w in ends))
        for limit in self.velocity_limits:
            size, room = limit.terms
            fastest = -room.function(box.high[room.arguments[0]])
            box.narrow(size.arguments[0], -fastest, fastest)
        roots = [self.sign * envelopes.root_of_loss(f, self.pipe, fluid) for f in box[self.flow]]
        box.narrow(self.w[self.group], *np.sort(roots, axis=0))

    def _remainder(self) -> np.ndarray:
        ranges = self.box[self.p0], self.box[self.p1], self._drop()
        return np.sort(self.lift * np.array(envelopes.lift_remainder(*ranges, self.fluid)), axis=0)

    def head(self) -> Range:
        """The range of `p0 − p1 − e`, the part of the drop that lifts the gas."""
        return Range(*np.sort(self.lift * np.array(self.box[self.s]), axis=0) + self._remainder())

    def links(self) -> Iterator[LinearRows]:
        """The rows that tie `e` to the pressures, `s` to `q`, and `w` to the flows."""
        box, fluid, width = self.box, self.fluid, len(self.box)
        ranges = box[self.p0], box[self.p1], self._drop()
        terms = [(1.0, self.p0), (-1.0, self.p1), (-1.0, self.e), (-self.lift, self.s)]
        yield linear_rows(width, terms, *self._remainder())
        yield linear_rows(
            width, [(1.0, self.s), (-1.0, self.q)], *envelopes.between_means(*ranges, fluid)
        )
        slope = envelopes.root_of_loss(np.ones(len(self.flow)), self.pipe, fluid)
        terms = [(self.sign, self.w[self.group]), (-slope, self.flow)]
        yield linear_rows(width, terms, 0.0, 0.0, ~np.isnan(self.pipe.friction))

    def _rough_rows(self, x: np.ndarray | None) -> LinearRows:
        """Bands around `w`, along its chord and along its slope at `x`."""
        rough, pipe = self.rough, take(self.pipe, self.rough)
        flow = self.box[self.flow[rough]]
        near = flow.at(0.5) if x is None else np.clip(x[self.flow[rough]], *flow)
        step = 0.02 * (flow.high - flow.low) + 1e-9
        ends = np.array([[flow.low - 1e-9, near - step], [flow.high, near + step]])
        roots = envelopes.root_of_loss(ends, pipe, self.fluid)
        slopes = (roots[1] - roots[0]) / (ends[1] - ends[0])
        terms = [(self.sign[rough], self.w[self.group[rough]]), (-slopes, self.flow[rough])]
        return linear_rows(
            len(self.box), terms, *envelopes.around_root(flow, slopes, pipe, self.fluid)
        )

    def _sides(self) -> Iterator[tuple[int, float, Range]]:
        """The drop is odd in `w`, so planes above it mirror those below."""
        w = self.box[self.w]
        yield from ((0, 1.0, w), (1, -1.0, w.mirrored()))

    def rows(self, x: np.ndarray | None) -> Iterator[LinearRows]:
        yield from super().rows(x)
        yield from self.links()
        box, s = self.box, self.box[self.s]
        if self.fluid.alpha:
            chords = envelopes.chords(envelopes.mean_of_g, box[self.p0], box[self.p1], self.fluid)
            yield from self._beside(self.s, chords, envelopes.bend_sign(self.fluid))
        if len(self.rough):
            yield self._rough_rows(x)
        for side, sign, w in self._sides():
            points = [(w.at(across), s.at(up)) for across, up in _FIXED_POINTS]
            if x is not None:
                points.append((sign * x[self.w], x[self.s]))
            at_w, at_s = np.array([*points, *self.points[side]]).transpose(1, 0, 2)
            used = ~np.isnan(at_w)
            at_w, at_s = np.clip(np.nan_to_num(at_w), *w), np.clip(np.nan_to_num(at_s), *s)
            planes = envelopes.under_drop(w, s, at_w, at_s)
            for k in range(1, len(used)):
                heights = np.where(used, planes.at(at_w[k], at_s[k]), -np.inf)
                used[k] &= heights[k] > heights[:k].max(axis=0) + self._slight(heights[k])
            terms = [(sign, self.e), (-sign * planes.first, self.w), (-planes.second, self.s)]
            yield linear_rows(len(box), terms, planes.constant, np.inf, used)
            spare = Plane(planes.first, planes.second, np.where(used, planes.constant, -np.inf))
            self._planes[side] = Plane(*(part[len(points) :] for part in spare))

    def _slight(self, drop: np.ndarray) -> np.ndarray:
        return _WORTHWHILE * (np.abs(np.nan_to_num(drop)) + 1e-2 * self.box.unit[self.e])

    def cut(self, x: np.ndarray) -> int:
        """Ask for planes where `x` lies outside the envelope, in place of the slackest ones."""
        count, s = 0, self.box[self.s]
        for side, sign, w in self._sides():
            point = sign * x[self.w], x[self.s]
            height = envelopes.under_drop(w, s, *point).at(*point)
            cut = np.flatnonzero(height > sign * x[self.e] + 2 * self._slight(height))
            slot = self._planes[side].at(*point).argmin(axis=0)
            self.points[side, slot[cut], :, cut] = np.transpose(point)[cut]
            count += len(cut)
        return count

    def complete(self, x: np.ndarray) -> None:
        super().complete(x)
        root = self.sign * envelopes.root_of_loss(x[self.flow], self.pipe, self.fluid)
        x[self.w], x[self.s] = (
            root[self.first],
            envelopes.mean_of_g(x[self.p0], x[self.p1], self.fluid),
        )
        x[self.e] = envelopes.drop_of(x[self.w], x[self.s])
