"""Checks of single rows. Each fault names the component, the value and the mend."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_hcng.kinds.companions import is_companion
from pypsa_hcng.network import tables
from pypsa_hcng.network.attributes import GENERATOR, HYDRAULIC, KIND, Attribute, Schema
from pypsa_hcng.network.errors import suggestion
from pypsa_hcng.physics.gas import Gas

#: Pairs of attributes of which the first must not exceed the second.
_ORDERED = [
    ("pressure_min", "pressure_max"),
    ("pressure_min", "pressure_set"),
    ("pressure_set", "pressure_max"),
    ("h2_min", "h2_max"),
    ("wobbe_min", "wobbe_max"),
    ("relative_density_min", "relative_density_max"),
    ("ratio_min", "ratio_max"),
    ("ratio_min", "ratio_set"),
    ("ratio_set", "ratio_max"),
    ("drop_min", "drop_max"),
    ("level_min", "level_max"),
    *[(low, high) for x in ("level_start", "level_end") for low, high in
      (("level_min", x), (x, "level_max"))],
]  # fmt: skip
#: What a value that is too large probably was, by unit: (name, factor).
_MISTAKEN = {"bar": ("Pa", 1e5), "m": ("mm", 1e3), "km": ("m", 1e3)}
#: Series in which NaN means "not held in this snapshot".
_MAY_HAVE_GAPS = ("pressure_set", "ratio_set")
#: Series that are written anew before a solve, so that a gap in them is no fault of its own.
_DERIVED_SERIES = {
    "MixingZone": ("rate0", "rate2", "rate3"),
    "Valve": ("p_min_pu", "p_max_pu"),
    "Methanator": ("efficiency2",),
}
#: PyPSA attributes that would bind only the blended one of a capped zone's two flows.
_NOT_UNDER_CAP = {
    **dict.fromkeys(("p_min_pu", "marginal_cost_quadratic", "committable", "maintainable"), 0.0),
    **dict.fromkeys(("p_set", "ramp_limit_up", "ramp_limit_down"), np.nan),
}


class _Values:
    """Some rows of a kind. Numbers are (1, row), or (snapshot, row) where a series exists."""

    def __init__(self, n: Network, kind: Schema, names: pd.Index | None) -> None:
        self.n, self.kind = n, kind
        rows = tables.rows_of(n, kind)
        self.rows = rows if names is None else rows[tables.row_names(rows).isin(names)]
        self.names = tables.row_names(self.rows)
        self._read: dict[str, np.ndarray] = {}

    def varying(self, column: str) -> pd.DataFrame:
        return tables.series_of(self.n, self.kind.component, column, self.rows.index)

    def __getitem__(self, name: str) -> np.ndarray:
        if name not in self._read:
            attribute = self.kind.attributes[name]
            values = tables.read(self.rows, attribute)[None]
            frame = self.n.c[self.kind.component].dynamic.get(attribute.column)
            present = attribute.varies and frame is not None and len(frame.columns)
            if present and len((series := self.varying(attribute.column)).columns):
                values = np.repeat(values, len(series), axis=0)
                values[:, self.rows.index.get_indexer(series.columns)] = series.to_numpy(float)
            self._read[name] = values
        return self._read[name]

    def native(self, column: str) -> np.ndarray:
        """One of PyPSA's own attributes as (snapshot, row)."""
        return tables.dense(self.n, self.kind.component, column, self.rows.index).to_numpy()

    def offenders(self, wrong: np.ndarray, *shown: np.ndarray) -> Iterator[tuple[Any, ...]]:
        """For each offending row: its title, " at <snapshot>" or "", and the shown values."""
        wrong = np.atleast_2d(wrong)
        for row in np.flatnonzero(wrong.any(axis=0)):
            step = int(wrong[:, row].argmax())
            when = "" if wrong[:, row].all() else f" at {self.n.snapshots[step]}"
            values = (np.broadcast_to(v, wrong.shape)[step, row] for v in shown)
            yield f"{self.kind.name} {self.names[row]!r}", when, *values


