"""Names beside their points, placed so that none covers another."""

from collections.abc import Sequence
from itertools import product

import numpy as np
from matplotlib import patheffects
from matplotlib.axes import Axes
from matplotlib.text import Text

from pypsa_hcng.results.plots.canvas import escape

#: The places that are tried, as distances in points and directions. Far ones get a leader line.
_DISTANCES = (8, 20, 34)
_DIRECTIONS = ((1, 1), (1, -1), (-1, 1), (-1, -1), (1, 0), (-1, 0), (0, 1), (0, -1))
#: Half the side of the square around each point that stays clear, in points.
_CLEAR = 5


def place_names(ax: Axes, names: Sequence[str], xy: np.ndarray) -> None:
    """Name each point for which there is room. Do this last, as it measures the finished figure."""
    ax.figure.draw_without_rendering()  # type: ignore[union-attr]
    unit, pixels, frame = ax.figure.dpi / 72, ax.transData.transform(xy), ax.bbox.extents
    taken = np.c_[pixels - _CLEAR * unit, pixels + _CLEAR * unit]
    halo = [patheffects.withStroke(linewidth=2, foreground="white")]
    for name, point, pixel in zip(names, xy, pixels, strict=True):
        probe = Text(0, 0, escape(name), fontsize=8, figure=ax.figure)
        size = np.array(probe.get_window_extent().size) + 2 * unit
        for distance, direction in product(_DISTANCES, np.array(_DIRECTIONS)):
            offset = distance * direction / np.hypot(*direction)
            centre = pixel + offset * unit + direction * size / 2
            box = np.r_[centre - size / 2, centre + size / 2]
            covers = ((box[:2] < taken[:, 2:]) & (box[2:] > taken[:, :2])).all(axis=1).any()
            if not covers and (box[:2] > frame[:2]).all() and (box[2:] < frame[2:]).all():
                taken = np.vstack([taken, box])
                leader = {"arrowstyle": "-", "lw": 0.5, "color": "0.4", "shrinkA": 0}
                ax.annotate(
                    escape(name),
                    point,
                    tuple((centre - pixel) / unit),
                    textcoords="offset points",
                    ha="center",
                    va="center",
                    fontsize=8,
                    path_effects=halo,
                    arrowprops=leader if distance > _DISTANCES[0] else None,
                    zorder=6,
                ).set_in_layout(False)
                break
