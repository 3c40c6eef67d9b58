"""Joining single runs into a study, and keeping it on disk with the runs of an unfinished sweep."""

import os
import re
from collections.abc import Hashable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pypsa_hcng.io.files import replacing, require_writable
from pypsa_hcng.network.settings import VERSION_KEY
from pypsa_hcng.results import dataset
from pypsa_hcng.results.dataset import FORMAT_VERSION
from pypsa_hcng.results.indicators import UNITS, relative
from pypsa_hcng.studies.sweep import fingerprint

#: The attribute that lists the swept dimensions of a study, with spaces between.
DIMENSIONS = "sweep_dimensions"
#: The attribute that shows whether a study is still as its sweep left it.
CHECKSUM = "checksum"
#: Added to the name of a result that a swept dimension has taken.
_SUFFIX = "_result"
_TIME = ("scenario", "period", "snapshot")
_PART = re.compile(r"[0-9a-f]{64}\.nc")


def _union(parts: list[np.ndarray]) -> np.ndarray:
    """Names in the order in which they first appear. Dates and numbers that differ are sorted."""
    kinds = {part.dtype.kind for part in parts}
    if len(kinds) == 1 and all(np.array_equal(part, parts[0]) for part in parts):
        return parts[0] if kinds != {"O"} else _label_text(parts[0])
    if kinds == {"M"} or kinds <= set("iuf"):
        return np.unique(np.concatenate(parts))
    return np.array(list(dict.fromkeys(np.concatenate([_label_text(part) for part in parts]))), str)


def _label_text(labels: np.ndarray) -> np.ndarray:
    return np.array([str(label) for label in pd.Index(labels)], dtype=str)


def _stacked(runs: list[xr.Dataset], labels: dict[str, np.ndarray]) -> xr.Dataset:
    """Every variable of any run, with NaN or empty text wherever a run lacks it."""
    dims = dict.fromkeys(dim for run in runs for dim in run.dims)
    coords = {d: _union([run[d].to_numpy() for run in runs if d in run.dims]) for d in dims}
    places = []
    for run in runs:
        own = {dim: run[dim].to_numpy() for dim in run.dims}
        own = {d: _label_text(v) if coords[d].dtype.kind in "OU" else v for d, v in own.items()}
        places.append({d: pd.Index(coords[d]).get_indexer(pd.Index(v)) for d, v in own.items()})
    shape, variables = [len(values) for values in labels.values()], {}
    for name in dict.fromkeys(name for run in runs for name in run.data_vars):
        found = {i: run.variables[name] for i, run in enumerate(runs) if name in run.data_vars}
        first, used = next(iter(found.values())), {d for part in found.values() for d in part.dims}
        inner: list[Hashable] = [d for d in _TIME if d in used] + list(used - set(_TIME))
        is_text = first.dtype.kind in "OU"
        size = [len(coords[dim]) for dim in inner]
        data = np.full([len(runs), *size], "" if is_text else np.nan, object if is_text else float)
        for i, part in found.items():
            at = (places[i].get(dim, np.arange(len(coords[dim]))) for dim in inner)
            data[np.ix_([i], *at)] = part.set_dims(inner).to_numpy()
        data = data.reshape(shape + size)
        swept = [f"swept {dim}" for dim in labels]
        variables[name] = ([*swept, *inner], data.astype(str) if is_text else data, first.attrs)
    return xr.Dataset(variables, coords)


def _is_gas_setting(study: xr.Dataset, dim: str, labels: np.ndarray) -> bool:
    """Whether a dimension is a number of the gas, and so repeats the variable of that name."""
    if dim not in dataset.GAS_NUMBERS or labels.dtype.kind not in "iuf":
        return False
    given = xr.DataArray(labels, dims=f"swept {dim}")
    return dim not in study or not (abs(study[dim] - given) > 1e-9).any()


def combine(runs: list[xr.Dataset], labels: dict[str, np.ndarray]) -> xr.Dataset:
    """One study from the runs of a grid, in which the last dimension runs fastest."""
    study = _stacked(runs, labels)
    if "h2_fraction" in labels and (zero := np.flatnonzero(labels["h2_fraction"] == 0)).size:
        for name, ratio in relative(study, study.isel({"swept h2_fraction": zero[0]})).items():
            study[name] = ratio.drop_attrs().assign_attrs(dataset.indicator_attrs(name))
    coords: dict[str, Any] = {}
    for dim, values in labels.items():
        coords[dim] = (dim, values)
        if _is_gas_setting(study, dim, values):
            coords[dim] += (dataset.GAS_NUMBERS[dim],)
            study = study.drop_vars(dim, errors="ignore")
        elif dim in study.variables:
            study = study.rename({dim: dim + _SUFFIX})
    study = study.rename_dims({f"swept {dim}": dim for dim in labels}).assign_coords(coords)
    about = {DIMENSIONS: " ".join(labels), CHECKSUM: fingerprint.of_dataset(study)}
    return study.assign_attrs(dataset.attributes() | about)


