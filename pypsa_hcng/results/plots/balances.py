"""Energy balances: the station's, and the gas network's with its line pack."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pypsa_hcng.kinds import companions
from pypsa_hcng.network.attributes import HYDRAULIC
from pypsa_hcng.results.plots import canvas
from pypsa_hcng.results.plots.canvas import Selection, named

#: The ports whose buses make up each balance of a station.
_STATION = {
    "Power": (("Electrolyzer", "bus0"), ("Methanator", "power_bus")),
    "Natural gas": (("MixingZone", "bus_gas"), ("Methanator", "bus1")),
    "Hydrogen": (
        ("Electrolyzer", "bus1"),
        ("Methanator", "bus0"),
        ("MixingZone", "bus_h2"),
        ("HydrogenStorage", "bus"),
        ("Injection", "bus0"),
    ),
}
#: Power below this, in MW, is the solver's noise.
_NOISE = 1e-5


def _group_smallest(table: pd.DataFrame) -> pd.DataFrame:
    """Sum the smallest columns so that a legend can name the rest."""
    if len(table.columns) <= canvas.MOST_NAMES:
        return table
    largest = table.abs().sum().nlargest(canvas.MOST_NAMES - 1).index
    rest = table.drop(columns=largest)
    return table[largest].assign(**{f"{len(rest.columns)} others": rest.sum(axis=1)})


def _balance(selection: Selection, buses: set[str]) -> pd.DataFrame:
    """What each component puts into some buses; each carrier, if the components are many."""
    ports, power = selection.supplies(buses)
    compression = (ports["kind"] == "Electrolyzer") & (ports["port"] == "2")
    shared = ports.groupby("name")["component"].transform("nunique") > 1
    names = ports["name"].mask(shared, ports["name"] + " (" + ports["component"] + ")")
    groups = ports["carrier"].mask(ports["carrier"] == "", ports["component"])
    for labels in (names, groups):
        labels = labels.mask(compression, labels + " compression")
        table = pd.DataFrame(power.T).groupby(labels.to_numpy(), sort=False).sum().T
        table = table.loc[:, table.abs().max() > _NOISE]
        if len(table.columns) <= canvas.MOST_NAMES:
            break
    return _group_smallest(table)


def _stack(ax: Axes, edges: np.ndarray, table: pd.DataFrame, colours: dict[Any, Any]) -> None:
    """Stack positive values upward and negative ones downward."""
    palette = plt.colormaps["tab20"](np.r_[0:20:2, 1:20:2])
    above, below = np.zeros((2, len(table)))
    for name, values in table.items():
        colour = colours.setdefault(name, palette[len(colours) % len(palette)])
        up, down = above + np.maximum(values, 0), below + np.minimum(values, 0)
        ax.stairs(up, edges, baseline=above, fill=True, color=colour, label=canvas.escape(name))
        ax.stairs(down, edges, baseline=below, fill=True, color=colour)
        above, below = np.asarray(up), np.asarray(down)
    ax.axhline(0, color="black", linewidth=0.6)
    ax.use_sticky_edges = False
    ax.set_xlim(edges[0], edges[-1])
    if table.empty:
        ax.text(0.5, 0.6, "idle", transform=ax.transAxes, ha="center", color="0.4")


def station(selection: Selection) -> Figure:
    panels = []
    for carrier, ends in _STATION.items():
        buses = {bus for kind, end in ends for bus in selection.view.kind(kind).text(end)} - {""}
        if buses:
            balance = _balance(selection, buses)
            panels.append((f"{carrier} balance", "Supply (+) and use (−) (MW)", balance))
    if len(tanks := selection.view.kind("HydrogenStorage")):
        level = _group_smallest(selection.table(tanks, tanks.result("state_of_charge")))
        panels.append(("Hydrogen storage", "Level after each snapshot (MWh)", level))
    if not panels:
        raise ValueError(
            "The network has no station to plot: it has no Electrolyzer, Methanator, MixingZone, "
            "Injection or HydrogenStorage."
        )
    shape = (2, 2) if len(panels) == 4 else (len(panels), 1)
    figure = plt.figure(figsize=(6.5 * shape[1], 3.3 * shape[0]), layout="constrained")
    colours: dict[Any, Any] = {}
    for i, (title, ylabel, table) in enumerate(panels, start=1):
        ax = canvas.panel(figure.add_subplot(*shape, i), ylabel, selection.title)
        ax.set_title(title, loc="left")
        _stack(ax, canvas.time_axis(ax, selection), table, colours)
        canvas.legend(ax)
    return figure


def _exchange(selection: Selection) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    """The ports through which gas enters or leaves, their power, and the fuel burnt within."""
    ports, power = selection.supplies(selection.kind("GasBus").names)
    carrying = ports["kind"].isin(HYDRAULIC).to_numpy()
    outside = ~carrying & (ports["kind"] != companions.LINEPACK.kind).to_numpy()
    return ports[outside], power[:, outside], -power[:, carrying].sum(axis=1)


def injection(selection: Selection, ax: Axes | None) -> Axes:
    _, power, fuel = _exchange(selection)
    entering, leaving = np.maximum(power, 0).sum(axis=1), np.maximum(-power, 0).sum(axis=1) + fuel
    ax = canvas.panel(ax, "Gas (MW)", selection.title)
    edges = canvas.time_axis(ax, selection)
    ax.stairs(entering, edges, baseline=None, color="C0", linewidth=1.8, label="injection")
    ax.stairs(leaving, edges, baseline=None, color="black", linestyle="--", label="demand")
    for bound, colour, label in (
        (np.maximum, "C0", "into line pack"),
        (np.minimum, "C1", "out of line pack"),
    ):
        edge = bound(entering, leaving)
        ax.stairs(edge, edges, baseline=leaving, fill=True, alpha=0.25, color=colour, label=label)
    ax.use_sticky_edges = False
    ax.autoscale_view()
    canvas.widen_flat_axis(ax)
    canvas.legend(ax)
    return ax


def _entry_weights(selection: Selection) -> pd.Series:
    """The energy that enters at each bus, or 1 for each gas bus if none does."""
    ports, power, _ = _exchange(selection)
    zones = selection.view.kind("MixingZone")
    source = ports["name"].map(dict(zip(zones.names, zones.text("bus_gas"), strict=True)))
    buses = np.where(ports["kind"] == "MixingZone", source, ports["bus"])
    weights = pd.Series(selection.hours @ np.maximum(power, 0)).groupby(buses).sum()
    weights = weights[weights > max(_NOISE, 1e-6 * weights.sum())]
    return weights if len(weights) else pd.Series(1.0, selection.view.buses.names)


def linepack(selection: Selection, bus: Any, ax: Axes | None) -> Axes:
    pipes, buses = selection.kind("Pipeline"), selection.view.rows("Bus")
    total = selection.table(pipes, pipes.result("linepack")).sum(axis=1).to_numpy()
    weights = (
        _entry_weights(selection) if bus is None else pd.Series(1.0, named("Bus", bus, buses.names))
    )
    prices = selection.table(buses, buses.result("marginal_price"))[weights.index]
    price = prices.to_numpy() @ (weights / weights.sum()).to_numpy()
    where = f"bus “{weights.index[0]}”" if len(weights) == 1 else "the entries"

    ax = canvas.panel(ax, "Line pack (MWh)", selection.title)
    edges = canvas.time_axis(ax, selection)
    # Line pack is the content at the end of its snapshot.
    x = edges[1:] if len(total) > 1 else [edges.mean()]
    ax.plot(x, total, color="C0", marker="o" if len(total) <= 48 else "", ms=3, label="line pack")
    canvas.widen_flat_axis(ax, least=1e-5)
    twins = []
    if np.nan_to_num(selection.view.n.c.buses.dynamic.marginal_price.to_numpy(float)).any():
        twins.append(twin := ax.twinx())
        label = canvas.escape(f"price at {where}")
        twin.stairs(price, edges, baseline=None, color="C1", linewidth=1.5, label=label)
        twin.set_ylabel("Gas price (currency/MWh)")
        twin.ticklabel_format(axis="y", useOffset=False)
        canvas.widen_flat_axis(twin)
    canvas.legend(ax, *twins)
    return ax
