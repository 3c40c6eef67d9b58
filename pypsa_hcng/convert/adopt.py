"""Turning the gas side of a sector-coupled model into hydraulic components."""

import logging
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_hcng.convert import pipes, supply
from pypsa_hcng.emissions import ports
from pypsa_hcng.inputs import derived, edit, row_checks
from pypsa_hcng.kinds import companions
from pypsa_hcng.network import settings, tables
from pypsa_hcng.network.attributes import SCHEMAS
from pypsa_hcng.network.errors import as_names, format_names, refuse, suggestion

logger = logging.getLogger("pypsa_hcng")
ByName: TypeAlias = float | Mapping[str, float] | pd.Series


def _by_name(
    option: str, value: Any, names: pd.Index, what: str, faults: list[str], dtype: type = float
) -> pd.Series:
    """One value or values by name, as a Series over `names` with NaN where there is none."""
    try:
        if not isinstance(value, Mapping | pd.Series):
            return pd.Series(np.nan if value is None else dtype(value), names)
        given = pd.Series(value).rename(str).astype(dtype)
    except (TypeError, ValueError):
        faults.append(f"{option} is {value!r}: give one value, or a dict by {what}.")
        return pd.Series(np.nan, names)
    faults += [
        f"{option} names {name!r}, which is no {what}: {suggestion(name, names)}"
        for name in given.index.difference(names)
    ]
    return given.reindex(names)


def _gas_buses(n: Network, carriers: list[str]) -> pd.Index:
    buses, zones = n.c.buses.static, tables.rows_of(n, SCHEMAS["MixingZone"])
    present = buses.carrier.unique()
    refuse(
        [
            f"No bus has the carrier {carrier!r}: {suggestion(carrier, present)}"
            for carrier in carriers
            if carrier not in present
        ]
    )
    plain = ~tables.is_kind(buses, "GasBus") & ~buses.index.isin(zones.bus0)
    names = buses.index[plain & buses.carrier.isin(carriers)]
    if names.empty:
        raise ValueError(
            f"The buses of carrier {format_names(carriers)} are adopted already. Edit them in "
            "place, or adopt the original network again."
        )
    return names


def _flag_co2_buses(n: Network, given: str | Sequence[str] | None, faults: list[str]) -> None:
    buses = n.c.buses.static
    if given is None:
        flagged = buses.carrier.str.match("co2", case=False).to_numpy(bool)
        flagged = flagged | buses.index.str.match("co2", case=False)
    else:
        flagged = buses.index.isin(as_names(given))
        faults += [
            f"co2_buses names {name!r}, which is no bus: {suggestion(name, buses.index)}"
            for name in as_names(given)
            if name not in buses.index
        ]
    tables.write(n, "Bus", flagged, ports.CO2_BUS, 1.0)


def _hydrogen_pipes(n: Network, carrier: str, wanted: Any, faults: list[str]) -> pd.Index:
    links, buses = n.c.links.static, n.c.buses.static
    if not isinstance(wanted, bool | np.bool_):
        faults.append(f"hydrogen_pipes is {wanted!r}: give True or False.")
    if wanted is not True and wanted is not np.True_:
        return links.index[:0]
    hydrogen = buses.index[(buses.carrier == carrier) & ~tables.is_kind(buses, "GasBus")]
    piped = links.carrier.astype(str).str.startswith(f"{carrier} pipeline")
    if not (piped := piped & links.bus0.isin(hydrogen) & links.bus1.isin(hydrogen)).any():
        faults.append(
            f"No Link of a carrier '{carrier} pipeline…' joins two buses of carrier {carrier!r}. "
            "Give h2_carrier, or leave hydrogen_pipes out."
        )
    return links.index[piped]


def _report(n: Network, gas: pd.Index, table: pd.DataFrame, notes: list[str]) -> None:
    for name, pipe in table[table.inferred | (table.note != "")].iterrows():
        guess = (
            f" guessed a diameter of {pipe.diameter:.3f} m from {pipe.capacity:g} MW."
            if pipe.inferred
            else ""
        )
        notes.append(f"Pipeline {name!r}:{guess} {pipe.note}".rstrip())
    links = n.c.links.static
    plain = links.bus0.isin(gas) & links.bus1.isin(gas) & links.active
    if (plain := plain & ~tables.is_kind(links, *SCHEMAS)).any():
        notes.append(
            f"Link {format_names(links.index[plain])} joins gas buses, but has none of the "
            "pipe_carriers. It moves the blend without a pressure drop."
        )
    if unclear := ports.unclear_burners(n):
        notes.append(
            f"The CO₂ ports of {format_names(unclear)} do not follow the blend, as they take CO₂ "
            "in, or their gas is not at bus0."
        )
    if notes:
        logger.warning("Adopted the gas network:\n%s", "\n".join(f"- {note}" for note in notes))


