"""Everything that feeds or drains the gas buses, with its set point."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_hcng.components import checks, companions
from pypsa_hcng.components.attributes import HYDRAULIC, KIND
from pypsa_hcng.components.grid import Grid, Rows
from pypsa_hcng.model.tracking.ports import rate_column, rates

_COMPONENTS = ("Generator", "Process", "Link", "Store", "StorageUnit", "Load")
_INTERNAL = (*HYDRAULIC, companions.DRIVE.kind, companions.LINEPACK.kind)


@dataclass
class Port:
    """One connection of some rows. Arrays are (step, row)."""

    name: str  # "" for the only one, else its number
    bus: np.ndarray  # position among the gas buses, or -1
    rate: np.ndarray  # what the bus receives per unit of the row's power
    feed: np.ndarray  # what the bus receives


@dataclass
class Exchange:
    """The rows of one PyPSA component that touch a gas bus."""

    rows: Rows
    power: np.ndarray
    ports: list[Port]
    #: (step, row): the gas bus whose balance the row takes up, or -1.
    holds: np.ndarray

    def added(self, taken: np.ndarray, steps: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The power on top of the set points, from what is taken up for each bus."""
        holds = self.holds[steps]
        return np.where(holds < 0, 0.0, np.take_along_axis(taken, holds, axis=1))


def capacity(rows: Rows) -> np.ndarray:
    """Each row's `p_nom`, or what an optimisation has built of it."""
    built = np.fmax(rows["p_nom_opt"], rows["p_nom"])
    return np.where(rows["p_nom_extendable"] > 0, built, rows["p_nom"])


def _set_power(rows: Rows) -> np.ndarray:
    """`p_set`, and where there is none, the least that the row may run at."""
    if rows.component == "Process" and fixed_at_inlet(rows.grid.n):
        return rows.result("p")
    if rows.component not in ("Generator", "Link", "Process"):
        return np.nan_to_num(rows["p_set"])
    size = capacity(rows) * (rows["committable"] == 0)
    with np.errstate(invalid="ignore"):
        low, high = (np.nan_to_num(size * rows[end]) for end in ("p_min_pu", "p_max_pu"))
    return np.where(np.isnan(rows["p_set"]), np.clip(0.0, low, high), rows["p_set"])


def _faults(rows: Rows, ports: list[Port], power: np.ndarray) -> list[str]:
    c, wrong = rows.grid.n.c[rows.component], np.zeros(len(rows), bool)
    for port in ports if ports[0].name else ():
        number = "" if (c.name, port.name) == ("Link", "1") else port.name
        curve = c.piecewise.get(rate_column(c.name, port.name))
        wrong |= (np.nan_to_num(rows[f"delay{number}"]) != 0).any(axis=0)
        if curve is not None and len(curve.columns):
            wrong |= rows.names.isin(curve.columns.get_level_values("name"))
    endless = ~np.isfinite(power).all(axis=0)
    return [
        *(
            f"{c.name} {name!r}: a simulation from p_set cannot follow a delay or a piecewise "
            "efficiency. Remove it, or use set_points='dispatch'."
            for name in rows.names[wrong & rows.active.any(axis=0)]
        ),
        *(f"{c.name} {name!r}: p_set is infinite. Give MW." for name in rows.names[endless]),
    ]


def exchanges_of(grid: Grid, dispatch: bool) -> list[Exchange]:
    """Read the set points, or the results of a dispatch."""
    exchanges, faults = [], []
    for component in _COMPONENTS:
        c = grid.n.c[component]
        if c.static.empty:
            continue
        rows = grid.rows(component)
        numbers = list(c.ports) if component in ("Link", "Process") else [""]
        touching = ~pd.Index(rows.text(KIND), dtype=object).isin(_INTERNAL)
        if touching.any():
            touching &= np.any([rows.bus(f"bus{number}") >= 0 for number in numbers], axis=0)
        if not touching.any():
            continue
        rows = rows if touching.all() else grid.rows(component, rows.names[touching])
        if dispatch and component != "Load":
            power = rows.result("p0" if component == "Link" else "p") * rows.active
        else:
            power = np.where(rows.active, _set_power(rows), 0.0)
        ports = []
        for number in numbers:
            rate = rates(rows, number) if number else rows["sign"]
            feed = -rows.result(f"p{number}") * rows.active if dispatch and number else rate * power
            ports.append(Port(number, rows.bus(f"bus{number}"), rate, feed))
        faults += [] if dispatch else _faults(rows, ports, power)
        exchanges.append(Exchange(rows, power, ports, np.full(power.shape, -1)))
    checks.refuse(faults)
    return exchanges


def fixed_at_inlet(n: Network) -> bool:
    """Whether `fix_optimal_dispatch` has left `p0` in the Processes' `p_set`, which means `p`."""
    given, inlet, power = (n.c.processes.dynamic[name] for name in ("p_set", "p0", "p"))
    return bool(len(given.columns) and len(power.columns) and given.equals(inlet))
