"""A PyPSA CSV folder as the dataset of a netCDF file, which PyPSA imports without any guessing.

PyPSA's CSV importer lets pandas guess. So the name "007" becomes 7, the flag "no" becomes true,
and the error value #N/A becomes a default.
"""

import json
import re
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from pypsa import Network

from pypsa_hcng.io.builder import errors_in
from pypsa_hcng.io.pypsa_files import snapshots, table, text_record
from pypsa_hcng.io.tables.cells import is_error
from pypsa_hcng.io.units import key
from pypsa_hcng.kinds import companions
from pypsa_hcng.network import tables
from pypsa_hcng.network.attributes import CONVERTED, EVERY_SCHEMA, KIND, SCHEMAS, STATION
from pypsa_hcng.network.errors import format_names, suggestion

#: Names of columns that PyPSA's netCDF layout takes for something else.
RESERVED = re.compile(r"t_|pw_|i$")
#: Stands before such a name while PyPSA imports it.
ESCAPE = "hcng column "
_SETTINGS = ("name", "pypsa_version", "_multi_invest", "srid")
#: The PyPSA component of each kind of row, with those that a gas component brings along.
_COMPONENTS = {name: schema.component for name, schema in SCHEMAS.items()} | {
    c.kind: c.component for c in vars(companions).values() if isinstance(c, companions.Companion)
}
_SORTS = {"string": "text", "geometry": "text", "boolean": "flag", "int": "int"}


class _Attributes:
    """The attributes that PyPSA and the attribute table give to one component."""

    def __init__(self, c: Any) -> None:
        defaults = c.defaults.drop("name", errors="ignore")
        #: "text", "flag", "int" or "number", by column.
        self.sorts = {name: _SORTS.get(sort, "number") for name, sort in defaults["type"].items()}
        given = defaults["status"].str.startswith("Input")
        #: PyPSA's numeric inputs for which a blank is not the same as the default.
        self.defaults = {
            name: default
            for name, default in defaults["default"][given].items()
            if self.sorts[name] in ("number", "int") and pd.notna(default)
        }
        self.ports = [name for name in ("bus", "bus0", "bus1") if name in self.sorts]
        self._native = set(self.sorts)
        self.kinds = [kind for kind, component in _COMPONENTS.items() if component == c.name]
        ours = {KIND: "text", STATION: "flag", CONVERTED: "flag"}
        for schema in EVERY_SCHEMA:
            for a in schema.attributes.values() if schema.component == c.name else ():
                sort = "flag" if a.type.startswith("flag") else "number"
                ours[a.column] = "text" if a.is_text else sort
        self.sorts = ours | self.sorts

    def sort(self, name: str) -> str | None:
        """What a column holds. A further port's, such as "efficiency2", is like the first's."""
        if name in self.sorts or "bus0" not in self.ports:
            return self.sorts.get(name)
        like = (re.sub(r"\d+", digit, name) for digit in ("1", ""))
        return next((self.sorts[other] for other in like if other in self._native), None)

    def is_ours(self, name: str) -> bool:
        return name in self.sorts and name not in self._native


