"""Turning the CSV tables of a built-in case into a network; networks/README.md has the format."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_hcng import weather
from pypsa_hcng.kinds import companions
from pypsa_hcng.network import settings
from pypsa_hcng.network.attributes import SCHEMAS

Tables = dict[str, pd.DataFrame]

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


def read(folder: Path) -> Tables:
    """Every table of a case, by the stem of its file."""
    labels = dict.fromkeys(("name", "bus", "bus0", "bus1"), str)
    return {
        path.stem: pd.read_csv(path, index_col=0, dtype=labels, encoding="utf-8")
        for path in sorted(folder.glob("*.csv"))
    }


def gas_side(tables: Tables) -> Tables:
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


def build(name: str, tables: Tables, h2_fraction: float, days: int) -> Network:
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
    # These come last, as adding a gas component also switches the station on or off.
    for kind in others:
        add(kind.list_name, n.hcng.add, kind.name)
    companions.ensure_carriers(n)
    buses = n.c.buses.static
    buses[settings.COLUMN] = buses[settings.COLUMN].fillna("")  # as `set_gas` would leave it
    return n
