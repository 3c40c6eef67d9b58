"""The arguments of a solve, sorted and checked, and the model that they ask for."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, replace
from difflib import get_close_matches
from functools import cache
from numbers import Integral
from time import perf_counter
from typing import Any, NamedTuple

import highspy
import linopy
import numpy as np
import pandas as pd
import pypsa
from pypsa import Network
from pypsa.optimization.optimize import OptimizationAccessor

from pypsa_hcng.inputs import network_checks
from pypsa_hcng.model import build
from pypsa_hcng.model.gas_model import GasModel
from pypsa_hcng.network import labels, pypsa_compat
from pypsa_hcng.network.errors import choice_faults, refuse, suggestion
from pypsa_hcng.network.options import Options
from pypsa_hcng.network.view import GasNetworkView
from pypsa_hcng.numerics.backends import BACKENDS
from pypsa_hcng.numerics.linopy_bridge import expression
from pypsa_hcng.numerics.programme import Outcome
from pypsa_hcng.solve.pipeline import Call
from pypsa_hcng.transport.burners import left_to_us

PAPER_OPTIONS = (
    *("kappa", "kappa_max", "mu", "delta1", "delta2", "delta3"),
    *("epsilon", "segments", "cone_accuracy"),
)
_OURS = (*PAPER_OPTIONS, "method", "max_rounds", "progress", *Options.__dataclass_fields__)


METHODS = ("auto", "paper")
_RESHAPING = ("transmission_losses", "linearized_unit_commitment", "piecewise_options")


def _parameters(function: Callable) -> list[str]:
    parameters = inspect.signature(function).parameters.values()
    return [p.name for p in parameters if p.kind is p.POSITIONAL_OR_KEYWORD and p.name != "self"]


@cache
def _known() -> tuple[list[str], list[str], list[str]]:
    """The arguments of `create_model` and `Model.solve`, and the options of HiGHS."""
    highs = [name for name in dir(highspy.HighsOptions) if not name.startswith("_")]
    return _parameters(OptimizationAccessor.create_model), _parameters(linopy.Model.solve), highs


@dataclass(kw_only=True)
class Request(Call):
    """One call of `n.hcng.optimize`."""

    method: str
    #: Arguments of `n.optimize.create_model`.
    build: dict[str, Any]
    hook: Callable | None
    #: None leaves the choice to us.
    solver_name: str | None
    solver_options: dict[str, Any]
    #: Arguments of `linopy.Model.solve` itself, such as `io_api`.
    linopy_options: dict[str, Any]
    #: The parameters of `method="paper"` that were given.
    paper_options: dict[str, Any]
    assign_all_duals: bool
    max_rounds: int | None
    progress: bool | None
    log_to_console: bool = False
    #: The model, if `n.hcng.create_model` or an earlier solve has built it.
    model: GasModel | None = None
    #: Keeps the first start of a tracked search, for solves that differ in their bounds alone.
    starts: dict[bytes, Outcome] | None = None
    #: Whether a tracked dispatch is to prove a bound even where that takes long.
    wants_bound: bool = False

    @property
    def hidden(self) -> bool | None:
        """tqdm's `disable`, for which None means "unless on a terminal"."""
        return None if self.progress is None else not self.progress

    def prepare(self) -> GasNetworkView:
        if self.model is None:
            return super().prepare()
        refuse(self.faults)
        return self.model.view

    def record(self, method: str) -> dict[str, Any]:
        everything = self.n.snapshots
        solved = np.r_[False, everything.isin(self.snapshots), False]
        return super().record(method) | {
            "solver_name": self.solver_name,
            # What shaped the problem, but cannot be stored.
            "extras": ["extra_functionality"] * (self.hook is not None or self.model is not None)
            + [name for name in _RESHAPING if self.build.get(name)],
            # Where each stretch of solved snapshots starts and stops, then how many there are.
            "stretches": [*np.flatnonzero(np.diff(solved)).tolist(), len(everything)],
        }


def default_solver() -> str | None:
    """The solver in PyPSA's options, unless that is its own default."""
    name = pypsa.options.params.optimize.solver_name
    return None if name == "highs" else name


def default_options() -> dict[str, Any]:
    return pypsa.options.params.optimize.solver_options


