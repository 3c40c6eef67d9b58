"""What PyPSA's objective and global limits lack: CO₂ prices, curtailment and the fossil share."""

import numpy as np
import pandas as pd
import xarray as xr
from linopy import LinearExpression
from linopy.constants import TERM_DIM

from pypsa_hcng.emissions import plants
from pypsa_hcng.emissions.plants import emission_rate, fossil_share
from pypsa_hcng.model.gas_model import GasModel
from pypsa_hcng.network import labels, pypsa_compat
from pypsa_hcng.network.view import GasNetworkView


def _weight(view: GasNetworkView) -> np.ndarray:
    """The hours that each step counts for in a sum of generation, as a column."""
    hours = view.n.snapshot_weightings.generators.to_numpy(float)[view.steps.positions]
    return np.tile(hours, view.steps.repeats)[:, None]


def rescale(
    model: GasModel, name: str, variables: np.ndarray, factor: np.ndarray, origin: np.ndarray
) -> None:
    """In one of PyPSA's constraints, multiply the terms in `variable - origin` by a factor."""
    used = (variables >= 0) & (factor != 1)
    if name not in model.m.constraints or not used.any():
        return
    data = pypsa_compat.editable(model.m, name)
    order = (*data["rhs"].dims, TERM_DIM)
    present, coefficients = (data[part].transpose(*order).values for part in ("vars", "coeffs"))
    factors, origins = np.ones((2, max(present.max(), variables.max()) + 2))
    factors[variables[used]], origins[variables[used]] = factor[used], origin[used]
    shift = coefficients * (factors[present] - 1) * origins[present]
    data["rhs"].values[...] += np.nansum(shift, axis=-1)
    coefficients *= factors[present]


def _extend(model: GasModel, name: str, rates: np.ndarray, variables: np.ndarray) -> None:
    """Add the sum of `rate · variable` over time to a global constraint, or create it."""
    view, m, steps = model.view, model.m, model.view.steps
    limit = view.rows("GlobalConstraint", pd.Index([name]))
    weight, period = _weight(view), limit["investment_period"]
    if steps.by_period:
        years = view.n.investment_period_weightings.years.loc[steps.period[:, 0]].to_numpy()
        weight = weight * years[:, None] * (np.isnan(period) | (period == steps.period))
    coefficients = np.where(variables >= 0, rates * weight, 0.0).reshape(steps.repeats, -1)
    if not coefficients.any():
        return
    variables = np.where(coefficients == 0, -1, variables.reshape(steps.repeats, -1))
    sign, rhs = limit.text("sense")[0], limit.native("constant")
    if (full := f"GlobalConstraint-{name}") in m.constraints:
        old = pypsa_compat.editable(m, full)
        old_variables, old_coefficients = (
            old[part].transpose(..., TERM_DIM).values.reshape(steps.repeats, -1)
            for part in ("vars", "coeffs")
        )
        variables, coefficients = (
            np.c_[old_variables, variables],
            np.c_[old_coefficients, coefficients],
        )
        rhs = old["rhs"].values
        m.remove_constraints(full)
    coords = {} if steps.scenarios is None else {"scenario": steps.scenarios.to_numpy()}
    shape, dims = [steps.repeats] * len(coords), (*coords, TERM_DIM)
    terms = {"coeffs": coefficients, "vars": variables}
    data = xr.Dataset({k: (dims, v.reshape(*shape, -1)) for k, v in terms.items()}, coords)
    bound = xr.DataArray(np.reshape(rhs, shape), coords, list(coords))
    m.add_constraints(LinearExpression(data, m), sign, bound, name=full)


def _limit_energy(model: GasModel) -> None:
    """`e_sum_min` and `e_sum_max` of the electric output, which a Link lacks."""
    view, repeats = model.view, model.view.steps.repeats
    rows = plants.converted(view)
    output, fuel = (
        part.reshape(repeats, -1, len(rows)).swapaxes(0, 1)
        for part in (rows["efficiency"] * _weight(view), labels.of(model.m, rows, "p"))
    )
    for name, sign in (("e_sum_min", ">="), ("e_sum_max", "<=")):
        bound = rows.native(name).reshape(repeats, -1)
        limited = np.isfinite(bound) & (fuel >= 0).any(axis=0)
        labels.add_rows(model.m, name, list(zip(output, fuel, strict=True)), sign, bound, limited)


def count_converted_plants(model: GasModel) -> None:
    """Let every limit that counted a Generator count the Link that it has become."""
    view = model.view
    rows, limits = plants.converted(view), view.rows("GlobalConstraint")
    if not len(rows):
        return
    _limit_energy(model)
    built = model.labels("Link-p_nom", rows.names)[0]
    electric = rows.native("efficiency")[: len(rows)]
    rescale(model, "Carrier-growth_limit", built, electric, 0 * electric)
    for name, kind, attribute in zip(
        limits.names, limits.text("type"), limits.text("carrier_attribute"), strict=True
    ):
        if kind == "tech_capacity_expansion_limit":
            rescale(model, f"GlobalConstraint-{name}", built, electric, 0 * electric)
        elif kind == "operational_limit":
            rates = rows["efficiency"] * (rows.text("carrier") == attribute)
            _extend(model, name, rates, model.labels("Link-p", rows.names))
        elif kind == "primary_energy":
            for part, rates in plants.uncounted(view, attribute):
                _extend(model, name, rates, model.labels(f"{part.component}-p", part.names))


#: The variables in PyPSA's primary energy limits, and the column from which each is counted.
_COUNTED = {
    "Generator-p": "",
    "Generator-p_primary_piecewise": "",
    "Store-e": "e_initial",
    "StorageUnit-state_of_charge": "state_of_charge_initial",
}


def _add(model: GasModel, price: np.ndarray, variable: np.ndarray) -> None:
    labels.add_cost(model.m, price * model.view.steps.weight, variable)


def define_costs(model: GasModel) -> None:
    """(22), and (23) with its constant part."""
    view = model.view
    generators = view.rows("Generator")
    output = model.labels("Generator-p", generators.names)
    if generators["co2_price"].any():
        _add(model, generators["co2_price"] * emission_rate(view, generators), output)
    penalised = generators.active & (generators["curtailment_cost"] > 0)
    if penalised.any():
        fixed, built = (part[penalised] for part in labels.capacity(model.m, generators))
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
            rescale(model, f"GlobalConstraint-{name}", sold, fossil_share(view, sellers), origin)
    count_converted_plants(model)
