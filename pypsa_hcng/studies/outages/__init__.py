"""`n.hcng.contingencies`: which components fail and when, and the table of what follows."""

import logging
from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from numbers import Real
from time import time
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd
from pypsa import Network
from pypsa.descriptors import nominal_attrs
from tqdm import tqdm

from pypsa_hcng.kinds import companions
from pypsa_hcng.network import pypsa_compat, tables
from pypsa_hcng.network.attributes import KIND
from pypsa_hcng.network.errors import as_names, is_within, refuse, suggestion
from pypsa_hcng.network.view import GasNetworkView
from pypsa_hcng.results import write
from pypsa_hcng.solve.optimize import Dispatch
from pypsa_hcng.solve.pipeline import quiet
from pypsa_hcng.solve.request import Request, build_pypsa_part, request_of
from pypsa_hcng.solve.rolling import seams
from pypsa_hcng.solve.rolling.coarse import storage_rows
from pypsa_hcng.studies.outages.case import FIGURES, Failure, OutageJob, add_shedding, supplies
from pypsa_hcng.studies.sweep import pools

logger = logging.getLogger("pypsa_hcng")

_FAIL_BY_DEFAULT = ("Pipeline", "Compressor", "MixingZone", "Injection")
#: Fewer cases than this are solved before other processes could start.
_FOR_PROCESSES = 5


def _failures(view: GasNetworkView, names: str | Sequence[str] | None) -> list[Failure]:
    every, usual = list[Failure](), list[bool]()
    for component in ("Link", "Process", "Generator"):
        rows = view.rows(component)
        own = ~companions.is_companion(rows.table)[rows.places]
        kinds = np.where(rows.text(KIND) == "", component, rows.text(KIND))
        every += [Failure(component, *x) for x in zip(rows.names[own], kinds[own], strict=True)]
        chosen = supplies(rows) if component == "Generator" else np.isin(kinds, _FAIL_BY_DEFAULT)
        if component == "Link":  # such as a terminal that feeds the pipes from a plain bus
            meters = (
                view.n.c.buses.static["carrier"].reindex(rows.text("bus0"))
                == companions.METER_CARRIER
            )
            chosen |= (rows.bus("bus0") < 0) & (rows.bus("bus1") >= 0) & ~meters.to_numpy()
        usual += list((chosen & rows.active.any(axis=0))[own])
    if names is None:
        found = [each for each, chosen in zip(every, usual, strict=True) if chosen]
    else:
        given = as_names(names)
        known = [each.name for each in every]
        refuse(
            [
                f"components names {name!r}, which is no Link, Generator or Process: "
                f"{suggestion(name, known)}"
                for name in given
                if name not in known
            ]
        )
        # Of rows that share a name, the usual ones are meant.
        meant = {each.name for each, chosen in zip(every, usual, strict=True) if chosen}
        every = [x for x, chosen in zip(every, usual, strict=True) if chosen or x.name not in meant]
        found = [each for name in dict.fromkeys(given) for each in every if each.name == name]
    refuse([] if found else ["There is nothing to fail: name at least one component."])
    return found


def _step_at(view: GasNetworkView, name: str, hours: Any, first: int) -> int:
    """The step that begins so many hours after the beginning of the `first`."""
    begins = np.r_[0.0, np.cumsum(view.steps.hours[first:, 0])]
    if not is_within(hours, 0, np.inf):
        raise ValueError(f"{name} is {hours!r}: give a number of hours that is 0 or more.")
    nearest = int(np.abs(begins - min(float(hours), begins[-1])).argmin())
    if float(hours) < begins[-1] and not np.isclose(begins[nearest], float(hours)):
        raise ValueError(f"{name} is {hours!r} h, within a snapshot: give {begins[nearest]:g}.")
    return first + nearest


def _span(view: GasNetworkView, start: Any, hours: Any) -> tuple[int, int]:
    """The first step of the failure, and the first after it."""
    snapshots, first = view.steps.snapshots, 0
    if start is not None:
        label = start
        if isinstance(snapshots, pd.DatetimeIndex) and isinstance(start, str):
            label = pd.to_datetime(start, errors="coerce")
        found = [i for i, snapshot in enumerate(snapshots) if snapshot == label]
        first = len(snapshots)
        if found or (isinstance(start, Real) and not pd.api.types.is_numeric_dtype(snapshots)):
            first = found[0] if found else _step_at(view, "start", start, 0)
        if first == len(snapshots):
            raise ValueError(
                f"start is {start!r}: give a snapshot from {snapshots[0]} to {snapshots[-1]}."
            )
    stop = len(snapshots) if hours is None else _step_at(view, "hours", hours, first)
    refuse([f"hours is {hours!r}: give the length of at least one snapshot."] * (stop == first))
    return first, stop