def _bounds(attribute: Attribute) -> tuple[float, float]:
    low, high = attribute.range.lstrip(">").split("..")
    return float(low), float(high)


def _slack(name: str) -> float:
    """A set point may come from a dispatch that rests on a limit, within the solver's precision."""
    return 1e-6 if name.endswith("_set") else 0.0


def _number_faults(values: _Values, attribute: Attribute) -> Iterator[str]:
    name, unit, x = attribute.name, attribute.unit, values[attribute.name]
    in_unit = f" in {unit}" if unit in ("bar", "m", "km", "mm", "MW", "MWh") else ""
    if attribute.column in values.rows and values.rows[attribute.column].dtype.kind not in "fiub":
        raw = tables.text(values.rows, attribute.column)
        garbled = (raw != "") & np.isnan(tables.numbers(values.rows, attribute.column))
        for who, _, word in values.offenders(garbled, raw):
            yield f"{who}: {name} is the text {word!r}. Give a number{in_unit}."
    if attribute.required:
        for who, _ in values.offenders(np.isnan(x)):
            yield f"{who}: {name} is missing. Give it{in_unit}."
    elif len(x) > 1 and name not in _MAY_HAVE_GAPS:
        varying = values.rows.index.isin(values.varying(attribute.column).columns)
        gaps = np.isnan(x) & varying
        for who, _, step in values.offenders(gaps, np.arange(len(x))[:, None]):
            when = values.n.snapshots[step]
            yield f"{who}: the series {name} has a gap (NaN) at {when}. Fill it."
    if attribute.type.startswith("flag"):
        for who, when, value in values.offenders((x != 0) & (x != 1) & ~np.isnan(x), x):
            yield f"{who}: {name} is {value:g}{when}. Give True or False."
        return
    strict, (low, high) = attribute.range[0] == ">", _bounds(attribute)
    least = low * (1 - _slack(name))
    for who, when, value in values.offenders((x <= low) if strict else (x < least), x):
        bound = "above" if strict else "of at least"
        yield f"{who}: {name} is {value:g}{when}. Give a value {bound} {low:g}{in_unit}."
    for who, when, value in values.offenders(x > high, x):
        mend = f"Give a value of at most {high:g}{in_unit}."
        other, factor = _MISTAKEN.get(unit, ("per cent", 100.0 if high <= 1 else np.inf))
        if 0 < value / factor <= high:
            mend += f" If it is in {other}, write {value / factor:g}."
        yield f"{who}: {name} is {value:g}{when}. {mend}"
    if attribute.type == "integer":
        for who, _, value in values.offenders(np.round(x) != x, x):
            yield f"{who}: {name} is {value:g}. Give a whole number."


def _text_faults(values: _Values, attribute: Attribute, strict: bool) -> Iterator[str]:
    name, x = attribute.name, values[attribute.name]
    if attribute.required:
        for who, _ in values.offenders(x == ""):
            yield f"{who}: {name} is missing. Name a bus."
    if attribute.type == "text":
        choices = attribute.range.split("|")
        for who, _, value in values.offenders(~np.isin(x, ["", *choices]), x):
            yield f"{who}: {name} is {value!r}: {suggestion(value, choices)}"
        return
    buses = values.n.c.buses.static
    known, named = tables.row_names(buses), pd.Index(x[0], dtype=object)
    exists = named.isin(known)
    if strict or attribute.type == "gas bus":
        for who, _, value in values.offenders((x != "") & ~exists, x):
            yield f"{who}: {name} is {value!r}, which does not exist. Add that bus first."
    if attribute.type == "gas bus":
        on_gas = named.isin(known[tables.is_kind(buses, "GasBus")])
        for who, _, value in values.offenders(exists & ~on_gas, x):
            yield (
                f"{who}: {name} is {value!r}, which is not a gas bus. "
                "Add it with n.hcng.add('GasBus', ...), or convert it with n.hcng.adopt()."
            )


