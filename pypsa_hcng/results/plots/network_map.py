"""The gas network in one snapshot, as a picture."""

from dataclasses import dataclass
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.lines import Line2D
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar
from pyproj import Transformer

from pypsa_hcng.results.plots import canvas
from pypsa_hcng.results.plots.names import place_names
from pypsa_hcng.results.plots.scene import Scene, Values, colour_range

_MOST_LABELS = 25
#: The lowest z-order, which is above all that PyPSA's map draws.
_ON_TOP = 6
#: With more links than this, arrows stand only on those that carry most the furthest.
_MOST_ARROWS = 150
#: The marker and the colour of each mark. Other kinds of link are grey squares.
_MARKS = {
    "entry": ("^", "#d95f02"),
    "injection": ("D", "#e7298a"),
    "compressor": ("p", "#222222"),
    "regulator": ("v", "#666666"),
    "outside a limit": ("o", "#e41a1c"),
}


@dataclass(frozen=True)
class Style:
    """The arguments of `n.hcng.plot.map` that choose what it shows."""

    color: Any
    pipe_color: Any
    size: Any
    width: Any
    cmap: Any
    vmin: float | None
    vmax: float | None
    labels: bool | None
    marks: bool


def _share(values: np.ndarray) -> np.ndarray:
    size = np.nan_to_num(np.abs(values))
    return size / max(size.max(initial=0), 1e-9)


def _largest(values: Values, at: int) -> str:
    """A legend's words for the largest value, such as "1,200 MW"."""
    most = np.nan_to_num(np.abs(values.data[at])).max(initial=0)
    title, bracket, unit = values.label.removesuffix(")").partition(" (")
    figure = f"{most:,.0f}" if most >= 100 else f"{most:.3g}"
    return canvas.escape(f"{title.lower()} {figure} {unit}" if bracket else f"{title} {figure}")


class _Drawing:
    def __init__(self, scene: Scene, at: int, ax: Axes) -> None:
        self.scene, self.at, self.ax, self.xy = scene, at, ax, scene.xy
        #: Whether the axes are those of a geographic map, as PyPSA draws it with cartopy.
        self.is_projected = scene.in_degrees and hasattr(ax, "projection")
        if self.is_projected:
            project = Transformer.from_crs(4326, ax.projection, always_xy=True)  # type: ignore[attr-defined]
            self.xy = np.column_stack(project.transform(*scene.xy.T))
        self.scale = float(np.clip((40 / len(scene.buses)) ** 0.4, 0.2, 1))
        self.shown = scene.links.active[scene.steps[at]]
        self.segments, self.handles = self.xy[scene.ends], list[Line2D]()

    def links(self, width: Values, values: np.ndarray, **colours: Any) -> LineCollection:
        thick = (0.5 + self.scale) * (0.8 + 3.2 * _share(width.data[self.at]))
        out = ~self.scene.links.in_service[self.scene.steps[self.at]]
        lines = LineCollection(
            list(self.segments[self.shown]),
            linewidths=thick[self.shown],
            linestyles=[":" if x else "-" for x in out[self.shown]] or "-",
            capstyle="round",
            zorder=_ON_TOP,
            **colours,
        )
        lines.set_array(values[self.shown])
        self.ax.add_collection(lines)
        if self.shown.any():
            self.handles.append(
                Line2D([], [], color="0.55", lw=thick.max(), label=_largest(width, self.at))
            )
        return lines

    def arrows(self) -> None:
        flow, scale = self.scene.flow[self.at], max(self.scale, 0.5)
        along = (self.segments[:, 1] - self.segments[:, 0]) * np.sign(flow)[:, None]
        length = np.hypot(*along.T) * self.shown * (self.scene.kinds == "Pipeline")
        moving = (_share(flow) > 1e-4) & (np.abs(flow) > 1e-6) & (length > 0)
        if moving.sum() > _MOST_ARROWS:
            weight = length * np.abs(flow)
            moving &= weight >= np.sort(weight[moving])[-_MOST_ARROWS]
        if moving.any():
            self.ax.quiver(
                *self.segments[moving].mean(axis=1).T,
                *(along[moving] / length[moving, None]).T,
                angles="xy",
                pivot="mid",
                units="inches",
                scale_units="inches",
                headwidth=5,
                headlength=6,
                headaxislength=5,
                scale=1 / (0.12 * scale),
                width=0.02 * scale,
                color="0.15",
                edgecolor="white",
                linewidth=0.4,
                zorder=_ON_TOP + 1,
            )

    def _mark(self, name: str, xy: np.ndarray, filled: bool, area: float) -> None:
        if len(xy):
            marker, colour = _MARKS.get(name, ("s", "#999999"))
            face = colour if filled else "none"
            style: dict[str, Any] = {"facecolors": face, "edgecolors": colour, "linewidths": 1.4}
            self.ax.scatter(xy[:, 0], xy[:, 1], area, marker=marker, zorder=_ON_TOP + 3, **style)
            self.handles.append(
                Line2D([], [], ls="", marker=marker, mfc=face, mec=colour, label=name)
            )

    def marks(self) -> None:
        scene, middles, area = self.scene, self.segments.mean(axis=1), max(self.scale, 0.55) ** 2
        for name, where in scene.sources.items():
            self._mark(name, self.xy[where], False, (330 if name == "entry" else 190) * area)
        for kind in sorted(set(scene.kinds) - {"Pipeline"}):
            # A station is often as near to its buses as their dots are wide, so it is an outline.
            station = kind in ("Compressor", "Regulator")
            self._mark(
                kind.lower(),
                middles[(scene.kinds == kind) & self.shown],
                not station,
                (260 if station else 12) * area,
            )
        buses, links = (part[self.at] for part in scene.violations)
        self._mark(
            "outside a limit", np.r_[self.xy[buses], middles[links]], False, 260 * self.scale**2
        )

    def buses(self, size: Values | None, **colours: Any) -> Any:
        area: Any = 90 * self.scale**2
        if size is not None:
            area = area * (0.1 + 4 * _share(size.data[self.at]))
            key = {"marker": "o", "ms": area.max() ** 0.5, "label": _largest(size, self.at)}
            self.handles.append(Line2D([], [], ls="", color="0.55", **key))
        if not isinstance(colours["c"], str):  # a bus without a value must not hide one with
            area = area * np.where(np.isnan(colours["c"]), 0.3, 1)
        colours |= {"edgecolors": "0.2", "linewidths": 0.5 * self.scale * (self.scale > 0.3)}
        return self.ax.scatter(
            self.xy[:, 0], self.xy[:, 1], area, plotnonfinite=True, zorder=_ON_TOP + 2, **colours
        )

    def scale_bar(self) -> None:
        per_unit = self.scene.km_per_unit
        if np.isnan(per_unit) or not np.ptp(self.xy[:, 0]) > 0:
            return
        per_unit *= np.ptp(self.scene.xy[:, 0]) / np.ptp(self.xy[:, 0])
        wanted = per_unit * np.ptp(self.xy[:, 0]) / 4
        km = max(x for x in 10 ** np.floor(np.log10(wanted)) * np.array([1, 2, 5]) if x <= wanted)
        words = f"{km:g} km" if km >= 1 else f"{1000 * km:g} m"
        style: dict[str, Any] = {"frameon": False, "label_top": True, "fontproperties": {"size": 8}}
        # Above the axes, it covers nothing.
        style |= {"bbox_to_anchor": (0, 1), "bbox_transform": self.ax.transAxes, "borderpad": 0.5}
        self.ax.add_artist(
            AnchoredSizeBar(self.ax.transData, km / per_unit, words, "lower left", **style)
        )


