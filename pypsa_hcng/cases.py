"""The built-in cases. They are reconstructions: the data of Qiu et al. cannot be had.

Each is a folder of CSV tables, whose format networks/README.md describes.
"""

import warnings
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_hcng import weather
from pypsa_hcng.kinds import companions
from pypsa_hcng.network import settings
from pypsa_hcng.network.attributes import SCHEMAS
from pypsa_hcng.network.errors import suggestion

__all__ = ["load", "names"]

_Tables = dict[str, pd.DataFrame]

_NAMES = ("six-bus", "rts24-belgian20", "low-pressure-37")
_START = "2030-01-01"
_PROFILE = "_profile"
_PLAIN = {
    "carriers": "Carrier",
    "buses": "Bus",
    "lines": "Line",
    "transformers": "Transformer",
    "links": "Link",
    "loads": "Load",
    "generators": "Generator",
    "wind_farms": "Generator",
    "solar_farms": "Generator",
}


def _folder() -> Path:
    """A checkout keeps the tables beside the package, and a wheel inside it."""
    package = Path(__file__).parent
    checkout = package.parent / "networks"
    in_checkout = (package.parent / "pyproject.toml").is_file() and (checkout / _NAMES[0]).is_dir()
    return checkout if in_checkout else package / "networks"


def names() -> list[str]:
    """The names of the built-in cases."""
    return list(_NAMES)


def load(name: str, h2_fraction: float = 0.0, *, days: int = 1, gas_only: bool = False) -> Network:
    """Build a built-in case, ready for `n.hcng.optimize()`.

    Parameters
    ----------
    name
        "six-bus", "rts24-belgian20" or "low-pressure-37".
    h2_fraction
        Hydrogen in the blend, by volume. The cases are sized for 0 to 0.2. At 0 the hydrogen
        station is inactive. `n.hcng.set_gas` can change the share later, to the same effect.
    days
        How many times the day of 24 hourly snapshots is repeated.
    gas_only
        Leave out the power grid, the turbines and the station, and buy the blend at the source
        nodes without a CO₂ price.

    Returns
    -------
    pypsa.Network
        A new, unsolved network.
    """
    if not isinstance(name, str) or name not in _NAMES:
        raise ValueError(f"There is no built-in case {name!r}: {suggestion(name, _NAMES)}")
    if isinstance(days, bool) or not isinstance(days, Integral) or days < 1:
        raise ValueError(f"days is {days!r}: give a positive whole number.")
    tables = _read(_folder() / name)
    if gas_only:
        tables = _gas_side(tables)
    with warnings.catch_warnings():
        # PyPSA announces this on any `n.add`; a case works with either type of text column.
        warnings.filterwarnings("ignore", "pandas infers the `str` dtype", FutureWarning)
        return _build(name, tables, h2_fraction, int(days))


def _read(folder: Path) -> _Tables:
    """Every table of a case, by the stem of its file."""
    labels = dict.fromkeys(("name", "bus", "bus0", "bus1"), str)
    return {
        path.stem: pd.read_csv(path, index_col=0, dtype=labels, encoding="utf-8")
        for path in sorted(folder.glob("*.csv"))
    }


def _gas_side(tables: _Tables) -> _Tables:
    """The gas network alone, with a supply of the blend in place of each mixing zone."""
    if "mixing_zones" not in tables:
        return tables
    zones, loads = tables["mixing_zones"], tables["loads"]
    purchase = tables["generators"].set_index("bus").loc[zones["bus_gas"]]
    supplies = purchase[["carrier", "marginal_cost", "marginal_cost" + _PROFILE]].set_axis(
        "supply " + zones["bus"]
    )
    supplies[["bus", "p_nom"]] = zones[["bus", "p_nom"]].to_numpy()
    kept = ("profiles", "gas_buses", "pipelines", "compressors")
    return {name: tables[name] for name in kept if name in tables} | {
        "carriers": tables["carriers"].loc[["natural gas", "HCNG"]],
        "generators": supplies.astype({"p_nom": float}),
        "loads": loads[loads["bus"].isin(tables["gas_buses"].index)],
    }


def _wind(farm: dict[str, Any], profiles: pd.DataFrame) -> tuple[float, pd.Series]:
    """Take the design figures out of a row, and return its capacity and available power."""
    speed = weather.hub_wind_speed(profiles["wind_speed"], farm.pop("hub_height"))
    keys = ("radius", "turbines", "efficiency", "rated_power", "cut_in", "cut_out")
    design = {key: farm.pop(key) for key in keys}
    return design["turbines"] * design["rated_power"], weather.wind_power(speed, **design)


def _solar(farm: dict[str, Any], profiles: pd.DataFrame) -> tuple[float, pd.Series]:
    """As `_wind`. The capacity is the output at 1000 W/m²."""
    design = {key: farm.pop(key) for key in ("area", "efficiency", "mppt_efficiency")}
    peak = weather.solar_power(1000.0, **design)
    return peak, weather.solar_power(profiles["irradiance"], **design)


def _attributes(table: pd.DataFrame, profiles: pd.DataFrame) -> dict[str, Any]:
    """The columns, each multiplied by the profiles that its `_profile` column names."""
    attributes = {c: table[c].to_numpy() for c in table if not c.endswith(_PROFILE)}
    for column in attributes:
        if column + _PROFILE in table:
            shapes = profiles[table[column + _PROFILE]].set_axis(table.index, axis=1)
            attributes[column] = shapes * table[column]
    return attributes


def _build(name: str, tables: _Tables, h2_fraction: float, days: int) -> Network:
    """The network of a case. Nothing in it but the gas setting depends on `h2_fraction`."""
    day = tables["profiles"]
    n = Network(name=name)
    n.hcng.set_gas(h2_fraction=h2_fraction)
    n.set_snapshots(pd.date_range(_START, periods=days * len(day), freq="h"))
    profiles = pd.DataFrame(np.tile(day, (days, 1)), n.snapshots, day.columns)

    def add(stem: str, adder: Any, kind: str) -> None:
        if stem not in tables:
            return
        table = tables[stem]
        if stem not in ("wind_farms", "solar_farms"):
            adder(kind, table.index, **_attributes(table, profiles))
            return
        for label, farm in table.to_dict("index").items():
            capacity, power = (_wind if stem == "wind_farms" else _solar)(farm, profiles)
            adder(kind, label, p_nom=capacity, p_max_pu=power / capacity, **farm)

    gas_bus, *others = SCHEMAS.values()
    add(gas_bus.list_name, n.hcng.add, gas_bus.name)
    for stem, component in _PLAIN.items():
        add(stem, n.add, component)
    # These come last, as adding a gas component also switches the hydrogen station on or off.
    for kind in others:
        add(kind.list_name, n.hcng.add, kind.name)
    companions.ensure_carriers(n)
    buses = n.c.buses.static
    buses[settings.COLUMN] = buses[settings.COLUMN].fillna("")  # as `set_gas` would leave it
    return n
