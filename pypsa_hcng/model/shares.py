"""The variables of tracked blending, their limits and their laws."""

from dataclasses import dataclass, field

import numpy as np

from pypsa_hcng.model import burner_laws, contents
from pypsa_hcng.model.gas_model import GasModel
from pypsa_hcng.model.mixing_constraint import MixingConstraint, merge_followers
from pypsa_hcng.network import labels
from pypsa_hcng.network.errors import refuse
from pypsa_hcng.network.view import Rows
from pypsa_hcng.physics import tolerances
from pypsa_hcng.transport import faults, quality_limits
from pypsa_hcng.transport.burners import LocalPort
from pypsa_hcng.transport.nodes import Nodes
from pypsa_hcng.transport.streams import Amounts, Streams, reachable_range, streams_of

#: Mixing keeps every share between those of the sources. Bounds that said so too would bind
#: without need and blur the prices, so they lie this far outside.
_MARGIN = 0.02


@dataclass
class Tracking:
    """The labels of tracked blending."""

    nodes: Nodes
    contents: contents.Contents
    streams: Streams
    #: (step, node); nodes whose shares must be equal have one label.
    shares: np.ndarray
    #: (step, node): the range that the sources and the quality limits leave.
    low: np.ndarray
    high: np.ndarray
    bounds: quality_limits.Bounds
    ports: list[tuple[LocalPort, np.ndarray]] = field(default_factory=list)


def _streams(model: GasModel, nodes: Nodes, held: contents.Contents) -> Streams:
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


def _define_mixing(model: GasModel, tracking: Tracking, known: np.ndarray, span: float) -> None:
    nodes, shares, streams = tracking.nodes, tracking.shares.ravel(), tracking.streams
    streams = streams._replace(upstream=np.append(shares, -1)[streams.upstream])
    streams = streams.take(
        (shares[streams.receiver] != streams.upstream) & ~known.ravel()[streams.receiver]
    )
    if not len(streams.receiver):
        return
    unknown, first, row = np.unique(
        shares[streams.receiver], return_index=True, return_inverse=True
    )
    step, node = np.divmod(streams.receiver[first], nodes.size)
    streams, throughput = streams._replace(receiver=row), model.scales.throughput

    def tolerance(x: np.ndarray) -> np.ndarray:
        intake = streams.at(x[streams.amount], 0.0).intake(len(unknown))
        return tolerances.SOLVER_MARGIN * (1e-6 * np.minimum(intake, throughput) + nodes.width)

    low, high = np.full((2, shares.max() + 1), [[0.0], [1.0]])
    np.maximum.at(low, shares, tracking.low.ravel())
    np.minimum.at(high, shares, tracking.high.ravel())
    low, high = low[unknown], high[unknown]
    law = MixingConstraint(
        name="hydrogen balance",
        step=step,
        names=nodes.names[node],
        unit=np.full(len(step), span * throughput / 10),
        tolerance=tolerance,
        streams=streams,
        shares=unknown,
        low=low,
        high=high,
        held_share=np.clip(model.view.gas.h2_energy_share, low, high),
        width=nodes.width,
    )
    model.laws.append(law)


def define_tracking(model: GasModel) -> Tracking:
    """Add the shares with their limits and mixing, and the contents of the pipes."""
    view, nodes = model.view, Nodes(model.view)
    faults.refuse_untrackable(nodes)
    held = contents.define_contents(model, nodes)
    streams, buses = _streams(model, nodes, held), nodes.of_buses
    least, most = reachable_range(nodes, streams)
    bounds = quality_limits.share_bounds(view, least[buses])
    refuse(list(quality_limits.limit_faults(view, bounds, least[buses], most[buses])))
    low, high = (np.tile(end, (view.steps.size, 1)) for end in (least, most))
    low[:, buses], high[:, buses] = np.clip(
        quality_limits.tightest(bounds), least[buses], most[buses]
    )

    known = np.broadcast_to(least == most, low.shape)
    group = merge_followers(streams.take(~known.ravel()[streams.receiver]), low.size)
    _, first, group = np.unique(group, return_index=True, return_inverse=True)
    # A follower is fixed with its giver, and otherwise free within the range of all sources.
    value = np.full(len(first), np.nan)
    value[group[known.ravel()]] = low[known]
    ends = (np.where(np.isnan(value), end, value) for end in (-_MARGIN, 1 + _MARGIN))
    shares = labels.add_variable(model.m, "share", *ends)[group].reshape(low.shape)
    known = ~np.isnan(value)[group].reshape(low.shape)
    quality_limits.define_limits(model.m, np.where(least == most, -1, shares)[:, buses], bounds)

    guess = np.clip(view.gas.h2_energy_share, low, high)
    room = (high - low)[:, buses]
    span = float(np.clip(np.quantile(room[room > 0], 0.25), 0.01, 0.2)) if room.any() else 0.1
    model.hints.append((shares, guess, span))
    tracking = Tracking(nodes, held, streams, shares, low, high, bounds)
    contents.define_pipe_shares(model, nodes, held, shares, guess, span)
    tracking.ports = burner_laws.define_local_ports(model, shares)
    _define_mixing(model, tracking, known, span)
    return tracking
