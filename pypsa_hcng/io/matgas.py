"""The MATGAS format of GasModels.jl, in SI units, US customary units or per unit."""

from typing import Any

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_hcng.components.checks import some
from pypsa_hcng.components.derived import UNLIMITED
from pypsa_hcng.io import matgas_text, units
from pypsa_hcng.io.draft import Draft, flow_limits, naming
from pypsa_hcng.io.source import PathLike, existing
from pypsa_hcng.physics import laws
from pypsa_hcng.physics.constants import GAS_CONSTANT, NORMAL_PRESSURE, PA_PER_BAR
from pypsa_hcng.physics.gas import Gas

POWER_BUS = "compressor power"
_AIR = 0.02896  # kg/mol, as the format defines specific gravity
_DESCRIPTIVE = ("name", "edi_id", "num_spatial_discretization_points")


def read_matgas(
    path: PathLike, *, dispatchable: bool = True, friction_model: str = "nikuradse"
) -> Network:
    """Read a MATGAS file of GasModels.jl.

    Buses are named by their ids, and other components like "pipe 3". Slack junctions hold their
    nominal pressure. Prices are taken per kg. What is not represented is logged as a warning and
    listed in `n.meta["hcng_source"]`.

    Parameters
    ----------
    path
        The `.m` file.
    dispatchable
        True lets the optimiser move the flows that the file marks as dispatchable. False holds
        them at their nominal values, except receipts at a slack junction, as
        `n.hcng.simulate()` needs.
    friction_model
        "nikuradse" or "colebrook", for pipes that you add; the file's have a fixed friction.

    Returns
    -------
    pypsa.Network
        One snapshot, ready for `n.hcng.optimize()`.

    Raises
    ------
    ValueError
        If the file is malformed, above 100 MB, or has MATLAB code other than plain values.
    """
    path = existing(path)
    draft = Draft("MATGAS", path)
    draft.set_gas(friction_model=friction_model)
    with naming(path):
        case = _Case(draft, matgas_text.parse(draft.text(path)))
        slack = _junctions(draft, case)
        for kind in ("pipe", "ne_pipe"):
            _pipes(draft, case.table(kind))
        for kind in ("compressor", "ne_compressor"):
            _compressors(draft, case.table(kind), case.gas)
        _fittings(draft, case)
        _regulators(draft, case.table("regulator"))
        for kind in ("receipt", "delivery", "transfer"):
            _flows(draft, case.table(kind), dispatchable, slack)
        case.name_the_rest(draft)
        return draft.build()


class _Table:
    """One table. It remembers which columns were read."""

    def __init__(self, kind: str, frame: pd.DataFrame, case: "_Case") -> None:
        self.kind, self.frame, self.case, self.read = kind, frame, case, set[str]()
        self.names = ("" if kind == "junction" else f"{kind} ") + self.ids("id")

    def __call__(self, column: str, quantity: str = "", default: Any = None) -> np.ndarray:
        """A column in the package's unit of its quantity."""
        self.read.add(column)
        if column in self.frame:
            factor = self.case.factors[quantity]
            return matgas_text.numbers(self.kind, self.frame[column]) * factor
        if default is None and len(self.frame):
            raise ValueError(f"mgc.{self.kind} has no column {column}. Add it.")
        return np.full(len(self.frame), default, float)

    def ids(self, column: str) -> np.ndarray:
        return np.array([f"{value:.15g}" for value in self(column)], dtype=object)

    def placed(self, **ports: str) -> dict[str, np.ndarray]:
        """The buses of each row, and whether it and they are in service."""
        ports = ports or {"bus0": "fr_junction", "bus1": "to_junction"}
        buses = {port: self.ids(column) for port, column in ports.items()}
        active = (self("status", default=1) != 0) & (not self.kind.startswith("ne_"))
        for names in buses.values():
            active &= ~pd.Index(names).isin(self.case.idle)
        return buses | {"active": active}

    def flow_range(self) -> tuple[np.ndarray, np.ndarray]:
        low, high = self("flow_min", "flow", np.nan), self("flow_max", "flow", np.nan)
        way = self("flow_direction", default=0)
        forward = (way == 1) | (self("is_bidirectional", default=1) == 0)
        return np.where(forward, np.fmax(low, 0), low), np.where(way == -1, np.fmin(high, 0), high)


