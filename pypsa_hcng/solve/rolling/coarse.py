"""The levels that storage should have at the seams, from a coarse solve of the whole horizon.

Each coarse step has the mean inputs of its snapshots, and steps also end at filling targets. A
window pays for missing the coarse level, and far more just before a target or the end. Cyclic
storage ends the last window exactly as it began the first.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_hcng.kinds import companions
from pypsa_hcng.network import pypsa_compat, tables
from pypsa_hcng.network.attributes import EVERY_SCHEMA
from pypsa_hcng.network.report import Report
from pypsa_hcng.network.view import GasNetworkView, Rows
from pypsa_hcng.numerics.programme import typical_size
from pypsa_hcng.solve.optimize import Dispatch
from pypsa_hcng.solve.request import Request

#: The coarse solve has this many steps a window, but a number within these limits, or the horizon.
_STEPS_A_WINDOW, _FEWEST_STEPS, _MOST_STEPS = 4, 48, 200
#: The series that hold at the end of a step, so that their mean says nothing.
_LEVELS = ("e_min_pu", "e_max_pu", "e_set", "state_of_charge_set")
_FLAGS = {a.column for s in EVERY_SCHEMA for a in s.attributes.values() if a.type == "flag series"}
#: What ties one snapshot to the next at the fine scale alone, and its value for "no limit".
_SHORT_TERM = {
    **dict.fromkeys(("ramp_limit_up", "ramp_limit_down", "ramp_up_per_hour"), np.nan),
    **dict.fromkeys(("ramp_down_per_hour", "ramp_limit_start_up", "ramp_limit_shut_down"), np.nan),
    **dict.fromkeys(("min_up_time", "min_down_time"), 0),
}
#: Missing a level costs this many times the price at its bus. That is more than a window gains
#: from ordinary changes of price, and usually less than shedding load.
_MISS = 4.0
#: If the coarse problem has no solution, loads may be shed at this many times the highest cost.
_SHEDDING = 100.0


class Guide(NamedTuple):
    """For the storage of one PyPSA component, as (snapshot, table row) arrays."""

    level: np.ndarray
    #: What it costs to miss the level by a MWh.
    price: np.ndarray
    #: Where the inputs limit the level, so that the window before must not fall behind.
    target: np.ndarray
    #: By table row, whether the level after the last snapshot is bound, as that of a cycle is.
    closes: np.ndarray


def storage_rows(view: GasNetworkView, component: str) -> Rows:
    """The rows of a component, without line pack."""
    table = view.n.c[component].static
    return Rows(view, component, ~tables.is_kind(table, companions.LINEPACK.kind))


def _targets(rows: Rows) -> np.ndarray:
    """(snapshot, table row): where a level is set, or a limit is tighter than around it."""
    positions, names = rows.view.steps.positions, tables.STORAGE[rows.component]
    found = np.zeros((len(positions), len(rows.index)), bool)
    found |= ~np.isnan(rows.values(names.held, positions))
    for column, sign in (("e_min_pu", 1), ("e_max_pu", -1)):
        limit = sign * np.broadcast_to(rows.values(column, positions), found.shape)
        rise, fall = (
            np.diff(limit, axis=0, prepend=limit[:1]),
            -np.diff(limit, axis=0, append=limit[-1:]),
        )
        found |= (np.minimum(rise, fall) >= 0) & (np.maximum(rise, fall) > 0)
    return found


def _step_ends(seams: np.ndarray, horizon: int, targets: np.ndarray) -> np.ndarray:
    """The position of the last snapshot of each coarse step."""
    count = len(targets)
    steps = max(np.clip(_STEPS_A_WINDOW * len(seams), _FEWEST_STEPS, _MOST_STEPS), horizon)
    ends = np.linspace(0, count, min(steps, count) + 1)[1:].round().astype(int) - 1
    seasonal = targets[:, targets.sum(axis=0) <= steps].any(axis=1)
    return np.unique(
        np.r_[ends, np.flatnonzero(seasonal), seams[: len(seams) * (len(seams) <= steps)]]
    )


def _aggregated(n: Network, snapshots: pd.Index, ends: np.ndarray) -> Network:
    """A copy whose snapshots are the last of each step, and whose inputs are the steps' means."""
    starts, hours = np.r_[0, ends[:-1] + 1], n.snapshot_weightings.stores[snapshots].to_numpy()
    coarse = pypsa_compat.copy_without_model(n)
    coarse.set_snapshots(snapshots[ends])
    weightings = np.add.reduceat(n.snapshot_weightings.loc[snapshots].to_numpy(float), starts)
    coarse.snapshot_weightings.loc[:, :] = weightings
    for c in n.components:
        outputs = c.defaults.index[c.defaults.status == "Output"]
        for name, frame in c.dynamic.items():
            if len(frame.columns) and name not in (*_LEVELS, *outputs):
                sums = np.add.reduceat(
                    frame.loc[snapshots].to_numpy(float) * hours[:, None], starts
                )
                means = sums / np.add.reduceat(hours, starts)[:, None]
                values = means.round() if name in _FLAGS else means
                coarse.c[c.name].dynamic[name] = pd.DataFrame(
                    values, coarse.snapshots, frame.columns
                )
        static = coarse.c[c.name].static
        for name in _SHORT_TERM.keys() & set(static) if len(ends) < len(snapshots) else ():
            static[name] = _SHORT_TERM[name]
            tables.drop_series(coarse, c.name, name, static.index)
    return coarse


