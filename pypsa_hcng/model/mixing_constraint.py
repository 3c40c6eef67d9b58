"""The mixing equations as a constraint, and those of them that need no solver."""

from dataclasses import dataclass, field

import numpy as np

from pypsa_hcng.network.view import connected
from pypsa_hcng.numerics.derivatives import Array
from pypsa_hcng.numerics.programme import NonlinearConstraint, Term
from pypsa_hcng.physics import mixing
from pypsa_hcng.transport.streams import Streams

#: After this many releases of held rows, all the rest are released too.
_MOST_RELEASES = 4


def merge_followers(streams: Streams, size: int) -> np.ndarray:
    """Number the nodes. One that a single other node feeds, such as a dead end, has its number."""
    group = np.arange(size)
    while True:
        receiver, upstream = group[streams.receiver], np.append(group, -1)[streams.upstream]
        foreign = receiver != upstream
        lowest, highest = np.full(size, size), np.full(size, -1)
        np.minimum.at(lowest, receiver[foreign], upstream[foreign])
        np.maximum.at(highest, receiver[foreign], upstream[foreign])
        followers = np.flatnonzero((lowest == highest) & (lowest >= 0))
        if not len(followers):
            return group
        group = connected(np.array([followers, lowest[followers]]), size)[group]


def _term(streams: Streams, own: np.ndarray, width: float, released: np.ndarray) -> Term:
    counts = released[streams.receiver]

    def balance(flow: Array, share: Array, other: Array = streams.source) -> Array:
        weight = streams.rate * flow
        weight = np.where(streams.two_way, mixing.inflow(weight, width), weight)
        return mixing.carried(counts * weight, other, share)

    def second_derivatives(
        flow: Array, share: Array, other: Array = streams.source
    ) -> tuple[Array, ...]:
        # Optima often lie where a flow turns. Steps would leap to and fro across that corner, so
        # they see the curvature of a parabola that spans it from the present flow.
        distance = np.maximum(np.abs(streams.rate * flow), width)
        return (counts & streams.two_way) * streams.rate**2 * (other - share) / distance, 0.0, 0.0

    upstream_shares = (streams.upstream,) if (streams.upstream >= 0).all() else ()
    arguments = streams.amount, own[streams.receiver], *upstream_shares
    return Term(balance, arguments, streams.receiver, second_derivatives=second_derivatives)


@dataclass(kw_only=True)
class MixingConstraint(NonlinearConstraint):
    """One row for each unknown share. A row holds its share still until gas moves through it.

    Linearised at zero flow, the equation forbids any gas of another blend to enter, and the rounds
    would stop at a false optimum. So the flows first take shape with every share held. `revise`
    then moves the shares to what those flows give, and releases the rows that have an intake.
    """

    #: `receiver` is a row, and `upstream` the label of a share or -1.
    streams: Streams
    #: The label of each row's share, its range, and the value at which it is held.
    shares: np.ndarray
    low: np.ndarray
    high: np.ndarray
    held_share: np.ndarray
    width: float
    terms: list[Term] = field(default_factory=list)

    def __post_init__(self) -> None:
        self._rounds, self._releases, self._retried = 0, 0, False
        self._release(np.zeros(self.size, bool))

    def _release(self, released: np.ndarray) -> None:
        self._released, outside = released, self.streams.upstream < 0
        parts = [self.streams.take(part) for part in (outside, ~outside) if part.any()]
        pull = 100 * self.unit * ~released
        held = Term(lambda y: pull * (self.held_share - y), (self.shares,), np.arange(self.size))
        self.terms = [held, *(_term(part, self.shares, self.width, released) for part in parts)]

    def _equations(self, x: np.ndarray, width: float) -> mixing.Mixing:
        """The streams at `x` among the rows; a share that has no row counts as a source."""
        streams = self.streams
        row = np.minimum(np.searchsorted(self.shares, streams.upstream), self.size - 1)
        upstream = np.where(self.shares[row] == streams.upstream, row, -1)
        source = np.where(streams.upstream < 0, streams.source, x[streams.upstream])
        return streams.at(x[streams.amount], width)._replace(upstream=upstream, source=source)

    def _mixed(self, x: np.ndarray) -> np.ndarray:
        """The shares that the flows give if gas that breaks a limit is put right there."""
        equations, slight = self._equations(x, self.width), 1e-4 * self.width
        free = equations.solve(x[self.shares], slight)
        within = np.clip(free, self.low, self.high)
        hold = slight + 1e3 * equations.intake(self.size) * (abs(free - within) > 1e-6)
        return np.clip(equations.solve(within, hold), self.low, self.high)

    def _next_gas(self, equations: mixing.Mixing, stagnant: np.ndarray) -> np.ndarray:
        """For stagnant rows, the share of the nearest idle source that they may take, or NaN."""
        receiver, found = equations.receiver, np.full(self.size, np.nan)
        while True:
            given = np.where(equations.upstream < 0, equations.source, found[equations.upstream])
            new = (stagnant & np.isnan(found))[receiver]
            new &= (given >= self.low[receiver]) & (given <= self.high[receiver])
            if not new.any():
                return found
            found[receiver[new]] = given[new]

    def revise(self, x: np.ndarray, multipliers: np.ndarray, settled: bool) -> bool:
        self._rounds += 1
        equations, held = self._equations(x, 0.0), ~self._released
        stagnant = equations.intake(self.size) <= self.width / 3
        waiting = self._next_gas(equations, stagnant)
        if (held & ~stagnant).any() and (settled or self._rounds > 1):
            self._releases += 1
            self.held_share = np.where(np.isnan(waiting), self._mixed(x), waiting)
            moved, held = held, held & stagnant & (self._releases < _MOST_RELEASES)
        elif settled and not self._retried and (abs(waiting - x[self.shares]) > 1e-3).any():
            # Sources that the rounds have stopped get one chance to start again.
            self._retried, self._releases = True, _MOST_RELEASES - 1
            moved = ~np.isnan(waiting)
            self.held_share, held = np.where(moved, waiting, self.held_share), held | moved
        else:
            return False
        x[self.shares[moved]] = self.held_share[moved]
        self._release(~held)
        return True
