"""Mixing zones, (52)-(54). One with a cap mixes at the cap, and its companion adds plain gas."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
from linopy import Model
from pypsa import Network

from pypsa_hcng.kinds import companions
from pypsa_hcng.kinds.base import (
    OR_TRACKED,
    Fault,
    Hydraulics,
    Kind,
    Result,
    allow_reverse,
    charge_both_ways,
    leave_unlimited,
    reverse_faults,
    tariff_faults,
)
from pypsa_hcng.kinds.law import Residuals
from pypsa_hcng.network import labels, tables
from pypsa_hcng.network.options import Options
from pypsa_hcng.network.view import Rows
from pypsa_hcng.physics import tolerances

#: PyPSA attributes that would bind only the blended one of a capped zone's two flows.
_NOT_UNDER_CAP = {
    **dict.fromkeys(("p_min_pu", "marginal_cost_quadratic", "committable", "maintainable"), 0.0),
    **dict.fromkeys(("p_set", "ramp_limit_up", "ramp_limit_down"), np.nan),
}


def has_cap(n: Network) -> np.ndarray:
    """Mask of the Processes that are mixing zones with a cap."""
    zones = n.c.processes.static
    varying = zones.index.isin(tables.series_of(n, "Process", "h2_max", zones.index).columns)
    capped = varying | ~np.isnan(tables.numbers(zones, "h2_max"))
    return tables.is_kind(zones, "MixingZone") & capped


class MixingZone(Kind):
    managed = dict.fromkeys(("rate0", "rate1", "rate2"), "h2_fraction")
    derived_series = ("rate0", "rate2", "rate3")
    unusable = {
        "rate1": (1, "Its p_nom and costs are per unit of the blend."),
        **dict.fromkeys(("delay0", "delay1", "delay2"), (0, "Line pack delays gas.")),
    }
    unlimited = True
    pure_ports = {"bus_gas": 0.0, "bus_h2": 1.0}
    impure = "{port} carries the blend, not a pure gas. Use a plain Bus, " + OR_TRACKED
    pure_inputs = (
        ("bus_h2", "hydrogen", "Use a hydrogen bus."),
        ("bus_gas", "natural gas", "Add hydrogen with an Injection and h2_max."),
    )
    companion = companions.UNBLENDED
    results = (Result("h2_fraction", "zone_h2_fraction", "1", "hydrogen by volume"),)

    def initial_columns(self, given: Mapping[str, Any]) -> dict[str, Any]:
        return {"rate2": 0.0}

    def faults(self, rows: Rows, new: bool) -> Iterator[Fault]:
        yield from super().faults(rows, new)
        bus, gas, hydrogen = (rows.column(port) for port in ("bus", "bus_gas", "bus_h2"))
        same = (bus == gas) | (bus == hydrogen) | (gas == hydrogen)
        yield same & (bus != ""), "bus_gas, bus_h2 and bus must be three different buses."
        capped = ~np.isnan(rows.values("h2_max")).all(axis=0)
        for column, unset in _NOT_UNDER_CAP.items() if capped.any() else ():
            values = rows.values(column)
            used = ~np.isnan(values) if np.isnan(unset) else values > unset
            yield capped & used.any(axis=0), f"{column} cannot be combined with h2_max. Drop one."
        yield (
            capped & rows.curved("marginal_cost"),
            "a piecewise marginal_cost cannot be combined with h2_max. Drop one.",
        )
        backward = (rows.values("p_min_pu") < 0).any(axis=0) & (rows.column("reversible") == 0)
        yield backward & new, "a p_min_pu below 0 would unmix the blend. See reversible."

    def edit_faults(self, rows: Rows) -> Iterator[Fault]:
        yield from super().edit_faults(rows)
        yield from reverse_faults(rows, "That would unmix a blend. See reversible.")

    def dispatch_faults(self, rows: Rows) -> Iterator[Fault]:
        yield from tariff_faults(rows)

    def blend_faults(self, rows: Rows, on_blend: Callable[[str], np.ndarray]) -> Iterator[Fault]:
        yield from super().blend_faults(rows, on_blend)
        yield (
            rows.own_gas("bus") != "",
            f"it feeds the blend into an island of another gas. Unset that gas, {OR_TRACKED}",
        )
        yield (
            ~np.isnan(rows["h2_max"]) & np.append(rows.view.joined, False)[rows.bus("bus")],
            "h2_max varies the blend, but pipes carry a fixed one. Leave h2_max unset, "
            f"{OR_TRACKED}",
        )

    def add_companions(self, rows: Rows) -> None:
        companions.beside(rows, companions.UNBLENDED, has_cap(rows.view.n)[rows.places])

    def derive(self, rows: Rows, tracked: bool) -> None:
        gas = rows.view.gas
        share = gas.energy_share(np.nan_to_num(rows.values("h2_max"), nan=gas.h2_fraction))
        rows.manage("rate0", share - 1)
        rows.manage("rate2", -share)
        # With hydrogen, a flow backwards would unmix the blend.
        pure = ~has_cap(rows.view.n)[rows.places] & (gas.h2_fraction == 0 and not tracked)
        allow_reverse(rows, (rows.column("reversible") > 0) & pure)
        leave_unlimited(rows)
        size = np.where(rows.native("p_nom_extendable") > 0, tables.UNLIMITED, rows.native("p_nom"))
        cost = rows.values("marginal_cost")
        companions.follow(rows, companions.UNBLENDED, p_nom=size, marginal_cost=cost)

    def constrain(self, rows: Rows, m: Model) -> None:
        """The blended and the unblended flow of a zone with a cap share its capacity."""
        charge_both_ways(rows, m)
        flows = [(1.0, labels.of(m, rows, "p", x)) for x in ("", companions.UNBLENDED.suffix)]
        (fixed, built), most = labels.capacity(m, rows), rows["p_max_pu"]
        capped = rows.active & ~np.isnan(rows["h2_max"])
        labels.add_rows(m, "zone_capacity", [*flows, (-most, built)], "<=", most * fixed, capped)

    def write_results(self, rows: Rows, found: Hydraulics) -> None:
        gas, total = (
            rows.view.gas,
            rows.result("p") + companions.result(rows, companions.UNBLENDED, "p"),
        )
        share = np.where(total > 1e-9, rows.result("p2") / np.maximum(total, 1e-9), 0.0)
        fraction = np.where(np.isnan(rows["h2_max"]), gas.h2_fraction, gas.volume_fraction(share))
        rows.write_result("h2_fraction", fraction)

    def residuals(self, rows: Rows, options: Options, demand: float) -> Iterator[Residuals]:
        gas, blend = rows.view.gas, -rows.result("p1")
        share = gas.energy_share(np.nan_to_num(rows["h2_max"], nan=gas.h2_fraction))
        errors = rows.result("p2") - share * blend, rows.result("p0") - (1 - share) * blend
        yield Residuals(
            "blend", "MW", rows, np.abs(errors).max(axis=0), tolerances.flow(blend / 100)
        )
