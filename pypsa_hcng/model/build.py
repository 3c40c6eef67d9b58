"""The gas model: its pressures and line pack balance, and the order of all its parts."""

import numpy as np

from pypsa_hcng.kinds import KINDS, companions, present
from pypsa_hcng.model import binding, contents, costs, limits, strands, switches, tracking
from pypsa_hcng.model.gas_model import GasModel
from pypsa_hcng.network import labels, pypsa_compat
from pypsa_hcng.network.attributes import HYDRAULIC
from pypsa_hcng.network.options import Options
from pypsa_hcng.network.view import GasNetworkView
from pypsa_hcng.numerics.programme import grouped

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
    if model.options.restore:
        used = piped.any(axis=0)
        ends = np.c_[model.content[view.steps.last][:, used], model.start_content[:, used]]
        island = np.unique(view.islands[used], return_inverse=True)[1]
        terms = grouped(np.tile(island, 2), np.repeat([1.0, -1.0], len(island)), ends)
        labels.add_rows(m, "linepack_total", terms, "=", 0.0)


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


def define_linear_part(view: GasNetworkView, options: Options, may_omit: bool = False) -> GasModel:
    """Add every gas variable and linear constraint to the model that PyPSA has just built."""
    model = GasModel(view.n.model, view, options, may_omit=may_omit)
    if len(view.buses):
        define_pressure(model)
        release_derived_capacities(model)
        define_linepack_balance(model)
        strands.define_strands(model)
        contents.define_pipe_contents(model)
        switches.define_single_modes(model)
    for kind, rows in present(view, KINDS):
        kind.constrain(rows, model.m)
    costs.define_costs(model)
    limits.define_global_limits(model)
    return model


def define_laws(model: GasModel) -> None:
    """Collect the exact laws in `model.constraints`, with the variables that tracking adds."""
    if len(model.view.buses) and model.options.blending == "tracked":
        model.tracking = tracking.define_tracking(model)
    for kind, rows in present(model.view, KINDS):
        for law in kind.laws:
            binding.define_law(model, law, rows)
    model.disjunctions = switches.disjunctions(model, fewest=2)
