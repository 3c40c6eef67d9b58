"""Planes that enclose the laws of a pipe over a box, element by element.

With g = p/Z, the pipe law reads `w|w| = 2 e s`: `w` is the signed root of the friction loss, `e`
the pressure drop that friction causes, and `s` the mean of g between the pressures at the ends.

The slopes of a plane are a matter of choice. Its constant is then the extreme of the law's
distance from it over the whole box, so that every plane is valid whatever its slopes.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pypsa_hcng.numerics.derivatives import Array
from pypsa_hcng.physics import laws
from pypsa_hcng.physics.gas import Fluid

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)
_BISECTIONS = 24
_CELLS = 24


class Range(NamedTuple):
    low: np.ndarray
    high: np.ndarray

    def at(self, share: float) -> np.ndarray:
        return self.low + share * (self.high - self.low)

    def mirrored(self) -> "Range":
        return Range(-self.high, -self.low)

    def sizes(self) -> "Range":
        """The range of the absolute value."""
        return Range(
            np.maximum(np.maximum(self.low, -self.high), 0), np.maximum(-self.low, self.high)
        )


class Plane(NamedTuple):
    """`first · x + second · y + constant`."""

    first: np.ndarray
    second: np.ndarray
    constant: np.ndarray

    def at(self, x: Array, y: Array) -> np.ndarray:
        return self.first * x + self.second * y + self.constant


def signed_root(x: Array) -> np.ndarray:
    return np.sign(x) * np.sqrt(np.abs(x))


def _slope(rise: np.ndarray, run: np.ndarray) -> np.ndarray:
    return np.where(run > 0, rise / np.where(run > 0, run, 1.0), 0.0)


def bend_sign(fluid: Fluid) -> float:
    """1 if g is convex, and -1 if it is concave, as for hydrogen-rich gas."""
    return 1.0 if fluid.alpha <= 0 else -1.0


def _g_slope(p: Array, fluid: Fluid) -> np.ndarray:
    return fluid.beta / (fluid.alpha * p + fluid.beta) ** 2


def _g_bend(p: Array, fluid: Fluid) -> np.ndarray:
    return -2 * fluid.alpha * fluid.beta / (fluid.alpha * p + fluid.beta) ** 3


def g_of_mean(p0: Array, p1: Array, fluid: Fluid) -> np.ndarray:
    """g at the mean pressure, to which line pack is proportional."""
    return laws.p_over_z((p0 + p1) / 2, fluid)


def mean_of_g(p0: Array, p1: Array, fluid: Fluid) -> np.ndarray:
    """(Φ(p0) − Φ(p1)) / (2 (p0 − p1)), by a quadrature that is exact to rounding."""
    pressures = ((p0 + p1) / 2)[..., None] + ((p0 - p1) / 2)[..., None] * _NODES
    return laws.p_over_z(pressures, fluid) @ _WEIGHTS / 2


def tangent(mean: np.ndarray, fluid: Fluid) -> Plane:
    """A plane in (p0, p1) below `g_of_mean`, or above it if g is concave."""
    slope = _g_slope(mean, fluid)
    return Plane(slope / 2, slope / 2, laws.p_over_z(mean, fluid) - slope * mean)


def chords(mean: Callable[..., np.ndarray], p0: Range, p1: Range, fluid: Fluid) -> list[Plane]:
    """The two planes in (p0, p1) above either mean, or below it if g is concave."""
    corner = [[mean(x, y, fluid) for y in p1] for x in p0]
    sign, planes = bend_sign(fluid), []
    for side in (0, 1):
        first = _slope(corner[1][side] - corner[0][side], p0.high - p0.low)
        second = _slope(corner[1 - side][1] - corner[1 - side][0], p1.high - p1.low)
        rest = [corner[i][j] - first * p0[i] - second * p1[j] for i in (0, 1) for j in (0, 1)]
        planes.append(Plane(first, second, sign * np.max(sign * np.array(rest), axis=0)))
    return planes


def _hull(p0: Range, p1: Range) -> Range:
    return Range(np.minimum(p0.low, p1.low), np.maximum(p0.high, p1.high))


def between_means(p0: Range, p1: Range, drop: Range, fluid: Fluid) -> Range:
    """The range of `mean_of_g − g_of_mean`, which is the error of the midpoint rule."""
    errors = [_g_bend(p, fluid) * d**2 / 24 for p in _hull(p0, p1) for d in drop.sizes()]
    return Range(np.min(errors, axis=0), np.max(errors, axis=0))


def lift_remainder(p0: Range, p1: Range, drop: Range, fluid: Fluid) -> Range:
    """The range of `(g(p0)² + g(p1)²) / (2 s) − s`, which elevation adds to the drop.

    It equals 2c + (c² + δ²) / s, with c the error of the trapezoid rule and 2δ = g(p0) − g(p1).
    """
    hull, most = _hull(p0, p1), drop.sizes().high
    c = np.max([np.abs(_g_bend(p, fluid)) for p in hull], axis=0) * most**2 / 12
    delta = np.max([_g_slope(p, fluid) for p in hull], axis=0) * most / 2
    return Range(-2 * c, 2 * c + (c**2 + delta**2) / laws.p_over_z(hull.low, fluid))


def drop_of(w: Array, s: Array) -> np.ndarray:
    """The drop `e` of the pipe law."""
    return w * np.abs(w) / (2 * s)


def _lowest_on_edge(slope: np.ndarray, w: Range, s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The least of `drop_of − slope · w` at a fixed `s`, and the `w` that has it."""
    inner = np.clip(np.maximum(slope, 0) * s, w.low, w.high)
    at_inner, at_end = (drop_of(x, s) - slope * x for x in (inner, w.low))
    return np.minimum(at_inner, at_end), np.where(at_inner < at_end, inner, w.low)


