"""The gas network as an interactive page, on Plotly, which needs no map tiles and no server."""

import html
from typing import Any

import numpy as np
import plotly.graph_objects as go

from pypsa_hcng.results.plots.scene import BUS_RESULTS, LINK_RESULTS, Scene, Values, colour_range

_AT_BUSES = ("pressure", "h2_fraction", "wobbe_index", "demand")
_AT_LINKS = ("flow", "velocity")
#: A page holds at most this many values of a result. Beyond that, snapshots are left out evenly.
_MOST_VALUES = 250_000
_SYMBOLS = {"entry": ("triangle-up-open", "#d95f02"), "injection": ("diamond-open", "#e7298a")}


def _text(words: Any) -> str:
    """Plotly reads tags and entities in a text."""
    return html.escape(str(words), quote=False)


def _hover(labels: list[str]) -> str:
    """The name, then each value. `%{` in a user's label would start a placeholder."""
    lines = (
        f"{_text(x).replace('%{', '%&#123;')}: %{{customdata[{i}]:.5~g}}"
        for i, x in enumerate(labels)
    )
    return "<br>".join(["<b>%{text}</b>", *lines]) + "<extra></extra>"


class _Page:
    def __init__(self, scene: Scene, main: Values) -> None:
        self.scene, self.main, self.middles = scene, main, scene.xy[scene.ends].mean(axis=1)
        #: For the buses and for the links, the (snapshot, row) values that hovering shows.
        self.shown = [
            {known[name][0]: scene.result(name) for name in names}
            for known, names in ((BUS_RESULTS, _AT_BUSES), (LINK_RESULTS, _AT_LINKS))
        ]
        self.shown[not main.on_buses][main.label or "Value"] = main.data

    def changing(self, at: int) -> list[dict[str, Any]]:
        """What the traces of the buses, the links and the violations show in one snapshot."""
        scene, values = self.scene, self.main.data[at]
        on_links = values[scene.ends].mean(axis=1) if self.main.on_buses else values
        hovers = [
            np.stack([x[at] for x in part.values()], axis=1).astype("f4") for part in self.shown
        ]
        along = np.diff(scene.xy[scene.ends], axis=1)[:, 0] * np.sign(scene.flow[at])[:, None]
        angle = np.degrees(np.arctan2(along[:, 0], along[:, 1] * scene.aspect)).astype("f4")
        buses, links = (part[at] for part in scene.violations)
        outside = np.r_[scene.xy[buses], self.middles[links]]
        return [
            {
                "customdata": hovers[0],
                "marker": {"color": values.astype("f4") if self.main.on_buses else "white"},
            },
            {"customdata": hovers[1], "marker": {"color": on_links.astype("f4"), "angle": angle}},
            {"x": outside[:, 0], "y": outside[:, 1]},
        ]

    def traces(self, at: int) -> list[go.Scatter]:
        scene, size = self.scene, float(np.clip(14 * (40 / len(self.scene.buses)) ** 0.3, 5, 14))
        segments = np.pad(scene.xy[scene.ends], ((0, 0), (0, 1), (0, 0)), constant_values=np.nan)

        def points(name: str, xy: np.ndarray, **style: Any) -> go.Scatter:
            return go.Scatter(
                x=xy[:, 0],
                y=xy[:, 1],
                name=name,
                **{"mode": "markers", "hoverinfo": "skip"} | style,
            )

        def hovered(
            name: str, xy: np.ndarray, names: Any, shown: dict, **marker: Any
        ) -> go.Scatter:
            marker |= {"coloraxis": "coloraxis", "line": {"width": 0.5, "color": "#333"}}
            words = {"text": [_text(x) for x in names], "hovertemplate": _hover(list(shown))}
            return points(name, xy, marker=marker, hoverinfo=None, showlegend=False, **words)

        symbols = np.where(
            scene.kinds == "Pipeline",
            "arrow",
            np.where(scene.kinds == "Compressor", "pentagon", "square"),
        )
        changing = [
            hovered("buses", scene.xy, scene.buses.names, self.shown[0], size=size),
            hovered(
                "links",
                self.middles,
                scene.links.names,
                self.shown[1],
                size=0.8 * size,
                symbol=symbols,
            ),
            points(
                "outside a limit",
                scene.xy[:0],
                marker={"symbol": "circle-open", "size": 1.8 * size, "color": "#e41a1c"},
            ),
        ]
        marks = [
            points(
                name,
                scene.xy[where],
                marker={
                    "symbol": _SYMBOLS[name][0],
                    "color": _SYMBOLS[name][1],
                    "size": size + 12,
                    "line": {"width": 2},
                },
            )
            for name, where in scene.sources.items()
            if where.any()
        ]
        lines = points(
            "pipes",
            segments.reshape(-1, 2),
            mode="lines",
            line={"color": "#999", "width": 1.5},
            showlegend=False,
        )
        return [
            lines,
            *(x.update(y) for x, y in zip(changing, self.changing(at), strict=True)),
            *marks,
        ]


def explore(
    scene: Scene, color: Any, cmap: str, vmin: float | None, vmax: float | None
) -> go.Figure:
    """See `n.hcng.explore`."""
    page = _Page(scene, main := scene.values("color", color))
    low, high = colour_range(main.data, vmin, vmax)
    stride = -(-len(scene.steps) * (len(scene.buses) + len(scene.links)) // _MOST_VALUES)
    shown, hidden = range(0, len(scene.steps), stride), {"visible": False}
    figure = go.Figure(page.traces(0))
    figure.update_layout(
        template="plotly_white",
        title=_text(scene.selection.title),
        coloraxis={
            "colorscale": cmap,
            "cmin": low,
            "cmax": high,
            "colorbar": {"title": _text(main.label)},
        },
        xaxis=hidden,
        yaxis=hidden | {"scaleanchor": "x", "scaleratio": scene.aspect},
        legend={"orientation": "h", "y": 1.05},
        margin={"l": 20, "r": 20, "t": 50, "b": 20},
        hovermode="closest",
        dragmode="pan",
    )
    if len(shown) > 1:
        figure.frames = [
            go.Frame(
                data=[go.Scatter(x) for x in page.changing(at)], traces=[1, 2, 3], name=str(at)
            )
            for at in shown
        ]
        jump = {
            "mode": "immediate",
            "frame": {"duration": 0, "redraw": True},
            "transition": {"duration": 0},
        }
        steps = [
            {"label": _text(scene.when(at)), "method": "animate", "args": [[str(at)], jump]}
            for at in shown
        ]
        figure.update_layout(sliders=[{"steps": steps, "pad": {"l": 50, "r": 50, "t": 20}}])
    return figure
