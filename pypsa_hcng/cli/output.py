"""Saving a network, whole or not at all."""

import os
import tempfile
import warnings
from pathlib import Path

from pypsa import Network

from pypsa_hcng.io import atomic


def require_target(path: str | os.PathLike) -> Path:
    """Refuse a place where no network can be saved, before any work is spent."""
    path = Path(path).expanduser()
    if path.suffix.lower() == ".nc":
        return atomic.require_writable(path)
    if path.suffix and not path.is_dir():
        raise ValueError(f"{path}: give a name that ends in .nc, or a CSV folder without a suffix.")
    if path.exists() and not (path.is_dir() and not any(path.iterdir())):
        raise ValueError(f"{path} is in use: give a new or empty folder, or a name ending in .nc.")
    if not path.exists():
        atomic.require_writable(path)
    return path


def save_network(n: Network, path: str | os.PathLike) -> None:
    """Write a netCDF file, or a CSV folder if the name has no suffix."""
    path = require_target(path)
    if path.suffix.lower() == ".nc":
        with atomic.replacing(path) as draft:
            n.export_to_netcdf(draft)
        return
    path = path.resolve()
    with tempfile.TemporaryDirectory(dir=path.parent, prefix=".writing-") as folder:
        draft = Path(folder) / path.name
        draft.mkdir()
        with warnings.catch_warnings(action="ignore", category=ResourceWarning):
            n.export_to_csv_folder(draft)  # it leaves closing two files to Python
        if path.exists():
            path.rmdir()
        draft.rename(path)
