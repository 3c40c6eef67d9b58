"""What all figures share: the results of one scenario and period, the axes and the legends."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib import dates, ticker
from matplotlib.axes import Axes
from pypsa import Network

from pypsa_hcng.network.attributes import KIND
from pypsa_hcng.network.errors import as_names, suggestion
from pypsa_hcng.network.report import solved_view
from pypsa_hcng.network.view import GasNetworkView, Rows

#: The most names that a legend holds.
MOST_NAMES = 10
_ONE_PORT = ("Generator", "Load", "StorageUnit", "Store")
_BRANCHES = ("Link", "Process", "Line", "Transformer")


def _position(name: str, value: Any, choices: pd.Index | None) -> int:
    if value is None:
        return 0
    if choices is None:
        raise ValueError(f"{name} is {value!r}, but the network has no {name}s: leave it out.")
    if value not in choices:
        raise ValueError(f"{name} {value!r} has no results: {suggestion(value, choices.tolist())}")
    return choices.tolist().index(value)


def named(what: str, names: Any, present: pd.Index) -> pd.Index:
    """One name or several as an index, or an error for the first that is unknown."""
    chosen = pd.Index(as_names(names))
    if chosen.empty:
        raise ValueError(f"No {what} was named: give at least one, or None for all.")
    for name in chosen.difference(present, sort=False):
        raise ValueError(f"There is no {what} {name!r}: {suggestion(name, present)}")
    return chosen.unique()


class Selection:
    """What one figure shows of a solved network."""

    def __init__(self, n: Network, scenario: Any, period: Any) -> None:
        self.view: GasNetworkView = solved_view(n)[0]
        steps = self.view.steps
        snapshots, within, words = steps.snapshots, np.arange(len(steps.snapshots)), []
        periods = snapshots.unique(0) if n.has_periods else None
        at = _position("period", period, periods)
        if periods is not None:
            within = within[snapshots.get_level_values(0) == periods[at]]
            words.append(f"period {periods[at]}")
        at = _position("scenario", scenario, steps.scenarios)
        if steps.scenarios is not None:
            words.append(f"scenario {steps.scenarios[at]}")
        self.steps = at * len(snapshots) + within
        self.snapshots = snapshots.get_level_values(-1)[within]
        self.hours = steps.hours[self.steps, 0]
        #: Names the period and the scenario, if the network has any.
        self.title = ", ".join(words)

    def kind(self, *kinds: str) -> Rows:
        """The rows of some kinds, or an error if the network has none."""
        rows = self.view.kind(*kinds)
        if not len(rows):
            raise ValueError(f"The network has no {kinds[0]}, so there is nothing to plot.")
        return rows

    def table(self, rows: Rows, values: np.ndarray) -> pd.DataFrame:
        """(step, row) values as a table."""
        return pd.DataFrame(values[self.steps], self.snapshots, rows.names)

    def supplies(self, buses: Any) -> tuple[pd.DataFrame, np.ndarray]:
        """Every port on some buses, and the (snapshot, port) power in MW that it puts into them."""
        ports, powers = [], []
        for component in (*_ONE_PORT, *_BRANCHES):
            rows = self.view.rows(component)
            for port in ("",) if component in _ONE_PORT else self.view.n.c[component].ports:
                on = pd.Index(rows.text(f"bus{port}")).isin(buses)
                if not on.any():
                    continue
                sign = rows["sign"] if component in _ONE_PORT else -1.0
                powers.append((sign * rows.result(f"p{port}") * rows.active)[self.steps][:, on])
                about = {
                    "component": component,
                    "name": rows.names,
                    "port": str(port),
                    "bus": rows.text(f"bus{port}"),
                    "kind": rows.text(KIND),
                    "carrier": rows.text("carrier"),
                }
                ports.append(pd.DataFrame(about)[on])
        return pd.concat(ports, ignore_index=True), np.hstack(powers)


def escape(text: Any) -> str:
    """A user's text, safe from mathtext and from the legend's rule that hides a leading "_"."""
    text = str(text).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def panel(ax: Axes | None, ylabel: str, title: str = "") -> Axes:
    """The given axes or new ones, with a label and a light grid."""
    if ax is None:
        ax = plt.subplots(figsize=(7, 3.8), layout="constrained")[1]
    ax.set_ylabel(ylabel)
    ax.grid(alpha=0.25)
    ax.set_axisbelow(True)
    if ax.get_yscale() == "linear":
        formatter = ticker.ScalarFormatter(useOffset=False)
        formatter.set_scientific(False)  # a factor above the axis would lie under the legend
        ax.yaxis.set_major_formatter(formatter)
    if title:
        ax.set_title(escape(title), loc="right", fontsize="small")
    return ax


def legend(ax: Axes, *twins: Axes) -> None:
    """A legend that covers no data: to the right, or above if a second axis is there."""
    handles = [h for each in (ax, *twins) for h in each.get_legend_handles_labels()[0]]
    place: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1)}
    if twins:
        place = {"loc": "lower left", "bbox_to_anchor": (0, 1), "ncols": 4, "borderaxespad": 0}
        if title := ax.get_title("right"):
            ax.set_title(title, loc="right", fontsize="small", pad=20)
    if handles:
        ax.legend(handles=handles, frameon=False, fontsize="small", **place)


def name_ticks(ax: Axes, names: Any, most: int) -> None:
    """Label the positions 0, 1, ... of the x axis, skipping some if there are too many."""
    at = np.arange(0, len(names), -(-len(names) // most))
    labels = [escape(names[i]) for i in at]
    crowded = len(labels) * max(map(len, labels)) > 50
    slant: dict[str, Any] = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
    ax.set_xticks(at, labels, **(slant if crowded else {}))


def time_axis(ax: Axes, selection: Selection) -> np.ndarray:
    """Set up the x axis, and return where each snapshot starts and where the last one ends.

    Snapshots with gaps between them, such as typical days, are drawn side by side.
    """
    snapshots, count = selection.snapshots, len(selection.snapshots)
    dated = isinstance(snapshots, pd.DatetimeIndex)
    ax.set_xlabel("Time" if dated else "Snapshot")
    if count > 1 and (dated or pd.api.types.is_numeric_dtype(snapshots)):
        x = dates.date2num(snapshots.tz_localize(None)) if dated else snapshots.to_numpy(float)
        widths, weighted = np.diff(x), selection.hours / (24 if dated else 1)
        even = np.allclose(widths, widths[0], rtol=1e-4)
        if widths.min() > 0 and (even or np.allclose(widths, weighted[:-1], rtol=1e-4)):
            locator = dates.AutoDateLocator(minticks=3, maxticks=8)
            ax.xaxis.set_major_locator(locator if dated else ticker.MaxNLocator(integer=True))
            if dated:
                ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, show_offset=False))
                ax.set_xlabel(f"Time from {snapshots[0]:%Y-%m-%d}")
            return np.append(x, x[-1] + (widths[0] if even else weighted[-1]))
    name_ticks(ax, snapshots.strftime("%Y-%m-%d %H:%M") if dated else snapshots, most=8)
    return np.arange(count + 1.0) - (0.5 if count == 1 else 0)


def widen_flat_axis(ax: Axes, least: float = 1e-3) -> None:
    """Widen a y axis that would magnify the solver's noise on a constant value."""
    low, high = ax.get_ylim()
    margin = least * max(abs(low), abs(high), 1e-3)
    if high - low < margin:
        ax.set_ylim(low - 10 * margin, high + 10 * margin)