def _supported(first: np.ndarray, second: np.ndarray, w: Range, s: Range) -> Plane:
    """The highest plane with these slopes below the drop.

    For w < 0 the drop is concave, so the corners decide. For w > 0 it is convex and grows in
    proportion along rays, so the edges do.
    """
    lowest = [_lowest_on_edge(first, w, edge)[0] - second * edge for edge in s]
    for edge in w:
        inner = np.clip(edge / np.sqrt(np.maximum(-2 * second, 1e-300)), *s)
        lowest.append(drop_of(edge, inner) - first * edge - second * inner)
    return Plane(first, second, np.min(lowest, axis=0))


def under_drop(w: Range, s: Range, at_w: np.ndarray, at_s: np.ndarray) -> Plane:
    """A plane in (w, s) below the drop, as high as can be found at a point of the box.

    Where the flow cannot be negative, this is a tangent to the cone. Otherwise it leans on the
    corners of greatest backward flow.
    """
    at_w, at_s = np.clip(at_w, *w), np.clip(at_s, *s)
    upper = _slope(at_s - s.low, s.high - s.low)
    least, most = np.zeros(at_w.shape), w.sizes().high / s.low
    for _ in range(_BISECTIONS):
        first = (least + most) / 2
        touch = [_lowest_on_edge(first, w, edge)[1] for edge in s]
        steeper = (1 - upper) * touch[0] + upper * touch[1] < at_w
        least, most = np.where(steeper, first, least), np.where(steeper, most, first)
    heights = [_lowest_on_edge(most, w, edge)[0] for edge in s]
    leaning = _supported(most, _slope(heights[1] - heights[0], s.high - s.low), w, s)
    ratio = np.maximum(at_w, 0) / at_s
    touching = _supported(ratio, -(ratio**2) / 2, w, s)
    better = touching.at(at_w, at_s) >= leaning.at(at_w, at_s)
    return Plane(*(np.where(better, *pair) for pair in zip(touching, leaning, strict=True)))


def root_of_loss(flow: Array, pipe: laws.Geometry, fluid: Fluid) -> np.ndarray:
    """`w` at a flow. It is proportional to the flow unless friction follows from roughness."""
    return signed_root(laws.friction_loss(flow, pipe, fluid))


