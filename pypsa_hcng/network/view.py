"""A network's gas side as plain arrays, for the model, the simulator and the check.

Arrays have the shape (step, row). A step is one snapshot of one scenario, scenario by scenario.
"""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from pypsa import Network
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from pypsa_hcng.network import settings, tables
from pypsa_hcng.network.attributes import GENERATOR, HYDRAULIC, SCHEMAS, Attribute
from pypsa_hcng.physics.gas import Fluid, Gas
from pypsa_hcng.physics.laws import Geometry

#: The laws are singular at zero pressure, so no limit counts as lower than this, in bar.
PRESSURE_FLOOR = 0.01


class Steps:
    """The time axis. A run is the stretch over which line pack is cyclic: a scenario's period."""

    def __init__(self, n: Network, snapshots: pd.Index, by_period: bool) -> None:
        self.snapshots, self.by_period = snapshots, by_period
        self.scenarios = n.scenarios if n.has_scenarios else None
        self.repeats = 1 if self.scenarios is None else len(self.scenarios)
        self.positions = n.snapshots.get_indexer(snapshots)
        self.size = len(snapshots) * self.repeats
        weightings = n.snapshot_weightings
        #: Length of each step in hours, as a column.
        self.hours = self._column(weightings.stores.to_numpy(float)[self.positions])
        weight = weightings.objective.to_numpy(float)[self.positions]
        period = np.zeros(len(snapshots))
        if by_period:
            period = snapshots.get_level_values(0).to_numpy()
            weight = weight * n.investment_period_weightings.objective.loc[period].to_numpy()
        self.period = self._column(period)
        #: Weight of each step's costs in the objective, as a column.
        self.weight = self._column(weight)
        if self.scenarios is not None:
            chance = n.scenario_weightings["weight"].to_numpy(float)
            self.weight = self.weight * np.repeat(chance, len(snapshots))[:, None]
        self.first = np.tile(np.r_[True, period[1:] != period[:-1]], self.repeats)
        self.last = np.roll(self.first, -1)
        self.run = np.cumsum(self.first) - 1
        #: The step before each one; a run's first step follows its last.
        self.previous = np.arange(self.size) - 1
        self.previous[self.first] = np.flatnonzero(self.last)

    def _column(self, values: np.ndarray) -> np.ndarray:
        return np.tile(values, self.repeats)[:, None]

    def label(self, step: int | np.integer) -> str:
        """A step as a user would name it."""
        scenario, position = divmod(int(step), len(self.snapshots))
        snapshot = self.snapshots[position]
        words = " ".join(map(str, snapshot)) if isinstance(snapshot, tuple) else str(snapshot)
        if isinstance(snapshot, int | np.integer):
            words = f"snapshot {words}"
        elif isinstance(snapshot, str) and snapshot == "now":
            words = "the only snapshot"
        if self.scenarios is None:
            return words
        return f"{words} in scenario {self.scenarios[scenario]!r}"

    def columns(self, names: pd.Index) -> pd.Index:
        """The labels that rows of these names have in PyPSA's tables."""
        if self.scenarios is None:
            return names.rename("name")
        return pd.MultiIndex.from_product([self.scenarios, names], names=["scenario", "name"])

    def stack(self, wide: np.ndarray) -> np.ndarray:
        """Turn (snapshot, scenario and row) values into (step, row)."""
        width = wide.shape[1] // self.repeats
        cube = wide.reshape(len(wide), self.repeats, width)
        return cube.transpose(1, 0, 2).reshape(self.size, width)

    def frame(self, values: np.ndarray, names: pd.Index) -> pd.DataFrame:
        """Turn (step, row) values into a frame like PyPSA's time series."""
        cube = values.reshape(self.repeats, len(self.snapshots), len(names))
        wide = cube.transpose(1, 0, 2).reshape(len(self.snapshots), self.repeats * len(names))
        return pd.DataFrame(wide, self.snapshots, self.columns(names))


class Rows:
    """Some rows of a PyPSA component. `rows["diameter"]` is a (step, row) array.

    A name is looked up among the kind's attributes, then among PyPSA's columns and series,
    results included. What is unset is the default, or NaN.
    """

    def __init__(
        self,
        view: "GasNetworkView",
        component: str,
        mask: np.ndarray,
        attributes: dict[str, Attribute],
    ) -> None:
        self.view, self.component, self._attributes = view, component, attributes
        static = view.n.c[component].static
        self.names = tables.row_names(static)[mask].unique()
        self.index = view.steps.columns(self.names)
        self.static = static.loc[self.index] if view.n.has_scenarios else static[mask]
        self._cache: dict[str, np.ndarray] = {}

    def __len__(self) -> int:
        return len(self.names)

    def __getitem__(self, name: str) -> np.ndarray:
        if name not in self._cache:
            attribute = self._attributes.get(name)
            column, default = (attribute.column, attribute.default) if attribute else (name, np.nan)
            steps = self.view.steps
            wide = np.tile(tables.numbers(self.static, column, default), (len(steps.snapshots), 1))
            series = self.view.n.c[self.component].dynamic.get(column)
            if series is not None and len(series.columns) and len(self):
                where = series.columns.get_indexer(self.index)
                values = series.to_numpy(float)[np.ix_(steps.positions, where[where >= 0])]
                wide[:, where >= 0] = values
            self._cache[name] = steps.stack(wide)
        return self._cache[name]

    def result(self, name: str) -> np.ndarray:
        """A dispatch result. Files leave out series that are zero throughout."""
        if name in self.view.n.c[self.component].dynamic:
            series = self.view.n.c[self.component].dynamic[name]
            present = series.columns.get_indexer(self.index) >= 0 if len(series.columns) else False
            wide = np.broadcast_to(present, (len(self.view.steps.snapshots), len(self.index)))
            return np.where(self.view.steps.stack(wide), self[name], 0.0)
        return np.zeros((self.view.steps.size, len(self)))

    def text(self, name: str) -> np.ndarray:
        """A text attribute, one value a row."""
        column = self._attributes[name].column if name in self._attributes else name
        return tables.text(self.static, column)[: len(self)]

    def bus(self, name: str) -> np.ndarray:
        """Position among the gas buses of the bus that an attribute names, or -1."""
        return self.view.buses.names.get_indexer(pd.Index(self.text(name), dtype=object))

    @cached_property
    def active(self) -> np.ndarray:
        """Whether each row is in service in each step."""
        active = self["active"] != 0
        if self.view.steps.by_period and "build_year" in self.static:
            age = self.view.steps.period - self["build_year"]
            active &= (age >= 0) & (age < self["lifetime"])
        return active