def request_of(n: Network, snapshots: Any, arguments: dict[str, Any]) -> Request:
    """Sort the keyword arguments of a solve. `Request.prepare` raises their faults."""
    rest, defaults = dict(arguments), pypsa.options.params.optimize
    builds, solves, highs = _known()
    options = Options(**{k: rest.pop(k) for k in Options.__dataclass_fields__ if k in rest})
    build = {k: rest.pop(k) for k in builds if k in rest}
    build |= rest.pop("model_kwargs", None) or defaults.model_kwargs
    if build.get("include_objective_constant") is None:
        build["include_objective_constant"] = defaults.include_objective_constant is not False
    name = rest.pop("solver_name", None) or default_solver()
    solver_options = dict(rest.pop("solver_options", None) or default_options())
    time_limit, in_options = rest.pop("time_limit", None), solver_options.pop("time_limit", None)
    hook, all_duals = rest.pop("extra_functionality", None), rest.pop("assign_all_duals", False)
    max_rounds, progress = rest.pop("max_rounds", None), rest.pop("progress", None)
    rest.pop("compute_infeasibilities", None)  # an infeasible case always explains itself
    if log_to_console := bool(rest.pop("log_to_console", None)):
        solver_options |= {"output_flag": True} if name in (None, "highs") else {}
    linopy_options = {k: rest.pop(k) for k in solves if k in rest}
    paper_options = {k: rest.pop(k) for k in PAPER_OPTIONS if k in rest}

    method = rest.pop("method", "auto")
    faults = choice_faults("method", method, METHODS)
    if paper_options and method != "paper":
        faults.append(f"{', '.join(paper_options)}: this needs method='paper'.")
    if name is not None and name not in (
        solvers := list(dict.fromkeys([*BACKENDS, *linopy.available_solvers]))
    ):
        faults.append(
            f"solver_name is {name!r}, which is not installed: {suggestion(name, solvers)}"
        )
    if max_rounds is not None and not (isinstance(max_rounds, Integral) and int(max_rounds) > 0):
        faults.append(f"max_rounds is {max_rounds!r}: give a positive whole number.")
    if build.get("multi_investment_periods") and not n.has_periods:
        faults.append("multi_investment_periods needs periods: call n.set_investment_periods.")
    named = [*_OURS, *builds, "solver_name", "solver_options", "extra_functionality"]
    on_highs = name in (None, "highs", "piqp")
    for key in rest:
        if key not in highs if on_highs else get_close_matches(key, named, 1, 0.8):
            choices = [*named, *highs] if not get_close_matches(key, named) else named
            faults.append(f"Unknown option {key!r}: {suggestion(key, choices)}")
    faults += [
        f"solver_options has {key!r}, which HiGHS does not know: {suggestion(key, highs)}"
        for key in (solver_options if on_highs else ())
        if highspy.Highs().getOptionType(key)[0] != highspy.HighsStatus.kOk
    ]
    return Request(
        n=n,
        snapshots=network_checks.snapshots_of(n, snapshots),
        options=options,
        by_period=bool(build.get("multi_investment_periods")),
        method=method,
        build=build,
        hook=hook,
        solver_name=name,
        solver_options=solver_options | rest,
        linopy_options=linopy_options,
        paper_options=paper_options,
        assign_all_duals=all_duals,
        max_rounds=max_rounds,
        progress=progress,
        log_to_console=log_to_console,
        faults=faults,
        time_limit=in_options if time_limit is None else time_limit,
    )


def _dispatch_before(view: GasNetworkView) -> dict[str, pd.Series]:
    """The last snapshot's dispatch of the rows for which it is not `p0`, by component.

    These are Processes, and turbines whose fuel follows a tracked blend.
    """
    n, position = view.n, view.steps.positions[0]
    if not position:
        return {}
    earlier, found = GasNetworkView(n, n.snapshots[[position - 1]]), {}
    turbines, processes = earlier.kind("GasTurbine"), earlier.rows("Process")
    electric = -turbines.result("p1") / turbines["efficiency"]
    for rows, values in (
        (turbines, np.where(left_to_us(turbines, "efficiency"), electric, turbines.result("p0"))),
        (processes, processes.result("p")),
    ):
        if len(rows) and len(n.c[rows.component].dynamic["p0"].columns):
            found[rows.component] = pd.Series(values.ravel(), rows.index)
    return found


def build_pypsa_part(request: Request, view: GasNetworkView) -> None:
    """Make `n.model` the transport model, which does not depend on `in_service`."""
    n = request.n
    n.consistency_check(strict=["unknown_buses", "maintenance", "phase_shift_bounds"])
    arguments = request.build | {"consistency_check": False}
    with pypsa_compat.dispatch_before(n, view.steps.positions[0] - 1, _dispatch_before(view)):
        has_objective = pypsa_compat.create_model(n, request.snapshots, **arguments)
    if not has_objective:
        nothing = labels.add_variable(n.model, "nothing", [0.0], 0.0)
        n.model.objective = expression(n.model, np.ones((1, 1)), nothing[None], "row").sum()


def build_gas_part(request: Request, view: GasNetworkView) -> GasModel:
    """Add the gas model to PyPSA's."""
    model = build.define_linear_part(view, request.options, may_omit=request.method == "auto")
    build.define_laws(model)
    return model


def build_model(request: Request, view: GasNetworkView, seconds: dict[str, float]) -> GasModel:
    """PyPSA's model, then our part, then the user's hook, which can so refer to the pressures."""
    n, model, began = request.n, request.model, perf_counter()
    if model is None:
        build_pypsa_part(request, view)
        seconds["pypsa_build"] = perf_counter() - began
        model = build_gas_part(request, view)
    pypsa_compat.attach(n.model, Built(request, model))
    if request.hook is not None:
        request.hook(n, pypsa_compat.modelled_snapshots(n)[1])
    return model


class Built(NamedTuple):
    """The gas part of a linopy model, and the call that built it."""

    request: Request
    model: GasModel


def built_for(n: Network) -> Built | None:
    """What we have added to the network's present model."""
    return pypsa_compat.attached(pypsa_compat.model_of(n))


def request_for_model(n: Network, arguments: dict[str, Any]) -> Request:
    """The request to solve the model that the network has, with these solver arguments."""
    if (built := built_for(n)) is None or built.request.method != "auto":
        raise ValueError("The network has no gas model: call n.hcng.create_model() first.")
    old, fixed = built.request, {*_known()[0], *Options.__dataclass_fields__, "model_kwargs"}
    refuse(
        [
            f"{key} shapes the model: give it to n.hcng.create_model."
            for key in fixed & set(arguments)
        ]
    )
    if arguments.get("method", "auto") != "auto":
        raise ValueError("method='paper' builds a model in each round: use n.hcng.optimize.")
    shape = {name: getattr(old, name) for name in ("options", "by_period", "build")}
    return replace(request_of(n, old.snapshots, arguments), model=built.model, **shape)
