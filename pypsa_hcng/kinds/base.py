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
from pypsa_hcng.kinds.modes import CLOSED, Modes
from pypsa_hcng.network import labels, tables
from pypsa_hcng.network.attributes import Schema
from pypsa_hcng.network.options import Options
from pypsa_hcng.network.view import Rows
from pypsa_hcng.numerics.derivatives import Array
from pypsa_hcng.physics import tolerances
from pypsa_hcng.physics.gas import BUILT_IN, Fluid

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
    fluid: Fluid | None = None  # (step, pipe), if the blend is tracked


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
    #: PyPSA attributes that must keep a value, with that value and the mend.
    unusable: Mapping[str, tuple[float, str]] = {}
    #: Whether a row may have no `p_nom`, so that nothing can be stated per unit of it.
    unlimited = False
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
        for column, (value, mend) in self.unusable.items():
            yield rows.differs(column, value), f"{column} must be {value:g}. {mend}"

    def edit_faults(self, rows: Rows) -> Iterator[Fault]:
        """Table rows with edits that `derive` has left in place, and that cannot work."""
        for column, instead in self.managed.items():
            yield (
                rows.edited(column, column in self.derived_series) | rows.curved(column),
                f"the column {column} has been edited, but is set by pypsa_hcng. Undo the edit, "
                f"or set it to NaN, and use {instead}.",
            )
        if self.unlimited and (unrated := rows.is_derived("p_nom")).any():
            for column, used in _per_unit(rows):
                yield unrated & used, f"{column} is per unit of p_nom, which is unset. Give p_nom."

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
            yield (
                ~np.isin(rows.own_gas(port), ["", BUILT_IN[int(pure)]]),
                f"{port} is for {BUILT_IN[int(pure)]}, but its island holds another gas. Use "
                f"another bus, {OR_TRACKED}",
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

    def before_dispatch(self, rows: Rows) -> None:
        """Write the derived columns on which earlier results rest, and that `derive` so leaves."""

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
    unusable = {
        "delay": (0, "Line pack delays gas."),
        "efficiency": (1, "Model fuel use with a Compressor's fuel_share."),
    }

    def initial_columns(self, given: Mapping[str, Any]) -> dict[str, Any]:
        return {"p_min_pu": -1.0} if self.two_way else {}

    def dispatch_faults(self, rows: Rows) -> Iterator[Fault]:
        yield from tariff_faults(rows)
        buses, backward = rows.view.rows("Bus"), rows.plain["p_min_pu"] < 0
        meters = buses.names[buses.text("carrier") == companions.METER_CARRIER]
        for port in (port for port in tables.ports(rows.table) if port > "bus1"):
            yield (
                backward & (rows.plain.rate(port) != 0) & ~np.isin(rows.text(port), meters),
                f"a reverse flow would turn the flow at {port} round too. Drop {port}, or set "
                "p_min_pu to 0. n.hcng.adopt() charges such ports in both directions.",
            )

    def constrain(self, rows: Rows, m: Model) -> None:
        charge_both_ways(rows, m)
        if (out := rows.active & ~rows.in_service).any():
            labels.add_rows(m, f"{self.name}_outage", [(1.0, labels.of(m, rows, "p"))], "=", 0, out)
            for name in ("Link-fix-p-lower", "Link-fix-p-upper", "Link-p_set"):
                labels.set_rhs(m, name, rows.view.steps, rows.names, 0.0, out)

    def residuals(self, rows: Rows, options: Options, demand: float) -> Iterator[Residuals]:
        if (out := rows.active & ~rows.in_service).any():
            flow = np.abs([rows.result(name) for name in ("p0", "inflow", "outflow")]).max(axis=0)
            yield Residuals("outage", "MW", rows, flow * out, tolerances.balance(demand))

    def leeway(self, rows: Rows, state: State, fluid: Fluid) -> State:
        """The state at which the check evaluates the laws."""
        return state

    def state(self, rows: Rows, demand: float) -> State:
        """The quantities of the rows, from the network's results."""
        ends = rows.at_ends(rows.view.buses["pressure"])
        return State(*ends, rows.result("p0"), hours=rows.view.steps.hours, demand=demand)


class Control(Branch):
    """A branch that holds no gas. Each row has operating modes, or obeys a law in bar."""

    #: What a user can change so that each row has a single mode.
    remedy = "Remove it"
    #: Whether it has a closed mode that parts the two pressures.
    can_part = True
    unlimited = True

    def dispatch_faults(self, rows: Rows) -> Iterator[Fault]:
        yield from super().dispatch_faults(rows)
        yield (
            rows.chosen & (rows["p_nom_min"] == 0) & (not self.can_part),
            "it would tie its two pressures even if it is not built. Give a p_nom_min above 0.",
        )
        tied = rows.in_service & ~self.modes(rows).allowed[..., CLOSED]
        for flag in ("committable", "maintainable"):
            yield (
                (rows[flag] > 0) & (tied | (not self.can_part)),
                f"with {flag}, it would still tie its two pressures while it is off. "
                + "Make it switchable, or give " * self.can_part
                + "Give " * (not self.can_part)
                + "the outage in in_service.",
            )

    def derive(self, rows: Rows, tracked: bool) -> None:
        leave_unlimited(rows)

    def modes(self, rows: Rows) -> Modes:
        """The modes that each row may be in."""
        return Modes(rows)

    def state(self, rows: Rows, demand: float) -> State:
        fuel = companions.result(rows, companions.DRIVE, "p0")
        return super().state(rows, demand)._replace(fuel=fuel)


def _per_unit(rows: Rows) -> Iterator[tuple[str, np.ndarray]]:
    """PyPSA's attributes that rest on `p_nom`, each with the mask of table rows that use it."""
    low, high = rows.values("p_min_pu"), rows.values("p_max_pu")
    yield "p_min_pu", ((low > -1) & (low != 0)).any(axis=0)
    yield "p_max_pu", ((high < 1) & (high != 0)).any(axis=0)
    yield "a piecewise marginal_cost", rows.curved("marginal_cost")
    for column in ("ramp_limit_up", "ramp_limit_down"):
        yield column, rows.differs(column, np.inf)
    for column in ("committable", "maintainable"):
        yield column, rows.differs(column, 0)


def leave_unlimited(rows: Rows) -> None:
    """Give the rows without a `p_nom` of their own one that never binds.

    In format 1, a row that was left unbuilt has 0 as the value that we derived.
    """
    memory = tables.LAST_DERIVED + "p_nom"
    rows.write(memory, np.nan, rows.native(memory) == 0)
    suggest_capacity(rows, tables.UNLIMITED)


def suggest_capacity(rows: Rows, capacity: Array) -> None:
    """Derive `p_nom`. An extendable row starts from 0, which then counts as the user's value."""
    new = rows.is_derived("p_nom") & (rows.native("p_nom_extendable") > 0)
    rows.write("p_nom", 0.0, new)
    rows.write(tables.LAST_DERIVED + "p_nom", np.nan, new)
    rows.suggest("p_nom", capacity)


def allow_reverse(rows: Rows, allowed: np.ndarray) -> None:
    """Open or close the reverse direction. Where it is open, the user's `p_min_pu` holds."""
    memory = tables.LAST_DERIVED + "p_min_pu"
    least, last = rows.native("p_min_pu"), rows.native(memory)
    opens = (least == 0) & (np.nan_to_num(last) == 0) & (rows.native("p_max_pu") != 0)
    closes = (least < 0) & (np.nan_to_num(last, nan=-1) == -1)
    rows.write("p_min_pu", np.where(allowed, -1.0, 0.0), np.where(allowed, opens, closes))
    rows.write(memory, np.where(allowed, -1.0, 0.0))


def reverse_faults(rows: Rows, mend: str) -> Iterator[Fault]:
    """Table rows whose `p_min_pu` asks for a direction that `allow_reverse` has not opened."""
    backward = (rows.values("p_min_pu") < 0).any(axis=0)
    closed = rows.native(tables.LAST_DERIVED + "p_min_pu") != -1
    yield backward & closed, f"a p_min_pu below 0 does not let it run backwards. {mend}"


def charge_both_ways(rows: Rows, m: Model) -> None:
    """PyPSA pays out `marginal_cost` on a reverse flow. Charging it twice makes it a tariff."""
    tariff = rows["marginal_cost"] * rows.view.steps.weight
    if (charged := rows.active & (tariff > 0) & (rows["p_min_pu"] < 0)).any():
        backward = labels.add_timed_variable(m, name := f"{rows.title}_reverse", rows, charged, 0.0)
        terms = [(1.0, backward), (1.0, labels.of(m, rows, "p"))]
        labels.add_rows(m, name, terms, ">=", 0.0, charged)
        labels.add_cost(m, 2 * tariff, backward)


def tariff_faults(rows: Rows) -> Iterator[Fault]:
    """Rows whose `marginal_cost` cannot be charged in both directions."""
    two_way, cost = rows["p_min_pu"] < 0, rows["marginal_cost"]
    for wrong, what in (
        (cost < 0, "a marginal_cost below 0"),
        (rows.view.steps.stack(rows.curved("marginal_cost")[None]), "a piecewise marginal_cost"),
        ((cost > 0) & rows.view.n.has_risk_preference, "under a risk preference, marginal_cost"),
    ):
        yield two_way & wrong, f"{what} cannot hold in both directions. Drop it, or set p_min_pu=0."
