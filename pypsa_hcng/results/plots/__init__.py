"""`n.hcng.plot`. Each method picks its results and hands them to a drawing function."""

from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from pypsa import Network

from pypsa_hcng.results.plots import balances, diagnostics, network_map, profiles
from pypsa_hcng.results.plots.canvas import Selection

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
        return profiles.pressure(Selection(self._n, scenario, period), buses, ax, style)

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
        color: str = "pressure",
        snapshot: Any = None,
        *,
        scenario: Any = None,
        period: Any = None,
        labels: bool | None = None,
        ax: Axes | None = None,
    ) -> Axes:
        """The gas network, with coloured buses and an arrow on each flow.

        Buses stand at their `x` and `y`. Those without are laid out from the connections.

        Parameters
        ----------
        color
            "pressure", "h2_fraction", "wobbe_index" or "co2_intensity". The last three differ
            between buses after tracked blending.
        snapshot
            By default the one in which the network carries most.
        labels
            Whether to name the buses. By default up to 25 are named.
        """
        if isinstance(snapshot, tuple) and len(snapshot) == 2 and self._n.has_periods:
            period, snapshot = snapshot
        return network_map.draw(Selection(self._n, scenario, period), color, snapshot, labels, ax)
