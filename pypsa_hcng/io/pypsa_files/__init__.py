"""Reading and writing PyPSA's own netCDF files and CSV folders."""

import tempfile
import warnings
from pathlib import Path

import netCDF4
import numpy as np
from pypsa import Network

from pypsa_hcng.io.builder import errors_in
from pypsa_hcng.io.files import PathLike, replacing
from pypsa_hcng.io.pypsa_files import folder, text_record
from pypsa_hcng.io.tables.finder import kind_of, table_files
from pypsa_hcng.network import tables


def recognises(path: Path) -> bool:
    """Whether the path is a netCDF file or a PyPSA CSV folder, rather than a folder of tables."""
    if not path.is_dir():
        return path.suffix.lower() == ".nc"
    names = {name.lower() for name in table_files(path)}
    marks = names & {"network.csv", "snapshots.csv", "buses.csv"}
    has_pipes = any(kind_of(name) == "pipes" for name in names)
    return len(marks) == 3 or bool(marks and (not has_pipes or "links.csv" in names))


def read(path: PathLike) -> Network:
    """The network in a netCDF file or a CSV folder."""
    n, path = Network(), Path(path)
    with errors_in(path), warnings.catch_warnings():
        for category in (DeprecationWarning, FutureWarning, ResourceWarning):
            warnings.simplefilter("ignore", category)
        source = folder.as_dataset(n, path) if path.is_dir() else path
        try:
            if not path.is_dir():
                with netCDF4.Dataset(path) as file:
                    if "buses_i" not in file.variables:
                        raise ValueError("it has no buses")
            n.import_from_netcdf(source)
        except MemoryError:
            raise
        except Exception as error:  # PyPSA lets through whatever pandas or xarray raise
            reason = str(error).splitlines()[0].split(". ")[0] if str(error) else repr(error)
            raise ValueError(
                f"{path} cannot be read as a PyPSA network ({reason}). Give a file or folder "
                "that n.export_to_netcdf or n.export_to_csv_folder wrote."
            ) from error
    for c in n.components:
        c.static.columns = c.static.columns.str.removeprefix(folder.ESCAPE)
    return n


def require_fit(n: Network, path: Path) -> None:
    """Refuse a network that the format of `path` cannot hold."""
    if path.suffix.lower() == ".nc":
        for c in n.components:
            for column in filter(folder.RESERVED.match, c.static.columns):
                raise ValueError(
                    f"{path}: PyPSA could not read the column {column!r} of the {c.list_name} "
                    "back from a netCDF file. Rename it, or write a CSV folder."
                )
    elif n.has_scenarios:
        raise ValueError(f"{path}: a CSV folder cannot hold scenarios. Give a name ending in .nc.")


def _keep_default_series(n: Network) -> None:
    """PyPSA leaves out a series that equals the default, so the static value must equal it too."""
    for c in n.components:
        for name in tables.inputs(n, c.name) & c.dynamic.keys() & set(c.static):
            frame, default = c.dynamic[name], c.defaults.at[name, "default"]
            if len(frame.columns):
                same = (frame.isna() if np.isnan(default) else frame == default).all()
                tables.write(n, c.name, c.static.index.isin(frame.columns[same]), name, default)


def write(n: Network, path: Path) -> None:
    """Write a netCDF file, or a CSV folder in place of an empty one, whole or not at all."""
    require_fit(n, path)
    with tables.transaction(n, keep=False):
        _keep_default_series(n)
        if path.suffix.lower() == ".nc":
            with replacing(path) as temporary:
                n.export_to_netcdf(temporary)
            return
        path = path.resolve()
        with tempfile.TemporaryDirectory(dir=path.parent, prefix=".writing-") as beside:
            temporary = Path(beside) / path.name
            temporary.mkdir()
            with warnings.catch_warnings(action="ignore", category=ResourceWarning):
                n.export_to_csv_folder(temporary)  # it leaves closing two files to Python
            text_record.write(n, temporary)
            if path.exists():
                path.rmdir()
            temporary.rename(path)
