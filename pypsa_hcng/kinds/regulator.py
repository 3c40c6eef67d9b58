"""Pressure regulators."""

from collections.abc import Iterator

import numpy as np

from pypsa_hcng.kinds.base import Control, Fault, allow_reverse, leave_unlimited, reverse_faults
from pypsa_hcng.kinds.modes import CLOSED, FORWARD, OPEN, Band, Modes
from pypsa_hcng.network.view import Rows


class Regulator(Control):
    ordered = (("drop_min", "drop_max"),)
    remedy = "Leave it one mode: set its bypass and switchable to False"

    def edit_faults(self, rows: Rows) -> Iterator[Fault]:
        yield from super().edit_faults(rows)
        yield from reverse_faults(rows, "Set bypass.")

    def dispatch_faults(self, rows: Rows) -> Iterator[Fault]:
        yield from super().dispatch_faults(rows)
        view, outlet, wanted = rows.view, rows.bus("bus1"), rows["pressure_set"]
        low, high = view.pressure_bounds
        clash = (low > high * (1 + 1e-6))[:, outlet] & ~np.isnan(wanted)
        for held in (view.pressure_held, view.buses["pressure_set"]):
            clash |= np.abs(held[:, outlet] - wanted) > 1e-9
        yield (
            clash & rows.in_service,
            "pressure_set conflicts with the limits or another set point of bus1. Align them.",
        )

    def derive(self, rows: Rows, tracked: bool) -> None:
        allow_reverse(rows, rows.column("bypass") > 0)
        leave_unlimited(rows)

    def modes(self, rows: Rows) -> Modes:
        modes = Modes(rows, sense=-1, adjustable=True, outlet=rows["pressure_set"])
        modes.allow(FORWARD, band=Band(drop=(rows["drop_min"], rows["drop_max"])))
        modes.allow(OPEN, rows["bypass"] > 0)
        modes.allow(CLOSED, rows["switchable"] + rows["committable"] > 0)
        return modes
