"""A long horizon as a chain of windows that hand on line pack and storage."""

from dataclasses import replace
from numbers import Integral

import numpy as np
from tqdm import tqdm

from pypsa_hcng.inputs import derived
from pypsa_hcng.network import pypsa_compat
from pypsa_hcng.network.report import Report
from pypsa_hcng.network.view import GasNetworkView
from pypsa_hcng.numerics.status import Condition
from pypsa_hcng.results import write
from pypsa_hcng.solve import arguments
from pypsa_hcng.solve.optimize import Dispatch
from pypsa_hcng.solve.pipeline import Stages
from pypsa_hcng.solve.request import Request
from pypsa_hcng.solve.rolling import coarse, seams


def _lookahead_cost(request: Request, kept: int) -> float:
    """The cost of the snapshots after the first `kept`, which the next window solves again."""
    if kept >= len(request.snapshots):
        return 0.0
    model = request.n.model
    later = [
        variable.labels.isel(snapshot=slice(kept, None)).values.ravel()
        for _, variable in model.variables.items()
        if "snapshot" in variable.dims
    ]
    matrices = model.matrices
    x = matrices.sol * np.isin(matrices.vlabels, np.concatenate(later))
    return float(matrices.c @ x + (0 if matrices.Q is None else x @ (matrices.Q @ x) / 2))


def _fail(report: Report, solved: Report, what: str, proven: bool) -> None:
    report.condition, report.proven = solved.condition, proven
    unsure = solved.condition == "infeasible" and not proven
    report.message = "No dispatch was found, but one may exist. " * unsure
    report.message += f"{what}\n{solved.message}"


def _solve_windows(request: Request, horizon: int, overlap: int, report: Report) -> None:
    n, snapshots, stride = request.n, request.snapshots, horizon - overlap
    starts = np.arange(0, max(len(snapshots) - overlap, 1), stride)
    lasts = np.minimum(starts + horizon, len(snapshots)) - 1
    guides, failed = coarse.guides(request, lasts, horizon)
    if failed is not None:
        what = "The coarse solve of the whole horizon, which guides the storage, has no solution."
        return _fail(report, failed, what, False)
    linepack, total = None, 0.0
    ends = {component: guide.level[-1] for component, guide in guides.items()}
    windows = zip(starts, lasts, np.r_[lasts[1:], lasts[-1]], strict=True)
    for start, last, following in tqdm(
        list(windows), desc="Solving", unit=" windows", disable=request.hidden, leave=False
    ):
        window = snapshots[start : last + 1]
        part = replace(request, snapshots=window, progress=False, warn=False)
        if start:
            before = seams.gas_after(request, n.snapshots.get_loc(window[0]) - 1)
            part.options = replace(request.options, **before)
        end = seams.WindowEnd(part, guides, last, following, linepack)
        with seams.storage_handed_on(part, ends, not start):
            solved = Dispatch(end.request()).run_stages()
            if solved.condition == "infeasible" and linepack is not None and last < following:
                end.lenient = True
                solved = Dispatch(end.request()).run_stages()
        if solved.status != "ok":
            # Another dispatch of the earlier windows might have left this one a solution.
            what = (
                f"The window from {window[0]} to {window[-1]} has no solution. The results before "
                "it stand, and the rest are blank."
            )
            write.clear(n, snapshots[start:])
            return _fail(report, solved, what, solved.proven and not start and not guides)
        if not start and request.options.linepack != "steady":
            stores = part.view().rows("Store")
            linepack = np.zeros(len(stores.table))
            linepack[stores.places] = stores.values("e", stores.view.steps.positions[-1:], 0.0)[0]
        cost = (
            n.objective
            - end.penalty()
            - _lookahead_cost(part, stride if last < following else horizon)
        )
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
        request.faults += seams.faults(request)
        return request.prepare()

    def announce(self) -> None:
        arguments.write_log(self.request, self.report)
        arguments.warn_of_unused(self.request, called=True)
        super().announce()

    def solve(self, view: GasNetworkView) -> None:
        self.report.options |= {"horizon": int(self.horizon), "overlap": int(self.overlap)}
        write.clear(self.n, self.request.snapshots)
        _solve_windows(self.request, self.horizon, self.overlap, self.report)
        self.report.lap("solve")
        derived.refresh(self.n, by_period=False)
