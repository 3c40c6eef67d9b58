"""What a map shows, whether it is drawn as a picture or as an interactive page."""

from contextlib import suppress
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pypsa_hcng.network import tables
from pypsa_hcng.network.attributes import HYDRAULIC, KIND
from pypsa_hcng.network.errors import format_names, suggestion
from pypsa_hcng.network.view import Rows
from pypsa_hcng.physics import tolerances
from pypsa_hcng.physics.quality import LIMITS, MEASURES
from pypsa_hcng.results.check import injections
from pypsa_hcng.results.plots.canvas import Selection
from pypsa_hcng.results.plots.layout import positions
from pypsa_hcng.results.write import read_fractions

#: The label of each result, and the factor to its unit.
BUS_RESULTS = {
    "pressure": ("Pressure (bar)", 1),
    "h2_fraction": ("Hydrogen (% by volume)", 100),
    "wobbe_index": ("Wobbe index (MJ/m³)", 1),
    "hhv": ("Heating value (MJ/m³)", 1),
    "relative_density": ("Relative density (air = 1)", 1),
    "co2_intensity": ("CO₂ intensity (t/MWh)", 1),
    "marginal_price": ("Price (currency/MWh)", 1),
    "demand": ("Demand (MW)", 1),
}
LINK_RESULTS = {
    "flow": ("Flow (MW)", 1),
    "velocity": ("Velocity (m/s)", 1),
    "linepack": ("Line pack (MWh)", 1),
    "pressure_drop": ("Pressure drop (bar)", 1),
    "diameter": ("Diameter (m)", 1),
}
_KM_PER_DEGREE = 111.2


class Values(NamedTuple):
    """A (snapshot, row) array of the gas buses, or of the links between them."""

    on_buses: bool
    data: np.ndarray
    label: str


