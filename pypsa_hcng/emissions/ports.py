"""Which buses carry the blend, and the CO₂ ports that follow its fossil share."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_hcng.kinds import companions
from pypsa_hcng.kinds.converters import gas_fed_by
from pypsa_hcng.kinds.mixing_zone import has_cap
from pypsa_hcng.network import tables
from pypsa_hcng.network.attributes import HYDRAULIC
from pypsa_hcng.network.view import GasNetworkView, Rows
from pypsa_hcng.numerics.derivatives import Array

#: Flag on a Bus that collects the CO₂ of burnt gas.
CO2_BUS = "hcng_co2"
#: The factor by which a row's CO₂ ports have been multiplied so far.
FOSSIL_SHARE = "hcng_fossil_share"
#: The factor of pure hydrogen. From zero there would be no way back.
_NO_CARBON = 1e-12
_CONVERTERS = ("Link", "Process")


def _named(static: pd.DataFrame, mask: np.ndarray, *columns: str) -> pd.Index:
    values = [tables.text(static, column)[mask] for column in columns]
    return pd.Index(np.concatenate(values), dtype=object).unique()


def blend_buses(n: Network) -> pd.Index:
    """Outlets of mixing zones, and gas buses other than hydrogen's and the zones' lone inlets."""
    buses, links, zones = n.c.buses.static, n.c.links.static, n.c.processes.static
    mixing = tables.is_kind(zones, "MixingZone")
    piped = _named(links, tables.is_kind(links, *HYDRAULIC), "bus0", "bus1")
    pure = _named(zones, mixing, "bus0", "bus2").difference(piped)
    on_gas = tables.row_names(buses)[tables.is_kind(buses, "GasBus")].unique()
    if "hydrogen" in tables.text(buses, "gas"):
        view = GasNetworkView(n)
        pure = pure.union(view.buses.names[view.own_gas == "hydrogen"])
    return on_gas.difference(pure).union(_named(zones, mixing, "bus1"))


def capped_buses(n: Network) -> pd.Index:
    """The buses whose blend a mixing zone with a cap varies."""
    return _named(n.c.processes.static, has_cap(n), "bus1")


def common_rate(n: Network, bus: str, rates: pd.Series) -> float:
    """The rate that all takers from a bus share, or NaN. `rates` is by Link, 0 if left out.

    Under a cap the fossil part of one taker's fuel is a product of two decisions. With a common
    rate the sum over all takers is linear: that of natural gas, less a credit for the hydrogen.
    """
    found = set()
    for c in n.components:
        outside = ~tables.is_kind(c.static, "MixingZone", companions.UNBLENDED.kind)
        for port in tables.ports(c.static):
            names = tables.row_names(c.static)[(tables.text(c.static, port) == bus) & outside]
            burns = c.name == "Link" and port == "bus0"
            found |= {round(rates.get(name, 0.0), 12) if burns else 0.0 for name in names}
    return found.pop() if len(found) == 1 else np.nan


def _co2_buses(n: Network) -> pd.Index:
    buses = n.c.buses.static
    return tables.row_names(buses)[tables.numbers(buses, CO2_BUS, 0) > 0].unique()


def _co2_ports(n: Network, component: str) -> dict[str, np.ndarray]:
    """For each port, the mask of the rows that have it on a CO₂ bus."""
    static, sinks = n.c[component].static, _co2_buses(n)
    plain = ~tables.is_kind(static, "MixingZone")
    masks = {port: static[port].isin(sinks).to_numpy() & plain for port in tables.ports(static)}
    return {port: mask for port, mask in masks.items() if mask.any()}


def _burners(n: Network, component: str) -> tuple[np.ndarray, np.ndarray]:
    """Masks of the rows that burn the blend into CO₂ ports, and of those too unclear to scale."""
    static, ports, blended = n.c[component].static, _co2_ports(n, component), blend_buses(n)
    emits, absorbs, beside = np.zeros((3, len(static)), bool)
    for port, mask in ports.items():
        emits |= mask
        absorbs |= mask & (tables.numbers(static, tables.coefficient(component, port), -1) < 0)
    for port in set(tables.ports(static)) - {"bus0"}:
        draws = tables.numbers(static, tables.coefficient(component, port)) < 0
        beside |= draws & static[port].isin(blended).to_numpy()
    first = static["bus0"].isin(blended).to_numpy()
    clear = emits & first & ~absorbs
    return clear, emits & (first | beside) & ~clear


def _credited(n: Network, tracked: bool) -> pd.Index:
    buses = n.c.buses.static
    return capped_buses(n).difference(
        tables.row_names(buses)[tables.is_kind(buses, "GasBus") & tracked]
    )


def _credit(n: Network, bus: str) -> tuple[str, float] | None:
    """The CO₂ bus and rate common to all takers from a capped bus; None if they have none."""
    links, processes = n.c.links.static, n.c.processes.static
    here = _burners(n, "Link")[0] & (tables.text(links, "bus0") == bus)
    if (_burners(n, "Process")[0] & (tables.text(processes, "bus0") == bus)).any():
        return "", np.nan
    if not here.any():
        return None
    sinks, rates, steady = set(), np.zeros(len(links)), True
    for port, mask in _co2_ports(n, "Link").items():
        column, rows = tables.coefficient("Link", port), mask & here
        sinks |= set(tables.text(links, port)[rows])
        rates += np.where(rows, tables.numbers(links, column), 0.0)
        steady &= not len(tables.series_of(n, "Link", column, links.index[rows]).columns)
    rates /= tables.numbers(links, FOSSIL_SHARE, 1)
    by_name = pd.Series(rates, tables.row_names(links)).groupby(level=0)
    if len(sinks) > 1 or not steady or (by_name.nunique() > 1).any():
        return "", np.nan
    return sinks.pop(), common_rate(n, bus, by_name.first())


def follow_fossil_share(view: GasNetworkView, tracked: bool) -> None:
    """Scale each burner's CO₂ ports to the blend. Under a cap the zone takes CO₂ back instead.

    That credit is left out on gas buses if the blend is `tracked`, as their ports then follow it.
    """
    if _co2_buses(n := view.n).empty:
        return
    capped = capped_buses(n)
    for component in _CONVERTERS:
        static = n.c[component].static
        fixed = _burners(n, component)[0] & ~static["bus0"].isin(capped).to_numpy()
        rows, fossil = view.rows(component), np.ones(len(static))
        own = view.blends.fossil_share(rows.usual_shares("bus0"))
        fossil[rows.places] = np.resize(own, len(rows.places))
        share = np.where(fixed, np.maximum(fossil, _NO_CARBON), 1.0)
        change = share / tables.numbers(static, FOSSIL_SHARE, 1)
        for port, mask in _co2_ports(n, component).items():
            tables.scale(
                n, component, mask & (change != 1), tables.coefficient(component, port), change
            )
        tables.write(n, component, change != 1, FOSSIL_SHARE, share)

    zones = n.c.processes.static
    mixing = tables.is_kind(zones, "MixingZone")
    stale = mixing & pd.Index(tables.text(zones, "bus3")).isin(_co2_buses(n))
    tables.write(n, "Process", stale, "bus3", "")
    for bus in _credited(n, tracked):
        credit = _credit(n, bus)
        if credit is not None and not np.isnan(credit[1]):
            ours = mixing & (tables.text(n.c.processes.static, "bus1") == bus)
            tables.add_port(n, "Process", "bus3")
            tables.write(n, "Process", ours, "bus3", credit[0])
            hydrogen = tables.dense(n, "Process", "rate2", zones.index[ours])
            tables.write_dense(n, "Process", "rate3", credit[1] * hydrogen)


def burner_names(n: Network) -> pd.Index:
    """The Links that burn the blend into CO₂ ports."""
    return tables.row_names(n.c.links.static)[_burners(n, "Link")[0]]


def unclear_burners(n: Network) -> list[str]:
    """The rows whose CO₂ may or may not come from the gas that they take."""
    if _co2_buses(n).empty:
        return []
    rows = (tables.row_names(n.c[c].static)[_burners(n, c)[1]] for c in _CONVERTERS)
    return [name for names in rows for name in names]


def port_faults(n: Network, tracked: bool) -> Iterator[str]:
    """Faults where CO₂ ports cannot follow the blend."""
    if _co2_buses(n).empty:
        return
    for bus in _credited(n, tracked):
        credit = _credit(n, bus)
        if credit is not None and np.isnan(credit[1]):
            yield (
                f"Bus {bus!r}: under h2_max, CO₂ ports follow the blend only if all that takes "
                "gas here is a Link with the same constant CO₂ port. Use a fixed share, or "
                "solve with blending='tracked' on a GasBus."
            )


def injected_gas(rows: Rows) -> np.ndarray:
    """The gas that an Injection takes from each row's plain bus, or ""."""
    injections = rows.view.kind("Injection")
    by_bus = dict(zip(injections.text("bus0"), gas_fed_by(injections), strict=True))
    named = np.array([by_bus.get(bus, "") for bus in rows.text("bus")], object)
    return np.where(rows.bus("bus") < 0, named, "")


def delivered(rows: Rows, usual: Array) -> np.ndarray:
    """The (gas, step, row) energy shares of what rows on one bus each bring into it.

    That is the gas that a row or its island names, with the row's `h2_fraction` blended in. If they
    name neither, it is natural gas with the `usual` fraction of hydrogen.
    """
    blends, named, fraction = (
        rows.view.blends,
        rows.own_gas("bus"),
        np.full(rows.active.shape, np.nan),
    )
    named = np.where(rows.bus("bus") < 0, injected_gas(rows), named)
    if rows.component in ("Generator", "Load"):
        named = np.where(rows.text("gas") == "", named, rows.text("gas"))
        fraction = rows["h2_fraction"]
    fraction = np.where(np.isnan(fraction), usual * (named == ""), fraction)
    return blends.shares(blends.of_named(named, fraction))
