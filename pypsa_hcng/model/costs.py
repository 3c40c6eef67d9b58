"""The costs of (20)-(25) that PyPSA lacks, and CO₂ limits on the fossil part of a blend."""

import numpy as np
import pandas as pd

from pypsa_hcng.emissions import plants, ports
from pypsa_hcng.model import limits
from pypsa_hcng.model.gas_model import GasModel
from pypsa_hcng.model.station import capacity
from pypsa_hcng.network import labels
from pypsa_hcng.network.view import GasNetworkView, Rows

#: The variables in PyPSA's primary energy limits, and the column from which each is counted.
_COUNTED = {
    "Generator-p": "",
    "Generator-p_primary_piecewise": "",
    "Store-e": "e_initial",
    "StorageUnit-state_of_charge": "state_of_charge_initial",
}


def fossil_share(view: GasNetworkView, rows: Rows) -> np.ndarray:
    """Share of each row's energy that is not blended hydrogen: 1 unless it sells the blend."""
    own = rows["h2_fraction"]
    blended = pd.Index(rows.text("bus"), dtype=object).isin(ports.blend_buses(view.n))
    fraction = np.where(np.isnan(own), view.gas.h2_fraction * blended, own)
    return np.where(rows.bus("bus") >= 0, 1 - view.gas.energy_share(fraction), 1.0)


def emission_rate(view: GasNetworkView, generators: Rows) -> np.ndarray:
    """Tonnes of fossil CO₂ per MWh of each generator's output, from its carrier."""
    per_fuel = plants.carrier_value(view, generators, "co2_emissions")
    efficiency = np.where(per_fuel == 0, 1.0, generators["efficiency"])
    return per_fuel / efficiency * fossil_share(view, generators)


def _add(model: GasModel, price: np.ndarray, variable: np.ndarray) -> None:
    labels.add_cost(model.m, price * model.view.steps.weight, variable)


def define_costs(model: GasModel) -> None:
    """(22), (23) with its constant part, and the cost of charging in (24)."""
    view = model.view
    storages, generators = view.kind("HydrogenStorage"), view.rows("Generator")
    charge = model.labels("StorageUnit-p_store", storages.names)
    _add(model, storages["charge_cost"], charge)
    output = model.labels("Generator-p", generators.names)
    if generators["co2_price"].any():
        _add(model, generators["co2_price"] * emission_rate(view, generators), output)
    penalised = generators.active & (generators["curtailment_cost"] > 0)
    if penalised.any():
        fixed, built = (part[penalised] for part in capacity(model, generators))
        available = generators["p_max_pu"][penalised]
        unused = np.full(penalised.shape, -1)
        free = np.full(len(fixed), np.inf)
        unused[penalised] = labels.add_variable(model.m, "curtailment", -free, free)
        terms = [(1.0, unused[penalised]), (1.0, output[penalised]), (-available, built)]
        labels.add_rows(model.m, "curtailment", terms, "=", available * fixed)
        _add(model, generators["curtailment_cost"], unused)


def count_fossil_part_only(model: GasModel) -> None:
    """Let CO₂ limits count the natural gas of what sells the blend, and of converted plants."""
    view = model.view
    rows = view.rows("GlobalConstraint")
    on_co2 = (rows.text("type") == "primary_energy") & (
        rows.text("carrier_attribute") == "co2_emissions"
    )
    for name in rows.names[on_co2]:
        for variable, initial in _COUNTED.items():
            sellers = view.rows(variable.split("-")[0])
            sold, origin = model.labels(variable, sellers.names), np.nan_to_num(sellers[initial])
            limits.rescale(
                model, f"GlobalConstraint-{name}", sold, fossil_share(view, sellers), origin
            )
    limits.count_converted_plants(model)