class Scene:
    """The gas network of one scenario and period, with a place for each bus."""

    def __init__(self, selection: Selection) -> None:
        self.selection, self.view, self.steps = selection, selection.view, selection.steps
        self.buses, self.links = selection.kind("GasBus"), self.view.kind(*HYDRAULIC)
        #: (link, 2): the positions of each link's two buses.
        self.ends = np.column_stack([self.links.bus("bus0"), self.links.bus("bus1")])
        self.kinds, self.flow = self.links.text(KIND), self.links.result("p0")[self.steps]
        own = np.column_stack([self.buses["x"][0], self.buses["y"][0]])
        self.xy, given = positions(own, self.ends)
        self.in_degrees = given and bool((np.abs(self.xy) <= (180, 85)).all())
        self._given = given

    @property
    def aspect(self) -> float:
        """The length of a unit of y over that of a unit of x."""
        return 1 / np.cos(np.radians(self.xy[:, 1].mean())) if self.in_degrees else 1.0

    @property
    def km_per_unit(self) -> float:
        """Of x. It is NaN unless the coordinates are degrees or metres, as the pipes confirm."""
        piped, unit = (
            self.kinds == "Pipeline",
            _KM_PER_DEGREE / self.aspect if self.in_degrees else 1e-3,
        )
        if not (self._given and piped.any()):
            return np.nan
        straight = np.hypot(
            *(np.diff(self.xy[self.ends[piped]], axis=1)[:, 0] * (1, self.aspect)).T
        )
        detour = self.links["length"][0, piped].sum() / max(unit * straight.sum(), 1e-300)
        return unit if 0.7 < detour < 2 else np.nan

    def position(self, snapshot: Any) -> int:
        """That of a snapshot; by default, of the one in which the network carries most."""
        snapshots = self.selection.snapshots
        if snapshot is None:
            return int(np.abs(self.flow).sum(axis=1).argmax())
        with suppress(KeyError, TypeError, ValueError, pd.errors.InvalidIndexError):
            dated = isinstance(snapshots, pd.DatetimeIndex) and isinstance(snapshot, str)
            return int(snapshots.get_loc(pd.Timestamp(snapshot) if dated else snapshot))
        raise ValueError(
            f"snapshot {snapshot!r} has no results: give one from {snapshots[0]} to "
            f"{snapshots[-1]}."
        )

    def when(self, at: int) -> str:
        """A snapshot in words."""
        if (snapshot := self.selection.snapshots[at]) == "now":  # PyPSA's only snapshot
            return ""
        return (
            f"{snapshot:%Y-%m-%d %H:%M}"
            if isinstance(snapshot, pd.Timestamp)
            else f"snapshot {snapshot}"
        )

    def result(self, name: str) -> np.ndarray:
        """The (snapshot, row) values of one of `BUS_RESULTS` or `LINK_RESULTS`, in its unit."""
        if name == "demand":
            values = injections(self.view)[1]
        elif name == "flow":
            values = np.abs(self.links.result("p0"))
        elif name == "pressure_drop":
            values = np.abs(np.subtract(*self.links.at_ends(self.buses["pressure"])))
        else:
            values = (self.buses if name in BUS_RESULTS else self.links)[name]
        return values[self.steps] * (BUS_RESULTS | LINK_RESULTS)[name][1]

    def _own(self, argument: str, given: pd.Series, on_buses: bool | None) -> Values:
        names, label = given.index.astype(str), "" if given.name is None else str(given.name)
        if on_buses is None:
            on_buses = names.isin(self.buses.names).sum() >= names.isin(self.links.names).sum()
        rows = self.buses if on_buses else self.links
        if not names.isin(rows.names).any() or names.has_duplicates:
            raise ValueError(
                f"{argument} has the index {format_names(names)}: give one value for each "
                f"{'gas bus' if on_buses else 'pipe'}, by its name."
            )
        try:
            values = given.set_axis(names).reindex(rows.names).to_numpy(float)
        except (TypeError, ValueError):
            raise ValueError(f"{argument} has values that are no numbers: give numbers.") from None
        return Values(on_buses, np.tile(values, (len(self.steps), 1)), label)

    def values(self, argument: str, given: Any, on_buses: bool | None = None) -> Values:
        """What an argument names: a result or the user's Series, of buses, links, or either."""
        if isinstance(given, pd.Series):
            return self._own(argument, given, on_buses)
        known = {True: BUS_RESULTS, False: LINK_RESULTS, None: BUS_RESULTS | LINK_RESULTS}[on_buses]
        if not isinstance(given, str) or given not in known:
            raise ValueError(f"{argument} is {given!r:.60}: {suggestion(str(given), known)}")
        if np.isnan(data := self.result(given)).all() and data.size:
            raise ValueError(f"The network has no {given} result: solve with n.hcng.optimize().")
        return Values(given in BUS_RESULTS, data, known[given][0])

    @cached_property
    def sources(self) -> dict[str, np.ndarray]:
        """Masks of the buses at which gas is fed in, and of those at which another gas is."""
        view, size = self.view, len(self.buses)
        generators, links = view.rows("Generator"), view.rows("Link")
        feeds = (generators["sign"] * generators["p_max_pu"] > 0).any(axis=0)
        feeds &= ~tables.is_shedding(generators.text("carrier")) & generators.active.any(axis=0)
        other = (generators["h2_fraction"] > view.gas.h2_fraction).any(axis=0)
        other |= ~np.isin(generators.text("gas"), ["", "natural gas"])
        injects = np.isin(links.text(KIND), ["Injection", "Electrolyzer", "Methanator"])

        def at(*parts: tuple[Rows, str, Any]) -> np.ndarray:
            return np.isin(
                np.arange(size), np.concatenate([r.bus(port)[on] for r, port, on in parts])
            )

        return {
            "entry": at(
                (generators, "bus", feeds & ~other), (view.kind("MixingZone"), "bus", slice(None))
            ),
            "injection": at((generators, "bus", feeds & other), (links, "bus1", injects)),
        }

    @cached_property
    def violations(self) -> tuple[np.ndarray, np.ndarray]:
        """(snapshot, row) masks of the buses and of the links that are outside a limit."""
        buses, (low, high) = self.buses, self.view.pressure_bounds
        outside = np.maximum(
            low - buses["pressure"], buses["pressure"] - high
        ) > tolerances.pressure(high, high)
        quality = self.view.blends.quality(read_fractions(buses))
        for name, (measure, _) in LIMITS.items():
            outside |= quality.excess(name, buses[name]) > MEASURES[measure].tolerance
        return outside[self.steps], (self.links["velocity"] > 1.001 * self.links["velocity_max"])[
            self.steps
        ]


def colour_range(data: np.ndarray, low: float | None, high: float | None) -> tuple[float, float]:
    """The ends of a colour scale. It does not magnify the solver's noise on a constant value."""
    known = data[np.isfinite(data)] if np.isfinite(data).any() else np.zeros(1)
    least, most = float(known.min()), float(known.max())
    if most - least < (margin := max(1e-5 * abs(most), 1e-5)):
        least, most = max(least - 1000 * margin, min(least, 0)), most + 1000 * margin
    least, most = least if low is None else low, most if high is None else high
    if not least < most:
        raise ValueError(f"The colours would run from {least:g} to {most:g}: give vmin below vmax.")
    return least, most
