"""A pandapipes JSON file as checked tables and a gas. The classes it names are never imported."""

import json
import re
from typing import Any

import numpy as np
import pandas as pd

from pypsa_hcng.io.builder import NetworkBuilder
from pypsa_hcng.io.units import ambient_pressure
from pypsa_hcng.network.errors import format_names
from pypsa_hcng.physics.constants import MOLES_PER_NORMAL_M3, NORMAL_TEMPERATURE
from pypsa_hcng.physics.gas import Gas

FLOWS = ("sink", "source", "mass_storage")
_BRANCHES = ("pipe", "valve", "compressor", "press_control", "flow_control", "heat_exchanger")
READ = ("junction", "junction_geodata", "ext_grid", *FLOWS, *_BRANCHES)
_MJ_PER_KWH = 3.6


def _loads(text: str) -> Any:
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        raise ValueError(
            f"it is not valid JSON ({error}). Save it with pandapipes.to_json, unencrypted."
        ) from error


def _content(item: Any) -> Any:
    """What is inside pandapipes' wrapper of an object."""
    if not (isinstance(item, dict) and "_object" in item):
        return item
    inner = item["_object"]
    if isinstance(inner, list):
        return [_content(element) for element in inner]
    return _loads(inner) if isinstance(inner, str) and inner.lstrip()[:1] in ("{", "[") else inner


def _frame(name: str, item: dict[str, Any]) -> pd.DataFrame:
    content = _content(item)
    try:
        if item.get("orient", "split") == "split":
            return pd.DataFrame(content["data"], content["index"], content["columns"], dtype=object)
        return pd.DataFrame(content, dtype=object).rename(int)
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"its table {name} is damaged. Save it with pandapipes again.") from error


def parse(text: str) -> tuple[dict[str, pd.DataFrame], dict[str, Any]]:
    """The tables that have rows, and everything else."""
    # Another program's JSON is refused before it is parsed, which can take gigabytes.
    net = _content(_loads(text)) if re.search(r'junction\\*"\s*:', text) else None
    if not isinstance(net, dict) or "junction" not in net or "bus" in net:
        raise ValueError("it has no junction table. Give a file that pandapipes.to_json wrote.")
    tables, others = {}, {}
    for name, item in net.items():
        if isinstance(item, dict) and item.get("_class") in ("DataFrame", "GeoDataFrame"):
            if not name.startswith("res_") and item["_class"] == "DataFrame":
                tables[name] = _frame(name, item)
        else:
            others[name] = _content(item) if name in ("fluid", "name", "user_pf_options") else None
    if tables.get("junction", pd.DataFrame()).empty:
        raise ValueError("it has no junctions. Check that it is the network file.")
    return {name: table for name, table in tables.items() if len(table)}, others


def _fluid_property(properties: dict[str, Any], name: str, argument: float) -> float:
    """A property of the fluid at a temperature or a pressure."""
    if name not in properties:
        raise ValueError(f"its fluid has no {name}. Give it one in pandapipes.")
    try:
        law = {key: _content(value) for key, value in _content(properties[name]).items()}
        if "value" in law:
            return float(np.ravel(law["value"])[0])
        if "slope" in law:
            return float(law["offset"] + law["slope"] * argument)
        if "eta0" in law:
            reference, constant = law["t0"], law["t_sutherland"]
            growth = (reference + constant) / (argument + constant) * (argument / reference) ** 1.5
            return float(law["eta0"] * growth)
        x, y = np.array(sorted(zip(law["x"], law["y"], strict=True)), float).T
        i = np.clip(np.searchsorted(x, argument), 1, len(x) - 1)
        return float(y[i - 1] + (y[i] - y[i - 1]) * (argument - x[i - 1]) / (x[i] - x[i - 1]))
    except (AttributeError, IndexError, KeyError, TypeError, ValueError) as error:
        raise ValueError(
            f"its fluid's {name} is of a kind that cannot be read. Make it a constant, a line or "
            "a table of values."
        ) from error


