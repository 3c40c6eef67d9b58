"""Opening PyPSA's own netCDF files and CSV folders, with a plain message if they are damaged.

PyPSA's CSV importer takes a table that a spreadsheet has saved with semicolons, a title or empty
rows for other data, without a word. So it gets a tidied copy of each table.
"""

import csv
import io
import re
import shutil
import tempfile
import warnings
from pathlib import Path

from pypsa import Network

from pypsa_hcng.io.files import read_text
from pypsa_hcng.network.attributes import GENERATOR, SCHEMAS

#: Files of which every folder that PyPSA exports has one, and a folder of gas tables none.
_PYPSA_FILES = ("network.csv", "snapshots.csv", "buses.csv")


def recognises(path: Path) -> bool:
    """Whether the path is a netCDF file or a PyPSA CSV folder."""
    if path.is_dir():
        return any((path / name).is_file() for name in _PYPSA_FILES)
    return path.suffix.lower() == ".nc"


def _rows(path: Path) -> list[list[str]]:
    """The cells of a table with commas, without empty lines."""
    text, warning = read_text(path)
    if warning:
        warnings.warn(warning, stacklevel=2)
    reader = csv.reader(io.StringIO(text), skipinitialspace=True)
    rows: list[list[str]] = []
    for row in ([cell.strip() for cell in cells] for cells in reader):
        if not any(row):
            continue
        if not rows and len(row) == 1 and set(row[0]) & set(";\t|"):
            raise ValueError(f"{path} does not have commas between its columns: save it with them.")
        if rows and len(row) != len(rows[0]):
            raise ValueError(
                f"{path}, line {reader.line_num}: {len(row)} cells under a header of "
                f"{len(rows[0])}. Start with the header, and give every row all its cells."
            )
        rows.append(row)
    columns = [column for column in zip(*rows, strict=True) if any(column)]
    return [list(row) for row in zip(*columns, strict=True)]


def _names_first(path: Path, rows: list[list[str]], known: set[str]) -> list[list[str]]:
    """PyPSA takes the first column of a component table for the names, whatever its heading."""
    header = rows[0]
    if "name" not in header and any("name" in row and known & set(row) for row in rows[1:]):
        raise ValueError(f"{path} has other rows above its header: remove them.")
    if "name" not in header and header[0] in known:
        raise ValueError(f"{path} starts with the column {header[0]!r}: add a column 'name'.")
    at = header.index("name") if "name" in header else 0
    return [[row[at], *row[:at], *row[at + 1 :]] for row in rows]


def _check_header(path: Path, header: list[str], known: set[str]) -> None:
    """Refuse a column that PyPSA would keep as the user's own, leaving a default in its place."""
    for name in header:
        if name and header.count(name) > 1:
            raise ValueError(f"{path} has the column {name!r} twice: remove one.")
        meant = re.sub(r"[\s-]+", "_", name.lower())
        if meant in known and meant not in header:
            raise ValueError(f"{path} has the column {name!r}: write it as {meant!r}.")


def _tidy(n: Network, folder: Path, copy: Path) -> None:
    known = {c.list_name: set(c.defaults.index) - {"name"} for c in n.components.values()}
    for kind in (*SCHEMAS.values(), GENERATOR):
        known[n.c[kind.component].list_name] |= {a.column for a in kind.attributes.values()}
    for path in folder.glob("*.json"):
        shutil.copyfile(path, copy / path.name)
    names: dict[str, set[str]] = {}
    for path in sorted(folder.glob("*.csv"), key=lambda path: path.stem):  # series come second
        table, _, series = path.stem.partition("-")
        if table not in {*known, "network", "snapshots", "investment_periods"}:
            continue
        rows = _rows(path)
        if not rows:
            continue
        if table == "snapshots":
            _check_header(path, rows[0], {"snapshot", "period", "timestep", *n.snapshot_weightings})
        elif table in known and not series:
            _check_header(path, rows[0], known[table])
            rows = _names_first(path, rows, known[table])
            names[table] = {row[0] for row in rows[1:]}
        elif table in known and not series.endswith("-pw"):  # piecewise tables repeat their names
            _check_header(path, rows[0], set())
            for name in sorted(set(rows[0][1:]) - names.get(table, set())):
                raise ValueError(
                    f"{path} has a column {name!r}, but {table}.csv has no row of that name: "
                    "rename or remove the column."
                )
        with (copy / path.name).open("w", encoding="utf-8", newline="") as file:
            csv.writer(file).writerows(rows)


def _flags_to_numbers(n: Network) -> None:
    """Make numbers of flags with blank cells, which come as bool and text that netCDF refuses."""
    for c in n.components:
        for name, column in c.static.items():
            if column.dtype == object and set(map(type, column[column != ""])) == {bool}:
                c.static[name] = column.mask(column == "").astype(float)


def read(path: Path) -> Network:
    """The network in a netCDF file or a CSV folder."""
    n = Network()
    with tempfile.TemporaryDirectory() as copy, warnings.catch_warnings():
        for category in (DeprecationWarning, FutureWarning, ResourceWarning):
            warnings.simplefilter("ignore", category)
        if path.is_dir():
            _tidy(n, path, Path(copy))
        try:
            n.import_from_csv_folder(copy) if path.is_dir() else n.import_from_netcdf(path)
        except Exception as error:  # PyPSA lets through whatever pandas or xarray raise
            reason = str(error).splitlines()[0].split(". ")[0] if str(error) else repr(error)
            raise ValueError(
                f"{path} cannot be read as a PyPSA network ({reason}). Give a file or folder "
                "that n.export_to_netcdf or n.export_to_csv_folder wrote."
            ) from error
    if n.c.buses.static.empty:
        raise ValueError(f"{path} has no buses: give a network that PyPSA saved.")
    _flags_to_numbers(n)
    return n
