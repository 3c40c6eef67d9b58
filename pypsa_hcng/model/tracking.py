"""The variables of tracked blending: the shares, their limits, and the ports that follow them."""

from functools import partial
from itertools import repeat

import numpy as np
import pandas as pd
from linopy.constants import TERM_DIM

from pypsa_hcng.kinds.turbine import efficiency_at
from pypsa_hcng.model import contents, quality
from pypsa_hcng.model.gas_model import Contents, GasModel, Tracking
from pypsa_hcng.model.mixing_constraint import MixingConstraint, merge_followers
from pypsa_hcng.network import labels, pypsa_compat
from pypsa_hcng.network.errors import refuse
from pypsa_hcng.network.view import Rows
from pypsa_hcng.numerics.derivatives import Array
from pypsa_hcng.numerics.programme import NonlinearConstraint, Term
from pypsa_hcng.physics import tolerances
from pypsa_hcng.physics.mixing import H2
from pypsa_hcng.transport import faults, quality_limits
from pypsa_hcng.transport.burners import LocalPort, local_ports
from pypsa_hcng.transport.nodes import Nodes
from pypsa_hcng.transport.streams import Amounts, Streams, can_exceed, reachable_range, streams_of


# The dispatch variable of a turbine with the default efficiency keeps standing for its power over
# the stated efficiency, so capacity, ramps and commitment stay on the electric side, as in (32) and
# (33). Its fuel gets a variable of its own, which takes the dispatch's place in the bus's balance.
def _replace_in_balance(
    model: GasModel, port: LocalPort, dispatch: np.ndarray, power: np.ndarray
) -> None:
    """Let `power` stand for the port in its bus's balance, where it has a label."""
    buses = pd.Index(port.rows.text(f"bus{port.port}"), dtype=object)
    todo = power >= 0
    for name in [name for name in model.m.constraints if name.endswith("-nodal_balance")]:
        data = pypsa_compat.editable(model.m, name)
        row = labels.positions(data, model.view.steps, buses)
        here = todo & (row >= 0)
        where = np.unravel_index(row[here], data["rhs"].shape)
        variables, coefficients = (
            data[part].transpose(*data["rhs"].dims, TERM_DIM).values for part in ("vars", "coeffs")
        )
        found = variables[where] == dispatch[here][:, None]
        found &= np.isclose(coefficients[where], port.stated[here][:, None])
        # A port whose stated rate is 0 may have an empty term or none.
        found = np.where(found.any(axis=1, keepdims=True), found, variables[where] < 0)
        term = (*(index[found.any(axis=1)] for index in where), found.argmax(1)[found.any(axis=1)])
        variables[term], coefficients[term] = power[here][found.any(axis=1)], 1.0
        todo[here] = ~found.any(axis=1)
    if todo.any():
        raise ValueError(
            f"{port.rows.component} {port.rows.names[todo.any(axis=0)][0]!r}: tracked blending "
            f"cannot vary the rate at bus{port.port}. Give its efficiencies as numbers."
        )


def _set_fuel(model: GasModel, rows: Rows, power: np.ndarray) -> None:
    """Let `p_set` hold the fuel, which is what the result `p0` shows."""
    data = pypsa_compat.editable(model.m, "Link-p_set")
    row = labels.positions(data, model.view.steps, rows.names)
    held = (row >= 0) & (power >= 0) & ~np.isnan(rows["p_set"])
    where = *np.unravel_index(row[held], data["rhs"].shape), 0
    for part, value in (("vars", power[held]), ("coeffs", -1.0)):
        data[part].transpose(*data["rhs"].dims, TERM_DIM).values[where] = value


