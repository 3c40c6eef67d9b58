"""The gas network in one snapshot, with a layout for buses that have no coordinates."""

from contextlib import suppress
from itertools import cycle
from typing import Any

import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D
from scipy.sparse.csgraph import shortest_path

from pypsa_hcng.network.attributes import HYDRAULIC, KIND
from pypsa_hcng.network.errors import suggestion
from pypsa_hcng.results.plots import canvas
from pypsa_hcng.results.plots.canvas import Selection

#: Above this many buses, evening out the distances takes too long.
_MOST_REFINED = 300
_GOLDEN_ANGLE = np.pi * (3 - 5**0.5)


def _spiral(count: int) -> np.ndarray:
    """Unit vectors, no two of which point the same way."""
    angle = _GOLDEN_ANGLE * np.arange(count)
    return np.column_stack([np.cos(angle), np.sin(angle)])


def _principal_axes(points: np.ndarray) -> np.ndarray:
    """The two widest axes of a cloud of points, the widest first."""
    vectors, sizes, _ = np.linalg.svd(points - points.mean(axis=0), full_matrices=False)
    return vectors[:, :2] * sizes[:2]


def _from_connections(graph: nx.Graph) -> np.ndarray:
    """Pivot multidimensional scaling of the hop counts, refined by Kamada and Kawai's method."""
    size = len(graph)
    if size < 3:
        return np.column_stack([np.arange(size, dtype=float), np.zeros(size)])
    islands = [min(island) for island in nx.connected_components(graph)]
    graph.add_weighted_edges_from((islands[0], other, 2) for other in islands[1:])
    pivots = np.unique(np.linspace(0, size - 1, 50).astype(int))
    matrix = nx.to_scipy_sparse_array(graph, range(size), dtype=float)
    squares = shortest_path(matrix, directed=False, indices=pivots).T ** 2
    xy = _principal_axes(squares - squares.mean(axis=1, keepdims=True))
    # Buses that hang on the same neighbour would otherwise coincide.
    xy = xy / np.abs(xy).max() + _spiral(size) * 0.1 / size**0.5
    if size <= _MOST_REFINED:
        refined = nx.kamada_kawai_layout(graph, pos=dict(enumerate(xy)))
        xy = np.array([refined[bus] for bus in range(size)])
    return _principal_axes(xy)


def _has_coordinates(xy: np.ndarray) -> np.ndarray:
    """Mask of the buses with coordinates. PyPSA's default, (0, 0), counts if one bus has it."""
    origin = (xy == 0).all(axis=1)
    placed = np.isfinite(xy).all(axis=1) & ~origin
    if origin.sum() == 1 and placed.any():
        nearest = np.abs(xy[placed]).max(axis=1).min()
        placed |= origin & (placed.sum() == 1 or nearest <= 2 * np.ptp(xy[placed], axis=0).max())
    return placed


def positions(xy: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, bool]:
    """A point for each bus, and whether these are the network's own coordinates.

    `ends` has the positions of the two buses of each connection.
    """
    graph = nx.empty_graph(len(xy))
    graph.add_edges_from(ends.tolist())
    placed = _has_coordinates(xy)
    extent = np.ptp(xy[placed], axis=0).max() if placed.any() else 0.0
    if extent == 0 or placed.mean() < 0.5:
        return _from_connections(graph), False
    xy, offsets = xy.copy(), 0.06 * extent * _spiral(len(xy))
    xy[~placed] = xy[placed].min(axis=0) + offsets[~placed]
    graph.add_edges_from(("placed", bus) for bus in np.flatnonzero(placed).tolist())
    for neighbour, bus in nx.bfs_edges(graph, "placed"):
        if not placed[bus]:
            xy[bus] = xy[neighbour] + offsets[bus]
    return xy, True


#: The label of each bus result, and the factor to its unit.
_BUS_RESULTS = {
    "pressure": ("Pressure (bar)", 1),
    "h2_fraction": ("Hydrogen (% by volume)", 100),
    "wobbe_index": ("Wobbe index (MJ/m³)", 1),
    "co2_intensity": ("CO₂ intensity (t/MWh)", 1),
}
_LINE_COLOURS = dict(
    zip(HYDRAULIC, cycle(("0.65", "C3", "C1", "C6", "C5", "C4", "C2", "C9")), strict=False)
)
_MOST_LABELS = 25


def _bus_values(selection: Selection, color: str) -> np.ndarray:
    if color not in _BUS_RESULTS:
        raise ValueError(f"color is {color!r}: {suggestion(color, _BUS_RESULTS)}")
    values = selection.kind("GasBus")[color][selection.steps]
    if color not in selection.view.n.c.buses.dynamic or np.isnan(values).all():
        raise ValueError(f"The gas buses have no {color} result: solve with n.hcng.optimize().")
    return values * _BUS_RESULTS[color][1]


