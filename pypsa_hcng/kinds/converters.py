"""Electrolyzers, methanators and injections: Links that deliver a pure gas."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from pypsa_hcng.kinds.base import OR_TRACKED, Fault, Kind, leave_unlimited
from pypsa_hcng.network import tables
from pypsa_hcng.network.view import Rows

_THROUGH_A_ZONE = f"Feed it through a MixingZone, {OR_TRACKED}"


class Electrolyzer(Kind):
    impure = f"feeds pure hydrogen into the blend. {_THROUGH_A_ZONE}"
    pure_ports = {"bus1": 1.0}

    def initial_columns(self, given: Mapping[str, Any]) -> dict[str, Any]:
        return {"bus2": ""} if np.any(np.asarray(given.get("compression_share", 0)) > 0) else {}

    def faults(self, rows: Rows, new: bool) -> Iterator[Fault]:
        yield from super().faults(rows, new)
        third = tables.text(rows.table, "bus2")[rows.places]
        yield (
            (rows.column("compression_share") > 0) & (third != "") & (third != rows.column("bus0")),
            "compression_share takes the Link's bus2. Use bus3 for a further output.",
        )

    def derive(self, rows: Rows, tracked: bool) -> None:
        share, power = rows.column("compression_share"), rows.column("bus0")
        ours = (share > 0) | (tables.text(rows.table, "bus2")[rows.places] == power)
        rows.write("bus2", power, ours)
        rows.write("efficiency2", -share, ours)


class Methanator(Kind):
    managed = {"efficiency2": "power_share, or bus3 and efficiency3 for a further port"}
    derived_series = ("efficiency2",)
    pure_ports = {"bus1": 0.0}
    impure = f"feeds pure methane into the blend. {_THROUGH_A_ZONE}"
    pure_inputs = (("bus0", "hydrogen", "Use a hydrogen bus."),)

    def faults(self, rows: Rows, new: bool) -> Iterator[Fault]:
        yield from super().faults(rows, new)
        unpowered = (rows.column("power_share") > 0) & (rows.column("power_bus") == "")
        yield unpowered, "power_share needs a power_bus."

    def derive(self, rows: Rows, tracked: bool) -> None:
        power = -rows.column("power_share") * rows.values("efficiency")
        rows.write_values("efficiency2", power, rows.column("power_bus") != "")


class Injection(Kind):
    pure_ports = {"bus1": 1.0}

    def blend_faults(self, rows: Rows, on_blend: Callable[[str], np.ndarray]) -> Iterator[Fault]:
        yield True, "needs blending='tracked'. A fixed blend takes a MixingZone."

    def derive(self, rows: Rows, tracked: bool) -> None:
        leave_unlimited(rows)
