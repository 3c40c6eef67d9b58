"""The mixing equations as a `Law`, after those that need no solver have been taken out."""

from dataclasses import dataclass, field

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from pypsa_hcng.model.nonlinear import Law, Term
from pypsa_hcng.model.tracking.streams import Streams
from pypsa_hcng.physics import mixing
from pypsa_hcng.physics.constants import Array
import os

#: The widths of the rounded corner, as multiples of the last.
_WIDTHS = eval(os.environ.get("WIDTHS", "(1e4, 1e3, 1e2, 1.0)"))
#: Rounds in which the blend is held while the flows take shape.
_HELD_ROUNDS = int(os.environ.get("HELD", 2))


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


@dataclass(kw_only=True)
class MixingLaw(Law):
    """One row for each unknown share. It is solved in stages.

    Without flow the equations say nothing, so the first rounds hold the shares at their guess. The
    corner at which a flow turns is then rounded widely, and sharpened each time the rounds settle.
    """

    #: `receiver` is a row, and `giver` the label of a share or -1.
    streams: Streams
    shares: np.ndarray
    guess: np.ndarray
    #: The last width of the corner, in MW.
    width: float
    stage: int = -_HELD_ROUNDS
    terms: list[Term] = field(default_factory=list)

    def __post_init__(self) -> None:
        self._build()

    def _term(self, which: np.ndarray, width: float) -> Term:
        part, on = self.streams.take(which), float(self.stage >= 0)

        def carried(flow: Array, own: Array, other: Array = part.source) -> Array:
            weight = part.rate * flow
            weight = np.where(part.two_way, mixing.inflow(weight, width), weight)
            return on * weight * (other - own)

        arguments = part.amount, self.shares[part.receiver], part.giver
        return Term(carried, arguments[: 2 + (part.giver >= 0).all()], part.receiver)

    def _build(self) -> None:
        width, outside = self.width * _WIDTHS[max(self.stage, 0)], self.streams.giver < 0
        pull = self.unit * 1e3 * (self.stage < 0)
        held = Term(lambda y: pull * (self.guess - y), (self.shares,), np.arange(self.size))
        self.terms = [held, *(self._term(x, width) for x in (outside, ~outside) if x.any())]

    def revise(self, x: np.ndarray, multipliers: np.ndarray, settled: bool) -> bool:
        if self.stage < 0:
            self.stage += 1
            self._build()
            return self.stage == 0 or settled
        before = self.residual(x)
        while settled and self.stage < len(_WIDTHS) - 1:
            self.stage += 1
            self._build()
            if (np.abs(self.residual(x) - before) > self.tolerance(x)).any():
                return True
        return False
