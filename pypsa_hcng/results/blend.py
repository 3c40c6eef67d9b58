"""The blend at buses, in pipes and in stores: to the network's series and back."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from pypsa import Network

from pypsa_hcng.components.attributes import HYDRAULIC
from pypsa_hcng.components.grid import Grid, Rows
from pypsa_hcng.components.options import Options
from pypsa_hcng.model.tracking.nodes import CELL_SERIES, Handover, Nodes
from pypsa_hcng.model.tracking.streams import Amounts, Streams, streams_of
from pypsa_hcng.physics.quality import quality
from pypsa_hcng.results.write import write_series


def _write_buses(grid: Grid, fraction: np.ndarray) -> None:
    local = quality(grid.gas, fraction)
    for name, values in (
        ("h2_fraction", fraction),
        ("wobbe_index", local.wobbe),
        ("co2_intensity", local.co2_intensity),
    ):
        write_series(grid, grid.buses, name, values, whole=True)


def write_fixed_blend(grid: Grid) -> None:
    """Write the network's blend, but a pure gas or a zone's own blend at a bus on its own.

    The mixing zones' shares must have been written.
    """
    fraction = np.full((grid.steps.size, len(grid.buses)), float(grid.gas.h2_fraction))
    edges = grid.kind(*HYDRAULIC)
    joined = np.concatenate([edges.bus(end)[edges.active.any(axis=0)] for end in ("bus0", "bus1")])
    alone = np.flatnonzero(np.bincount(joined, minlength=len(grid.buses)) == 0)
    for kind, port, own in (
        ("Methanator", "bus1", 0.0),
        ("Electrolyzer", "bus1", 1.0),
        ("HydrogenStorage", "bus", 1.0),
        ("MixingZone", "bus_gas", 0.0),
        ("MixingZone", "bus_h2", 1.0),
        ("MixingZone", "bus", None),
    ):
        if len(alone) and len(rows := grid.kind(kind)):
            on = np.isin(rows.bus(port), alone) & rows.active.any(axis=0)
            fraction[:, rows.bus(port)[on]] = rows["h2_fraction"][:, on] if own is None else own
    _write_buses(grid, fraction)


def _cell_series(nodes: Nodes) -> Iterator[tuple[Rows, str, np.ndarray]]:
    """For each place along the split pipes: the pipes that have it, its series, and its nodes."""
    cells, grid = nodes.cells, nodes.grid
    split = cells.counts[cells.pipe] > 1
    for place in np.unique(cells.place[split]):
        here = split & (cells.place == place)
        rows = grid.rows("Link", grid.pipes.names[cells.pipe[here]])
        yield rows, f"{CELL_SERIES}{place + 1}", nodes.of_cells[here]


def write_shares(nodes: Nodes, shares: np.ndarray) -> None:
    """Write (step, node) energy shares as volume fractions, and the buses' gas quality."""
    grid, fraction = nodes.grid, nodes.grid.gas.volume_fraction(shares)
    _write_buses(grid, fraction[:, nodes.of_buses])
    for rows, name, values in (
        (grid.pipes, "h2_fraction", grid.gas.volume_fraction(nodes.pipe_shares(shares))),
        (nodes.stores, "h2_fraction", fraction[:, nodes.of_stores]),
        (nodes.units, "h2_fraction", fraction[:, nodes.of_units]),
        *((rows, name, fraction[:, which]) for rows, name, which in _cell_series(nodes)),
    ):
        if len(rows):
            write_series(grid, rows, name, np.where(rows.active, values, np.nan))


def read_shares(nodes: Nodes) -> np.ndarray:
    """The (step, node) energy shares in the results. What is out of service has the network's."""
    grid = nodes.grid

    def read(rows: Rows, name: str = "h2_fraction") -> np.ndarray:
        return np.where(rows.active, rows[name], grid.gas.h2_fraction)

    cells = read(grid.pipes)[:, nodes.cells.pipe]
    fraction = np.hstack([read(grid.buses), cells, read(nodes.stores), read(nodes.units)])
    for rows, name, which in _cell_series(nodes):
        fraction[:, which] = read(rows, name)
    return grid.gas.energy_share(fraction)


def handover(n: Network, snapshot: Any) -> Handover:
    """The blend after a solved snapshot, as the `initial_h2_fraction` of the next solve."""
    nodes = Nodes(Grid(n, n.snapshots[[n.snapshots.get_loc(snapshot)]]))
    fractions = nodes.grid.gas.volume_fraction(read_shares(nodes))
    return Handover(np.nan_to_num(fractions, nan=nodes.grid.gas.h2_fraction))


def _dispatch(rows: Rows, name: str) -> np.ndarray:
    return rows.result("p0" if rows.component == "Link" else name)


def result_streams(nodes: Nodes, options: Options) -> Streams:
    """The streams whose amounts are the network's results."""
    grid, pipes = nodes.grid, nodes.grid.pipes
    packing = pipes.result("inflow") - pipes.result("outflow")
    before = pipes.result("linepack") - packing * grid.steps.hours
    faces = nodes.cells.face_flows(pipes.result("p0"), packing)
    steady = options.storage(grid) == "steady"
    return streams_of(nodes, options, Amounts(_dispatch, faces, None if steady else before, 1.0))
