"""The gas settings and the format version, and where a network keeps them.

`n.meta` is lost on slicing, merging and clustering, so every gas bus and mixing zone carries the
settings as text. `n.meta` holds them only for a network that has neither yet.
"""

import json
from collections.abc import Mapping
from dataclasses import replace
from math import isfinite
from typing import Any

import numpy as np
from pypsa import Network

from pypsa_hcng.network import tables
from pypsa_hcng.network.attributes import SCHEMAS
from pypsa_hcng.network.errors import is_within, refuse, suggestion
from pypsa_hcng.physics.constants import normalise
from pypsa_hcng.physics.gas import BUILT_IN, Gas
from pypsa_hcng.physics.laws import FRICTION_MODELS

#: Version 2 only adds what version 1 would ignore: columns such as `in_service`, and named gases.
FORMAT_VERSION = 2
VERSION_KEY = "hcng_format_version"
COLUMN = "hcng_gas"
HOLDERS = (SCHEMAS["GasBus"], SCHEMAS["MixingZone"])
DEFAULTS: dict[str, Any] = {
    "h2_fraction": 0.0,
    "natural_gas": {"methane": 1.0},
    "temperature": 288.15,
    "compressibility": None,
    "friction_model": "nikuradse",
    "properties": {},
}
#: Each one's range and unit, and its usual wrong unit with the factor from that.
_PROPERTIES = {
    "molar_mass": (2.0, 150.0, "g/mol", "kg/mol", 1e3),
    "lhv": (1.0, 150.0, "MJ per normal m³", "kJ/m³", 1e-3),
    "hhv": (1.0, 150.0, "MJ per normal m³", "kJ/m³", 1e-3),
    "viscosity": (1e-6, 1e-4, "Pa s", "µPa s", 1e-6),
}


def _compressibility(value: Any) -> float | list[float] | None:
    if value is None:
        return None
    if is_within(value, 0.2, 2):
        return float(value)
    pair = list(value) if isinstance(value, tuple | list | np.ndarray) else []
    if len(pair) == 2 and is_within(pair[0], -2e-7, 2e-7) and abs(pair[0]) > 1e-10:
        raise ValueError(
            f"compressibility has α = {pair[0]:g} per bar, which no gas has. If it is per Pa, "
            f"write {pair[0] * 1e5:g}. For a constant Z, write 0."
        )
    if len(pair) == 2 and is_within(pair[0], -0.02, 0.02) and is_within(pair[1], 0.2, 2):
        return [float(part) for part in pair]
    raise ValueError(
        f"compressibility is {value!r}: give None, a constant Z near 1, or a pair "
        "(α per bar, β) such as (-8.9e-4, 0.995)."
    )


def _h2_fraction(value: Any) -> float:
    if is_within(value, 0, 1):
        return float(value)
    mend = f", so {value / 100:g} for {value:g} %" if is_within(value, 1, 100) else ""
    raise ValueError(f"h2_fraction is {value!r}: give a share by volume from 0 to 1{mend}.")


def _temperature(value: Any) -> float:
    if is_within(value, 200, 500):
        return float(value)
    celsius = f", so {value + 273.15:g} for {value:g} °C" if is_within(value, -70, 150) else ""
    raise ValueError(f"temperature is {value!r}: give it in K, from 200 to 500{celsius}.")


def _friction_model(value: Any) -> str:
    if isinstance(value, str) and value in FRICTION_MODELS:
        return str(value)
    raise ValueError(f"friction_model is {value!r}: {suggestion(value, FRICTION_MODELS)}")


def _properties(value: Any) -> dict[str, float]:
    if value is not None and not isinstance(value, Mapping):
        raise ValueError(f"properties is {value!r}: give a dict of {', '.join(_PROPERTIES)}.")
    for name, number in (value or {}).items():
        if name not in _PROPERTIES:
            raise ValueError(f"properties has {name!r}: {suggestion(name, _PROPERTIES)}")
        low, high, unit, other, factor = _PROPERTIES[name]
        if not is_within(number, low, high):
            slipped = is_within(number, low / factor, high / factor)
            raise ValueError(
                f"properties has {name} = {number!r}: give it in {unit}, from {low:g} to {high:g}."
                + (f" If it is in {other}, write {number * factor:g}." if slipped else "")
            )
    return {name: float(number) for name, number in (value or {}).items()}


def _gases(value: Any) -> dict[str, dict[str, Any]]:
    """The named gases. They are among the settings only once there are some."""
    clean: dict[str, dict[str, Any]] = {}
    for name, own in dict(value).items():
        if not isinstance(name, str) or not name.strip() or name in BUILT_IN:
            raise ValueError(
                f"The name of a gas is {name!r}: give a text other than 'hydrogen' and 'natural "
                "gas', which exist already. Change the natural gas with n.hcng.set_gas."
            )
        if not isinstance(own["fossil"], bool | np.bool_):
            raise ValueError(f"Gas {name!r}: fossil is {own['fossil']!r}. Give True or False.")
        clean[name] = {
            "natural_gas": normalise(own["natural_gas"], f"Gas {name!r}"),
            "properties": _properties(own["properties"]),
            "fossil": bool(own["fossil"]),
        }
        if not Gas(**clean[name]).lhv > 0:
            raise ValueError(f"Gas {name!r} has no heating value: include a fuel such as methane.")
    return clean