class _Case:
    """A file's gas, its units and its tables."""

    def __init__(self, draft: Draft, content: matgas_text.Case) -> None:
        self.scalars, self._frames = content
        self._tables: dict[str, _Table] = {}
        self.idle: list[str] = []
        temperature = self.take("temperature", 288.706)
        gravity = self.take("gas_specific_gravity", 0.6)
        molar_mass = self.take("gas_molar_mass", gravity * _AIR)
        ideal = self.take("R", GAS_CONSTANT) * temperature / molar_mass
        stated = self.take("compressibility_factor", 1.0)
        # The format's pipe law knows the gas only by its speed of sound.
        speed = self.take("sound_speed", (stated * ideal) ** 0.5)
        z = speed**2 * molar_mass / (GAS_CONSTANT * temperature)
        if abs(z / stated - 1) > 0.005:
            draft.omit(f"compressibility_factor is {stated:g}, but sound_speed sets Z = {z:.4f}")
        draft.fix_compressibility(0.0, z, 0.0)
        self.gas = draft.set_gas(
            temperature=temperature, properties={"molar_mass": 1000 * molar_mass}
        )
        draft.assume("The file has no heating value, so a normal m³ has that of methane")
        standard = NORMAL_PRESSURE * PA_PER_BAR * gravity * _AIR / (GAS_CONSTANT * temperature)
        self.factors = self._factors(standard, speed)

    def take(self, name: str, default: float | None = None) -> float:
        """A positive scalar."""
        if name not in self.scalars and default is None:
            raise ValueError(f"it is per unit, but has no mgc.{name}. Add it.")
        word = self.scalars.pop(name, default)
        if not 0 < (value := float(pd.to_numeric(word, errors="coerce"))) < np.inf:
            raise ValueError(f"mgc.{name} is {word!r}. Give a number above 0.")
        return value

    def _factors(self, standard_density: float, speed: float) -> dict[str, float]:
        system = self.scalars.pop("units", None)
        if str(system).lower() not in ("si", "usc"):
            raise ValueError(f"mgc.units is {system!r}. Set it to 'si' or 'usc'.")
        pascal = metre = diameter = flow = watt = 1.0
        if str(system).lower() == "usc":
            pascal, metre, diameter, watt = units.PSI, units.MILE, units.INCH, units.HORSEPOWER
            flow = 1e6 * units.FOOT**3 / 86400 * standard_density
        per_unit = self.scalars.pop("is_per_unit", self.scalars.pop("per_unit", "0")).lower()
        if per_unit not in ("0", "0.0", "false", "1", "1.0", "true"):
            raise ValueError(f"mgc.is_per_unit is {per_unit!r}. Set it to 0 or 1.")
        if per_unit in ("1", "1.0", "true"):
            pascal *= self.take("base_pressure")
            metre *= self.take("base_length")
            flow *= self.take("base_flow", pascal / speed / flow)
            diameter, watt = 1.0, flow
        megawatt = flow * self.gas.lhv_mass
        return {
            "": 1.0,
            "pressure": pascal / PA_PER_BAR,
            "length": metre,
            "diameter": diameter,
            "flow": megawatt,
            "power": watt / 1e6,
            "price": 3600 / megawatt,
        }

    def table(self, kind: str) -> _Table:
        self._tables[kind] = _Table(kind, self._frames.pop(kind, pd.DataFrame()), self)
        return self._tables[kind]

    def name_the_rest(self, draft: Draft) -> None:
        unread = [
            f"{column} of {kind}"
            for kind, table in self._tables.items()
            for column in table.frame
            if column not in table.read and not column.endswith(_DESCRIPTIVE)
        ]
        draft.omit("Columns that are not read", unread)
        rest = {k: frame for k, frame in self._frames.items() if len(frame) and k != "sources"}
        for kind, frame in rest.items():
            if "fr_junction" in frame:
                raise ValueError(f"the connections in mgc.{kind} are not modelled. Replace them.")
            draft.omit(f"The table {kind} is not read; its rows", frame.iloc[:, 0])
        labels = ("base_", "name", "year", "version")
        draft.omit(
            "Values that are not read", [k for k in self.scalars if not k.startswith(labels)]
        )


