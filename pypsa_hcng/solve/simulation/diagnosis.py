"""Why a step has no physical state, and which limits a physical one breaks."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pypsa_hcng.network import tables
from pypsa_hcng.network.errors import format_names
from pypsa_hcng.network.view import PRESSURE_FLOOR, GasNetworkView, Rows
from pypsa_hcng.numerics.derivatives import Array
from pypsa_hcng.numerics.status import Condition
from pypsa_hcng.physics import laws, tolerances
from pypsa_hcng.physics.constants import PA_PER_BAR
from pypsa_hcng.physics.gas import Fluid
from pypsa_hcng.solve.simulation import exchanges
from pypsa_hcng.solve.simulation.case import SimulationCase
from pypsa_hcng.solve.simulation.exchanges import capacity
from pypsa_hcng.solve.simulation.newton import NewtonOutcome, zone_deficit
from pypsa_hcng.solve.simulation.problem import FlowProblem, FlowState, columns_of


class Failure(NamedTuple):
    step: int
    condition: Condition
    why: str


def _control_names(case: SimulationCase) -> np.ndarray:
    return np.array([name for _, rows, _ in columns_of(case.view) for name in rows.names], object)


def unmet(case: SimulationCase, problem: FlowProblem, outcome: NewtonOutcome) -> Failure:
    """The failure of a solve that did not converge."""
    view, step = case.view, int(outcome.errors.max(axis=1).argmax())
    errors, when = outcome.errors[step], int(problem.steps[step])
    if outcome.unmet == "loop":
        why = (
            f"the set points of {format_names(_control_names(case)[errors > 0])} contradict each "
            "other or a held pressure, as no pipe between them takes up the difference"
        )
        return Failure(when, Condition.INFEASIBLE, why)
    if outcome.unmet == "mode":
        why = f"{format_names(_control_names(case)[errors > 0])} keep opening and closing"
        return Failure(when, Condition.NOT_CONVERGED, why)
    names = {"pipe law": view.pipes.names, "set point": _control_names(case)}
    worst = names.get(outcome.unmet, view.buses.names)[errors.argmax()]
    why = f"Newton's method does not meet the {outcome.unmet}, worst at {worst!r}"
    return Failure(when, Condition.NOT_CONVERGED, why)


def _starved(case: SimulationCase, problem: FlowProblem, state: FlowState, step: int) -> str:
    view, empty = case.view, state.squared[step] <= PRESSURE_FLOOR**2
    order = np.argsort(state.squared[step])
    takes = empty & (problem.feed[step] < 0)
    buses = view.buses.names[order[(takes if takes.any() else empty)[order]]]
    last = (empty[problem.pipe_ends].sum(axis=0) == 1) & problem.active[step]
    where = f" along Pipeline {format_names(view.pipes.names[last])}" if last.any() else ""
    return (
        f"the demand at GasBus {format_names(buses)} cannot be delivered: the pressure falls to "
        f"zero{where}. Lower the demand, or raise a pressure or a diameter"
    )


def unphysical(
    case: SimulationCase,
    problem: FlowProblem,
    state: FlowState,
    outcome: NewtonOutcome,
    fluid: Fluid,
) -> Iterator[Failure]:
    """The steps of a converged solve that no real network could be in."""
    view = case.view
    demand = max(2 * problem.throughput, np.abs(state.flow).max(initial=0))
    deficit = zone_deficit(outcome.floating, state.slack_injection)
    cut_off = np.abs(deficit) > tolerances.balance(demand)
    unfed = case.unfed[problem.steps] & (np.abs(state.slack_injection) > tolerances.balance(demand))
    empty = state.squared.min(axis=1) <= PRESSURE_FLOOR**2 / 2
    low = state.pressure.ravel()[problem.pipe_nodes].min(axis=0)
    sound = np.sqrt(low * PA_PER_BAR / laws.density(low, fluid))
    choked = np.abs(state.flow) > laws.flow_at_velocity(low, sound, problem.pipe, fluid)
    for step in np.flatnonzero(empty | np.c_[cut_off, unfed, choked].any(axis=1)).tolist():
        condition = Condition.UNDELIVERABLE
        if cut_off[step].any():
            bus = np.abs(deficit[step]).argmax()
            zone, lack = outcome.floating[step] == outcome.floating[step, bus], deficit[step, bus]
            border = _control_names(case)[zone[problem.control_ends].sum(axis=0) == 1]
            why = (
                f"{abs(lack):.4g} MW cannot {'reach' if lack > 0 else 'leave'} GasBus "
                f"{format_names(view.buses.names[zone])}, as {format_names(border)} will not pass "
                "gas that way"
            )
        elif empty[step]:
            why = _starved(case, problem, state, step)
        elif choked[step].any():
            why = (
                f"the gas in Pipeline {format_names(view.pipes.names[choked[step]])} would have "
                "to pass the speed of sound. Lower the flow, or raise a pressure or the diameter"
            )
        else:
            bus = np.abs(state.slack_injection[step] * unfed[step]).argmax()
            condition, why = (
                Condition.UNBALANCED,
                (
                    f"holding the pressure of GasBus {view.buses.names[bus]!r} takes a supply of "
                    f"{state.slack_injection[step, bus]:.4g} MW there. Add a Generator at that bus"
                ),
            )
        yield Failure(int(problem.steps[step]), condition, why)


def _outside(
    rows: Rows, what: str, value: np.ndarray, limits: tuple[Array, Array], allowed: np.ndarray
) -> Iterator[str]:
    """A sentence on the rows whose value is outside the limits. `what` has a place for a number."""
    nearest = np.fmin(np.fmax(value, limits[0]), limits[1])
    excess = np.where(rows.active, np.abs(value - nearest), 0.0)
    if (broken := excess > allowed).any():
        step, row = np.unravel_index(np.argmax(excess * broken), excess.shape)
        others = [name for name in rows.names[broken.any(axis=0)] if name != rows.names[row]]
        yield (
            f"{rows.title} {rows.names[row]!r} {what.format(value[step, row])} at "
            f"{rows.view.steps.label(step)}, beyond its limit of {nearest[step, row]:.6g}"
            + (f" (also {format_names(others)})" if others else "")
        )


def pressure_limits(view: GasNetworkView, pressure: np.ndarray) -> Iterator[str]:
    """The pressures that are outside their limits, or below a regulator's set point."""
    allowed = tolerances.pressure(view.pressure_bounds[1], view.pressure_bounds[1])
    yield from _outside(view.buses, "has {:.6g} bar", pressure, view.pressure_bounds, allowed)