class _Folder:
    """Reads a folder's files into the variables of a dataset."""

    def __init__(self, path: Path) -> None:
        self.path, self.record = path, text_record.read(path)
        self.files: dict[str, Path] = {}
        for file in sorted(path.iterdir()):
            if file.suffix.lower() == ".csv" and not file.name.startswith((".", "~$")):
                name, dash, series = file.stem.partition("-")
                if (other := self.files.setdefault(name.lower() + dash + series, file)) != file:
                    raise ValueError(f"it has both {other.name} and {file.name}: keep one.")
        self.variables: dict[str, Any] = {}
        self.snapshots = snapshots.Snapshots(pd.DataFrame(), ["now"])
        self.buses: pd.Index | None = None

    @contextmanager
    def opened(
        self, name: str, expected: Collection[str] = (), limited: bool = True
    ) -> Iterator[tuple[list[str], Iterator[table.Line]]]:
        """A file's header and rows. It then counts as read, and refusals name it."""
        with errors_in(file := self.files.pop(name)):
            rows = table.lines(file, self.record.verbatim, limited)
            yield table.with_header(rows, expected)

    def put(self, name: str, index: Any, columns: dict[str, Any]) -> None:
        dimension = name if name in ("snapshots", "investment_periods") else f"{name}_i"
        self.variables[dimension] = (dimension, index)
        for column, values in columns.items():
            escape = ESCAPE * bool(RESERVED.match(column))
            self.variables[f"{name}_{escape}{column}"] = (dimension, values)

    def settings(self) -> dict[str, Any]:
        """The attributes of the dataset."""
        found: dict[str, Any] = {
            name: json.dumps(text_record.read_json(self.path / f"{name}.json"))
            for name in ("meta", "crs")
        }
        if "network" in self.files:
            with self.opened("network", _SETTINGS) as (header, rows):
                table.check_header(header, _SETTINGS)
                frame = table.as_frame(header, islice(rows, 2))
                if len(frame) != 1:
                    raise ValueError("it must have a header and one row. Restore it, or remove it.")
                for name, (cell,) in frame.items():
                    sort = "text" if name in ("name", "pypsa_version") else table.sort_of([cell])
                    if cell:
                        found[f"network_{name}"] = table.column(frame, name, sort)[0]
        return found

    def time(self) -> None:
        """Read the snapshots and the investment periods."""
        if "snapshots" in self.files:
            known = (*snapshots.LEVELS, *snapshots.WEIGHTS)
            with self.opened("snapshots", known) as (header, rows):
                table.check_header(header, known)
                is_text = self.record.columns.get("snapshots", {})
                self.snapshots = snapshots.read(table.as_frame(header, rows), is_text)
            frame = self.snapshots.frame
            self.put("snapshots", frame.index, {name: frame[name].to_numpy() for name in frame})
        if "investment_periods" in self.files:
            with self.opened("investment_periods", ("period", "objective", "years")) as (
                header,
                rows,
            ):
                table.check_header(header, ("objective", "years"))
                frame = table.as_frame(header, rows)
                first = "period" if "period" in frame else frame.columns[0]
                weights = {c: snapshots.weights(frame, c) for c in frame if c != first}
                self.put("investment_periods", table.column(frame, first, "int"), weights)

    def static(self, name: str, attributes: _Attributes) -> pd.Index:
        """Read a component's table, and return the names of its rows."""
        if name not in self.files:
            return pd.Index([])
        own, file = self.record.columns.get(name, {}), self.files[name]
        with self.opened(name, ["name", *attributes.sorts]) as (header, rows):
            table.check_header(header, attributes.sorts, own)
            frame = table.as_frame(header, rows)
            if frame.empty:
                return pd.Index([])
            first = _name_column(frame, attributes)
            names = pd.Index(frame[first], dtype=object)
            table.refuse_cells(
                frame, first, (names == "") | names.duplicated(), "Give each row a name of its own."
            )
            columns = {}
            for column in frame:
                known = "text" if column == first else attributes.sort(column)
                if known == "text" or column.startswith("hcng_"):
                    wrong = frame[column].map(is_error) & ~frame[column].isin(self.record.verbatim)
                    table.refuse_cells(
                        frame, column, wrong, "That is a spreadsheet's error: mend it."
                    )
                sort = known or ("text" if own.get(column) else table.sort_of(frame[column]))
                values = table.column(frame, column, sort)
                if sort != "text" and attributes.is_ours(column):
                    values = values.astype(float)
                if column in attributes.defaults and (blank := pd.isna(values)).any():
                    warnings.warn(
                        f"{file}: {column} is blank for {format_names(names[blank])}, and so has "
                        f"its default of {attributes.defaults[column]:g}.",
                        stacklevel=2,
                    )
                columns[column] = values
            self._check_ports(frame, attributes)
            _check_kinds(frame, attributes)
        del columns[first]
        self.put(name, names.to_numpy(), columns)
        return names

    def _check_ports(self, frame: pd.DataFrame, attributes: _Attributes) -> None:
        for port in attributes.ports:
            if port not in frame:
                raise ValueError(f"it has no column {port!r}. Add it.")
        for port in tables.ports(frame) if attributes.ports else ():
            unused = (frame[port] == "") & (port not in attributes.ports)
            mend = "buses.csv has no such bus: add it, or mend the name."
            table.refuse_cells(frame, port, ~frame[port].isin(self.buses) & ~unused, mend)

    def series(self, stem: str, names: pd.Index, attributes: _Attributes) -> None:
        """Read a time series. It has no size limit but that of its components and snapshots."""
        (name, _, attribute), file = stem.partition("-"), self.files[stem]
        with self.opened(stem, names, limited=False) as (header, rows):
            meant = {key(known): known for known in attributes.sorts}.get(key(attribute), attribute)
            if meant != attribute and attributes.sort(attribute) is None:
                raise ValueError(f"its attribute is {meant!r}: name it {name}-{meant}.csv.")
            table.check_header(header, ())
            at = [i for i, column in enumerate(header) if column and i]
            columns = [header[i] for i in at]
            _require_rows(columns, names, name)
            if header[0] in names and header[0] not in ("name", *snapshots.LEVELS):
                raise ValueError(
                    f"it starts with the column {header[0]!r}: put the snapshots first."
                )
            sort = "flag" if attributes.sort(attribute) == "flag" else "number"
            needed, keys, found = attribute in attributes.defaults, [], []
            for line, row in islice(rows, len(self.snapshots.keys) + 1):
                texts = [row[i] for i in at]
                if sum(map(bool, row[1:])) > sum(map(bool, texts)):
                    raise ValueError(f"line {line} has a value under no heading. Name its column.")
                keys.append(row[0])
                found.append(table.values(texts, sort, partial(_place, line, columns)))
                for i in np.flatnonzero(np.isnan(found[-1]) & needed):
                    raise ValueError(f"line {line}: {columns[i]} has no value. Give a number.")
            order = snapshots.order(self.snapshots, keys, str(file))
        variable = f"{name}_t_{attribute}"
        self.variables[f"{variable}_i"] = (f"{variable}_i", np.array(columns, dtype=object))
        self.variables[variable] = (("snapshots", f"{variable}_i"), np.array(found)[order])

    def piecewise(self, stem: str, names: pd.Index) -> None:
        """Read a table of breakpoints, whose two header rows are the name and the attribute."""
        name, _, attribute = stem.removesuffix("-pw").partition("-")
        with self.opened(stem, names) as (header, rows):
            at = [i for i, column in enumerate(header) if column and i]
            second = next(rows, (0, header))[1]
            _require_rows([header[i] for i in at], names, name)
            labels = [f"{second[i]} of {header[i]}" for i in at]
            table.check_header(labels, ())
            frame = table.as_frame(labels, ((line, [row[i] for i in at]) for line, row in rows))
            frame = frame[(frame != "").any(axis=1)]  # pandas writes a row for the index's name
            points = np.column_stack([table.column(frame, label, "number") for label in labels])
        variable = f"{name}_pw_{attribute}"
        levels = [[header[i] for i in at], [second[i] for i in at]]
        columns = pd.MultiIndex.from_arrays(levels, names=[f"{variable}_i", f"{variable}_attr_i"])
        curves = pd.DataFrame(points, columns=columns).rename_axis(f"{variable}_breakpoint")
        self.variables[variable] = curves.stack(columns.names, future_stack=True).to_xarray()


