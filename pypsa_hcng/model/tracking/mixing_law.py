"""The mixing equations as terms of a `Law`, and those of them that need no solver."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from pypsa_hcng.model.nonlinear import Term
from pypsa_hcng.model.tracking.streams import Streams
from pypsa_hcng.physics import mixing
from pypsa_hcng.physics.constants import Array


def merge_followers(streams: Streams, size: int) -> np.ndarray:
    """Number the nodes so that one with a single giver, such as a dead end, shares its number."""
    group = np.arange(size)
    while True:
        receiver, giver = group[streams.receiver], np.append(group, -1)[streams.giver]
        foreign = receiver != giver
        lowest, highest = np.full(size, size), np.full(size, -1)
        np.minimum.at(lowest, receiver[foreign], giver[foreign])
        np.maximum.at(highest, receiver[foreign], giver[foreign])
        followers = np.flatnonzero((lowest == highest) & (lowest >= 0))
        if not len(followers):
            return group
        graph = coo_array((np.ones(len(followers)), (followers, lowest[followers])), (size, size))
        group = connected_components(graph, directed=False)[1][group]


def _term(streams: Streams, own: np.ndarray, width: float) -> Term:
    def carried(flow: Array, share: Array, other: Array = streams.source) -> Array:
        weight = streams.rate * flow
        return np.where(streams.two_way, mixing.inflow(weight, width), weight) * (other - share)

    def bends(flow: Array, share: Array, other: Array = streams.source) -> tuple[Array, ...]:
        # Optima often lie where a flow turns. Steps would leap to and fro across that corner, so
        # they see the curvature of a parabola that spans it from the present flow.
        distance = np.maximum(np.abs(streams.rate * flow), width)
        return streams.two_way * streams.rate**2 * (other - share) / distance, 0.0, 0.0

    givers = (streams.giver,) if (streams.giver >= 0).all() else ()
    arguments = streams.amount, own[streams.receiver], *givers
    return Term(carried, arguments, streams.receiver, bends=bends)


def mixing_terms(streams: Streams, own: np.ndarray, width: float) -> list[Term]:
    """Terms for streams whose `receiver` is a row and whose `giver` is a share's label or -1.

    `own` is the label of each row's share.
    """
    outside = streams.giver < 0
    return [_term(streams.take(part), own, width) for part in (outside, ~outside) if part.any()]