@np.errstate(invalid="ignore")
def capacity_limits(case: SimulationCase) -> Iterator[str]:
    """The capacities and storage levels that are passed. A capacity of 0 counts as not given."""
    state, slack = case.state, tolerances.flow(case.problem.throughput)

    def within_capacity(rows: Rows, power: np.ndarray, rated: np.ndarray) -> Iterator[str]:
        size = np.where(rated & (capacity(rows) > 0), capacity(rows), np.nan)
        low, high = size * rows["p_min_pu"], size * rows["p_max_pu"]
        low = np.where((rows["committable"] > 0) & (np.abs(power) <= slack), 0.0, low)
        return _outside(rows, "runs at {:.6g} MW", power, (low, high), slack)

    for each in case.exchanges:
        rows, power = each.rows, each.power + each.added(state.slack_injection)
        if rows.component not in ("Load", "Store"):
            yield from within_capacity(rows, power, rows.active)
        if rows.component in tables.STORAGE and not case.dispatch:
            level, limits = exchanges.levels(rows, power), exchanges.limits(rows, power)
            yield from _outside(rows, "holds {:.6g} MWh", level, limits, slack)
    edges = [(rows, state.passed[:, part]) for _, rows, part in columns_of(case.view)]
    for rows, flow in [(case.view.pipes, state.flow), *edges]:
        if (rated := ~rows.is_derived("p_nom")[: len(rows)]).any():
            yield from within_capacity(rows, flow, rated)
    for kind, rows, part in columns_of(case.view):
        fuel, most = state.fuel[:, part], kind.modes(rows).fuel_max
        yield from _outside(rows, "needs {:.6g} MW", fuel, (-np.inf, most), tolerances.flow(fuel))
