"""`n.hcng.lower_bound`: pose the problem of the last solve again, and bound it."""

import logging
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from numbers import Real
from typing import Any

import numpy as np
from pypsa import Network
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pypsa_hcng.kinds.pipeline import start_content
from pypsa_hcng.model.gas_model import GasModel, problem_of
from pypsa_hcng.network import pypsa_compat
from pypsa_hcng.network import report as reports
from pypsa_hcng.network.view import GasNetworkView
from pypsa_hcng.numerics import deadline
from pypsa_hcng.numerics.backends import Highs
from pypsa_hcng.numerics.programme import LinearRows, Problem, linear_programme
from pypsa_hcng.physics import tolerances
from pypsa_hcng.results.check import check
from pypsa_hcng.solve.bound import relaxation, search
from pypsa_hcng.solve.pipeline import Stages, quiet
from pypsa_hcng.solve.request import PAPER_OPTIONS, Request, build_model, request_of

#: The results that hold the variables whose own name is not a result's.
_RESULT_OF = {"Line-s": "p0", "Transformer-s": "p0", "Link-p": "p0"}
_SLIGHT = 1e-6


class NoDispatch(Exception):
    """Says why the results are no dispatch of this problem."""


def _results(request: Request, model: GasModel, size: int) -> np.ndarray:
    """The value of each variable that has a result, and NaN for the others."""
    view, x = request.view(), np.full(size + 1, np.nan)  # the last place takes the label -1
    outputs = {c.name: c.defaults.default[c.defaults.status == "Output"] for c in view.n.components}
    for name, variable in model.m.variables.items():
        component, _, attribute = name.partition("-")
        result = _RESULT_OF.get(name, attribute + "_opt" * ("snapshot" not in variable.dims))
        regular = set(variable.dims) - {"scenario", "snapshot"} == {"name"}
        if regular and result in outputs.get(component, ()):
            rows = view.rows(component)
            # Files leave out the series that have their default throughout.
            values = np.nan_to_num(rows[result], nan=outputs[component][result])
            x[model.labels(name, rows.names)] = values
    if len(view.buses):
        x[model.pressure] = view.buses["pressure"]
        storage = model.options.storage(view)
        if storage == "steady":
            x[model.content] = 0.0
        elif storage == "given" and model.start_content.size:
            x[model.start_pressure] = start = model.options.start_pressure(view)
            content = start_content(view.pipes, start)
            x[model.start_content] = view.at_both_ends(content)
    return x[:-1]


