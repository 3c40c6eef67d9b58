"""The objective of a solved network, split into the terms of (20)-(25) and the rest."""

import numpy as np
import pandas as pd

from pypsa_hcng.emissions.plants import emission_rate
from pypsa_hcng.network import tables
from pypsa_hcng.network.attributes import KIND
from pypsa_hcng.network.view import GasNetworkView, Rows

TERMS = (
    *("gas_cost", "co2_cost", "curtailment_cost", "maintenance_cost", "wheeling_cost"),
    *("generation_cost", "capital_cost", "other_cost"),
)
_RENEWABLE = r"wind|solar|\bpv\b|^ror$"
_NOMINAL = {"Line": "s_nom", "Transformer": "s_nom", "Store": "e_nom"} | dict.fromkeys(
    ("Generator", "Link", "Process", "StorageUnit"), "p_nom"
)


def _carrier_matches(rows: Rows, pattern: str) -> np.ndarray:
    carriers = pd.Series(rows.text("carrier"), dtype=object)
    return carriers.str.contains(pattern, case=False).to_numpy(bool)


def renewable(generators: Rows) -> np.ndarray:
    """Mask of the generators with a curtailment cost, or a carrier of wind, sun or river."""
    penalised = (generators["curtailment_cost"] > 0).any(axis=0)
    return penalised | _carrier_matches(generators, _RENEWABLE)


def _capacity(rows: Rows) -> np.ndarray:
    nominal = _NOMINAL[rows.component]
    return np.where(rows[nominal + "_extendable"] > 0, rows[nominal + "_opt"], rows[nominal])


def available(generators: Rows, wanted: np.ndarray) -> np.ndarray:
    """What the wanted generators could have given, in MW; 0 for the others."""
    return generators["p_max_pu"] * np.where(generators.active & wanted, _capacity(generators), 0)


def output(rows: Rows, name: str = "p") -> np.ndarray:
    """A dispatch result, with 0 where a row is out of service."""
    return np.where(rows.active, rows.result(name), 0.0)


def _running(rows: Rows, dispatch: str) -> np.ndarray:
    """Each row's linear and quadratic marginal cost over the horizon."""
    p = output(rows, dispatch)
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
    if n.has_scenarios:
        weight[:, 0] *= np.repeat(n.scenario_weightings["weight"].to_numpy(), len(steps.snapshots))
    total = 0.0
    for component, nominal in _NOMINAL.items():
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
        "co2_cost": (generators["co2_price"] * emission_rate(view, generators) * p * weight).sum(),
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
