"""Every stream into every node, for the model and the check alike.

A stream's weight is a rate times an amount. For the model the amounts are labels of variables; for
the check they are results.

A pipe's N cells hold equal parts of its line pack S. The flow through the k-th face from `bus0` is
the mean flow plus (1/2 − k/N)·ΔS/Δt, and carries the gas of the side that it comes from. Where a
flow turns, the corner is rounded over a millionth of the throughput, which conserves each gas.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from pypsa_hcng.emissions.ports import delivered
from pypsa_hcng.kinds import KINDS
from pypsa_hcng.kinds.companions import UNBLENDED
from pypsa_hcng.network import tables
from pypsa_hcng.network.attributes import HYDRAULIC, KIND
from pypsa_hcng.network.options import Options
from pypsa_hcng.network.view import GasNetworkView, Rows
from pypsa_hcng.numerics.derivatives import Array
from pypsa_hcng.physics import mixing
from pypsa_hcng.transport.nodes import Nodes, starts_afresh


class Delivery(NamedTuple):
    """`rate` times each row's dispatch enters the gas bus `receiver` wherever `used` holds.

    It is the gas of the bus `upstream`, or where that is -1 has the (gas, ...) shares `source`,
    which are NaN if they cannot be known. All broadcast to (step, row).
    """

    rows: Rows
    receiver: np.ndarray
    upstream: np.ndarray
    source: np.ndarray
    rate: np.ndarray
    used: np.ndarray
    two_way: np.ndarray
    conserving: Array = True
    #: The variable that `rate` multiplies.
    amount: str = "p"


def curve_variable(port: str) -> str:
    """PyPSA's name for what a port with a piecewise rate delivers."""
    return f"p{port}_piecewise"


def directions(rows: Rows) -> tuple[np.ndarray, np.ndarray]:
    """Where each row's dispatch may be positive, and where negative."""
    exists = rows.active & ((rows["p_nom"] > 0) | (rows["p_nom_extendable"] > 0))
    return exists & (rows["p_max_pu"] > 0), exists & (rows["p_min_pu"] < 0)


def _of_component(view: GasNetworkView, component: str) -> Iterator[Delivery]:
    rows = view.rows(component)
    kinds, ports = rows.text(KIND), sorted(view.n.c[component].ports, key=int)
    buses = np.array([rows.bus(f"bus{port}") for port in ports])[:, None]
    rate = np.array([rows.rate(f"bus{port}") for port in ports])
    forward, backward = directions(rows)
    two_way = forward & backward
    stated = view.steps.stack(rows.column("h2_fraction")[None])
    own, blends = np.where(kinds == "", stated, np.nan), view.blends
    own[:, kinds == UNBLENDED.kind] = 0.0
    for name, kind in KINDS.items():
        own[:, kinds == name] = kind.pure_ports.get("bus1", np.nan)
    named = np.where(np.isin(kinds, ["", "Injection"]), rows.text("gas"), "")
    own = np.where((named != "") & (np.isnan(own) | (kinds != "")), 0.0, own)
    held, unnamed = np.append(view.own_gas, ""), np.isnan(own) & (kinds == "")
    # An Injection from a gas bus passes on that bus's gas.
    passes_on = np.isin(kinds, [*HYDRAULIC, "Injection", UNBLENDED.kind]) | np.isnan(own)
    general = ~np.isin(kinds, ["Pipeline", "MixingZone"])
    for sign, possible in ((1.0, forward), (-1.0, backward)):
        gas = sign * rate * (buses >= 0)
        # A row passes gas on if it draws from one gas bus, and other inputs add nothing to it.
        alone = ((sign * rate < 0).sum(axis=0) == 1) | (gas.sum(axis=0) <= 1e-9)
        carries = ((gas < 0).sum(axis=0) == 1) & alone & passes_on
        carries |= np.isin(kinds, HYDRAULIC)
        upstream = np.where(carries, np.where(gas < 0, buses, -1).max(axis=0), -1)
        for port, bus, part, given in zip(ports, buses, rate, gas, strict=True):
            used = possible & general & (given > 0)
            curved = rows.curved(tables.coefficient(component, f"bus{port}"))[: len(rows)]
            # A plain row that names no gas may make the island's, as a reformer does.
            makes = (upstream < 0) | ((held[bus] == "hydrogen") & (held[upstream] != "hydrogen"))
            converts = unnamed & (held[bus] != "") & makes
            fractions = blends.of_named(
                np.where(converts, held[bus], named), np.where(converts, 0.0, own)
            )
            origin = np.where(converts, -1, upstream), blends.shares(fractions)
            plain = Delivery(
                rows, bus, *origin, part, used & ~curved, two_way, gas.sum(axis=0) <= 1e-9
            )
            yield plain
            yield plain._replace(rate=np.ones(1), used=used & curved, amount=curve_variable(port))
    if (zones := kinds == "MixingZone").any():
        used = forward & zones & (buses[1] >= 0)
        for port, share in ((0, 0.0), (2, 1.0)):
            source = blends.of_hydrogen(np.full(used.shape, share))
            yield Delivery(rows, buses[1], buses[port], source, -rate[port], used, two_way)


