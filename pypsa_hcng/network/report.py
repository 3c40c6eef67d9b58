"""The record of a solve, kept in `n.meta` so that it is saved with the network."""

import json
from dataclasses import asdict, dataclass, field
from typing import Any

import pandas as pd
from pypsa import Network

KEY = "hcng_report"


@dataclass
class Report:
    """How the last solve went.

    Attributes
    ----------
    status, condition
        As the solve returned them.
    message
        Why it failed, in words; empty if it did not.
    options
        The method, solver and gas model that were used.
    residual
        The worst error of the pipe law, in bar.
    seconds
        Time for "build" (of which "pypsa_build" is PyPSA's own), "solve", "read_back" and "total".
    """

    status: str = "warning"
    condition: str = "unknown"
    message: str = ""
    options: dict[str, Any] = field(default_factory=dict)
    residual: float | None = None
    seconds: dict[str, float] = field(default_factory=dict)
    history: dict[str, list] = field(default_factory=dict)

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
    n.meta = {**n.meta, KEY: json.dumps(asdict(report))}


def load(n: Network) -> Report | None:
    """The report of the last solve, if there was one."""
    if (stored := n.meta.get(KEY)) is None:
        return None
    # PyPSA's Excel reader has parsed it already.
    return Report(**(json.loads(stored) if isinstance(stored, str) else stored))
