"""Adding and removing gas components, and changing the gas."""

from collections.abc import Hashable, Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_hcng.inputs import derived, row_checks
from pypsa_hcng.kinds import kind_named
from pypsa_hcng.kinds.base import Kind
from pypsa_hcng.network import settings, tables
from pypsa_hcng.network.attributes import KIND, STATION, Schema
from pypsa_hcng.network.errors import format_names, refuse, suggestion


def _native_inputs(n: Network, component: str) -> set[str]:
    inputs = tables.inputs(n, component) - {"name"}
    if component == "Link":
        inputs |= {f"{stem}{port}" for stem in ("bus", "efficiency") for port in range(2, 10)}
    return inputs


def _unknown_attributes(n: Network, kind: Kind, attrs: Mapping[str, Any]) -> dict[str, str]:
    known = [*kind.schema.attributes, *sorted(_native_inputs(n, kind.schema.component)), STATION]
    return {
        name: f"{kind.name} sets {name!r} itself: use {kind.managed[name]}."
        if name in kind.managed
        else f"{kind.name} has no attribute {name!r}: {suggestion(name, known)}"
        for name in attrs
        if name not in kind.schema.attributes and (name in kind.managed or name not in known)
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


def _is_curve(n: Network, kind: Schema, names: pd.Index, name: str, value: Any) -> bool:
    """Whether a value is one of PyPSA's piecewise curves: a dict by load, or a table of points."""
    attribute = kind.attributes.get(name)
    if name not in n.c[kind.component].piecewise or (attribute and attribute.column != name):
        return False
    if isinstance(value, pd.DataFrame):
        return name in value.columns.get_level_values(-1) and len(value.columns) > 1
    by_load = isinstance(value, dict) and all(isinstance(key, Real) for key in value)
    return by_load and set(map(str, value)) != set(names)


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


def _with_defaults(kind: Kind, size: int, given: dict[str, Any]) -> dict[str, Any]:
    schema, initial = kind.schema, kind.initial_columns(given)
    defaults = {a.column: a.default for a in schema.attributes.values() if a.column != "bus2"}
    columns: dict[str, Any] = {KIND: kind.name, "carrier": schema.carrier}
    columns |= defaults | initial | given
    for column in ("p_nom", "efficiency", "efficiency2"):
        ours = column in schema.attributes or column in initial
        if ours and column in columns and np.ndim(columns[column]) < 2:
            # PyPSA would replace NaN, so an unset value is stored as one that we derived.
            values = np.broadcast_to(np.asarray(columns[column], dtype=float), size)
            columns[column] = np.where(np.isnan(values), 1.0, values)
            columns[tables.LAST_DERIVED + column] = np.where(np.isnan(values), 1.0, -1.0)
    if "p_min_pu" in given and kind.unlimited:  # a limit that is given counts as an edit
        columns.setdefault(tables.LAST_DERIVED + "p_min_pu", 1.0)
    if "bus2" in columns and schema.component == "Link":
        columns.setdefault("efficiency2", 1.0)
    if "p_nom_extendable" in columns and np.ndim(columns["p_nom_extendable"]) < 2:
        columns["p_nom_extendable"] = np.asarray(columns["p_nom_extendable"]).astype(bool)[()]
    return columns


def add(
    n: Network, kind_name: str, name: Any, suffix: str, overwrite: bool, attrs: dict[str, Any]
) -> pd.Index:
    """Add components of a kind, or leave the network as it was."""
    kind = kind_named(kind_name)
    schema = kind.schema
    single = bool(np.isscalar(name))
    stems = pd.Index([name] if single else list(name)).astype(str).rename("name")
    names = stems + suffix
    unknown = _unknown_attributes(n, kind, attrs)
    faults = list(unknown.values())
    attrs = {k: _unsuffixed(v, names, stems) for k, v in attrs.items() if k not in unknown}
    present = names.isin(tables.row_names(n.c[schema.component].static))
    clashing = names.duplicated() | (present & (not overwrite))
    if clashing.any():
        faults.append(
            f"{kind.name} {format_names(names[clashing])}: the name is already taken by a "
            f"{schema.component}. Choose another, or pass overwrite=True to replace it."
        )
    faults += [
        f"{kind.name} {format_names(names)}: give {one} or {other}, not both."
        for one, other in kind.exclusive
        if {one, other} <= attrs.keys()
    ]
    if names.empty or not names.is_unique:
        refuse(faults)
        return names
    curves = {k: v for k, v in attrs.items() if _is_curve(n, schema, stems, k, v)}
    attrs = {k: v for k, v in attrs.items() if k not in curves}
    static, series = _split(n, schema, stems, single, attrs, faults)
    for column, value in static.items():
        if isinstance(value, pd.DataFrame):
            static[column] = value.set_axis(names, axis=1)
    columns = _with_defaults(kind, len(names), static)
    stored = settings.load(n)
    with tables.transaction(n):
        if present.any():
            n.remove(schema.component, names[present])
        n.add(schema.component, names, **columns | curves)
        if "length" in schema.attributes:  # PyPSA turns a missing length into 0
            missing = names[np.isnan(np.broadcast_to(columns["length"], len(names)))]
            rows = tables.row_names(n.c[schema.component].static)
            tables.write(n, schema.component, rows.isin(missing), "length", np.nan)
        for column, frame in series.items():
            frame = frame.set_axis(names, axis=1)
            if n.has_scenarios:
                frame = pd.concat(dict.fromkeys(n.scenarios, frame), axis=1)
            tables.write_series(n, schema.component, column, frame)
        faults += row_checks.row_faults(n, schema, names)
        refuse(faults + row_checks.gap_faults(n, schema.component, n.snapshots, names))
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
    present = tables.row_names(tables.rows_of(n, kind.schema)).unique()
    faults = [
        f"There is no {kind.name} {missing!r}: {suggestion(missing, present)}"
        for missing in names.difference(present)
    ]
    refuse(faults + kind.removal_faults(n, names))
    stored = settings.load(n)
    with tables.transaction(n):
        kind.detach(n, names)
        n.remove(kind.schema.component, names)
        settings.save(n, stored)
        derived.refresh(n)


def set_gas(n: Network, changes: Mapping[str, Any]) -> None:
    """Change gas settings, and everything that follows from them."""
    stored = settings.load(n, settings.cleaned(changes))
    with tables.transaction(n):
        settings.save(n, stored)
        refuse(row_checks.gas_faults(settings.gas_of(n)))
        derived.refresh(n)


def add_gas(n: Network, name: Any, composition: Any, fossil: Any, properties: Any) -> None:
    """Name a further gas, or change one."""
    own = {"natural_gas": composition, "fossil": fossil, "properties": properties}
    set_gas(n, {"gases": {name if isinstance(name, Hashable) else None: own}})