def around_root(flow: Range, slopes: np.ndarray, pipe: laws.Geometry, fluid: Fluid) -> Range:
    """The range of `root_of_loss − slope · flow`, for (slope, pipe) slopes.

    Between two knots `w` rises, while `w / flow` falls with the friction factor. That encloses it.
    """
    shares = np.linspace(0, 1, _CELLS + 1)[:, None] ** 2
    low, high = np.full(slopes.shape, np.inf), np.full(slopes.shape, -np.inf)
    for sign, part in ((1.0, flow), (-1.0, flow.mirrored())):
        start, end = np.maximum(part.low, 0), np.maximum(part.high, 0)
        knots = start + shares * (end - start)
        w = root_of_loss(knots, pipe, fluid)
        ratio, smooth = _slope(w, knots), knots[:-1] > 0
        for at in (knots[:-1], knots[1:]):
            for limit in (slice(None, -1), slice(1, None)):
                value = np.where(smooth, ratio[limit] * at, w[limit])
                rest = sign * (value - slopes[:, None] * at)
                low = np.where(part.high >= 0, np.minimum(low, rest.min(axis=1)), low)
                high = np.where(part.high >= 0, np.maximum(high, rest.max(axis=1)), high)
    return Range(low, high)


#: Slopes in `e` to try, in multiples of the `w` at which the plane touches.
_TILTS = np.array([-24.0, -12.0, -8.0, -5.0, -2.0, 0.0, 0.75, 1.3, 2.0])
_TOUCHES = np.array([1.0, 1.15, 1.4, 1.9, 3.0])


def work_of(w: np.ndarray, s: np.ndarray) -> np.ndarray:
    return w * drop_of(w, s)


def _root(x: np.ndarray) -> np.ndarray:
    return np.sqrt(np.maximum(x, 0))


def constant_under_work(slopes: np.ndarray, w: Range, s: Range) -> np.ndarray:
    """The least of `w·e − slopes · (w, e, s)` on the pipe law, over a box.

    The best `s` for a given `w` has a closed form. The best `w` is then an end of the range, or a
    stationary point with `s` at one of its ends or between them: each the root of a quadratic.
    """
    lowest, k = np.full(slopes[0].shape, np.inf), np.maximum(-2 * slopes[2], 1e-100)
    for sign, part in ((1.0, w), (-1.0, w.mirrored())):
        a, b = sign * slopes[0], sign * slopes[1]
        start, end = np.maximum(part.low, 0), np.maximum(part.high, 0)
        middle = 6 * k * b + 2 * a**2
        spread = 2 * np.abs(a) * _root(a**2 - 3 * k * b)
        candidates = [(b + _root(b**2 + 6 * a * edge)) / 3 for edge in s]
        for v in (
            start,
            end,
            *candidates,
            (middle + spread) / (9 * k),
            (middle - spread) / (9 * k),
        ):
            v = np.clip(v, start, end)
            height = v * v * (v - b) / 2
            inner = np.clip(_root(2 * height / k), *s)
            least = np.min([height / x - slopes[2] * x for x in (*s, inner)], axis=0) - a * v
            lowest = np.minimum(lowest, np.where(part.high >= 0, least, np.inf))
    return lowest


def touching(w: np.ndarray, s: np.ndarray, tilt: np.ndarray | float) -> np.ndarray:
    """The slopes of a plane that is tangent at (w, s), with the slope `tilt · w` in `e`."""
    slopes = (3 - 2 * tilt) * drop_of(w, s), tilt * w, (tilt - 1) * work_of(w, s) / s
    return np.array(np.broadcast_arrays(*slopes))


def under_work(w: Range, s: Range, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The slopes of the highest plane found at (w, e, s) points, and its height there."""
    at_w, at_e, at_s = point
    lossy = np.sign(at_e) * np.sqrt(2 * np.abs(at_e) * at_s)
    touches = np.vstack([_TOUCHES[:, None] * at_w, lossy, (lossy + at_w) / 2])
    slopes = touching(np.clip(touches, *w), at_s, _TILTS[:, None, None]).reshape(3, -1, len(at_w))
    heights = constant_under_work(slopes, w, s) + (slopes * point[:, None]).sum(axis=0)
    best, each = heights.argmax(axis=0), np.arange(len(at_w))
    return slopes[:, best, each], heights[best, each]
