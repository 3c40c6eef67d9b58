"""Checks of single rows. Each fault names the component, the value and the mend."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_hcng.inputs import units
from pypsa_hcng.kinds import KINDS
from pypsa_hcng.kinds.base import Kind
from pypsa_hcng.kinds.companions import is_companion
from pypsa_hcng.network import settings, tables
from pypsa_hcng.network.attributes import KIND, PLAIN, Attribute, Schema
from pypsa_hcng.network.errors import suggestion
from pypsa_hcng.network.view import GasNetworkView, Rows
from pypsa_hcng.physics.gas import BUILT_IN, Gas


def _offenders(rows: Rows, wrong: np.ndarray, *shown: np.ndarray) -> Iterator[tuple[Any, ...]]:
    """For each offending table row: its title, " at <snapshot>" or "", and the shown values."""
    wrong = np.atleast_2d(wrong)
    for row in np.flatnonzero(wrong.any(axis=0)):
        step, snapshots = int(wrong[:, row].argmax()), rows.view.n.snapshots
        timed = len(wrong) == len(snapshots) and not wrong[:, row].all()
        when = f" at {snapshots[step]}" if timed else ""
        values = (np.broadcast_to(v, wrong.shape)[step, row] for v in shown)
        yield f"{rows.title} {rows.names[row % len(rows)]!r}", when, *values


def _bounds(attribute: Attribute) -> tuple[float, float]:
    low, high = attribute.range.lstrip(">").split("..")
    return float(low), float(high)


def _slack(name: str) -> float:
    """A set point may come from a dispatch that rests on a limit, within the solver's precision."""
    return 1e-6 if name.endswith("_set") else 0.0


def unit_slips(rows: Rows, attribute: Attribute, possible: bool) -> Iterator[str]:
    """Values within their range that look like another unit: the `possible` ones, or the others."""
    slips = [slip for slip in units.slips_of(attribute) if slip.possible == possible]
    if not slips:
        return
    x, unit = rows.values(attribute.name), f" {attribute.unit}".rstrip()
    odd = np.any([slip.fits(x) for slip in slips], axis=0) & (x <= _bounds(attribute)[1])
    verdict = "is unusual" if possible else "no gas has"
    for who, when, value in _offenders(rows, odd, x):
        mends = " ".join(units.advice(rows.title, attribute, value))
        yield f"{who}: {attribute.name} is {value:g}{unit}{when}, which {verdict}. {mends}"


def _number_faults(rows: Rows, attribute: Attribute) -> Iterator[str]:
    name, unit, x = attribute.name, attribute.unit, rows.column(attribute.name)[None]
    x = rows.values(name) if attribute.varies else x
    in_unit = f" in {unit}" if unit in ("bar", "m", "km", "mm", "MW", "MWh") else ""
    if attribute.column in rows.table and rows.table[attribute.column].dtype.kind not in "fiub":
        raw = tables.text(rows.table, attribute.column)[rows.places]
        garbled = (raw != "") & np.isnan(rows.native(attribute.column))
        for who, _, word in _offenders(rows, garbled, raw):
            yield f"{who}: {name} is the text {word!r}. Give a number{in_unit}."
    if attribute.required:
        for who, _ in _offenders(rows, np.isnan(x)):
            yield f"{who}: {name} is missing. Give it{in_unit}."
    elif len(x) > 1 and not name.endswith("_set"):  # a set point may lapse in some snapshots
        gaps = np.isnan(x) & rows.varies(name)
        for who, _, step in _offenders(rows, gaps, np.arange(len(x))[:, None]):
            when = rows.view.n.snapshots[step]
            yield f"{who}: the series {name} has a gap (NaN) at {when}. Fill it."
    if attribute.type.startswith("flag"):
        for who, when, value in _offenders(rows, (x != 0) & (x != 1) & ~np.isnan(x), x):
            yield f"{who}: {name} is {value:g}{when}. Give True or False."
        return
    strict, (low, high) = attribute.range[0] == ">", _bounds(attribute)
    least = low * (1 - _slack(name))
    for who, when, value in _offenders(rows, (x <= low) if strict else (x < least), x):
        bound = "above" if strict else "of at least"
        yield f"{who}: {name} is {value:g}{when}. Give a value {bound} {low:g}{in_unit}."
    for who, when, value in _offenders(rows, x > high, x):
        mends = (
            f"Give a value of at most {high:g}{in_unit}.",
            *units.advice(rows.title, attribute, value),
        )
        yield f"{who}: {name} is {value:g}{when}. {' '.join(mends)}"
    yield from unit_slips(rows, attribute, possible=False)
    if attribute.name == attribute.column == "efficiency" and rows.curved(name).any():
        curves = rows.view.n.c[rows.component].piecewise[name].xs(name, axis=1, level=1)
        points = curves.reindex(columns=rows.names).to_numpy(float)
        for who, _, value in _offenders(rows, (points < 0) | (points > high), points):
            yield f"{who}: the curve of {name} has {value:g}. Give values from 0 to {high:g}."
    if attribute.type == "integer":
        for who, _, value in _offenders(rows, np.round(x) != x, x):
            yield f"{who}: {name} is {value:g}. Give a whole number."


