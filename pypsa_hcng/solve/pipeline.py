"""What every solving call does: prepare, solve, verify and report."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import pandas as pd
from pypsa import Network

from pypsa_hcng.inputs import network_checks
from pypsa_hcng.network import pypsa_compat, tables
from pypsa_hcng.network import report as reports
from pypsa_hcng.network.options import Options
from pypsa_hcng.network.report import Report
from pypsa_hcng.network.view import GasNetworkView
from pypsa_hcng.numerics import deadline
from pypsa_hcng.numerics.status import Condition, Status
from pypsa_hcng.results import write
from pypsa_hcng.results.check import Check, check

logger = logging.getLogger("pypsa_hcng")


@contextmanager
def quiet(
    level: int = logging.WARNING, names: Sequence[str] = ("pypsa", "linopy")
) -> Iterator[None]:
    """Hold back the messages of PyPSA and linopy that are below a level."""
    loggers = [logging.getLogger(name) for name in names]
    levels = [each.level for each in loggers]
    for each in loggers:
        each.setLevel(max(each.getEffectiveLevel(), level))
    try:
        yield
    finally:
        for each, old in zip(loggers, levels, strict=True):
            each.setLevel(old)


def time_limit_faults(seconds: Any) -> list[str]:
    """The fault, if any, of a `time_limit`."""
    if seconds is None or (
        isinstance(seconds, Real) and not isinstance(seconds, bool) and float(seconds) >= 0
    ):
        return []
    return [f"time_limit is {seconds!r}: give a number of seconds that is 0 or more."]


@dataclass
class Call:
    """The snapshots and the gas model that a call asks for."""

    n: Network
    snapshots: pd.Index
    options: Options
    by_period: bool = False
    #: The faults of its arguments, which are raised together with the network's.
    faults: list[str] = field(default_factory=list)
    #: Seconds for the whole call.
    time_limit: float | None = None
    #: Whether to warn of doubtful input. The parts of a call leave that to the whole.
    warn: bool = True

    def __post_init__(self) -> None:
        self.faults = [*self.faults, *time_limit_faults(self.time_limit)]
        self.time_limit = None if time_limit_faults(self.time_limit) else self.time_limit

    def view(self) -> GasNetworkView:
        """The network's arrays as they are now."""
        return GasNetworkView(self.n, self.snapshots, self.by_period, self.options.flow_model)

    def prepare(self) -> GasNetworkView:
        """Refuse every fault of the call and the network in one error, or return the arrays."""
        return network_checks.prepare(
            self.n, self.options, self.snapshots, self.by_period, self.faults, warn=self.warn
        )

    def record(self, method: str) -> dict[str, Any]:
        """What `solved_view` and the reader of a report need to know of the call."""
        return {
            "method": method,
            "flow_model": self.options.flow_model,
            "linepack": self.options.linepack,
            "blending": self.options.blending,
            "given_start": self.options.initial_pressure is not None,
            "given_blend": self.options.initial_h2_fraction is not None,
            "restore": self.options.restore,
            "by_period": self.by_period,
        }


class Stages:
    """The stages of a call. A subclass supplies `solve`, and overrides what differs."""

    #: The condition that `solve` sets if it has written results to verify.
    success = Condition.OPTIMAL

    def __init__(self, call: Call, method: str) -> None:
        self.call, self.n = call, call.n
        self.report = Report(options=call.record(method))

    @contextmanager
    def guard(self) -> Iterator[None]:
        """The context of all stages. If one raises an error, the network stays as it was."""
        with tables.transaction(self.n), quiet():
            yield

    def prepare(self) -> GasNetworkView:
        return self.call.prepare()

    def solve(self, view: GasNetworkView) -> None:
        """Set the report's condition, and write the results or blank them."""
        raise NotImplementedError

    def verify(self) -> None:
        """Call the results "ok" if they pass the check."""
        self.judge(check(self.call.view(), self.call.options))

    def judge(self, verdict: Check) -> None:
        self.report.residual = float(verdict.table["residual"].get("pipe law", 0.0))
        if verdict:
            self.report.status = Status.OK
        else:
            self.report.condition = Condition.IMPRECISE
            self.report.message = f"The solver stopped, but {'; '.join(verdict.failures())}."
            self.discard()

    def discard(self) -> None:
        """Blank the results, so that none can pass for a solution."""
        write.clear(self.n, self.call.snapshots)
        if (m := pypsa_compat.model_of(self.n)) is not None:
            m.reset_solution()
            m.status, m.termination_condition = str(self.report.status), str(self.report.condition)

    def announce(self) -> None:
        if self.report.status != Status.OK:
            logger.warning("No solution (%s). %s", self.report.condition, self.report.message)

    def run_stages(self) -> Report:
        """Prepare, solve and verify, inside `guard`."""
        view = self.prepare()
        self.report.lap("build")
        self.solve(view)
        if self.report.condition == self.success:
            self.verify()
        self.report.lap("read_back")
        return self.report

    def run(self) -> tuple[str, str]:
        """Run all stages, keep the report, and return the status and the condition."""
        with deadline.within(self.call.time_limit), self.guard():
            self.run_stages()
        reports.store(self.n, self.report)
        self.announce()
        return str(self.report.status), str(self.report.condition)
