"""The study file, and beside it a folder with the scenarios of a sweep that has not ended."""

import os
import re
from contextlib import suppress
from pathlib import Path

import xarray as xr

from pypsa_hcng.components.settings import VERSION_KEY
from pypsa_hcng.io.atomic import replacing, require_writable
from pypsa_hcng.results.dataset import FORMAT_VERSION
from pypsa_hcng.studies.scenarios import fingerprint, merge

_PART = re.compile(r"[0-9a-f]{64}\.nc")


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
    with replacing(path) as draft:
        content.to_netcdf(draft, engine="netcdf4")


def _solved(study: xr.Dataset) -> set[str]:
    """The fingerprints of the scenarios that have results."""
    keys, status = (
        study[merge.stored_name(study, k)].to_numpy() for k in ("fingerprint", "status")
    )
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
        if study is None or merge.DIMENSIONS not in study.attrs:
            raise ValueError(
                f"{self.path} exists, and is no study or is damaged: move it, or choose another "
                "path."
            )
        if study.attrs.get(merge.CHECKSUM) != fingerprint.of_dataset(study):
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
        return self._parts[key] if key in self._parts else merge.extract(self._study, key)

    def keep(self, run: xr.Dataset) -> None:
        """Save a scenario at once, so that an interruption does not lose it."""
        if run["status"] == "ok" and (key := run["fingerprint"].item()):
            self.folder.mkdir(exist_ok=True)
            _write(run, self.folder / f"{key}.nc")

    def finish(self, study: xr.Dataset) -> None:
        """Save the study, and only then remove its parts.

        An error may be a passing one that hid a stored result. So after an error, the results
        that the study does not use stay as parts.
        """
        spare: frozenset[str] = frozenset()
        if (study[merge.stored_name(study, "status")] == "error").any():
            spare = self.known - _solved(study)
        for key in spare - self._parts.keys():
            self.keep(self.get(key))
        _write(study, self.path)
        for file in self._part_files():
            if file.stem not in spare:
                file.unlink(missing_ok=True)
        with suppress(OSError):
            self.folder.rmdir()