def _junctions(draft: Draft, case: _Case) -> np.ndarray:
    """Add the buses, and return those that hold their pressure."""
    table = case.table("junction")
    idle = table("status", default=1) == 0
    slack = (table("junction_type", default=0) == 1) & ~idle
    low = table("p_min", "pressure")
    draft.add(
        "GasBus",
        table.names,
        pressure_min=np.maximum(low, 0),
        pressure_max=table("p_max", "pressure"),
        pressure_set=np.where(slack, table("p_nominal", "pressure"), np.nan),
        elevation=table("elevation", "length", 0),
        x=table("lon", default=0),
        y=table("lat", default=0),
    )
    draft.check_names()
    draft.omit("A negative p_min is 0 at the junctions", table.names[low < 0])
    draft.omit(
        "Pressures are absolute, though a p_max below ambient suggests gauge ones at the junctions",
        table.names[table("p_max", "pressure") < 1],
    )
    case.idle = list(table.names[idle])
    return table.names[slack]


def _hold_limits(draft: Draft, table: _Table, port: str, stem: str) -> None:
    placed = table.placed()
    low, high = (table(f"{stem}_{end}", "pressure", np.nan) for end in ("min", "max"))
    own = draft.frame("GasBus").reindex(placed[port])
    least, most = own["pressure_min"].to_numpy(), own["pressure_max"].to_numpy()
    # Limits that leave a junction no range contradict it. GasModels holds only the junction's.
    clash = placed["active"] & (low < high) & (least < most) & ((low >= most) | (high <= least))
    used = placed["active"] & ~clash
    draft.tighten(placed[port][used], low[used], high[used])
    draft.omit(
        f"{stem}_min and {stem}_max are not held where they contradict the junction at {port}",
        table.names[clash],
    )


def _pipes(draft: Draft, table: _Table) -> None:
    draft.add(
        "Pipeline",
        table.names,
        **table.placed(),
        length=table("length", "length") / 1000,
        diameter=table("diameter", "diameter"),
        friction=table("friction_factor"),
        **flow_limits(*table.flow_range()),
    )
    for port in ("bus0", "bus1"):
        _hold_limits(draft, table, port, "p")
    if table.kind == "ne_pipe":
        draft.omit("Candidate pipes are inactive, as building them is not optimised", table.names)


def _compressors(draft: Draft, table: _Table, gas: Gas) -> None:
    low, high = table.flow_range()
    way = table("directionality", default=0)
    low = np.where(way == 1, np.fmax(low, 0), low)
    backflow, least, most = ~(low >= 0), table("c_ratio_min"), table("c_ratio_max")
    power = table("power_max", "power", np.inf)
    largest = np.nan_to_num(np.fmax(-low, high), nan=UNLIMITED)
    binds = power < laws.compressor_work(np.ones(len(low)), most, largest, gas.fluid())
    draft.add(
        "Compressor",
        table.names,
        **table.placed(),
        **flow_limits(low, high),
        ratio_min=np.maximum(least, 1),
        ratio_max=most,
        reversible=backflow & (way == 0),
        bypass=backflow & (way == 2),
        drive=np.where(binds, "electric", ""),
        power_bus=np.where(binds, POWER_BUS, ""),
        efficiency=np.where(binds, 1.0, np.nan),
        power_max=np.where(binds, power, np.inf),
    )
    if binds.any():
        draft.free_power = POWER_BUS
    draft.assume(f"power_max limits an ideal drive on the bus {POWER_BUS!r}", table.names[binds])
    draft.omit("A c_ratio_min below 1 is 1", table.names[least < 1])
    draft.omit(
        "The bypass also lets gas pass forward below c_ratio_min",
        table.names[backflow & (way == 2) & (least > 1)],
    )
    _hold_limits(draft, table, "bus0", "inlet_p")
    _hold_limits(draft, table, "bus1", "outlet_p")
    if table.kind == "ne_compressor":
        draft.omit("Candidate compressors are inactive, as building is not optimised", table.names)


