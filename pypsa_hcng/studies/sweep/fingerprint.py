"""Hashes of everything that decides a result, so that a changed input is never taken for the old.

A needless difference only costs a solve. So what cannot be hashed gets no fingerprint, "".
"""

import hashlib
from collections.abc import Iterator, Mapping
from datetime import date, timedelta
from importlib.metadata import version
from numbers import Number
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from pypsa import Network
from scipy import sparse

from pypsa_hcng.network import settings

_PACKAGES = ("pypsa-hcng", "pypsa", "linopy")
#: Tables that hold Python objects and no input of a solve.
_SKIPPED = ("SubNetwork", "Shape")


class _Unhashable(Exception):
    """A value whose content cannot be seen."""


def _contents(value: Any) -> list:
    """The parts of a container."""
    if isinstance(value, Mapping):
        return [[key, value[key]] for key in sorted(value, key=str)]
    if isinstance(value, pd.DataFrame):
        if all(dtype.kind == "f" for dtype in set(value.dtypes)):
            return [value.index, value.columns, value.to_numpy(float)]
        return [value.index, {name: column.to_numpy() for name, column in value.items()}]
    if isinstance(value, pd.Series):
        return [value.index, value.to_numpy()]
    if isinstance(value, pd.Index):
        return [value.get_level_values(level).to_numpy() for level in range(value.nlevels)]
    if sparse.issparse(value):
        entries = value.tocoo()
        return [entries.shape, entries.row, entries.col, entries.data]
    if isinstance(value, list | tuple | range | np.ndarray):
        return list(value)
    raise _Unhashable


def _chunks(value: Any) -> Iterator[bytes]:
    if isinstance(value, np.ndarray) and value.dtype != object:
        yield f"{value.dtype}{value.shape}".encode()
        yield value.tobytes()
    elif value is None or value is pd.NA:
        yield b"unset;"
    elif isinstance(value, str | Number | np.generic | date | timedelta | PathLike):
        yield f"{value!a};".encode()
    else:
        yield b"["
        for part in _contents(value):
            yield from _chunks(part)
        yield b"]"


def _digest(*values: Any) -> str:
    digest = hashlib.sha256()
    try:
        for chunk in _chunks(values):
            digest.update(chunk)
    except _Unhashable:
        return ""
    return digest.hexdigest()


def of_inputs(n: Network, *options: Any) -> str:
    """The fingerprint of a network without results, the options of its solve, and the software."""
    components = {
        c.name: [
            c.static,
            *({k: v for k, v in part.items() if v.size} for part in (c.dynamic, c.piecewise)),
        ]
        for c in n.components.values()
        if c.name not in _SKIPPED and len(c.static)
    }
    weightings = [n.snapshot_weightings, n.investment_period_weightings, n.scenario_weightings]
    versions = [version(package) for package in _PACKAGES]
    return _digest(components, weightings, n.risk_preference, settings.load(n), options, versions)


def with_model(inputs: str, n: Network) -> str:
    """Add the linopy model to a fingerprint.

    An `extra_functionality` can read anything, so only the model that it leaves shows its effect.
    """
    if not inputs:
        return ""
    m = n.model
    matrices = m.matrices
    names = ("A", "b", "sense", "c", "Q", "lb", "ub", "vtypes", "indicator_A", "indicator_b")
    sets = {name: m.variables[name].attrs.get("sos_type") for name in m.variables}
    return _digest(inputs, [getattr(matrices, name) for name in names], m.objective.sense, sets)


def of_dataset(content: xr.Dataset) -> str:
    """A hash of names and values that saving and reopening do not change."""

    def canonical(values: np.ndarray) -> Any:
        if values.dtype.kind == "f":
            return np.where(np.isnan(values), np.nan, values)
        if values.dtype.kind == "M":
            return values.astype("datetime64[us]")
        return values.tolist()

    return _digest({k: [v.dims, canonical(v.to_numpy())] for k, v in content.variables.items()})
