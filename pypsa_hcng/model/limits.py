"""PyPSA's global limits: CO₂ from our account, and the plants that were Generators."""

import numpy as np
import pandas as pd
import xarray as xr
from linopy import LinearExpression
from linopy.constants import TERM_DIM

from pypsa_hcng.emissions import account, plants
from pypsa_hcng.model.costs import variables_of
from pypsa_hcng.model.gas_model import GasModel
from pypsa_hcng.network import labels, pypsa_compat, tables
from pypsa_hcng.network.view import Rows
from pypsa_hcng.numerics.programme import LinearTerm


def _rescale(model: GasModel, name: str, variables: np.ndarray, factor: np.ndarray) -> None:
    """In one of PyPSA's constraints, multiply the terms in some variables by a factor."""
    used = (variables >= 0) & (factor != 1)
    if name in model.m.constraints and used.any():
        data = pypsa_compat.editable(model.m, name)
        present = data["vars"].transpose(*data["coeffs"].dims).values
        factors = np.ones(max(present.max(), variables.max()) + 2)
        factors[variables[used]] = factor[used]
        data["coeffs"].values[...] *= factors[present]


def _hours(limit: Rows, rows: Rows) -> np.ndarray:
    """The hours that each (step, row) counts for in a limit.

    As in PyPSA, a limit on one period counts all that a continuous stock has lost by its end.
    """
    steps, period = limit.view.steps, limit["investment_period"]
    counts = np.isnan(period) | (period == steps.period)
    if rows.component in tables.STORAGE and steps.by_period:
        continuous = rows[f"{tables.STORAGE[rows.component].initial}_per_period"] == 0
        counts = counts | (continuous & (steps.period < period) & (period == steps.period).any())
    return steps.generation_hours * steps.years * counts


def _restate(model: GasModel, limit: Rows, terms: list[LinearTerm], rhs: np.ndarray) -> None:
    """Put these terms, with a line for each scenario, in the place of a global constraint."""
    m, steps, name = model.m, model.view.steps, f"GlobalConstraint-{limit.names[0]}"
    if name in m.constraints:
        m.remove_constraints(name)
    rates, variables = (
        np.hstack(
            [np.zeros((steps.repeats, 0), int), *(t[i].reshape(steps.repeats, -1) for t in terms)]
        )
        for i in (0, 1)
    )
    if not (used := (rates != 0) & (variables >= 0)).any():
        return
    coords = {} if steps.scenarios is None else {"scenario": steps.scenarios.to_numpy()}
    shape, dims = [steps.repeats] * len(coords), (*coords, TERM_DIM)
    parts = {"coeffs": np.where(used, rates, 0.0), "vars": np.where(used, variables, -1)}
    data = {key: (dims, x[:, used.any(axis=0)].reshape(*shape, -1)) for key, x in parts.items()}
    bound = xr.DataArray(np.reshape(rhs, shape), coords, list(coords))
    lhs = LinearExpression(xr.Dataset(data, coords), m)
    m.add_constraints(lhs, limit.text("sense")[0], bound, name=name)


def _limit_co2(model: GasModel, limit: Rows) -> None:
    terms, rhs = [], limit.native("constant")
    for entry in account.entries(model.view):
        tonnes = entry.rate * _hours(limit, entry.rows)
        if entry.variable:
            terms.append((tonnes, variables_of(model, entry)))
        else:
            rhs = rhs - tonnes.reshape(len(rhs), -1).sum(axis=1)
    _restate(model, limit, terms, rhs)


def _extend(model: GasModel, limit: Rows, rows: Rows, rates: np.ndarray) -> None:
    """Add the sum over time of a rate times the rows' dispatch to a global constraint."""
    terms, rhs = (
        [(rates * _hours(limit, rows), labels.of(model.m, rows, "p"))],
        limit.native("constant"),
    )
    if not terms[0][0].any():
        return
    if (name := f"GlobalConstraint-{limit.names[0]}") in model.m.constraints:
        old = pypsa_compat.editable(model.m, name)
        coefficients, variables = (
            old[x].transpose(..., TERM_DIM).values for x in ("coeffs", "vars")
        )
        terms, rhs = [(coefficients, variables), *terms], old["rhs"].values
    _restate(model, limit, terms, rhs)


def _limit_energy(model: GasModel, rows: Rows) -> None:
    """`e_sum_min` and `e_sum_max` of the electric output, which a Link lacks."""
    steps = model.view.steps
    output, fuel = (
        part.reshape(steps.repeats, -1, len(rows)).swapaxes(0, 1)
        for part in (rows["efficiency"] * steps.generation_hours, labels.of(model.m, rows, "p"))
    )
    for name, sign in (("e_sum_min", ">="), ("e_sum_max", "<=")):
        bound = rows.native(name).reshape(steps.repeats, -1)
        limited = np.isfinite(bound) & (fuel >= 0).any(axis=0)
        labels.add_rows(model.m, name, list(zip(output, fuel, strict=True)), sign, bound, limited)


def define_global_limits(model: GasModel) -> None:
    """Restate each CO₂ limit. Let other limits that counted a Generator count its turbine."""
    view = model.view
    rows, limits = plants.converted(view), view.rows("GlobalConstraint")
    built, electric = labels.of(model.m, rows, "p_nom")[0], rows.native("efficiency")[: len(rows)]
    if len(rows):
        _limit_energy(model, rows)
        _rescale(model, "Carrier-growth_limit", built, electric)
    for name, kind, attribute in zip(
        limits.names, limits.text("type"), limits.text("carrier_attribute"), strict=True
    ):
        limit = view.rows("GlobalConstraint", pd.Index([name]))
        if (kind, attribute) == ("primary_energy", "co2_emissions"):
            _limit_co2(model, limit)
        elif kind == "tech_capacity_expansion_limit":
            _rescale(model, f"GlobalConstraint-{name}", built, electric)
        elif kind == "operational_limit":
            _extend(model, limit, rows, rows["efficiency"] * (rows.text("carrier") == attribute))
        elif kind == "primary_energy":
            for part, rates in plants.uncounted(view, attribute):
                _extend(model, limit, part, rates)
