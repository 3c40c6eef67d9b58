"""A network's gas side as plain arrays, for every part that reads or derives its tables.

Arrays have the shape (step, row). A step is one snapshot of one scenario, scenario by scenario.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from pypsa import Network
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from pypsa_hcng.network import settings, tables
from pypsa_hcng.network.attributes import HYDRAULIC, KIND, PLAIN, SCHEMAS, Schema
from pypsa_hcng.network.errors import refuse
from pypsa_hcng.numerics.derivatives import Array
from pypsa_hcng.physics.blends import Blends
from pypsa_hcng.physics.gas import BUILT_IN, Fluid, Gas

#: The laws are singular at zero pressure, so no limit counts as lower than this, in bar.
PRESSURE_FLOOR = 0.01
#: The components whose column `gas` may name a gas.
NAMES_A_GAS = ("Bus", "Generator", "Link", "Process", "Load")


def connected(ends: np.ndarray, size: int, connection: str = "weak") -> np.ndarray:
    """Number the nodes of a graph with these (2, edge) ends, so that joined ones share a number."""
    graph = coo_array((np.ones(ends.shape[1]), tuple(ends)), shape=(size, size))
    return connected_components(graph, connection=connection)[1] if size else np.zeros(0, int)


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
        #: The hours that each step counts for in a sum of generation, as a column. Levels of
        #: storage count in a step without any too, so it is never quite 0.
        counted = np.maximum(weightings.generators.to_numpy(float)[self.positions], 1e-12)
        self.generation_hours = self._column(counted)
        weight = weightings.objective.to_numpy(float)[self.positions]
        period = np.zeros(len(snapshots))
        if by_period:
            period = snapshots.get_level_values(0).to_numpy()
            weight = weight * n.investment_period_weightings.objective.loc[period].to_numpy()
        self.period = self._column(period)
        #: The years that each step's period stands for, as a column.
        years = n.investment_period_weightings.years.loc[period] if by_period else 1 + period
        self.years = self._column(np.asarray(years, float))
        chance = n.scenario_weightings["weight"].to_numpy(float) if n.has_scenarios else 1.0
        #: The probability of each step's scenario, as a column.
        self.probability = np.repeat(chance, len(snapshots))[:, None]
        #: Weight of each step's costs in the objective, as a column.
        self.weight = self._column(weight) * self.probability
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
        """Turn (snapshot, scenario and row) values into (step, row). One line holds for all."""
        if len(wide) < len(self.snapshots):
            wide = np.repeat(wide, len(self.snapshots), axis=0)
        width = wide.shape[1] // self.repeats
        cube = wide.reshape(len(wide), self.repeats, width)
        return cube.transpose(1, 0, 2).reshape(self.size, width)

    def unstack(self, values: Array, width: int) -> np.ndarray:
        """Turn (step, row) values into (snapshot, scenario and row)."""
        count = len(self.snapshots)
        cube = np.broadcast_to(values, (self.size, width)).reshape(self.repeats, count, width)
        return cube.transpose(1, 0, 2).reshape(count, self.repeats * width)


class Rows:
    """Some rows of a PyPSA component. `rows["diameter"]` is a (step, row) array.

    A name is looked up among the kind's attributes, then among PyPSA's columns and series, results
    included. What is unset is the default, or NaN. Inputs are read once, but results and `p_set`
    afresh each time.

    `column`, `values` and the methods that write inputs work on table rows: in a stochastic
    network, each row once for each scenario.
    """

    def __init__(
        self, view: "GasNetworkView", component: str, mask: np.ndarray, schema: Schema | None = None
    ) -> None:
        self.view, self.component = view, component
        self.title, self.attributes = (
            (schema.name, schema.attributes) if schema else (component, {})
        )
        self.names = tables.row_names(self.table)[mask]
        #: The labels and the positions of the table rows.
        self.index, self.places = self.names.rename("name"), np.flatnonzero(mask)
        if view.n.has_scenarios:
            self.names = self.names.unique()
            self.index = view.steps.columns(self.names)
            self.places = self.table.index.get_indexer(self.index)
            refuse(
                [
                    f"{self.title} {name!r} is missing from scenario {scenario!r}: add it there, "
                    "with active=False if it is not to be used."
                    for scenario, name in self.index[self.places < 0]
                ]
            )
        self._kept: dict[tuple[str, str], Any] = {}

    def __len__(self) -> int:
        return len(self.names)

    @property
    def table(self) -> pd.DataFrame:
        """PyPSA's whole static table."""
        return self.view.n.c[self.component].static

    def _stored_as(self, name: str) -> tuple[str, Any]:
        attribute = self.attributes.get(name)
        return (attribute.column, attribute.default) if attribute else (name, np.nan)

    def native(self, column: str, default: float = np.nan) -> np.ndarray:
        """The static numbers in a column of the table, whichever attribute has that name."""
        return tables.numbers(self.table, column, default)[self.places]

    def column(self, name: str) -> np.ndarray:
        """The static value of each table row: text for a text attribute, and else a number."""
        column, default = self._stored_as(name)
        if isinstance(default, str):
            return tables.text(self.table, column)[self.places]
        return self.native(column, default)

    def _series(self, name: str) -> tuple[Any, np.ndarray]:
        """The frame of a series, and each table row's column in it or -1."""
        frame = self.view.n.c[self.component].dynamic.get(self._stored_as(name)[0])
        if frame is None or not len(frame.columns) or not len(self):
            return None, np.full(len(self.index), -1)
        if frame.columns.equals(self.index):
            return frame, np.arange(len(self.index))
        return frame, frame.columns.get_indexer(self.index)

    def varies(self, name: str) -> np.ndarray:
        """Mask of the table rows that have a series."""
        return self._series(name)[1] >= 0

    def values(
        self, name: str, snapshots: Any = slice(None), fill: float | None = None
    ) -> np.ndarray:
        """(snapshot, table row) values, with a single line if no row has a series.

        A row without a series has its static value, or `fill`.
        """
        frame, where = self._series(name)
        values = self.column(name)[None] if fill is None else np.full((1, len(where)), fill)
        if (where >= 0).any():
            every = self.view.n.snapshots
            series = (frame if frame.index.equals(every) else frame.reindex(every)).to_numpy(float)
            series = series[snapshots][:, where[where >= 0]]
            values = np.repeat(values, len(series), axis=0)
            values[:, where >= 0] = series
        return values

    def __getitem__(self, name: str) -> np.ndarray:
        if ("numbers", name) in self._kept:
            return self._kept["numbers", name]
        values = self.view.steps.stack(self.values(name, self.view.steps.positions))
        if name != "p_set" and (
            name in self.attributes or name in self.view.inputs(self.component)
        ):
            self._kept["numbers", name] = values
        return values

    def result(self, name: str) -> np.ndarray:
        """A dispatch result. Files leave out series that are zero throughout."""
        return self.view.steps.stack(self.values(name, self.view.steps.positions, 0.0))

    def text(self, name: str) -> np.ndarray:
        """A text attribute, one value a row."""
        if ("text", name) not in self._kept:
            column = tables.text(self.table, self._stored_as(name)[0])
            self._kept["text", name] = column[self.places[: len(self)]]
        return self._kept["text", name]

    def bus(self, name: str) -> np.ndarray:
        """Position among the gas buses of the bus that an attribute names, or -1."""
        if ("bus", name) not in self._kept:
            named = pd.Index(self.text(name), dtype=object)
            self._kept["bus", name] = self.view.bus_names.get_indexer(named)
        return self._kept["bus", name]

    def at_ends(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(..., gas bus) values at each row's `bus0` and at its `bus1`."""
        return values[..., self.bus("bus0")], values[..., self.bus("bus1")]

    @cached_property
    def fluid(self) -> Fluid:
        """The gas in hydraulic rows under fixed blending."""
        return self.view.fluid_at(self.bus("bus0"))

    @property
    def sheds(self) -> np.ndarray:
        """(step, row) mask of the Generators that make up for demand which is not served."""
        return tables.is_shedding(self.text("carrier")) & (self["sign"] > 0)

    def own_gas(self, port: str) -> np.ndarray:
        """The named gas that the island at each row's port holds, or ""."""
        return np.append(self.view.own_gas, "")[self.bus(port)]

    def usual_shares(self, port: str) -> np.ndarray:
        """(gas, row) shares of the gas at a port under fixed blending."""
        blends, own = self.view.blends, self.own_gas(port)
        return blends.shares(blends.of_named(own, self.view.gas.h2_fraction * (own == "")))

    def rate(self, port: str) -> np.ndarray:
        """What each Link or Process delivers at a port per unit of dispatch; 0 without a bus."""
        if (self.component, port) == ("Link", "bus0"):
            return np.full(self.active.shape, -1.0)
        return np.where(self.text(port) != "", self[tables.coefficient(self.component, port)], 0.0)

    @cached_property
    def active(self) -> np.ndarray:
        """Whether each row exists in each step."""
        active = self["active"] != 0
        if self.view.by_period and "build_year" in self.table:
            age = self.view.steps.period - self["build_year"]
            active &= (age >= 0) & (age < self["lifetime"])
        return active & (self.strands > 0) if "p_nom_strand" in self.table else active

    @cached_property
    def strands(self) -> np.ndarray:
        """How many parallel pipes each row stands for. It is 1 where that is still to be chosen."""
        extendable, size = self["p_nom_extendable"] > 0, self["p_nom"]
        built = self["p_nom_opt"] if self.view.has_built else np.fmax(size, self["p_nom_min"])
        single = np.where(
            extendable, self.view.designing, self.view.steps.stack(self.is_derived("p_nom")[None])
        )
        count = np.where(extendable, built, size) / self["p_nom_strand"]
        return np.where(single | np.isnan(count) | (self.text(KIND) != "Pipeline"), 1.0, count)

    @property
    def chosen(self) -> np.ndarray:
        """Where the optimiser is to choose the capacity."""
        return self.active & (self["p_nom_extendable"] > 0) & self.view.designing

    @cached_property
    def in_service(self) -> np.ndarray:
        """Where hydraulic rows exist and may carry gas. Limits of 0 mean an outage too."""
        stack, extendable = self.view.steps.stack, self["p_nom_extendable"] > 0
        shut = (self["p_max_pu"] == 0) & (self["p_min_pu"] == 0)
        shut &= self[tables.LAST_DERIVED + "p_max_pu"] != 0  # a closed valve has a mode instead
        most = self["p_nom_opt" if self.view.has_built else "p_nom_max"]
        empty = np.where(extendable, most, self["p_nom"]) == 0
        if empty.any():
            shut |= empty & (extendable | ~stack(self.is_derived("p_nom")[None]))
        return self.active & (self["in_service"] != 0) & ~shut

    @cached_property
    def plain(self) -> "Rows":
        """The same rows, with every name standing for PyPSA's column."""
        return Rows(self.view, self.component, np.isin(np.arange(len(self.table)), self.places))

    def curved(self, column: str) -> np.ndarray:
        """Mask of the table rows for which PyPSA has a piecewise curve of a column."""
        curves = self.view.n.c[self.component].piecewise.get(column)
        if curves is None or not len(curves.columns):
            return np.zeros(len(self.index), bool)
        return self.index.get_level_values(-1).isin(curves.columns.get_level_values(0))

    def along_curve(self, column: str, power: np.ndarray, exponent: int = 1) -> np.ndarray:
        """(step, row) power times the piecewise rate to an exponent, as PyPSA interpolates it."""
        result, curves = np.zeros(power.shape), self.view.n.c[self.component].piecewise
        for row in np.flatnonzero(self.curved(column)):
            points = curves[column][self.names[row]].dropna()
            load, rate = points["p_pu"].to_numpy(float), points[column].to_numpy(float)
            load = load * self.native("p_nom")[row]
            result[:, row] = np.interp(power[:, row], load, load * (rate + (load == 0)) ** exponent)
        return result

    def differs(self, column: str, usual: float) -> np.ndarray:
        """Mask of the table rows whose PyPSA column is not `usual` throughout, or is a curve."""
        values = self.plain.values(column)
        return (~np.isnan(values) & (values != usual)).any(axis=0) | self.curved(column)

    def capacity(self, size: str = "p_nom") -> np.ndarray:
        """Each row's size, or what an optimisation has built of it."""
        return np.where(self[f"{size}_extendable"] > 0, self[f"{size}_opt"], self[size])

    def stretches(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """By (step, storage): the step before, whether it is a first one, and whether it cycles.

        A storage exists for one unbroken stretch of each scenario or period, by PyPSA's rules.
        The step before the first one is the last.
        """
        steps, (_, initial, cyclic, _, _) = self.view.steps, tables.STORAGE[self.component]
        each, cycles, restarts = np.arange(steps.size)[:, None], self[cyclic] > 0, np.False_
        if steps.by_period:
            per_period = self[f"{cyclic}_per_period"][0] > 0
            restarts = per_period | (self[f"{initial}_per_period"][0] > 0)
            cycles = np.where(restarts, per_period, cycles)
        stretch = np.where(restarts, steps.run[:, None], each // len(steps.snapshots))
        stretch = np.where(self.active, stretch, -1)
        first, last = (np.diff(stretch, axis=0, **{k: -2}) != 0 for k in ("prepend", "append"))
        ends = np.minimum.accumulate(np.where(last, each, steps.size)[::-1])[::-1]
        return np.where(first, ends, each - 1), first, cycles

    def companions(self, kind: str, component: str, suffix: str) -> tuple["Rows", np.ndarray]:
        """The rows of a kind that have these names plus a suffix, and each one's owner here."""
        if ("companions", kind) not in self._kept:
            table, wanted = self.view.n.c[component].static, (self.names + suffix).astype(object)
            named = tables.row_names(table).astype(object).isin(wanted)
            found = Rows(self.view, component, named & tables.is_kind(table, kind))
            self._kept["companions", kind] = found, wanted.get_indexer(found.names.astype(object))
        return self._kept["companions", kind]

    def complain(self, wrong: Array, message: str) -> Iterator[str]:
        """A fault for each row that is `wrong` in some step in which it exists."""
        for row in np.flatnonzero((wrong & self.active).any(axis=0)):
            yield f"{self.text(KIND)[row] or self.component} {self.names[row]!r}: {message}"

    def is_derived(self, column: str) -> np.ndarray:
        """Mask of the table rows whose column is unset or still holds the value we derived."""
        values, last = self.native(column), self.native(tables.LAST_DERIVED + column)
        return np.isnan(values) | np.isclose(values, last, rtol=1e-6, atol=0)

    def write(self, column: str, values: Array, where: Array = True) -> None:
        """Set a static column on some table rows."""
        mask, values = np.zeros(len(self.table), bool), np.asarray(values)
        whole = np.zeros(len(mask), values.dtype)
        mask[self.places], whole[self.places] = where, values
        tables.write(self.view.n, self.component, mask, column, whole)

    def write_values(self, column: str, values: np.ndarray, where: Array = True) -> None:
        """Set a column from (snapshot, table row) values: a series only where they change."""
        where, n = np.broadcast_to(where, len(self.index)), self.view.n
        if len(values) == 1 and not self.plain.varies(column).any():
            return self.write(column, values[0], where)
        frame = pd.DataFrame(values[:, where], n.snapshots[: len(values)], self.index[where])
        tables.write_dense(n, self.component, column, frame)

    def suggest(self, column: str, values: Array, where: Array = True) -> None:
        """Write a value unless the user has set the column, now or by editing it later."""
        ours = self.is_derived(column) & where
        self.write(column, values, ours)
        self.write(tables.LAST_DERIVED + column, np.where(ours, values, np.nan))

    def edited(self, column: str, series: bool = False) -> np.ndarray:
        """Mask of the table rows whose column, or `series`, has changed since `manage` wrote it."""
        read = self.plain.values if series else lambda name: self.native(name)[None]
        now, last = read(column), read(tables.LAST_DERIVED + column)
        return (np.abs(now - last) > 1e-6 * np.abs(last)).any(axis=0)

    def manage(
        self, column: str, values: Array, where: Array = True, overrule: Array = False
    ) -> None:
        """Write a column that follows from others, but leave the user's edits unless `overrule`.

        (snapshot, table row) values take charge of the column's series too.
        """
        series, memory = np.ndim(values) == 2, tables.LAST_DERIVED + column
        now = self.plain.values(column) if series else self.native(column)[None]
        agrees = np.isclose(now, values, rtol=1e-6, atol=0).all(axis=0)
        ours = where & (~self.edited(column, series) | agrees | overrule)
        for name in (column, memory) if np.any(ours) else ():
            (self.write_values if series else self.write)(name, values, ours)
        if series:  # if the memory's series is lost, the column's must not look like an edit
            self.write(memory, np.nan, ours & self.varies(memory))

    def write_result(self, name: str, values: Array, whole: bool = False) -> None:
        """Write (step, row) values, keeping other snapshots. With `whole`, other rows get NaN."""
        c, steps, every = self.view.n.c[self.component], self.view.steps, self.view.n.snapshots
        old = c.dynamic.get(name)
        has_old = old is not None and len(old.columns) > 0
        columns = c.static.index if whole else self.index
        if has_old and not whole and not old.columns.equals(columns):
            columns = old.columns.union(self.index, sort=False)
        same = columns.equals(self.index)
        where = np.arange(len(columns)) if same else columns.get_indexer(self.index)
        data = np.full((len(every), len(columns)), np.nan)
        if has_old:
            kept = where if whole else slice(None)
            aligned = old if old.columns.equals(columns) else old.reindex(columns=columns)
            data[:, kept] = aligned.to_numpy(float)[:, kept]
        data[np.ix_(steps.positions, where)] = steps.unstack(values, len(self))
        c.dynamic[name] = pd.DataFrame(data, every, columns, copy=False)


class GasNetworkView:
    """The gas side of a network over some snapshots. It holds until rows are added or removed."""

    def __init__(
        self,
        n: Network,
        snapshots: Any = None,
        by_period: bool = False,
        flow_model: str = "hcng",
        designing: bool = False,
    ) -> None:
        #: Whether extendable capacity is still to be chosen. Otherwise it is what has been built.
        self.designing = designing
        self.n, self.by_period, self.flow_model = n, by_period, flow_model
        self._snapshots = n.snapshots if snapshots is None else snapshots
        self._rows: dict[tuple, Rows] = {}
        self._inputs: dict[str, set[str]] = {}

    @cached_property
    def steps(self) -> Steps:
        return Steps(self.n, self._snapshots, self.by_period)

    @cached_property
    def gas(self) -> Gas:
        return settings.gas_of(self.n)

    @cached_property
    def fluid(self) -> Fluid:
        """The network's blend as the laws take it."""
        return self.gas.fluid(self.flow_model)

    @cached_property
    def blends(self) -> Blends:
        """The mixtures of natural gas, hydrogen and the further gases that some row names."""
        tables_with_gas = (self.n.c[name].static for name in NAMES_A_GAS) if self.gas.gases else ()
        named = {name for table in tables_with_gas for name in tables.text(table, "gas")}
        return Blends(self.gas, self.flow_model, [x for x in self.gas.gases if x in named])

    @cached_property
    def own_gas(self) -> np.ndarray:
        """By gas bus, the named gas that its island holds, or "" for the network's blend."""
        named = self.buses.text("gas")
        held = np.full(len(named), "", object)
        if not named.any():
            return held
        given = np.isin(named, [*BUILT_IN, *self.gas.gases])
        island = self.groups(*HYDRAULIC, outages=False)
        held[island[given]] = named[given]
        return held[island]

    @cached_property
    def has_own_gases(self) -> bool:
        return bool((self.own_gas != "").any())

    @cached_property
    def usual_fractions(self) -> np.ndarray:
        """(gas, gas bus) volume fractions under fixed blending."""
        return self.blends.of_named(self.own_gas, self.gas.h2_fraction * (self.own_gas == ""))

    def fluid_at(self, buses: np.ndarray) -> Fluid:
        """The gas at some gas buses under fixed blending: (step, bus) arrays if it differs."""
        if not self.has_own_gases:
            return self.fluid
        names, which = np.unique(self.own_gas[buses].astype(str), return_inverse=True)
        fluids = [self.gas._named(x).fluid(self.flow_model) if x else self.fluid for x in names]
        fields = np.reshape(fluids, (-1, len(Fluid._fields)))[which].T
        spread = (np.broadcast_to(field, (self.steps.size, len(buses))) for field in fields)
        return Fluid._make(spread)._replace(temperature=self.gas.temperature)

    @cached_property
    def has_built(self) -> bool:
        """Whether an optimisation has chosen the capacities. A simulation drops the objective."""
        tables_with_sizes = (self.n.c[name].static for name in ("Link", "Generator", "Process"))
        return not self.designing and any(table["p_nom_opt"].any() for table in tables_with_sizes)

    def as_built(self) -> "GasNetworkView":
        """The same snapshots, with the capacities that the last optimisation chose."""
        return GasNetworkView(self.n, self._snapshots, self.by_period, self.flow_model)

    def inputs(self, component: str) -> set[str]:
        """The names of PyPSA's own input attributes of a component."""
        if component not in self._inputs:
            self._inputs[component] = tables.inputs(self.n, component)
        return self._inputs[component]

    def kind(self, *kinds: str) -> Rows:
        """The rows of one kind, or of several kinds of Link with their PyPSA columns alone."""
        if kinds not in self._rows:
            schema = SCHEMAS[kinds[0]]
            mask = tables.is_kind(self.n.c[schema.component].static, *kinds)
            self._rows[kinds] = Rows(self, schema.component, mask, None if kinds[1:] else schema)
        return self._rows[kinds]

    def rows(self, component: str, names: pd.Index | None = None) -> Rows:
        """All rows of a PyPSA component, or the named ones in the order of its table."""
        key = component, None if names is None else tuple(names.tolist())
        if key not in self._rows:
            present = tables.row_names(self.n.c[component].static)
            mask = np.ones(len(present), bool)
            if names is not None:  # looking up Arrow strings is slow
                mask = present.astype(object).isin(names.astype(object))
            self._rows[key] = Rows(self, component, mask, PLAIN.get(component))
        return self._rows[key]

    @property
    def buses(self) -> Rows:
        return self.kind("GasBus")

    @cached_property
    def bus_names(self) -> pd.Index:
        return self.buses.names.astype(object)

    @property
    def pipes(self) -> Rows:
        return self.kind("Pipeline")

    @cached_property
    def pressure_held(self) -> np.ndarray:
        """The pressure at which a bus or its regulator holds it, or NaN."""
        held = self.buses["pressure_set"].copy()
        regulators = self.kind("Regulator")
        outlet = np.where(regulators.in_service, regulators["pressure_set"], np.nan)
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

    def groups(self, *kinds: str, outages: bool = True) -> np.ndarray:
        """Number the gas buses so that those that gas can pass between share a number.

        Without `outages`, a row that is never in service still joins its buses.
        """
        edges = self.kind(*kinds)
        ends = np.array([edges.bus("bus0"), edges.bus("bus1")])
        shut = (edges["open"] == 0) & ~(edges["switchable"] > 0)
        shut |= (edges["p_nom"] == 0) & (edges["p_nom_extendable"] == 0)
        passable = edges.in_service if outages else edges.active
        passable = passable & ~(shut & (edges.text(KIND) != "Pipeline"))
        return connected(ends[:, passable.any(axis=0) & (ends >= 0).all(axis=0)], len(self.buses))

    @cached_property
    def joined(self) -> np.ndarray:
        """Mask of the gas buses that a hydraulic branch joins in some step."""
        edges = self.kind(*HYDRAULIC)
        ends = [edges.bus(end)[edges.active.any(axis=0)] for end in ("bus0", "bus1")]
        return np.isin(np.arange(len(self.buses)), ends)

    @cached_property
    def islands(self) -> np.ndarray:
        """The gas island of each gas bus."""
        return self.groups(*HYDRAULIC)

    def at_buses(self, values: np.ndarray, buses: np.ndarray) -> np.ndarray:
        """Sum (step, row) values onto the gas buses at `buses`, skipping -1."""
        size = len(self.buses) + 1  # the first place of each step takes what is on no gas bus
        places = buses + 1 + size * np.arange(len(values))[:, None]
        sums = np.bincount(places.ravel(), values.ravel(), size * len(values))
        return sums.reshape(len(values), size)[:, 1:].astype(float)

    def at_both_ends(self, values: np.ndarray) -> np.ndarray:
        """Share (step, pipe) values equally between each pipe's two buses."""
        first, second = (self.at_buses(values, self.pipes.bus(end)) for end in ("bus0", "bus1"))
        return (first + second) / 2