def _fittings(draft: Draft, case: _Case) -> None:
    for kind in ("short_pipe", "valve"):
        table = case.table(kind)
        low, high = table.flow_range()
        draft.add_valves(
            table.names, **table.placed(), low=low, high=high, switchable=kind == "valve"
        )
    for kind in ("resistor", "loss_resistor"):
        table = case.table(kind)
        if kind == "resistor":
            law = {"drag_factor": table("drag"), "diameter": table("diameter", "diameter")}
        else:
            law = {"pressure_loss": table("p_loss", "pressure")}
        draft.add(
            "Resistor", table.names, **table.placed(), **law, **flow_limits(*table.flow_range())
        )


def _regulators(draft: Draft, table: _Table) -> None:
    """The file limits the ratio, and a Regulator the drop: take drops that keep every ratio."""
    placed, (low, high) = table.placed(), table.flow_range()
    least, most = table("reduction_factor_min"), table("reduction_factor_max")
    inlet = draft.frame("GasBus").reindex(placed["bus0"])
    drop_min = np.maximum(1 - most, 0) * inlet["pressure_max"].to_numpy()
    drop_max = np.where(least > 0, (1 - least) * inlet["pressure_min"].to_numpy(), np.inf)
    if (drop_min > drop_max).any():
        raise ValueError(
            f"{some(table.names[drop_min > drop_max])}: the reduction factors are too close to be "
            "held as limits of the pressure drop. Widen them, or narrow the inlet's p_min and p_max."
        )
    draft.omit(
        "Reduction factors become narrower limits of the drop, which keep them at any inlet pressure",
        table.names[((least > 0) | (most != 1)) & (least != 1)],
    )
    draft.add(
        "Regulator",
        table.names,
        **placed,
        **flow_limits(low, high),
        drop_min=drop_min,
        drop_max=drop_max,
        bypass=low < 0,
    )


def _flows(draft: Draft, table: _Table, dispatchable: bool, slack: np.ndarray) -> None:
    feeds, placed = table.kind == "receipt", table.placed(bus="junction_id")
    stem = "injection" if feeds else "withdrawal"
    low, high, nominal = (table(f"{stem}_{x}", "flow") for x in ("min", "max", "nominal"))
    free = table("is_dispatchable") != 0
    offer, bid = (table(f"{side}_price", "price", np.nan) for side in ("offer", "bid"))
    if feeds:
        free &= dispatchable | pd.Index(placed["bus"]).isin(slack)
        draft.add_supplies(
            table.names,
            low=np.where(free, low, np.minimum(nominal, 0)),
            high=np.where(free, high, np.maximum(nominal, high)),
            p_set=np.where(free, np.nan, nominal),
            marginal_cost=offer,
            **placed,
        )
        return
    price = np.where(low < 0, offer, bid)
    free &= dispatchable
    draft.omit(
        "Dispatchable withdrawals without a price are Loads of their nominal flow",
        table.names[free & np.isnan(price)],
    )
    free &= ~np.isnan(price)
    draft.omit(
        "A transfer that may go both ways has its offer_price in both",
        table.names[free & (low < 0) & (high > 0) & (offer != bid)],
    )
    draft.add("Load", table.names, ~free, p_set=nominal, **placed)
    draft.add_supplies(table.names, low=-high, high=-low, where=free, marginal_cost=price, **placed)
