"""`n.hcng`: the front of the package. The network is the only state."""

from __future__ import annotations

from importlib import import_module
from types import MethodType
from typing import TYPE_CHECKING, Any

import pandas as pd
from pypsa import Network

from pypsa_hcng.inputs import edit
from pypsa_hcng.network import report as reports
from pypsa_hcng.network import settings, tables
from pypsa_hcng.network.attributes import SCHEMAS
from pypsa_hcng.network.report import Report
from pypsa_hcng.physics.gas import Gas
from pypsa_hcng.results.check import Check
from pypsa_hcng.solve import pipeline

if TYPE_CHECKING:
    from collections.abc import Mapping, Sequence

_KEEP: Any = type("Keep", (), {"__repr__": lambda self: "<unchanged>"})()


def _table(kind: str) -> property:
    def read(self: HcngAccessor) -> pd.DataFrame:
        return tables.table(self._n, SCHEMAS[kind])

    return property(read, doc=f"A copy of the static attributes of every {kind}.")


def _method(module: str, name: str) -> Any:
    """A function of the network, as a method. Its module is imported on first use."""

    def bind(self: HcngAccessor) -> Any:
        function = getattr(import_module(f"pypsa_hcng.{module}"), name)
        return MethodType(function, self._n)

    return property(bind)


class HcngAccessor:
    """Gas components, solves and results of a `pypsa.Network`."""

    def __init__(self, n: Network) -> None:
        self._n = n

    gas_buses = _table("GasBus")
    pipelines = _table("Pipeline")
    compressors = _table("Compressor")
    regulators = _table("Regulator")
    valves = _table("Valve")
    resistors = _table("Resistor")
    mixing_zones = _table("MixingZone")
    electrolyzers = _table("Electrolyzer")
    methanators = _table("Methanator")
    hydrogen_storages = _table("HydrogenStorage")
    gas_turbines = _table("GasTurbine")
    injections = _table("Injection")

    adopt = _method("convert.adopt", "adopt")
    connect_generators = _method("convert.connect", "connect_generators")
    simulate = _method("solve.simulation", "simulate")
    optimize_with_rolling_horizon = _method("solve.rolling", "optimize_with_rolling_horizon")
    lower_bound = _method("solve.bound", "lower_bound")
    hosting_capacity = _method("studies.hosting", "hosting_capacity")
    indicators = _method("results.indicators", "indicators")
    to_xarray = _method("results.dataset", "to_xarray")

    @property
    def plot(self) -> Any:
        """Figures of the gas side."""
        return import_module("pypsa_hcng.results.plots").Plots(self._n)

    @property
    def gas(self) -> Gas:
        """The blend: molar mass, heating values, Wobbe index, the Z line and unit conversions."""
        return settings.gas_of(self._n)

    def set_gas(
        self,
        h2_fraction: float = _KEEP,
        natural_gas: Mapping[str, float] = _KEEP,
        temperature: float = _KEEP,
        compressibility: float | tuple[float, float] | None = _KEEP,
        *,
        friction_model: str = _KEEP,
        properties: Mapping[str, float] | None = _KEEP,
        **unknown: Any,
    ) -> None:
        """Set the gas. An argument that is left out keeps its value.

        Parameters
        ----------
        h2_fraction
            Hydrogen blended into the natural gas, by volume, from 0 to 1. Starts at 0.
        natural_gas
            Mole fractions by GERG-2008 species. Starts as pure methane.
        temperature
            In K. Starts at 288.15.
        compressibility
            None fits Z = αp + β to GERG-2008 over the pressure limits of the gas buses.
            Otherwise a constant Z, or the pair (α per bar, β).
        friction_model
            "nikuradse" (the start) or "colebrook", for pipes without a `friction`.
        properties
            Measured properties of the natural gas that replace those of its composition:
            `molar_mass` (g/mol), `lhv` and `hhv` (MJ per normal m³), `viscosity` (Pa s).
        """
        given = {
            "h2_fraction": h2_fraction,
            "natural_gas": natural_gas,
            "temperature": temperature,
            "compressibility": compressibility,
            "friction_model": friction_model,
            "properties": properties,
        }
        edit.set_gas(self._n, {k: v for k, v in given.items() if v is not _KEEP} | unknown)

    def add(
        self,
        kind: str,
        name: str | int | Sequence[str | int] | pd.Index,
        suffix: str = "",
        overwrite: bool = False,
        **attrs: Any,
    ) -> pd.Index:
        """Add gas components and return their names. Attributes broadcast as in `n.add`.

        PyPSA's own attributes, such as `marginal_cost`, pass to the underlying row.
        """
        return edit.add(self._n, kind, name, suffix, overwrite, attrs)

    def remove(self, kind: str, name: str | int | Sequence[str | int] | pd.Index) -> None:
        """Remove gas components with every row that belongs to them."""
        edit.remove(self._n, kind, name)

    def optimize(
        self,
        snapshots: Sequence | pd.Index | None = None,
        multi_investment_periods: bool = False,
        *,
        method: str = "auto",
        flow_model: str = "hcng",
        linepack: str = "cyclic",
        blending: str = "fixed",
        initial_pressure: float | Mapping[str, float] | pd.Series | None = None,
        initial_h2_fraction: float | Mapping[str, float] | pd.Series | None = None,
        max_rounds: int | None = None,
        progress: bool | None = None,
        **kwargs: Any,
    ) -> tuple[str, str]:
        """Dispatch power and gas together. Takes what `n.optimize` takes, and the following.

        Parameters
        ----------
        method
            "auto", or "paper" for the algorithm of Qiu et al. That takes `kappa`, `kappa_max`,
            `mu`, `delta1` to `delta3`, `epsilon`, `segments` and `cone_accuracy` too.
        flow_model
            "hcng" lets Z follow the pressure; "general" holds it constant.
        linepack
            "cyclic" restores each pipe by the end, "total" each gas island's sum, and "steady"
            stores nothing.
        blending
            "fixed" has the network's `h2_fraction` everywhere; "tracked" follows the hydrogen.
        initial_pressure
            Pressures in bar before the first snapshot, by gas bus. Each gas island then ends
            with the line pack that it starts with, unless you pass `restore=False`.
        initial_h2_fraction
            The blend before the first snapshot, for tracked blending: one volume fraction, or one
            for each gas bus, pipe or gas store.
        max_rounds
            The most rounds to try.
        progress
            Whether to show progress. By default it shows on a terminal alone.

        Returns
        -------
        ("ok", "optimal") for a local optimum that passes `check`. Otherwise ("warning", why):
        the results are then blank, and `report.message` explains.

        Raises
        ------
        ValueError
            Lists every fault in the input. The network stays as it was.
        """
        ours = {
            "multi_investment_periods": multi_investment_periods,
            "flow_model": flow_model,
            "linepack": linepack,
            "blending": blending,
            "initial_pressure": initial_pressure,
            "initial_h2_fraction": initial_h2_fraction,
            "max_rounds": max_rounds,
            "progress": progress,
        }
        return pipeline.optimize(self._n, snapshots, method, ours | kwargs)

    @property
    def report(self) -> Report | None:
        """Rounds, residual, times and any failure message of the last solve."""
        return reports.load(self._n)

    def check(self) -> Check:
        """Recompute the residuals of the exact equations from the results. True if all are met."""
        return pipeline.check_network(self._n)
