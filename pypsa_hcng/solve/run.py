"""What every solve does around its method: refuse bad input, verify, and report."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib import import_module
from time import perf_counter
from typing import Any

from pypsa import Network
from tqdm import tqdm

from pypsa_hcng.components import tables
from pypsa_hcng.components.grid import Grid
from pypsa_hcng.components.options import Options, choice_faults
from pypsa_hcng.results import write
from pypsa_hcng.results.check import Check, check
from pypsa_hcng.solve import report as reports
from pypsa_hcng.solve.report import Report
from pypsa_hcng.solve.request import Request, request_of

logger = logging.getLogger("pypsa_hcng")

#: A method solves, writes results if it succeeds, and sets `report.condition` to "optimal" if so.
#: It calls its last argument with the figures of each round.
Method = Callable[[Request, Grid, Report, Callable[..., None]], None]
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


def _describe(request: Request, method: str) -> dict[str, Any]:
    options = request.options
    return {
        "method": method,
        "flow_model": options.flow_model,
        "linepack": options.linepack,
        "blending": options.blending,
        "given_start": options.initial_pressure is not None,
        "restore": options.restore,
        # What shaped the problem, but cannot be stored.
        "extras": ["extra_functionality"] * (request.hook is not None)
        + [name for name in _RESHAPING if request.build.get(name)],
        "by_period": request.by_period,
    }


def optimize(n: Network, snapshots: Any, method: str, arguments: dict[str, Any]) -> tuple[str, str]:
    """Solve a network; see `n.hcng.optimize`."""
    began = perf_counter()
    request = request_of(n, snapshots, arguments)
    request.faults += choice_faults("method", method, METHODS)
    if request.paper_options and method != "paper":
        request.faults.append(f"{', '.join(request.paper_options)}: this needs method='paper'.")
    report = Report(options=_describe(request, method))
    hidden = None if request.progress is None else not request.progress
    with tables.transaction(n), quiet():
        grid = request.prepare()
        write.clear(n, n.snapshots, ours_only=True)
        with tqdm(desc="Solving", unit=" rounds", disable=hidden, leave=False) as bar:

            def log(**figures: Any) -> None:
                report.log(**figures)
                bar.set_postfix_str(f"cost {figures['cost']:,.0f}", refresh=False)
                bar.update()

            solve: Method = import_module(f"pypsa_hcng.solve.{method}").solve
            solve(request, grid, report, log)
        if report.condition == "optimal":
            verdict = check(request.grid(), request.options)
            report.residual = float(verdict.table["residual"].get("pipe law", 0.0))
            if verdict:
                report.status = "ok"
            else:
                report.condition = "imprecise"
                report.message = f"The solver stopped, but {'; '.join(verdict.failures())}."
        if report.status != "ok":
            write.clear(n, request.snapshots)
            n.model.reset_solution()
            n.model.status, n.model.termination_condition = report.status, report.condition
            logger.warning("No solution (%s). %s", report.condition, report.message)
    total = perf_counter() - began
    spent = report.seconds.get("build", 0) + report.seconds.get("solve", 0)
    report.seconds |= {"read_back": total - spent, "total": total}
    reports.store(n, report)
    return report.status, report.condition


def solved_grid(n: Network) -> tuple[Grid, Options]:
    """The snapshots that have results, and the gas model under which they were found."""
    report = reports.load(n)
    used = report.options if report else {}
    options = Options(
        **{
            key: used[key]
            for key in ("flow_model", "linepack", "blending", "restore")
            if key in used
        },
        initial_pressure=True if used.get("given_start") else None,
    )
    pressure = n.c.buses.dynamic.get("pressure")
    solved = n.snapshots
    if tables.is_kind(n.c.buses.static, "GasBus").any():
        solved = solved[:0] if pressure is None else solved[pressure.notna().any(axis=1).to_numpy()]
    elif not n.is_solved:
        solved = solved[:0]
    if solved.empty:
        raise ValueError("The network has no gas results: solve it with n.hcng.optimize() first.")
    return Grid(n, solved, used.get("by_period", bool(n.has_periods)), options.flow_model), options


def check_network(n: Network) -> Check:
    """Check a network's results; see `n.hcng.check`."""
    return check(*solved_grid(n))
