"""Names beside their points, placed so that none covers another or seems to name another point."""

from collections.abc import Sequence

import numpy as np
from matplotlib import patheffects
from matplotlib.axes import Axes
from matplotlib.text import Text

from pypsa_hcng.results.plots.canvas import escape

#: The places that are tried, as distances in points and directions. Far ones get a leader line.
_NEAR = 8
_DISTANCES = np.repeat([_NEAR, 20, 34], 8)
_DIRECTIONS = np.tile(
    [(1, 1), (1, -1), (-1, 1), (-1, -1), (1, 0), (-1, 0), (0, 1), (0, -1)], (3, 1)
)
#: Half the side of the square around each point that stays clear, in points.
_CLEAR = 5
#: A place on a line, or nearer to another point, is as bad as one so many points further.
_ON_A_LINE = 20
#: A name without a leader line is at least this many points nearer to its point than to any other.
_UNMISTAKABLE = 3


def _gaps(boxes: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The (box, point) distances, which are 0 for a point inside a box."""
    outside = np.maximum(boxes[:, None, :2] - points, points - boxes[:, None, 2:])
    return np.linalg.norm(np.maximum(outside, 0), axis=2)


def _cross(boxes: np.ndarray, lines: np.ndarray) -> np.ndarray:
    """The (box, line) mask of which of the (line, end, xy) lines pass through which box."""
    start, along = lines[:, 0], lines[:, 1] - lines[:, 0]
    along = np.where(along == 0, 1e-9, along)
    a, b = (boxes[:, None, :2] - start) / along, (boxes[:, None, 2:] - start) / along
    enters, leaves = np.minimum(a, b).max(axis=2), np.maximum(a, b).min(axis=2)
    return np.maximum(enters, 0) < np.minimum(leaves, 1)


def place_names(ax: Axes, names: Sequence[str], xy: np.ndarray, ends: np.ndarray) -> None:
    """Name each point for which there is room, if possible clear of the lines between `ends`.

    Do this last, as it measures the finished figure.
    """
    ax.figure.draw_without_rendering()  # type: ignore[union-attr]
    unit = ax.figure.dpi / 72
    points, frame = ax.transData.transform(xy) / unit, np.array(ax.bbox.extents) / unit
    taken, lines = np.c_[points - _CLEAR, points + _CLEAR], points[ends]
    offsets = _DIRECTIONS * (_DISTANCES / np.hypot(*_DIRECTIONS.T))[:, None]
    halo = [patheffects.withStroke(linewidth=2, foreground="white")]
    for at, (name, point) in enumerate(zip(names, points, strict=True)):
        probe = Text(0, 0, escape(name), fontsize=8, figure=ax.figure)
        half = np.array(probe.get_window_extent().size) / unit / 2 + 1
        centres = point + offsets + _DIRECTIONS * half
        low, high = centres - half, centres + half
        boxes = np.c_[low, high]
        covers = (low[:, None] < taken[:, 2:]) & (high[:, None] > taken[:, :2])
        free = ~covers.all(axis=2).any(axis=1) & ((low > frame[:2]) & (high < frame[2:])).all(1)
        others = _gaps(boxes, np.delete(points, at, axis=0)).min(axis=1, initial=np.inf)
        free &= (_DISTANCES > _NEAR) | (others > _NEAR + _UNMISTAKABLE)
        if not free.any():
            continue
        leaders = np.stack([np.broadcast_to(point, offsets.shape), point + offsets], axis=1)
        names_so_far = taken[len(xy) :]
        flaws = [
            _cross(boxes, lines).any(axis=1),
            _cross(names_so_far, leaders).any(axis=0),
            others < _DISTANCES,
        ]
        cost = _DISTANCES + _ON_A_LINE * np.sum(flaws, axis=0)
        best = np.where(free, cost, np.inf).argmin()
        taken, lines = np.vstack([taken, boxes[best]]), np.vstack([lines, leaders[[best]]])
        leader = {"arrowstyle": "-", "lw": 0.5, "color": "0.4", "shrinkA": 0, "shrinkB": 0}
        ax.annotate(
            escape(name),
            xy[at],
            tuple(centres[best] - point),
            textcoords="offset points",
            ha="center",
            va="center",
            fontsize=8,
            path_effects=halo,
            arrowprops=leader | {"relpos": (1 - _DIRECTIONS[best]) / 2}
            if _DISTANCES[best] > _NEAR
            else None,
            zorder=10,
        ).set_in_layout(False)