def _colour_bar(ax: Axes, mappable: Any, values: Values) -> None:
    bar = ax.figure.colorbar(mappable, ax=ax, label=canvas.escape(values.label), shrink=0.8)
    bar.ax.ticklabel_format(useOffset=False)


def draw(scene: Scene, snapshot: Any, style: Style, ax: Axes | None) -> Axes:
    """Pipes take the colour of their buses, unless they have values of their own."""
    at, main = scene.position(snapshot), scene.values("color", style.color)
    own = None if style.pipe_color is None else scene.values("pipe_color", style.pipe_color, False)
    size = None if style.size is None else scene.values("size", style.size, True)
    width = scene.values("width", style.width, False)
    if own is not None and not main.on_buses:
        raise ValueError("color and pipe_color both colour the pipes: give color for the buses.")
    colours = {
        "cmap": plt.get_cmap(style.cmap).with_extremes(bad="0.75"),
        "norm": Normalize(*colour_range(main.data[at], style.vmin, style.vmax)),
    }
    if ax is None:
        ax = plt.subplots(figsize=(7.5, 5.5), layout="constrained")[1]
    drawing = _Drawing(scene, at, ax)
    if own is not None:
        second = plt.get_cmap("plasma").with_extremes(bad="0.75")
        norm = Normalize(*colour_range(own.data[at], None, None))
        _colour_bar(ax, drawing.links(width, own.data[at], cmap=second, norm=norm), own)
    else:
        values = main.data[at, scene.ends].mean(axis=1) if main.on_buses else main.data[at]
        lines = drawing.links(width, values, **colours)
    drawing.arrows()
    if style.marks:
        drawing.marks()
    dots = drawing.buses(
        size, **({"c": main.data[at], **colours} if main.on_buses else {"c": "white"})
    )
    _colour_bar(ax, dots if main.on_buses else lines, main)
    drawing.scale_bar()
    if not drawing.is_projected:
        ax.set_aspect(scene.aspect, "datalim")
        # A fixed aspect may use up the axes' margins, so the room for names counts as data.
        room = 0.05 * np.ptp(drawing.xy, axis=0)
        ax.update_datalim([drawing.xy.min(axis=0) - room, drawing.xy.max(axis=0) + room])
        ax.autoscale_view()
        ax.set_axis_off()
    place: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (0, 0), "ncols": 4}
    if drawing.handles:
        ax.legend(handles=drawing.handles, frameon=False, fontsize="small", **place)
    title = ", ".join(filter(None, (scene.selection.title, scene.when(at))))
    ax.set_title(canvas.escape(title), loc="right", fontsize="small")
    if style.labels or (style.labels is None and len(scene.buses) <= _MOST_LABELS):
        place_names(ax, list(scene.buses.names), drawing.xy, scene.ends[drawing.shown])
    return ax