def _combinations(v: _Values, new: bool) -> Iterator[tuple[np.ndarray, str]]:
    """Masks of rows whose attributes do not go together, each with its message."""
    kind = v.kind.name
    if "bus0" in v.kind.attributes:
        yield (v["bus0"] == v["bus1"]) & (v["bus0"] != ""), "bus0 and bus1 are one bus. Use two."
    if kind in HYDRAULIC:
        for flag in ("p_nom_extendable", "committable", "maintainable"):
            if kind == "Pipeline":
                yield (
                    tables.numbers(v.rows, flag, 0) > 0,
                    f"{flag} cannot work, as a pipe's capacity follows from its diameter. "
                    "Compare runs with and without the pipe.",
                )
        yield tables.numbers(v.rows, "delay", 0) != 0, "delay must be 0; line pack delays gas."
        if kind != "Compressor":
            lossy = (v.native("efficiency") != 1).any(axis=0)
            yield lossy, "efficiency must be 1. Model fuel use with a Compressor's fuel_share."
    if kind == "Pipeline":
        yield (
            np.isnan(v["friction"]) & (v["roughness"] > 200 * v["diameter"]),
            "roughness exceeds a fifth of the diameter. Give roughness in mm and diameter in m.",
        )
    if kind == "Compressor":
        driven, electric = v["drive"] != "", v["drive"] == "electric"
        yield driven & (v["fuel_share"] > 0), "give fuel_share or drive, not both."
        yield electric & (v["power_bus"] == ""), "an electric drive needs a power_bus."
        yield ~electric & (v["power_bus"] != ""), "power_bus needs drive='electric'."
        unused = ~np.isnan(v["efficiency"]) | np.isfinite(v["power_max"])
        yield ~driven & unused, "efficiency and power_max need drive='gas' or 'electric'."
    if kind == "Resistor":
        drag, fixed = ~np.isnan(v["drag_factor"]), ~np.isnan(v["pressure_loss"])
        yield drag == fixed, "give either drag_factor with diameter, or pressure_loss."
        yield drag & np.isnan(v["diameter"]), "drag_factor needs a diameter in m."
    if kind == "MixingZone":
        same = (
            (v["bus"] == v["bus_gas"]) | (v["bus"] == v["bus_h2"]) | (v["bus_gas"] == v["bus_h2"])
        )
        yield same & (v["bus"] != ""), "bus_gas, bus_h2 and bus must be three different buses."
        capped = ~np.isnan(v["h2_max"]).all(axis=0)
        for column, unset in _NOT_UNDER_CAP.items() if capped.any() else ():
            values = v.native(column)
            used = ~np.isnan(values) if np.isnan(unset) else values > unset
            yield capped & used.any(axis=0), f"{column} cannot be combined with h2_max. Drop one."
        backward = (v.native("p_min_pu") < 0).any(axis=0) & (v["reversible"] == 0)
        backward &= new | v.rows.index.isin(v.varying("p_min_pu").columns)
        yield backward, "a p_min_pu below 0 would unmix the blend. See reversible."
    if kind == "Electrolyzer":
        third = tables.text(v.rows, "bus2")
        yield (
            (v["compression_share"] > 0) & (third != "") & (third != v["bus0"]),
            "compression_share takes the Link's bus2. Use bus3 for a further output.",
        )
    if kind == "Methanator":
        yield (v["power_share"] > 0) & (v["power_bus"] == ""), "power_share needs a power_bus."
    if kind == "HydrogenStorage":
        yield (
            (v["e_nom_extendable"] > 0) & (np.abs(v["level_start"] - v["level_end"]) > 0),
            "an extendable storage must end as it starts. Leave level_end unset.",
        )
    if kind == "GasTurbine":
        yield (
            v.rows.index.isin(v.varying("efficiency").columns) & ~np.isnan(v["p_nom_el"]),
            "p_nom_el needs a constant efficiency. With a series, give p_nom in MW of fuel.",
        )


