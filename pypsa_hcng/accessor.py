"""`n.hcng`: the front of the package. The network is the only state."""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import pandas as pd
import xarray as xr
from linopy import Model
from plotly.graph_objects import Figure
from pypsa import Network

from pypsa_hcng.convert import adopt as adoption
from pypsa_hcng.convert import connect
from pypsa_hcng.convert.adopt import ByName
from pypsa_hcng.inputs import edit
from pypsa_hcng.io import files
from pypsa_hcng.network import pypsa_compat, settings, tables
from pypsa_hcng.network import report as reports
from pypsa_hcng.network.attributes import SCHEMAS
from pypsa_hcng.network.report import Report
from pypsa_hcng.physics.gas import BUILT_IN, Gas
from pypsa_hcng.results import dataset
from pypsa_hcng.results import indicators as figures
from pypsa_hcng.results.check import Check, check
from pypsa_hcng.results.plots import Plots, interactive
from pypsa_hcng.results.plots.canvas import Selection
from pypsa_hcng.results.plots.scene import Scene
from pypsa_hcng.solve import bound, plain, simulation
from pypsa_hcng.solve.bound import LowerBound
from pypsa_hcng.solve.optimize import Dispatch, create_model
from pypsa_hcng.solve.request import request_for_model, request_of
from pypsa_hcng.solve.rolling import RollingDispatch
from pypsa_hcng.studies import compliance, hosting, outages

_KEEP: Any = type("Keep", (), {"__repr__": lambda self: "<unchanged>"})()


def _arguments(given: dict[str, Any], *others: str) -> dict[str, Any]:
    """A method's arguments by name, from its `locals()` on entry."""
    return {name: value for name, value in given.items() if name not in ("self", *others)}


def _table(kind: str) -> property:
    def read(self: "HcngAccessor") -> pd.DataFrame:
        return tables.table(self._n, SCHEMAS[kind])

    return property(read, doc=f"A copy of the static attributes of every {kind}.")


