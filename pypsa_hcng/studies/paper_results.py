"""The counterparts of the tables and figures of Qiu et al., on the built-in cases."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from pypsa import Network

from pypsa_hcng import cases
from pypsa_hcng.results.indicators import LABELS, UNITS

CASE_I, CASE_II, LOW_PRESSURE = cases.names()
#: The blends of scenarios S2 to S5, and those of Figure 3. S1 has no hydrogen.
SCENARIOS = (0.05, 0.1, 0.15, 0.2)
FINE_STEPS = tuple(percent / 100 for percent in range(1, 21))
_COSTS = [
    *("total_cost", "maintenance_cost", "wheeling_cost", "curtailment_cost", "gas_cost"),
    *("co2_cost", "co2_emissions", "renewable_use"),
]
_PIPES = [
    *("mean_flow", "relative_delivery_capacity"),
    *("linepack_flexibility", "relative_linepack_flexibility"),
]

#: What an item gives: a table, a figure, or a figure with its numbers.
Results = list[pd.DataFrame | Figure]


class NoSolution(RuntimeError):
    """A solve that an item needs has failed."""


def _heading(share: float) -> str:
    return f"{100 * share:g} % H2"


class Study:
    """The solves behind the items. Those that several items need are made once.

    `blends` replaces the paper's shares of hydrogen, and `on_solve` is called after each solve.
    """

    def __init__(
        self, blends: Sequence[float] | None = None, on_solve: Callable[[], Any] = lambda: None
    ) -> None:
        given = sorted(set(blends or ()) - {0.0})
        self.blends, self.fine_blends = given or SCENARIOS, given or FINE_STEPS
        self._on_solve = on_solve
        self._solved: dict[tuple, Network] = {}

    def _dispatch(
        self,
        case: str,
        share: float,
        gas_only: bool = False,
        flow_model: str = "hcng",
        method: str = "auto",
    ) -> Network:
        key = case, share, gas_only, flow_model, method
        if key not in self._solved:
            n = cases.load(case, share, gas_only=gas_only)
            status, why = n.hcng.optimize(method=method, flow_model=flow_model, progress=False)
            self._on_solve()
            if status != "ok":
                raise NoSolution(
                    f"{case} at {_heading(share)} has no solution ({why}). {n.hcng.report.message}"
                )
            del n.model  # a full study keeps a hundred networks
            self._solved[key] = n
        return self._solved[key]

    def _both_models(self, case: str, share: float) -> list[Network]:
        """The gas network alone, under M0 and under M1."""
        models = ("general", "hcng")
        return [self._dispatch(case, share, gas_only=True, flow_model=m) for m in models]

    @cached_property
    def _highest_blend_plots(self) -> Any:
        """The plots of Case I at the highest blend, S5 in the paper."""
        return self._dispatch(CASE_I, self.blends[-1]).hcng.plot

    def _indicators(self, case: str, keys: list[str]) -> pd.DataFrame:
        plain = self._dispatch(case, 0.0).hcng.indicators()
        columns = {_heading(0.0): plain} | {
            _heading(share): self._dispatch(case, share).hcng.indicators(plain)
            for share in self.blends
        }
        units = {"currency": "$", "m3 h-1": "normal m3/h"}
        labels = [f"{LABELS[key]} ({units.get(UNITS[key], UNITS[key])})" for key in keys]
        table = pd.DataFrame(columns).loc[keys].round(2) + 0.0
        return table.set_axis(pd.Index(labels, name="Item"))

    def table1(self) -> Results:
        """Convergence of the paper's method in Case I"""
        columns = {}
        for share in self.blends:
            n = self._dispatch(CASE_I, share, method="paper")
            report, default = n.hcng.report, self._dispatch(CASE_I, share).objective
            last = report.rounds.iloc[-1]
            columns[_heading(share)] = {
                "Rounds of P2": len(report.rounds) - 1,
                "Time (s)": round(report.seconds["total"], 1),
                **{f"GAP{i}": float(f"{last[f'gap{i}']:.3g}") for i in (1, 2, 3)},
                "Pipe law residual (bar)": float(f"{report.residual:.3g}"),
                "Total cost ($)": round(n.objective, 2),
                "Above the default method (%)": round(100 * (n.objective / default - 1), 5),
            }
        return [pd.DataFrame(columns).rename_axis("Item")]

    def table2(self) -> Results:
        """Dispatch of Case I"""
        return [self._indicators(CASE_I, _COSTS)]

    def table3(self) -> Results:
        """Energy delivery capacity and line pack flexibility in Case I"""
        table = self._indicators(CASE_I, _PIPES)
        # The station's power spares turbine gas, so the coupled runs do not carry the same load.
        plain, *blended = (
            self._dispatch(CASE_I, share, gas_only=True) for share in (0.0, *self.blends)
        )
        same_load = [n.hcng.indicators(plain)["relative_delivery_capacity"] for n in blended]
        label = f"{LABELS['relative_delivery_capacity']} at equal gas load (%)"
        table.loc[label] = np.round([np.nan, *same_load], 2)
        return [table]

    def table4(self) -> Results:
        """Dispatch of Case II"""
        return [self._indicators(CASE_II, _COSTS)]

    def figure1(self) -> Results:
        """The line fitted to Z from 1 to 100 bar"""
        n = Network()
        n.hcng.set_gas(h2_fraction=self.blends[-1])
        n.hcng.add("GasBus", "range", pressure_min=1, pressure_max=100)
        return [n.hcng.plot.z_fit().figure]

    def figure3(self) -> Results:
        """Cost under the general flow model M0 against the HCNG model M1"""
        shares = np.array([0.0, *self.fine_blends])
        columns: dict[str, np.ndarray] = {}
        levels = {"60 bar": CASE_I, "2 bar": LOW_PRESSURE}
        for level, case in levels.items():
            costs = [[n.objective for n in self._both_models(case, share)] for share in shares]
            m0, m1 = np.transpose(costs)
            columns |= {
                f"{level}: M0 ($)": m0,
                f"{level}: M1 ($)": m1,
                f"{level}: deviation (%)": 100 * (m0 / m1 - 1),
            }
        table = pd.DataFrame(columns, pd.Index(100 * shares, name="H2 (%)"))
        figure, axes = plt.subplots(2, sharex=True, figsize=(7, 5.5), layout="constrained")
        for ax, (level, case) in zip(axes, levels.items(), strict=True):
            ax.plot(table[f"{level}: deviation (%)"], marker="o")
            ax.axhline(0, color="0.4", linewidth=0.8)
            ax.ticklabel_format(axis="y", style="plain", useOffset=False)
            ax.set(title=f"{level}: gas network of {case}", ylabel="Cost of M0 above M1 (%)")
            ax.grid(alpha=0.25)
        axes[-1].locator_params(axis="x", steps=[1, 2, 5])
        axes[-1].set_xlabel("Hydrogen (% by volume)")
        return [table, figure]

    def figure4(self) -> Results:
        """Pressures and flows at 60 bar under M0 and M1"""
        m0, m1 = self._both_models(CASE_I, self.blends[-1])
        figure, (upper, lower) = plt.subplots(2, figsize=(8, 7), layout="constrained")
        for n, label, line in ((m1, "M1", "-"), (m0, "M0", "--")):
            style = {"label": label, "linestyle": line}
            n.hcng.plot.pressure(["node 1", "node 2", "node 4"], ax=upper, **style)
            n.hcng.plot.flow(["pipe 4-2", "pipe 2-1", "pipe 5-2"], ax=lower, **style)
        return [figure]

    def figure8(self) -> Results:
        """Balances and storage level of the station"""
        return [self._highest_blend_plots.station()]

    def figure9(self) -> Results:
        """Pressures and flows in Case I"""
        plot = self._highest_blend_plots
        figure, (upper, lower) = plt.subplots(2, figsize=(8, 7), layout="constrained")
        plot.pressure(ax=upper)
        plot.flow(ax=lower)
        return [figure]

    def figure10(self) -> Results:
        """Line pack against the price of gas"""
        return [self._highest_blend_plots.linepack().figure]

    def figure11(self) -> Results:
        """Injection against demand"""
        return [self._highest_blend_plots.injection().figure]
