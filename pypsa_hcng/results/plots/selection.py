"""The results of one scenario and one period, as tables of snapshots by name."""

from typing import Any

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_hcng.network.attributes import KIND
from pypsa_hcng.network.errors import suggestion
from pypsa_hcng.network.report import solved_view
from pypsa_hcng.network.view import GasNetworkView, Rows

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
    chosen = pd.Index([str(x) for x in (names if pd.api.types.is_list_like(names) else [names])])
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
        """The rows of some kinds, which the figure cannot do without."""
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
