"""Adding and removing gas components, and changing the gas."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_hcng.inputs import derived, row_checks
from pypsa_hcng.kinds import companions
from pypsa_hcng.network import settings, tables
from pypsa_hcng.network.attributes import KIND, STATION, Schema, kind_named
from pypsa_hcng.network.errors import format_names, refuse, suggestion

_TWO_WAY = ("Pipeline", "Valve", "Resistor")
#: PyPSA attributes that `derived` overwrites, and what sets them.
_TAKEN = {
    "Pipeline": {"efficiency": "a Compressor's fuel_share"},
    "Valve": {"p_min_pu": "open", "p_max_pu": "open"},
    "Compressor": {"efficiency2": "drive and efficiency"},
    "Methanator": {"efficiency2": "power_share, or bus3 and efficiency3 for a further port"},
    "MixingZone": {"rate0": "h2_fraction", "rate1": "h2_fraction", "rate2": "h2_fraction"},
    "HydrogenStorage": {
        "p_nom": "e_nom in MWh, with charge_rate and discharge_rate",
        "max_hours": "e_nom and level_max",
        "p_max_pu": "discharge_rate",
        "p_min_pu": "charge_rate",
        "state_of_charge_initial": "level_start",
        "cyclic_state_of_charge": "level_start and level_end",
    },
}


def _native_inputs(n: Network, kind: Schema) -> set[str]:
    defaults = n.c[kind.component].defaults
    inputs = set(defaults.index[defaults.status.str.startswith("Input")]) - {"name"}
    if kind.component == "Link":
        inputs |= {f"{stem}{port}" for stem in ("bus", "efficiency") for port in range(2, 10)}
    return inputs


def _unknown_attributes(n: Network, kind: Schema, attrs: Mapping[str, Any]) -> dict[str, str]:
    known = [*kind.attributes, *sorted(_native_inputs(n, kind)), STATION]
    taken = _TAKEN.get(kind.name, {})
    return {
        name: f"{kind.name} sets {name!r} itself: use {taken[name]}."
        if name in taken
        else f"{kind.name} has no attribute {name!r}: {suggestion(name, known)}"
        for name in attrs
        if name in taken or name not in known
    }


def _as_series(n: Network, names: pd.Index, single: bool, value: Any) -> pd.DataFrame | None:
    """The value as a (snapshot, name) frame if `n.add` would take it for a time series."""
    if np.ndim(value) < (1 if single else 2):
        return None
    if isinstance(value, pd.Series | pd.DataFrame) and not value.index.equals(n.snapshots):
        raise ValueError("its index is not the network's snapshots")
    if isinstance(value, pd.DataFrame) and not single:
        labels = pd.Index(value.columns).astype(str)
        if set(labels) != set(names):
            raise ValueError("its columns are not the names of the components")
        value = value.set_axis(labels, axis=1)[names]
    values = np.asarray(value, dtype=float)
    if len(values) != len(n.snapshots) or values.size != len(values) * len(names):
        raise ValueError(f"it has shape {values.shape} for {len(n.snapshots)} snapshots")
    return pd.DataFrame(values.reshape(len(values), -1), n.snapshots, names)


def _as_static(names: pd.Index, value: Any, is_text: bool | None) -> np.ndarray:
    """One value a name: text, numbers, or with `is_text` None whatever was given."""
    if isinstance(value, Mapping):
        value = pd.Series(value)
    if isinstance(value, pd.Series):
        if set(value.index.astype(str)) != set(names):
            raise ValueError("its index is not the names of the components")
        value = value.set_axis(value.index.astype(str))[names]
    if np.ndim(value) and len(value) not in (1, len(names)):
        raise ValueError(f"it has {len(value)} values for {len(names)} components")
    dtype = float if is_text is False else object
    values = np.broadcast_to(np.asarray(value, dtype=dtype), len(names))
    if is_text:
        return np.array(["" if pd.isna(v) else str(v) for v in values], dtype=object)
    return values.copy()


def _unsuffixed(value: Any, names: pd.Index, stems: pd.Index) -> Any:
    """Labels may carry the suffix or not, as in `n.add`."""
    if isinstance(value, pd.DataFrame) and set(value.columns) == set(names):
        return value[names].set_axis(stems, axis=1)
    if isinstance(value, pd.Series) and set(value.index) == set(names):
        return value[names].set_axis(stems)
    return value


def _split(
    n: Network,
    kind: Schema,
    names: pd.Index,
    single: bool,
    attrs: dict[str, Any],
    faults: list[str],
) -> tuple[dict[str, Any], dict[str, pd.DataFrame]]:
    """Broadcast the attributes into static columns and time series, leaving out the faulty."""
    static, series = {}, {}
    for name, value in attrs.items():
        attribute = kind.attributes.get(name)
        try:
            if attribute is None:
                frame = _as_series(n, names, single, value)
                if frame is None and np.ndim(value):
                    value = pd.Series(_as_static(names, value, None)).infer_objects().to_numpy()
                static[name] = value if frame is None else frame
                continue
            if single and not attribute.varies and np.ndim(value) and np.size(value) == 1:
                value = np.ravel(value)[0]
            frame = None if attribute.is_text else _as_series(n, names, single, value)
            if frame is None:
                static[attribute.column] = _as_static(names, value, attribute.is_text)
            elif attribute.varies:
                series[attribute.column] = frame
            else:
                raise ValueError("it cannot vary over time")
        except (TypeError, ValueError) as error:
            unit = f" in {attribute.unit}" if attribute and attribute.unit else ""
            faults.append(
                f"{kind.name} {format_names(names)}: {name} is refused, as {error}. "
                f"Give one value{unit}, or one for each component."
            )
    return static, series


def _with_defaults(n: Network, kind: Schema, size: int, given: dict[str, Any]) -> dict[str, Any]:
    columns: dict[str, Any] = {KIND: kind.name, "carrier": kind.carrier}
    if kind.name in _TWO_WAY:
        columns["p_min_pu"] = -1.0
    for attribute in kind.attributes.values():
        if attribute.column != "bus2":
            columns[attribute.column] = attribute.default
    columns |= given
    open_ended: list[str] = [
        c for c in ("p_nom", "efficiency") if c in kind.attributes and c in columns
    ]
    if kind.name == "GasTurbine":
        columns.setdefault("p_nom", np.nan if "p_nom_el" in given else 0.0)
        open_ended.append("p_nom")
        if "bus2" in given:
            columns.setdefault("efficiency2", np.nan)
            open_ended.append("efficiency2")
    for column in open_ended:
        if np.ndim(columns[column]) < 2:
            values = np.broadcast_to(np.asarray(columns[column], dtype=float), size)
            for name, mark in derived.unset(column).items():
                columns[name] = np.where(np.isnan(values), mark, values if name == column else -1)
    if kind.name == "MixingZone":
        columns["rate2"] = 0.0
    if "bus2" not in columns and np.any(np.asarray(given.get("compression_share", 0)) > 0):
        columns["bus2"] = ""
    if "bus2" in columns and kind.component == "Link":
        columns.setdefault("efficiency2", 1.0)
    if "p_nom_extendable" in columns and np.ndim(columns["p_nom_extendable"]) < 2:
        columns["p_nom_extendable"] = np.asarray(columns["p_nom_extendable"]).astype(bool)[()]
    return columns


def add(
    n: Network, kind_name: str, name: Any, suffix: str, overwrite: bool, attrs: dict[str, Any]
) -> pd.Index:
    """Add components of a kind, or leave the network as it was."""
    kind = kind_named(kind_name)
    single = bool(np.isscalar(name))
    stems = pd.Index([name] if single else list(name)).astype(str).rename("name")
    names = stems + suffix
    unknown = _unknown_attributes(n, kind, attrs)
    faults = list(unknown.values())
    attrs = {k: _unsuffixed(v, names, stems) for k, v in attrs.items() if k not in unknown}
    present = names.isin(tables.row_names(n.c[kind.component].static))
    clashing = names.duplicated() | (present & (not overwrite))
    if clashing.any():
        faults.append(
            f"{kind.name} {format_names(names[clashing])}: the name is already taken by a "
            f"{kind.component}. Choose another, or pass overwrite=True to replace it."
        )
    if kind.name == "GasTurbine" and {"p_nom", "p_nom_el"} <= attrs.keys():
        faults.append(f"GasTurbine {format_names(names)}: give p_nom_el or p_nom, not both.")
    if names.empty or not names.is_unique:
        refuse(faults)
        return names
    static, series = _split(n, kind, stems, single, attrs, faults)
    for column, value in static.items():
        if isinstance(value, pd.DataFrame):
            static[column] = value.set_axis(names, axis=1)
    columns = _with_defaults(n, kind, len(names), static)
    stored = settings.load(n)
    with tables.transaction(n):
        if present.any():
            n.remove(kind.component, names[present])
        n.add(kind.component, names, **columns)
        if kind.name == "Pipeline":  # PyPSA turns a missing length into 0
            rows = tables.row_names(n.c.links.static)
            missing = names[np.isnan(np.broadcast_to(columns["length"], len(names)))]
            tables.write(n, "Link", rows.isin(missing), "length", np.nan)
        for column, frame in series.items():
            frame = frame.set_axis(names, axis=1)
            if n.has_scenarios:
                frame = pd.concat(dict.fromkeys(n.scenarios, frame), axis=1)
            tables.write_series(n, kind.component, column, frame)
        faults += row_checks.row_faults(n, kind, names)
        refuse(faults + row_checks.gap_faults(n, kind.component, n.snapshots, names))
        settings.save(n, stored)
        derived.refresh(n)
    return names


def mark(n: Network, kind: Schema, names: pd.Index, values: Any) -> None:
    """Make existing PyPSA rows components of a kind. `values` has a Series for each attribute."""
    tables.assign(n, kind.component, KIND, pd.Series(kind.name, names, object))
    for name in values:
        tables.assign(n, kind.component, kind.attributes[name].column, values[name])


def remove(n: Network, kind_name: str, name: Any) -> None:
    """Remove components of a kind with their companion rows."""
    kind = kind_named(kind_name)
    names = pd.Index([name] if np.isscalar(name) else list(name)).astype(str)
    present = tables.row_names(tables.rows_of(n, kind)).unique()
    faults = [
        f"There is no {kind.name} {missing!r}: {suggestion(missing, present)}"
        for missing in names.difference(present)
    ]
    if kind.name == "GasBus":
        faults += row_checks.attached_to(n, names)
    refuse(faults)
    stored = settings.load(n)
    with tables.transaction(n):
        if kind.name == "Pipeline":
            companions.remove_meters(n, names)
        n.remove(kind.component, names)
        settings.save(n, stored)
        derived.refresh(n)


def set_gas(n: Network, changes: Mapping[str, Any]) -> None:
    """Change gas settings, and everything that follows from them."""
    stored = settings.load(n, settings.cleaned(changes))
    with tables.transaction(n):
        settings.save(n, stored)
        refuse(row_checks.gas_faults(settings.gas_of(n)))
        derived.refresh(n)