def _place(line: int, columns: list[str], i: int) -> str:
    return f"line {line}: {columns[i]}"


def _name_column(frame: pd.DataFrame, attributes: _Attributes) -> str:
    """PyPSA takes the first column for the names, whatever its heading."""
    if "name" in frame:
        return "name"
    if frame.columns[0] in attributes.sorts:
        raise ValueError(f"it starts with the column {frame.columns[0]!r}: add a column 'name'.")
    return next((column for column in frame if key(column) == "name"), frame.columns[0])


def _check_kinds(frame: pd.DataFrame, attributes: _Attributes) -> None:
    """A misspelt kind would leave a pipe a plain Link, which carries gas without any pressure."""
    for kind in set(frame.get(KIND, ())) - {"", *attributes.kinds}:
        mend = f"That is no kind of this table: {suggestion(kind, attributes.kinds)}"
        table.refuse_cells(frame, KIND, frame[KIND] == kind, mend)


def _require_rows(columns: list[str], names: pd.Index, name: str) -> None:
    for column in pd.Index(columns).difference(names):
        raise ValueError(
            f"it has a column {column!r}, but {name}.csv has no row of that name. Remove the "
            f"column, or rename it: {suggestion(column, names[:1000])}"
        )


def as_dataset(n: Network, path: Path) -> xr.Dataset:
    """The tables of a folder, for the empty network `n` to import."""
    folder = _Folder(path)
    settings = folder.settings()
    folder.time()
    for c in sorted(n.components.values(), key=lambda c: c.name != "Bus"):
        stems = [stem for stem in folder.files if stem.startswith(f"{c.list_name}-")]
        if c.name != "Bus" and not stems and c.list_name not in folder.files:
            continue
        attributes = _Attributes(c)
        names = folder.static(c.list_name, attributes)
        if c.name == "Bus":
            if names.empty:
                raise ValueError("it has no buses: give a network that PyPSA saved.")
            folder.buses = names
        for stem in stems:
            if stem.endswith("-pw"):
                folder.piecewise(stem, names)
            elif re.fullmatch(r"\w+-\w+", stem):
                folder.series(stem, names, attributes)
    if folder.files:
        unread = format_names(file.name for file in folder.files.values())
        warnings.warn(
            f"{path}: these are no tables of PyPSA, and are not read: {unread}.", stacklevel=2
        )
    return xr.Dataset(folder.variables, attrs=settings)
