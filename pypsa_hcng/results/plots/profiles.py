"""Pressures, blends and flows: one line a component, or one along a route."""

from itertools import pairwise
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from pypsa_hcng.network.attributes import HYDRAULIC
from pypsa_hcng.results.plots import canvas
from pypsa_hcng.results.plots.canvas import Selection, named
from pypsa_hcng.results.plots.scene import BUS_RESULTS, Scene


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


def at_buses(
    selection: Selection, result: str, names: Any, ax: Axes | None, style: dict[str, Any]
) -> Axes:
    buses, (label, factor) = selection.kind("GasBus"), BUS_RESULTS[result]
    table = selection.table(buses, factor * buses[result])
    if names is not None:
        table = table[named("GasBus", names, buses.names)]
    ax = canvas.panel(ax, label, selection.title)
    return _draw(selection, table, "Gas bus", ax, style)


def flow(selection: Selection, names: Any, ax: Axes | None, style: dict[str, Any]) -> Axes:
    links = selection.kind("Pipeline") if names is None else selection.kind(*HYDRAULIC)
    table = selection.table(links, links.result("p0"))
    if names is not None:
        table = table[named("Pipeline", names, links.names)]
    ax = canvas.panel(ax, "Flow (MW)", selection.title)
    return _draw(selection, table, "Pipeline", ax, style)


def _path(scene: Scene, names: Any, at: int) -> tuple[list[int], np.ndarray]:
    """The buses on the shortest way through some named ones, and the km to each."""
    stops = scene.buses.names.get_indexer(named("GasBus", names, scene.buses.names)).tolist()
    if len(stops) < 2:
        raise ValueError(f"buses is {names!r}: give at least the first and the last of the route.")
    length = np.where(scene.kinds == "Pipeline", scene.links["length"][0], 0.0)
    graph, path = nx.empty_graph(len(scene.buses)), stops[:1]
    for link in np.argsort(-length):  # of parallel links, the shortest counts
        if scene.links.active[scene.steps[at], link]:
            graph.add_edge(*scene.ends[link].tolist(), weight=length[link])
    for first, last in pairwise(stops):
        if not nx.has_path(graph, first, last):
            ends = " to ".join(map(repr, scene.buses.names[[first, last]]))
            raise ValueError(f"No pipes lead from {ends}: name buses of one island.")
        path += nx.dijkstra_path(graph, first, last)[1:]
    return path, np.cumsum([0.0, *(graph.edges[ends]["weight"] for ends in pairwise(path))])


def route(scene: Scene, names: Any, snapshot: Any, ax: Axes | None) -> Axes:
    at = scene.position(snapshot)
    path, km = _path(scene, names, at)
    ax = canvas.panel(ax, BUS_RESULTS["pressure"][0])
    ax.plot(km, scene.result("pressure")[at, path], "o-", ms=4 * (len(path) < 50), label="pressure")
    lowest = scene.view.pressure_bounds[0][scene.steps[at], path]
    ax.plot(km, lowest, ":", color="C0", label="lowest allowed")
    twin = ax.twinx()
    twin.plot(km, scene.result("h2_fraction")[at, path], color="C1", label="hydrogen")
    twin.set_ylabel(BUS_RESULTS["h2_fraction"][0])
    twin.set_ylim(0, max(1.1 * twin.get_ylim()[1], 1))
    ends = " to ".join(scene.buses.names[[path[0], path[-1]]])
    words = f"Distance (km) from {ends}", scene.selection.title, scene.when(at)
    ax.set_xlabel(canvas.escape(", ".join(filter(None, words))))
    canvas.legend(ax, twin)
    return ax