def set_fluid(builder: NetworkBuilder, fluid: Any, temperature: float, highest: float) -> Gas:
    """Give the builder the file's fluid, with its Z as a line up to `highest` bar."""
    if not isinstance(fluid, dict) or not isinstance(fluid.get("all_properties"), dict):
        raise ValueError("it has no fluid. Call pandapipes.create_fluid_from_lib and save again.")
    if not fluid.get("is_gas"):
        raise ValueError(f"its fluid {fluid.get('name')!r} is not a gas. Give a gas network.")
    given = fluid["all_properties"]
    pressures = np.linspace(1.0, max(highest, 2.0), 9)
    z = np.array([_fluid_property(given, "compressibility", p) for p in pressures])
    alpha = (z[-1] - z[0]) / (pressures[-1] - pressures[0])
    beta = z[0] - alpha
    if np.abs(alpha * pressures + beta - z).max() > 1e-4:
        alpha, beta = np.polyfit(pressures, z, 1)
        builder.omit("The fluid's compressibility is curved; a straight line is fitted to it")
    builder.set_gas(temperature=temperature)
    density = _fluid_property(given, "density", NORMAL_TEMPERATURE)
    # Tables of hydrogen are at 1 bar or at room temperature, and so lighter than a normal m³.
    excess = Gas(1.0).normal_density / density if density > 0 else np.inf
    named = str(fluid.get("name")).lower() in ("hydrogen", "h2")
    if (0.9 if named else 0.98) < excess < 1.1:
        # The flow law knows only Z over the normal density, so Z carries the difference.
        builder.fix_compressibility(round(alpha * excess, 12), round(beta * excess, 12), highest)
        builder.assume(
            f"The fluid is pure hydrogen, with {excess:.4f} times the file's Z so that its "
            "density is the file's"
        )
        return builder.set_gas(h2_fraction=1.0)
    builder.fix_compressibility(round(alpha, 12), round(beta, 12), highest)
    # pandapipes' flow law takes the normal density, and never the molar mass.
    properties = {
        "molar_mass": 1000 * density / MOLES_PER_NORMAL_M3,
        "viscosity": _fluid_property(given, "viscosity", temperature),
    }
    for name in ("lhv", "hhv"):
        if name in given:
            properties[name] = _fluid_property(given, name, temperature) * _MJ_PER_KWH * density
    if not {"lhv", "hhv"} & given.keys():
        builder.assume("The fluid has no heating value, so a normal m³ has that of methane")
    return builder.set_gas(properties=properties)


class Table:
    """One of the file's tables, with checked columns."""

    def __init__(self, kind: str, frame: pd.DataFrame) -> None:
        self.kind, self.frame = kind, frame
        given = self.words("name")
        self.named = bool((given != "").all()) and len(set(given)) == len(given)
        prefix = "" if kind == "junction" else f"{kind} "
        self.numbered = np.array([f"{prefix}{i}" for i in frame.index], dtype=object)
        self.names = given if self.named else self.numbered
        self.buses = pd.Series(dtype=object)
        if frame.index.has_duplicates:
            raise ValueError(f"the table {kind} repeats an index. Reindex it in pandapipes.")

    def words(self, column: str) -> np.ndarray:
        values = self.frame.get(column, [None] * len(self.frame))
        return np.array(["" if v is None or v != v else str(v) for v in values], dtype=object)

    def number(self, column: str, default: float | None = None) -> np.ndarray:
        raw = self.frame.get(column, pd.Series(None, self.frame.index, dtype=object))
        values = pd.to_numeric(raw, errors="coerce").to_numpy(float)
        wrong = ~np.isfinite(values) & (raw.notna().to_numpy() | (default is None))
        if wrong.any():
            raise ValueError(
                f"{self.kind} {format_names(self.names[wrong])}: {column} is "
                f"{raw[wrong].iloc[0]!r}. Give a number."
            )
        return values if default is None else np.where(np.isnan(values), default, values)

    def flag(self, column: str = "in_service") -> np.ndarray:
        return self.number(column, 1.0) != 0

    def diameter(self) -> np.ndarray:
        if "inner_diameter_mm" in self.frame:
            return self.number("inner_diameter_mm") / 1000
        return self.number("diameter_m")

    def bus(self, column: str, where: Any = True) -> np.ndarray:
        indices = self.number(column)
        buses = self.buses.reindex(indices).to_numpy(object, copy=True)
        if (wrong := pd.isna(buses) & where).any():
            raise ValueError(
                f"{self.kind} {format_names(self.names[wrong])}: {column} is "
                f"{indices[wrong][0]:g}, which is not in the junction table. Mend it in "
                "pandapipes."
            )
        return buses

    def ends(self) -> dict[str, np.ndarray]:
        return {"bus0": self.bus("from_junction"), "bus1": self.bus("to_junction")}


class Net(dict[str, Table]):
    """All tables, with names that are unique within each PyPSA component."""

    def __init__(self, builder: NetworkBuilder, frames: dict[str, pd.DataFrame]) -> None:
        kinds = dict.fromkeys([*READ, *frames])
        super().__init__({kind: Table(kind, frames.get(kind, pd.DataFrame())) for kind in kinds})
        for group in (_BRANCHES, ("ext_grid", "source"), ("sink", "mass_storage")):
            names = [name for kind in group for name in self[kind].names]
            if len(set(names)) < len(names):
                for kind in group:
                    self[kind].names, self[kind].named = self[kind].numbered, False
        builder.assume(
            "Names repeat or are missing, so rows are called by their index in the tables",
            [kind for kind in READ if not self[kind].named and self[kind].words("name").any()],
        )
        junctions = self["junction"]
        for table in self.values():
            table.buses = pd.Series(junctions.names, junctions.frame.index, dtype=object)
        self.heights = pd.Series(junctions.number("height_m", 0.0), junctions.names)
        grids = self["ext_grid"]
        at_live = pd.Series(junctions.flag(), junctions.names)[grids.bus("junction")].to_numpy()
        #: Which external grids hold a pressure.
        self.holding = grids.flag() & (grids.words("type") != "t") & at_live

    def absolute(self, gauge: np.ndarray, buses: np.ndarray) -> np.ndarray:
        return gauge + ambient_pressure(self.heights[buses].to_numpy())
