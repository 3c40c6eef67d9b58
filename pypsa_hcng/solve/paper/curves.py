"""Broken lines that stand in for curves: through points on them, or along their tangents.

Points have the shape (row, point) and rise along each row.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr
from linopy import Model

from pypsa_hcng.network import labels
from pypsa_hcng.numerics.derivatives import Array, partial
from pypsa_hcng.numerics.programme import LinearTerm

Curve = Callable[[Array], Array]
_RUNGS = 7
#: HiGHS ignores coefficients up to this size, and prints a warning for them.
_NEGLIGIBLE = 1e-9


def add_rows(m: Model, name: str, terms: Sequence[LinearTerm], sign: str, rhs: Array) -> None:
    """`labels.add_rows` without the negligible coefficients that very short segments have."""
    kept = [(np.where(np.abs(c) > _NEGLIGIBLE, c, 0.0), variables) for c, variables in terms]
    labels.add_rows(m, name, kept, sign, rhs)


@dataclass
class BrokenLine:
    """A place on a broken line: how far each segment is filled, or the weight of each point."""

    m: Model
    variables: np.ndarray
    weights: bool = False

    def tie(self, name: str, terms: Sequence[LinearTerm], sign: str, values: np.ndarray) -> None:
        """Add `Σ terms  sign  the line through values`."""
        rises = values - values[:, :1] if self.weights else np.diff(values, axis=1)
        along = list(zip(-rises.T, self.variables.T, strict=True))
        add_rows(self.m, name, [*terms, *along], sign, values[:, 0])


def _segments(m: Model, name: str, x: Sequence[LinearTerm], points: np.ndarray) -> BrokenLine:
    shape = len(points), points.shape[1] - 1
    line = BrokenLine(m, labels.add_variable(m, f"{name}_fill", np.zeros(shape), 1.0))
    line.tie(f"{name}_argument", x, "=", points)
    return line


def interpolation(
    m: Model, name: str, x: Sequence[LinearTerm], points: np.ndarray, sos2: bool = False
) -> BrokenLine:
    """Place `x` between two neighbouring points.

    Binaries make the segments fill in order. With `sos2` the solver is given that rule as a
    special ordered set instead. One segment needs neither.
    """
    if sos2 and points.shape[1] > 2:
        dims = f"{name}_index", f"{name}_point"
        coords = {dim: np.arange(size) for dim, size in zip(dims, points.shape, strict=True)}
        bounds = (xr.DataArray(np.full(points.shape, end), coords) for end in (0.0, 1.0))
        weights = m.add_variables(*bounds, name=f"HCNG-{name}_weight")
        m.add_sos_constraints(weights, 2, dims[1])
        line = BrokenLine(m, weights.labels.values, weights=True)
        add_rows(m, f"{name}_weights", [(1.0, w) for w in line.variables.T], "=", 1.0)
        line.tie(f"{name}_argument", x, "=", points)
        return line
    line = _segments(m, name, x, points)
    earlier, later = line.variables[:, :-1], line.variables[:, 1:]
    if earlier.size:
        full = labels.add_variable(m, f"{name}_full", np.zeros(earlier.shape), 1.0, integer=True)
        add_rows(m, f"{name}_filled", [(1.0, earlier), (-1.0, full)], ">=", 0.0)
        add_rows(m, f"{name}_begun", [(1.0, later), (-1.0, full)], "<=", 0.0)
    return line


def above_tangents(
    m: Model,
    name: str,
    x: Sequence[LinearTerm],
    y: Sequence[LinearTerm],
    curve: Curve,
    points: np.ndarray,
) -> None:
    """Keep `y` above a convex curve's tangents at `points`, and `x` between the outer two.

    The cuts are stated by the edges of their polygon, which takes two rows rather than one a cut.
    """
    values, slopes = curve(points), partial(curve, [points], 0)
    width, turn = np.diff(points), np.diff(slopes)
    meet = (slopes[:, 1:] * width - np.diff(values)) / np.where(turn > 0, turn, np.inf)
    meet = np.clip(meet, 0, width)
    corners = np.c_[points[:, 0], points[:, :-1] + meet, points[:, -1]]
    heights = np.c_[values[:, 0], values[:, :-1] + slopes[:, :-1] * meet, values[:, -1]]
    _segments(m, name, x, corners).tie(name, y, ">=", heights)


def evenly(low: Array, high: Array, segments: int) -> np.ndarray:
    """The ends of equal segments."""
    return np.linspace(low, high, segments + 1, axis=1)


def cut_points(low: np.ndarray, high: np.ndarray, accuracy: float) -> np.ndarray:
    """Points whose tangents lie at most `accuracy · (high − low)²` below the curve x²."""
    return evenly(low, high, int(np.ceil(0.5 / np.sqrt(accuracy))))


def refined(points: np.ndarray, centre: np.ndarray, finest: Array) -> np.ndarray:
    """Even points, and more that close in on `centre` until they are `finest` from it."""
    spacing = np.maximum(points[:, 1] - points[:, 0], 1e-300)
    rungs = np.geomspace(np.clip(finest, 1e-7 * spacing, spacing), spacing, _RUNGS + 1, axis=1)
    near = centre[:, None] + np.c_[-rungs[:, :-1], 0 * centre, rungs[:, :-1]]
    return np.sort(np.c_[points, np.clip(near, points[:, :1], points[:, -1:])], axis=1)
