"""What Links and Processes deliver to gas buses, and which gas that is."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pypsa_hcng.kinds import KINDS
from pypsa_hcng.kinds.companions import UNBLENDED
from pypsa_hcng.network.attributes import HYDRAULIC, KIND
from pypsa_hcng.network.view import GasNetworkView, Rows


class Delivery(NamedTuple):
    """`rate` times each row's dispatch enters the gas bus `receiver` wherever `used` holds.

    It is the gas of the bus `upstream`, or where that is -1 has the hydrogen share `source`,
    which is NaN if it cannot be known. All broadcast to (step, row).
    """

    rows: Rows
    receiver: np.ndarray
    upstream: np.ndarray
    source: np.ndarray
    rate: np.ndarray
    used: np.ndarray
    two_way: np.ndarray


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
    own = np.where(kinds == "", view.gas.energy_share(stated), np.nan)
    own[:, kinds == UNBLENDED.kind] = 0.0
    for name, kind in KINDS.items():
        own[:, kinds == name] = kind.pure_ports.get("bus1", np.nan)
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
        for bus, part, delivered in zip(buses, rate, gas, strict=True):
            used = possible & general & (delivered > 0)
            yield Delivery(rows, bus, upstream, own, part, used, two_way)
    if (zones := kinds == "MixingZone").any():
        used = forward & zones & (buses[1] >= 0)
        for port, share in ((0, 0.0), (2, 1.0)):
            source = np.full(used.shape, share)
            yield Delivery(rows, buses[1], buses[port], source, -rate[port], used, two_way)


def deliveries(view: GasNetworkView) -> Iterator[Delivery]:
    """Everything but pipes that brings gas to a gas bus from another bus."""
    for component in ("Link", "Process"):
        if len(view.n.c[component].static):
            yield from (each for each in _of_component(view, component) if each.used.any())
