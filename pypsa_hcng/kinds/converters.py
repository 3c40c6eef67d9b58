"""Electrolyzers, methanators and injections: Links that deliver a pure gas."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from pypsa_hcng.kinds.base import OR_TRACKED, Fault, Kind, leave_unlimited, reverse_faults
from pypsa_hcng.network import tables
from pypsa_hcng.network.view import Rows

_THROUGH_A_ZONE = f"Feed it through a MixingZone, {OR_TRACKED}"


class _Converter(Kind):
    """A Link that runs one way."""

    def faults(self, rows: Rows, new: bool) -> Iterator[Fault]:
        yield from super().faults(rows, new)
        yield from reverse_faults(rows, "Add a plain Link for the way back.")


class Electrolyzer(_Converter):
    impure = f"feeds pure hydrogen into the blend. {_THROUGH_A_ZONE}"
    pure_ports = {"bus1": 1.0}

    def initial_columns(self, given: Mapping[str, Any]) -> dict[str, Any]:
        port = {"bus2": ""} if np.any(np.asarray(given.get("compression_share", 0)) > 0) else {}
        return port | {tables.LAST_DERIVED + "efficiency2": 1.0}

    def faults(self, rows: Rows, new: bool) -> Iterator[Fault]:
        yield from super().faults(rows, new)
        third = tables.text(rows.table, "bus2")[rows.places]
        yield (
            (rows.column("compression_share") > 0) & (third != "") & (third != rows.column("bus0")),
            "compression_share takes the Link's bus2. Use bus3 for a further output.",
        )

    def edit_faults(self, rows: Rows) -> Iterator[Fault]:
        yield (
            (rows.column("compression_share") > 0) & rows.edited("efficiency2"),
            "compression_share sets efficiency2, which has another value. Give only one of them.",
        )

    def derive(self, rows: Rows, tracked: bool) -> None:
        share, power = rows.column("compression_share"), rows.column("bus0")
        ours = (share > 0) | (tables.text(rows.table, "bus2")[rows.places] == power)
        new = tables.text(rows.table, "bus2")[rows.places] == ""
        rows.write("bus2", power, ours)
        rows.manage("efficiency2", -share, ours, overrule=new)


class Methanator(_Converter):
    managed = {"efficiency2": "power_share, or bus3 and efficiency3 for a further port"}
    derived_series = ("efficiency2",)
    pure_ports = {"bus1": 0.0}
    impure = f"feeds pure methane into the blend. {_THROUGH_A_ZONE}"
    pure_inputs = (("bus0", "hydrogen", "Use a hydrogen bus."),)

    def faults(self, rows: Rows, new: bool) -> Iterator[Fault]:
        yield from super().faults(rows, new)
        unpowered = (rows.column("power_share") > 0) & (rows.column("power_bus") == "")
        yield unpowered, "power_share needs a power_bus."
        yield (
            rows.curved("efficiency") & (rows.column("power_share") > 0),
            "power_share cannot follow a piecewise efficiency. Give the power at bus3 instead.",
        )

    def derive(self, rows: Rows, tracked: bool) -> None:
        power = -rows.column("power_share") * rows.values("efficiency")
        rows.manage("efficiency2", power, rows.column("power_bus") != "")


def gas_fed_by(injections: Rows) -> np.ndarray:
    """The name of the gas that each Injection feeds in."""
    return np.where(injections.text("gas") == "", "hydrogen", injections.text("gas"))


class Injection(_Converter):
    unlimited = True
    pure_ports = {"bus1": 1.0}

    def blend_faults(self, rows: Rows, on_blend: Callable[[str], np.ndarray]) -> Iterator[Fault]:
        yield (
            gas_fed_by(rows) != rows.own_gas("bus1"),
            "needs blending='tracked'. A fixed blend takes a MixingZone.",
        )

    def derive(self, rows: Rows, tracked: bool) -> None:
        leave_unlimited(rows)