def _position(snapshots: pd.Index, snapshot: Any) -> int:
    with suppress(KeyError, TypeError, ValueError, pd.errors.InvalidIndexError):
        dated = isinstance(snapshots, pd.DatetimeIndex) and isinstance(snapshot, str)
        return int(snapshots.get_loc(pd.Timestamp(snapshot) if dated else snapshot))
    raise ValueError(
        f"snapshot {snapshot!r} has no results: give one from {snapshots[0]} to {snapshots[-1]}."
    )


def _connections(
    ax: Axes, segments: np.ndarray, flow: np.ndarray, kinds: np.ndarray, scale: float
) -> None:
    """Lines as wide as their flow, with an arrow on each that carries gas."""
    most = np.abs(flow).max()
    share = np.abs(flow) / max(most, 1e-6)
    widths, colours = scale * (0.8 + 4.2 * share), [_LINE_COLOURS[kind] for kind in kinds]
    ax.add_collection(LineCollection(list(segments), linewidths=widths, colors=colours, zorder=1))
    along = (segments[:, 1] - segments[:, 0]) * np.sign(flow)[:, None]
    length = np.hypot(*along.T)
    moving = (share > 1e-4) & (np.abs(flow) > 1e-6) & (length > 0)
    if moving.any():
        ax.quiver(
            *segments[moving].mean(axis=1).T,
            *(along[moving] / length[moving, None]).T,
            angles="xy",
            pivot="mid",
            units="inches",
            scale_units="inches",
            scale=1 / (0.12 * scale),
            width=0.02 * scale,
            headwidth=5,
            headlength=6,
            headaxislength=5,
            color="0.15",
            zorder=2,
        )
    handles = [
        Line2D([], [], color=colour, linewidth=2, label=kind.lower())
        for kind, colour in _LINE_COLOURS.items()
        if kind in kinds and kind != "Pipeline"
    ]
    figure = f"{most:,.0f}" if most >= 100 else f"{most:.3g}"
    handles.append(
        Line2D([], [], color=_LINE_COLOURS["Pipeline"], lw=5 * scale, label=f"{figure} MW")
    )
    place: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (0, 0), "ncols": 5}
    ax.legend(handles=handles, frameon=False, fontsize="small", **place)


def draw(
    selection: Selection, color: str, snapshot: Any, labels: bool | None, ax: Axes | None
) -> Axes:
    values = _bus_values(selection, color)
    buses, links = selection.view.buses, selection.view.kind(*HYDRAULIC)
    flows = links.result("p0")[selection.steps]
    busiest = int(np.abs(flows).sum(axis=1).argmax())
    at = busiest if snapshot is None else _position(selection.snapshots, snapshot)
    ends = np.column_stack([links.bus("bus0"), links.bus("bus1")])
    joined = (ends >= 0).all(axis=1)
    xy, given = positions(np.column_stack([buses["x"][0], buses["y"][0]]), ends[joined])

    if ax is None:
        ax = plt.subplots(figsize=(7.5, 5.5), layout="constrained")[1]
    scale = float(np.clip((40 / len(buses)) ** 0.4, 0.25, 1))
    if (on := links.active[selection.steps[at]] & joined).any():
        _connections(ax, xy[ends[on]], flows[at, on], links.text(KIND)[on], scale)
    dots = ax.scatter(
        xy[:, 0],
        xy[:, 1],
        c=values[at],
        s=90 * scale**2,
        edgecolors="0.2",
        linewidths=0.5 * scale,
        plotnonfinite=True,
        zorder=3,
    )
    low, high = dots.get_clim()
    if high - low < (margin := max(1e-5 * abs(high), 1e-5)):  # do not magnify solver noise
        dots.set_clim(max(low - 1000 * margin, 0), high + 1000 * margin)
    bar = ax.figure.colorbar(dots, ax=ax, label=_BUS_RESULTS[color][0], shrink=0.8)
    bar.ax.ticklabel_format(useOffset=False)
    if labels or (labels is None and len(buses) <= _MOST_LABELS):
        for name, point in zip(buses.names, xy, strict=True):
            ax.annotate(canvas.escape(name), point, (5, 6), textcoords="offset points", fontsize=8)

    in_degrees = given and (np.abs(xy) <= (180, 85)).all()
    ax.set_aspect(1 / np.cos(np.radians(xy[:, 1].mean())) if in_degrees else 1, "datalim")
    ax.margins(0.08)
    ax.set_axis_off()
    when = selection.snapshots[at]
    when = f"{when:%Y-%m-%d %H:%M}" if isinstance(when, pd.Timestamp) else f"snapshot {when}"
    title = ", ".join(filter(None, (selection.title, when)))
    ax.set_title(canvas.escape(title), loc="right", fontsize="small")
    return ax
