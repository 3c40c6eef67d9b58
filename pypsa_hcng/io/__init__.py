"""Readers of other tools' files, and the choice of the reader for a path."""

import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Any

from pypsa import Network

from pypsa_hcng.io import pypsa_files
from pypsa_hcng.io.files import PathLike, existing
from pypsa_hcng.io.gaslib import read_gaslib
from pypsa_hcng.io.matgas import read_matgas
from pypsa_hcng.io.pandapipes import read_pandapipes
from pypsa_hcng.io.tables import read_tables
from pypsa_hcng.io.tables.finder import TABLE_SUFFIXES

READERS: dict[str, Callable[..., Network]] = {
    "gaslib": read_gaslib,
    "matgas": read_matgas,
    "pandapipes": read_pandapipes,
    "tables": read_tables,
    "pypsa": pypsa_files.read,
}
_BY_SUFFIX = {
    ".net": "gaslib",
    ".m": "matgas",
    ".json": "pandapipes",
    ".nc": "pypsa",
} | dict.fromkeys(TABLE_SUFFIXES, "tables")


def _gaslib_file_in(folder: Path) -> Path | None:
    nets = [file for file in folder.iterdir() if file.suffix.lower() == ".net"]
    if len(nets) > 1:
        raise ValueError(f"{folder} has {len(nets)} GasLib networks: give one of the .net files.")
    return nets[0] if nets else None


def read_any(path: PathLike, *, format: str | None = None, **options: Any) -> Network:
    """Read a network with the reader that its suffix, or `format`, names.

    A folder holds PyPSA's tables, one GasLib network, or gas tables. A GasLib network takes the
    `.scn` file of the same name beside it, unless `scn` is given. `options` go to the reader.
    """
    path = Path(path).expanduser()
    if format is not None and format not in READERS:
        raise ValueError(f"format is {format!r}: use one of {', '.join(READERS)}.")
    if format is None and path.exists() and pypsa_files.recognises(path):
        format = "pypsa"
    if path.is_dir() and format in (None, "gaslib"):
        path = _gaslib_file_in(path) or path
    if format is None and path.suffix.lower() == ".scn":
        path, options = path.with_suffix(".net"), {"scn": existing(path)} | options
    format = format or (
        "tables" if path.is_dir() else _BY_SUFFIX.get(existing(path).suffix.lower())
    )
    if format is None:
        raise ValueError(
            f"{path}: no reader takes the suffix {path.suffix!r}. They take "
            f"{', '.join(_BY_SUFFIX)} and folders of tables."
        )
    reader = READERS[format]
    for name in options.keys() - inspect.signature(reader).parameters.keys():
        raise ValueError(f"{path} is read as {format}, which has no option {name}: leave it out.")
    if format == "gaslib" and "scn" not in options:
        beside = (path.with_suffix(suffix) for suffix in (".scn", ".SCN"))
        options["scn"] = next((file for file in beside if file.is_file()), None)
    return reader(path, **options)
