"""The figures of the paper's Tables II to IV for any solved network."""

from typing import Any

import numpy as np
import pandas as pd
from pypsa import Network
from pypsa.descriptors import nominal_attrs

from pypsa_hcng.emissions import account
from pypsa_hcng.network import tables
from pypsa_hcng.network.attributes import HYDRAULIC, KIND
from pypsa_hcng.network.options import Options
from pypsa_hcng.network.report import solved_view
from pypsa_hcng.network.view import GasNetworkView, Rows
from pypsa_hcng.results.check import check
from pypsa_hcng.results.write import read_fractions

TERMS = (
    *("gas_cost", "co2_cost", "curtailment_cost", "maintenance_cost", "wheeling_cost"),
    *("generation_cost", "capital_cost", "other_cost"),
)
_RENEWABLE = r"wind|solar|\bpv\b|^ror$"


def _carrier_matches(rows: Rows, pattern: str) -> np.ndarray:
    carriers = pd.Series(rows.text("carrier"), dtype=object)
    return carriers.str.contains(pattern, case=False).to_numpy(bool)


def renewable(generators: Rows) -> np.ndarray:
    """Mask of the generators with a curtailment cost, or a carrier of wind, sun or river."""
    penalised = (generators["curtailment_cost"] > 0).any(axis=0)
    return penalised | _carrier_matches(generators, _RENEWABLE)


def available(generators: Rows, wanted: np.ndarray) -> np.ndarray:
    """What the wanted generators could have given, in MW; 0 for the others."""
    return generators["p_max_pu"] * np.where(generators.active & wanted, generators.capacity(), 0)


def output(rows: Rows, name: str = "p") -> np.ndarray:
    """A dispatch result, with 0 where a row is out of service."""
    return np.where(rows.active, rows.result(name), 0.0)


def _running(rows: Rows, dispatch: str) -> np.ndarray:
    """Each row's linear and quadratic marginal cost over the horizon."""
    p = output(rows, dispatch)
    p = np.where(np.isin(rows.text(KIND), [*HYDRAULIC, "MixingZone"]), np.abs(p), p)
    hourly = (rows["marginal_cost"] + rows["marginal_cost_quadratic"] * p) * p
    return (hourly * rows.view.steps.weight).sum(axis=0)


def _sells_gas(view: GasNetworkView, generators: Rows) -> np.ndarray:
    feeds = [*view.kind("MixingZone").text("bus_gas"), *view.kind("GasTurbine").text("bus0")]
    return pd.Index(generators.text("bus"), dtype=object).isin([*view.buses.names, *feeds])


