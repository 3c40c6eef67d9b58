"""Reading and writing our columns of PyPSA's tables.

Files and PyPSA's own operations drop columns, turn flags into floats and empty text into NaN.
Every read goes through here and gets the attribute's default in their place.
"""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_hcng.network.attributes import KIND, PLAIN, Attribute, Schema

#: From pandas 3 on, a shallow copy is safe from later writes, and costs no memory.
_DEEP = int(pd.__version__.split(".")[0]) < 3

#: Stands for "no limit" in a capacity, in MW; statistics cannot sum an infinite one.
UNLIMITED = 1e9
#: This prefix and a column's name hold the value that we last wrote, to detect the user's edits.
LAST_DERIVED = "hcng_derived_"


class Storage(NamedTuple):
    """PyPSA's column names for one sort of storage."""

    level: str
    initial: str
    cyclic: str
    held: str
    size: str


STORAGE = {
    "Store": Storage("e", "e_initial", "e_cyclic", "e_set", "e_nom"),
    "StorageUnit": Storage(
        "state_of_charge",
        "state_of_charge_initial",
        "cyclic_state_of_charge",
        "state_of_charge_set",
        "p_nom",
    ),
}


def text(static: pd.DataFrame, column: str) -> np.ndarray:
    """A text column, with "" where it is unset."""
    if column not in static:
        return np.full(len(static), "", dtype=object)
    return static[column].to_numpy(dtype=object, na_value="")


def numbers(static: pd.DataFrame, column: str, default: float = np.nan) -> np.ndarray:
    """A numeric or flag column, with the default where it is unset."""
    if column not in static:
        return np.full(len(static), default)
    series = static[column]
    if not pd.api.types.is_numeric_dtype(series):
        words = {"True": 1.0, "False": 0.0}
        series = pd.to_numeric(series.map(lambda v: words.get(v, v)), errors="coerce")
    values = series.to_numpy(dtype=float, na_value=np.nan)
    return np.where(np.isnan(values), default, values)


def read(static: pd.DataFrame, attribute: Attribute) -> np.ndarray:
    """The static values of an attribute."""
    if attribute.is_text:
        return text(static, attribute.column)
    return numbers(static, attribute.column, attribute.default)


def row_names(static: pd.DataFrame) -> pd.Index:
    """The name of each row; in a stochastic network names repeat for each scenario."""
    names = static.index.get_level_values(-1)
    return names if len(names) else names.astype(object)


def is_kind(static: pd.DataFrame, *kinds: str) -> np.ndarray:
    """Mask of the rows of the given kinds."""
    if KIND not in static:
        return np.zeros(len(static), bool)
    marks = np.asarray(static[KIND].array, dtype=object)
    return np.logical_or.reduce([marks == kind for kind in kinds])


def is_shedding(carriers: Any) -> np.ndarray:
    """Mask of the carriers that mark a Generator as unserved demand rather than a supply."""
    names = pd.Series(carriers, dtype=object).astype(str)
    return names.str.contains(r"shed|^load$", case=False).to_numpy(bool)


def rows_of(n: Network, kind: Schema) -> pd.DataFrame:
    """The PyPSA rows of a kind."""
    static = n.c[kind.component].static
    return static if kind.name in PLAIN else static[is_kind(static, kind.name)]


def write(n: Network, component: str, mask: np.ndarray, column: str, values: Any) -> None:
    """Set a static column on the masked rows. `values` is a scalar or spans all rows."""
    if not mask.any():
        return
    static = n.c[component].static
    is_text = np.asarray(values).dtype.kind in "OU"
    old = text(static, column) if is_text else numbers(static, column)
    new = np.where(mask, values, old)
    if column in static and pd.Series(new).equals(pd.Series(old)):
        return
    static[column] = new.astype(bool) if column in static and static[column].dtype == bool else new


def assign(n: Network, component: str, column: str, values: pd.Series) -> None:
    """Set a static column on the rows that index `values`."""
    static = n.c[component].static
    if len(values):
        whole = values.reindex(static.index)
        old = static.get(column, whole)
        merged = old.astype(object).mask(static.index.isin(values.index), whole.astype(object))
        static[column] = merged.infer_objects() if values.dtype.kind in "fiub" else merged


def write_series(n: Network, component: str, column: str, frame: pd.DataFrame) -> None:
    """Set the time series of some rows, and keep those of the others."""
    dynamic = n.c[component].dynamic
    if column in dynamic and not dynamic[column].empty:
        kept = dynamic[column].drop(columns=frame.columns, errors="ignore")
        frame = pd.concat([kept, frame], axis=1)
    dynamic[column] = frame.rename_axis(columns=n.c[component].static.index.names)


