"""Moving what supplies natural gas behind mixing zones."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_hcng.inputs import edit
from pypsa_hcng.network import tables
from pypsa_hcng.network.attributes import SCHEMAS
from pypsa_hcng.network.errors import format_names, suggestion

NATURAL, MIXING = " natural", " mixing"
#: (component, port, mask of the rows that can give gas there, mask of those that can take it)
Flows = tuple[str, str, pd.Series, pd.Series]


def _gives_and_takes(n: Network, component: str, names: pd.Index, rate: Any) -> list[pd.Series]:
    ends = [tables.dense(n, component, end, names) * rate for end in ("p_min_pu", "p_max_pu")]
    return [((ends[0] * sign > 0) | (ends[1] * sign > 0)).any() for sign in (1, -1)]


def _converters(n: Network, gas: pd.Index) -> Iterator[Flows]:
    for component in ("Link", "Process"):
        static = n.c[component].static
        moves = static.bus0.isin(gas) & static.bus1.isin(gas)
        zone = tables.is_kind(static, "MixingZone", "Unblended", "Injection")
        for port in tables.ports(static):
            names = static.index[static[port].isin(gas) & ~zone & ~(moves & (port < "bus2"))]
            rate: Any = -1.0
            if (component, port) != ("Link", "bus0"):
                rate = tables.dense(n, component, tables.coefficient(component, port), names)
            gives, takes = _gives_and_takes(n, component, names, rate)
            yield component, port, gives, takes


def _one_ports(n: Network, gas: pd.Index, faults: list[str]) -> Iterator[Flows]:
    generators = n.c.generators.static.loc[lambda t: t.bus.isin(gas)]
    gives, takes = _gives_and_takes(n, "Generator", generators.index, generators["sign"])
    sheds = tables.is_shedding(generators.carrier)
    yield "Generator", "bus", gives & ~sheds, takes

    loads = n.c.loads.static.loc[lambda t: t.bus.isin(gas)]
    power = tables.dense(n, "Load", "p_set", loads.index) * loads["sign"]
    gives, takes = (power > 0).any(), (power < 0).any()
    faults += [
        f"Load {name!r} both takes the blend and supplies natural gas. Split it into two Loads."
        for name in loads.index[gives & takes]
    ]
    yield "Load", "bus", gives, takes


def _stores(n: Network, gas: pd.Index, alone: pd.Index) -> Iterator[Flows]:
    """Stores with a stock are a supply. The others hold the blend, unless their bus is `alone`."""
    stores = n.c.stores.static.loc[lambda t: t.bus.isin(gas)]
    below_zero = (tables.dense(n, "Store", "e_min_pu", stores.index) < 0).any()
    stocked = ~stores.e_cyclic & ((stores.e_initial > 0) | below_zero)
    yield "Store", "bus", stocked | stores.bus.isin(alone), ~stores.bus.isin(alone)
    units = n.c.storage_units.static.loc[lambda t: t.bus.isin(gas)]
    stocked = ~units.cyclic_state_of_charge & (units.state_of_charge_initial > 0)
    stocked |= (tables.dense(n, "StorageUnit", "inflow", units.index) > 0).any()
    yield "StorageUnit", "bus", stocked | units.bus.isin(alone), ~units.bus.isin(alone)


def separate(n: Network, gas: pd.Index, faults: list[str]) -> pd.DataFrame:
    """Move every supply to a bus of natural gas, and return the mixing zones that are needed."""

    def buses_of(flows: list[Flows], taking: bool) -> pd.Index:
        masks = [(c, port, gives & takes if taking else gives) for c, port, gives, takes in flows]
        used = [n.c[c].static.loc[mask.index[mask], port].to_numpy() for c, port, mask in masks]
        return gas[gas.isin(np.concatenate(used))]

    flows = [*_converters(n, gas), *_one_ports(n, gas, faults)]
    inner = n.c.links.static.loc[lambda t: t.bus0.isin(gas) & t.bus1.isin(gas)]
    alone = buses_of(flows, False).difference([*inner.bus0, *inner.bus1])
    flows += _stores(n, gas, alone)
    supplied, two_way = buses_of(flows, False), buses_of(flows, True)
    natural = supplied + NATURAL
    if (taken := natural.isin(n.c.buses.static.index)).any():
        faults.append(f"Bus {format_names(natural[taken])}: adopt needs this name. Rename yours.")
    elif len(supplied):
        copied = n.c.buses.static.loc[supplied, ["carrier", "x", "y", "unit", "location"]]
        n.add("Bus", natural, **copied.set_axis(natural))
        for component, port, gives, _ in flows:
            moved = n.c[component].static.loc[gives.index[gives], port]
            tables.assign(n, component, port, moved.astype(object) + NATURAL)
    columns = {"bus_gas": natural, "bus": supplied, "reversible": supplied.isin(two_way)}
    return pd.DataFrame({k: np.asarray(v) for k, v in columns.items()}, supplied + MIXING)


def _local_h2_bus(n: Network, bus: str, hydrogen: pd.DataFrame, h2_carrier: str) -> str | None:
    """The one hydrogen bus that belongs to a gas bus, by its place or its name."""
    own = n.c.buses.static.loc[bus]
    for matches in (
        (hydrogen.location == own.location) & bool(own.location),
        hydrogen.index == bus.replace(own.carrier, h2_carrier),
        np.ones(len(hydrogen), bool),
    ):
        if matches.sum() == 1:
            return str(hydrogen.index[matches][0])
    return None


def with_hydrogen(
    n: Network,
    zones: pd.DataFrame,
    h2_carrier: str,
    given: pd.Series,
    faults: list[str],
    notes: list[str],
) -> pd.DataFrame:
    """Add to the zones the hydrogen bus that feeds each. `given` has the user's, by gas bus."""
    buses = n.c.buses.static
    hydrogen = buses[buses.carrier == h2_carrier]
    links, chosen = n.c.links.static, list[Any]()
    inner = links[links.bus0.isin(given.index) & links.bus1.isin(given.index)]
    for bus in zones.bus:
        name = given[bus] if pd.notna(given[bus]) else _local_h2_bus(n, bus, hydrogen, h2_carrier)
        if name is None and hydrogen.empty and h2_carrier not in buses.index:
            name = h2_carrier
        elif name is None and len(hydrogen) and bus not in {*inner.bus0, *inner.bus1}:
            chosen.append(list(hydrogen.index))
            notes.append(
                f"Bus {bus!r} has no pipes, so it gets a mixing zone for each hydrogen bus."
            )
            continue
        elif name is None:
            faults.append(
                f"Bus {bus!r} has a gas supply, but no hydrogen bus of its own. Name one with "
                f"h2_bus={{{bus!r}: ...}}."
            )
        elif name not in buses.index:
            faults.append(f"h2_bus is {name!r}, which is no bus: {suggestion(name, buses.index)}")
        chosen.append(name)
    if h2_carrier in chosen and h2_carrier not in buses.index:
        n.add("Bus", h2_carrier, carrier=h2_carrier)
        notes.append(
            f"No bus has the carrier {h2_carrier!r}, so the mixing zones draw on a new, empty bus "
            f"{h2_carrier!r}. Supply it before you blend, or adopt with h2_carrier or h2_bus."
        )
    zones = zones.assign(bus_h2=pd.Series(chosen, zones.index, object)).explode("bus_h2")
    several = zones.index.duplicated(keep=False)
    return zones.set_axis(
        zones.index + (" " + zones.bus_h2.astype(str)).where(several, "").to_numpy(object)
    )


def mark_station(n: Network, zones: pd.DataFrame, h2_carrier: str) -> None:
    """Mark the Links that can be electrolyzers or methanators without any change."""
    buses, links = n.c.buses.static, n.c.links.static
    hydrogen = [*buses.index[buses.carrier == h2_carrier], *zones.bus_h2]
    links = links[~tables.is_kind(links, *SCHEMAS) & (links.p_min_pu >= 0)]
    third = tables.text(links, "bus2")
    splits = links.carrier.astype(str).str.contains("electroly", case=False)
    for kind, mask in (
        ("Electrolyzer", splits & links.bus1.isin(hydrogen) & (third != links.bus0)),
        ("Methanator", links.bus0.isin(hydrogen) & links.bus1.isin(zones.bus_gas) & (third == "")),
    ):
        efficiency = tables.dense(n, "Link", "efficiency", links.index[mask])
        physical = ((efficiency > 0) & (efficiency <= 1)).all()
        edit.mark(n, SCHEMAS[kind], physical.index[physical], {})
