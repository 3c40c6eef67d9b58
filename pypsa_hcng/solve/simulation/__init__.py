"""`n.hcng.simulate`: refuse bad input, solve, write, verify and report."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_hcng.inputs import network_checks
from pypsa_hcng.kinds import companions
from pypsa_hcng.kinds.base import Hydraulics
from pypsa_hcng.network import pypsa_compat, tables
from pypsa_hcng.network.errors import choice_faults, refuse
from pypsa_hcng.network.options import CHOICES as DISPATCH_CHOICES
from pypsa_hcng.network.options import Options
from pypsa_hcng.network.report import Report, solved_view
from pypsa_hcng.network.view import GasNetworkView, Rows
from pypsa_hcng.numerics.derivatives import Array
from pypsa_hcng.numerics.status import Condition, Status
from pypsa_hcng.results import write
from pypsa_hcng.results.check import Check, check_with_limits
from pypsa_hcng.solve.pipeline import Call, Stages, time_limit_faults
from pypsa_hcng.solve.simulation import cache, diagnosis, exchanges
from pypsa_hcng.solve.simulation.case import SimulationCase, case_of
from pypsa_hcng.solve.simulation.problem import columns_of
from pypsa_hcng.solve.simulation.stepper import TimeStepper
from pypsa_hcng.transport.burners import local_ports
from pypsa_hcng.transport.nodes import Nodes

Series = tuple[Rows, str, np.ndarray]


def _link(rows: Rows, p0: np.ndarray, p1: np.ndarray) -> Iterator[Series]:
    yield from ((rows, name, values) for name, values in (("p", p0), ("p0", p0), ("p1", p1)))


def _flows(case: SimulationCase) -> Iterator[Series]:
    """PyPSA's own series of all that touches a gas bus."""
    view, state = case.view, case.state
    for each in case.exchanges:
        added = each.added(state.slack_injection)
        yield each.rows, "p", each.power + added
        for port in each.ports if each.ports[0].name else ():
            yield each.rows, f"p{port.name}", -(port.feed + added * port.rate)
        if each.rows.component in tables.STORAGE:
            found = exchanges.series(each.rows, each.power, case.dispatch)
            yield from ((each.rows, name, values) for name, values in found.items())
    yield from _link(view.pipes, state.flow, -state.flow)
    for kind, rows, part in columns_of(case.view):
        passed, fuel = state.passed[:, part], state.fuel[:, part]
        yield from _link(rows, passed * kind.modes(rows).draw, -passed)
        drives, owner = companions.of(rows, companions.DRIVE)
        yield from _link(drives, fuel[:, owner], 0 * fuel[:, owner])
    stores, bus = companions.of(view.buses, companions.LINEPACK)
    yield stores, "p", -view.at_both_ends(case.problem.packing(state.content))[:, bus]


def _drop_prices(n: Network) -> None:
    """A simulation has neither an objective nor prices."""
    pypsa_compat.set_objective(n, None)
    for c in n.components:
        for name, frame in list(c.dynamic.items()):
            if (name == "marginal_price" or name.startswith("mu_")) and len(frame.columns):
                c.dynamic[name] = frame.iloc[:, :0]
    if len(constraints := n.c.global_constraints.static):
        constraints["mu"] = np.nan


def write_results(case: SimulationCase, nodes: Nodes | None, good: np.ndarray) -> None:
    """Write the steps that are `good`, and NaN for the others. `nodes` is for tracked blending."""
    view, state, problem = case.view, case.state, case.problem

    def shown(values: np.ndarray) -> np.ndarray:
        return np.where(good[:, None], values + 0.0, np.nan)

    flows = [series for series in _flows(case) if len(series[0])]
    write.clear(view.n, view.n.snapshots, ours_only=True)
    _drop_prices(view.n)
    for rows, name, values in flows:
        rows.write_result(name, shown(values))
    found = state.pressure, state.content, problem.packing(state.content)
    fluid = None if nodes is None else nodes.blends(nodes.pipe_shares(state.share))
    pressure, content, packing = map(shown, found)
    write.write_kinds(view, Hydraulics(pressure, content, packing, fluid))
    if nodes is None:
        write.write_fixed_blend(view)
        for name in write.our_series(view.n, "Bus") if not good.all() else ():
            view.buses.write_result(name, shown(view.buses[name]))
    else:
        write.write_shares(nodes, shown(state.share))
        for port in local_ports(view):
            step, row = np.nonzero(port.used)
            rate = port.rate(state.share[:, step, port.bus[step, row]], (step, row))
            burning = port.used.any(axis=0)
            power = port.rows.result(f"p{port.port}")
            power[step, row] = -rate * port.rows.result("p")[step, row]
            rows = view.rows(port.rows.component, port.rows.names[burning])
            rows.write_result(f"p{port.port}", power[:, burning])


logger = logging.getLogger("pypsa_hcng")

CHOICES = DISPATCH_CHOICES | {
    "linepack": ("steady", "stepped", "cyclic"),
    "set_points": ("inputs", "dispatch"),
}


def _options(given: dict[str, Any]) -> Options:
    """The gas model for the user's own set points."""
    starts = [name for name in ("initial_pressure", "initial_h2_fraction") if name in given]
    linepack = given.get("linepack", "stepped" if starts else "steady")
    faults = [
        f"{name} has no effect with linepack={linepack!r}: use linepack='stepped'."
        for name in starts
        if linepack != "stepped"
    ]
    faults += [f"{name} is {given[name]}: give numbers." for name in starts if given[name] is True]
    if "initial_h2_fraction" in given and given.get("blending") != "tracked":
        faults.append("initial_h2_fraction needs blending='tracked'.")
    refuse(faults)
    if linepack != "stepped":
        return Options(**given | {"linepack": linepack})
    stepped: dict[str, Any] = {"initial_pressure": True, **given, "linepack": "total"}
    return Options(**stepped, restore=False)


