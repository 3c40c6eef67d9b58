"""The record of a solve, which is saved with the network.

It stands in `n.meta`, and again on one gas bus or mixing zone, as workflows overwrite `n.meta`.
"""

import json
from dataclasses import asdict, dataclass, field
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_hcng.network import settings, tables
from pypsa_hcng.network.options import Options
from pypsa_hcng.network.view import GasNetworkView
from pypsa_hcng.numerics.status import Condition, Status

KEY = "hcng_report"
#: A cell of a workbook holds no more characters than this.
_LONGEST = 32_000


@dataclass
class Report:
    """How the last solve went.

    Attributes
    ----------
    status, condition
        As the solve returned them.
    message
        Why it failed, or a caveat on an "ok" result, such as a time limit.
    proven
        True if "infeasible" is a proof, from the linear part of the model or from a relaxation.
        False if a search merely found nothing, and after any other ending.
    options
        The method, solver and gas model that were used.
    residual
        The worst error of the pipe law, in bar.
    seconds
        Time for "build" (of which "pypsa_build" is PyPSA's own), "solve", "read_back" and "total".
    """

    status: str = Status.WARNING
    condition: str = Condition.UNKNOWN
    message: str = ""
    options: dict[str, Any] = field(default_factory=dict)
    residual: float | None = None
    seconds: dict[str, float] = field(default_factory=dict)
    history: dict[str, list] = field(default_factory=dict)
    proven: bool = False

    def __post_init__(self) -> None:
        self._last_lap = perf_counter()
        #: What the search has proved of the cost on its way. It is not saved.
        self.bound = -np.inf

    def lap(self, stage: str) -> None:
        """Add the time since the last lap to a stage, and to the total."""
        last, self._last_lap = self._last_lap, perf_counter()
        for name in (stage, "total"):
            self.seconds[name] = self.seconds.pop(name, 0.0) + self._last_lap - last

    @property
    def rounds(self) -> pd.DataFrame:
        """One row a round, with its cost, residual and time."""
        table = pd.DataFrame(self.history)
        return table.set_axis(pd.RangeIndex(1, len(table) + 1, name="round"))

    def log(self, **figures: float | str) -> None:
        """Add a round. Every round of a solve has the same figures."""
        for name, value in figures.items():
            plain = value if isinstance(value, str) else float(f"{value:.10g}")
            self.history.setdefault(name, []).append(plain)

    def __str__(self) -> str:
        head = f"{self.status} ({self.condition}) in {self.seconds.get('total', 0):.2f} s"
        rounds = self.rounds.to_string() if self.history else ""
        return "\n".join(part for part in (head, self.message, rounds) if part)

    __repr__ = __str__


def store(n: Network, report: Report) -> None:
    """Keep a report, with the objective that tells its results from those of a later solve."""
    fields = {key: value for key, value in asdict(report).items() if key != "proven" or value}
    fields["options"] = report.options | {"objective": float(n.objective) if n.is_solved else None}
    n.meta = {**n.meta, KEY: (text := json.dumps(fields))}
    for kind in settings.HOLDERS:
        static = n.c[kind.component].static
        if (ours := tables.is_kind(static, kind.name)).any():
            text = text if len(text) < _LONGEST else json.dumps(fields | {"history": {}})
            first = np.arange(len(ours)) == ours.argmax()
            return tables.write(
                n, kind.component, ours, KEY, np.where(first, np.array(text, object), "")
            )


def forget(n: Network) -> None:
    """Remove the report."""
    n.meta = {key: value for key, value in n.meta.items() if key != KEY}
    for c in (n.c[kind.component] for kind in settings.HOLDERS):
        if KEY in c.static:
            c.static = c.static.drop(columns=KEY)


def load(n: Network) -> Report | None:
    """The report of the last solve, if there was one."""
    if (stored := n.meta.get(KEY)) is None:
        found = {
            x for k in settings.HOLDERS for x in tables.text(n.c[k.component].static, KEY) if x
        }
        if len(found) != 1:  # a merge has those of both parts
            return None
        stored = found.pop()
    # PyPSA's Excel reader has parsed it already.
    return Report(**(json.loads(stored) if isinstance(stored, str) else stored))


def is_stale(n: Network) -> bool:
    """Whether PyPSA has solved the network since its report, in a process without this package."""
    if not n.is_solved or (report := load(n)) is None or "objective" not in report.options:
        return False
    then = report.options["objective"]
    return then is None or not np.isclose(n.objective, then, rtol=1e-9, atol=1e-9)


def solved_view(n: Network) -> tuple[GasNetworkView, Options]:
    """The snapshots of the last solve, and the gas model under which they were found."""
    report = load(n)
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