def extract(study: xr.Dataset, key: str) -> xr.Dataset:
    """The run with some fingerprint, without the blanks that other runs brought into the study."""
    dims = study.attrs[DIMENSIONS].split()
    keys = study[stored_name(study, "fingerprint")].transpose(*dims).to_numpy()
    at = dict(zip(dims, np.argwhere(keys == key)[0], strict=True))
    run = study.isel(at)
    numbers = {d: run[d].variable.to_base_variable() for d in dims if "units" in run[d].attrs}
    run = run.drop_vars(dims).assign(numbers)
    run = run.rename({d + _SUFFIX: d for d in dims if d + _SUFFIX in run.variables})
    filled = {name: part.notnull() for name, part in run.data_vars.items() if part.ndim}
    blank = [name for name, mask in filled.items() if not mask.any()]
    ratios = [name for name in run.data_vars if str(name).startswith("relative_") and name in UNITS]
    used = {dim: np.zeros(size, bool) for dim, size in run.sizes.items()}
    for mask in filled.values():
        for dim in mask.dims:
            used[dim] |= mask.any([other for other in mask.dims if other != dim]).to_numpy()
    run = run.drop_vars(blank + ratios).isel(used)
    return run.drop_dims([dim for dim, mask in used.items() if not mask.any()])


def stored_name(study: xr.Dataset, name: str) -> str:
    """The name under which a study holds a result."""
    return name + _SUFFIX if name in study.attrs[DIMENSIONS].split() else name


def _read(path: Path) -> xr.Dataset | None:
    """The dataset in a file, or None if there is none."""
    content = path.read_bytes()
    try:
        # From memory, since HDF5 does not cope with a file that the user has open as well.
        found = xr.load_dataset(content, engine="netcdf4").drop_encoding()
        version = int(found.attrs[VERSION_KEY])
    except (OSError, ValueError, RuntimeError, KeyError, TypeError):
        return None
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, but this release reads up to "
            f"{FORMAT_VERSION}: upgrade pypsa_hcng, or choose another path."
        )
    return found


def _write(content: xr.Dataset, path: Path) -> None:
    with replacing(path) as temporary:
        content.to_netcdf(temporary, engine="netcdf4")


def _solved(study: xr.Dataset) -> set[str]:
    """The fingerprints of the scenarios that have results."""
    keys, status = (study[stored_name(study, k)].to_numpy() for k in ("fingerprint", "status"))
    return set(keys[status == "ok"].tolist()) - {""}


class Store:
    """The solved scenarios at a path, by fingerprint. A failed scenario is never reused."""

    def __init__(self, path: str | os.PathLike) -> None:
        self.path = require_writable(Path(path).expanduser().resolve())
        self.folder = self.path.with_name(f"{self.path.name}.parts")
        if self.folder.exists() and not self.folder.is_dir():
            raise ValueError(f"{self.folder} is in the way of a folder: move it, or change path.")
        self._study = xr.Dataset()
        self._in_study: set[str] = set()
        if self.path.exists() and self.path.stat().st_size:
            self._open_study()
        parts = {file.stem: _read(file) for file in self._part_files()}
        self._parts = {key: run for key, run in parts.items() if run is not None}

    def _open_study(self) -> None:
        study = _read(self.path)
        if study is None or DIMENSIONS not in study.attrs:
            raise ValueError(
                f"{self.path} exists, and is no study or is damaged: move it, or choose another "
                "path."
            )
        if study.attrs.get(CHECKSUM) != fingerprint.of_dataset(study):
            raise ValueError(
                f"{self.path} was changed after the sweep that wrote it: move it, or choose "
                "another path."
            )
        self._study, self._in_study = study, _solved(study)

    def _part_files(self) -> list[Path]:
        return [file for file in self.folder.glob("*.nc") if _PART.fullmatch(file.name)]

    @property
    def known(self) -> frozenset[str]:
        return frozenset(self._in_study | self._parts.keys())

    def get(self, key: str) -> xr.Dataset:
        return self._parts[key] if key in self._parts else extract(self._study, key)

    def keep(self, run: xr.Dataset) -> None:
        """Save a scenario at once, so that an interruption does not lose it."""
        if run["status"] == "ok" and (key := run["fingerprint"].item()):
            self.folder.mkdir(exist_ok=True)
            _write(run, self.folder / f"{key}.nc")

    def finish(self, study: xr.Dataset) -> None:
        """Save the study, and only then remove its parts.

        A scenario with a stored result may fail for a temporary reason. So after an error, the
        results that the study does not use are kept as parts.
        """
        spare: frozenset[str] = frozenset()
        if (study[stored_name(study, "status")] == "error").any():
            spare = self.known - _solved(study)
        for key in spare - self._parts.keys():
            self.keep(self.get(key))
        _write(study, self.path)
        for file in self._part_files():
            if file.stem not in spare:
                file.unlink(missing_ok=True)
        with suppress(OSError):
            self.folder.rmdir()
