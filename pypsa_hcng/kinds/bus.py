"""Gas buses: their pressure limits and their limits on gas quality."""

from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_hcng.kinds import companions
from pypsa_hcng.kinds.base import OR_TRACKED, Fault, Hydraulics, Kind, Result
from pypsa_hcng.kinds.law import Residuals
from pypsa_hcng.network import tables
from pypsa_hcng.network.attributes import KIND
from pypsa_hcng.network.options import Options
from pypsa_hcng.network.view import Rows
from pypsa_hcng.physics import tolerances
from pypsa_hcng.physics.quality import LIMITS, MEASURES


def limit_of(buses: Rows, name: str) -> np.ndarray:
    """A limit on gas quality by (step, gas bus), with NaN where it says nothing."""
    return np.where(buses[name] == buses.attributes[name].default, np.nan, buses[name])


class GasBus(Kind):
    ordered = (
        ("pressure_min", "pressure_set", "pressure_max"),
        *((f"{measure}_min", f"{measure}_max") for measure in MEASURES if measure != "co2"),
    )
    results = (
        Result("pressure", "pressure", "bar", "absolute pressure"),
        Result("h2_fraction", "bus_h2_fraction", "1", "hydrogen by volume"),
        Result("wobbe_index", "wobbe_index", "MJ m-3", "Wobbe index"),
        Result("hhv", "hhv", "MJ m-3", "higher heating value"),
        Result("relative_density", "relative_density", "1", "density relative to air"),
        Result("co2_intensity", "co2_intensity", "t MW-1 h-1", "fossil CO2 from burning the gas"),
    )

    def blend_faults(self, rows: Rows, on_blend: Callable[[str], np.ndarray]) -> Iterator[Fault]:
        view, zones = rows.view, rows.view.kind("MixingZone")
        capped = ~np.isnan(zones["h2_max"]).all(axis=0)
        varied = np.isin(np.arange(len(rows)), zones.bus("bus")[capped])
        quality = view.blends.quality(view.usual_fractions)
        for name, (measure, _) in LIMITS.items():
            level, values = limit_of(rows, name), getattr(quality, measure)
            outside = quality.excess(name, level) > 1e-9
            for value in np.unique(values[outside.any(axis=0)]):
                ends = " and ".join(x for x in LIMITS if LIMITS[x][0] == measure)
                yield (
                    outside & (values == value) & ~varied,
                    f"the fixed blend has {value:.4g}, outside its {ends}. Change h2_fraction or "
                    f"the limit, {OR_TRACKED}",
                )
            yield (
                ~np.isnan(level) & varied,
                f"its {measure} limits cannot bind a MixingZone with a cap. Use that cap, "
                f"{OR_TRACKED}",
            )

    def removal_faults(self, n: Network, names: pd.Index) -> list[str]:
        faults = []
        for c in n.components:
            for port in tables.ports(c.static):
                users = c.static[c.static[port].isin(names) & ~companions.is_companion(c.static)]
                faults += [
                    f"GasBus {bus!r} is still used by {kind or c.name} {name!r}: remove that first."
                    for bus, kind, name in zip(
                        users[port], tables.text(users, KIND), tables.row_names(users), strict=True
                    )
                ]
        return faults

    def write_results(self, rows: Rows, found: Hydraulics) -> None:
        rows.write_result("pressure", found.pressure, whole=True)

    def residuals(self, rows: Rows, options: Options, demand: float) -> Iterator[Residuals]:
        pressure, (low, high) = rows["pressure"], rows.view.pressure_bounds
        outside = np.maximum(np.maximum(low - pressure, pressure - high), 0)
        yield Residuals(
            "pressure limit", "bar", rows, outside, tolerances.pressure(high, high), True
        )
