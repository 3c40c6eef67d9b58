"""A long horizon as a chain of windows that hand on line pack and storage."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from pypsa import Network
from tqdm import tqdm

from pypsa_hcng.inputs import derived
from pypsa_hcng.kinds import companions
from pypsa_hcng.network import labels, pypsa_compat, tables
from pypsa_hcng.network.errors import format_names
from pypsa_hcng.network.report import Report
from pypsa_hcng.network.view import GasNetworkView
from pypsa_hcng.numerics.programme import grouped
from pypsa_hcng.numerics.status import Condition
from pypsa_hcng.results import write
from pypsa_hcng.results.indicators import cost_terms
from pypsa_hcng.solve.optimize import Dispatch
from pypsa_hcng.solve.pipeline import Stages
from pypsa_hcng.solve.request import Request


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
        for component, (level, initial, cyclic, held, _) in tables.STORAGE.items():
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
        start["initial_h2_fraction"] = write.handover(n, n.snapshots[before])
    return start


def _ending_with(request: Request, held: np.ndarray) -> Callable:
    """A hook that leaves each gas island as full as `held`, the energy of each Store, has it."""

    def hook(n: Network, snapshots: pd.Index) -> None:
        view = request.view()
        stores, bus = companions.of(view.buses, companions.LINEPACK)
        if len(stores):
            island = np.unique(view.islands[bus], return_inverse=True)[1]
            last = labels.of(n.model, stores, "e")[view.steps.last]
            totals = [np.bincount(island, x) for x in held[stores.places].reshape(last.shape)]
            labels.add_rows(
                n.model, "linepack_end", grouped(island, 1.0, last), "=", np.array(totals)
            )
        if request.hook is not None:
            request.hook(n, snapshots)

    return hook


def _solve_windows(request: Request, horizon: int, overlap: int, report: Report) -> None:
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
            solved = Dispatch(part).run_stages()
        if solved.status != "ok":
            # Another dispatch of the earlier windows might have left this one a solution.
            report.condition, report.proven = solved.condition, solved.proven and not start
            doubt = "No dispatch was found, but one may exist. " * (
                solved.condition == "infeasible" and not report.proven
            )
            report.message = (
                f"{doubt}The window from {window[0]} to {window[-1]} has no solution. The results "
                f"before it stand, and the rest are blank.\n{solved.message}"
            )
            write.clear(n, snapshots[start:])
            return
        if not start:
            end = n.snapshots.get_loc(window[-1])
            targets = {
                name: _row(n, name, level, end) for name, (level, *_) in tables.STORAGE.items()
            }
        cost = n.objective - (_lookahead_cost(part, stride) if start != starts[-1] else 0.0)
        total += cost
        figures = {"rounds": len(solved.rounds), "seconds": solved.seconds["total"]}
        report.log(start=str(window[0]), cost=cost, residual=solved.residual or 0.0, **figures)
    pypsa_compat.set_objective(n, total)
    report.condition = Condition.OPTIMAL


class RollingDispatch(Stages):
    """Solves window by window, and verifies the whole, so that the check covers every seam."""

    def __init__(self, request: Request, horizon: int, overlap: int) -> None:
        stitched = replace(  # the start of the first window has been checked with that window
            request.options,
            initial_pressure=request.options.linepack != "steady" or None,
            initial_h2_fraction=request.options.blending == "tracked" or None,
            restore=False,
        )
        super().__init__(replace(request, options=stitched), request.method)
        self.request, self.horizon, self.overlap = request, horizon, overlap

    def prepare(self) -> GasNetworkView:
        request, horizon, overlap = self.request, self.horizon, self.overlap
        whole = all(isinstance(value, Integral) for value in (horizon, overlap))
        if not whole or not 0 <= overlap < horizon:
            request.faults.append(
                f"horizon is {horizon!r} and overlap {overlap!r}: give whole numbers of snapshots, "
                "with the overlap from 0 to less than the horizon."
            )
        if (np.diff(self.n.snapshots.get_indexer(request.snapshots)) != 1).any():
            request.faults.append("snapshots has gaps: rolling windows need consecutive snapshots.")
        request.faults += _whole_horizon_faults(request)
        return request.prepare()

    def solve(self, view: GasNetworkView) -> None:
        self.report.options |= {"horizon": int(self.horizon), "overlap": int(self.overlap)}
        write.clear(self.n, self.request.snapshots)
        _solve_windows(self.request, self.horizon, self.overlap, self.report)
        self.report.lap("solve")
        derived.refresh(self.n, by_period=False)
