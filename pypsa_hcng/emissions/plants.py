"""The CO₂ of gas supplies, and of the turbines that were Generators and burn their gas."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.sparse import coo_array
from scipy.sparse.csgraph import breadth_first_order

from pypsa_hcng.emissions import ports
from pypsa_hcng.network import tables
from pypsa_hcng.network.attributes import CONVERTED, HYDRAULIC, KIND
from pypsa_hcng.network.errors import format_names
from pypsa_hcng.network.view import GasNetworkView, Rows

#: A plain Link that is at least this efficient moves a fuel, rather than making one.
_TRANSPORT = 0.9


def converted(view: GasNetworkView) -> Rows:
    """The Links that `connect_generators` made."""
    links = view.n.c.links.static
    return view.rows("Link", tables.row_names(links)[tables.numbers(links, CONVERTED, 0) > 0])


def carrier_value(view: GasNetworkView, rows: Rows, attribute: str) -> np.ndarray:
    """An attribute of each row's carrier, such as `co2_emissions`; 0 if it has none."""
    carriers = view.rows("Carrier")
    which = carriers.names.get_indexer(pd.Index(rows.text("carrier"), dtype=object))
    return np.nan_to_num(np.c_[carriers[attribute], np.zeros(view.steps.size)][:, which])


def _upstream(view: GasNetworkView, plants: Rows) -> list[pd.Index]:
    """For each plant, the buses whose gas can reach it."""
    links, zones, buses = view.rows("Link"), view.kind("MixingZone"), view.rows("Bus").names
    kinds = links.text(KIND)
    moves = (kinds == "") & (links["efficiency"].min(axis=0) >= _TRANSPORT)
    hydraulic = np.isin(kinds, HYDRAULIC)
    onward, back = hydraulic | moves, hydraulic | (moves & (links["p_min_pu"] < 0).any(axis=0))
    first, second = links.text("bus0"), links.text("bus1")
    takers = buses.get_indexer(np.r_[second[onward], first[back], zones.text("bus")])
    givers = buses.get_indexer(np.r_[first[onward], second[back], zones.text("bus_gas")])
    known = (takers >= 0) & (givers >= 0)
    edges = np.ones(known.sum()), (takers[known], givers[known])
    graph = coo_array(edges, shape=(len(buses), len(buses))).tocsr()
    reached = {
        bus: buses[breadth_first_order(graph, buses.get_loc(bus), return_predecessors=False)]
        for bus in set(plants.text("bus0"))
    }
    return [reached[bus] for bus in plants.text("bus0")]


def _sources(view: GasNetworkView, attribute: str) -> tuple[pd.DataFrame, np.ndarray]:
    """The rows that PyPSA's limits can count, and their (step, row) rate per MWh supplied."""
    parts, rates = [], []
    for component, cyclic in (
        ("Generator", None),
        ("Store", "e_cyclic"),
        ("StorageUnit", "cyclic_state_of_charge"),
    ):
        rows = view.rows(component)
        rate = carrier_value(view, rows, attribute)
        if cyclic is None:
            gives = (rows["sign"] > 0) & (rows["p_max_pu"] > 0)
            rate = np.divide(rate, rows["efficiency"], out=rate, where=rate != 0)
        else:
            gives = (rows[cyclic] == 0) & (rate != 0)
        used = (gives & rows.active).any(axis=0)
        parts.append(pd.DataFrame({k: rows.text(k) for k in ("bus", "carrier")}, rows.names)[used])
        rates.append(rate[:, used])
    return pd.concat(parts), np.concatenate(rates, axis=1)


def _beyond_supply(view: GasNetworkView, attribute: str) -> tuple[np.ndarray, list[str]]:
    """Each plant's rate per MWh of natural gas, less that of its supply; and the faults."""
    plants, faults = converted(view), []
    rates = carrier_value(view, plants, attribute)
    sources, supplied = _sources(view, attribute)
    for i, buses in enumerate(_upstream(view, plants)):
        near = sources.bus.isin(buses).to_numpy()
        counted = near & supplied.any(axis=0)
        if not (counted.any() and rates[:, i].any()):
            continue
        if (unnamed := near & (sources.carrier == "").to_numpy()).any():
            faults.append(
                f"Generator {format_names(sources.index[unnamed])} supplies gas without a "
                f"carrier, while {format_names(sources.index[counted])} counts {attribute}. Give "
                f"it a carrier, whose {attribute} may be 0."
            )
        options = supplied[:, counted]
        if np.isclose(options, rates[:, [i]]).all(axis=0).any():
            rates[:, i] = 0.0
        elif np.allclose(options, options[:, :1]):
            rates[:, i] -= options[:, 0]
        else:
            faults.append(
                f"GasTurbine {plants.names[i]!r}: the {attribute} of its carrier matches none of "
                f"its supplies {format_names(sources.index[counted])}, which differ. Give it the "
                "carrier of one of them."
            )
    return rates, faults


