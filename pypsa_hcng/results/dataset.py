"""One run as an `xarray.Dataset` that survives netCDF unchanged."""

import json
import re
from collections.abc import Iterator
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from pypsa import Network
from pypsa.descriptors import nominal_attrs

from pypsa_hcng.kinds import KINDS, companions, present
from pypsa_hcng.network import report as reports
from pypsa_hcng.network import settings, tables
from pypsa_hcng.network.report import solved_view
from pypsa_hcng.network.view import GasNetworkView, Rows, Steps
from pypsa_hcng.physics.constants import SPECIES
from pypsa_hcng.results.indicators import LABELS, UNITS, indicators
from pypsa_hcng.results.write import current_view, read_fractions

#: The layout of the datasets. A file with a higher number is refused.
FORMAT_VERSION = 1

#: By PyPSA component: its dimension and its dispatch. Links and Processes have a series a port.
_DISPATCH = {
    "Generator": ("generator", "p"),
    "Load": ("load", "p"),
    "StorageUnit": ("storage_unit", "p", "state_of_charge"),
    "Store": ("store", "p", "e"),
    "Line": ("line", "p0"),
    "Transformer": ("transformer", "p0"),
    "Link": ("link",),
    "Process": ("process",),
}
#: The gas settings that are numbers, with their units and long names.
GAS_NUMBERS = {
    "h2_fraction": {"units": "1", "long_name": "hydrogen by volume"},
    "temperature": {"units": "K", "long_name": "gas temperature"},
}

Variables = Iterator[tuple[str, xr.DataArray]]


def _scalar(value: Any, long_name: str, units: str | None = None) -> xr.DataArray:
    """A number if it has units, and otherwise text."""
    if units is None:
        text = str(value).replace("\0", " ").encode(errors="replace").decode()
        return xr.DataArray(text, attrs={"long_name": long_name})
    number = np.nan if value is None else float(value)
    return xr.DataArray(number, attrs={"units": units, "long_name": long_name})


def _labels(index: pd.Index) -> np.ndarray:
    if isinstance(index, pd.DatetimeIndex):
        return index.tz_localize(None).to_numpy()
    if pd.api.types.is_numeric_dtype(index):
        return index.to_numpy()
    return np.array([str(label) for label in index], dtype=str)