def adopt(
    n: Network,
    carrier: str | Sequence[str],
    *,
    pressure_min: ByName,
    pressure_max: ByName,
    diameter: ByName | None,
    length: ByName | None,
    friction: ByName | None,
    keep_limits: bool,
    pipe_carriers: str | Sequence[str] | None,
    h2_carrier: str,
    h2_bus: str | Mapping[str, str] | None,
    h2_max: float | None,
    co2_buses: str | Sequence[str] | None,
    hydrogen_pipes: bool,
) -> pd.DataFrame:
    """See `n.hcng.adopt`."""
    refuse(row_checks.scenario_faults(n, "adopt"))
    carriers = as_names(carrier)
    gas, stored = _gas_buses(n, carriers), settings.load(n)
    faults: list[str] = []
    notes: list[str] = []
    links = n.c.links.static
    between = links.bus0.isin(gas) & links.bus1.isin(gas)
    twins = links.bus0.map(n.c.buses.static.carrier) == companions.METER_CARRIER
    if pipe_carriers is None:
        piped = links.carrier.astype(str).str.startswith(tuple(f"{c} pipeline" for c in carriers))
    else:
        piped = links.carrier.isin(as_names(pipe_carriers))
        faults += [
            f"No Link has the carrier {name!r}: {suggestion(name, links.carrier.unique())}"
            for name in as_names(pipe_carriers)
            if name not in links.carrier.to_numpy()
        ]
    faults += [
        f"Link {name!r} is a pipe, but does not join two buses of carrier "
        f"{format_names(carriers)}. Add the other carrier to `carrier`, or give the Link another "
        "carrier."
        for name in links.index[piped & ~between & ~tables.is_kind(links, *SCHEMAS) & ~twins]
    ]
    names, pure = (
        links.index[piped & between],
        _hydrogen_pipes(n, h2_carrier, hydrogen_pipes, faults),
    )
    backbone = pd.Index([*links.bus0[pure], *links.bus1[pure]], dtype=object).unique()
    given = pd.DataFrame(
        {
            name: _by_name(name, value, names.append(pure), "pipe", faults)
            for name, value in (("diameter", diameter), ("length", length), ("friction", friction))
        }
    )
    limits = {
        name: _by_name(name, value, gas.append(backbone), "gas bus", faults).fillna(default)
        for name, value, default in (
            ("pressure_min", pressure_min, 40.0),
            ("pressure_max", pressure_max, 80.0),
        )
    }
    with tables.transaction(n), np.errstate(all="ignore"):
        _flag_co2_buses(n, co2_buses, faults)
        edit.mark(n, SCHEMAS["GasBus"], gas.append(backbone), limits)
        tables.assign(n, "Bus", "gas", pd.Series("hydrogen", backbone, object))
        settings.save(n, stored)
        bad_limits = row_checks.row_faults(n, SCHEMAS["GasBus"], gas.append(backbone))
        faults += bad_limits
        zones = supply.separate(n, gas, faults)
        all_gas = tables.rows_of(n, SCHEMAS["GasBus"]).index.difference(backbone, sort=False)
        h2_buses = _by_name("h2_bus", h2_bus, all_gas, "gas bus", faults, str)
        zones = supply.with_hydrogen(n, zones, h2_carrier, h2_buses, faults, notes)
        table = pipes.convert(n, given.loc[names], keep_limits, not bad_limits, faults, notes)
        if len(pure):
            more = pipes.convert(n, given.loc[pure], keep_limits, not bad_limits, faults, notes)
            table = pd.concat([part for part in (table, more) if len(part)] or [table])
        refuse(faults)
        attrs = {column: zones[column].to_numpy() for column in zones} | {"h2_max": h2_max}
        edit.add(n, "MixingZone", zones.index, "", False, attrs)
        supply.mark_station(n, zones, h2_carrier)
        derived.refresh(n)
        companions.ensure_carriers(n)
    _report(n, gas, table, notes)
    return table
