"""What PyPSA's objective lacks: the price of CO₂, and the penalty on curtailment."""

import numpy as np

from pypsa_hcng.emissions import account
from pypsa_hcng.emissions.account import Entry
from pypsa_hcng.model.gas_model import GasModel
from pypsa_hcng.network import labels, pypsa_compat


def variables_of(model: GasModel, entry: Entry) -> np.ndarray:
    """The (step, row) labels that the rate of an entry in the CO₂ account multiplies."""
    if entry.variable == account.FUEL_CURVE:
        pypsa_compat.define_fuel_curves(model.view.n)
    return entry.arranged(labels.of(model.m, entry.rows, entry.variable))


def _price_co2(model: GasModel) -> None:
    """(22)."""
    constant = 0.0
    for entry in account.entries(model.view):
        cost = account.price(entry) * entry.rate
        if not entry.variable:
            constant += cost.sum()
        elif cost.any():
            labels.add_cost(model.m, cost, variables_of(model, entry))
    if constant:
        labels.add_cost(model.m, constant, labels.add_variable(model.m, "co2_stock", [1.0], 1.0))


def _penalise_curtailment(model: GasModel) -> None:
    """(23), with its constant part."""
    m, rows = model.m, model.view.rows("Generator")
    if (penalised := rows.active & (rows["curtailment_cost"] > 0)).any():
        (fixed, built), available = labels.capacity(m, rows), rows["p_max_pu"]
        unused = labels.add_timed_variable(m, "curtailment", rows, penalised, -np.inf)
        terms = [(1.0, unused), (1.0, labels.of(m, rows, "p")), (-available, built)]
        labels.add_rows(m, "curtailment", terms, "=", available * fixed, penalised)
        labels.add_cost(m, rows["curtailment_cost"] * model.view.steps.weight, unused)


def define_costs(model: GasModel) -> None:
    """Add both to the objective."""
    _price_co2(model)
    _penalise_curtailment(model)
