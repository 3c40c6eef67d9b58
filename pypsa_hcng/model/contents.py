"""A pipe's own line pack, for tracking, outages and expansion; and the flows between its cells."""

from functools import partial

import numpy as np

from pypsa_hcng.kinds import companions
from pypsa_hcng.kinds.law import Elements
from pypsa_hcng.kinds.pipeline import content_at, idle_content
from pypsa_hcng.model.gas_model import Contents, GasModel
from pypsa_hcng.network import labels
from pypsa_hcng.numerics.derivatives import Array
from pypsa_hcng.numerics.programme import NonlinearConstraint, Term, grouped
from pypsa_hcng.physics import mixing, tolerances
from pypsa_hcng.transport.nodes import Nodes, restores_hydrogen, starts_afresh


def _variable(model: GasModel, name: str, where: np.ndarray) -> np.ndarray:
    result = np.full(where.shape, -1)
    result[where] = labels.add_variable(model.m, name, np.full(where.sum(), -np.inf), np.inf)
    return result


def _define_sums(
    model: GasModel, name: str, totals: np.ndarray, owner: np.ndarray, parts: np.ndarray, by: Array
) -> None:
    """Each (..., owner) total is `by` times the sum of the (..., part) variables that it owns."""
    terms = grouped(owner, by, parts)
    totals = totals[..., : owner.max() + 1]
    labels.add_rows(model.m, name, [(-1.0, totals), *terms], "=", 0.0, totals >= 0)


def _keep_through_outages(model: GasModel) -> None:
    """A pipe that is out of service holds what it held."""
    pipes, steps, m = model.view.pipes, model.view.steps, model.m
    out, after, before = pipes.active & ~pipes.in_service, model.pipe_content, model.pipe_before
    storage, idle = model.options.storage(model.view), np.zeros(out.shape, bool)
    if storage == "cyclic":
        idle = np.logical_and.reduceat(out, np.flatnonzero(steps.first))[steps.run]
        terms = [(1.0, after), (-(each := idle_content(pipes)), model.strands)]
        labels.add_rows(m, "idle_pipe", terms, "=", each * (model.strands < 0), idle)
    labels.add_rows(m, "kept", [(1.0, after), (-1.0, before)], "=", 0.0, out & ~idle)
    kept = model.handed_on
    labels.add_rows(m, "handed_on", [(1.0, before[steps.first])], "=", kept, ~np.isnan(kept))


def define_pipe_contents(model: GasModel) -> None:
    """Give a variable of its own to each line pack that the buses' Stores cannot hold alone."""
    view, pipes, steps = model.view, model.view.pipes, model.view.steps
    model.pipe_content = model.pipe_before = np.full(pipes.active.shape, -1)
    if model.options.storage(view) == "steady":
        return
    has_outage = (pipes.active & ~pipes.in_service).any(0) | ~np.isnan(model.handed_on).all(0)
    own = pipes.active & (has_outage | pipes.chosen | (model.options.blending == "tracked"))
    if not own.any():
        return
    model.pipe_content = _variable(model, "pipe_content", own)
    model.pipe_before = model.pipe_content[steps.previous]
    if model.start_content.size:
        model.pipe_before[steps.first] = _variable(model, "pipe_start", own[steps.first])
    guess = content_at(pipes, model.scales.level)
    step = guess if model.options.blending == "tracked" else np.inf  # else they enter linearly
    model.hints += [(model.pipe_before, guess, step), (model.pipe_content, guess, step)]
    if has_outage.any():
        _keep_through_outages(model)


def _define_halves(model: GasModel, name: str, at_buses: np.ndarray, content: np.ndarray) -> None:
    """Each end's Store holds half of a pipe's line pack."""
    ends = np.concatenate([model.view.pipes.bus(end) for end in ("bus0", "bus1")])
    _define_sums(model, name, at_buses, ends, np.tile(content, 2), 0.5)


