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
from pypsa_hcng.physics.quality import MEASURES


class GasBus(Kind):
    ordered = (
        ("pressure_min", "pressure_set", "pressure_max"),
        *((f"{measure}_min", f"{measure}_max") for measure in MEASURES),
    )
    results = (
        Result("pressure", "pressure", "bar", "absolute pressure"),
        Result("h2_fraction", "bus_h2_fraction", "1", "hydrogen by volume"),
        Result("wobbe_index", "wobbe_index", "MJ m-3", "Wobbe index"),
        Result("co2_intensity", "co2_intensity", "t MW-1 h-1", "CO2 from burning the gas"),
    )

    def blend_faults(self, rows: Rows, on_blend: Callable[[str], np.ndarray]) -> Iterator[Fault]:
        gas, zones = rows.view.gas, rows.view.kind("MixingZone")
        capped = ~np.isnan(zones["h2_max"]).all(axis=0)
        varied = np.isin(np.arange(len(rows)), zones.bus("bus")[capped])
        values = gas.h2_fraction, gas.wobbe_index, gas.relative_density
        for measure, value in zip(MEASURES, values, strict=True):
            low, high = rows[f"{measure}_min"], rows[f"{measure}_max"]
            yield (
                ((value < low - 1e-9) | (value > high + 1e-9)) & ~varied,
                f"the fixed blend has {value:.4g}, outside its {measure}_min and {measure}_max. "
                f"Change h2_fraction or the limit, {OR_TRACKED}",
            )
            yield (
                ((low > 0) | (high < (1 if measure == "h2" else np.inf))) & varied,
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
