"""What a kind of component may state. Each kind overrides what applies to it."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from linopy import Model
from pypsa import Network

from pypsa_hcng.kinds import companions
from pypsa_hcng.kinds.companions import Companion
from pypsa_hcng.kinds.law import Law, Residuals, State
from pypsa_hcng.kinds.modes import Modes
from pypsa_hcng.network import tables
from pypsa_hcng.network.attributes import Schema
from pypsa_hcng.network.options import Options
from pypsa_hcng.network.view import Rows
from pypsa_hcng.numerics.derivatives import Array

#: A mask of rows, and what is wrong with them.
Fault = tuple[Array, str]
#: The mend for what a fixed blend cannot have.
OR_TRACKED = "or solve with blending='tracked'."


class Result(NamedTuple):
    """A result series of a kind, and its variable in a dataset."""

    series: str
    variable: str
    unit: str
    long_name: str


class Hydraulics(NamedTuple):
    """What a solve found beside PyPSA's own flows."""

    pressure: np.ndarray  # (step, gas bus)
    content: np.ndarray  # (step, pipe)
    packing: Array  # (step, pipe): inflow less outflow


class Kind:
    """A kind of component. Its class has the name that it has in attributes.csv."""

    #: Chains of attributes, in each of which none may exceed a later one.
    ordered: tuple[tuple[str, ...], ...] = ()
    #: Pairs of attributes of which a new row may have only one.
    exclusive: tuple[tuple[str, str], ...] = ()
    #: The PyPSA attributes that `derive` overwrites, and what a user sets in their place.
    managed: Mapping[str, str] = {}
    #: The series that `derive` writes, so that a gap in them is no fault of its own.
    derived_series: tuple[str, ...] = ()
    #: The attributes that `constrain` adds to the objective.
    costs: tuple[str, ...] = ()
    #: Hydrogen's share at the ports that deliver or hold a pure gas.
    pure_ports: Mapping[str, float] = {}
    #: What is wrong if such a `{port}` is on a bus of a fixed blend.
    impure = ""
    #: (port, gas, mend) for the ports that need pure "hydrogen" or "natural gas".
    pure_inputs: tuple[tuple[str, str, str], ...] = ()
    #: The sort of row that `add_companions` keeps beside the kind's own.
    companion: Companion | None = None
    laws: tuple[Law, ...] = ()
    results: tuple[Result, ...] = ()

    def __init__(self, schema: Schema) -> None:
        self.schema, self.name = schema, schema.name

    def initial_columns(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """PyPSA's columns for new rows, unless they are `given`. NaN leaves one to `derive`."""
        return {}

    def faults(self, rows: Rows, new: bool) -> Iterator[Fault]:
        """Table rows whose attributes do not go together. `new` ones are not derived yet."""
        if "bus0" in rows.attributes:
            first, second = rows.column("bus0"), rows.column("bus1")
            yield (first == second) & (first != ""), "bus0 and bus1 are one bus. Use two."

    def dispatch_faults(self, rows: Rows) -> Iterator[Fault]:
        """Rows that a dispatch cannot take, given the rest of the network."""
        yield from ()

    def blend_faults(self, rows: Rows, on_blend: Callable[[str], np.ndarray]) -> Iterator[Fault]:
        """Rows that would upset a fixed blend. `on_blend(port)` marks those whose bus has it."""
        for port, pure in self.pure_ports.items():
            yield (
                on_blend(port) & (rows.view.gas.h2_fraction != pure),
                self.impure.format(port=port),
            )

    def removal_faults(self, n: Network, names: pd.Index) -> list[str]:
        """Why these rows cannot be removed."""
        return []

    def detach(self, n: Network, names: pd.Index) -> None:
        """Before rows are removed: remove what depends on them."""

    def add_companions(self, rows: Rows) -> None:
        """Add and remove companion rows to match these rows, of which there may be none."""

    def derive(self, rows: Rows, tracked: bool) -> None:
        """Write the PyPSA columns that follow from the attributes and from the gas."""

    def constrain(self, rows: Rows, m: Model) -> None:
        """Add the linear constraints and the costs that PyPSA's columns cannot state."""

    def write_results(self, rows: Rows, found: Hydraulics) -> None:
        """Write the kind's own result series. PyPSA's flows have been written."""

    def residuals(self, rows: Rows, options: Options, demand: float) -> Iterator[Residuals]:
        """What the check recomputes from the results, beside the laws and the modes."""
        yield from ()


class Branch(Kind):
    """A hydraulic kind: it joins two gas buses, and relates their pressures."""

    #: Whether gas may always pass both ways.
    two_way = False
    #: Whether the Link's efficiency may differ from 1.
    lossy = False

    def initial_columns(self, given: Mapping[str, Any]) -> dict[str, Any]:
        return {"p_min_pu": -1.0} if self.two_way else {}

    def faults(self, rows: Rows, new: bool) -> Iterator[Fault]:
        yield from super().faults(rows, new)
        yield rows.native("delay", 0) != 0, "delay must be 0; line pack delays gas."
        if not self.lossy:
            lossy = (rows.values("efficiency") != 1).any(axis=0)
            yield lossy, "efficiency must be 1. Model fuel use with a Compressor's fuel_share."

    def state(self, rows: Rows, demand: float) -> State:
        """The quantities of the rows, from the network's results."""
        ends = rows.at_ends(rows.view.buses["pressure"])
        return State(*ends, rows.result("p0"), hours=rows.view.steps.hours, demand=demand)


class Control(Branch):
    """A branch that holds no gas. Each row has operating modes, or obeys a law in bar."""

    #: What a user can change so that each row has a single mode.
    remedy = "Remove it"

    def derive(self, rows: Rows, tracked: bool) -> None:
        leave_unlimited(rows)

    def modes(self, rows: Rows) -> Modes:
        """The modes that each row may be in."""
        return Modes(rows)

    def state(self, rows: Rows, demand: float) -> State:
        fuel = companions.result(rows, companions.DRIVE, "p0")
        return super().state(rows, demand)._replace(fuel=fuel)


def leave_unlimited(rows: Rows) -> None:
    """Give the rows without a `p_nom` of their own one that never binds."""
    rows.suggest("p_nom", np.where(rows.native("p_nom_extendable") > 0, 0.0, tables.UNLIMITED))


def allow_reverse(rows: Rows, allowed: np.ndarray) -> None:
    """Open or close the reverse direction. A negative `p_min_pu` of the user's stays if allowed."""
    least = rows.native("p_min_pu")
    rows.write("p_min_pu", np.where(allowed, -1.0, 0.0), np.where(allowed, least == 0, least < 0))