def deliveries(view: GasNetworkView) -> Iterator[Delivery]:
    """Everything but pipes that brings gas to a gas bus from another bus."""
    for component in ("Link", "Process"):
        if len(view.n.c[component].static):
            yield from (each for each in _of_component(view, component) if each.used.any())


class Amounts(NamedTuple):
    """Labels or values."""

    #: The (step, row) array of one of PyPSA's variables, such as "p", for some rows.
    of: Callable[[Rows, str], np.ndarray]
    #: (step, face): the flow through each face of the cells.
    faces: np.ndarray
    #: (step, pipe): the line pack before each step; None if pipes store nothing.
    before: np.ndarray | None
    #: The constant 1.
    one: Array


class Streams(NamedTuple):
    """Flat arrays. Nodes are numbered through all steps: `step * nodes.size + node`."""

    receiver: np.ndarray
    upstream: np.ndarray  # -1 for gas from outside
    source: np.ndarray  # (gas, stream): the shares of gas from outside
    rate: np.ndarray
    amount: np.ndarray
    two_way: np.ndarray
    #: Whether the node upstream gives up at least the energy that arrives.
    conserving: np.ndarray

    def take(self, which: np.ndarray) -> "Streams":
        return Streams._make(part[..., which] for part in self)

    def of_gas(self, gas: int) -> "Streams":
        """The same streams with the shares of one gas alone."""
        return self._replace(source=self.source[gas])

    def at(self, amounts: np.ndarray, width: float) -> mixing.Mixing:
        """The mixing equations at these values of the amounts."""
        weight = mixing.inflow(self.rate * amounts, width * self.two_way)
        return mixing.Mixing(self.receiver, self.upstream, self.source, weight)


def sheds_load(generators: Rows) -> np.ndarray:
    """Mask of the Generators that stand for unserved demand, and so bring no gas of their own."""
    named = tables.is_shedding(generators.text("carrier"))
    return named & np.isnan(generators["h2_fraction"]).all(axis=0) & (generators.text("gas") == "")


