"""Rows that a gas component brings along, so that every bus balances in PyPSA's own terms."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_hcng.network import tables
from pypsa_hcng.network.attributes import KIND


class Companion(NamedTuple):
    """A row named after its owner plus `suffix`."""

    kind: str
    component: str
    suffix: str
    carrier: str


#: A Store at each bus with half the content of the pipes that end there.
LINEPACK = Companion("LinePack", "Store", " linepack", "line pack")
#: A Link that draws a compressor's fuel or power and delivers nothing.
DRIVE = Companion("Drive", "Link", " drive", "compressor drive")
#: A Process that passes plain natural gas beside a mixing zone with a cap.
UNBLENDED = Companion("Unblended", "Process", " unblended", "mixing zone")
#: The carrier of the rows that charge an adopted pipe's losses and running costs.
METER_CARRIER = "gas meter"


def has_drive(links: pd.DataFrame) -> np.ndarray:
    """Mask of the compressors whose consumption is no fixed share of a one-way flow."""
    two_way = tables.numbers(links, "bypass", 0) + tables.numbers(links, "reversible", 0) > 0
    burns = tables.numbers(links, "fuel_share", 0) > 0
    driven = tables.text(links, "drive") != ""
    return tables.is_kind(links, "Compressor") & (driven | (burns & two_way))


def has_cap(n: Network) -> np.ndarray:
    """Mask of the Processes that are mixing zones with a cap."""
    zones = n.c.processes.static
    varying = zones.index.isin(tables.series_of(n, "Process", "h2_max", zones.index).columns)
    capped = varying | ~np.isnan(tables.numbers(zones, "h2_max"))
    return tables.is_kind(zones, "MixingZone") & capped


def ensure_carriers(n: Network) -> None:
    """Define the carriers of our rows. This waits for a solve, as shared ones stop `n.merge`."""
    tables_with_ours = (c.static for c in n.components if KIND in c.static)
    used = {
        x for s in tables_with_ours for x in tables.text(s, "carrier")[tables.text(s, KIND) != ""]
    }
    buses = n.c.buses.static
    used |= set(tables.text(buses, "carrier")) & {METER_CARRIER}
    missing = sorted(used - {""} - set(tables.row_names(n.c.carriers.static)))
    if missing:
        n.add("Carrier", missing)


def remove_meters(n: Network, pipes: pd.Index) -> None:
    """Remove the buses and Processes that charge the losses of some adopted pipes."""
    links, buses, processes = n.c.links.static, n.c.buses.static, n.c.processes.static
    ports = tables.text(links, "bus2")[tables.row_names(links).isin(pipes)]
    meters = tables.row_names(buses)[buses.carrier == METER_CARRIER].intersection(ports)
    if len(meters):
        n.remove("Process", tables.row_names(processes)[processes.bus0.isin(meters)].unique())
        n.remove("Bus", meters)


def is_companion(static: pd.DataFrame) -> np.ndarray:
    return tables.is_kind(static, LINEPACK.kind, DRIVE.kind, UNBLENDED.kind)


def _owners(static: pd.DataFrame, companion: Companion) -> np.ndarray:
    """The name of each row's owner, or "" if it is no such companion."""
    stems = [name.removesuffix(companion.suffix) for name in tables.row_names(static).tolist()]
    return np.where(tables.is_kind(static, companion.kind), np.array(stems, dtype=object), "")


def _reconcile(n: Network, companion: Companion, owners: pd.Index, **columns: Any) -> None:
    """Give each owner its companion, and remove those without one."""
    static = n.c[companion.component].static
    ours = tables.is_kind(static, companion.kind)
    if owners.empty and not ours.any():
        return
    # Looking up Arrow strings is slow.
    names, wanted = (
        tables.row_names(static).astype(object),
        (owners + companion.suffix).astype(object),
    )
    stale = names[ours & ~names.isin(wanted)].unique()
    if len(stale):
        n.remove(companion.component, stale)
    taken = names[~ours & names.isin(wanted)].unique()
    if len(taken):
        raise ValueError(
            f"{companion.component} {', '.join(map(repr, taken))}: pypsa_hcng needs this name for "
            f"a {companion.carrier} row of its own. Rename yours."
        )
    new = ~wanted.isin(names[~names.isin(stale)])
    if new.any():
        values = {k: np.asarray(v)[new] if np.ndim(v) else v for k, v in columns.items()}
        marks = {KIND: companion.kind}
        n.add(companion.component, wanted[new], carrier=companion.carrier, **marks, **values)


def reconcile(n: Network) -> None:
    """Add and remove companion rows to match the components."""
    links = n.c.links.static
    pipes = tables.is_kind(links, "Pipeline")
    ends = np.concatenate([tables.text(links, end)[pipes] for end in ("bus0", "bus1")])
    buses = tables.row_names(n.c.buses.static).unique()
    buses = buses[buses.astype(object).isin(ends)]
    _reconcile(n, LINEPACK, buses, bus=buses)
    stores = n.c.stores.static  # a renamed bus takes its Store along
    tables.write(
        n, "Store", tables.is_kind(stores, LINEPACK.kind), "bus", _owners(stores, LINEPACK)
    )
    for companion, mask, fixed in (
        (DRIVE, has_drive(links), {"efficiency": 0.0, "p_max_pu": 0.0}),
        (UNBLENDED, has_cap(n), {}),
    ):
        static = n.c[companion.component].static
        first = mask & ~tables.row_names(static).duplicated()
        ports = {end: tables.text(static, end)[first] for end in ("bus0", "bus1")}
        _reconcile(n, companion, tables.row_names(static)[first], **ports, **fixed)


def follow_owners(n: Network) -> None:
    """Copy to drives and unblended flows what they share with their owners."""
    for companion in (DRIVE, UNBLENDED):
        component = companion.component
        static = n.c[component].static
        ours = tables.is_kind(static, companion.kind)
        if not ours.any():
            continue
        owner_of = dict(zip(tables.row_names(static), _owners(static, companion), strict=True))
        lookup = static.rename(index=lambda name, of=owner_of: of[name] or name, level=-1).index
        owner = static.loc[lookup]
        shared = {k: tables.numbers(owner, k) for k in ("active", "build_year", "lifetime")}
        shared |= {k: tables.text(owner, k) for k in ("bus0", "bus1")}
        if companion is DRIVE:
            electric = tables.text(owner, "drive") == "electric"
            shared["bus0"] = np.where(electric, tables.text(owner, "bus2"), shared["bus0"])
        else:
            extendable = tables.numbers(owner, "p_nom_extendable") > 0
            shared["p_nom"] = np.where(extendable, 1e9, tables.numbers(owner, "p_nom"))
            shared["marginal_cost"] = tables.numbers(owner, "marginal_cost")
            costs = tables.series_of(n, component, "marginal_cost", lookup[ours])
            tables.drop_series(n, component, "marginal_cost", static.index[ours])
            if len(costs.columns):
                renamed = costs.rename(columns=lambda name: name + UNBLENDED.suffix, level=-1)
                tables.write_series(n, component, "marginal_cost", renamed)
        for column, values in shared.items():
            tables.write(n, component, ours, column, values)
