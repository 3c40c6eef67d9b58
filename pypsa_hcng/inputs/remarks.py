"""Warnings of input that can be solved, but is probably not what its author meant."""

from collections.abc import Iterator
from difflib import get_close_matches
from functools import cache

import numpy as np
import pandas as pd
from pypsa import Network
from pypsa.geo import haversine_pts

from pypsa_hcng.emissions import account, plants, ports
from pypsa_hcng.inputs import row_checks
from pypsa_hcng.kinds import KINDS, present
from pypsa_hcng.network import tables
from pypsa_hcng.network.attributes import EVERY_SCHEMA, KIND, MIXTURE_SERIES, PLAIN, Attribute
from pypsa_hcng.network.errors import format_names
from pypsa_hcng.network.view import GasNetworkView

#: Columns that resemble ours, but that `adopt` or PyPSA-Eur use.
_FOREIGN = ("diameter_mm", "length_original", "reversed", "efficiency_", "p_nom_")
#: Components whose plain rows may state the gas that they feed in.
_FEEDERS = ("Link", "Process", "Load")
#: A pipe this many times as long as the straight line is probably in m.
_DETOUR = 100
_SHOWN = 3


@cache
def _readers() -> dict[str, dict[str, tuple[str, Attribute]]]:
    """For each of our columns, the kinds that read it, with their component and attribute."""
    found: dict[str, dict[str, tuple[str, Attribute]]] = {}
    for schema in EVERY_SCHEMA:
        for attribute in schema.attributes.values():
            for name in {attribute.name, attribute.column}:
                found.setdefault(name, {})[schema.name] = schema.component, attribute
    return found


@cache
def _meant(column: str) -> str:
    """The attribute of ours that a column resembles, or ""."""
    near = get_close_matches(column.strip().lower().replace(" ", "_"), _readers(), 1, 0.84)
    swapped = "_".join(column.lower().split("_")[::-1])
    return near[0] if near else swapped * (swapped in _readers())


def _custom_columns(n: Network, component: str) -> Iterator[tuple[str, np.ndarray]]:
    """The columns and series that PyPSA does not know, with the mask of rows that have a value."""
    c = n.c[component]
    results = {r.series for kind in KINDS.values() for r in kind.results}
    series = [name for name, frame in c.dynamic.items() if len(frame.columns)]
    for column in dict.fromkeys([*c.static, *series]):
        stem = str(column).rstrip("0123456789")
        if column in c.defaults.index or stem in c.defaults.index or stem in ("bus", "rate"):
            continue
        if stem.startswith(("hcng_", "mu_")) or MIXTURE_SERIES.fullmatch(str(column)):
            continue
        values = pd.Series(tables.text(c.static, column), c.static.index)
        used = (values != "").to_numpy() & (tables.numbers(c.static, column, 1) != 0)
        if column in series and (column not in results or component in ("Generator", "Load")):
            used |= c.static.index.isin(c.dynamic[column].columns)
        yield str(column), used


def _unread(view: GasNetworkView, component: str) -> Iterator[str]:
    """Columns that are misspelt, or that are set on rows that do not read them."""
    static = view.n.c[component].static
    kinds, names = tables.text(static, KIND), tables.row_names(static)
    on_gas = np.any([static[port].isin(view.bus_names) for port in tables.ports(static)], axis=0)
    near_gas = (kinds != "") | on_gas | (component == "Bus")
    for column, used in _custom_columns(view.n, component):
        readers = _readers().get(column)
        if readers is None:
            if (used & near_gas).any() and not column.startswith(_FOREIGN) and _meant(column):
                mend = f"did you mean {_meant(column)!r}?"
                yield f"The {component} column {column!r} is not read: {mend}"
            continue
        own = [kind for kind, (holder, _) in readers.items() if holder == component]
        reads = np.isin(kinds, own) | (component in own)
        reads |= (kinds == "") & (column in ("h2_fraction", "gas") and component in _FEEDERS)
        values = tables.text(static, column)
        for_all = reads.any() and used.all() and (values == values[0]).all()
        defaults = [attribute.default for _, attribute in readers.values()]
        used = used & ~np.isin(tables.numbers(static, column), defaults)
        if (unread := used & ~reads & near_gas).any() and not for_all:
            yield (
                f"{component} {format_names(names[unread].unique())}: {column} is not read here. "
                f"It is an attribute of {' and '.join(readers)}."
            )