class _Lister:
    def __init__(self, nodes: Nodes, options: Options, amounts: Amounts) -> None:
        self.nodes, self.view, self.options, self.amounts = nodes, nodes.view, options, amounts
        self.steps = np.arange(self.view.steps.size)[:, None]
        self.start = nodes.start(options)

    def _streams(
        self,
        used: np.ndarray,
        receiver: np.ndarray,
        rate: Array,
        amount: Array,
        upstream: Array = -1,
        source: Array = 0.0,
        two_way: Array = False,
        when: Array = None,
        conserving: Array = True,
    ) -> Streams:
        """The used ones of (step, row) streams. `when` is the upstream step, if not the same."""
        size, when = self.nodes.size, self.steps if when is None else when
        upstream = np.where(upstream < 0, -1, when * size + upstream)
        parts = self.steps * size + receiver, upstream, rate, amount, two_way, conserving
        flat = [np.broadcast_to(part, used.shape)[used] for part in parts]
        shares = np.broadcast_to(source, (len(self.start), *used.shape))[:, used]
        return Streams(flat[0], flat[1], np.where(flat[1] < 0, shares, 0.0), *flat[2:])

    def _both_ways(
        self, used: np.ndarray, left: np.ndarray, right: np.ndarray, rate: Array, flow: np.ndarray
    ) -> Iterator[Streams]:
        yield self._streams(used, right, rate, flow, left, two_way=True)
        yield self._streams(used, left, -rate, flow, right, two_way=True)

    def pipes(self) -> Iterator[Streams]:
        view, cells, own = self.view, self.nodes.cells, self.nodes.of_cells
        active, steps = view.pipes.active, view.steps
        faces = active[:, cells.face_pipe]
        yield from self._both_ways(faces, cells.left, cells.right, 1.0, self.amounts.faces)
        if self.amounts.before is None:
            return
        given = starts_afresh(self.options, view)
        yield self._streams(
            active[:, cells.pipe],
            own,
            1 / (steps.hours * cells.counts[cells.pipe]),
            self.amounts.before[:, cells.pipe],
            np.where(given & steps.first[:, None], -1, own),
            self.start[..., own],
            when=steps.previous[:, None],
            conserving=~steps.first[:, None] | (self.options.storage(view) == "cyclic"),
        )

    def _own_share(self, rows: Rows) -> np.ndarray:
        return delivered(rows, self.nodes.usual[rows.bus("bus")])

    def supplies(self) -> Iterator[Streams]:
        rows = self.view.rows("Generator")
        bus, (forward, backward) = rows.bus("bus"), directions(rows)
        feeds = np.where(rows["sign"] > 0, forward, backward) & (bus >= 0) & ~sheds_load(rows)
        output, share = self.amounts.of(rows, "p"), self._own_share(rows)
        yield self._streams(feeds, bus, rows["sign"], output, -1, share, forward & backward)
        rows = self.view.rows("Load")
        bus, supply = rows.bus("bus"), rows["sign"] * rows["p_set"]
        feeds = rows.active & (bus >= 0) & (supply > 0)
        yield self._streams(feeds, bus, supply, self.amounts.one, -1, self._own_share(rows))
        for each in deliveries(self.view):
            flow = self.amounts.of(each.rows, each.amount)
            yield self._streams(
                each.used,
                each.receiver,
                each.rate,
                flow,
                each.upstream,
                each.source,
                each.two_way,
                conserving=each.conserving,
            )

    def _kept(self, rows: Rows, own: np.ndarray) -> Streams:
        """What a storage still holds of its last level, by the rules of PyPSA's balance."""
        steps, (level, initial, _, _, _) = self.view.steps, tables.STORAGE[rows.component]
        when, first, cycles = rows.stretches()
        fresh = first & ~cycles
        given = fresh | (first & (self.options.initial_h2_fraction is not None))
        rate = np.where(fresh, rows[initial], (1 - rows["standing_loss"]) ** steps.hours)
        before = np.take_along_axis(self.amounts.of(rows, level), when, axis=0)
        return self._streams(
            rows.active & (rate > 0),
            own,
            rate / steps.hours,
            np.where(fresh, self.amounts.one, before),
            np.where(given, -1, own),
            self.start[..., own],
            when=when,
        )

    def storages(self) -> Iterator[Streams]:
        nodes, of = self.nodes, self.amounts.of
        if len(rows := nodes.stores):
            own, bus, plain = nodes.of_stores, rows.bus("bus"), rows["sign"] == 1
            yield self._streams(
                rows.active, bus, rows["sign"], of(rows, "p"), own, two_way=True, conserving=plain
            )
            yield self._streams(
                rows.active, own, -1.0, of(rows, "p"), bus, two_way=True, conserving=plain
            )
            yield self._kept(rows, own)
        if len(rows := nodes.units):
            own, bus = nodes.of_units, rows.bus("bus")
            plain = rows["sign"] == 1
            plain &= np.maximum(rows["efficiency_store"], rows["efficiency_dispatch"]) <= 1
            yield self._streams(
                rows.active, bus, rows["sign"], of(rows, "p_dispatch"), own, conserving=plain
            )
            yield self._streams(
                rows.active,
                own,
                rows["efficiency_store"],
                of(rows, "p_store"),
                bus,
                conserving=plain,
            )
            fed, share = rows.active & (rows["inflow"] > 0), nodes.start(Options())[..., own]
            yield self._streams(fed, own, rows["inflow"], self.amounts.one, -1, share)
            yield self._kept(rows, own)


def streams_of(nodes: Nodes, options: Options, amounts: Amounts) -> Streams:
    """All streams that can carry gas into a node."""
    lister = _Lister(nodes, options, amounts)
    parts = [*lister.pipes(), *lister.supplies(), *lister.storages()]
    return Streams._make(np.concatenate(field, axis=-1) for field in zip(*parts, strict=True))


def reachable_range(nodes: Nodes, streams: Streams) -> tuple[np.ndarray, np.ndarray]:
    """The least and the greatest (gas, node) share that can ever occur."""
    outside = streams.upstream < 0
    receiver = streams.receiver % nodes.size
    pairs = np.unique(receiver[~outside] * nodes.size + streams.upstream[~outside] % nodes.size)
    into, out_of = np.divmod(pairs, nodes.size)
    ends = np.full((2, len(streams.source), nodes.size), -np.inf)
    for sign, end in zip((-1.0, 1.0), ends, strict=True):
        for best, source, unreached in zip(end, streams.source, nodes.usual_shares, strict=True):
            np.fmax.at(best, receiver[outside], sign * source[outside])
            for _ in range(2):
                while (better := best[out_of] > best[into]).any():
                    np.maximum.at(best, into[better], best[out_of[better]])
                best[np.isinf(best)] = sign * unreached[np.isinf(best)]
    return -ends[0], ends[1]


def can_exceed(streams: Streams, limit: np.ndarray) -> np.ndarray:
    """Mask of the nodes that gas above their `limit` can reach while the others keep theirs.

    Mixing never concentrates a gas, so the limits of all other nodes hold by themselves.
    """
    arriving = np.full(len(limit), -np.inf)
    while True:
        leaving, before = np.minimum(arriving, limit), arriving.copy()
        offered = np.where(streams.upstream < 0, streams.source, leaving[streams.upstream])
        np.maximum.at(arriving, streams.receiver, offered)
        if (arriving == before).all():
            return (arriving > limit) | np.isinf(arriving)