def _capital(view: GasNetworkView) -> float:
    """The cost of extendable capacity, less what PyPSA takes off as already built."""
    n, steps = view.n, view.steps
    weight = np.ones((steps.size, 1))
    if steps.by_period:
        weight[:, 0] = n.investment_period_weightings.objective.loc[steps.period[:, 0]]
    weight *= steps.probability
    total = 0.0
    for component, nominal in nominal_attrs.items():
        rows = view.rows(component)
        built = rows.active & (rows[nominal + "_extendable"] > 0)
        if built.any():
            price = n.c[component].periodized_cost.sel(name=rows.names.to_numpy())
            price = price.transpose(..., "name").to_numpy().reshape(-1, len(rows))
            price = np.repeat(price, steps.size // len(price), axis=0)
            total += (np.where(built, price * rows[nominal + "_opt"], 0) * weight)[
                steps.first
            ].sum()
    return total - (n.objective_constant or 0.0) if total else 0.0


def cost_terms(view: GasNetworkView) -> dict[str, float]:
    """The `TERMS`. The last is what the others leave of `n.objective`."""
    weight, generators = view.steps.weight, view.rows("Generator")
    p, running = output(generators), _running(generators, "p")
    selling = ~tables.is_shedding(generators.text("carrier"))
    gas = _sells_gas(view, generators) & selling
    green = renewable(generators) & selling & ~gas
    penalty = generators["curtailment_cost"]
    unused = available(generators, penalty > 0) - p
    storages = view.kind("HydrogenStorage")
    terms = {
        "gas_cost": running[gas].sum(),
        "co2_cost": sum(
            (account.price(each) * each.emitted()).sum() for each in account.entries(view)
        ),
        "curtailment_cost": (penalty * unused * weight).sum(),
        "maintenance_cost": running[green].sum()
        + _running(storages, "p_dispatch").sum()
        + (storages["charge_cost"] * output(storages, "p_store") * weight).sum(),
        "wheeling_cost": 0.0,
        "generation_cost": running[selling & ~gas & ~green].sum(),
        "capital_cost": _capital(view),
    }
    for rows, dispatch in ((view.rows("Link"), "p0"), (view.rows("Process"), "p")):
        running = _running(rows, dispatch)
        wheeling = rows.text("carrier") == "wheeling"
        ours = rows.text(KIND) != ""
        terms["wheeling_cost"] += running[wheeling].sum()
        terms["maintenance_cost"] += running[ours & ~wheeling].sum()
    terms["other_cost"] = view.n.objective - sum(terms.values())
    return {name: float(terms[name]) for name in TERMS}


#: The unit of each indicator. "currency" is that of the network's costs.
UNITS = dict.fromkeys(("total_cost", *TERMS), "currency") | {
    "co2_emissions": "t",
    "renewable_use": "%",
    "mean_flow": "m3 h-1",
    "linepack_flexibility": "%",
    "relative_delivery_capacity": "%",
    "relative_linepack_flexibility": "%",
}
#: The name of each indicator in a printed table.
LABELS = {
    "total_cost": "Total cost",
    "gas_cost": "Gas",
    "co2_cost": "CO2 price",
    "curtailment_cost": "Curtailment",
    "maintenance_cost": "Maintenance",
    "wheeling_cost": "Wheeling",
    "generation_cost": "Other generation",
    "capital_cost": "Capital",
    "other_cost": "Other",
    "co2_emissions": "CO2 emissions",
    "renewable_use": "Renewable use",
    "mean_flow": "Mean pipe flow",
    "linepack_flexibility": "Line pack flexibility",
    "relative_delivery_capacity": "Relative energy delivery capacity",
    "relative_linepack_flexibility": "Relative line pack flexibility",
}
#: The reference figure that each relative indicator needs, and below which it is solver noise.
_NEGLIGIBLE = {"mean_flow": 1e-6, "linepack_flexibility": 1e-6}


def _duration(view: GasNetworkView) -> np.ndarray:
    """The hours that each step stands for in PyPSA's energy totals, times its probability."""
    steps = view.steps
    return steps.generation_hours * steps.years * steps.probability


def _mean(values: np.ndarray, weights: np.ndarray) -> float:
    total = weights.sum()
    return float(np.where(weights > 0, values * weights, 0).sum() / total) if total else np.nan


def _energy(view: GasNetworkView) -> dict[str, float]:
    duration, generators = _duration(view), view.rows("Generator")
    p, green = output(generators), renewable(generators)
    emitted = sum((each.emitted() * duration).sum() for each in account.entries(view))
    offered = (available(generators, green) * duration).sum()
    used = (p * green * duration).sum()
    return {"co2_emissions": emitted, "renewable_use": 100 * used / offered if offered else np.nan}


def _pipe_lhv(view: GasNetworkView, options: Options) -> Any:
    """The heating value in each pipe, in MJ per normal m³."""
    if options.blending == "fixed":
        return view.blends.quality(view.usual_fractions[:, view.pipes.bus("bus0")]).lhv
    return view.blends.quality(np.nan_to_num(read_fractions(view.pipes))).lhv


def _pipes(view: GasNetworkView, options: Options) -> dict[str, float]:
    pipes, volume_per_mwh = view.pipes, 3600 / _pipe_lhv(view, options)
    weights = _duration(view) * pipes.in_service
    content = np.where(pipes.active, pipes.result("linepack") * volume_per_mwh, np.nan)
    starts = np.flatnonzero(view.steps.first)
    peak, valley = (extreme.reduceat(content, starts) for extreme in (np.fmax, np.fmin))
    return {
        "mean_flow": _mean(np.abs(pipes.result("p0")) * volume_per_mwh, weights),
        "linepack_flexibility": 100 * _mean(peak / valley - 1, np.add.reduceat(weights, starts)),
    }


def relative(figures: Any, reference: Any) -> dict[str, Any]:
    """Γ of (56) and Ψ of (58) in %, from the figures of two runs.

    Each argument maps "mean_flow" and "linepack_flexibility" to numbers or to arrays that
    broadcast. Where the reference has no flow or no flexibility the result is NaN.
    """
    flow, flexibility = (
        figures[key] / (reference[key] * np.where(reference[key] > least, 1.0, np.nan))
        for key, least in _NEGLIGIBLE.items()
    )
    return {
        "relative_delivery_capacity": 100 * (2 - flow),
        "relative_linepack_flexibility": 100 * flexibility,
    }


def indicators(n: Network, reference: Network | pd.Series | None = None) -> pd.Series:
    """See `n.hcng.indicators`."""
    if isinstance(reference, Network):
        try:
            reference = indicators(reference)
        except ValueError as error:
            raise ValueError(f"reference: {error}") from None
    if reference is not None and not (
        isinstance(reference, pd.Series) and set(_NEGLIGIBLE) <= set(reference.index)
    ):
        raise ValueError(
            f"reference is a {type(reference).__name__} without {' and '.join(_NEGLIGIBLE)}: "
            "give a solved network or its n.hcng.indicators()."
        )
    view, options = solved_view(n)
    figures = dict.fromkeys(("total_cost", *TERMS), np.nan)
    if n.is_solved:
        verdict = check(view, options)
        if not verdict:
            raise ValueError(
                f"The results do not fit the network as it is now: {verdict.failures()[0]}. "
                "Solve it again with n.hcng.optimize()."
            )
        figures = {"total_cost": n.objective, **cost_terms(view)}
    figures |= _energy(view) | _pipes(view, options)
    if reference is not None:
        figures |= relative(figures, reference)
    series = pd.Series(figures, dtype=float, name=n.name or None)
    series.attrs["units"] = {key: UNITS[key] for key in series.index}
    return series
