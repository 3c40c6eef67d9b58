"""The places that have a blend of their own, and the blend that they start with."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pypsa_hcng.emissions import ports
from pypsa_hcng.kinds import companions
from pypsa_hcng.kinds.pipeline import typical_sizes
from pypsa_hcng.network import tables
from pypsa_hcng.network.attributes import KIND
from pypsa_hcng.network.errors import format_names
from pypsa_hcng.network.options import Options
from pypsa_hcng.network.view import GasNetworkView, Rows
from pypsa_hcng.numerics.derivatives import Array
from pypsa_hcng.physics import mixing
from pypsa_hcng.physics.blends import Blends
from pypsa_hcng.physics.gas import Fluid


@dataclass(frozen=True)
class Handover:
    """The blend at every node after a solve, for the next one to start from."""

    shares: np.ndarray  # (gas, scenario, node)


def starts_afresh(options: Options, view: GasNetworkView) -> bool:
    """Whether the pipes start with a given blend, and not with the one they end with."""
    return options.initial_h2_fraction is not None or options.storage(view) == "given"


def restores_hydrogen(options: Options, view: GasNetworkView) -> bool:
    """Whether pipes that start at free pressures must end with the hydrogen they began with."""
    return options.restore and options.storage(view) == "free" and not starts_afresh(options, view)


class Nodes:
    """Gas buses, then pipe cells, Stores and StorageUnits. Shares are (gas, step, node)."""

    def __init__(self, view: GasNetworkView) -> None:
        self.view, pipes = view, view.pipes
        ends = pipes.bus("bus0"), pipes.bus("bus1")
        self.cells = mixing.Cells(pipes["cells"].max(axis=0), *ends, len(view.buses))
        self.stores, self.units = self._on_gas("Store"), self._on_gas("StorageUnit")
        sizes = [len(part) for part in (view.buses, self.cells, self.stores, self.units)]
        self.size = sum(sizes)
        #: The numbers of the nodes of each sort.
        self.of_buses, self.of_cells, self.of_stores, self.of_units = np.split(
            np.arange(self.size), np.cumsum(sizes)[:-1]
        )

    def _on_gas(self, component: str) -> Rows:
        rows = self.view.rows(component)
        ours = rows.text(KIND) == companions.LINEPACK.kind
        return self.view.rows(component, rows.names[(rows.bus("bus") >= 0) & ~ours])

    @cached_property
    def names(self) -> np.ndarray:
        """The component that each node belongs to."""
        view = self.view
        parts = view.pipes.names[self.cells.pipe], self.stores.names, self.units.names
        return np.concatenate([part.to_numpy(object) for part in (view.buses.names, *parts)])

    @property
    def blends(self) -> Blends:
        return self.view.blends

    @cached_property
    def width(self) -> float:
        """The flow in MW below which gas counts as stagnant."""
        return mixing.STAGNANT * typical_sizes(self.view).throughput

    def pipe_shares(self, shares: np.ndarray) -> np.ndarray:
        """The mean share of each pipe."""
        return self.cells.mean(shares[..., self.of_cells])

    @cached_property
    def usual(self) -> np.ndarray:
        """By gas bus, the hydrogen fraction of unnamed gas: the blend's, or a pure input's."""
        view, zones = self.view, self.view.kind("MixingZone")
        pure = ~view.buses.names.isin(ports.blend_buses(view.n))
        return np.where(pure, view.buses.names.isin(zones.text("bus_h2")), view.gas.h2_fraction)

    @cached_property
    def own_gas(self) -> np.ndarray:
        """By node, the named gas of its island, or ""."""
        cells = self.view.pipes.own_gas("bus0")[self.cells.pipe]
        stores = (rows.own_gas("bus") for rows in (self.stores, self.units))
        return np.concatenate([self.view.own_gas, cells, *stores])

    def _usual_start(self) -> np.ndarray:
        """By node, the fraction of hydrogen that is blended into its gas."""
        fraction = np.full(self.size, self.view.gas.h2_fraction)
        for nodes, rows in ((self.of_stores, self.stores), (self.of_units, self.units)):
            fraction[nodes] = self.usual[rows.bus("bus")]
        fraction[self.own_gas != ""] = 0.0
        fraction[self.of_units[self.units.text(KIND) == "HydrogenStorage"]] = 1.0
        return fraction

    def _shares(self, h2_fraction: np.ndarray) -> np.ndarray:
        return self.blends.shares(self.blends.of_named(self.own_gas, h2_fraction))

    @cached_property
    def usual_shares(self) -> np.ndarray:
        """(gas, node): what each holds if nothing else tells."""
        return self._shares(self._usual_start())

    def _named_start(self, given: Any) -> np.ndarray:
        """(scenario, node) hydrogen fractions from one fraction, or from fractions by name."""
        view, cells = self.view, self.cells
        holders = view.buses.names.append([view.pipes.names, self.stores.names, self.units.names])
        try:
            named = isinstance(given, Mapping | pd.Series)
            values = pd.Series(
                given if named else float(given), None if named else holders.unique()
            )
            values = values.astype(float)
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"initial_h2_fraction is {given!r}: give one volume fraction, or one a gas bus."
            ) from error
        if values.index.nlevels == 2:
            table = values.unstack().reindex(view.steps.scenarios)
        else:
            table = pd.DataFrame([values.rename(str)] * view.steps.repeats)
        known = holders.append(tables.row_names(view.n.c.buses.static))
        if len(unknown := table.columns.difference(known)):
            raise ValueError(
                f"initial_h2_fraction names {format_names(unknown)}: use gas buses, pipes or gas "
                "stores."
            )
        if (wrong := ((table < 0) | (table > 1)).any()).any() or table.isna().all(axis=None):
            whose = f" for {format_names(table.columns[wrong])}" if named and wrong.any() else ""
            raise ValueError(
                f"initial_h2_fraction is {table.loc[:, wrong].max(axis=None):g}{whose}: give a "
                "volume fraction from 0 to 1."
            )
        own = view.gas.energy_share(table.reindex(columns=self.names).to_numpy(float))
        usual: np.ndarray = view.gas.energy_share(self._usual_start())
        shares: np.ndarray = np.where(np.isnan(own), usual, own)
        at_bus, along = own[:, self.of_buses], (cells.place + 0.5) / cells.counts[cells.pipe]
        left, right = (shares[:, view.pipes.bus(end)[cells.pipe]] for end in ("bus0", "bus1"))
        for nodes, nearby in (
            (self.of_cells, left + along * (right - left)),
            (self.of_stores, at_bus[:, self.stores.bus("bus")]),
            (self.of_units, at_bus[:, self.units.bus("bus")]),
        ):
            usable = np.isnan(own[:, nodes]) & ~np.isnan(nearby)
            shares[:, nodes] = np.where(usable, nearby, shares[:, nodes])
        return view.gas.volume_fraction(shares)

    def start(self, options: Options) -> np.ndarray:
        """The shares of what is held at a start that does not follow from the end.

        They are NaN where the options only say that a start was given.
        """
        given, steps = options.initial_h2_fraction, self.view.steps
        if isinstance(given, Handover):
            shares = given.shares
        elif given is True:
            shares = np.full((len(self.blends), steps.repeats, self.size), np.nan)
        elif given is None:
            shares = np.repeat(self.usual_shares[:, None], steps.repeats, axis=1)
        else:
            shares = self._shares(self._named_start(given))
        return np.repeat(shares, len(steps.snapshots), axis=1)

    def fluid(self, rows: Rows, shares: np.ndarray, flow: Array) -> Fluid:
        """The gas in the rows of a hydraulic kind: a pipe's own, or that of the bus upstream."""
        if rows is self.view.pipes:
            return self.blends(self.pipe_shares(shares))
        return self.blends.upstream(*rows.at_ends(shares), flow)