_CLEANERS = {
    "gases": _gases,
    "h2_fraction": _h2_fraction,
    "natural_gas": normalise,
    "temperature": _temperature,
    "compressibility": _compressibility,
    "friction_model": _friction_model,
    "properties": _properties,
}


def cleaned(changes: Mapping[str, Any]) -> dict[str, Any]:
    """Check gas settings and return them as plain JSON values."""
    clean: dict[str, Any] = {}
    faults = []
    for name, value in changes.items():
        try:
            if name not in _CLEANERS:
                raise ValueError(f"Unknown gas setting {name!r}: {suggestion(name, DEFAULTS)}")
            clean[name] = _CLEANERS[name](value)  # type: ignore[operator]
        except ValueError as error:
            faults.append(str(error))
    refuse(faults)
    return clean


def _parse(stored: str) -> dict[str, Any]:
    try:
        settings = dict(json.loads(stored))
        version = int(settings.pop("format_version"))
    except (ValueError, TypeError, KeyError) as error:
        raise ValueError(
            f"The stored gas settings {stored!r} are damaged: call n.hcng.set_gas with all of "
            f"{', '.join(DEFAULTS)}."
        ) from error
    _require_known(version)
    return DEFAULTS | settings


def _require_known(version: int) -> None:
    if version > FORMAT_VERSION:
        raise ValueError(
            f"This network has pypsa_hcng format version {version}, but this release reads up to "
            f"{FORMAT_VERSION}: upgrade pypsa_hcng."
        )


def load(n: Network, changes: Mapping[str, Any] | None = None) -> dict[str, Any]:
    """The network's gas settings, with `changes` applied."""
    changes = dict(changes or {})
    _require_known(int(n.meta.get(VERSION_KEY, FORMAT_VERSION)))
    stored = {s for k in HOLDERS for s in tables.text(n.c[k.component].static, COLUMN) if s}
    # A merge keeps the meta of one part, whose choice counts unless it never made one.
    own = n.meta.get(COLUMN, "")
    own = own if isinstance(own, str) else json.dumps(own)  # a workbook gives it back parsed
    try:
        if own and (not stored or (own not in stored and _parse(own) != DEFAULTS)):
            stored.add(own)
        parts = [_parse(s) for s in sorted(stored)] or [DEFAULTS.copy()]
    except ValueError:
        if not changes.keys() >= DEFAULTS.keys():
            raise
        return changes
    gases = _all_gases([part.pop("gases", {}) for part in parts], changes.pop("gases", {}))
    first, *others = [part | changes for part in parts]
    for other in others:
        differing = [f"{k} ({first[k]} and {other[k]})" for k in first if first[k] != other[k]]
        if differing:
            raise ValueError(
                f"Parts of this network have different gas settings: {', '.join(differing)}. "
                "Choose one value with n.hcng.set_gas."
            )
    return first | ({"gases": gases} if gases else {})


def _all_gases(parts: list[dict[str, Any]], changes: dict[str, Any]) -> dict[str, Any]:
    """The named gases of all parts of a merged network."""
    gases: dict[str, Any] = {}
    for name, own in (item for part in parts for item in part.items()):
        if gases.setdefault(name, own) != own and name not in changes:
            raise ValueError(
                f"Parts of this network have different gases named {name!r}. Choose one "
                "composition with n.hcng.add_gas."
            )
    return gases | changes


def save(n: Network, settings: Mapping[str, Any]) -> None:
    """Store the settings on the network."""
    stored = json.dumps({"format_version": FORMAT_VERSION, **settings})
    n.meta = {**n.meta, VERSION_KEY: FORMAT_VERSION, COLUMN: stored}
    for kind in HOLDERS:
        mask = tables.is_kind(n.c[kind.component].static, kind.name)
        tables.write(n, kind.component, mask, COLUMN, stored)


def pressure_envelope(n: Network) -> tuple[np.ndarray, np.ndarray]:
    """Lowest and highest pressure of each row of the bus table over all snapshots."""
    static = n.c.buses.static
    ends = []
    for name, reduce in (("pressure_min", np.fmin), ("pressure_max", np.fmax)):
        values = tables.read(static, SCHEMAS["GasBus"].attributes[name])
        series = tables.series_of(n, "Bus", name, static.index)
        values[static.index.get_indexer(series.columns)] = reduce.reduce(series.to_numpy(float))
        ends.append(values)
    return ends[0], ends[1]


def gas_of(n: Network) -> Gas:
    """The network's gas, with its Z line fitted over the pressure limits of the gas buses."""
    settings = load(n)
    if isinstance(settings["compressibility"], list):
        settings["compressibility"] = tuple(settings["compressibility"])
    gas = Gas(**settings)
    on_gas = tables.is_kind(n.c.buses.static, "GasBus")
    if not on_gas.any():
        return gas
    low, high = pressure_envelope(n)
    span = float(low[on_gas].min()), float(high[on_gas].max())
    return replace(gas, pressure_range=span) if all(map(isfinite, span)) else gas
