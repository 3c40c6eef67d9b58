"""`n.hcng.plot`. Each method picks its results and hands them to a drawing function."""

from collections.abc import Sequence
from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from pypsa import Network

from pypsa_hcng.results.plots import balances, diagnostics, network_map, profiles
from pypsa_hcng.results.plots.canvas import Selection
from pypsa_hcng.results.plots.scene import Scene

Names = str | int | Sequence[str | int] | None


class Plots:
    """Figures of the gas side.

    A figure of results shows one `scenario` and one investment `period`: the first, unless
    another is named. `ax` takes existing axes to draw on. A network without results is refused
    with a ValueError.
    """

    def __init__(self, n: Network) -> None:
        self._n = n

    def z_fit(self, *, ax: Axes | None = None) -> Axes:
        """The model's line Z = αp + β beside GERG-2008. This needs no solve."""
        return diagnostics.z_fit(self._n, ax)

    def convergence(self, *, ax: Axes | None = None) -> Axes:
        """The residual or the gaps of each round, and the cost. A failed solve has them too."""
        return diagnostics.convergence(self._n, ax)

    def station(self, *, scenario: Any = None, period: Any = None) -> Figure:
        """Power, natural gas and hydrogen balances in MW, and the hydrogen storage level in MWh.

        The balances are those of the buses of all electrolyzers, methanators, mixing zones,
        injections and hydrogen storages. Supply is positive. A panel without equipment is left out.
        """
        return balances.station(Selection(self._n, scenario, period))

    def pressure(
        self,
        buses: Names = None,
        *,
        scenario: Any = None,
        period: Any = None,
        ax: Axes | None = None,
        **style: Any,
    ) -> Axes:
        """Pressure in bar over time, or by bus if there is one snapshot.

        Parameters
        ----------
        buses
            The gas buses to show; all by default. Of more than ten, only the highest and the
            lowest get a colour.
        **style
            Passed to `Axes.plot`. A `label` is added to each name, to tell two runs apart.
        """
        return profiles.at_buses(Selection(self._n, scenario, period), "pressure", buses, ax, style)

    def h2_fraction(
        self,
        buses: Names = None,
        *,
        scenario: Any = None,
        period: Any = None,
        ax: Axes | None = None,
        **style: Any,
    ) -> Axes:
        """Hydrogen in % by volume over time. The arguments are those of `pressure`."""
        selection = Selection(self._n, scenario, period)
        return profiles.at_buses(selection, "h2_fraction", buses, ax, style)

    def route(
        self,
        buses: Sequence[str | int],
        snapshot: Any = None,
        *,
        scenario: Any = None,
        period: Any = None,
        ax: Axes | None = None,
    ) -> Axes:
        """Pressure and hydrogen along a path, against the distance.

        Parameters
        ----------
        buses
            The first and the last bus, and any between. The path is the shortest through them.
        snapshot
            By default the one in which the network carries most.
        """
        scene, snapshot = self._scene(snapshot, scenario, period)
        return profiles.route(scene, buses, snapshot, ax)

    def _scene(self, snapshot: Any, scenario: Any, period: Any) -> tuple[Scene, Any]:
        if isinstance(snapshot, tuple) and len(snapshot) == 2 and self._n.has_periods:
            period, snapshot = snapshot
        return Scene(Selection(self._n, scenario, period)), snapshot

    def flow(
        self,
        pipes: Names = None,
        *,
        scenario: Any = None,
        period: Any = None,
        ax: Axes | None = None,
        **style: Any,
    ) -> Axes:
        """Mean flow from `bus0` to `bus1` in MW over time, or by pipe if there is one snapshot.

        Parameters
        ----------
        pipes
            All pipelines by default. Compressors, regulators, valves and resistors may be named.
        **style
            As for `pressure`.
        """
        return profiles.flow(Selection(self._n, scenario, period), pipes, ax, style)

    def linepack(
        self,
        bus: str | int | None = None,
        *,
        scenario: Any = None,
        period: Any = None,
        ax: Axes | None = None,
    ) -> Axes:
        """Total line pack in MWh, against the price of gas on a second axis.

        Parameters
        ----------
        bus
            The bus whose marginal price to show. By default it is the mean over the buses where
            gas enters, weighted by their total supply; a mixing zone counts at its `bus_gas`.
        """
        return balances.linepack(Selection(self._n, scenario, period), bus, ax)

    def injection(
        self, *, scenario: Any = None, period: Any = None, ax: Axes | None = None
    ) -> Axes:
        """What enters the gas network against what leaves it, in MW. Line pack takes the rest.

        Demand includes turbines and compressor fuel.
        """
        return balances.injection(Selection(self._n, scenario, period), ax)

    def map(
        self,
        color: str | pd.Series = "pressure",
        snapshot: Any = None,
        *,
        pipe_color: str | pd.Series | None = None,
        size: str | pd.Series | None = None,
        width: str | pd.Series = "flow",
        cmap: Any = None,
        vmin: float | None = None,
        vmax: float | None = None,
        marks: bool = True,
        scenario: Any = None,
        period: Any = None,
        labels: bool | None = None,
        ax: Axes | None = None,
    ) -> Axes:
        """The gas network in one snapshot, with an arrow on each flow.

        Buses stand at their `x` and `y`. Those without are laid out from the connections. If the
        coordinates are degrees or metres, the map has a scale. `ax` may be PyPSA's geographic map.

        Parameters
        ----------
        color
            A result of the buses: "pressure", "h2_fraction", "wobbe_index", "hhv",
            "relative_density", "co2_intensity", "marginal_price" or "demand". Or one of the pipes:
            "flow", "velocity", "linepack", "pressure_drop" or "diameter". Or your own Series by bus
            or by pipe, whose name labels the colours.
        snapshot
            By default the one in which the network carries most.
        pipe_color
            Gives the pipes colours of their own. By default they have those of their buses.
        size, width
            The area of the buses and the width of the pipes, each a result or a Series.
        cmap, vmin, vmax
            Matplotlib's colour map for `color`, and the values at its two ends.
        marks
            Whether to mark entries, injections, compressors, regulators and broken limits.
        labels
            Whether to name the buses. By default up to 25 are named. A name for which there is no
            room is left out.
        """
        scene, snapshot = self._scene(snapshot, scenario, period)
        style = network_map.Style(color, pipe_color, size, width, cmap, vmin, vmax, labels, marks)
        return network_map.draw(scene, snapshot, style, ax)
