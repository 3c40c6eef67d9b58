"""A long horizon as a chain of windows that hand on line pack and storage."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from numbers import Integral
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd
from pypsa import Network
from tqdm import tqdm

from pypsa_hcng.inputs import derived
from pypsa_hcng.kinds import companions
from pypsa_hcng.network import labels, tables
from pypsa_hcng.network.errors import format_names
from pypsa_hcng.network.report import Report
from pypsa_hcng.results import blend, write
from pypsa_hcng.results.cost_terms import cost_terms
from pypsa_hcng.solve import pipeline
from pypsa_hcng.solve.request import Request

#: For each kind of storage: its level, and the columns for its start, its cycle and a held level.
_STORAGE = {
    "Store": ("e", "e_initial", "e_cyclic", "e_set"),
    "StorageUnit": (
        *("state_of_charge", "state_of_charge_initial"),
        *("cyclic_state_of_charge", "state_of_charge_set"),
    ),
}


def _whole_horizon_faults(request: Request) -> Iterator[str]:
    """What spans the horizon, and would silently hold once in every window."""
    n, mend = request.n, "Solve all snapshots at once with n.hcng.optimize"
    if request.by_period:
        yield f"Rolling windows cannot be combined with investment periods. {mend}."
    if n.has_risk_preference:
        yield f"Rolling windows cannot be combined with a risk preference. {mend}."
    for c in n.components:
        active = tables.numbers(c.static, "active", 1) > 0
        names = tables.row_names(c.static)
        for column in (column for column in c.static if column.endswith("_nom_extendable")):
            if (wrong := active & (tables.numbers(c.static, column, 0) > 0)).any():
                yield (
                    f"{c.name} {format_names(names[wrong].unique())}: each window would choose "
                    f"its own capacity. {mend}, or call n.optimize.fix_optimal_capacities() first."
                )
        budgets = [tables.numbers(c.static, column) for column in ("e_sum_min", "e_sum_max")]
        if (wrong := active & np.isfinite(budgets).any(axis=0)).any():
            yield (
                f"{c.name} {format_names(names[wrong].unique())}: e_sum_min and e_sum_max would "
                f"hold in each window. {mend}, or remove them."
            )
    limits = n.c.global_constraints.static
    if (wrong := limits.type.isin(["primary_energy", "operational_limit"]).to_numpy()).any():
        yield (
            f"GlobalConstraint {format_names(tables.row_names(limits)[wrong].unique())} would "
            f"hold in each window. {mend}, or replace it with a price such as co2_price."
        )


def _row(n: Network, component: str, name: str, position: int) -> np.ndarray:
    c = n.c[component]
    return c.dynamic[name].iloc[position].reindex(c.static.index).fillna(0).to_numpy(float)


@contextmanager
def _storage_handed_on(
    n: Network, window: pd.Index, targets: dict[str, np.ndarray]
) -> Iterator[None]:
    """Start each storage where it was before the window, and restore its inputs afterwards.

    One that is cyclic ends every window at its target.
    """
    start, end = n.snapshots.get_indexer(window[[0, -1]])
    hours = n.snapshot_weightings.stores.iloc[start]
    saved = []
    try:
        for component, (level, initial, cyclic, held) in _STORAGE.items():
            c = n.c[component]
            static = c.static
            plain = ~tables.is_kind(static, companions.LINEPACK.kind, "HydrogenStorage")
            ours = tables.is_kind(static, "HydrogenStorage")
            if not (plain | ours).any():
                continue
            columns = [x for x in (initial, cyclic, "level_start", "level_end") if x in static]
            saved.append((c, static[columns].copy(), held, c.dynamic[held]))
            before, target = _row(n, component, level, start - 1), targets[component]
            cycles = plain & static[cyclic].to_numpy(bool)
            if cycles.any():
                rows = static.index[cycles]
                frame = n.get_switchable_as_dense(component, held)[rows].copy()
                frame.iloc[end] = frame.iloc[end].fillna(pd.Series(target[cycles], rows))
                tables.write_series(n, component, held, frame)
            loss = n.get_switchable_as_dense(component, "standing_loss", window[:1])
            kept = (1 - loss.iloc[0].reindex(static.index).to_numpy()) ** hours
            tables.write(n, component, plain, initial, before * kept)  # PyPSA spares it the loss
            tables.write(n, component, plain, cyclic, False)
            if ours.any():
                size = np.maximum(tables.numbers(static, "p_nom"), 1e-300)
                limits = tables.numbers(static, "level_min", 0), tables.numbers(static, "max_hours")
                for column, energy in (("level_start", before), ("level_end", target)):
                    tables.write(n, component, ours, column, np.clip(energy / size, *limits))
        yield
    finally:
        for c, columns, held, frame in saved:
            c.static[list(columns)] = columns
            c.dynamic[held] = frame


def _lookahead_cost(request: Request, kept: int) -> float:
    """The cost of the snapshots after the first `kept`, which the next window solves again."""
    n = request.n
    if kept >= len(request.snapshots):
        return 0.0
    matrices = n.model.matrices
    later = [
        variable.labels.isel(snapshot=slice(kept, None)).values.ravel()
        for _, variable in n.model.variables.items()
        if "snapshot" in variable.dims
    ]
    x = matrices.sol * np.isin(matrices.vlabels, np.concatenate(later))
    cost = matrices.c @ x + (0 if matrices.Q is None else x @ (matrices.Q @ x) / 2)
    rest = replace(request, snapshots=request.snapshots[kept:])
    return float(cost + cost_terms(rest.view())["curtailment_cost"])


def _start_of(request: Request, window: pd.Index) -> dict[str, Any]:
    """The options that continue from the snapshot before a window."""
    n, options = request.n, request.options
    before = n.snapshots.get_loc(window[0]) - 1
    start: dict[str, Any] = {}
    if options.linepack != "steady" and "pressure" in n.c.buses.dynamic:
        start["initial_pressure"] = n.c.buses.dynamic["pressure"].iloc[before].dropna()
    if options.blending == "tracked":
        start["initial_h2_fraction"] = blend.handover(n, n.snapshots[before])
    return start


def _ending_with(request: Request, held: np.ndarray) -> Callable:
    """A hook that leaves each gas island as full as `held`, the energy of each Store, has it."""
    n = request.n
    energy = pd.Series(held, n.c.stores.static.index)

    def hook(n: Network, snapshots: pd.Index) -> None:
        view = request.view()
        stores = view.rows("Store", view.buses.names + companions.LINEPACK.suffix)
        if len(stores):
            island = view.islands[stores.bus("bus")]
            member = (island == np.unique(island)[:, None]).astype(float)
            last = labels.variable(n.model, "Store-e", view.steps, stores.names)[view.steps.last]
            totals = energy[stores.index].to_numpy().reshape(last.shape) @ member.T
            terms = [(member[:, i], last[:, i, None]) for i in range(len(stores))]
            labels.add_rows(n.model, "linepack_end", terms, "=", totals)
        if request.hook is not None:
            request.hook(n, snapshots)

    return hook


def _solve_windows(
    request: Request, method: str, horizon: int, overlap: int, report: Report
) -> None:
    n, snapshots, stride = request.n, request.snapshots, horizon - overlap
    starts = range(0, max(len(snapshots) - overlap, 1), stride)
    targets: dict[str, np.ndarray] = {}
    total = 0.0
    for start in tqdm(starts, desc="Solving", unit=" windows", disable=request.hidden, leave=False):
        window = snapshots[start : start + horizon]
        part = replace(request, snapshots=window, progress=False)
        if start:
            part.options = replace(request.options, **_start_of(request, window))
            if part.options.initial_pressure is not None:
                part.options = replace(part.options, restore=False)
                part.hook = _ending_with(replace(part), targets["Store"])
        with _storage_handed_on(n, window, targets) if start else nullcontext():
            solved = pipeline.solve(part, method)
        if solved.status != "ok":
            report.condition = solved.condition
            report.message = (
                f"The window from {window[0]} to {window[-1]} has no solution. The results before "
                f"it stand, and the rest are blank.\n{solved.message}"
            )
            write.clear(n, snapshots[start:])
            return
        if not start:
            end = n.snapshots.get_loc(window[-1])
            targets = {name: _row(n, name, level, end) for name, (level, *_) in _STORAGE.items()}
        cost = n.objective - (_lookahead_cost(part, stride) if start != starts[-1] else 0.0)
        total += cost
        figures = {"rounds": len(solved.rounds), "seconds": solved.seconds["total"]}
        report.log(start=str(window[0]), cost=cost, residual=solved.residual or 0.0, **figures)
    n._objective, report.condition = total, "optimal"


def optimize_with_rolling_horizon(
    n: Network,
    snapshots: Any = None,
    horizon: int = 100,
    overlap: int = 0,
    *,
    method: str = "auto",
    **kwargs: Any,
) -> tuple[str, str]:
    """Dispatch a long horizon window by window. Takes what `n.hcng.optimize` takes.

    Each window starts from the pressures, blend and storage levels that the last one left.
    Total line pack and cyclic storage end each window as they ended the first.
    `n.objective` is the cost of all snapshots, and `n.hcng.report` has a
    row for each window.

    Parameters
    ----------
    snapshots
        Consecutive snapshots; all by default.
    horizon
        Snapshots in a window.
    overlap
        Snapshots at a window's end that the next window solves again.

    Returns
    -------
    ("ok", "optimal"), or ("warning", why) at the first window that fails. The results before that
    window stand, the rest are blank, and `n.hcng.report.message` explains.
    """
    began = perf_counter()
    request = pipeline.checked_request(n, snapshots, method, kwargs)
    whole = all(isinstance(value, Integral) for value in (horizon, overlap))
    if not whole or not 0 <= overlap < horizon:
        request.faults.append(
            f"horizon is {horizon!r} and overlap {overlap!r}: give whole numbers of snapshots, "
            "with the overlap from 0 to less than the horizon."
        )
    if (np.diff(n.snapshots.get_indexer(request.snapshots)) != 1).any():
        request.faults.append("snapshots has gaps: rolling windows need consecutive snapshots.")
    request.faults += _whole_horizon_faults(request)
    # The first window's start is its own affair; the check then covers every seam.
    dynamic = request.options.linepack != "steady"
    tracked = request.options.blending == "tracked"
    stitched = replace(
        request.options,
        initial_pressure=dynamic or None,
        initial_h2_fraction=tracked or None,
        restore=False,
    )
    report = Report(options=pipeline.describe(replace(request, options=stitched), method))
    report.options |= {"horizon": int(horizon), "overlap": int(overlap)} if whole else {}
    with tables.transaction(n), pipeline.quiet():
        request.prepare()
        write.clear(n, request.snapshots)
        _solve_windows(request, method, horizon, overlap, report)
        derived.refresh(n, by_period=False)
        if report.condition == "optimal":
            pipeline.verify(replace(request, options=stitched), report)
    report.seconds["total"] = perf_counter() - began
    return pipeline.conclude(n, report)
