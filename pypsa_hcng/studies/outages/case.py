"""The dispatch after one failure: serve as much as possible, then keep the pressures up."""

import logging
import pickle
from contextlib import nullcontext
from dataclasses import dataclass, replace
from time import time
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from pypsa import Network

from pypsa_hcng.kinds import companions
from pypsa_hcng.network import labels, tables
from pypsa_hcng.network.attributes import HYDRAULIC, KIND
from pypsa_hcng.network.report import Report
from pypsa_hcng.network.view import GasNetworkView, Rows
from pypsa_hcng.numerics import deadline
from pypsa_hcng.numerics.derivatives import Array
from pypsa_hcng.numerics.linopy_bridge import expression
from pypsa_hcng.physics import tolerances
from pypsa_hcng.solve.optimize import Dispatch
from pypsa_hcng.solve.pipeline import quiet
from pypsa_hcng.solve.request import Request, build_model, request_of
from pypsa_hcng.solve.rolling import seams
from pypsa_hcng.solve.rolling.coarse import storage_rows
from pypsa_hcng.studies.sweep.job import Job, pack

FIGURES = ("unserved_gas", "unserved_power", "unserved_other", "pressure_margin", "survival_hours")
_UNSERVED = " unserved"
#: Where shedding has a price, it is this many times the highest marginal cost.
_DEAR = 100.0
_ELECTRIC = r"(?i)^(|AC|DC|el|low voltage)$|electric|^power"
#: Shedding less than this share of the peak demand is the solver's way of shedding nothing.
_NOTHING = 1e-6


class Failure(NamedTuple):
    component: str
    name: str
    kind: str


def _sheds(generators: Rows) -> np.ndarray:
    return tables.is_shedding(generators.text("carrier")) & (generators["sign"][0] > 0)


def _on_gas(view: GasNetworkView, buses: np.ndarray) -> np.ndarray:
    """Mask of the buses that hold the blend, or the gas that enters it."""
    zones, injections = view.kind("MixingZone"), view.kind("Injection")
    gas = [*view.buses.names, *zones.text("bus"), *zones.text("bus_gas"), *injections.text("bus0")]
    return pd.Index(buses, dtype=object).isin(gas)


def supplies(generators: Rows) -> np.ndarray:
    """Mask of the Generators that bring gas."""
    feeds = (generators["sign"] * generators["p_max_pu"] > 0).any(axis=0)
    return feeds & _on_gas(generators.view, generators.text("bus")) & ~_sheds(generators)


def _demand(view: GasNetworkView) -> pd.DataFrame:
    """What the Loads take, by step and bus."""
    loads = view.rows("Load")
    taken = np.maximum(-loads["sign"] * loads["p_set"] * loads.active, 0)
    return pd.DataFrame(taken.T).groupby(loads.text("bus")).sum().T


def add_shedding(n: Network) -> None:
    """Let each bus with Loads shed them, unless it can already."""
    view = GasNetworkView(n)
    generators, demand = view.rows("Generator"), _demand(view).set_axis(n.snapshots)
    able = generators.text("bus")[_sheds(generators) & generators.active.all(axis=0)]
    demand = demand.loc[:, demand.any() & ~demand.columns.isin(able)]
    if len(buses := demand.columns):
        price = _DEAR * max(np.abs(generators["marginal_cost"]).max(initial=0), 10.0)
        demand = demand.add_suffix(_UNSERVED)
        sizes = {"p_nom": demand.max(), "p_max_pu": demand / demand.max(), "marginal_cost": price}
        if "load shedding" not in n.c.carriers.static.index:
            n.add("Carrier", "load shedding")
        n.add("Generator", demand.columns, bus=list(buses), carrier="load shedding", **sizes)