class GasNetworkView:
    """The gas side of a network over some snapshots, as it is when first read."""

    def __init__(
        self, n: Network, snapshots: Any = None, by_period: bool = False, flow_model: str = "hcng"
    ) -> None:
        self.n = n
        self.steps = Steps(n, n.snapshots if snapshots is None else snapshots, by_period)
        self.flow_model = flow_model
        self._kinds: dict[tuple[str, ...], Rows] = {}

    @cached_property
    def gas(self) -> Gas:
        return settings.gas_of(self.n)

    @cached_property
    def fluid(self) -> Fluid:
        """The fixed blend as the laws take it."""
        return self.gas.fluid(self.flow_model)

    def kind(self, *kinds: str) -> Rows:
        """The rows of one kind, or of several kinds of Link with their PyPSA columns alone."""
        if kinds not in self._kinds:
            kind = SCHEMAS[kinds[0]]
            mask = tables.is_kind(self.n.c[kind.component].static, *kinds)
            attributes = kind.attributes if len(kinds) == 1 else {}
            self._kinds[kinds] = Rows(self, kind.component, mask, attributes)
        return self._kinds[kinds]

    def rows(self, component: str, names: pd.Index | None = None) -> Rows:
        """All rows of a PyPSA component, or the named ones in the order of its table."""
        present = tables.row_names(self.n.c[component].static)
        mask = np.ones(len(present), bool) if names is None else present.isin(names)
        attributes = GENERATOR.attributes if component == "Generator" else {}
        return Rows(self, component, mask, attributes)

    @property
    def buses(self) -> Rows:
        return self.kind("GasBus")

    @property
    def pipes(self) -> Rows:
        return self.kind("Pipeline")

    @cached_property
    def geometry(self) -> Geometry:
        """The pipes in SI units."""
        pipes, height = self.pipes, self.buses["elevation"]
        return Geometry(
            pipes["length"] * 1000,
            pipes["diameter"],
            pipes["friction"],
            pipes["roughness"] / 1000,
            height[:, pipes.bus("bus1")] - height[:, pipes.bus("bus0")],
            self.gas.friction_model,
        )

    @cached_property
    def pressure_held(self) -> np.ndarray:
        """The pressure at which a bus or its regulator holds it, or NaN."""
        held = self.buses["pressure_set"].copy()
        regulators = self.kind("Regulator")
        outlet = np.where(regulators.active, regulators["pressure_set"], np.nan)
        np.fmax.at(held.T, regulators.bus("bus1"), outlet.T)
        return held

    @cached_property
    def pressure_bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """Lowest and highest pressure of each gas bus, set points included."""
        low = np.maximum(self.buses["pressure_min"], PRESSURE_FLOOR)
        return np.fmax(low, self.pressure_held), np.fmin(
            self.buses["pressure_max"], self.pressure_held
        )

    def let_regulators_shut(self) -> None:
        """In a simulation a regulator may shut, and leave its outlet above the set point."""
        high = np.fmin(self.buses["pressure_max"], self.buses["pressure_set"])
        self.pressure_bounds = self.pressure_bounds[0], high

    def groups(self, *kinds: str) -> np.ndarray:
        """Number the gas buses so that those that gas can pass between share a number."""
        edges = self.kind(*kinds)
        ends = np.array([edges.bus("bus0"), edges.bus("bus1")])
        shut = (edges["open"] == 0) & ~(edges["switchable"] > 0)
        shut |= (edges["p_nom"] == 0) & (edges["p_nom_extendable"] == 0)
        passable = edges.active & ~(shut & (edges.text("hcng_kind") != "Pipeline"))
        ends = ends[:, passable.any(axis=0) & (ends >= 0).all(axis=0)]
        size = len(self.buses)
        graph = coo_array((np.ones(ends.shape[1]), tuple(ends)), shape=(size, size))
        return connected_components(graph, directed=False)[1] if size else np.zeros(0, int)

    @cached_property
    def islands(self) -> np.ndarray:
        """The gas island of each gas bus."""
        return self.groups(*HYDRAULIC)

    def at_buses(self, values: np.ndarray, buses: np.ndarray) -> np.ndarray:
        """Sum (step, row) values onto the gas buses at `buses`, skipping -1."""
        on = np.flatnonzero(buses >= 0)
        shape = (len(self.buses), len(buses))
        return (coo_array((np.ones(len(on)), (buses[on], on)), shape=shape).tocsr() @ values.T).T

    def at_both_ends(self, values: np.ndarray) -> np.ndarray:
        """Share (step, pipe) values equally between each pipe's two buses."""
        first, second = (self.at_buses(values, self.pipes.bus(end)) for end in ("bus0", "bus1"))
        return (first + second) / 2
