"""The blend at buses, in pipes and in stores: to the network's series and back."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from pypsa import Network

from pypsa_hcng.network.attributes import HYDRAULIC
from pypsa_hcng.network.options import Options
from pypsa_hcng.network.view import GasNetworkView, Rows
from pypsa_hcng.physics.quality import quality
from pypsa_hcng.results.write import write_series
from pypsa_hcng.transport.nodes import CELL_SERIES, Handover, Nodes
from pypsa_hcng.transport.streams import Amounts, Streams, streams_of


def _write_buses(view: GasNetworkView, fraction: np.ndarray) -> None:
    local = quality(view.gas, fraction)
    for name, values in (
        ("h2_fraction", fraction),
        ("wobbe_index", local.wobbe),
        ("co2_intensity", local.co2_intensity),
    ):
        write_series(view, view.buses, name, values, whole=True)


def write_fixed_blend(view: GasNetworkView) -> None:
    """Write the network's blend, but a pure gas or a zone's own blend at a bus on its own.

    The mixing zones' shares must have been written.
    """
    fraction = np.full((view.steps.size, len(view.buses)), float(view.gas.h2_fraction))
    edges = view.kind(*HYDRAULIC)
    joined = np.concatenate([edges.bus(end)[edges.active.any(axis=0)] for end in ("bus0", "bus1")])
    alone = np.flatnonzero(np.bincount(joined, minlength=len(view.buses)) == 0)
    for kind, port, own in (
        ("Methanator", "bus1", 0.0),
        ("Electrolyzer", "bus1", 1.0),
        ("HydrogenStorage", "bus", 1.0),
        ("MixingZone", "bus_gas", 0.0),
        ("MixingZone", "bus_h2", 1.0),
        ("MixingZone", "bus", None),
    ):
        if len(alone) and len(rows := view.kind(kind)):
            on = np.isin(rows.bus(port), alone) & rows.active.any(axis=0)
            fraction[:, rows.bus(port)[on]] = rows["h2_fraction"][:, on] if own is None else own
    _write_buses(view, fraction)


def _cell_series(nodes: Nodes) -> Iterator[tuple[Rows, str, np.ndarray]]:
    """For each place along the split pipes: the pipes that have it, its series, and its nodes."""
    cells, view = nodes.cells, nodes.view
    split = cells.counts[cells.pipe] > 1
    for place in np.unique(cells.place[split]):
        here = split & (cells.place == place)
        rows = view.rows("Link", view.pipes.names[cells.pipe[here]])
        yield rows, f"{CELL_SERIES}{place + 1}", nodes.of_cells[here]


def write_shares(nodes: Nodes, shares: np.ndarray) -> None:
    """Write (step, node) energy shares as volume fractions, and the buses' gas quality."""
    view, fraction = nodes.view, nodes.view.gas.volume_fraction(shares)
    _write_buses(view, fraction[:, nodes.of_buses])
    for rows, name, values in (
        (view.pipes, "h2_fraction", view.gas.volume_fraction(nodes.pipe_shares(shares))),
        (nodes.stores, "h2_fraction", fraction[:, nodes.of_stores]),
        (nodes.units, "h2_fraction", fraction[:, nodes.of_units]),
        *((rows, name, fraction[:, which]) for rows, name, which in _cell_series(nodes)),
    ):
        if len(rows):
            write_series(view, rows, name, np.where(rows.active, values, np.nan))


def read_shares(nodes: Nodes) -> np.ndarray:
    """The (step, node) energy shares in the results. What is out of service has the network's."""
    view = nodes.view

    def read(rows: Rows, name: str = "h2_fraction") -> np.ndarray:
        return np.where(rows.active, rows[name], view.gas.h2_fraction)

    cells = read(view.pipes)[:, nodes.cells.pipe]
    fraction = np.hstack([read(view.buses), cells, read(nodes.stores), read(nodes.units)])
    for rows, name, which in _cell_series(nodes):
        fraction[:, which] = read(rows, name)
    return view.gas.energy_share(fraction)


def handover(n: Network, snapshot: Any) -> Handover:
    """The blend after a solved snapshot, as the `initial_h2_fraction` of the next solve."""
    nodes = Nodes(GasNetworkView(n, n.snapshots[[n.snapshots.get_loc(snapshot)]]))
    fractions = nodes.view.gas.volume_fraction(read_shares(nodes))
    return Handover(np.nan_to_num(fractions, nan=nodes.view.gas.h2_fraction))


def _dispatch(rows: Rows, name: str) -> np.ndarray:
    return rows.result("p0" if rows.component == "Link" else name)


def result_streams(nodes: Nodes, options: Options) -> Streams:
    """The streams whose amounts are the network's results."""
    view, pipes = nodes.view, nodes.view.pipes
    packing = pipes.result("inflow") - pipes.result("outflow")
    before = pipes.result("linepack") - packing * view.steps.hours
    faces = nodes.cells.face_flows(pipes.result("p0"), packing)
    steady = options.storage(view) == "steady"
    return streams_of(nodes, options, Amounts(_dispatch, faces, None if steady else before, 1.0))