def _let_go(rows: Rows, where: np.ndarray) -> None:
    """Let some rows fall to 0 at once, whatever their set points, least outputs and ramps."""
    m, steps, component = rows.view.n.model, rows.view.steps, rows.component
    lowest = np.minimum(rows["p_min_pu"] * rows["p_nom"], 0)
    labels.set_rhs(m, f"{component}-fix-p-lower", steps, rows.names, lowest, where)
    for name in (x for x in m.constraints if x.startswith(f"{component}-")):
        if any(word in name for word in ("p_set", "ramp_limit_down", "com-p-lower")):
            labels.set_rhs(m, name, steps, rows.names, np.nan, where)


def _survival(shed: np.ndarray, demand: np.ndarray, hours: np.ndarray) -> float:
    """The hours until load is shed, from (step, bus) MW.

    Within that step, the load is carried for the share of it that the next step's lack implies.
    """
    if not (short := np.flatnonzero(shed.any(axis=1))).size:
        return np.inf
    first = int(short[0])
    lack = demand[first] * (shed[first] > 0)
    if first + 1 in short:
        lack = demand[first] * shed[first + 1] / np.maximum(demand[first + 1], 1e-300)
    carried = 1 - shed[first].sum() / max(lack.sum(), shed[first].sum())
    return float(hours[:first].sum() + carried * hours[first])


class _Emergency:
    """One model, with two objectives in turn."""

    def __init__(self, request: Request, failure: Failure, out: np.ndarray, timed: bool) -> None:
        model = build_model(request, view := request.prepare(), {})
        self.request, self.m, self.view = replace(request, model=model, hook=None), model.m, view
        self.timed, self.pressure, self.generators = timed, model.pressure, view.rows("Generator")
        links, failed = view.rows("Link"), view.rows(failure.component, pd.Index([failure.name]))
        burns = _on_gas(view, links.text("bus0")) & ~np.isin(links.text(KIND), HYDRAULIC)
        _let_go(links, burns)
        _let_go(self.generators, supplies(self.generators))
        if failure.kind not in HYDRAULIC:
            _let_go(failed, out[:, None])
            suffixes = "", companions.UNBLENDED.suffix
            flows = np.hstack([labels.of(model.m, failed, "p", x) for x in suffixes])
            labels.add_rows(
                model.m, "failed", [(1.0, flows)], "=", 0.0, out[:, None] & (flows >= 0)
            )
        self.sheds = _sheds(self.generators) & self.generators.active
        self.shedding = labels.of(model.m, self.generators, "p")
        low, high = view.pressure_bounds
        #: The lowest pressure of each bus whose pressure is free, and else NaN.
        self.floor = np.where((low < high) & view.joined, low, np.nan)

    def _minimise(self, weights: Array, variables: np.ndarray) -> Report:
        weights, variables = (x.reshape(1, -1) for x in np.broadcast_arrays(weights, variables))
        self.m.add_objective(expression(self.m, weights, variables, "aim").sum(), overwrite=True)
        return Dispatch(self.request).run_stages()

    def _margin(self) -> float:
        return float(np.fmin.reduce(self.view.buses["pressure"] - self.floor, None, initial=np.nan))

    def _unserved(self, shed: np.ndarray) -> dict[str, float]:
        view, buses, hours = self.view, self.generators.text("bus"), self.view.steps.hours
        carriers = view.n.c.buses.static["carrier"].reindex(buses).astype(str)
        gas, power = _on_gas(view, buses), carriers.str.findall(_ELECTRIC).astype(bool).to_numpy()
        energy, parts = (shed * hours).sum(axis=0), (gas, power & ~gas, ~power & ~gas)
        by_bus = pd.DataFrame(shed.T).groupby(buses).sum().T
        demand = np.maximum(_demand(view).reindex(columns=by_bus.columns, fill_value=0.0), by_bus)
        survival = _survival(by_bus.to_numpy(), demand.to_numpy(), hours[:, 0])
        figures = dict(zip(FIGURES, (float(energy[part].sum()) for part in parts), strict=False))
        return figures | {"survival_hours": survival}

    def solve(self) -> dict[str, Any]:
        """After a timed failure, early shedding weighs more, so that it comes late."""
        view, sign, hours = self.view, self.generators["sign"] * self.sheds, self.view.steps.hours
        urgency = 2 - np.cumsum(hours, axis=0) / hours.sum() if self.timed else 1.0
        report = self._minimise(sign * hours * urgency, self.shedding)
        if report.status != "ok":
            return {"condition": str(report.condition), "message": report.message}
        least = _NOTHING * _demand(view).sum(axis=1).max()
        power, margin = self.generators.result("p"), self._margin()
        figures = self._unserved(np.where(sign * power > least, sign * power, 0.0))
        # The rounds end in the middle of the optima. If a pressure is at its limit, it has to be.
        top = np.nanmax(self.floor, initial=0.0)
        if margin > tolerances.pressure(top, top):
            most = np.where(sign * power > least, power + least / np.maximum(sign, 1e-300), 0.0)
            labels.add_rows(self.m, "served", [(1.0, self.shedding)], "<=", most, self.sheds)
            # The solver takes a variable for a power, so a typical flow stands for a typical drop.
            scales = self.request.model.scales  # type: ignore[union-attr]
            room, unit = (
                labels.add_variable(self.m, "margin", [0.0], np.inf),
                scales.drop.min() / scales.throughput,
            )
            terms = [(1.0, self.pressure), (-unit, room)]
            labels.add_rows(self.m, "margin", terms, ">=", self.floor, ~np.isnan(self.floor))
            if self._minimise(-1.0, room).status == "ok":
                margin = max(margin, self._margin())
        return figures | {"pressure_margin": margin, "condition": "optimal", "message": ""}


