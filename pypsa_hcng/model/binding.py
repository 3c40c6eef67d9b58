"""The laws of the kinds as constraints on the variables of a model."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pypsa_hcng.kinds import companions
from pypsa_hcng.kinds.law import Elements, Law, LawTerm, State
from pypsa_hcng.model.gas_model import GasModel
from pypsa_hcng.network import labels
from pypsa_hcng.network.view import Rows
from pypsa_hcng.numerics.derivatives import Array
from pypsa_hcng.numerics.programme import NonlinearConstraint, Term
from pypsa_hcng.physics import tolerances


class Binding(NamedTuple):
    """The `origin` of a constraint that states a law: where it applies, and on which variables."""

    law: Law
    elements: Elements
    geometry: Any
    columns: State
    #: Whether it holds before each run's first step, rather than in every step.
    at_start: bool = False
    #: The labels of the numbers of strands, if the elements are extendable pipes.
    strands: np.ndarray | None = None


def law_of(constraint: NonlinearConstraint) -> Law | None:
    """The law that a constraint states, by which relaxations look themselves up.

    None of them covers extendable pipes.
    """
    bound = constraint.origin
    return bound.law if isinstance(bound, Binding) and bound.strands is None else None


def _term(model: GasModel, bound: Binding, term: LawTerm, rows: np.ndarray, scale: Array) -> Term:
    """One term over `scale`. A tracked fluid follows from shares, which become arguments too."""
    each, tracking = bound.elements, model.tracking
    own, shares = tuple(getattr(bound.columns, name) for name in term.of), ()
    in_pipes = each.rows is model.view.pipes
    if tracking is not None and in_pipes:
        held = tracking.contents.start_shares if bound.at_start else tracking.contents.shares
        shares = tuple(np.asarray(held)[:, each.when, each.which])
    elif tracking is not None:
        shares = tuple(gas for end in each.ends for gas in tracking.shares[:, *end])
        own += (bound.columns.flow,) * ("flow" not in term.of)
    fixed = each.fluid
    count, strands = (
        len(shares),
        [bound.strands] if term.extensive and bound.strands is not None else [],
    )

    def function(*values: Array) -> Array:
        factor, values = values[0] if strands else 1.0, values[len(strands) :]
        if tracking is None:
            fluid = fixed
        elif in_pipes:
            fluid = tracking.nodes.blends(values[:count])
        else:
            ends = values[: count // 2], values[count // 2 : count]
            fluid = tracking.nodes.blends.upstream(*ends, values[-1])
        return term.function(fluid, bound.geometry, *values[count : count + len(term.of)]) * (
            factor / scale
        )

    return Term(function, (*strands, *shares, *own), rows, curved=term.curved)


def _peak_flow(model: GasModel, x: np.ndarray) -> float:
    return np.abs(x[model.flow[model.flow >= 0]]).max(initial=0)


def _define_by_element(model: GasModel, law: Law, rows: Rows, chosen: bool) -> None:
    """A row for each element, scaled by the law's slope at the first guess."""
    stranded = rows.chosen & (rows is model.view.pipes)
    if not len(each := Elements(rows, rows.in_service & law.applies(rows) & (stranded == chosen))):
        return
    strands = model.strands[each.at] if chosen else None
    flow = (model.strand_flow if chosen and law.per_strand else labels.of(model.m, rows, "p"))[
        each.at
    ]
    fuel = labels.of(model.m, rows, "p", companions.DRIVE.suffix)[each.at] if law.gives else None
    columns = State(model.pressure[each.ends[0]], model.pressure[each.ends[1]], flow, fuel)
    bound, fluid = (
        Binding(law, each, law.geometry_at(each), columns, strands=strands),
        each.fluid,
    )
    slope = law.slope(fluid, State(*(model.scales.level[end] for end in each.ends)))
    (size, flow_step), own = law.sizes(law, each, model.scales), np.arange(len(each))
    if flow_step is not None:
        model.hints.append((flow, 0.0, flow_step))

    def tolerance(x: np.ndarray) -> np.ndarray:
        values = (None if part is None else x[part] for part in columns[:4])
        state = State(*values)._replace(demand=_peak_flow(model, x))
        return tolerances.SOLVER_MARGIN * law.tolerance(state) * law.slope(fluid, state) / slope

    terms = [
        replace(
            _term(model, bound, term, own, slope), floor=flow_step if term.flat_at_zero else None
        )
        for term in law.terms
    ]
    linear = [(own, -1.0, getattr(columns, law.gives))] if law.gives else []
    size = np.broadcast_to(size, len(each))
    model.constraints.append(
        NonlinearConstraint(
            law.name, each.step, each.names, size, tolerance, terms, linear, law.equality, bound
        )
    )


def _define_content(model: GasModel, law: Law, at_start: bool, chosen: bool) -> None:
    """A row for each variable that holds line pack.

    That is the pipe's own, if it has one. Under a fixed blend each bus's Store has a row too, as it
    holds half of each pipe that ends there.
    """
    view, pipes, tracked = model.view, model.view.pipes, model.tracking is not None
    steps, lawful = np.flatnonzero(view.steps.first | (not at_start)), pipes.in_service
    pressure, content, own = model.pressure, model.content, model.pipe_content
    if at_start:
        pressure, content, own = model.start_pressure, model.start_content, model.pipe_before[steps]
        lawful = pipes.active & np.isnan(model.handed_on)[view.steps.run]
    each = Elements(pipes, lawful := lawful & (pipes.chosen == chosen), steps)
    alone = tracked or chosen
    holders = np.c_[np.where(alone, -1, content), np.where(lawful[steps], own, -1)]
    when, which = np.nonzero(holders >= 0)
    if not len(when):
        return
    row_of, stored = np.cumsum(holders >= 0).reshape(holders.shape) - 1, holders[when, which]
    own_row, has_own = (
        row_of[each.when, len(view.buses) + each.which],
        own[each.when, each.which] >= 0,
    )
    places = [own_row] if alone else [np.where(has_own, own_row, row_of[end]) for end in each.ends]
    linear: list = [(np.arange(len(stored)), -1.0, stored)]
    if not alone and (own >= 0).any():
        step, pipe = np.nonzero(own >= 0)
        linear += [
            (row_of[step, pipes.bus(end)[pipe]], 0.5, own[step, pipe]) for end in ("bus0", "bus1")
        ]
    columns = State(*(pressure[end] for end in each.ends))
    bound = Binding(
        law,
        each,
        law.geometry_at(each),
        columns,
        at_start,
        model.strands[each.at] if chosen else None,
    )
    hours = view.steps.hours[steps[when], 0]

    def tolerance(x: np.ndarray) -> np.ndarray:
        state = State(content=x[stored], hours=hours, demand=_peak_flow(model, x))
        return tolerances.SOLVER_MARGIN * law.tolerance(state)

    model.constraints.append(
        NonlinearConstraint(
            "initial " * at_start + law.name,
            steps[when],
            view.buses.names.append(pipes.names).to_numpy()[which],
            hours * model.scales.throughput / 10,
            tolerance,
            [_term(model, bound, t, at, len(places)) for at in places for t in law.terms],
            linear,
            origin=bound,
        )
    )


def define_law(model: GasModel, law: Law, rows: Rows) -> None:
    """Add a law wherever it applies. Extendable pipes get a constraint of their own."""
    for chosen in (False, True)[: 1 + rows.chosen.any()]:
        if law.gives != "content":
            _define_by_element(model, law, rows, chosen)
        elif model.options.storage(model.view) != "steady":
            for at_start in (False, True)[: 1 + bool(model.start_content.size)]:
                _define_content(model, law, at_start, chosen)
