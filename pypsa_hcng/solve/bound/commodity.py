"""Tracked blending without perfect mixing: a gas is a commodity of its own.

Each stream carries some of it, within the limits of the node that it leaves, and each node passes
on or consumes what it gets. A binary keeps a stream from flowing both ways at once.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from pypsa_hcng.model.gas_model import GasModel, Tracking
from pypsa_hcng.network import labels
from pypsa_hcng.numerics.programme import LinearRows, linear_rows
from pypsa_hcng.solve.bound.duality import Box
from pypsa_hcng.transport.streams import Streams, sheds_load


class Commodity:
    """The columns and rows that stand in for the mixing equations of one gas."""

    def __init__(
        self, model: GasModel, tracking: Tracking, gas: int, box: Box, pooled: bool
    ) -> None:
        """If `pooled`, all nodes and steps count as one, with the widest of their limits."""
        view, nodes, streams = model.view, tracking.nodes, tracking.streams.of_gas(gas)
        self.box, self.shares = box, tracking.shares[gas].ravel()
        self.low, self.high = tracking.low[gas].ravel(), tracking.high[gas].ravel()
        # Load shedding counts as a supply of the bus's own gas, which nothing upstream gives up.
        generators = view.rows("Generator")
        shed = generators.active & sheds_load(generators) & (generators.bus("bus") >= 0)
        node = (np.arange(view.steps.size)[:, None] * nodes.size + generators.bus("bus"))[shed]
        none, amount = np.zeros(len(node), bool), labels.of(model.m, generators, "p")[shed]
        shedding = node, node, 0.0 * none, generators["sign"][shed], amount, ~none, none
        s = Streams._make(map(np.concatenate, zip(streams, shedding, strict=True)))
        self.pooled = pooled
        if pooled:  # pipes and stores hold only the gas of the buses, and what they began with
            inside = ~np.isin(np.arange(len(self.low)) % nodes.size, nodes.of_buses)
            held = np.r_[self.high[~inside], s.source[(s.upstream < 0) & inside[s.receiver]]]
            self.high = np.minimum(self.high, held.max())
        self.streams = s = s.take(~(s.conserving & (s.upstream >= 0) & pooled))
        self.hours = np.repeat(view.steps.hours[:, 0], nodes.size)

        #: The amounts that may have either sign: their positive and negative parts, and a binary.
        self.turning, which = np.unique(s.amount[s.two_way], return_inverse=True)
        self.forward, self.backward = (box.add(box.unit[self.turning]) for _ in range(2))
        self.direction = box.add(np.ones(len(self.turning)))
        box.low[np.r_[self.forward, self.backward, self.direction]], box.high[self.direction] = 0, 1
        #: Each stream's weight is `rate` times the column `amount`.
        self.amount, self.rate = s.amount.copy(), np.where(s.two_way, np.abs(s.rate), s.rate)
        self.amount[s.two_way] = np.where(
            s.rate[s.two_way] > 0, self.forward[which], self.backward[which]
        )
        inner = s.upstream >= 0
        self.least = np.where(inner, self.low[s.upstream], s.source)
        self.most = np.where(inner, self.high[s.upstream], s.source)
        self.carried = box.add(np.full(len(inner), model.scales.throughput / 10))
        box.low[self.carried] = 0.0

    def complete(self, x: np.ndarray) -> None:
        s, turning = self.streams, x[self.turning]
        x[self.forward], x[self.backward] = np.maximum(turning, 0), np.maximum(-turning, 0)
        x[self.direction] = turning > 0
        share = np.where(s.upstream < 0, s.source, x[self.shares[s.upstream]])
        x[self.carried] = self.rate * x[self.amount] * np.clip(share, self.least, self.most)

    def propagate(self) -> None:
        box, (low, high) = self.box, self.box[self.turning]
        box.narrow(self.forward, np.maximum(low, 0), np.maximum(high, 0))
        box.narrow(self.backward, np.maximum(-high, 0), np.maximum(-low, 0))
        box.low[self.direction[low >= 0]], box.high[self.direction[(high <= 0) & (low < 0)]] = 1, 0
        box.narrow(self.carried, 0.0, np.abs(self.rate) * np.abs(box[self.amount]).max(axis=0))

    def _consumed(self, limit: np.ndarray) -> sparse.csr_array:
        """By node: the gas in what it consumes, less `limit` times the energy that it consumes."""
        s = self.streams
        gives = s.conserving & (s.upstream >= 0)
        node, stream = (
            np.r_[s.receiver, s.upstream[gives]],
            np.r_[: len(gives), np.flatnonzero(gives)],
        )
        sign = np.r_[np.ones(len(gives)), -np.ones(gives.sum())] * self.hours[s.receiver[stream]]
        values = np.r_[sign, -sign * limit[node] * self.rate[stream]]
        where = np.tile(node, 2), np.r_[self.carried[stream], self.amount[stream]]
        return sparse.csr_array((values, where), (len(limit), len(self.box)))

    def rows(self, x: np.ndarray | None) -> Iterator[LinearRows]:
        width, none = len(self.box), np.zeros(len(self.low))
        parts = [(1.0, self.turning), (-1.0, self.forward), (1.0, self.backward)]
        yield linear_rows(width, parts, 0.0, 0.0)
        for part, sign in ((self.forward, 1.0), (self.backward, -1.0)):
            most = self.box.high[part]
            known = most < 1e4 * self.box.unit[part]
            most = np.where(known, most, 0.0)
            terms = [(1.0, part), (-sign * most, self.direction)]
            yield linear_rows(width, terms, -np.inf, most * (sign < 0), known)
        fixed = self.least == self.most
        terms = [(1.0, self.carried), (-self.least * self.rate, self.amount)]
        yield linear_rows(width, terms, 0.0, np.where(fixed, 0.0, np.inf), fixed | (self.least > 0))
        terms = [(1.0, self.carried), (-self.most * self.rate, self.amount)]
        yield linear_rows(width, terms, -np.inf, 0.0, ~fixed)
        if self.pooled:
            for limit, sign in ((self.low.min(), -1.0), (self.high.max(), 1.0)):
                total = sparse.csr_array(sign * self._consumed(none + limit).sum(axis=0)[None])
                yield LinearRows(total, np.array([-np.inf]), np.zeros(1))
            return
        varies = np.flatnonzero(self.low < self.high)
        yield LinearRows(self._consumed(self.low), none, none + np.inf).take(varies)
        yield LinearRows(self._consumed(self.high), none - np.inf, none).take(varies)