class _Axes:
    """Spreads steps over scenario, period and snapshot, as netCDF has no MultiIndex."""

    def __init__(self, steps: Steps) -> None:
        self.coords, self.at = {}, []
        count = len(steps.snapshots)
        if steps.scenarios is not None:
            self.coords["scenario"] = _labels(steps.scenarios)
            self.at.append(np.arange(steps.size) // count)
        for level, name in enumerate(("period", "snapshot")[-steps.snapshots.nlevels :]):
            codes, labels = steps.snapshots.get_level_values(level).factorize()
            self.coords[name] = _labels(labels)
            self.at.append(np.tile(codes, steps.repeats))

    def spread(self, values: np.ndarray, units: str, long_name: str, **rows: Any) -> xr.DataArray:
        """Values by step, or by step and the rows of one further dimension."""
        coords = self.coords | {dim: _labels(names) for dim, names in rows.items()}
        data = np.full([len(labels) for labels in coords.values()], np.nan)
        data[tuple(self.at)] = values
        return xr.DataArray(
            data, coords, list(coords), attrs={"units": units, "long_name": long_name}
        )


def _gas_results(view: GasNetworkView, axes: _Axes) -> Variables:
    for kind, rows in present(view, KINDS):
        dim = re.sub("(?<=.)(?=[A-Z])", "_", kind.name).lower()
        for series, variable, units, long_name in kind.results:
            if series in view.n.c[rows.component].dynamic:
                values = rows.result(series) if series == "p0" else rows[series]
                yield variable, axes.spread(values, units, long_name, **{dim: rows.names})


def _composition(view: GasNetworkView, axes: _Axes) -> xr.DataArray:
    parts = view.blends.parts(read_fractions(view.buses))
    species = [name for name in SPECIES if any(name in gas.composition for _, gas in parts)]
    each = (sum(x * gas.composition.get(name, 0.0) for x, gas in parts) for name in species)
    arrays = [axes.spread(np.asarray(x), "1", "mole fraction", bus=view.buses.names) for x in each]
    whole = xr.concat(arrays, "species").assign_coords(species=np.array(species, dtype=str))
    return whole.transpose(..., "species").rename("composition")


def composition(n: Network) -> xr.DataArray:
    """See `n.hcng.composition`."""
    view = current_view(n)
    return _composition(view, _Axes(view.steps))


def _plain_rows(view: GasNetworkView, component: str) -> Rows:
    """All rows but pipes and their line pack, which have variables of their own."""
    mask = tables.is_kind(view.n.c[component].static, "Pipeline", companions.LINEPACK.kind)
    return Rows(view, component, ~mask)


def _dispatch(view: GasNetworkView, axes: _Axes) -> Variables:
    for component, (dim, *series) in _DISPATCH.items():
        rows = _plain_rows(view, component)
        if not len(rows):
            continue
        ports = [] if series else view.n.c[component].ports
        for name in series or [f"p{i}" for i in ports if (rows.text(f"bus{i}") != "").any()]:
            units = "MW" if name.startswith("p") else "MW h"
            about = f"{component} {name}"
            yield f"{dim}_{name}", axes.spread(rows.result(name), units, about, **{dim: rows.names})
        if "h2_fraction" in view.n.c[component].dynamic and component in ("Store", "StorageUnit"):
            share = axes.spread(rows["h2_fraction"], "1", "hydrogen by volume", **{dim: rows.names})
            yield f"{dim}_h2_fraction", share
        size = nominal_attrs.get(component)
        if size and (rows[f"{size}_extendable"] > 0).any():
            attrs = {"units": "MW h" if size == "e_nom" else "MW", "long_name": "optimal capacity"}
            capacity = rows[f"{size}_opt"][0]
            yield (
                f"{dim}_{size}_opt",
                xr.DataArray(capacity, [(dim, _labels(rows.names))], attrs=attrs),
            )
    if len(view.n.c.buses.dynamic["marginal_price"].columns):
        buses = view.rows("Bus")
        price = buses.result("marginal_price")
        units = "currency MW-1 h-1"
        yield "marginal_price", axes.spread(price, units, "marginal price", bus=buses.names)


def indicator_attrs(name: str) -> dict[str, str]:
    """The attributes of an indicator's variable."""
    return {"units": UNITS[name], "long_name": LABELS[name]}


def attributes() -> dict[str, Any]:
    """The format and the origin of a dataset."""
    return {settings.VERSION_KEY: FORMAT_VERSION, "source": f"pypsa_hcng {version('pypsa-hcng')}"}


def verdict(status: str, condition: str, message: str) -> xr.Dataset:
    """A dataset that says how a run ended, with every figure blank."""
    variables = {
        "status": _scalar(status, "ok, or why there are no results: warning or error"),
        "condition": _scalar(condition, "termination condition"),
        "message": _scalar(message, "why the run failed"),
    }
    absolute = [name for name in UNITS if not name.startswith("relative_")]
    variables |= {name: _scalar(None, **indicator_attrs(name)) for name in absolute}
    return xr.Dataset(variables, attrs=attributes())


def to_xarray(n: Network) -> xr.Dataset:
    """See `n.hcng.to_xarray`."""
    report = reports.load(n)
    if report is None:
        raise ValueError("The network has no gas results: solve it with n.hcng.optimize() first.")
    gas = settings.load(n)
    variables = {name: _scalar(gas[name], **attrs) for name, attrs in GAS_NUMBERS.items()} | {
        "gas_settings": _scalar(json.dumps(gas), "arguments of set_gas, as JSON"),
        "options": _scalar(json.dumps(report.options), "method and gas model, as JSON"),
        "rounds": _scalar(len(report.rounds), "rounds of the solve", "1"),
    }
    if report.status == "ok":
        variables["residual"] = _scalar(report.residual, "worst error of the pipe law", "bar")
        for name, value in indicators(n).items():
            variables[str(name)] = _scalar(value, **indicator_attrs(str(name)))
        view = solved_view(n)[0]
        axes = _Axes(view.steps)
        variables["hours"] = axes.spread(view.steps.hours[:, 0], "h", "length of the snapshot")
        series = (*_gas_results(view, axes), *_dispatch(view, axes))
        if len(view.blends) > 1 and len(view.buses):
            variables["composition"] = _composition(view, axes).rename(bus="gas_bus")
        variables |= {name: array for name, array in series if array.notnull().any()}
    return verdict(report.status, report.condition, report.message).assign(variables)
