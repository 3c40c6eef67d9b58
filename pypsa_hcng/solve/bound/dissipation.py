"""Planes in (w, e, s) below `w · e`, to which the work that friction takes is proportional."""

import numpy as np

from pypsa_hcng.solve.bound.envelopes import Range, drop_of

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
