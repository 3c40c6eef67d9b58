"""Typical sizes and a first guess, so that 50 mbar and 80 bar networks solve alike."""

from typing import NamedTuple

import numpy as np

from pypsa_hcng.network.view import GasNetworkView
from pypsa_hcng.physics import laws


class Scales(NamedTuple):
    level: np.ndarray  # (step, gas bus): first guess of the pressure, bar
    drop: np.ndarray  # (step, gas bus): a typical pressure drop, bar
    flow: np.ndarray  # (step, pipe): the flow that causes such a drop, MW
    throughput: float  # a typical flow through the whole network, MW


def _throughput(view: GasNetworkView, flow: np.ndarray) -> float:
    loads, links = view.rows("Load"), view.rows("Link")
    demand = np.abs(loads["p_set"])[:, loads.bus("bus") >= 0].sum(axis=1).max()
    burners = (links.bus("bus0") >= 0) & (links.bus("bus1") < 0) & (links["p_nom"][0] < 1e6)
    demand += links["p_nom"][0, burners].sum()
    if flow.size:
        return float(min(demand, 10 * flow.max()) or np.median(flow))
    return float(demand or 100.0)


def scales_of(view: GasNetworkView, pipe: laws.Geometry) -> Scales:
    """Start each stretch of connected pipes at one pressure, 70 % up the range they share."""
    low, high = view.pressure_bounds
    zone = view.groups("Pipeline", "Resistor")

    def over_zone(values: np.ndarray, reduce: np.ufunc) -> np.ndarray:
        order = np.argsort(zone, kind="stable")
        starts = np.flatnonzero(np.r_[True, np.diff(zone[order]) > 0])
        return reduce.reduceat(values[:, order], starts, axis=1)[:, zone]

    ceiling = over_zone(high, np.minimum)
    floor = np.minimum(over_zone(low, np.maximum), ceiling)
    level = np.clip(floor + 0.7 * (ceiling - floor), low, high)
    drop = np.maximum(level - over_zone(low, np.minimum), 1e-2 * level) / 15
    ends = view.pipes.bus("bus0"), view.pipes.bus("bus1")
    loss = sum(laws.p_over_z(level[:, end], view.fluid) * drop[:, end] for end in ends)
    flow = laws.flow_at_loss(loss, pipe, view.fluid)
    return Scales(level, drop, flow, _throughput(view, flow))
