"""The mixing equations as a constraint, and those of them that need no solver."""

from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np
from scipy import sparse

from pypsa_hcng.network.view import connected
from pypsa_hcng.numerics.derivatives import Array
from pypsa_hcng.numerics.programme import LinearRows, NonlinearConstraint, Term
from pypsa_hcng.physics import mixing
from pypsa_hcng.transport.streams import Streams


def merge_followers(streams: Streams, apart: np.ndarray) -> np.ndarray:
    """Number the nodes. One that a single other node feeds, such as a dead end, has its number.

    The nodes that are masked as `apart` follow no other.
    """
    size, group = len(apart), np.arange(len(apart))
    while True:
        receiver, upstream = group[streams.receiver], np.append(group, -1)[streams.upstream]
        foreign = receiver != upstream
        lowest, highest = np.full(size, size), np.full(size, -1)
        np.minimum.at(lowest, receiver[foreign], upstream[foreign])
        np.maximum.at(highest, receiver[foreign], upstream[foreign])
        lowest[group[apart]] = -1
        followers = np.flatnonzero((lowest == highest) & (lowest >= 0))
        if not len(followers):
            return group
        group = connected(np.array([followers, lowest[followers]]), size)[group]


@dataclass(kw_only=True)
class MixingConstraint(NonlinearConstraint):
    """One row for each unknown share of one gas.

    A stream counts only while it flows in. The corner at which it turns is rounded to a hyperbola,
    whose curvature a Newton step sees from afar.
    """

    has_corners: ClassVar[bool] = True
    gas: int
    #: `receiver` is a row, and `upstream` the label of a share or -1.
    streams: Streams
    #: The label of each row's share, and its range.
    shares: np.ndarray
    low: np.ndarray
    high: np.ndarray
    #: The flow in MW that the rounding is measured in, and the narrowest rounding.
    throughput: float
    least_width: float
    #: A rounded corner leaks gas into a bus where none flows, which its limits must not stop. So
    #: these rows may miss their balance by their `leak` times the width: (rows, leak, labels).
    idle: tuple[np.ndarray, np.ndarray, np.ndarray]
    terms: list[Term] = field(default_factory=list)

    def __post_init__(self) -> None:
        outside = self.streams.upstream < 0
        self.terms = [
            self._term(self.streams.take(part)) for part in (outside, ~outside) if part.any()
        ]
        self.smooth(0.0)

    def smooth(self, width: float) -> None:
        self._width = max(width * self.throughput, self.least_width)
        rows, leak, slack = self.idle
        self.linear = [(rows, leak * self._width, slack)]

    def _term(self, streams: Streams) -> Term:
        def balance(flow: Array, share: Array, other: Array = streams.source) -> Array:
            weight = streams.rate * flow
            rounded = (weight + np.sqrt(weight**2 + self._width**2)) / 2
            return mixing.carried(np.where(streams.two_way, rounded, weight), other, share)

        upstream = (streams.upstream,) if (streams.upstream >= 0).all() else ()
        return Term(
            balance, (streams.amount, self.shares[streams.receiver], *upstream), streams.receiver
        )

    def dilution(self, x: np.ndarray, shares: np.ndarray) -> LinearRows:
        """Rows that keep the upper limit wherever gas above it enters from outside.

        They are linear, as they take the directions of the flows at `x`, and the `shares` upstream.
        """
        s = self.streams
        excess = np.where(s.upstream < 0, s.source, shares[s.upstream]) - self.high[s.receiver]
        enters = np.unique(s.receiver[(s.upstream < 0) & (excess > 0)])
        flows_in = ~s.two_way | (s.rate * x[s.amount] > 0)
        entries = s.rate * excess * flows_in, (s.receiver, s.amount)
        matrix = sparse.csr_array(entries, (self.size, len(x)))[enters]
        matrix.eliminate_zeros()
        return LinearRows(matrix, np.full(len(enters), -np.inf), np.zeros(len(enters)))

    def mixed(self, x: np.ndarray) -> np.ndarray:
        """The shares that the flows at `x` give, if gas is put within its limits on the way."""
        streams, slight = self.streams, 1e-3 * self.least_width
        row = np.minimum(np.searchsorted(self.shares, streams.upstream), self.size - 1)
        equations = streams.at(x[streams.amount], 4 * self.least_width)._replace(
            upstream=np.where(self.shares[row] == streams.upstream, row, -1),
            source=np.where(streams.upstream < 0, streams.source, x[streams.upstream]),
        )
        free = equations.solve(x[self.shares], slight)
        within = np.clip(free, self.low, self.high)
        hold = slight + 1e3 * equations.intake(self.size) * (abs(free - within) > 1e-6)
        return np.clip(equations.solve(within, hold), self.low, self.high)