@dataclass(frozen=True)
class OutageJob(Job):
    """A network that can shed its load. For a `timed` failure it has the undisturbed results."""

    n: Network
    snapshots: pd.Index
    arguments: dict[str, Any]
    #: The first step of the failure, and the first after it.
    first: int
    stop: int
    timed: bool
    #: The time, by the clock of the system, after which no work is done.
    end: float

    def _after_the_failure(self, request: Request) -> tuple[Request, dict[str, np.ndarray]]:
        """The rest of the horizon, and the levels at which cyclic storage ends."""
        view, after = request.view(), request.snapshots[self.first :]
        last, ends = view.steps.positions[-1], {}
        for component, names in tables.STORAGE.items():
            if len(rows := storage_rows(view, component)):
                ends[component] = rows.values(names.level, [last], 0.0)[0]
        generators = view.rows("Generator")
        used = (generators.result("p") * view.steps.generation_hours)[: self.first].sum(axis=0)
        generators.write("e_sum_max", np.maximum(generators.native("e_sum_max") - used, 0))
        options = replace(request.options, restore=False)
        if self.first or options.initial_pressure is None:  # a cycle begins where it ends
            options = replace(
                options, **seams.gas_after(request, view.steps.positions[self.first - 1])
            )
        return replace(request, snapshots=after, options=options), ends

    def solve(self, scenario: Failure) -> xr.Dataset:
        if time() >= self.end:
            return xr.Dataset({"condition": "time_limit", "message": "The time limit was reached."})
        n, out = pickle.loads(pack(self.n)), self.snapshots[self.first : self.stop]
        n.remove("GlobalConstraint", n.c.global_constraints.static.index)
        n.c.generators.static["e_sum_min"] = -np.inf
        if scenario.kind in HYDRAULIC:
            rows = GasNetworkView(n).rows("Link", pd.Index([scenario.name]))
            working = np.nan_to_num(rows.values("in_service"), nan=1.0)
            rows.write_values("in_service", working * ~n.snapshots.isin(out)[:, None])
        request = replace(request_of(n, self.snapshots, self.arguments), progress=False, warn=False)
        handed_on: Any = nullcontext()
        if self.timed:
            request, ends = self._after_the_failure(request)
            handed_on = seams.storage_handed_on(request, ends, not self.first)
        seconds = None if self.end == np.inf else max(self.end - time(), 0.0)
        with handed_on, deadline.within(seconds), quiet(logging.ERROR, ["pypsa", "pypsa_hcng"]):
            case = _Emergency(request, scenario, request.snapshots.isin(out), self.timed)
            return xr.Dataset(case.solve())
