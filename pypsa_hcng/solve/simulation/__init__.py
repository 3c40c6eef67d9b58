"""`n.hcng.simulate`: refuse bad input, solve, write, verify and report."""

import logging
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_hcng.inputs import network_checks
from pypsa_hcng.kinds import modes
from pypsa_hcng.network import report as reports
from pypsa_hcng.network import tables
from pypsa_hcng.network.errors import choice_faults, refuse
from pypsa_hcng.network.options import CHOICES, Options
from pypsa_hcng.network.report import Report
from pypsa_hcng.results.check import Check, check
from pypsa_hcng.solve.pipeline import solved_view
from pypsa_hcng.solve.simulation import cache, diagnosis
from pypsa_hcng.solve.simulation.case import SimulationCase, case_of
from pypsa_hcng.solve.simulation.outputs import write_results
from pypsa_hcng.solve.simulation.stepper import TimeStepper

logger = logging.getLogger("pypsa_hcng")

_CHOICES = CHOICES | {
    "linepack": ("steady", "stepped", "cyclic"),
    "set_points": ("inputs", "dispatch"),
}


def _is_limit(name: str) -> bool:
    """Whether a row of `check` is a limit rather than an equation."""
    modal = name.split()[0].title() in modes.KINDS and name.endswith(("pressure", "flow"))
    return modal or name.endswith("limit")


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


def _judge(case: SimulationCase, report: Report) -> None:
    """Verify the written results, and name the limits that they break."""
    view = case.view
    table = check(view, case.options).table
    report.residual = float(table["residual"].get("pipe law", 0.0))
    missed = {name: Check(table.loc[[name]]).failures()[0] for name in table.index[~table["ok"]]}
    if wrong := [text for name, text in missed.items() if not _is_limit(name)]:
        report.condition = "imprecise"
        report.message = f"The solver stopped, but {'; '.join(wrong)}."
        return
    broken = [
        *diagnosis.pressure_limits(view, case.state.pressure),
        *(text for name, text in missed.items() if name != "pressure limit"),
        *diagnosis.capacity_limits(case),
    ]
    if broken:
        report.condition = "outside_limits"
        report.message = f"The state is physical, but breaks limits: {'; '.join(broken)}."
    else:
        report.status, report.condition = "ok", "converged"


def _conclude(stepper: TimeStepper, report: Report) -> None:
    """Write the snapshots that have a physical state in every scenario, and give the verdict."""
    case, steps = stepper.case, stepper.case.view.steps
    good = stepper.good.reshape(steps.repeats, -1).all(axis=0)
    nodes = stepper.tracker.nodes if stepper.tracker else None
    write_results(case, nodes, np.tile(good, steps.repeats))
    if stepper.failures:
        step, report.condition, why = min(stepper.failures)
        blank = f"{(~good).sum()} of {good.size}"
        report.message = f"At {steps.label(step)}, {why}. Snapshots without results: {blank}."
        return
    _judge(case, report)
    if report.condition == "imprecise":
        write_results(case, nodes, np.zeros(steps.size, bool))


def simulate(
    n: Network,
    snapshots: Sequence | pd.Index | None = None,
    *,
    set_points: str = "inputs",
    linepack: str | None = None,
    blending: str | None = None,
    flow_model: str | None = None,
    initial_pressure: float | Mapping[str, float] | pd.Series | None = None,
    initial_h2_fraction: float | Mapping[str, float] | pd.Series | None = None,
) -> tuple[str, str]:
    """Find the gas pressures and flows that follow from set points, as `n.pf` does for power.

    Each gas island needs a bus with a `pressure_set`, whose Generator takes up the balance. All
    else that feeds or drains the gas runs at its `p_set`. The results replace those of an earlier
    solve on the gas side; its objective and prices are dropped.

    Parameters
    ----------
    snapshots
        The snapshots to simulate; all by default.
    set_points
        "inputs" reads `p_set`, `pressure_set`, `ratio_set` and `open`. "dispatch" reads them, and
        the gas model, from the results of the last solve.
    linepack
        "steady" solves each snapshot on its own. "stepped" carries line pack from each to the
        next. "cyclic" finds the state that repeats, with the last snapshot before the first.
        By default "steady", or "stepped" if a start is given.
    blending
        "fixed" (the default) has the network's `h2_fraction` everywhere; "tracked" follows the
        hydrogen.
    flow_model
        "hcng" (the default) lets Z follow the pressure; "general" holds it constant.
    initial_pressure
        Pressures in bar before the first snapshot: one for all, or one for each gas bus. By
        default the first snapshot is steady.
    initial_h2_fraction
        The blend before the first snapshot of a tracked simulation: one volume fraction, or
        fractions by gas bus, pipe or store.

    Returns
    -------
    ("ok", "converged") for a state that passes `check`, and ("warning", "outside_limits") for a
    physical state that breaks a limit; both have results. Otherwise ("warning", why), and the
    snapshots without a physical state hold NaN. `report.message` explains each warning.

    Raises
    ------
    ValueError
        Lists the faults in the input, such as an island without a pressure reference. The network
        stays as it was.
    """
    began = perf_counter()
    given: dict[str, Any] = {
        "linepack": linepack,
        "blending": blending,
        "flow_model": flow_model,
        "initial_pressure": initial_pressure,
        "initial_h2_fraction": initial_h2_fraction,
    }
    given = {name: value for name, value in given.items() if value is not None}
    words = {"set_points": set_points} | {k: v for k, v in given.items() if k in _CHOICES}
    refuse([f for name, word in words.items() for f in choice_faults(name, word, _CHOICES[name])])
    if not tables.is_kind(n.c.buses.static, "GasBus").any():
        raise ValueError("The network has no gas bus: add one with n.hcng.add('GasBus', ...).")
    if dispatch := set_points == "dispatch":
        wanted, by_period, options = _dispatched(n, snapshots, given)
    else:
        wanted, by_period = network_checks.snapshots_of(n, snapshots), bool(n.has_periods)
        options = _options(given)
    stepped = options.initial_pressure is not None
    report = Report(
        options={
            "method": "simulation",
            "set_points": set_points,
            "flow_model": options.flow_model,
            "linepack": "stepped" if stepped else options.linepack,
            "blending": options.blending,
            "given_start": stepped,
            "given_blend": options.initial_h2_fraction is not None,
            "restore": options.restore,
            "by_period": by_period,
        }
    )
    view = cache.recalled(n, options, wanted, by_period)
    with tables.transaction(n) if view is None else nullcontext():
        view = view or cache.prepare(n, options, wanted, by_period)
        stepper = TimeStepper(case_of(view, options, dispatch), report.log)
        built = perf_counter()
        stepper.run(blend_given=initial_h2_fraction is not None)
    solved = perf_counter()
    _conclude(stepper, report)
    report.message = " ".join([report.message, *stepper.case.notes]).strip()
    if report.message:
        logger.warning("Gas simulation (%s). %s", report.condition, report.message)
    ended = perf_counter()
    report.seconds = {
        "build": built - began,
        "solve": solved - built,
        "read_back": ended - solved,
        "total": ended - began,
    }
    reports.store(n, report)
    return report.status, report.condition
