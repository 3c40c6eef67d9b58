"""A MATGAS file's gas and tables, in the package's units."""

from typing import Any

import numpy as np
import pandas as pd

from pypsa_hcng.io import matgas_text, units
from pypsa_hcng.io.draft import Draft
from pypsa_hcng.physics.constants import GAS_CONSTANT, NORMAL_PRESSURE, PA_PER_BAR

_AIR = 0.02896  # kg/mol, as the format defines specific gravity
_DESCRIPTIVE = ("name", "edi_id", "num_spatial_discretization_points")


class Table:
    """One table. It remembers which columns were read."""

    def __init__(self, kind: str, frame: pd.DataFrame, case: "Case") -> None:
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


class Case:
    """A file's gas, its units and its tables."""

    def __init__(self, draft: Draft, content: matgas_text.Content) -> None:
        self.scalars, self._frames = content
        self._tables: dict[str, Table] = {}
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

    def table(self, kind: str) -> Table:
        self._tables[kind] = Table(kind, self._frames.pop(kind, pd.DataFrame()), self)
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
