"""The one-shot models of Qiu et al., for a plain `n.optimize(extra_functionality=...)`.

Both approximate the gas laws, so their results are no verified dispatch. See docs/paper-method.md.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_hcng.model import build
from pypsa_hcng.model.gas_model import GasModel
from pypsa_hcng.model.read_back import write_results
from pypsa_hcng.network import pypsa_compat, tables
from pypsa_hcng.network import report as reports
from pypsa_hcng.network.errors import format_names, refuse
from pypsa_hcng.network.options import Options
from pypsa_hcng.network.view import GasNetworkView
from pypsa_hcng.numerics.linopy_bridge import solution
from pypsa_hcng.numerics.status import Condition, Status
from pypsa_hcng.results import write
from pypsa_hcng.solve.paper import formulations, programmes
from pypsa_hcng.solve.paper.formulations import Conic, PipeIndex, refuse_other_laws
from pypsa_hcng.solve.pipeline import Call

__all__ = ["Hook", "piecewise", "relaxation"]


class Hook:
    """An `extra_functionality` for one network, as `relaxation` and `piecewise` return it.

    The solve writes PyPSA's own results and removes the gas results of earlier solves.
    `write_results` adds the approximate ones.
    """

    def __init__(
        self, n: Network, name: str, define: Callable[[PipeIndex], None], options: Options
    ) -> None:
        self._n, self._name, self._define, self._options = n, name, define, options
        self._model: GasModel | None = None
        # PyPSA reads the derived columns before it calls the hook.
        with tables.transaction(n):
            self._call(n.snapshots).prepare()

    def _call(self, snapshots: pd.Index) -> Call:
        return Call(self._n, snapshots, self._options, bool(self._n.has_periods))

    def __call__(self, n: Network, snapshots: Any) -> None:
        """Add the gas model to `n.model`. Its pressures are the variable "HCNG-pressure"."""
        if n is not self._n:
            raise ValueError(f"This hook is for another network: call hooks.{self._name}(n) again.")
        if n.has_periods and not pypsa_compat.models_periods(n):
            raise ValueError("This network has periods: pass multi_investment_periods=True.")
        if "HCNG-pressure" in n.model.variables:
            raise ValueError("The model has its gas constraints already: use one hook a solve.")
        with tables.transaction(n):
            view = self._call(pypsa_compat.modelled_snapshots(n)[0]).prepare()
            if "Bus-pressure" in n.model.variables:
                raise ValueError("n.hcng.optimize has its own gas model: pass hooks to n.optimize.")
            model = build.define_linear_part(view, self._options)
            build.define_laws(model)
            refuse_other_laws(model)
            if model.constraints:
                self._define(PipeIndex(model))
        self._model = model
        # Under its usual name PyPSA would write it to the network, with 0 bar for other buses.
        pypsa_compat.rename_variable(n.model, "Bus-pressure", "HCNG-pressure")
        write.clear(n, n.snapshots, ours_only=True)
        reports.forget(n)

    def write_results(self) -> None:
        """Write the last solve's pressures, line pack, inflow and outflow to the network.

        They are approximate, and `n.hcng.report` says so. `n.hcng.check()` then shows how far they
        are from the exact equations.
        """
        n, model = self._n, self._model
        if (
            model is None
            or model.m.termination_condition != "optimal"
            or model.m is not pypsa_compat.model_of(n)
        ):
            raise ValueError(
                "The network's last solve is no optimal solve with this hook: call "
                "n.optimize(extra_functionality=hook) first."
            )
        write_results(model, solution(model.m))
        used = self._call(model.view.steps.snapshots).record(self._name)
        message = f"hooks.{self._name} approximates the gas laws: see n.hcng.check()."
        reports.store(n, reports.Report(Status.WARNING, Condition.APPROXIMATE, message, used))


def _signs(view: GasNetworkView, directions: Any) -> np.ndarray:
    """The directions as a (step, pipe) array of ±1."""
    steps, pipes = view.steps, view.pipes
    try:
        if isinstance(directions, pd.DataFrame):
            by_scenario = directions.columns.nlevels > 1
            columns = pipes.index if by_scenario else np.tile(pipes.names, steps.repeats)
            values = steps.stack(
                directions.reindex(steps.snapshots, columns=columns).to_numpy(float)
            )
        elif isinstance(directions, Mapping | pd.Series):
            values = pd.Series(directions).reindex(pipes.names).to_numpy(float)
        else:
            values = np.array(float(directions))
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"directions is {directions!r}: give signed flows such as n.links_t.p0, a sign for "
            "each pipe, or 1."
        ) from error
    missing = (np.isnan(values) & pipes.active).any(axis=0)
    if missing.any():
        raise ValueError(
            f"directions has no value for Pipeline {format_names(pipes.names[missing])}. Give one "
            "for every pipe and snapshot, such as n.links_t.p0 after n.hcng.optimize()."
        )
    return np.where(np.broadcast_to(values, pipes.active.shape) < 0, -1.0, 1.0)


def relaxation(
    n: Network,
    directions: pd.DataFrame | pd.Series | Mapping[str, float] | float,
    *,
    segments: int = 1,
    cone_accuracy: float = 1e-3,
    flow_model: str = "hcng",
    linepack: str = "cyclic",
) -> Hook:
    """The relaxation P1 of section IV-A: cones, McCormick envelopes and a piecewise Φ.

    Its optimal cost never exceeds that of a dispatch that meets the exact equations with these flow
    directions. Its flows, pressures and prices need not be physical.

    Parameters
    ----------
    n
        The network. It is checked and its derived columns are refreshed, so edit it first.
    directions
        Signed flows by snapshot and pipe, such as `n.links_t.p0` of an earlier solve; or a sign for
        each pipe; or 1 for all. Negative means from `bus1` to `bus0`, and zero counts as positive.
    segments
        Pieces of the line above Φ at each bus. More than one is tighter, and takes binaries.
    cone_accuracy
        The largest error of the linear cuts, relative to the squared range. Smaller is tighter.
    flow_model, linepack
        As in `n.hcng.optimize`.

    Returns
    -------
    Hook
        The hook, to pass as `extra_functionality`.

    Raises
    ------
    ValueError
        For bad input. The hook itself raises it for components that the paper does not cover.
    """
    refuse(programmes.faults({"segments": segments, "cone_accuracy": cone_accuracy}))
    if isinstance(directions, pd.DataFrame):
        directions = directions.copy()  # the next solve overwrites n.links_t.p0

    def define(pipes: PipeIndex) -> None:
        signs = _signs(pipes.view, directions)
        Conic(pipes, signs, pipes.limits, segments, cone_accuracy).define()

    return Hook(n, "relaxation", define, Options(flow_model, linepack))


def piecewise(
    n: Network,
    *,
    segments: int = 4,
    native_sos2: bool = False,
    flow_model: str = "hcng",
    linepack: str = "cyclic",
) -> Hook:
    """The SOS2 model of section II-B: each nonlinear term interpolated between breakpoints.

    Flows may take either direction. The cost is neither a lower nor an upper bound, and the error
    of the laws falls with the square of `segments`. It is a mixed-integer programme, so it gives
    no prices and suits small networks alone.

    Parameters
    ----------
    n
        The network. It is checked and its derived columns are refreshed, so edit it first.
    segments
        Equal pieces over each bus's pressure range, over each pipe's range of mean pressure, and
        over each pipe's flow range in either direction.
    native_sos2
        Declare special ordered sets, for a solver that has them. Otherwise binaries state the same
        rule, which HiGHS needs.
    flow_model, linepack
        As in `n.hcng.optimize`. "general" gives the paper's model M0, and "hcng" its M1.

    Returns
    -------
    Hook
        The hook, to pass as `extra_functionality`.

    Raises
    ------
    ValueError
        For bad input. The hook itself raises it for components that the paper does not cover.
    """
    refuse(programmes.faults({"segments": segments}))

    def define(pipes: PipeIndex) -> None:
        formulations.define_sos2(pipes, segments, native_sos2)

    return Hook(n, "piecewise", define, Options(flow_model, linepack))
