"""Checking a network and reading its arrays, once for as long as only `p_set` changes.

Both take far longer than the solve, and a study simulates one network under many loads. A view
reads `p_set` and results afresh, and all else is compared with the network's tables.
"""

import weakref
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_hcng.inputs import network_checks
from pypsa_hcng.network import report, settings
from pypsa_hcng.network.view import GasNetworkView
from pypsa_hcng.results import write
from pypsa_hcng.solve.pipeline import Call

#: The series that a simulation writes or drops, beside those of `write.our_series`.
_RESULTS = (
    *("p", "e", "p_store", "p_dispatch", "state_of_charge", "marginal_price"),
    *(f"p{port}" for port in range(10)),
)
_UNREAD = ("SubNetwork", "Shape", "LineType", "TransformerType", "GlobalConstraint")


class _Memory(NamedTuple):
    call: tuple
    inputs: dict[tuple[str, str], pd.DataFrame]
    view: GasNetworkView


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
        found[c.name, ""] = (
            c.static.drop(columns=report.KEY) if report.KEY in c.static else c.static
        )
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


def _key(call: Call) -> tuple[Any, ...]:
    n, options = call.n, call.options
    positions = n.snapshots.get_indexer(call.snapshots).tobytes()
    stored = n.meta.get(settings.COLUMN), n.meta.get(settings.VERSION_KEY)
    return options.flow_model, options.blending, positions, call.by_period, stored


def recalled(call: Call) -> GasNetworkView | None:
    """The view of the last simulation, if the network and the call are still the same."""
    memory = _memories.get(id(call.n))
    if memory is None or memory.call != _key(call):
        return None
    inputs = _inputs(call.n)
    if inputs.keys() != memory.inputs.keys() or not _sound_set_points(call.n):
        return None
    for key, frame in inputs.items():
        if not _same(frame, memory.inputs[key], not key[1] and "p_set" in frame):
            return None
    return memory.view


def prepare(call: Call) -> GasNetworkView:
    """Refuse bad input, or return the arrays. Run this inside `tables.transaction`."""
    n = call.n
    network_checks.prepare(n, call.options, call.snapshots, call.by_period, size_pipes=False)
    view = replace(call, n=weakref.proxy(n)).view()
    view.let_regulators_shut()
    if id(n) not in _memories:
        weakref.finalize(n, _memories.pop, id(n), None)
    inputs = {key: frame.copy() for key, frame in _inputs(n).items()}
    _memories[id(n)] = _Memory(_key(call), inputs, view)
    return view
