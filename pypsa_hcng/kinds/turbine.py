"""Gas turbines, (30)-(33). Their Link counts fuel, while users give capacity and ramps in power."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from pypsa_hcng.kinds.base import Fault, Kind
from pypsa_hcng.network import tables
from pypsa_hcng.network.view import Rows
from pypsa_hcng.numerics.derivatives import Array
from pypsa_hcng.physics.constants import MOLES_PER_NORMAL_M3
from pypsa_hcng.physics.gas import Gas

#: kWh from a normal m³ of natural gas and of hydrogen: power by (30), and heat by (31).
_POWER, _HEAT = (3.031, 1.019), (6.086, -0.5331)


def _per_fuel(yields: tuple[float, float], gas: Gas, share: Array) -> Array:
    """A yield per unit of fuel. It is a straight line in hydrogen's share of the energy."""
    per_m3 = (gas._at(x).lhv * MOLES_PER_NORMAL_M3 / 1000 for x in (0.0, 1.0))
    plain, pure = (3.6 * kwh / lhv for kwh, lhv in zip(yields, per_m3, strict=True))
    return plain + share * (pure - plain)


def efficiency_at(gas: Gas, share: Array) -> Array:
    """The electric efficiency of (30), at hydrogen's share of the energy."""
    return _per_fuel(_POWER, gas, share)


def heat_at(gas: Gas, share: Array, efficiency: Array) -> Array:
    """The heat of (31) per unit of fuel, kept between 0 and what the power leaves."""
    heat = _per_fuel(_HEAT, gas, share)
    heat = np.where(np.real(heat) < 0, 0.0, heat)
    return np.where(np.real(heat + efficiency) > 1, 1 - efficiency, heat)


def _derive_ramp(rows: Rows, column: str) -> None:
    """(33): PyPSA's limit is per snapshot. An edit of its column counts as one of the attribute.

    A series that the user has put there stays, and is per snapshot.
    """
    hourly, hours = rows.attributes[column].column, rows.view.n.snapshot_weightings.stores
    static_edit = rows.edited(column) & ~rows.plain.varies(column)
    rows.write(hourly, rows.native(column), static_edit)
    ours = ~np.isnan(rows.values(tables.LAST_DERIVED + column)).all(axis=0)
    dropped = ours & np.isnan(rows.plain.values(column)).all(axis=0)
    rows.write(hourly, np.nan, dropped)
    if (ours := ours | ~np.isnan(rows.column(column))).any():
        given = rows.plain.values(column) / hours.to_numpy()[:, None]
        steady = np.isclose(given, given[0], rtol=1e-6, atol=0).all(axis=0)
        own = rows.plain.varies(column) & ~steady & ~rows.varies(tables.LAST_DERIVED + column)
        limit = rows.values(column) * hours.to_numpy()[:, None]
        as_derived = steady & ~rows.edited(column)
        rows.manage(
            column, limit, ours & ~own, overrule=static_edit | (as_derived & (np.ptp(hours) > 0))
        )


class GasTurbine(Kind):
    exclusive = (("p_nom_el", "p_nom"),)

    def initial_columns(self, given: Mapping[str, Any]) -> dict[str, Any]:
        heat = {"efficiency2": np.nan} if "bus2" in given else {}
        return {"p_nom": np.nan if "p_nom_el" in given else 0.0} | heat

    def faults(self, rows: Rows, new: bool) -> Iterator[Fault]:
        yield from super().faults(rows, new)
        yield (
            (rows.varies("efficiency") | rows.curved("efficiency"))
            & ~np.isnan(rows.column("p_nom_el")),
            "p_nom_el needs a constant efficiency. With a series or a curve, give p_nom in MW of "
            "fuel.",
        )
        heated = (rows.column("heat_bus") != "") & rows.is_derived("efficiency2")
        yield (
            rows.curved("efficiency") & heated,
            "the default heat output cannot follow a piecewise efficiency. Give efficiency2.",
        )

    def derive(self, rows: Rows, tracked: bool) -> None:
        gas, share = rows.view.gas, rows.view.blends.h2_share(rows.usual_shares("bus0"))
        share = np.resize(share, len(rows.index))
        rated, usual = ~np.isnan(rows.column("p_nom_el")), efficiency_at(gas, share)
        # An edited or built p_nom is fuel at the efficiency that the table had then.
        then = rows.native("efficiency")
        built = rows.native("p_nom") * np.where(np.isnan(then), usual, then)
        rows.write("p_nom_el", built, rated & ~rows.is_derived("p_nom"))
        rows.suggest("efficiency", usual)
        efficiency = rows.column("efficiency")
        for column in ("p_nom", tables.LAST_DERIVED + "p_nom"):
            rows.write(column, rows.column("p_nom_el") / efficiency, rated)
        if (heated := rows.column("heat_bus") != "").any():
            best = np.minimum(np.fmax.reduce(rows.values("efficiency")), 1)
            rows.suggest("efficiency2", heat_at(gas, share, best), heated)
        if "bus2" in rows.table:
            rows.write(tables.LAST_DERIVED + "efficiency2", 1.0, ~heated)
        for column in ("ramp_limit_up", "ramp_limit_down"):
            _derive_ramp(rows, column)
