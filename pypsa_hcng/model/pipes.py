"""Pressures, the pipe law and line pack."""

import numpy as np
from linopy.constants import TERM_DIM

from pypsa_hcng.inputs import derived
from pypsa_hcng.kinds import companions
from pypsa_hcng.model.gas_model import GasModel
from pypsa_hcng.network import labels
from pypsa_hcng.network.attributes import HYDRAULIC
from pypsa_hcng.numerics.derivatives import Array, magnitude
from pypsa_hcng.numerics.linopy_bridge import expression
from pypsa_hcng.numerics.problem import NonlinearConstraint, Term
from pypsa_hcng.physics import laws, tolerances
from pypsa_hcng.physics.gas import Fluid

#: A pressure step of this many typical drops makes an error of about one drop in the pipe law.
_PRESSURE_REACH = 8.0


def define_pressure(model: GasModel) -> None:
    """(12): a pressure for each gas bus, within its limits."""
    view, scales = model.view, model.scales
    model.pressure = labels.add_result_variable(
        model.m, "Bus-pressure", view.steps, view.buses.names, *view.pressure_bounds
    )
    model.hints.append((model.pressure, scales.level, _PRESSURE_REACH * scales.drop))
    model.hints.append((model.flow, 0.0, scales.flow))


def release_derived_capacities(model: GasModel) -> None:
    """Drop the flow limits that only stand in for the hydraulics in a plain solve."""
    edges = model.view.kind(*HYDRAULIC)
    free = derived.is_derived(edges.static, "p_nom").reshape(model.view.steps.repeats, -1).all(0)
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
    model.hints.append((model.start_pressure, level, _PRESSURE_REACH * model.scales.drop[first]))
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
    # PyPSA's rows read -e - hours * p + e_before = 0; each run's first takes our e_before.
    balance = labels.editable(m, "Store-energy_balance")
    rows = labels.positions(balance, steps, stores)[steps.first]
    where = np.unravel_index(rows[rows >= 0], balance["rhs"].shape)
    for part, value in (("vars", before[rows >= 0]), ("coeffs", 1.0)):
        balance[part].transpose(*balance["rhs"].dims, TERM_DIM).values[(*where, 2)] = value
    balance["rhs"].values[where] = 0.0


def define_pipe_law(model: GasModel) -> None:
    """(9) or (17) in mass flow, scaled to bar."""
    view, fluid, scales = model.view, model.view.fluid, model.scales
    step, which = np.nonzero(view.pipes.active)
    if not len(step):
        return
    pipe, at = view.geometry.take((step, which)), (step, which)
    ends = [(step, view.pipes.bus(end)[which]) for end in ("bus0", "bus1")]
    p0, p1 = (model.pressure[end] for end in ends)
    slope = sum(laws.p_over_z(scales.level[end], fluid) for end in ends)

    def inlet(fluid: Fluid, p: Array) -> Array:
        return (laws.potential(p, fluid) - laws.head(p, pipe.rise, fluid)) / slope

    def outlet(fluid: Fluid, p: Array) -> Array:
        return -(laws.potential(p, fluid) + laws.head(p, pipe.rise, fluid)) / slope

    def friction(fluid: Fluid, flow: Array) -> Array:
        return -laws.friction_loss(flow, pipe, fluid) / slope

    def tolerance(x: np.ndarray) -> np.ndarray:
        actual = laws.p_over_z(x[p0], fluid) + laws.p_over_z(x[p1], fluid)
        return tolerances.SOLVER_MARGIN * tolerances.pressure(x[p0], x[p1]) * actual / slope

    terms = [
        model.pipe_term(inlet, (p0,), at),
        model.pipe_term(outlet, (p1,), at),
        model.pipe_term(friction, (model.flow[at],), at, floor=scales.flow[at]),
    ]
    names = view.pipes.names.to_numpy()[which]
    model.laws.append(
        NonlinearConstraint("pipe law", step, names, scales.drop[ends[0]], tolerance, terms)
    )


def _linepack_law(
    model: GasModel, name: str, steps: np.ndarray, pressure: np.ndarray, content: np.ndarray
) -> NonlinearConstraint:
    view, fluid = model.view, model.view.fluid
    moment, bus = np.nonzero(content >= 0)
    row_of = np.full(content.shape, -1)
    row_of[moment, bus] = np.arange(len(bus))
    when, which = np.nonzero(view.pipes.active[steps])
    pipe = view.geometry.take((steps[when], which))
    ends = [(when, view.pipes.bus(end)[which]) for end in ("bus0", "bus1")]
    hours = view.steps.hours[steps[moment], 0]
    stored, flows = content[moment, bus], model.flow[model.flow >= 0]

    def half(p0: Array, p1: Array) -> Array:
        return laws.linepack(p0, p1, pipe, fluid) / 2

    def tolerance(x: np.ndarray) -> np.ndarray:
        allowed = tolerances.balance(np.abs(x[flows]).max(initial=0), x[stored] / hours)
        return tolerances.SOLVER_MARGIN * allowed * hours

    arguments = tuple(pressure[end] for end in ends)
    return NonlinearConstraint(
        name,
        steps[moment],
        view.buses.names.to_numpy()[bus],
        hours * model.scales.throughput / 10,
        tolerance,
        [Term(half, arguments, row_of[end]) for end in ends],
        [(np.arange(len(bus)), -1.0, stored)],
    )


def define_linepack_law(model: GasModel) -> None:
    """(13) or (15): each bus stores half the content of its pipes."""
    steps = model.view.steps
    if (model.content < 0).all() or model.options.storage(model.view) == "steady":
        return
    every = np.arange(steps.size)
    model.laws.append(_linepack_law(model, "line pack", every, model.pressure, model.content))
    if model.start_content.size:
        start = model.start_pressure, model.start_content
        model.laws.append(_linepack_law(model, "initial line pack", every[steps.first], *start))


def define_velocity_limits(model: GasModel) -> None:
    """The mean flow stays below `velocity_max` at the density of either end."""
    view = model.view
    step, which = np.nonzero(view.pipes.active & ~np.isnan(view.pipes["velocity_max"]))
    if not len(step):
        return
    pipe, limit = view.geometry.take((step, which)), view.pipes["velocity_max"][step, which]
    flow, rows = model.flow[step, which], np.arange(len(step))

    def allowed(fluid: Fluid, p: Array) -> Array:
        return -laws.flow_at_velocity(p, limit, pipe, fluid)

    for end in ("bus0", "bus1"):
        bus = step, view.pipes.bus(end)[which]
        unit = -allowed(view.fluid, model.scales.level[bus]) / 10
        room = model.pipe_term(allowed, (model.pressure[bus],), (step, which))
        model.laws.append(
            NonlinearConstraint(
                "velocity limit",
                step,
                view.pipes.names.to_numpy()[which],
                unit,
                lambda x: tolerances.SOLVER_MARGIN * tolerances.flow(x[flow]),
                [Term(magnitude, (flow,), rows), room],
                equality=False,
            )
        )