def _define_packing(model: GasModel, before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Each pipe's inflow less its outflow, half of which each end's Store takes.

    That implies the Stores' own balances. Without them only the pipes tie one step to the next,
    and a round takes a third of the time.
    """
    view, steps = model.view, model.view.steps
    packing = _variable(model, "packing", after >= 0)
    terms = [(steps.hours, packing), (-1.0, after), (1.0, before)]
    labels.add_rows(model.m, "packing", terms, "=", 0.0, after >= 0)
    stores = view.buses.names + companions.LINEPACK.suffix
    ends = np.concatenate([view.pipes.bus(end) for end in ("bus0", "bus1")])
    _define_sums(model, "release", model.labels("Store-p", stores), ends, np.tile(packing, 2), -0.5)
    labels.set_rhs(model.m, "Store-energy_balance", steps, stores, np.nan)
    return packing


def define_contents(model: GasModel, nodes: Nodes) -> Contents:
    """Line pack by pipe, and face flows that fill all cells of a pipe alike."""
    view, steps, cells = model.view, model.view.steps, nodes.cells
    flow = model.flow[:, cells.face_pipe]
    if not view.pipes.active.any() or model.options.storage(view) == "steady":
        return Contents(flow)
    after, before = model.pipe_content, model.pipe_before
    _define_halves(model, "pipe_content_sum", model.content, after)
    if model.start_content.size:
        _define_halves(model, "pipe_start_sum", model.start_content, before[steps.first])
    packing = _define_packing(model, before, after)
    faces, terms = (
        _variable(model, "face_flow", flow >= 0),
        [(cells.lead, packing[:, cells.face_pipe])],
    )
    labels.add_rows(model.m, "faces", [(-1.0, faces), (1.0, flow), *terms], "=", 0.0, flow >= 0)
    model.hints.append((faces, 0.0, model.scales.flow[:, cells.face_pipe]))
    return Contents(faces, after, before)


def define_pipe_shares(
    model: GasModel,
    nodes: Nodes,
    held: Contents,
    shares: np.ndarray,
    guess: Array,
    step_scale: float,
) -> None:
    """The mean share of each pipe, on which its hydraulics depend."""
    view, cells, steps = model.view, nodes.cells, model.view.steps
    own = shares[..., nodes.of_cells]
    held.shares = own[..., cells.first]
    split = np.broadcast_to(cells.counts > 1, held.shares.shape)
    if split.any():
        mean = np.full(split.shape, -1)
        mean[split] = labels.add_variable(model.m, "pipe_share", np.full(split.sum(), -1.0), 2.0)
        _define_sums(model, "pipe_share", mean, cells.pipe, own, 1 / cells.counts[cells.pipe])
        model.hints.append((mean, nodes.pipe_shares(guess), step_scale))
        held.shares = np.where(split, mean, held.shares)
    if held.after is not None and model.start_content.size:
        held.start_shares = held.shares[:, steps.last]
        if starts_afresh(model.options, view):
            given = nodes.pipe_shares(nodes.start(model.options)[:, steps.first])
            held.start_shares = labels.add_variable(model.m, "start_share", given, given)


def define_gas_totals(model: GasModel, held: Contents) -> None:
    """A free start has the blend of the end; it must also have as much of each gas on an island."""
    view, steps = model.view, model.view.steps
    if held.after is None or held.before is None or not restores_hydrogen(model.options, view):
        return
    each = Elements(view.pipes, view.pipes.active, np.flatnonzero(steps.last))
    island = each.when * len(view.buses) + view.islands[each.ends[0][1]]
    _, first, rows = np.unique(island, return_index=True, return_inverse=True)
    size = (steps.hours[each.step, 0] * model.scales.throughput)[first]
    contents = held.before[steps.first][each.when, each.which], held.after[each.at]
    usual, allowed = (
        view.blends.of_hydrogen(view.gas.h2_energy_share),
        tolerances.balance(size) / 10,
    )
    for name, shares, share in zip(view.blends.names, held.shares, usual, strict=True):
        term = Term(partial(mixing.gained, share), (shares[each.at], *contents), rows)
        where = each.step[first], each.names[first]
        model.constraints.append(
            NonlinearConstraint(f"{name} total", *where, size / 100, lambda x: allowed, [term])
        )
