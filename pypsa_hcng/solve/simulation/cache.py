"""Checking a network and reading its arrays, once for as long as only `p_set` changes.

Both take far longer than the solve, and a study simulates one network under many loads. Nothing
here is trusted without comparing it with the network's tables.
"""

import weakref
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_hcng.inputs import network_checks
from pypsa_hcng.network import settings, tables
from pypsa_hcng.network.options import Options
from pypsa_hcng.network.view import GasNetworkView, Rows
from pypsa_hcng.results import write

#: The series that a simulation writes or drops, beside those of `write.our_series`.
_RESULTS = (
    *("p", "e", "p_store", "p_dispatch", "state_of_charge", "marginal_price"),
    *(f"p{port}" for port in range(10)),
)
_UNREAD = ("SubNetwork", "Shape", "LineType", "TransformerType", "GlobalConstraint")


class _KeptRows(Rows):
    """Rows that remember their buses and texts, and can forget their set points and results."""

    def __init__(self, rows: Rows) -> None:
        vars(self).update(vars(rows))
        self._texts: dict[str, np.ndarray] = {}
        self._buses: dict[str, np.ndarray] = {}
        self._places = self.view.n.c[self.component].static.index.get_indexer(self.index)

    def text(self, name: str) -> np.ndarray:
        if name not in self._texts:
            self._texts[name] = super().text(name)
        return self._texts[name]

    def bus(self, name: str) -> np.ndarray:
        if name not in self._buses:
            self._buses[name] = super().bus(name)
        return self._buses[name]

    def forget(self, names: set[str]) -> None:
        self._cache = {name: kept for name, kept in self._cache.items() if name not in names}

    def renew_set_points(self) -> None:
        if "p_set" in self.static and len(self):
            now = tables.numbers(self.view.n.c[self.component].static, "p_set")[self._places]
            if not np.array_equal(now, tables.numbers(self.static, "p_set"), equal_nan=True):
                self.static = self.static.assign(p_set=now)


class SimulationGrid(GasNetworkView):
    """A grid that selects each set of rows once."""

    @cached_property
    def _kept(self) -> dict[tuple, _KeptRows]:
        return {}

    @cached_property
    def _names(self) -> dict[str, pd.Index]:
        return {
            c.name: tables.row_names(c.static).astype(object) for c in self.n.components.values()
        }

    def kind(self, *kinds: str) -> Rows:
        if kinds not in self._kept:
            self._kept[kinds] = _KeptRows(super().kind(*kinds))
        return self._kept[kinds]

    def rows(self, component: str, names: pd.Index | None = None) -> Rows:
        key = component, None if names is None else tuple(names.tolist())
        if key not in self._kept:
            rows = super().rows(component) if names is None else self._named(component, names)
            self._kept[key] = _KeptRows(rows)
        return self._kept[key]

    def _named(self, component: str, names: pd.Index) -> Rows:
        mask = self._names[component].isin(names.astype(object))
        every = self.rows(component)
        return every if mask.all() else Rows(self, component, mask, every._attributes)

    def at_buses(self, values: np.ndarray, buses: np.ndarray) -> np.ndarray:
        size = len(self.buses) + 1  # the first place of each step takes what is on no gas bus
        places = buses + 1 + size * np.arange(len(values))[:, None]
        sums = np.bincount(places.ravel(), values.ravel(), size * len(values))
        return sums.reshape(-1, size)[:, 1:].astype(float)

    def forget_results(self) -> None:
        """Read results and set points anew."""
        ours = (name for component in write.SERIES for name in write.our_series(self.n, component))
        known = (name for names in write.SERIES.values() for name in names)
        names = {"p_set", *_RESULTS, *ours, *known}
        for rows in self._kept.values():
            rows.forget(names)

    def renew(self) -> None:
        """Take up the network's present `p_set` and results."""
        self.forget_results()
        for rows in self._kept.values():
            rows.renew_set_points()


class _Memory(NamedTuple):
    call: tuple
    inputs: dict[tuple[str, str], pd.DataFrame]
    view: SimulationGrid


_memories: dict[int, _Memory] = {}


def _inputs(n: Network) -> dict[tuple[str, str], pd.DataFrame]:
    """Every table that the checks and the arrays depend on, but the series of `p_set`."""
    found = {("", "snapshots"): n.snapshot_weightings}
    found["", "periods"], found["", "scenarios"] = (
        n.investment_period_weightings,
        n.scenario_weightings,
    )
    for c in n.components.values():
        if c.name in _UNREAD or c.static.empty:
            continue
        found[c.name, ""] = c.static
        skipped = {"p_set", *_RESULTS, *write.our_series(n, c.name)}
        for name, frame in (*c.dynamic.items(), *c.piecewise.items()):
            if len(frame.columns) and name not in skipped and not name.startswith("mu_"):
                found[c.name, name if frame is c.dynamic.get(name) else f"{name} curve"] = frame
    return found


def _same(now: pd.DataFrame, then: pd.DataFrame, set_points: bool) -> bool:
    """Compare a table with our copy of it, after giving the copy the table's `p_set`."""
    if set_points and len(now) == len(then) and not now["p_set"].equals(then["p_set"]):
        then["p_set"] = now["p_set"].to_numpy(copy=True)
    return now.equals(then)


def _sound_set_points(n: Network) -> bool:
    """Whether every `p_set` is plainly fine. If not, the full checks say what is wrong."""
    for c in n.components:
        if (series := c.dynamic.get("p_set")) is None:
            continue
        parts = [c.static["p_set"].to_numpy(), *([series.to_numpy()] if series.size else [])]
        if len(series.columns) and not series.index.equals(n.snapshots):
            return False
        if any(x.dtype.kind not in "fi" or (c.name == "Load" and np.isnan(x).any()) for x in parts):
            return False
    return True


def _call(n: Network, options: Options, snapshots: pd.Index, by_period: bool) -> tuple[Any, ...]:
    positions = n.snapshots.get_indexer(snapshots).tobytes()
    stored = n.meta.get(settings.COLUMN), n.meta.get(settings.VERSION_KEY)
    return options.flow_model, options.blending, positions, by_period, stored


def recalled(
    n: Network, options: Options, snapshots: pd.Index, by_period: bool
) -> SimulationGrid | None:
    """The grid of the last simulation, if the network and the call are still the same."""
    memory = _memories.get(id(n))
    if memory is None or memory.call != _call(n, options, snapshots, by_period):
        return None
    inputs = _inputs(n)
    if inputs.keys() != memory.inputs.keys() or not _sound_set_points(n):
        return None
    for key, frame in inputs.items():
        if not _same(frame, memory.inputs[key], not key[1] and "p_set" in frame):
            return None
    memory.view.renew()
    return memory.view


def prepare(n: Network, options: Options, snapshots: pd.Index, by_period: bool) -> SimulationGrid:
    """Refuse bad input, or return the arrays. Run this inside `tables.transaction`."""
    network_checks.prepare(n, options, snapshots, by_period, size_pipes=False)
    view = SimulationGrid(weakref.proxy(n), snapshots, by_period, options.flow_model)
    view.let_regulators_shut()
    if id(n) not in _memories:
        weakref.finalize(n, _memories.pop, id(n), None)
    inputs = {key: frame.copy() for key, frame in _inputs(n).items()}
    _memories[id(n)] = _Memory(_call(n, options, snapshots, by_period), inputs, view)
    return view