def drop_series(n: Network, component: str, column: str, rows: pd.Index) -> None:
    """Let some rows fall back to their static value."""
    dynamic = n.c[component].dynamic
    if column in dynamic and dynamic[column].columns.isin(rows).any():
        dynamic[column] = dynamic[column].loc[:, ~dynamic[column].columns.isin(rows)]


def series_of(n: Network, component: str, column: str, rows: pd.Index) -> pd.DataFrame:
    """The time series that exist for some rows."""
    frame = n.c[component].dynamic.get(column)
    if frame is None or not len(frame.columns):
        return pd.DataFrame(index=n.snapshots, columns=rows[:0], dtype=float)
    return frame.loc[:, frame.columns.isin(rows)]


def dense(n: Network, component: str, column: str, rows: pd.Index) -> pd.DataFrame:
    """A (snapshot, row) frame of a column: the series where there is one, else the static value."""
    static = n.c[component].static
    values = np.tile(numbers(static, column)[static.index.get_indexer(rows)], (len(n.snapshots), 1))
    series = series_of(n, component, column, rows)
    if len(series.columns):
        values[:, rows.get_indexer(series.columns)] = series.reindex(n.snapshots).to_numpy(float)
    return pd.DataFrame(values, n.snapshots, rows)


def write_dense(n: Network, component: str, column: str, frame: pd.DataFrame) -> None:
    """Write a (snapshot, row) frame: static values where they do not change, else series."""
    index, values = n.c[component].static.index, frame.to_numpy(float)
    first = np.full(len(index), np.nan)
    first[index.get_indexer(frame.columns)] = values[0]
    write(n, component, index.isin(frame.columns), column, first)
    drop_series(n, component, column, frame.columns)
    same = (values == values[0]) | (np.isnan(values) & np.isnan(values[0]))
    if not same.all():
        write_series(n, component, column, frame.loc[:, ~same.all(axis=0)])


def scale(n: Network, component: str, mask: np.ndarray, column: str, factor: np.ndarray) -> None:
    """Multiply a column, and its series, on the masked rows. `factor` spans all rows."""
    static = n.c[component].static
    series = series_of(n, component, column, static.index[mask])
    write(n, component, mask, column, numbers(static, column) * factor)
    if len(series.columns):
        write_series(
            n, component, column, series * factor[static.index.get_indexer(series.columns)]
        )


def ports(static: pd.DataFrame) -> list[str]:
    """The columns that name a bus."""
    return [column for column in static if str(column).rstrip("0123456789") == "bus"]


def coefficient(component: str, port: str) -> str:
    """The column that gives the flow at a port such as "bus2"."""
    if component == "Process":
        return f"rate{port[3:]}"
    return "efficiency" if port == "bus1" else f"efficiency{port[3:]}"


def inputs(n: Network, component: str) -> set[str]:
    """The names of PyPSA's own input attributes of a component."""
    status = n.c[component].defaults["status"]
    return {name for name, word in status.items() if word.startswith("Input")}


def has_gas(n: Network) -> bool:
    """Whether the network has a row of one of our kinds."""
    return any((text(c.static, KIND) != "").any() for c in n.components)


def add_port(n: Network, component: str, port: str) -> None:
    """Let PyPSA give a table the columns of a further port, such as "bus2"."""
    if port not in n.c[component].static:
        bus = row_names(n.c.buses.static)[0]
        n.add(component, "hcng placeholder", bus0=bus, bus1=bus, **{port: ""})
        n.remove(component, "hcng placeholder")


def table(n: Network, kind: Schema) -> pd.DataFrame:
    """One kind's static attributes under their public names, then the rest of its rows."""
    rows = rows_of(n, kind)
    shown = pd.DataFrame({a.name: read(rows, a) for a in kind.attributes.values()}, rows.index)
    flags = [a.name for a in kind.attributes.values() if a.type.startswith("flag")]
    shown[flags] = shown[flags].astype(bool)
    further = ("x", "y", "carrier", "active", "marginal_cost", "capital_cost", "p_nom_opt")
    return shown.join(rows[[column for column in further if column in rows]])


def _copied(frames: dict[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
    return {name: frame.copy(_DEEP) for name, frame in frames.items()}


@contextmanager
def transaction(n: Network, keep: bool = True) -> Iterator[None]:
    """Put the network's tables back as they were if the block fails, or always if not `keep`."""
    meta = copy.deepcopy(n.meta)
    saved = [
        (c, c.ctype, c.static.copy(_DEEP), _copied(c.dynamic), _copied(c.piecewise))
        for c in n.components.values()
        if c.name not in ("Shape", "LineType", "TransformerType")
    ]
    done = False
    try:
        yield
        done = keep
    finally:
        if not done:
            n.meta = meta
            for c, ctype, static, dynamic, piecewise in saved:
                c.ctype, c.static = ctype, static
                for frames, old in ((c.dynamic, dynamic), (c.piecewise, piecewise)):
                    frames.clear()
                    frames.update(old)
