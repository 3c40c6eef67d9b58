"""How gases mix and travel.

The state is each tracked gas's share of the energy at each node: a bus, a cell of a pipe or a
store. Arrays of shares have the gas as their first axis, and the rest is natural gas. A flow of
q MW carries q · share MW of a gas. Every node is perfectly mixed, so

    Σ weight · (share upstream − share of the node) = 0

over the streams into it. What a cell or a store held before the step is one of those streams, with
that content per step length as its weight (implicit Euler). Where energy balances, this is the
same as conserving each gas, and it needs no knowledge of what leaves.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from pypsa_hcng.numerics.derivatives import Array

#: Hydrogen's position on the axis of gases.
H2 = 0
#: The width of `inflow`'s rounded corner, as a share of the network's throughput.
STAGNANT = 1e-6


def carried(weight: Array, upstream: Array, own: Array) -> Array:
    """What a stream adds to its node's balance of a gas, in MW."""
    return weight * (upstream - own)


def gained(usual: Array, share: Array, start: Array, end: Array) -> Array:
    """The MWh of a gas that a pipe gains beyond the usual share, if its blend is restored."""
    return (share - usual) * (end - start)


def inflow(flow: Array, width: Array = 0.0) -> Array:
    """The positive part of a flow, its corner rounded off between ±`width`.

    `inflow(q) - inflow(-q)` is `q`, so the rounding conserves hydrogen. It lets two nodes with no
    flow between them exchange `width / 4`, which defines the blend of stagnant gas.
    """
    rounded = (flow + width) ** 2 / (4 * np.where(width > 0, width, 1.0))
    return np.where(np.real(flow) >= width, flow, np.where(np.real(flow) > -width, rounded, 0.0))


class Cells:
    """Pipes cut into cells that hold equal parts of their energy, and the faces around them.

    Nodes are numbered buses first, then cells, each pipe's from `bus0` to `bus1`.
    """

    def __init__(self, counts: np.ndarray, bus0: np.ndarray, bus1: np.ndarray, buses: int) -> None:
        #: For each pipe: the number of its cells, and the position of its first.
        self.counts = counts.astype(int)
        self.first = np.cumsum(self.counts) - self.counts
        #: For each cell: its pipe, and its place in it from 0.
        self.pipe = np.repeat(np.arange(len(counts)), self.counts)
        self.place = np.arange(len(self.pipe)) - self.first[self.pipe]
        #: For each face: its pipe, and the nodes on the side of `bus0` and of `bus1`.
        self.face_pipe = pipe = np.repeat(np.arange(len(counts)), self.counts + 1)
        place = np.arange(len(pipe)) - self.first[pipe] - pipe
        node = buses + self.first[pipe] + place
        self.left = np.where(place == 0, bus0[pipe], node - 1)
        self.right = np.where(place == self.counts[pipe], bus1[pipe], node)
        #: For each face: how much of the pipe's packing it carries on top of the mean flow.
        self.lead = 0.5 - place / self.counts[pipe]

    def __len__(self) -> int:
        return len(self.pipe)

    def face_flows(self, flow: np.ndarray, packing: np.ndarray) -> np.ndarray:
        """Flow from left to right, from each pipe's mean flow and its inflow less its outflow."""
        return flow[..., self.face_pipe] + self.lead * packing[..., self.face_pipe]

    def mean(self, shares: np.ndarray) -> np.ndarray:
        """Each pipe's share, from those of the cells along the last axis."""
        return np.add.reduceat(shares, self.first, axis=-1) / self.counts if len(self) else shares


class Mixing(NamedTuple):
    """Streams of `weight` MW into the nodes `receiver`.

    Each comes from the node `upstream`, or where that is -1 from outside with the shares `source`.
    """

    receiver: np.ndarray
    upstream: np.ndarray
    source: np.ndarray
    weight: np.ndarray

    def intake(self, size: int) -> np.ndarray:
        """All that enters each node, in MW."""
        return np.bincount(self.receiver, self.weight, size)

    def residual(self, shares: np.ndarray) -> np.ndarray:
        """What each node fails to account for in MW, from (..., node) shares."""
        given = np.where(self.upstream < 0, self.source, shares[..., self.upstream])
        added = carried(self.weight, given, shares[..., self.receiver])
        return np.apply_along_axis(
            lambda x: np.bincount(self.receiver, x, shares.shape[-1]), -1, added
        )

    def solve(self, guess: np.ndarray, hold: Array) -> np.ndarray:
        """The shares that these flows give.

        A stream of `hold` MW, positive but negligible, ties each node to its `guess`. That decides
        the share of gas which no source reaches.
        """
        size, inner = guess.shape[-1], self.upstream >= 0
        ends = self.receiver[inner], self.upstream[inner]
        between = sparse.csc_array((self.weight[inner], ends), (size, size))
        matrix = sparse.diags_array(self.intake(size) + hold, format="csc") - between
        return guess + spsolve(matrix, self.residual(guess).T).T
