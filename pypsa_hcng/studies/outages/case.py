"""The dispatch after one failure: serve as much as possible, then keep the pressures up."""

import logging
import pickle
from dataclasses import dataclass, replace
from time import time
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from pypsa import Network

from pypsa_hcng.kinds import companions
from pypsa_hcng.network import labels
from pypsa_hcng.network.attributes import HYDRAULIC, KIND
from pypsa_hcng.network.report import Report
from pypsa_hcng.network.view import GasNetworkView, Rows
from pypsa_hcng.numerics import deadline
from pypsa_hcng.numerics.derivatives import Array
from pypsa_hcng.numerics.linopy_bridge import expression
from pypsa_hcng.physics import tolerances
from pypsa_hcng.solve.optimize import Dispatch
from pypsa_hcng.solve.pipeline import quiet
from pypsa_hcng.solve.request import Request, build_gas_part, build_model
from pypsa_hcng.solve.rolling.coarse import storage_rows
from pypsa_hcng.studies.sweep.job import Job

FIGURES = ("unserved_gas", "unserved_power", "unserved_other", "pressure_margin", "survival_hours")
_UNSERVED = " unserved demand"
#: Where shedding has a price, it is this many times the highest marginal cost.
_DEAR = 100.0
_ELECTRIC = r"(?i)^(|AC|DC|el|low voltage)$|^elec|electric|^power"
#: Shedding less than this share of the peak demand is the solver's way of shedding nothing.
_NOTHING = 1e-6
#: Shedding at the end of the horizon weighs this share less than at its beginning.
_LATENESS = 0.01
#: To put off shedding, each step weighs this share of the one before, which outweighs the losses of
#: a power plant. The solver's precision lasts for so many steps.
_DISCOUNT, _FORESIGHT = 0.25, 4


class Failure(NamedTuple):
    component: str
    name: str
    kind: str


def _on_gas(view: GasNetworkView, buses: np.ndarray) -> np.ndarray:
    """Mask of the buses that hold the blend, or the gas that enters it."""
    zones, injections = view.kind("MixingZone"), view.kind("Injection")
    gas = [*view.buses.names, *zones.text("bus"), *zones.text("bus_gas"), *injections.text("bus0")]
    return pd.Index(buses, dtype=object).isin(gas)


def supplies(generators: Rows) -> np.ndarray:
    """Mask of the Generators that bring gas."""
    feeds = (generators["sign"] * generators["p_max_pu"] > 0).any(axis=0)
    return feeds & _on_gas(generators.view, generators.text("bus")) & ~generators.sheds[0]


def _demand(view: GasNetworkView) -> pd.DataFrame:
    """By step and bus: what Loads take, and the gas that Generators must take as exports."""
    loads, exports = view.rows("Load"), view.rows("Generator")
    ends = (exports["sign"] * exports[x] * exports["p_nom"] for x in ("p_min_pu", "p_max_pu"))
    most = np.where(
        np.isnan(exports["p_set"]), np.maximum(*ends), exports["sign"] * exports["p_set"]
    )
    fed = (
        loads["sign"] * loads["p_set"] * loads.active,
        most * exports.active * _on_gas(view, exports.text("bus")),
    )
    buses = np.r_[loads.text("bus"), exports.text("bus")]
    return pd.DataFrame(np.maximum(-np.hstack(fed), 0).T).groupby(buses).sum().T


def add_shedding(n: Network) -> None:
    """Let each bus shed its demand, and no more. A model's own shedding may act as a supply."""
    view = GasNetworkView(n)
    generators, demand = view.rows("Generator"), _demand(view).set_axis(n.snapshots)
    demand = demand.loc[:, demand.any() & ~(demand.columns + _UNSERVED).isin(generators.names)]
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


