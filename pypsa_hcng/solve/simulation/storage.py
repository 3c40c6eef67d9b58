"""The levels that gas Stores and StorageUnits reach at their set points."""

import numpy as np

from pypsa_hcng.components.grid import Rows

#: PyPSA's words for the level, the first level, the cyclic flag and the size.
LEVELS = {
    "Store": ("e", "e_initial", "e_cyclic", "e_nom"),
    "StorageUnit": (
        "state_of_charge",
        "state_of_charge_initial",
        "cyclic_state_of_charge",
        "p_nom",
    ),
}


def _gain(rows: Rows, power: np.ndarray) -> np.ndarray:
    if rows.component == "Store":
        return -power
    stored = np.maximum(-power, 0) * rows["efficiency_store"] + rows["inflow"]
    return stored - np.maximum(power, 0) / rows["efficiency_dispatch"]


def _start(rows: Rows) -> np.ndarray:
    """By (step, row), the level before the step's run. A cyclic one's is its last result."""
    steps, (level, initial, cyclic, _) = rows.grid.steps, LEVELS[rows.component]
    last = rows[level][steps.last][steps.run]
    return np.where((rows[cyclic] > 0) & ~np.isnan(last), last, rows[initial])


def levels(rows: Rows, power: np.ndarray) -> np.ndarray:
    """The level after each step, by PyPSA's own balance."""
    steps, start = rows.grid.steps, _start(rows)
    level, kept = _gain(rows, power) * steps.hours, (1 - rows["standing_loss"]) ** steps.hours
    cyclic = rows[LEVELS[rows.component][2]] > 0
    for step, first in enumerate(steps.first):
        if first:
            level[step] += start[step] * np.where(cyclic[step], kept[step], 1.0)
        else:
            level[step] += level[step - 1] * kept[step]
    return level


def limits(rows: Rows, power: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The range of each level. A cyclic storage must end where it began."""
    _, _, cyclic, nominal = LEVELS[rows.component]
    size = np.fmax(rows[nominal], rows[f"{nominal}_opt"] * (rows[f"{nominal}_extendable"] > 0))
    size = np.where(size > 0, size, np.nan)
    if rows.component == "Store":
        low, high = size * rows["e_min_pu"], size * rows["e_max_pu"]
    else:
        low, high = 0 * size, size * rows["max_hours"]
    closing = (rows[cyclic] > 0) & rows.grid.steps.last[:, None]
    return np.where(closing, _start(rows), low), np.where(closing, _start(rows), high)


def series(rows: Rows, power: np.ndarray, dispatch: bool) -> dict[str, np.ndarray]:
    """The results of a storage beside `p`: those of its dispatch, or from its set points."""
    level = LEVELS[rows.component][0]
    found = {level: rows.result(level) if dispatch else levels(rows, power)}
    if rows.component == "StorageUnit":
        for name, sign in (("p_dispatch", 1), ("p_store", -1)):
            found[name] = rows.result(name) if dispatch else np.maximum(sign * power, 0)
    return found