def _off_the_gas(view: GasNetworkView) -> Iterator[str]:
    rows, zones = view.rows("Generator"), view.kind("MixingZone")
    pure = np.isin(rows.text("bus"), [*zones.text("bus_h2"), *view.kind("Injection").text("bus0")])
    unread = (rows.bus("bus") < 0) & (np.abs(rows["h2_fraction"] - pure) > 0)
    unread &= np.isin(rows.text("bus"), zones.text("bus_gas")) | (rows["h2_fraction"] % 1 > 0)
    yield from rows.complain(unread, "h2_fraction is not read, as its bus is no GasBus.")
    unread = (rows.text("gas") != "") & (rows.bus("bus") < 0) & (ports.injected_gas(rows) == "")
    unread &= ~np.isin(rows.text("bus"), [*zones.text("bus_gas"), *zones.text("bus_h2")])
    yield from rows.complain(unread, "its gas does not reach the pipes, as its bus is no GasBus.")


def _uncounted_co2(view: GasNetworkView) -> Iterator[str]:
    """CO₂ that a carrier states, but that a price or the account does not see."""
    turbines = view.kind("GasTurbine")
    if not len(turbines) or not plants.carrier_value(view, turbines, "co2_emissions").any():
        return
    entries = account.entries(view)
    if view.rows("Generator")["co2_price"].any():
        for each in (each for each in entries if each.rows.component == "Link"):
            yield from each.rows.complain(
                each.rate > 0,
                "co2_price does not reach its CO₂, which no supply counts. Give the gas supply "
                "its carrier and the price.",
            )
    silent = plants.without_account(view, turbines)
    yield from turbines.complain(
        silent,
        "the co2_emissions of its carrier do not count, as for any Link. Give them to the carrier "
        "of the gas supply.",
    )


def _lengths(view: GasNetworkView) -> Iterator[str]:
    x, y = view.buses["x"][0], view.buses["y"][0]
    placed = ((x != 0) | (y != 0)) & (np.abs(x) <= 180) & (np.abs(y) <= 90)
    start, end = (view.pipes.bus(port) for port in ("bus0", "bus1"))
    if (known := placed[start] & placed[end]).any():
        straight = haversine_pts(np.c_[x, y][start], np.c_[x, y][end])
        detour = view.pipes["length"][0, known].sum() / max(straight[known].sum(), 1e-9)
        if _DETOUR < detour < _DETOUR**2:
            yield (
                f"The pipes are {detour:.0f} times as long as the lines between their buses. If "
                "length is in m, divide it by 1000."
            )


def _timing(view: GasNetworkView) -> Iterator[str]:
    """Timestamps whose spacing is not the length of the steps."""
    steps, times = view.steps, view.steps.snapshots.get_level_values(-1)
    if not isinstance(times, pd.DatetimeIndex) or len(times) < 2 or not len(view.pipes):
        return
    apart, hours = np.diff(times) / np.timedelta64(1, "h"), steps.hours[: len(times), 0]
    snapshots = steps.snapshots
    within = np.diff(steps.positions) == 1
    if snapshots.nlevels > 1:
        within &= np.diff(snapshots.get_level_values(0)) == 0
    # A timestamp may stand for the start of its step, or for its end.
    wrong = [within & ~np.isclose(apart, own, rtol=0.01) for own in (hours[:-1], hours[1:])]
    if wrong[0].any() and wrong[1].any():
        at = wrong[0].argmax()
        yield (
            f"The timestamps and snapshot_weightings.stores disagree in {wrong[0].sum()} of "
            f"{within.sum()} steps: {times[at]} is {apart[at]:g} h before the next, but its "
            f"weighting is {hours[at]:g}. Line pack and ramps follow the weighting."
        )


def remarks(view: GasNetworkView) -> Iterator[str]:
    """Every warning about a network that has passed the checks."""
    for component in ("Bus", "Link", "Process", "Load", *PLAIN):
        if len(view.n.c[component].static):
            yield from _unread(view, component)
    for kind, rows in present(view, KINDS):
        for attribute in kind.schema.attributes.values():
            found = list(row_checks.unit_slips(rows, attribute, possible=True))
            more = [f"{len(found) - _SHOWN} more rows have such a {attribute.name}."]
            yield from found[:_SHOWN] + more * (len(found) > _SHOWN)
    for check in (_off_the_gas, _uncounted_co2, _lengths, _timing):
        yield from check(view)