def _hours_until(shed: np.ndarray, demand: np.ndarray, hours: np.ndarray) -> float:
    """The hours until load is shed, from the (step, bus) MW of one form of energy.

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
    """One model, with an objective for each figure in turn."""

    def __init__(self, request: Request, failure: Failure, out: np.ndarray, timed: bool) -> None:
        model = build_gas_part(request, view := request.prepare())
        build_model(replace(request, model=model), view, {})
        self.request, self.m, self.view = replace(request, model=model, hook=None), model.m, view
        self.timed, self.pressure, self.generators = timed, model.pressure, view.rows("Generator")
        links, failed = view.rows("Link"), view.rows(failure.component, pd.Index([failure.name]))
        _let_go(links, ~np.isin(links.text(KIND), HYDRAULIC))
        stores = storage_rows(view, "Store")  # filling targets lapse
        lowest = (stores["e_min_pu"] * stores["e_nom"]).min(axis=0)
        labels.set_rhs(model.m, "Store-fix-e-lower", view.steps, stores.names, lowest)
        _let_go(self.generators, supplies(self.generators))
        if failure.kind not in HYDRAULIC:
            _let_go(failed, out[:, None])
            suffixes = "", companions.UNBLENDED.suffix
            flows = np.hstack([labels.of(model.m, failed, "p", x) for x in suffixes])
            labels.add_rows(
                model.m, "failed", [(1.0, flows)], "=", 0.0, out[:, None] & (flows >= 0)
            )
        shedding = self.generators.sheds & self.generators.active
        self.sheds = shedding & self.generators.names.str.endswith(_UNSERVED)
        self.shedding = labels.of(model.m, self.generators, "p")
        labels.add_rows(model.m, "unused", [(1.0, self.shedding)], "=", 0.0, shedding & ~self.sheds)
        self.demand, self.scales = _demand(view), model.scales
        self.least = _NOTHING * self.demand.sum(axis=1).max()
        low, high = view.pressure_bounds
        #: The lowest pressure of each bus whose pressure is free, and else NaN.
        self.floor = np.where((low < high) & view.joined, low, np.nan)

    def _minimise(self, weights: Array, variables: np.ndarray) -> Report:
        weights, variables = (x.reshape(1, -1) for x in np.broadcast_arrays(weights, variables))
        self.m.add_objective(expression(self.m, weights, variables, "aim").sum(), overwrite=True)
        return Dispatch(self.request).run_stages()

    def _margin(self) -> float:
        return float(np.fmin.reduce(self.view.buses["pressure"] - self.floor, None, initial=np.nan))

    def _shed(self) -> np.ndarray:
        """The (step, Generator) MW of load that the results shed."""
        shed = self.generators.result("p") * self.generators["sign"] * self.sheds
        return np.where(shed > self.least, shed, 0.0)

    def _serve(self, urgency: Array) -> Report:
        weights = self.generators["sign"] * self.sheds * self.view.steps.hours * urgency
        return self._minimise(weights, self.shedding)

    def _unserved(self, shed: np.ndarray) -> dict[str, float]:
        view, buses = self.view, self.generators.text("bus")
        carriers = view.n.c.buses.static["carrier"].reindex(buses).astype(str)
        gas, power = _on_gas(view, buses), carriers.str.findall(_ELECTRIC).astype(bool).to_numpy()
        energy, parts = (shed * view.steps.hours).sum(axis=0), (gas, power & ~gas, ~power & ~gas)
        return dict(zip(FIGURES, (float(energy[part].sum()) for part in parts), strict=False))

    def _survival(self, shed: np.ndarray) -> float:
        """Put off the first shedding at any cost to the later steps, a few steps at a time."""
        step, first = np.arange(len(shed))[:, None], -_FORESIGHT
        while (
            self.timed and shed.any() and (now := shed.any(axis=1).argmax()) >= first + _FORESIGHT
        ):
            first = int(now)
            if (
                self._serve(_DISCOUNT ** np.clip(step - first + 1, 0, _FORESIGHT + 2)).status
                != "ok"
            ):
                return np.nan
            shed = self._shed()
        by_bus = pd.DataFrame(shed.T).groupby(self.generators.text("bus")).sum().T
        demand = np.maximum(self.demand.reindex(columns=by_bus.columns, fill_value=0.0), by_bus)
        gas, hours = _on_gas(self.view, by_bus.columns), self.view.steps.hours[:, 0]
        parts = ((by_bus.loc[:, part], demand.loc[:, part]) for part in (gas, ~gas))
        return min(_hours_until(a.to_numpy(), b.to_numpy(), hours) for a, b in parts)

    def _greatest_margin(self, shed: np.ndarray, found: float) -> float:
        """The margin that can be kept without shedding more. `found` is that of one dispatch."""
        # The rounds end in the middle of the optima. If a pressure is at its limit, it has to be.
        top = np.nanmax(self.floor, initial=0.0)
        if not found > tolerances.pressure(top, top):
            return found
        most = (shed + self.least * (shed > 0)) / np.where(self.sheds, self.generators["sign"], 1)
        labels.add_rows(self.m, "served", [(1.0, self.shedding)], "<=", most, self.sheds)
        # The solver takes a variable for a power, so a typical flow stands for a typical drop.
        unit = self.scales.drop.min() / self.scales.throughput
        room = labels.add_variable(self.m, "margin", [0.0], np.inf)
        terms = [(1.0, self.pressure), (-unit, room)]
        labels.add_rows(self.m, "margin", terms, ">=", self.floor, ~np.isnan(self.floor))
        return max(found, self._margin()) if self._minimise(-1.0, room).status == "ok" else found

    def solve(self) -> dict[str, Any]:
        """The figures of the case. Of equal amounts of shedding, the later one is preferred."""
        hours = self.view.steps.hours
        report = self._serve(1 - _LATENESS * self.timed * np.cumsum(hours, axis=0) / hours.sum())
        if report.status != "ok":
            return {"condition": str(report.condition), "message": report.message}
        shed, margin = self._shed(), self._margin()
        figures = self._unserved(shed) | {"survival_hours": self._survival(shed)}
        figures["pressure_margin"] = self._greatest_margin(shed, margin)
        return figures | {"condition": "optimal", "message": ""}


@dataclass(frozen=True)
class OutageJob(Job):
    """What all failures of one study share."""

    #: The pickled request for the snapshots from the failure on. Its network can shed load, and
    #: has PyPSA's part of the model, whose building would take most of the time of each case.
    request: bytes
    #: For how many snapshots a failure lasts.
    length: int
    timed: bool
    #: The time, by the clock of the system, after which no work is done.
    end: float

    def solve(self, scenario: Failure) -> xr.Dataset:
        if time() >= self.end:
            return xr.Dataset({"condition": "time_limit", "message": "The time limit was reached."})
        request = pickle.loads(self.request)
        n, out = request.n, request.snapshots[: self.length]
        if scenario.kind in HYDRAULIC:
            rows = GasNetworkView(n).rows("Link", pd.Index([scenario.name]))
            working = np.nan_to_num(rows.values("in_service"), nan=1.0)
            rows.write_values("in_service", working * ~n.snapshots.isin(out)[:, None])
        seconds = None if self.end == np.inf else max(self.end - time(), 0.0)
        with deadline.within(seconds), quiet(logging.ERROR, ["pypsa", "pypsa_hcng"]):
            case = _Emergency(request, scenario, request.snapshots.isin(out), self.timed)
            return xr.Dataset(case.solve())
