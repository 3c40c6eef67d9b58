"""How well the model fits the gas, and how a solve converged."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from pypsa import Network

from pypsa_hcng.network import report as reports
from pypsa_hcng.network import settings
from pypsa_hcng.results.plots import canvas


def z_fit(n: Network, ax: Axes | None) -> Axes:
    gas = settings.gas_of(n)
    low, high = gas.pressure_range
    pressure = np.linspace(max(min(low, 0.99 * high), 0.01), high, 25)
    exact = gas.z_gerg(pressure)
    title = f"{100 * gas.h2_fraction:g} % hydrogen, {gas.temperature:g} K"
    ax = canvas.panel(ax, "Compressibility factor Z (–)", title)
    ax.plot(pressure, exact, "o", markersize=4, markerfacecolor="none", label="GERG-2008")
    line = f"Z = {gas.alpha:.3e} p + {gas.beta:.4f} (off by up to {100 * gas.z_error:.2g} %)"
    ax.plot(pressure, gas.z(pressure), label=line)
    ax.set_xlabel("Pressure p (bar)")
    ax.legend(frameon=False, fontsize="small")
    return ax


def convergence(n: Network, ax: Axes | None) -> Axes:
    report = reports.load(n)
    if report is None:
        raise ValueError(
            "The network has no rounds to plot: solve it with n.hcng.optimize() first."
        )
    rounds = report.rounds
    if "residual" not in rounds:
        raise ValueError(
            f"The last run ({report.condition}) has no rounds of an optimisation to plot. "
            f"{report.message}".rstrip()
        )
    gaps = {f"gap{i}": f"gap {i}" for i in (1, 2, 3) if f"gap{i}" in rounds}
    # A rolling horizon reports each window as a whole.
    step, unit = ("Window", "bar") if "start" in rounds else ("Round", "tolerances")
    ax = canvas.panel(ax, "Gap (scaled)" if gaps else f"Worst residual ({unit})", report.condition)
    for name, label in (gaps or {"residual": "residual"}).items():
        size = rounds[name].astype(float).abs()
        ax.plot(rounds.index, size.where(size > 0), marker="o", markersize=4, label=label)
        if (np.isfinite(size) & (size > 0)).any():
            ax.set_yscale("log")
    ax.set_xlabel(step)
    ax.set_xlim(0.5, len(rounds) + 0.5)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    twins = []
    if "cost" in rounds:
        twins.append(twin := ax.twinx())
        twin.plot(rounds.index, rounds["cost"], "s--", color="0.4", markersize=3, label="cost")
        twin.set_ylabel("Cost (currency)")
        twin.ticklabel_format(axis="y", useOffset=False, scilimits=(-4, 10))
        canvas.widen_flat_axis(twin, least=1e-6)
    canvas.legend(ax, *twins)
    return ax