def _define_port(model: GasModel, port: LocalPort, shares: np.ndarray) -> np.ndarray:
    rows, view = port.rows, model.view
    dispatch = model.labels(f"{rows.component}-p", rows.names)
    used = port.used & (dispatch >= 0) & ~(port.turbine & (port.port == "1"))
    power, where = np.full(used.shape, -1), np.nonzero(used)
    if not used.any():
        return power
    name = f"{rows.component}_port{port.port}"
    power[used] = labels.add_variable(model.m, name, np.full(used.sum(), -np.inf), np.inf)
    _replace_in_balance(model, port, dispatch, power)
    if port.port == "0" and (price := rows["marginal_cost"] * view.steps.weight * used).any():
        labels.add_cost(model.m, -price[..., None], np.stack([power, dispatch], axis=-1))
    if port.port == "0" and "Link-p_set" in model.m.constraints:
        _set_fuel(model, rows, power)
    stated = efficiency_at(view.gas, view.blends.h2_share(rows.usual_shares("bus0")))[where[1]]

    def delivered(*values: Array) -> Array:
        *own, flow = values
        efficiency = efficiency_at(view.gas, view.blends.h2_share(own))
        return (
            flow * np.where(port.turbine[where], stated / efficiency, 1.0) * port.rate(own, where)
        )

    each, throughput = np.arange(used.sum()), model.scales.throughput
    model.hints.append((dispatch[used], 0.0, throughput))
    model.constraints.append(
        NonlinearConstraint(
            "turbine efficiency" if port.port == "0" else "blend-dependent output",
            where[0],
            rows.names.to_numpy()[where[1]],
            np.full(len(each), throughput / 100),
            lambda x: tolerances.SOLVER_MARGIN * tolerances.flow(x[dispatch[used]] / 10),
            [Term(delivered, (*shares[:, where[0], port.bus[where]], dispatch[used]), each)],
            [(each, -1.0, power[used])],
        )
    )
    return power


def define_local_ports(model: GasModel, shares: np.ndarray) -> list[tuple[LocalPort, np.ndarray]]:
    """Give each such port a variable; return the (step, row) labels of what it delivers."""
    return [(port, _define_port(model, port, shares)) for port in local_ports(model.view)]


#: Mixing keeps every share between those of the sources. Bounds that said so too would bind
#: without need and blur the prices, so they lie this far outside.
_MARGIN = 0.02


def _streams(model: GasModel, nodes: Nodes, held: Contents) -> Streams:
    powers: list[np.ndarray] = []

    def of(rows: Rows, name: str) -> np.ndarray:
        amounts = model.labels(f"{rows.component}-{name}", rows.names)
        if name.startswith("p"):
            powers.append(amounts.ravel())
        return amounts

    one = labels.add_variable(model.m, "one", np.ones(1), 1.0)
    streams = streams_of(nodes, model.options, Amounts(of, held.faces, held.before, one[0]))
    flows = np.intersect1d(np.concatenate(powers), streams.amount)
    model.hints.append((flows, 0.0, model.scales.throughput))
    return streams.take(streams.amount >= 0)


def _define_mixing(
    model: GasModel,
    tracking: Tracking,
    gas: int,
    known: np.ndarray,
    stricter: np.ndarray,
    span: float,
) -> None:
    nodes, shares, streams = (
        tracking.nodes,
        tracking.shares[gas].ravel(),
        tracking.streams.of_gas(gas),
    )
    streams = streams._replace(upstream=np.append(shares, -1)[streams.upstream])
    streams = streams.take(
        (shares[streams.receiver] != streams.upstream) & ~known.ravel()[streams.receiver]
    )
    if not len(streams.receiver):
        return
    unknown, first, row = np.unique(
        shares[streams.receiver], return_index=True, return_inverse=True
    )
    receivers = streams.receiver
    step, node = np.divmod(receivers[first], nodes.size)
    streams, throughput = streams._replace(receiver=row), model.scales.throughput

    corners = np.bincount(row, streams.two_way)
    leak = np.zeros(len(unknown))
    np.maximum.at(leak, row, stricter.ravel()[receivers])
    idle = np.flatnonzero(leak * corners)
    slack = labels.add_variable(model.m, f"idle_leak{gas}", -np.ones(len(idle)), 1.0)

    def tolerance(x: np.ndarray) -> np.ndarray:
        intake = streams.at(x[streams.amount], 0.0).intake(len(unknown))
        return tolerances.SOLVER_MARGIN * (1e-6 * np.minimum(intake, throughput) + nodes.width)

    low, high = np.full((2, shares.max() + 1), [[0.0], [1.0]])
    np.maximum.at(low, shares, tracking.low[gas].ravel())
    np.minimum.at(high, shares, tracking.high[gas].ravel())
    low, high = low[unknown], high[unknown]
    law = MixingConstraint(
        name=f"{nodes.blends.names[gas]} balance",
        step=step,
        names=nodes.names[node],
        unit=np.full(len(step), span * throughput / 10),
        tolerance=tolerance,
        gas=gas,
        streams=streams,
        shares=unknown,
        low=low,
        high=high,
        throughput=throughput,
        least_width=nodes.width / 4,
        idle=(idle, (leak * corners)[idle], slack),
    )
    model.constraints.append(law)