def _text_faults(rows: Rows, attribute: Attribute, strict: bool) -> Iterator[str]:
    name, x = attribute.name, rows.column(attribute.name)[None]
    if attribute.required:
        for who, _ in _offenders(rows, x == ""):
            yield f"{who}: {name} is missing. Name a bus."
    if attribute.type == "gas":
        yield from unknown_gases(rows)
        return
    if attribute.type == "text":
        choices = attribute.range.split("|")
        for who, _, value in _offenders(rows, ~np.isin(x, ["", *choices]), x):
            yield f"{who}: {name} is {value!r}: {suggestion(value, choices)}"
        return
    buses = rows.view.n.c.buses.static
    known, named = tables.row_names(buses), pd.Index(x[0], dtype=object)
    exists = named.isin(known)
    if strict or attribute.type == "gas bus":
        for who, _, value in _offenders(rows, (x != "") & ~exists, x):
            yield f"{who}: {name} is {value!r}, which does not exist. Add that bus first."
    if attribute.type == "gas bus":
        on_gas = named.isin(known[tables.is_kind(buses, "GasBus")])
        for who, _, value in _offenders(rows, exists & ~on_gas, x):
            yield (
                f"{who}: {name} is {value!r}, which is not a gas bus. "
                "Add it with n.hcng.add('GasBus', ...), or convert it with n.hcng.adopt()."
            )


def value_faults(schema: Schema, values: Mapping[str, float], who: str) -> list[str]:
    """Faults of single values that are meant for attributes of a kind."""
    faults = []
    for name, value in values.items():
        attribute, other = schema.attributes[name], values.get(name.replace("_min", "_max"), np.inf)
        slips = (slip for slip in units.slips_of(attribute) if not slip.possible)
        if value > _bounds(attribute)[1] or any(slip.fits(np.array(value)) for slip in slips):
            advice = " ".join(units.advice(schema.name, attribute, value))
            faults.append(f"{who} has {name} = {value:g}, which no gas has. {advice}".strip())
        elif value > other:
            faults.append(f"{who} has {name} = {value:g}, above its maximum. Swap them.")
    return faults


def unknown_gases(rows: Rows) -> Iterator[str]:
    """Rows whose `gas` has not been added, or differs between scenarios."""
    if (named := tables.text(rows.table, "gas")[rows.places]).any():
        known = [*BUILT_IN, *settings.load(rows.view.n).get("gases", ())]
        for who, _, name in _offenders(rows, ~np.isin(named, ["", *known]), named):
            mend = suggestion(name, known)
            yield f"{who}: gas is {name!r}, which n.hcng.add_gas has not added: {mend}"
        for who, _, name in _offenders(
            rows, named != np.resize(rows.text("gas"), len(named)), named
        ):
            yield f"{who}: gas is {name!r} in some scenarios alone. Give it one gas in all of them."


def row_faults(n: Network, schema: Schema, names: pd.Index | None = None) -> list[str]:
    """Faults of the named new rows of a kind, or of all its rows before a solve."""
    table = n.c[schema.component].static
    mask = tables.is_kind(table, schema.name) | (schema.name in PLAIN)
    if names is not None:
        mask &= tables.row_names(table).isin(names)
    if not mask.any():
        return []
    rows = Rows(GasNetworkView(n), schema.component, mask, schema)
    kind, faults = KINDS.get(schema.name, Kind(schema)), list[str]()
    for attribute in schema.attributes.values():
        if attribute.is_text:
            faults += _text_faults(rows, attribute, strict=names is None)
        else:
            faults += _number_faults(rows, attribute)
    for low, high in (pair for chain in kind.ordered for pair in combinations(chain, 2)):
        pair = rows.values(low), rows.values(high)
        wrong = pair[0] > pair[1] * (1 + _slack(low) + _slack(high))
        wrong &= pair[0] <= _bounds(schema.attributes[low])[1]  # else it has a fault already
        faults += [
            f"{who}: {low} ({a:g}) is above {high} ({b:g}){when}. Swap or widen them."
            for who, when, a, b in _offenders(rows, wrong, *pair)
        ]
    for wrong, message in kind.faults(rows, names is not None):
        faults += [f"{who}: {message}" for who, _ in _offenders(rows, wrong)]
    return faults


def edit_faults(kind: Kind, rows: Rows) -> list[str]:
    """Faults of the edits that the derived columns have kept. Refresh those first."""
    found = kind.edit_faults(rows)
    return [f"{who}: {message}" for wrong, message in found for who, _ in _offenders(rows, wrong)]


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
            derived = kind in KINDS and column in KINDS[kind].derived_series
            if not is_companion(row)[0] and not derived:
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
    for name in sorted({"lhv", "hhv"} & gas.properties.keys()):
        value, usual = gas.properties[name], replace(gas, h2_fraction=0.0, properties={})
        like_usual = abs(gas.properties.get("molar_mass", usual.molar_mass) / usual.molar_mass - 1)
        if 0.8 < 3.6 * value / getattr(usual, name) < 1.25 and like_usual < 0.25:
            return [
                f"properties has {name} = {value:g} MJ per normal m³, far below that of its "
                f"composition. If it is in kWh/m³, write {3.6 * value:.4g}. If not, give the "
                "composition in natural_gas."
            ]
    if faults := [f"Gas {x!r}: {fault}" for x in gas.gases for fault in gas_faults(gas._named(x))]:
        return faults
    top = gas.pressure_range[1]
    if gas.z(top) < 0.2:
        return [
            f"compressibility gives Z = {gas.z(top):.3g} at {top:g} bar: give α per bar, or lower "
            "pressure_max."
        ]
    return []
