"""The pressures of the gas buses, and the balance of the line pack that they store."""

import numpy as np

from pypsa_hcng.kinds import companions
from pypsa_hcng.model.gas_model import GasModel
from pypsa_hcng.network import labels, pypsa_compat
from pypsa_hcng.network.attributes import HYDRAULIC
from pypsa_hcng.numerics.linopy_bridge import expression

#: A pressure step of this many typical drops makes an error of about one drop in the pipe law.
_PRESSURE_STEP = 8.0


def define_pressure(model: GasModel) -> None:
    """(12): a pressure for each gas bus, within its limits."""
    view, scales = model.view, model.scales
    model.pressure = labels.add_result_variable(
        model.m, "Bus-pressure", view.steps, view.buses.names, *view.pressure_bounds
    )
    model.hints.append((model.pressure, scales.level, _PRESSURE_STEP * scales.drop))


def release_derived_capacities(model: GasModel) -> None:
    """Drop the flow limits that only stand in for the hydraulics in a plain solve."""
    edges = model.view.kind(*HYDRAULIC)
    free = edges.is_derived("p_nom").reshape(model.view.steps.repeats, -1).all(0)
    for end, sign in (("lower", -1), ("upper", 1)):
        per_unit = sign * edges["p_min_pu" if sign < 0 else "p_max_pu"][:, free]
        limit = np.where(per_unit == 1, np.inf, per_unit * edges["p_nom"][:, free])
        labels.set_rhs(
            model.m, f"Link-fix-p-{end}", model.view.steps, edges.names[free], sign * limit
        )


def _define_start(model: GasModel, storage: str) -> None:
    """A state before the first step, whose total (16) restores on each gas island."""
    view, m, first = model.view, model.m, model.view.steps.first
    low, high = (bound[view.steps.last] for bound in view.pressure_bounds)
    if storage == "given":
        low = high = model.options.start_pressure(view)
    model.start_pressure = labels.add_variable(m, "start_pressure", low, high)
    level = np.clip(model.scales.level[first], low, high)
    model.hints.append((model.start_pressure, level, _PRESSURE_STEP * model.scales.drop[first]))
    piped = model.content[first] >= 0
    model.start_content = np.full(piped.shape, -1)
    model.start_content[piped] = labels.add_variable(
        m, "start_linepack", np.full(piped.sum(), -np.inf), np.inf
    )
    if not model.options.restore:
        return
    member = view.islands == np.unique(view.islands[piped.any(axis=0)])[:, None]
    ends = np.concatenate([model.content[view.steps.last], model.start_content], axis=1)
    signs = np.concatenate([member, -1.0 * member], axis=1)
    coefficients, variables = (
        part.reshape(-1, ends.shape[1]) for part in np.broadcast_arrays(signs, ends[:, None])
    )
    total = expression(m, coefficients * (variables >= 0), variables, "linepack_total_row")
    m.add_constraints(total, "=", 0, name="HCNG-linepack_total")


def define_linepack_balance(model: GasModel) -> None:
    """(14) and (16), on the Stores that hold the line pack at the buses."""
    view, m, steps = model.view, model.m, model.view.steps
    stores = view.buses.names + companions.LINEPACK.suffix
    model.content = model.labels("Store-e", stores)
    if (model.content < 0).all():
        return
    storage = model.options.storage(view)
    room = 0.0 if storage == "steady" else np.inf
    labels.set_rhs(m, "Store-fix-e-lower", steps, stores, -room)
    labels.set_rhs(m, "Store-fix-e-upper", steps, stores, room)
    before = model.content[steps.last]
    if storage in ("free", "given"):
        _define_start(model, storage)
        before = model.start_content
    balance = pypsa_compat.editable(m, "Store-energy_balance")
    rows = labels.positions(balance, steps, stores)[steps.first]
    pypsa_compat.set_previous_level(balance, rows[rows >= 0], before[rows >= 0])