def _undisturbed(request: Request) -> None:
    """Solve the dispatch before the failure, with load shedding if it needs that."""
    n = request.n
    if Dispatch(request).run()[1] == "infeasible":
        add_shedding(n)
        Dispatch(request).run()
    if n.hcng.report.status != "ok":
        raise ValueError(
            f"The undisturbed dispatch has no solution ({n.hcng.report.condition}), so there is "
            f"no state to fail from. {n.hcng.report.message}"
        )
    n.optimize.fix_optimal_capacities()


def _emergency(request: Request, first: int, timed: bool) -> bytes:
    """The request for the snapshots from a failure on, pickled with PyPSA's part of its model."""
    n, ends = request.n, {}
    add_shedding(n)
    n.remove("GlobalConstraint", n.c.global_constraints.static.index)
    n.c.generators.static["e_sum_min"] = -np.inf
    if timed:
        view, options = request.view(), replace(request.options, restore=False)
        positions, generators = view.steps.positions, view.rows("Generator")
        for component, names in tables.STORAGE.items():
            if len(rows := storage_rows(view, component)):
                ends[component] = rows.values(names.level, positions[-1:], 0.0)[0]
        used = (generators.result("p") * view.steps.generation_hours)[:first].sum(axis=0)
        generators.write("e_sum_max", np.maximum(generators.native("e_sum_max") - used, 0))
        if first or options.initial_pressure is None:  # a cycle begins where it ends
            options = replace(options, **seams.gas_after(request, positions[first - 1]))
        request = replace(request, snapshots=request.snapshots[first:], options=options)
    with seams.storage_handed_on(request, ends, not first), quiet():
        build_pypsa_part(request, request.prepare())
        return cloudpickle.dumps(request)


def contingencies(
    n: Network,
    components: str | Sequence[str] | None,
    start: Any,
    hours: float | None,
    workers: int | None,
    client: Any,
    progress: bool | None,
    options: dict[str, Any],
) -> pd.DataFrame:
    """See `n.hcng.contingencies`."""
    began, n, arguments = time(), pypsa_compat.copy_without_model(n), dict(options)
    write.clear(n, n.snapshots)
    request = request_of(n, arguments.pop("snapshots", None), arguments | {"progress": False})
    if n.has_scenarios or request.by_period:
        request.faults.append(
            "Contingencies cover one scenario and one period. Use n.get_scenario, or pass the "
            "snapshots of a period without multi_investment_periods."
        )
    with quiet():
        view = request.prepare()
    request.warn, timed = False, start is not None or hours is not None
    failures, (first, stop) = _failures(view, components), _span(view, start, hours)
    if timed and (np.diff(view.steps.positions) != 1).any():
        raise ValueError("snapshots has gaps: a timed failure needs consecutive snapshots.")
    sizes = ((n.c[name].static, size) for name, size in nominal_attrs.items())
    if timed or any(
        tables.numbers(static, f"{size}_extendable", 0).any() for static, size in sizes
    ):
        _undisturbed(request)
    end = np.inf if request.time_limit is None else began + request.time_limit
    job = OutageJob(_emergency(request, first, timed), stop - first, timed, end)
    if workers is None and client is None and len(failures) < _FOR_PROCESSES:
        workers = 1
    table = pd.DataFrame({"kind": [each.kind for each in failures]})
    table = table.assign(**dict.fromkeys(FIGURES, np.nan), condition="", message="")
    outcomes, hidden = (
        pools.start(job, failures, workers, client),
        None if progress is None else not progress,
    )
    with closing(outcomes), tqdm(outcomes, "Outages", len(failures), disable=hidden) as bar:
        for number, outcome in bar:
            for column in table.columns.intersection(list(outcome)):
                table.loc[number, column] = outcome[column].item()
    table.index = pd.Index([each.name for each in failures], name="component")
    if len(failed := table[table["condition"] != "optimal"]):
        logger.warning(
            "%d of %d outages have no result: see the column message.", len(failed), len(table)
        )
    return table
