"""Each pipe's own line pack, which tracking needs, and the flows between its cells."""

from dataclasses import dataclass, field

import numpy as np

from pypsa_hcng.kinds import companions
from pypsa_hcng.model.gas_model import GasModel
from pypsa_hcng.network import labels
from pypsa_hcng.numerics.derivatives import Array
from pypsa_hcng.numerics.problem import NonlinearConstraint, Term
from pypsa_hcng.physics import laws, tolerances
from pypsa_hcng.physics.mixing import Blends
from pypsa_hcng.transport.nodes import Nodes, restores_hydrogen, starts_afresh


@dataclass
class Contents:
    """Labels, -1 for a pipe that is out of service. Line pack is None in a steady state."""

    faces: np.ndarray  # (step, face)
    after: np.ndarray | None = None  # (step, pipe)
    before: np.ndarray | None = None
    #: (step, pipe): the mean share.
    shares: np.ndarray = field(default_factory=lambda: np.zeros((0, 0), int))
    #: (run, pipe): the mean share at a start that has pressures of its own.
    start_shares: np.ndarray | None = None


def _variable(model: GasModel, name: str, where: np.ndarray) -> np.ndarray:
    result = np.full(where.shape, -1)
    result[where] = labels.add_variable(model.m, name, np.full(where.sum(), -np.inf), np.inf)
    return result


def _define_sums(
    model: GasModel, name: str, totals: np.ndarray, owner: np.ndarray, parts: np.ndarray, by: Array
) -> None:
    """Each (step, owner) total is `by` times the sum of the (step, part) variables that it owns."""
    order = np.argsort(owner, kind="stable")
    place = np.arange(len(owner)) - np.searchsorted(owner[order], owner[order])
    table = np.full((*totals.shape, place.max() + 1), -1)
    table[:, owner[order], place] = parts[:, order]
    terms = [(-1.0, totals), *((by * (x >= 0), x) for x in np.moveaxis(table, 2, 0))]
    labels.add_rows(model.m, name, terms, "=", 0.0, totals >= 0)


def _define_linepack(
    model: GasModel, name: str, steps: np.ndarray | slice, at_buses: np.ndarray
) -> np.ndarray:
    """A variable for each pipe's line pack, of which each end's Store holds half."""
    view, pipes = model.view, model.view.pipes
    ends = pipes.bus("bus0"), pipes.bus("bus1")
    content = _variable(model, name, pipes.active[steps])
    _define_sums(model, f"{name}_sum", at_buses, np.concatenate(ends), np.tile(content, 2), 0.5)
    p0, p1 = (model.scales.level[:, end] for end in ends)
    guess = laws.linepack(p0, p1, view.geometry, view.fluid)
    model.hints.append((content, guess[steps], guess[steps]))
    return content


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
    after = _define_linepack(model, "pipe_content", slice(None), model.content)
    before = after[steps.previous]
    if model.start_content.size:
        start = _define_linepack(model, "pipe_start", steps.first, model.start_content)
        before[steps.first] = start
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
    own, split = shares[:, nodes.of_cells], np.broadcast_to(cells.counts > 1, model.flow.shape)
    held.shares = own[:, cells.first]
    if split.any():
        mean = np.full(split.shape, -1)
        mean[split] = labels.add_variable(model.m, "pipe_share", np.full(split.sum(), -1.0), 2.0)
        _define_sums(model, "pipe_share", mean, cells.pipe, own, 1 / cells.counts)
        model.hints.append((mean, nodes.pipe_shares(guess), step_scale))
        held.shares = np.where(split, mean, held.shares)
    if held.after is not None and model.start_content.size:
        held.start_shares = held.shares[steps.last]
        if starts_afresh(model.options, view):
            given = nodes.pipe_shares(nodes.start(model.options)[steps.first])
            held.start_shares = labels.add_variable(model.m, "start_share", given, given)


def _linepack_law(
    model: GasModel,
    blends: Blends,
    name: str,
    steps: np.ndarray,
    pressure: np.ndarray,
    shares: np.ndarray,
    content: np.ndarray,
) -> NonlinearConstraint:
    view, (when, which) = model.view, np.nonzero(content >= 0)
    pipe, hours = view.geometry.take((steps[when], which)), view.steps.hours[steps[when], 0]
    ends = tuple(pressure[when, view.pipes.bus(end)[which]] for end in ("bus0", "bus1"))
    stored, flows, each = content[when, which], model.flow[model.flow >= 0], np.arange(len(when))

    def energy(share: Array, p0: Array, p1: Array) -> Array:
        return laws.linepack(p0, p1, pipe, blends(share))

    def tolerance(x: np.ndarray) -> np.ndarray:
        allowed = tolerances.balance(np.abs(x[flows]).max(initial=0), x[stored] / hours)
        return tolerances.SOLVER_MARGIN * allowed * hours

    names, unit = view.pipes.names.to_numpy()[which], hours * model.scales.throughput / 10
    term = Term(energy, (shares[when, which], *ends), each)
    return NonlinearConstraint(
        name, steps[when], names, unit, tolerance, [term], [(each, -1.0, stored)]
    )


def _define_hydrogen_total(
    model: GasModel, shares: np.ndarray, before: np.ndarray, after: np.ndarray
) -> None:
    """A free start has the blend of the end; it must also have as much hydrogen on each island."""
    view, steps = model.view, model.view.steps
    run, which = np.nonzero(after[steps.last] >= 0)
    step, island = np.flatnonzero(steps.last)[run], view.islands[view.pipes.bus("bus0")][which]
    _, first, rows = np.unique(
        run * len(view.buses) + island, return_index=True, return_inverse=True
    )
    size, usual = (steps.hours[step, 0] * model.scales.throughput)[first], view.gas.h2_energy_share

    def gained(share: Array, start: Array, end: Array) -> Array:
        return (share - usual) * (end - start)

    arguments = shares[step, which], before[steps.first][run, which], after[step, which]
    names, allowed = view.pipes.names.to_numpy()[which[first]], tolerances.balance(size) / 10
    terms = [Term(gained, arguments, rows)]
    model.laws.append(
        NonlinearConstraint(
            "hydrogen total", step[first], names, size / 100, lambda x: allowed, terms
        )
    )


def define_linepack_laws(model: GasModel, blends: Blends, held: Contents) -> None:
    """(13) or (15) for each pipe, at its own blend."""
    if held.after is None or held.before is None:
        return
    first, every = model.view.steps.first, np.arange(model.view.steps.size)
    state = model.pressure, held.shares, held.after
    model.laws.append(_linepack_law(model, blends, "line pack", every, *state))
    if held.start_shares is not None:
        state = model.start_pressure, held.start_shares, held.before[first]
        model.laws.append(_linepack_law(model, blends, "initial line pack", every[first], *state))
    if restores_hydrogen(model.options, model.view):
        _define_hydrogen_total(model, held.shares, held.before, held.after)
