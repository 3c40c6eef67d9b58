"""What every solve does around its method: refuse bad input, verify, and report."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib import import_module
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd
from pypsa import Network
from tqdm import tqdm

from pypsa_hcng.network import report as reports
from pypsa_hcng.network import tables
from pypsa_hcng.network.errors import choice_faults
from pypsa_hcng.network.options import Options
from pypsa_hcng.network.report import Report
from pypsa_hcng.network.view import GasNetworkView
from pypsa_hcng.results import write
from pypsa_hcng.results.check import Check, check
from pypsa_hcng.solve.request import Request, request_of

logger = logging.getLogger("pypsa_hcng")

#: A method solves, writes results if it succeeds, and sets `report.condition` to "optimal" if so.
#: It calls its last argument with the figures of each round.
Method = Callable[[Request, GasNetworkView, Report, Callable[..., None]], None]
_RESHAPING = ("transmission_losses", "linearized_unit_commitment", "piecewise_options")
METHODS = ("auto", "paper")


@contextmanager
def quiet() -> Iterator[None]:
    """Hold back PyPSA's and linopy's routine messages; their warnings still show."""
    loggers = [logging.getLogger(name) for name in ("pypsa", "linopy")]
    levels = [each.level for each in loggers]
    for each in loggers:
        each.setLevel(max(each.getEffectiveLevel(), logging.WARNING))
    try:
        yield
    finally:
        for each, level in zip(loggers, levels, strict=True):
            each.setLevel(level)


def describe(request: Request, method: str) -> dict[str, Any]:
    """What `solved_view` and the reader of a report need to know of a call."""
    options, everything = request.options, request.n.snapshots
    solved = np.r_[False, everything.isin(request.snapshots), False]
    return {
        "method": method,
        "solver_name": request.solver_name,
        "flow_model": options.flow_model,
        "linepack": options.linepack,
        "blending": options.blending,
        "given_start": options.initial_pressure is not None,
        "given_blend": options.initial_h2_fraction is not None,
        "restore": options.restore,
        # What shaped the problem, but cannot be stored.
        "extras": ["extra_functionality"] * (request.hook is not None)
        + [name for name in _RESHAPING if request.build.get(name)],
        "by_period": request.by_period,
        # Where each stretch of solved snapshots starts and stops, then how many there are in all.
        "stretches": [*np.flatnonzero(np.diff(solved)).tolist(), len(everything)],
    }


def checked_request(n: Network, snapshots: Any, method: str, arguments: dict[str, Any]) -> Request:
    """Sort the arguments. Their faults are raised with the network's, by `Request.prepare`."""
    request = request_of(n, snapshots, arguments)
    request.faults += choice_faults("method", method, METHODS)
    if request.paper_options and method != "paper":
        request.faults.append(f"{', '.join(request.paper_options)}: this needs method='paper'.")
    return request


def verify(request: Request, report: Report) -> None:
    """Call a solve "ok" if its results pass the check, and blank them if not."""
    n = request.n
    if report.condition == "optimal":
        verdict = check(request.view(), request.options)
        report.residual = float(verdict.table["residual"].get("pipe law", 0.0))
        if verdict:
            report.status = "ok"
            return
        report.condition = "imprecise"
        report.message = f"The solver stopped, but {'; '.join(verdict.failures())}."
    write.clear(n, request.snapshots)
    n.model.reset_solution()
    n.model.status, n.model.termination_condition = report.status, report.condition


def solve(request: Request, method: str) -> Report:
    """Solve and verify. Run this inside `tables.transaction`."""
    began, report = perf_counter(), Report(options=describe(request, method))
    view = request.prepare()
    write.clear(request.n, request.snapshots, ours_only=True)
    with tqdm(desc="Solving", unit=" rounds", disable=request.hidden, leave=False) as bar:

        def log(**figures: Any) -> None:
            report.log(**figures)
            bar.set_postfix_str(f"cost {figures['cost']:,.0f}", refresh=False)
            bar.update()

        function: Method = import_module(
            f"pypsa_hcng.solve.{method.replace('auto', 'dispatch')}"
        ).solve
        prepared = perf_counter() - began
        function(request, view, report, log)
    verify(request, report)
    seconds, total = report.seconds, perf_counter() - began
    seconds["build"] = seconds.get("build", 0) + prepared
    seconds |= {"read_back": total - seconds["build"] - seconds.get("solve", 0), "total": total}
    return report


def conclude(n: Network, report: Report) -> tuple[str, str]:
    """Keep the report, and say aloud if the solve failed."""
    reports.store(n, report)
    if report.status != "ok":
        logger.warning("No solution (%s). %s", report.condition, report.message)
    return report.status, report.condition


def optimize(n: Network, snapshots: Any, method: str, arguments: dict[str, Any]) -> tuple[str, str]:
    """Solve a network; see `n.hcng.optimize`."""
    request = checked_request(n, snapshots, method, arguments)
    with tables.transaction(n), quiet():
        report = solve(request, method)
    return conclude(n, report)


def solved_view(n: Network) -> tuple[GasNetworkView, Options]:
    """The snapshots of the last solve, and the gas model under which they were found."""
    report = reports.load(n)
    used = report.options if report else {}
    options = Options(
        **{k: used[k] for k in ("flow_model", "linepack", "blending", "restore") if k in used},
        initial_pressure=used.get("given_start") or None,
        initial_h2_fraction=used.get("given_blend") or None,
    )
    solved = np.full(len(n.snapshots), n.is_solved)
    if tables.is_kind(n.c.buses.static, "GasBus").any():
        pressure = n.c.buses.dynamic.get("pressure", pd.DataFrame(index=n.snapshots))
        solved = pressure.notna().any(axis=1).to_numpy()
    *ends, count = used.get("stretches", [None])
    if count == len(solved):
        solved = solved & (np.searchsorted(ends, np.arange(count), side="right") % 2 == 1)
    if not solved.any():
        raise ValueError("The network has no gas results: solve it with n.hcng.optimize() first.")
    by_period = used.get("by_period", bool(n.has_periods))
    view = GasNetworkView(n, n.snapshots[solved], by_period, options.flow_model)
    if used.get("method") == "simulation":
        view.let_regulators_shut()
    return view, options


def check_network(n: Network) -> Check:
    """Check a network's results; see `n.hcng.check`."""
    return check(*solved_view(n))