def row_faults(n: Network, kind: Schema, names: pd.Index | None = None) -> list[str]:
    """Faults of the named new rows of a kind, or of all its rows before a solve."""
    if kind is not GENERATOR and not tables.is_kind(n.c[kind.component].static, kind.name).any():
        return []
    values = _Values(n, kind, names)
    if values.rows.empty:
        return []
    faults: list[str] = []
    for attribute in kind.attributes.values():
        if attribute.is_text:
            faults += _text_faults(values, attribute, strict=names is None)
        else:
            faults += _number_faults(values, attribute)
    for low, high in _ORDERED:
        if {low, high} <= kind.attributes.keys():
            pair = values[low], values[high]
            wrong = pair[0] > pair[1] * (1 + _slack(low) + _slack(high))
            wrong &= pair[0] <= _bounds(kind.attributes[low])[1]  # else it has a fault already
            faults += [
                f"{who}: {low} ({a:g}) is above {high} ({b:g}){when}. Swap or widen them."
                for who, when, a, b in values.offenders(wrong, *pair)
            ]
    for wrong, message in _combinations(values, names is not None):
        faults += [f"{who}: {message}" for who, _ in values.offenders(wrong)]
    return faults


def gap_faults(
    n: Network, component: str, snapshots: pd.Index, names: pd.Index | None = None
) -> list[str]:
    """Gaps in PyPSA's own series, which would silently drop a demand, a limit or a cost."""
    c, faults = n.c[component], []
    filled = [column for column, frame in c.dynamic.items() if len(frame.columns)]
    needed = [
        column
        for column in filled
        if column in c.defaults.index
        and c.defaults.status[column].startswith("Input")
        and column not in ("q_set", "v_mag_pu_set")
        and (component == "Load" or pd.notna(c.defaults.default[column]))
    ]
    if not needed:
        return []
    rows = (
        c.static.index if names is None else c.static.index[tables.row_names(c.static).isin(names)]
    )
    for column in needed:
        frame = tables.series_of(n, component, column, rows)
        missing = np.isnan(frame.to_numpy(float)[n.snapshots.get_indexer(snapshots)])
        for i in np.flatnonzero(missing.any(axis=0)):
            row = c.static.loc[[frame.columns[i]]]
            kind, name = tables.text(row, KIND)[0], tables.row_names(row)[0]
            if not is_companion(row)[0] and column not in _DERIVED_SERIES.get(kind, ()):
                faults.append(
                    f"{kind or component} {name!r}: the series {column} has a gap (NaN) at "
                    f"{snapshots[missing[:, i].argmax()]}. Fill it."
                )
    return faults


def scenario_faults(n: Network, method: str) -> list[str]:
    """The fault, if any, of converting a stochastic network."""
    if n.has_scenarios:
        return [
            f"{method} cannot convert a network with scenarios. Call it before n.set_scenarios."
        ]
    return []


def gas_faults(gas: Gas) -> list[str]:
    """Faults of the gas as a whole."""
    if gas.energy_share(0.5) >= 1:
        return ["natural_gas has no heating value: include a fuel such as methane."]
    top = gas.pressure_range[1]
    if gas.z(top) < 0.2:
        return [
            f"compressibility gives Z = {gas.z(top):.3g} at {top:g} bar: give α per bar, or lower "
            "pressure_max."
        ]
    return []


def attached_to(n: Network, buses: pd.Index) -> list[str]:
    """Faults for the components that would be left hanging without these buses."""
    faults = []
    for c in n.components:
        own = ~is_companion(c.static)
        for port in tables.ports(c.static):
            on = c.static[port].isin(buses).to_numpy() & own
            kinds = tables.text(c.static, KIND)[on]
            faults += [
                f"GasBus {bus!r} is still used by {kind or c.name} {name!r}: remove that first."
                for bus, kind, name in zip(
                    c.static[port][on], kinds, tables.row_names(c.static)[on], strict=True
                )
            ]
    return faults
