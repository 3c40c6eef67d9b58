"""The mixing equations as a `Law`, and those of them that need no solver."""

from dataclasses import dataclass, field

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from pypsa_hcng.model.nonlinear import Law, Term
from pypsa_hcng.model.tracking.streams import Streams
from pypsa_hcng.physics import mixing
from pypsa_hcng.physics.constants import Array

#: After this many releases of held rows, all the rest are released too.
_MOST_RELEASES = 4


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


def _term(streams: Streams, own: np.ndarray, width: float, released: np.ndarray) -> Term:
    counts = released[streams.receiver]

    def carried(flow: Array, share: Array, other: Array = streams.source) -> Array:
        weight = streams.rate * flow
        weight = np.where(streams.two_way, mixing.inflow(weight, width), weight)
        return counts * weight * (other - share)

    def bends(flow: Array, share: Array, other: Array = streams.source) -> tuple[Array, ...]:
        # Optima often lie where a flow turns. Steps would leap to and fro across that corner, so
        # they see the curvature of a parabola that spans it from the present flow.
        distance = np.maximum(np.abs(streams.rate * flow), width)
        return (counts & streams.two_way) * streams.rate**2 * (other - share) / distance, 0.0, 0.0

    givers = (streams.giver,) if (streams.giver >= 0).all() else ()
    arguments = streams.amount, own[streams.receiver], *givers
    return Term(carried, arguments, streams.receiver, bends=bends)


@dataclass(kw_only=True)
class MixingLaw(Law):
    """One row for each unknown share. A row holds its share still until gas moves through it.

    Linearised at zero flow, the equation forbids any gas of another blend to enter, and the rounds
    would stop at a false optimum. So the flows first take shape with every share held. `revise`
    then moves the shares to what those flows give, and releases the rows that have an intake.
    """

    #: `receiver` is a row, and `giver` the label of a share or -1.
    streams: Streams
    #: The label of each row's share, its range, and the value at which it is held.
    shares: np.ndarray
    low: np.ndarray
    high: np.ndarray
    seat: np.ndarray
    width: float
    terms: list[Term] = field(default_factory=list)

    def __post_init__(self) -> None:
        self._rounds = self._releases = 0
        self._release(np.zeros(self.size, bool))

    def _release(self, released: np.ndarray) -> None:
        self._released, outside = released, self.streams.giver < 0
        parts = [self.streams.take(part) for part in (outside, ~outside) if part.any()]
        pull = 100 * self.unit * ~released
        held = Term(lambda y: pull * (self.seat - y), (self.shares,), np.arange(self.size))
        self.terms = [held, *(_term(part, self.shares, self.width, released) for part in parts)]

    def _mixed(self, x: np.ndarray) -> np.ndarray:
        """The shares that the flows give. Stagnant gas takes that of a source that could start."""
        streams = self.streams
        row = np.minimum(np.searchsorted(self.shares, streams.giver), self.size - 1)
        outside = self.shares[row] != streams.giver
        source = np.where(streams.giver < 0, streams.source, x[streams.giver])
        weight = streams.at(x[streams.amount], self.width).weight
        weight = weight + 100 * self.width * (
            (streams.giver < 0) & ~self._released[streams.receiver]
        )
        equations = mixing.Mixing(streams.receiver, np.where(outside, -1, row), source, weight)
        return np.clip(equations.solve(x[self.shares], 1e-4 * self.width), self.low, self.high)

    def revise(self, x: np.ndarray, multipliers: np.ndarray, settled: bool) -> bool:
        self._rounds += 1
        intake = self.streams.at(x[self.streams.amount], 0.0).intake(self.size)
        moving = ~self._released & (intake > self.width / 3)
        if not moving.any() or not (settled or self._rounds > 1):
            return False
        held, self._releases = ~self._released, self._releases + 1
        self.seat = self._mixed(x)
        x[self.shares[held]] = self.seat[held]
        self._release(self._released | moving | (self._releases >= _MOST_RELEASES))
        return True