def _dispatched(
    n: Network, snapshots: Any, given: dict[str, Any]
) -> tuple[pd.Index, bool, Options]:
    """The snapshots and the gas model of the results that the network holds."""
    refuse([
        f"{name} cannot be chosen with set_points='dispatch', which takes it from the results."
        for name in given
        if name != "flow_model"
    ])  # fmt: skip
    view, options = solved_view(n)
    solved = view.steps.snapshots
    wanted = solved if snapshots is None else network_checks.snapshots_of(n, snapshots)
    places = solved.get_indexer(wanted)
    if (places < 0).any() or (np.diff(places) != 1).any():
        raise ValueError(f"snapshots is {snapshots!r}: give solved ones that follow each other.")
    storage, whole = options.storage(view), len(wanted) == len(solved)
    if storage != "steady" and not (storage == "cyclic" and whole):
        options = replace(options, linepack="total", initial_pressure=True, restore=False)
    if options.blending == "tracked" and not (whole and options.restore):
        options = replace(options, initial_h2_fraction=True, restore=False)
    return wanted, view.steps.by_period, replace(options, **given)


class Simulation(Stages):
    """Results stand for each snapshot that has a physical state, even if it breaks a limit."""

    success = Condition.CONVERGED

    def __init__(self, call: Call, set_points: str) -> None:
        super().__init__(call, "simulation")
        self.dispatch = set_points == "dispatch"
        self.report.options["set_points"] = set_points
        if call.options.initial_pressure is not None:
            self.report.options["linepack"] = "stepped"
        self._recalled = cache.recalled(call)

    @contextmanager
    def guard(self) -> Iterator[None]:
        """With a recalled view nothing is written before the results, which saves the copies."""
        with nullcontext() if self._recalled else tables.transaction(self.n):
            yield

    def prepare(self) -> GasNetworkView:
        pypsa_compat.mend_fixed_dispatch(self.n)
        view = self._recalled or cache.prepare(self.call)
        self.case = case_of(view, self.call.options, self.dispatch)
        self.stepper = TimeStepper(self.case, self.report.log)
        return view

    def _write(self, good: Array) -> None:
        tracker, repeats = self.stepper.tracker, self.case.view.steps.repeats
        write_results(self.case, tracker.nodes if tracker else None, np.tile(good, repeats))

    def solve(self, view: GasNetworkView) -> None:
        stepper, report, blend = self.stepper, self.report, self.call.options.initial_h2_fraction
        stepper.run(blend_given=blend is not None and not self.dispatch)
        report.lap("solve")
        self._write(good := stepper.good.reshape(view.steps.repeats, -1).all(axis=0))
        report.condition = self.success
        if stepper.failures:
            step, report.condition, why = min(stepper.failures)
            blank = f"Snapshots without results: {(~good).sum()} of {good.size}"
            report.message = f"At {view.steps.label(step)}, {why}. {blank}."

    def verify(self) -> None:
        """Judge the equations, and then name the limits that the state breaks."""
        case, report = self.case, self.report
        verdict, limits = check_with_limits(case.view, case.options)
        missed = verdict.table.index.isin(limits) & ~verdict.table["ok"].to_numpy()
        self.judge(Check(verdict.table[~missed]) if missed.any() else verdict)
        others = verdict.table[missed & (verdict.table.index != "pressure limit")]
        broken = [
            *diagnosis.pressure_limits(case.view, case.state.pressure),
            *(Check(others).failures() if len(others) else ()),
            *diagnosis.capacity_limits(case),
        ]
        if broken and report.status == Status.OK:
            report.status, report.condition = Status.WARNING, Condition.OUTSIDE_LIMITS
            report.message = f"The state is physical, but breaks limits: {'; '.join(broken)}."

    def discard(self) -> None:
        self._write(np.zeros(len(self.call.snapshots), bool))

    def run_stages(self) -> Report:
        report = super().run_stages()
        report.message = " ".join([report.message, *self.case.notes]).strip()
        return report

    def announce(self) -> None:
        if self.report.message:
            logger.warning("Gas simulation (%s). %s", self.report.condition, self.report.message)


def simulate(n: Network, snapshots: Any, set_points: str, given: dict[str, Any]) -> tuple[str, str]:
    """See `n.hcng.simulate`. An option that is None in `given` takes its default."""
    given = {name: value for name, value in given.items() if value is not None}
    refuse(time_limit_faults(time_limit := given.pop("time_limit", None)))
    words = {"set_points": set_points} | {k: v for k, v in given.items() if k in CHOICES}
    refuse([f for name, word in words.items() for f in choice_faults(name, word, CHOICES[name])])
    if not tables.is_kind(n.c.buses.static, "GasBus").any():
        raise ValueError("The network has no gas bus: add one with n.hcng.add('GasBus', ...).")
    if set_points == "dispatch":
        wanted, by_period, options = _dispatched(n, snapshots, given)
    else:
        wanted, by_period = network_checks.snapshots_of(n, snapshots), bool(n.has_periods)
        options = _options(given)
    return Simulation(Call(n, wanted, options, by_period, time_limit=time_limit), set_points).run()