class HcngAccessor:
    """Gas components, solves and results of a `pypsa.Network`."""

    def __init__(self, n: Network) -> None:
        self._n = n
        pypsa_compat.restore_series(n)
        if reports.is_stale(n):
            plain.drop_gas_results(n)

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

    @property
    def plot(self) -> Plots:
        """Plots of the gas side."""
        return Plots(self._n)

    def explore(
        self,
        color: str | pd.Series = "pressure",
        *,
        path: str | os.PathLike | None = None,
        cmap: str = "viridis",
        vmin: float | None = None,
        vmax: float | None = None,
        scenario: Any = None,
        period: Any = None,
    ) -> Figure:
        """An interactive map of the gas network, with values on hover and a slider for the time.

        Parameters
        ----------
        color, cmap, vmin, vmax, scenario, period
            As in `n.hcng.plot.map`, but `cmap` names a colour scale of Plotly.
        path
            Saves the map as one HTML file, which works offline.

        Returns
        -------
        plotly.graph_objects.Figure
            A notebook shows it. Of a large network over many snapshots, it has evenly spaced ones.
        """
        figure = interactive.explore(
            Scene(Selection(self._n, scenario, period)), color, cmap, vmin, vmax
        )
        if path is not None:
            with files.replacing(path) as temporary:
                config = {"showSendToCloud": False, "displaylogo": False}
                figure.write_html(temporary, config, include_plotlyjs=True, auto_play=False)
        return figure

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
            Hydrogen blended into the natural gas, by volume, from 0 to 1. It is 0 at first.
        natural_gas
            Mole fractions by GERG-2008 species. It is pure methane at first.
        temperature
            In K. It is 288.15 at first.
        compressibility
            None fits Z = αp + β to GERG-2008 over the pressure limits of the gas buses.
            Otherwise a constant Z, or the pair (α per bar, β).
        friction_model
            "nikuradse" (at first) or "colebrook", for pipes without a `friction`.
        properties
            Measured properties of the natural gas that replace those of its composition:
            `molar_mass` (g/mol), `lhv` and `hhv` (MJ per normal m³), `viscosity` (Pa s).
        """
        given = _arguments(locals(), "unknown")
        edit.set_gas(self._n, {k: v for k, v in given.items() if v is not _KEEP} | unknown)

    @property
    def gases(self) -> dict[str, Gas]:
        """Each named gas on its own: "natural gas", "hydrogen", and those of `add_gas`."""
        return {name: self.gas._named(name) for name in (*BUILT_IN, *self.gas.gases)}

    def add_gas(
        self,
        name: str,
        composition: Mapping[str, float],
        fossil: bool = True,
        *,
        properties: Mapping[str, float] | None = None,
    ) -> None:
        """Name a gas, or change one. A source or an island refers to it in its attribute `gas`.

        Parameters
        ----------
        composition
            Mole fractions by GERG-2008 species.
        fossil
            False for a gas whose CO₂ does not count, such as biomethane.
        properties
            Measured properties that replace those of the composition, as in `set_gas`.
        """
        edit.add_gas(self._n, name, composition, fossil, properties)

    def set_limits(
        self, standard: str | Mapping[str, Any], buses: str | Sequence[str] | None = None
    ) -> pd.Series:
        """Give gas buses the limits of a standard, and return these in our own units.

        Limits of which the standard says nothing stay as they are. Set the gases first, as the
        conversion from the standard's reference conditions depends slightly on them.

        Parameters
        ----------
        standard
            "EASEE-gas", "EN 16726", "GS(M)R" or "DVGW G 260". Your own is a dict of a GasBus's
            limits, such as `{"wobbe_min": 47.2, "co2_max": 0.025}`. With `"reference": (15, 15)`,
            they are for real gas at that combustion and metering temperature in °C.
        buses
            By default, every gas bus.
        """
        return compliance.set_limits(self._n, standard, buses)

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

    def connect_generators(
        self,
        gas_buses: Mapping[str, str] | pd.Series,
        *,
        fuel_cost: float | Mapping[str, float] | pd.Series | pd.DataFrame,
    ) -> pd.Index:
        """Replace gas plants that are Generators by gas turbines of the same names.

        Capacity, limits, ramps, commitment, extendability and all costs keep their effect. A
        turbine is a Link, so they are stated per MW of fuel, and its output is `-n.links_t.p1`.

        Under `n.hcng.optimize` global constraints count each plant as before, and a CO₂ limit
        counts the fossil part of its fuel once, whether or not the supply's carrier has
        `co2_emissions`.

        Parameters
        ----------
        gas_buses
            For each Generator, the existing bus that is to supply its gas.
        fuel_cost
            The price per MWh of fuel that is already inside `marginal_cost`. It is taken out, as
            the gas supply now charges for fuel. One number, one for each Generator, a Series over
            the snapshots, or a DataFrame of both.

        Returns
        -------
        pandas.Index
            The names of the turbines.

        Raises
        ------
        ValueError
            Lists every Generator that cannot be converted. The network stays as it was.
        """
        return connect.connect_generators(self._n, gas_buses, fuel_cost=fuel_cost)

    def adopt(
        self,
        carrier: str | Sequence[str] = "gas",
        *,
        pressure_min: ByName = 40.0,
        pressure_max: ByName = 80.0,
        diameter: ByName | None = None,
        length: ByName | None = None,
        friction: ByName | None = None,
        keep_limits: bool = True,
        pipe_carriers: str | Sequence[str] | None = None,
        h2_carrier: str = "H2",
        h2_bus: str | Mapping[str, str] | None = None,
        h2_max: float | None = None,
        co2_buses: str | Sequence[str] | None = None,
        hydrogen_pipes: bool = False,
    ) -> pd.DataFrame:
        """Turn the gas side of a model in PyPSA-Eur's conventions into hydraulic components.

        Buses become gas buses and pipe Links become Pipelines, a one-way pair becoming one. All
        that supplies gas moves to a new bus "<bus> natural", behind a mixing zone "<bus> mixing"
        that draws on a hydrogen bus. The CO₂ ports of what burns the blend follow its fossil share.
        Extendable pipes stay extendable, and their reversed twins keep their names and capacities.

        Parameters
        ----------
        carrier
            The carrier of the gas buses, or several.
        pressure_min, pressure_max
            In bar absolute: one value, or values by bus.
        diameter
            In m: one value, or values by Link. Otherwise a column `diameter` or `diameter_mm` of
            the Links gives it. Failing that it is guessed: at full capacity, the pressure falls
            from its upper to its lower limit along the island's longest route.
        length
            In km: one value, or values by Link. Otherwise the Link's `length` gives it, and failing
            that the distance between its buses.
        friction
            Darcy friction factor: one value, or values by Link. By default it follows from the
            flow.
        keep_limits
            Whether capacities and directions still limit the flow, beside the pressures.
        pipe_carriers
            The carriers of the pipe Links. By default, those that start with "<carrier> pipeline".
        h2_carrier
            The carrier of the hydrogen buses.
        h2_bus
            The hydrogen bus that feeds the mixing zones: one name, or names by gas bus. By default
            it is the one with the same `location` or name stem, or the only one.
        h2_max
            A cap by volume under which the optimiser chooses the share, in place of `h2_fraction`.
            With pipes this needs `blending="tracked"`.
        co2_buses
            The buses that collect CO₂. By default, those whose name or carrier starts with "co2".
        hydrogen_pipes
            Whether the Links of a carrier "<h2_carrier> pipeline…" become Pipelines too, on islands
            that hold pure hydrogen.

        Returns
        -------
        pandas.DataFrame
            A row for each Pipeline: `bus0`, `bus1`, `length`, `diameter`, `capacity` (MW), whether
            the diameter is `inferred`, the Link that was `merged` into it, and a `note`. Guesses
            are logged.

        Raises
        ------
        ValueError
            Lists everything that cannot be converted. The network stays as it was.
        """
        return adoption.adopt(self._n, **_arguments(locals()))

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
        time_limit: float | None = None,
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
        time_limit
            Seconds for the whole call. `solver_options={"time_limit": ...}` means the same. A
            dispatch that has been found by then is returned.

        Returns
        -------
        tuple of str
            ("ok", "optimal") for a local optimum that passes `check`. Otherwise ("warning", why):
            the results are then blank, and `report.message` explains.

        Raises
        ------
        ValueError
            Lists every fault in the input. The network stays as it was.
        """
        ours = _arguments(locals(), "snapshots", "kwargs")
        return Dispatch(request_of(self._n, snapshots, ours | kwargs)).run()

    def create_model(
        self,
        snapshots: Sequence | pd.Index | None = None,
        multi_investment_periods: bool = False,
        **kwargs: Any,
    ) -> Model:
        """Build `n.model` with the gas variables, for you to edit before `n.hcng.solve_model`.

        It takes what `n.optimize.create_model` takes, and the gas model of `n.hcng.optimize`:
        `flow_model`, `linepack`, `blending`, `initial_pressure` and `initial_h2_fraction`. The
        nonlinear laws are kept beside the linopy model, so only `n.hcng.solve_model` solves it.
        """
        arguments = kwargs | {"multi_investment_periods": multi_investment_periods}
        return create_model(request_of(self._n, snapshots, arguments))

    def solve_model(
        self,
        extra_functionality: Callable | None = None,
        solver_name: str | None = None,
        solver_options: dict[str, Any] | None = None,
        **kwargs: Any,
    ) -> tuple[str, str]:
        """Solve the model of `n.hcng.create_model`, or that of the last `n.hcng.optimize` again.

        It takes what `n.optimize.solve_model` takes, and `max_rounds`, `progress` and
        `time_limit`. It returns what `n.hcng.optimize` returns.
        """
        return Dispatch(request_for_model(self._n, _arguments(locals(), "kwargs") | kwargs)).run()

    def optimize_with_rolling_horizon(
        self,
        snapshots: Any = None,
        horizon: int = 100,
        overlap: int = 0,
        *,
        method: str = "auto",
        **kwargs: Any,
    ) -> tuple[str, str]:
        """Dispatch a long horizon window by window. Takes what `n.hcng.optimize` takes.

        Each window starts from the pressures, blend and storage levels that the last one left.
        Storage follows a coarse solve of the whole horizon, and total line pack ends each window
        as it ended the first.
        `n.objective` is the cost of all snapshots, and `n.hcng.report` has a
        row for each window.

        Parameters
        ----------
        snapshots
            Consecutive snapshots; all by default.
        horizon
            Snapshots in a window.
        overlap
            Snapshots at a window's end that the next window solves again.

        Returns
        -------
        tuple of str
            ("ok", "optimal"), or ("warning", why) at the first window that fails. The results
            before that window stand, the rest are blank, and `n.hcng.report.message` explains.
        """
        request = request_of(self._n, snapshots, kwargs | {"method": method})
        return RollingDispatch(request, horizon, overlap).run()

    def simulate(
        self,
        snapshots: Sequence | pd.Index | None = None,
        *,
        set_points: str = "inputs",
        linepack: str | None = None,
        blending: str | None = None,
        flow_model: str | None = None,
        initial_pressure: float | Mapping[str, float] | pd.Series | None = None,
        initial_h2_fraction: float | Mapping[str, float] | pd.Series | None = None,
        time_limit: float | None = None,
    ) -> tuple[str, str]:
        """Find the gas pressures and flows that follow from set points, as `n.pf` does for power.

        Each gas island needs a bus with a `pressure_set`, whose Generator takes up the balance. All
        else that feeds or drains the gas runs at its `p_set`. The results replace those of an
        earlier solve on the gas side; its objective and prices are dropped.

        Parameters
        ----------
        snapshots
            The snapshots to simulate; all by default.
        set_points
            "inputs" reads `p_set`, `pressure_set`, `ratio_set` and `open`. "dispatch" reads them,
            and the gas model, from the results of the last solve.
        linepack
            "steady" solves each snapshot on its own. "stepped" carries line pack from each to the
            next. "cyclic" finds the state that repeats, with the last snapshot before the first.
            By default "steady", or "stepped" if a start is given.
        blending
            "fixed" (the default) has the network's `h2_fraction` everywhere; "tracked" follows the
            hydrogen.
        flow_model
            "hcng" (the default) lets Z follow the pressure; "general" holds it constant.
        initial_pressure
            Pressures in bar before the first snapshot: one for all, or one for each gas bus. By
            default the first snapshot is steady.
        initial_h2_fraction
            The blend before the first snapshot of a tracked simulation: one volume fraction, or
            fractions by gas bus, pipe or store.
        time_limit
            Seconds for the whole call. The snapshots that are solved by then keep their results.

        Returns
        -------
        tuple of str
            ("ok", "converged") for a state that passes `check`, and ("warning", "outside_limits")
            for a physical state that breaks a limit; both have results. Otherwise ("warning", why),
            and the snapshots without a physical state hold NaN. `report.message` explains each
            warning.

        Raises
        ------
        ValueError
            Lists the faults in the input, such as an island without a pressure reference. The
            network stays as it was.
        """
        given = _arguments(locals(), "snapshots", "set_points")
        return simulation.simulate(self._n, snapshots, set_points, given)

    @property
    def report(self) -> Report | None:
        """Rounds, residual, times and any failure message of the last solve."""
        return reports.load(self._n)

    def check(self) -> Check:
        """Recompute the residuals of the exact equations from the results. True if all are met."""
        return check(*reports.solved_view(self._n))

    def composition(self) -> xr.DataArray:
        """The mole fractions of the last solve, by `snapshot`, gas `bus` and `species`."""
        return dataset.composition(self._n)

    def compliance(self, standard: str | Mapping[str, Any] | None = None) -> pd.DataFrame:
        """Judge the gas quality of the last solve at each gas bus.

        Parameters
        ----------
        standard
            As in `set_limits`. By default each bus is judged by its own limits.

        Returns
        -------
        pandas.DataFrame
            One row a gas bus.

            - `ok`: whether every limit is kept in every snapshot.
            - `limit`, `when`: the limit with the least margin relative to its size, and the
              snapshot.
            - `value`, `margin`: the gas's value there, and its distance from the limit, which is
              negative outside. Both are at the standard's reference conditions.
            - `hours`, `energy`: how long any limit is broken, and the MWh that are taken then.
        """
        return compliance.compliance(self._n, standard)

    def lower_bound(
        self,
        snapshots: Any = None,
        *,
        time_limit: float = 30.0,
        target_gap: float = 1e-3,
        **kwargs: Any,
    ) -> LowerBound:
        """Prove a cost below which no dispatch exists, whichever way the gas flows.

        `optimize` finds a local optimum; this says how far from the global one it can be. The
        network and its results stay as they are. Solve first: the dispatch's cost helps to tighten
        the bound.

        Parameters
        ----------
        snapshots
            By default those of the last solve, or all.
        time_limit
            Seconds for the whole call. The bound is valid whenever it stops. The model is built,
            and the first relaxation solved, even if that takes longer.
        target_gap
            Stop once the gap is this small.
        **kwargs
            What `optimize` takes. `flow_model`, `linepack`, `blending` and
            `multi_investment_periods` default to those of the last solve. Arguments that are not
            saved with the network, such as `extra_functionality` and `initial_pressure`, must be
            given again. Those that only choose or tune a solver have no effect.

        Returns
        -------
        LowerBound
            A float with the attributes `gap`, `cost`, `seconds` and `dropped`. `gap` and `cost` are
            None unless the results meet the present inputs. It is `inf` if no dispatch can exist,
            and `-inf` if nothing could be proved. A bound above the cost by more than rounding is
            returned as it is, with a negative `gap` and a RuntimeWarning. It then proves nothing.

        Raises
        ------
        ValueError
            For faults in the input, and an objective that is not a convex cost.

        Examples
        --------
        >>> n.hcng.optimize()
        >>> bound = n.hcng.lower_bound()
        >>> bound <= n.objective, bound.gap
        """
        return bound.lower_bound(
            self._n, snapshots, time_limit=time_limit, target_gap=target_gap, **kwargs
        )

    def hosting_capacity(
        self,
        buses: str | Sequence[str] | None = None,
        *,
        firm: bool = True,
        together: bool = False,
        **options: Any,
    ) -> pd.DataFrame:
        """Find how much hydrogen each site can inject within all limits, and which limit binds.

        Each site is a solve with tracked blending on a copy of the network. Costs play no part:
        every supply, compressor, store and power plant runs so as to take the most hydrogen, and
        existing injections give way unless `p_set` or `p_min_pu` holds them. No load is shed for
        it. The result is a local optimum, so the true capacity is at least this much.

        Parameters
        ----------
        buses
            The gas buses at which to inject. By default, every one.
        firm
            Inject at one rate in every snapshot. If False the rate may vary, for the most energy.
        together
            Let all sites inject at once, for the greatest sum. How they share it may not be unique.
            By default each site is alone.
        **options
            Passed to `n.hcng.optimize`, such as `snapshots` or `linepack`. A `time_limit` is for
            all sites together, and those that are finished by then keep their results.

        Returns
        -------
        pandas.DataFrame
            One row a site.

            - `capacity`: the injection in MW; its mean if it is not firm.
            - `upper_bound`: a capacity that no dispatch can exceed. With `together`, that of the
              sum.
            - `energy`: MWh over the snapshots, by their objective weightings.
            - `h2_fraction`: the richest blend at the site, by volume.
            - `limit`, `where`, `when`: the limit whose widening would gain most, the component that
              has it, and the snapshot. `limit` is an attribute such as "h2_max", "wobbe_min",
              "pressure_max" or "p_nom", or "demand" if hydrogen meets all that it can reach.
            - `condition`: "optimal", or why the solve failed; the figures are then NaN.

        Examples
        --------
        >>> n.hcng.hosting_capacity(["Namur", "Gent"])  # doctest: +SKIP
        """
        return hosting.hosting_capacity(self._n, buses, firm=firm, together=together, **options)

    def contingencies(
        self,
        components: str | Sequence[str] | None = None,
        *,
        start: Any = None,
        hours: float | None = None,
        workers: int | None = None,
        client: Any = None,
        progress: bool | None = None,
        **options: Any,
    ) -> pd.DataFrame:
        """Fail each component in turn, and find how much demand cannot be served.

        Each case is solved on a copy of the network. Costs play no part after a failure: each
        figure is the best that an operator can reach. Gas supplies and all Links may drop
        below their set points and ramps, and global constraints are lifted. Capacities are those
        that the undisturbed dispatch builds.

        Parameters
        ----------
        components
            Names of Links, Generators or Processes. By default every pipe and compressor, and every
            gas supply: its Generator, and the MixingZone or Link through which it enters.
        start
            The snapshot at which the failure comes unforeseen. With timestamps, a number gives the
            hours before it. The state until then is that of the undisturbed dispatch, and line pack
            and storage may be used up afterwards. By default it is out for the whole horizon.
        hours
            How long the failure lasts; by default to the end. Without `start`, it begins at once.
        workers, client, progress
            As in `pypsa_hcng.sweep`: local processes or a Dask client, and the progress bar.
        **options
            Passed to `n.hcng.optimize`. A `time_limit` is for all cases together.

        Returns
        -------
        pandas.DataFrame
            One row a failed component. The figures cover the snapshots from the failure on.

            - `kind`: the sort of component.
            - `unserved_gas`, `unserved_power`, `unserved_other`: MWh of Loads on gas buses, on
              electricity buses, and on all others, such as heat.
            - `pressure_margin`: the least distance in bar of any bus from its `pressure_min`, while
              no more than that is shed. Buses with a held pressure do not count.
            - `survival_hours`: how long all load can be served; infinite if none is shed.
            - `condition`, `message`: "optimal", or why the case failed; its figures are then NaN.
        """
        given = _arguments(locals(), "options")
        return outages.contingencies(self._n, **given, options=options)

    def indicators(self, reference: Network | pd.Series | None = None) -> pd.Series:
        """Cost terms, CO₂, renewable use and pipe indicators of the last solve.

        Parameters
        ----------
        reference
            A solved network, usually the same one without hydrogen, or its indicators. It adds the
            two relative indicators.

        Returns
        -------
        pandas.Series
            With the units in `attrs["units"]`. Totals cover the solved snapshots, and are expected
            values in a stochastic network. A figure that does not apply is NaN.

            - `total_cost`: `n.objective`, the sum of the next eight.
            - `gas_cost`: generators on gas buses, or on a bus that feeds a mixing zone or turbine.
            - `co2_cost`, `curtailment_cost`: what `co2_price` and `curtailment_cost` add.
            - `maintenance_cost`: marginal costs of gas components and renewable generators.
            - `wheeling_cost`: Links whose carrier is "wheeling".
            - `generation_cost`: marginal costs of the other generators.
            - `capital_cost`: extendable capacity, less `n.objective_constant`.
            - `other_cost`: the rest, such as start-ups, plain storage, your own terms, and load
              shedding (generators whose carrier is "load" or contains "shed").
            - `co2_emissions`: fossil CO₂ in t, from the `co2_emissions` of the carriers of
              generators, stores and the plants of `connect_generators`.
            - `renewable_use`: % of the available energy of renewable generators. These have a
              `curtailment_cost`, or a carrier with "wind", "solar" or "PV" in it, or "ror".
            - `mean_flow`: the size of the flow in normal m³/h, averaged over pipes and time.
            - `linepack_flexibility`: each pipe's range of line pack in % of its lowest,
              averaged over pipes.
            - `relative_delivery_capacity`, `relative_linepack_flexibility`: the paper's Γ and Ψ in
              %. Γ is 2 less the ratio of the mean flow to the reference's, and Ψ is the ratio of
              the flexibilities.

        Raises
        ------
        ValueError
            If the network has no results, or its gas results no longer pass `check`.
        """
        return figures.indicators(self._n, reference)

    def to_xarray(self) -> xr.Dataset:
        """The last run as one dataset, which `to_netcdf` saves and `xarray.load_dataset` reopens.

        Returns
        -------
        xarray.Dataset
            Every number has a CF-style `units` attribute. Series have the dimension `snapshot`, and
            `period` and `scenario` if the network has them.

            - `status`, `condition`, `message`, `rounds`, `residual` and `options`, from the report.
            - `h2_fraction`, `temperature`, and all gas settings as JSON in `gas_settings`.
            - Each figure of `n.hcng.indicators()`, such as `total_cost`.
            - `pressure`, `flow`, `inflow`, `outflow`, `linepack`, `compressor_flow`,
              `compressor_ratio`, `velocity`, `wobbe_index`, `hhv`, `relative_density`,
              `co2_intensity`, the `composition` of named gases, and the hydrogen by volume in
              `bus_h2_fraction`, `pipe_h2_fraction`, `zone_h2_fraction` and any gas storage.
            - `marginal_price`, the dispatch (`generator_p`, `link_p0`, `store_e`, ...), optimal
              capacities (`generator_p_nom_opt`, ...) and the length of each snapshot, `hours`.

            After a failed solve the indicators are NaN and there are no series.

        Raises
        ------
        ValueError
            If the network was never solved, or its gas results no longer pass `check`.
        """
        return dataset.to_xarray(self._n)