def uncounted(
    view: GasNetworkView, attribute: str = "co2_emissions"
) -> list[tuple[Rows, np.ndarray]]:
    """What a primary energy limit must add for the plants: rows, and a rate per MWh of their `p`.

    A plant counts as it did as a Generator, less what its gas counts at the supply. CO₂ counts
    for the fossil part alone; under a cap that is a credit on the mixing zones.
    """
    plants, n = converted(view), view.n
    if not len(plants):
        return []
    rates, _ = _beyond_supply(view, attribute)
    if attribute != "co2_emissions":
        return [(plants, rates)]
    capped, blended = ports.capped_buses(n), ports.blend_buses(n)
    zones, upstream = view.kind("MixingZone"), _upstream(view, plants)
    credits = np.zeros(zones["rate2"].shape)
    for bus in capped:
        behind = np.array([bus in buses for buses in upstream])
        if rates[:, behind].any():
            steady = (rates[:, behind] == rates[:1, behind]).all()
            rate = ports.common_rate(n, bus, pd.Series(rates[0], plants.names))
            ours = zones.text("bus") == bus
            credits[:, ours] = zones["rate2"][:, ours] * (rate if steady and rate else np.nan)
    fixed = [buses.isin(blended).any() and not buses.isin(capped).any() for buses in upstream]
    fossil = view.blends.fossil_share(plants.usual_shares("bus0"))
    fossil = np.where(np.array(fixed) | (plants.own_gas("bus0") != ""), fossil, 1.0)
    return [(plants, rates * fossil), (zones, credits)]


def without_account(view: GasNetworkView, turbines: Rows) -> np.ndarray:
    """Mask of the plain turbines whose carrier has CO₂, while no supply or port counts it."""
    silent = carrier_value(view, turbines, "co2_emissions").any(axis=0)
    silent &= ~(turbines[CONVERTED][0] > 0) & ~np.isin(turbines.names, ports.burner_names(view.n))
    if silent.any():
        sources, rates = _sources(view, "co2_emissions")
        counting = sources.bus[rates.any(axis=0)]
        silent &= [not counting.isin(buses).any() for buses in _upstream(view, turbines)]
    return silent


def _co2_faults(view: GasNetworkView, tracked: bool) -> Iterator[str]:
    (plants, rates), (zones, credits) = uncounted(view)
    mend = "Give the gas supply the plants' carrier, so that CO₂ counts there."
    if tracked and rates.any():
        yield (
            f"GasTurbine {format_names(plants.names[rates.any(axis=0)])}: a CO₂ limit cannot "
            f"follow the blend at each plant with blending='tracked'. {mend}"
        )
    elif (mixed := np.isnan(credits).any(axis=0)).any():
        yield (
            f"MixingZone {format_names(zones.names[mixed])}: under h2_max, a CO₂ limit cannot "
            f"share the hydrogen among takers that count differently. {mend}"
        )


def limit_faults(view: GasNetworkView, tracked: bool) -> Iterator[str]:
    """Global constraints that cannot count the plants. `tracked`: the blend varies by bus."""
    plants, limits = converted(view), view.rows("GlobalConstraint")
    if not (len(plants) and len(limits)):
        return
    kinds, attributes = limits.text("type"), limits.text("carrier_attribute")
    for attribute in set(attributes[kinds == "primary_energy"]):
        yield from _beyond_supply(view, attribute)[1]
        if attribute == "co2_emissions":
            yield from _co2_faults(view, tracked)
    sources, _ = _sources(view, "co2_emissions")
    feeding = sources[sources.bus.isin(np.concatenate(_upstream(view, plants)))]
    for name, kind, carrier, bus in zip(
        limits.names, kinds, attributes, limits.text("bus"), strict=True
    ):
        if carrier not in plants.text("carrier"):
            continue
        twice = feeding.index[feeding.carrier == carrier]
        if kind == "tech_capacity_expansion_limit":
            twice = twice.intersection(view.n.c.generators.extendables)
            if bus:
                yield (
                    f"GlobalConstraint {name!r}: PyPSA places a Link at its gas bus, so a limit "
                    f"at {bus!r} would miss the converted plants. Use their p_nom_max."
                )
        if kind in ("operational_limit", "tech_capacity_expansion_limit") and len(twice):
            yield (
                f"GlobalConstraint {name!r} would count the converted plants and also their "
                f"supply {format_names(twice)}, as both have the carrier {carrier!r}. Give the "
                "supply another."
            )