def _completed(problem: Problem, x: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    """Give the variables without a result their cheapest values that meet the rows."""
    unknown, x = np.isnan(x), np.nan_to_num(x)
    activity, matrix = problem.matrix @ x, problem.matrix[:, unknown]
    rows = LinearRows(
        matrix, problem.row_low - activity - allowed, problem.row_high - activity + allowed
    )
    has_unknown = np.diff(matrix.indptr) > 0
    met = ((rows.low <= 0) & (rows.high >= 0))[~has_unknown].all()
    if met and unknown.any():
        columns = (part[unknown] for part in (problem.low, problem.high, problem.integer))
        rows = rows.take(np.flatnonzero(has_unknown))
        found = Highs().solve(linear_programme(problem.cost[unknown], rows, *columns))
        met = found.condition == "optimal"
        x[unknown] = found.values if met else 0.0
    room = _SLIGHT * (1 + np.abs(x))
    if not met or ((x < problem.low - room) | (x > problem.high + room)).any():
        raise NoDispatch("the results break a limit or a balance of the network as it is now")
    return x


def dispatch_of(request: Request, model: GasModel, problem: Problem, cost: float) -> np.ndarray:
    """The results by label, if they pass the check, meet every row, and have this cost."""
    verdict = check(request.view(), request.options)
    if not verdict:
        raise NoDispatch(f"the results fail the check: {verdict.failures()[0]}")
    x = _results(request, model, len(problem.cost))
    x = np.where(np.isnan(x) & (problem.low == problem.high), problem.low, x)
    sizes, weights = np.abs(np.nan_to_num(x)), abs(problem.matrix)
    error = _SLIGHT * sizes
    if (stored := model.content >= 0).any():
        # Reported line pack is that of the pressures, so it differs from the solver's.
        hours = model.view.steps.hours.max()
        error[model.content[stored]] += tolerances.balance(model.scales.throughput) * hours
    x = _completed(problem, x, weights @ error + _SLIGHT * (1 + np.quantile(sizes, 0.9) / 10))
    now = problem.objective(x)
    if abs(now - cost) > 10 * _SLIGHT * (np.abs(problem.cost) @ np.abs(x) + abs(cost) + 1):
        raise NoDispatch(f"the results cost {now:.10g} now, while n.objective is {cost:.10g}")
    return x


logger = logging.getLogger("pypsa_hcng")

#: A bound may pass the cost by this share of the cost's terms through rounding alone.
_ROUNDING = 1e-6
_STARTS = {"initial_pressure": "given_start", "initial_h2_fraction": "given_blend"}
_REMEMBERED = ("flow_model", "linepack", "blending")


class LowerBound(float):
    """A cost below which no dispatch exists, in the terms of `n.objective`.

    Attributes
    ----------
    cost
        The cost of the network's dispatch. None if it has none that fits its inputs.
    gap
        `(cost - bound) / abs(cost)`: the most that a better dispatch could save. None without
        a `cost`.
    seconds
        How long the call took.
    dropped
        The laws that the bound ignores. That keeps it valid, but widens the gap.
    """

    def __new__(
        cls,
        value: float,
        cost: float | None = None,
        seconds: float = 0.0,
        dropped: Sequence[str] = (),
    ) -> "LowerBound":
        self = super().__new__(cls, value)
        self.cost, self.seconds, self.dropped = cost, seconds, tuple(dropped)
        return self

    cost: float | None
    seconds: float
    dropped: tuple[str, ...]

    @property
    def gap(self) -> float | None:
        if self.cost is None:
            return None
        saving = self.cost - float(self)
        return saving / abs(self.cost) if self.cost else (np.inf if saving else 0.0)

    def __repr__(self) -> str:
        gap = "" if self.gap is None else f", cost={self.cost:.10g}, gap={self.gap:.3%}"
        dropped = f", dropped={self.dropped}" if self.dropped else ""
        return f"LowerBound({float(self):.10g}{gap}{dropped})"

    def __str__(self) -> str:
        return str(float(self))


def _request(n: Network, snapshots: Any, arguments: dict[str, Any]) -> Request:
    """The call, with what it leaves out taken from the last solve."""
    report = reports.load(n)
    last = report.options if report else {}
    arguments = {key: last[key] for key in _REMEMBERED if key in last} | arguments
    if arguments.get("initial_pressure") is not None:
        arguments.setdefault("restore", last.get("restore", True))
    arguments.setdefault("multi_investment_periods", last.get("by_period", False))
    if snapshots is None and report and report.status == "ok":
        pressure = n.c.buses.dynamic.get("pressure")
        if pressure is not None and (solved := pressure.notna().any(axis=1).to_numpy()).any():
            snapshots = n.snapshots[solved]
    arguments = {key: value for key, value in arguments.items() if key not in PAPER_OPTIONS}
    request = request_of(n, snapshots, arguments)
    unsaved = [*last.get("extras", []), *(name for name, key in _STARTS.items() if last.get(key))]
    windows = "'s windows" if "horizon" in last else ""
    request.faults += [
        f"The last solve{windows} had {name}, which is not saved with the network. Pass it again, "
        f"or pass {name}=None for a bound on the problem without it."
        for name in dict.fromkeys(unsaved)
        if name not in arguments
    ]
    return request


def _number_faults(**values: Any) -> list[str]:
    return [
        f"{name} is {value!r}: give a number that is 0 or more."
        for name, value in values.items()
        if isinstance(value, bool) or not (isinstance(value, Real) and float(value) >= 0)
    ]


def _is_convex(quadratic: sparse.csr_array) -> bool:
    diagonal = quadratic.diagonal()
    others = abs(quadratic).sum(axis=1) - np.abs(diagonal)
    if (diagonal >= others).all():
        return True
    group = connected_components(quadratic, directed=False)[1]
    for number in np.unique(group[diagonal < others]):
        block = quadratic[group == number][:, group == number].toarray()
        if np.linalg.eigvalsh(block)[0] < -1e-12 * np.abs(block).max():
            return False
    return True


class _Bounding(Stages):
    """Poses the problem on the network, bounds it, and leaves the network as it was."""

    def __init__(self, request: Request, time_limit: float, target_gap: float) -> None:
        super().__init__(request, "bound")
        self.request, self.time_limit, self.target_gap = request, time_limit, target_gap
        self.cost = float(self.n.objective) if self.n.is_solved else None

    @contextmanager
    def guard(self) -> Iterator[None]:
        with pypsa_compat.borrowed(self.n), quiet():
            yield

    def solve(self, view: GasNetworkView) -> None:
        model = build_model(self.request, view, {})
        problem, point = problem_of(model), None
        if model.m.objective.sense == "max" or not _is_convex(problem.hessian):
            raise ValueError(
                "A lower bound needs a convex cost to minimise: check for a negative "
                "marginal_cost_quadratic, and the objective that extra_functionality sets."
            )
        if self.cost is not None:
            try:
                point = dispatch_of(self.request, model, problem, self.cost)
                self.rounding = _ROUNDING * (np.abs(problem.cost) @ np.abs(point) + 1)
            except NoDispatch as why:
                logger.warning("The bound comes without a gap, as %s. Solve again for one.", why)
                self.cost = None
        self.value = search.bound_of(model, problem, point, self.time_limit, self.target_gap)
        self.dropped, self.report.condition = relaxation.dropped(model), self.success

    def verify(self) -> None:
        """No valid bound lies above the cost of an exact dispatch."""
        if self.cost is None or self.value <= self.cost:
            return
        if self.value <= self.cost + self.rounding:
            self.value = self.cost
            return
        warnings.warn(
            f"The lower bound of {self.value:.10g} is above the dispatch's cost of "
            f"{self.cost:.10g}, so its gap is negative and certifies nothing. Either the dispatch "
            "gains this much from its tolerances, or the bound is wrong: please report it.",
            RuntimeWarning,
            stacklevel=5,
        )


def lower_bound(
    n: Network, snapshots: Any, *, time_limit: float, target_gap: float, **kwargs: Any
) -> LowerBound:
    """See `n.hcng.lower_bound`."""
    request = _request(n, snapshots, kwargs)
    request.faults += _number_faults(time_limit=time_limit, target_gap=target_gap)
    stages = _Bounding(request, time_limit, target_gap)
    with deadline.within(None if request.faults else time_limit), stages.guard():
        seconds = stages.run_stages().seconds["total"]
    return LowerBound(stages.value, stages.cost, seconds, stages.dropped)
