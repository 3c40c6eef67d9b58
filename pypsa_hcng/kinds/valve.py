"""Valves."""

import numpy as np

from pypsa_hcng.kinds.base import Control, leave_unlimited
from pypsa_hcng.kinds.modes import CLOSED, OPEN, Modes
from pypsa_hcng.network.view import Rows


class Valve(Control):
    two_way = True
    managed = {"p_min_pu": "open", "p_max_pu": "open"}
    derived_series = ("p_min_pu", "p_max_pu")
    remedy = "Set its switchable to False"

    def derive(self, rows: Rows, tracked: bool) -> None:
        passable = np.maximum(np.nan_to_num(rows.values("open"), nan=1), rows.column("switchable"))
        rows.write_values("p_max_pu", passable)
        rows.write_values("p_min_pu", -passable)
        leave_unlimited(rows)

    def modes(self, rows: Rows) -> Modes:
        is_open, switchable = rows["open"] > 0, rows["switchable"] > 0
        modes = Modes(rows, usual=np.where(is_open, OPEN, CLOSED))
        modes.allow(OPEN, is_open | switchable)
        modes.allow(CLOSED, ~is_open | switchable)
        return modes