def _allow_shedding(n: Network) -> None:
    view = GasNetworkView(n)
    costs = (np.nanmax(view.rows(c)["marginal_cost"], initial=1) for c in ("Generator", "Link"))
    loads = view.rows("Load")
    n.add(
        "Generator",
        loads.names + " unserved",
        bus=loads.text("bus"),
        carrier="load",
        p_nom=np.abs(loads["p_set"]).max(axis=0),
        marginal_cost=_SHEDDING * max(costs),
    )


def miss_price(prices: np.ndarray, everywhere: np.ndarray) -> np.ndarray:
    """What missing a level costs at buses with these prices, given those of all buses."""
    return _MISS * np.fmax(np.abs(prices), typical_size(everywhere, 0.5) or 1.0)


def guides(
    request: Request, seams: np.ndarray, horizon: int
) -> tuple[dict[str, Guide], Report | None]:
    """The guide of each component that has storage, and the report of a coarse solve that failed.

    `seams` has the position of each window's last snapshot among those of the request.
    """
    fine = {name: storage_rows(request.view(), name) for name in tables.STORAGE}
    targets = {name: _targets(rows) for name, rows in fine.items() if rows.active.any()}
    if len(seams) < 2 or not targets:
        return {}, None
    ends = _step_ends(seams, horizon, np.hstack(list(targets.values())))
    n = _aggregated(request.n, request.snapshots, ends)
    build = request.build | {"linearized_unit_commitment": True}
    coarse = replace(request, n=n, snapshots=n.snapshots, hook=None, build=build, method="auto")
    coarse = replace(coarse, paper_options={}, max_rounds=None, progress=False, warn=False)
    if (report := Dispatch(coarse).run_stages()).condition == "infeasible":
        _allow_shedding(n)
        report = Dispatch(coarse).run_stages()
    if report.status != "ok":
        return {}, report
    view, found = coarse.view(), {}
    hours = np.cumsum(request.n.snapshot_weightings.stores[request.snapshots].to_numpy())
    buses, step = view.rows("Bus"), np.searchsorted(ends, np.arange(len(hours)))
    prices = buses.result("marginal_price")
    for name, target in targets.items():
        rows = storage_rows(view, name)
        levels = rows.values(tables.STORAGE[name].level, fill=0.0) + np.zeros((len(ends), 1))
        level = np.transpose([np.interp(hours, hours[ends], each) for each in levels.T])
        closes = rows.native(tables.STORAGE[name].cyclic) > 0
        closes |= tables.is_kind(rows.table, "HydrogenStorage")[rows.places]
        local = miss_price(prices[:, buses.names.get_indexer(rows.text("bus"))], prices)
        local = local * view.steps.weight / view.steps.hours
        found[name] = Guide(level, view.steps.unstack(local, len(rows))[step], target, closes)
    return found, None
