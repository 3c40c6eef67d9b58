"""Where the buses stand on a map, also those that have no coordinates."""

import networkx as nx
import numpy as np
from scipy.sparse.csgraph import shortest_path

#: Above this many buses, evening out the distances takes too long.
_MOST_REFINED = 300
_GOLDEN_ANGLE = np.pi * (3 - 5**0.5)


def _spiral(count: int) -> np.ndarray:
    """Unit vectors, no two of which point the same way."""
    angle = _GOLDEN_ANGLE * np.arange(count)
    return np.column_stack([np.cos(angle), np.sin(angle)])


def _principal_axes(points: np.ndarray) -> np.ndarray:
    """The two widest axes of a cloud of points, the widest first."""
    vectors, sizes, _ = np.linalg.svd(points - points.mean(axis=0), full_matrices=False)
    return vectors[:, :2] * sizes[:2]


def _from_connections(graph: nx.Graph) -> np.ndarray:
    """Pivot multidimensional scaling of the hop counts, refined by Kamada and Kawai's method."""
    size = len(graph)
    if size < 3:
        return np.column_stack([np.arange(size, dtype=float), np.zeros(size)])
    islands = [min(island) for island in nx.connected_components(graph)]
    graph.add_weighted_edges_from((islands[0], other, 2) for other in islands[1:])
    pivots = np.unique(np.linspace(0, size - 1, 50).astype(int))
    matrix = nx.to_scipy_sparse_array(graph, range(size), dtype=float)
    squares = shortest_path(matrix, directed=False, indices=pivots).T ** 2
    xy = _principal_axes(squares - squares.mean(axis=1, keepdims=True))
    # Buses that hang on the same neighbour would otherwise coincide.
    xy = xy / np.abs(xy).max() + _spiral(size) * 0.1 / size**0.5
    if size <= _MOST_REFINED:
        refined = nx.kamada_kawai_layout(graph, pos=dict(enumerate(xy)))
        xy = np.array([refined[bus] for bus in range(size)])
    return _principal_axes(xy)


def _has_coordinates(xy: np.ndarray) -> np.ndarray:
    """Mask of the buses with coordinates. PyPSA's default, (0, 0), counts if one bus has it."""
    origin = (xy == 0).all(axis=1)
    placed = np.isfinite(xy).all(axis=1) & ~origin
    if origin.sum() == 1 and placed.any():
        nearest = np.abs(xy[placed]).max(axis=1).min()
        placed |= origin & (placed.sum() == 1 or nearest <= 2 * np.ptp(xy[placed], axis=0).max())
    return placed


def positions(xy: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, bool]:
    """A point for each bus, and whether these are the network's own coordinates.

    `ends` has the positions of the two buses of each connection.
    """
    graph = nx.empty_graph(len(xy))
    graph.add_edges_from(ends.tolist())
    placed = _has_coordinates(xy)
    extent = np.ptp(xy[placed], axis=0).max() if placed.any() else 0.0
    if extent == 0 or placed.mean() < 0.5:
        return _from_connections(graph), False
    xy, offsets = xy.copy(), 0.06 * extent * _spiral(len(xy))
    xy[~placed] = xy[placed].min(axis=0) + offsets[~placed]
    graph.add_edges_from(("placed", bus) for bus in np.flatnonzero(placed).tolist())
    for neighbour, bus in nx.bfs_edges(graph, "placed"):
        if not placed[bus]:
            xy[bus] = xy[neighbour] + offsets[bus]
    return xy, True
