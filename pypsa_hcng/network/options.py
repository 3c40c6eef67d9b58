"""The options that choose the gas model of a solve."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pypsa_hcng.network.errors import choice_faults, format_names, refuse, suggestion
from pypsa_hcng.network.view import GasNetworkView

CHOICES = {
    "flow_model": ("hcng", "general"),
    "linepack": ("cyclic", "total", "steady"),
    "blending": ("fixed", "tracked"),
}


@dataclass(frozen=True)
class Options:
    """Which equations hold. `n.hcng.optimize` describes each."""

    flow_model: str = "hcng"
    linepack: str = "cyclic"
    blending: str = "fixed"
    initial_pressure: Any = None
    initial_h2_fraction: Any = None
    #: Whether line pack that starts from given pressures must end with the same total.
    restore: bool = True

    def faults(self) -> list[str]:
        """What is wrong with the options on their own."""
        faults = [f for k, v in CHOICES.items() for f in choice_faults(k, getattr(self, k), v)]
        if self.initial_pressure is not None and self.linepack == "steady":
            faults.append("initial_pressure has no effect with linepack='steady': leave one out.")
        if self.initial_h2_fraction is not None and self.blending == "fixed":
            faults.append("initial_h2_fraction has no effect without blending='tracked'.")
        return faults

    def storage(self, view: GasNetworkView) -> str:
        """How line pack starts: "steady" (it has no dynamics), "cyclic", "free" or "given"."""
        if self.initial_pressure is not None:
            return "given"
        if self.linepack == "steady" or view.steps.first.all():
            return "steady"
        return "cyclic" if self.linepack == "cyclic" else "free"

    def start_pressure(self, view: GasNetworkView) -> np.ndarray:
        """The given pressures as a (run, gas bus) array. A bus without a pipe needs none."""
        given, steps, names = self.initial_pressure, view.steps, view.buses.names
        try:
            if np.isscalar(given):
                given = pd.Series(given, names)
            given = pd.Series(given, dtype=float)
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"initial_pressure is {self.initial_pressure!r}: give bar for each gas bus."
            ) from error
        if given.index.nlevels == 2:
            values = given.reindex(view.buses.index).to_numpy().reshape(steps.repeats, -1)
        else:
            values = np.tile(given.rename(str).reindex(names).to_numpy(), (steps.repeats, 1))
        all_buses = view.n.c.buses.names
        piped = view.at_both_ends(view.pipes.active.astype(float)).any(axis=0)
        wrong = (~((values > 0) & (values <= 1000)) & piped).any(axis=0)
        faults = [
            f"initial_pressure names {name!r}, which is no gas bus: {suggestion(name, names)}"
            for name in given.index.get_level_values(-1).astype(str).difference(all_buses)
        ]
        if wrong.any():
            faults.append(
                f"initial_pressure of GasBus {format_names(names[wrong])} is "
                f"{values[0, wrong][0]:g}: give an absolute pressure in bar for every bus that "
                "has a pipe."
            )
        refuse(faults)
        values = np.where(piped, values, view.pressure_bounds[0][0])
        return np.repeat(values, steps.first.sum() // steps.repeats, axis=0)
