"""The costs of (20)-(25) that PyPSA lacks, and CO₂ limits on the fossil part of a blend."""

import numpy as np
import pandas as pd

from pypsa_hcng.components import tables
from pypsa_hcng.components.grid import Grid, Rows
from pypsa_hcng.model import labels
from pypsa_hcng.model.gas_model import GasModel
from pypsa_hcng.model.station import capacity


def fossil_share(grid: Grid, rows: Rows) -> np.ndarray:
    """Share of each row's energy that is not blended hydrogen: 1 unless it is on a gas bus."""
    own = rows["h2_fraction"]
    fraction = np.where(np.isnan(own), grid.gas.h2_fraction, own)
    return np.where(rows.bus("bus") >= 0, 1 - grid.gas.energy_share(fraction), 1.0)


def emission_rate(grid: Grid, generators: Rows) -> np.ndarray:
    """Tonnes of fossil CO₂ per MWh of each generator's output, from its carrier."""
    carriers = grid.rows("Carrier")
    which = carriers.names.get_indexer(pd.Index(generators.text("carrier"), dtype=object))
    per_fuel = np.c_[carriers["co2_emissions"], np.zeros(grid.steps.size)][:, which]
    efficiency = np.where(per_fuel == 0, 1.0, generators["efficiency"])
    return per_fuel / efficiency * fossil_share(grid, generators)


def _add(model: GasModel, name: str, price: np.ndarray, variable: np.ndarray) -> None:
    if np.any(price != 0) and model.grid.n.has_risk_preference:
        raise ValueError(
            f"{name} cannot be combined with a risk preference, which sees PyPSA's own costs "
            "alone. Put it into marginal_cost instead."
        )
    labels.add_cost(model.m, price * model.grid.steps.weight, variable)


def define_costs(model: GasModel) -> None:
    """(22), (23) with its constant part, and the cost of charging in (24)."""
    grid = model.grid
    storages, generators = grid.kind("HydrogenStorage"), grid.rows("Generator")
    charge = model.labels("StorageUnit-p_store", storages.names)
    _add(model, "charge_cost", storages["charge_cost"], charge)
    output = model.labels("Generator-p", generators.names)
    if generators["co2_price"].any():
        _add(model, "co2_price", generators["co2_price"] * emission_rate(grid, generators), output)
    penalised = generators.active & (generators["curtailment_cost"] > 0)
    if penalised.any():
        fixed, built = (part[penalised] for part in capacity(model, generators))
        available = generators["p_max_pu"][penalised]
        unused = np.full(penalised.shape, -1)
        unused[penalised] = labels.add_variable(
            model.m, "curtailment", -np.inf * (fixed + 1), np.inf
        )
        terms = [(1.0, unused[penalised]), (1.0, output[penalised]), (-available, built)]
        labels.add_rows(model.m, "curtailment", terms, "=", available * fixed)
        _add(model, "curtailment_cost", generators["curtailment_cost"], unused)


def count_fossil_part_only(model: GasModel) -> None:
    """Scale the terms of generators on gas buses in each CO₂ limit to their natural gas."""
    grid, m = model.grid, model.m
    limits = grid.n.c.global_constraints.static
    on_co2 = (limits.type == "primary_energy") & (limits.carrier_attribute == "co2_emissions")
    names = [f"GlobalConstraint-{name}" for name in tables.row_names(limits)[on_co2].unique()]
    for name in (name for name in names if name in m.constraints):
        generators = grid.rows("Generator")
        output = model.labels("Generator-p", generators.names)
        data = labels.editable(m, name)
        factor = np.ones(max(data["vars"].values.max(), output.max(initial=0)) + 2)
        factor[output] = fossil_share(grid, generators)
        data["coeffs"].values *= factor[data["vars"].transpose(*data["coeffs"].dims).values]
