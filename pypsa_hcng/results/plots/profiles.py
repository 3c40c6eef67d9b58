"""Pressures and flows: one line a component."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from pypsa_hcng.network.attributes import HYDRAULIC
from pypsa_hcng.results.plots import canvas
from pypsa_hcng.results.plots.canvas import Selection, named


def _by_name(ax: Axes, values: pd.Series, what: str, style: dict[str, Any]) -> None:
    dots: dict[str, Any] = {"marker": "o", "markersize": 6 if len(values) <= 40 else 2}
    label = canvas.escape(style.pop("label", ""))
    (line,) = ax.plot(values.to_numpy(), **(dots | style), label=label)
    line.set_linestyle("none")
    canvas.name_ticks(ax, values.index, most=30)
    ax.set_xlabel(what)


def _over_time(ax: Axes, x: np.ndarray, table: pd.DataFrame, style: dict[str, Any]) -> None:
    run = f" ({style.pop('label')})" if "label" in style else ""
    if len(table.columns) > canvas.MOST_NAMES:
        lines = [np.column_stack([x, column]) for column in table.to_numpy().T]
        label = canvas.escape(f"all {len(lines)}{run}")
        ax.add_collection(LineCollection(lines, colors="0.7", linewidths=0.6, label=label))
        peak, trough = table.max(), table.min()
        highest = peak.idxmax()
        table = table[[highest, trough.drop(highest).idxmin()]]
    for i, (name, values) in enumerate(table.items()):
        (line,) = ax.plot(x, values.to_numpy(), **style, label=canvas.escape(f"{name}{run}"))
        if not style.keys() & {"color", "c"}:
            line.set_color(f"C{i}")


def _draw(
    selection: Selection, table: pd.DataFrame, what: str, ax: Axes, style: dict[str, Any]
) -> Axes:
    if len(table) == 1:
        _by_name(ax, table.iloc[0], what, style)
    else:
        _over_time(ax, canvas.time_axis(ax, selection)[:-1], table, style)
    canvas.widen_flat_axis(ax, least=1e-5)
    canvas.legend(ax)
    return ax


def pressure(selection: Selection, names: Any, ax: Axes | None, style: dict[str, Any]) -> Axes:
    buses = selection.kind("GasBus")
    table = selection.table(buses, buses["pressure"])
    if names is not None:
        table = table[named("GasBus", names, buses.names)]
    ax = canvas.panel(ax, "Pressure (bar)", selection.title)
    return _draw(selection, table, "Gas bus", ax, style)


def flow(selection: Selection, names: Any, ax: Axes | None, style: dict[str, Any]) -> Axes:
    links = selection.kind("Pipeline") if names is None else selection.kind(*HYDRAULIC)
    table = selection.table(links, links.result("p0"))
    if names is not None:
        table = table[named("Pipeline", names, links.names)]
    ax = canvas.panel(ax, "Flow (MW)", selection.title)
    return _draw(selection, table, "Pipeline", ax, style)