def _define_shares(
    model: GasModel,
    name: str,
    streams: Streams,
    known: np.ndarray,
    value: np.ndarray,
    apart: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """One gas's (step, node) labels, and the mask of the shares that the `known` values fix."""
    group = merge_followers(streams.take(~known.ravel()[streams.receiver]), apart.ravel())
    _, first, group = np.unique(group, return_index=True, return_inverse=True)
    # A follower is fixed with the node upstream, and otherwise free.
    fixed = np.full(len(first), np.nan)
    fixed[group[known.ravel()]] = value[known]
    ends = (np.where(np.isnan(fixed), end, fixed) for end in (-_MARGIN, 1 + _MARGIN))
    shares = labels.add_variable(model.m, name, *ends)[group].reshape(known.shape)
    return shares, ~np.isnan(fixed)[group].reshape(known.shape)


def _stricter_when_idle(
    nodes: Nodes, low: np.ndarray, high: np.ndarray, limited: np.ndarray, mixed: np.ndarray
) -> np.ndarray:
    """By how much a bus without demand has narrower limits than the others; 0 for other nodes.

    Limits are on the gas that arrives. If none does, they must not hold back the neighbours.
    """
    view, buses, loads = nodes.view, nodes.of_buses, nodes.view.rows("Load")
    demand = view.at_buses(-loads["sign"] * loads["p_set"] * loads.active, loads.bus("bus"))
    floor, ceiling, stricter = low[..., buses], high[..., buses], np.zeros(low.shape)
    widest = floor.min(axis=(1, 2), keepdims=True), ceiling.max(axis=(1, 2), keepdims=True)
    stricter[..., buses] = np.maximum(floor - widest[0], widest[1] - ceiling) * (demand <= 0)
    stricter *= limited
    if mixed.any():
        stricter[..., buses] += mixed * quality.narrower_than_others(view.buses) * (demand <= 0)
    return stricter


def define_tracking(model: GasModel) -> Tracking:
    """Add the shares with their limits and mixing, and the contents of the pipes."""
    view, nodes = model.view, Nodes(model.view)
    faults.refuse_untrackable(nodes)
    held = contents.define_contents(model, nodes)
    streams, buses = _streams(model, nodes, held), nodes.of_buses
    least, most = reachable_range(nodes, streams)
    lean, rich = least[H2, buses], most[H2, buses]
    mixed: np.ndarray = most[1:, buses].sum(axis=0) > 0
    alike = (least == most)[:, buses].all(axis=0)
    bounds = quality_limits.share_bounds(view, lean, mixed)
    refuse(list(quality_limits.single_gas_faults(view, least[:, buses], mixed & alike)))
    refuse(list(quality_limits.limit_faults(view, bounds, lean, rich)))
    low, high = (np.repeat(end[:, None], view.steps.size, axis=1) for end in (least, most))
    low[H2][:, buses], high[H2][:, buses] = np.clip(quality_limits.tightest(bounds), lean, rich)

    single = np.broadcast_to((least == most)[:, None], low.shape)
    stricter = _stricter_when_idle(
        nodes, low, high, (low > least[:, None]) | (high < most[:, None]), mixed & ~alike
    )
    names = ("share" if gas == H2 else f"share{gas}" for gas in range(len(low)))
    parts = map(partial(_define_shares, model), names, repeat(streams), single, low, stricter > 0)
    shares, known = map(np.array, zip(*parts, strict=True))
    own = streams.of_gas(H2)
    needed = can_exceed(own._replace(source=-own.source), -low[H2].ravel())
    needed = np.reshape([needed, can_exceed(own, high[H2].ravel())], (2, *low[H2].shape))
    limited = np.where(needed & ~single[H2], shares[H2], -1)[..., buses]
    quality.define_share_bounds(model.m, limited, bounds)
    quality.define_mixture_limits(model, shares[..., buses], mixed & ~alike)

    guess = np.clip(nodes.usual_shares[:, None], low, high)
    room = (high - low)[..., buses]
    span = float(np.clip(np.quantile(room[room > 0], 0.25), 0.01, 0.2)) if room.any() else 0.1
    model.hints.append((shares, guess, span))
    tracking = Tracking(nodes, held, streams, shares, low, high)
    contents.define_pipe_shares(model, nodes, held, shares, guess, span)
    tracking.ports = define_local_ports(model, shares)
    for gas in range(len(shares)):
        _define_mixing(model, tracking, gas, known[gas], stricter[gas], span)
    contents.define_gas_totals(model, held)
    return tracking
