"""Valves."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pypsa_hcng.kinds.base import Control, leave_unlimited
from pypsa_hcng.kinds.modes import CLOSED, OPEN, Modes
from pypsa_hcng.network import tables
from pypsa_hcng.network.view import Rows


class Valve(Control):
    two_way = True
    derived_series = ("p_min_pu", "p_max_pu")
    remedy = "Set its switchable to False"

    def initial_columns(self, given: Mapping[str, Any]) -> dict[str, Any]:
        memory = {tables.LAST_DERIVED + "p_min_pu": -1.0, tables.LAST_DERIVED + "p_max_pu": 1.0}
        return super().initial_columns(given) | memory

    def derive(self, rows: Rows, tracked: bool) -> None:
        """A plain solve knows of no modes, so the limits follow `open` until the user sets them."""
        passable = np.maximum(np.nan_to_num(rows.values("open"), nan=1), rows.column("switchable"))
        rows.manage("p_max_pu", passable)
        rows.manage("p_min_pu", -passable)
        leave_unlimited(rows)

    def modes(self, rows: Rows) -> Modes:
        is_open, switchable = rows["open"] > 0, rows["switchable"] > 0
        modes = Modes(rows, usual=np.where(is_open, OPEN, CLOSED))
        modes.allow(OPEN, is_open | switchable)
        modes.allow(CLOSED, ~is_open | switchable | (rows["committable"] > 0))
        return modes
