"""Everything that feeds or drains the gas buses: its set point, and the level of a storage."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pypsa_hcng.kinds import companions
from pypsa_hcng.network import tables
from pypsa_hcng.network.attributes import HYDRAULIC, KIND
from pypsa_hcng.network.errors import refuse
from pypsa_hcng.network.view import GasNetworkView, Rows

_COMPONENTS = ("Generator", "Process", "Link", "Store", "StorageUnit", "Load")
_INTERNAL = (*HYDRAULIC, companions.DRIVE.kind, companions.LINEPACK.kind)


@dataclass
class ExchangePort:
    """One connection of some rows. Arrays are (step, row)."""

    name: str  # "" for the only one, else its number
    bus: np.ndarray  # position among the gas buses, or -1
    rate: np.ndarray  # what the bus receives per unit of the row's power
    feed: np.ndarray  # what the bus receives
    curved: np.ndarray  # by row: whether a curve gives the feed; such a port holds no pressure


@dataclass
class Exchange:
    """The rows of one PyPSA component that touch a gas bus."""

    rows: Rows
    power: np.ndarray
    ports: list[ExchangePort]
    #: (step, row): the gas bus whose balance the row takes up, or -1.
    holds: np.ndarray

    def added(
        self, slack_injection: np.ndarray, steps: np.ndarray | slice = slice(None)
    ) -> np.ndarray:
        """The power on top of the set points, from what is taken up for each bus."""
        holds = self.holds[steps]
        return np.where(holds < 0, 0.0, np.take_along_axis(slack_injection, holds, axis=1))


def capacity(rows: Rows) -> np.ndarray:
    """Each row's `p_nom`, or what an optimisation has built of it."""
    return np.fmax(rows.capacity(), rows["p_nom"])


def _set_power(rows: Rows) -> np.ndarray:
    """`p_set`, and where there is none, the least that the row may run at."""
    if rows.component not in ("Generator", "Link", "Process"):
        return np.nan_to_num(rows["p_set"])
    size = capacity(rows) * (rows["committable"] == 0)
    with np.errstate(invalid="ignore"):
        low, high = (np.nan_to_num(size * rows[end]) for end in ("p_min_pu", "p_max_pu"))
    return np.where(np.isnan(rows["p_set"]), np.clip(0.0, low, high), rows["p_set"])


def _faults(rows: Rows, ports: list[ExchangePort], power: np.ndarray) -> list[str]:
    c, wrong = rows.view.n.c[rows.component], np.zeros(len(rows), bool)
    for port in ports if ports[0].name else ():
        number = "" if (c.name, port.name) == ("Link", "1") else port.name
        wrong |= (np.nan_to_num(rows[f"delay{number}"]) != 0).any(axis=0)
    endless = ~np.isfinite(power).all(axis=0)
    return [
        *(
            f"{c.name} {name!r}: a simulation from p_set cannot follow a delay. Remove it, "
            "or use set_points='dispatch'."
            for name in rows.names[wrong & rows.active.any(axis=0)]
        ),
        *(f"{c.name} {name!r}: p_set is infinite. Give MW." for name in rows.names[endless]),
    ]


def exchanges_of(view: GasNetworkView, dispatch: bool) -> list[Exchange]:
    """Read the set points, or the results of a dispatch."""
    exchanges, faults = [], []
    for component in _COMPONENTS:
        c = view.n.c[component]
        if c.static.empty:
            continue
        rows = view.rows(component)
        numbers = list(c.ports) if component in ("Link", "Process") else [""]
        touching = ~pd.Index(rows.text(KIND), dtype=object).isin(_INTERNAL)
        if touching.any():
            touching &= np.any([rows.bus(f"bus{number}") >= 0 for number in numbers], axis=0)
        if not touching.any():
            continue
        rows = rows if touching.all() else view.rows(component, rows.names[touching])
        if dispatch and component != "Load":
            power = rows.result("p0" if component == "Link" else "p") * rows.active
        else:
            power = np.where(rows.active, _set_power(rows), 0.0)
        ports = []
        for number in numbers:
            rate = rows.rate(f"bus{number}") if number else rows["sign"]
            column = tables.coefficient(component, f"bus{number}") if number else "sign"
            curved = rows.curved(column)[: len(rows)]
            feed = np.where(curved, rows.along_curve(column, power), rate * power)
            if dispatch and number:
                feed = -rows.result(f"p{number}") * rows.active
            ports.append(
                ExchangePort(number, rows.bus(f"bus{number}"), rate * ~curved, feed, curved)
            )
        faults += [] if dispatch else _faults(rows, ports, power)
        exchanges.append(Exchange(rows, power, ports, np.full(power.shape, -1)))
    refuse(faults)
    return exchanges


def _gain(rows: Rows, power: np.ndarray) -> np.ndarray:
    if rows.component == "Store":
        return -power
    stored = np.maximum(-power, 0) * rows["efficiency_store"] + rows["inflow"]
    return stored - np.maximum(power, 0) / rows["efficiency_dispatch"]


def _start(rows: Rows) -> np.ndarray:
    """By (step, row), the level before the step's run. A cyclic one's is its last result."""
    steps, (level, initial, cyclic, _, _) = rows.view.steps, tables.STORAGE[rows.component]
    last = rows[level][steps.last][steps.run]
    return np.where((rows[cyclic] > 0) & ~np.isnan(last), last, rows[initial])


def levels(rows: Rows, power: np.ndarray) -> np.ndarray:
    """The level after each step, by PyPSA's own balance."""
    steps, start = rows.view.steps, _start(rows)
    level, kept = _gain(rows, power) * steps.hours, (1 - rows["standing_loss"]) ** steps.hours
    cyclic = rows[tables.STORAGE[rows.component].cyclic] > 0
    for step, first in enumerate(steps.first):
        if first:
            level[step] += start[step] * np.where(cyclic[step], kept[step], 1.0)
        else:
            level[step] += level[step - 1] * kept[step]
    return level


def limits(rows: Rows, power: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The range of each level. A cyclic storage must end where it began."""
    _, _, cyclic, _, nominal = tables.STORAGE[rows.component]
    size = np.fmax(rows[nominal], rows.capacity(nominal))
    size = np.where(size > 0, size, np.nan)
    if rows.component == "Store":
        low, high = size * rows["e_min_pu"], size * rows["e_max_pu"]
    else:
        low, high = 0 * size, size * rows["max_hours"]
    closing = (rows[cyclic] > 0) & rows.view.steps.last[:, None]
    return np.where(closing, _start(rows), low), np.where(closing, _start(rows), high)


def series(rows: Rows, power: np.ndarray, dispatch: bool) -> dict[str, np.ndarray]:
    """The results of a storage beside `p`: those of its dispatch, or from its set points."""
    level = tables.STORAGE[rows.component].level
    found = {level: rows.result(level) if dispatch else levels(rows, power)}
    if rows.component == "StorageUnit":
        for name, sign in (("p_dispatch", 1), ("p_store", -1)):
            found[name] = rows.result(name) if dispatch else np.maximum(sign * power, 0)
    return found
