"""`n.hcng.lower_bound`: pose the problem of the last solve again, and bound it."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from numbers import Real
from time import perf_counter
from typing import Any

import numpy as np
from pypsa import Network
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pypsa_hcng.model.gas_model import problem_of
from pypsa_hcng.network import report as reports
from pypsa_hcng.network import tables
from pypsa_hcng.network.errors import choice_faults
from pypsa_hcng.solve import pipeline
from pypsa_hcng.solve.bound import relaxation, search
from pypsa_hcng.solve.bound.incumbent import NoDispatch, dispatch_of
from pypsa_hcng.solve.dispatch import build_model
from pypsa_hcng.solve.request import Request, request_of

logger = logging.getLogger("pypsa_hcng")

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
    method = arguments.pop("method", "auto")
    request = request_of(n, snapshots, arguments)
    request.faults += choice_faults("method", method, pipeline.METHODS)
    unsaved = [*last.get("extras", []), *["initial_pressure"] * bool(last.get("given_start"))]
    windows = "'s windows" if "horizon" in last else ""
    request.faults += [
        f"The last solve{windows} had {name}, which is not saved with the network. Pass it again, "
        f"or pass {name}=None for a bound on the problem without it."
        for name in dict.fromkeys(unsaved)
        if name not in arguments
    ]
    if request.options.blending == "tracked":
        raise ValueError(
            "blending is 'tracked', for which there is no lower bound: the one for a fixed blend "
            "does not hold when the gas varies. Pass blending='fixed' to bound that problem."
        )
    return request


def _number_faults(**values: Any) -> list[str]:
    return [
        f"{name} is {value!r}: give a number that is 0 or more."
        for name, value in values.items()
        if isinstance(value, bool) or not (isinstance(value, Real) and float(value) >= 0)
    ]


@contextmanager
def _borrowed(n: Network) -> Iterator[None]:
    """Let PyPSA build a model on the network, and then put back the tables and the old model."""
    state, sub_networks = dict(vars(n)), n.c.sub_networks.static
    n.c.sub_networks.static = sub_networks.copy()
    try:
        with tables.transaction(n, keep=False), pipeline.quiet():
            yield
    finally:
        n.c.sub_networks.static = sub_networks
        vars(n).clear()
        vars(n).update(state)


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


def lower_bound(
    n: Network,
    snapshots: Any = None,
    *,
    time_limit: float = 30.0,
    target_gap: float = 1e-3,
    **kwargs: Any,
) -> LowerBound:
    """Prove a cost below which no dispatch exists, whichever way the gas flows.

    `optimize` finds a local optimum; this says how far from the global one it can be. The network
    and its results stay as they are. Solve first: the dispatch's cost helps to tighten the bound.

    Parameters
    ----------
    snapshots
        By default those of the last solve, or all.
    time_limit
        Seconds of processor time for tightening, after the model is built. The bound is valid
        whenever it stops. The first relaxation is solved even if that takes longer.
    target_gap
        Stop once the gap is this small.
    **kwargs
        What `optimize` takes. `flow_model`, `linepack`, `blending` and `multi_investment_periods`
        default to those of the last solve. Arguments that are not saved with the network, such as
        `extra_functionality` and `initial_pressure`, must be given again. Those that only choose
        or tune a solver have no effect.

    Returns
    -------
    LowerBound
        A float with the attributes `gap`, `cost`, `seconds` and `dropped`. `gap` and `cost` are
        None unless the results meet the present inputs. It is `inf` if no dispatch can exist, and
        `-inf` if nothing could be proved.

    Raises
    ------
    ValueError
        For faults in the input, tracked blending, and an objective that is not a convex cost.

    Examples
    --------
    >>> n.hcng.optimize()
    >>> bound = n.hcng.lower_bound()
    >>> bound <= n.objective, bound.gap
    """
    began = perf_counter()
    request = _request(n, snapshots, kwargs)
    request.faults += _number_faults(time_limit=time_limit, target_gap=target_gap)
    cost = float(n.objective) if n.is_solved else None
    with _borrowed(n):
        model = build_model(request, request.prepare(), {})
        problem = problem_of(model)
        if model.m.objective.sense == "max" or not _is_convex(problem.hessian):
            raise ValueError(
                "A lower bound needs a convex cost to minimise: check for a negative "
                "marginal_cost_quadratic, and the objective that extra_functionality sets."
            )
        dispatch = None
        try:
            dispatch = None if cost is None else dispatch_of(request, model, problem, cost)
        except NoDispatch as why:
            logger.warning("The bound comes without a gap, as %s. Solve again for one.", why)
            cost = None
        value = search.bound_of(model, problem, dispatch, float(time_limit), float(target_gap))
    if cost is not None:
        value = min(value, cost)
    return LowerBound(value, cost, perf_counter() - began, relaxation.dropped(problem))
