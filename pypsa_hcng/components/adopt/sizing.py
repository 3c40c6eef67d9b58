"""Guessing diameters from capacities."""

from dataclasses import replace

import networkx as nx
import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_hcng.components import settings
from pypsa_hcng.physics import laws

#: The range of a guess, in m.
NARROWEST, WIDEST = 0.01, 5.0


def graph_of(pipes: pd.DataFrame) -> nx.MultiGraph:
    """The buses and pipes, with each pipe's `length`."""
    return nx.from_pandas_edgelist(pipes, "bus0", "bus1", ["length"], nx.MultiGraph)


def diameters(n: Network, pipes: pd.DataFrame) -> pd.Series:
    """The diameter at which each pipe carries its `capacity` of natural gas, or NaN if none does.

    All pipes of an island get the same fall of Φ per km: that which spends the pressure range on
    its longest route. So without loops, any flow within the capacities stays possible.
    """
    fluid, buses = replace(settings.gas_of(n), h2_fraction=0.0).fluid(), n.c.buses.static
    graph, gradient = graph_of(pipes), pd.Series(np.nan, pipes.index)
    for island in nx.connected_components(graph):
        limits = buses.loc[sorted(island)]
        high, low = limits.pressure_max.min(), limits.pressure_min.max()
        route = nx.diameter(graph.subgraph(island).copy(), weight="length")
        fall = laws.potential(high, fluid) - laws.potential(low, fluid)
        gradient[pipes.bus0.isin(island)] = fall / route
    length, capacity, friction = (
        pipes[column].to_numpy(float) for column in ("length", "capacity", "friction")
    )
    roughness, model = pipes.roughness.to_numpy(float) / 1000, settings.load(n)["friction_model"]
    narrow, wide = np.full(len(pipes), NARROWEST), np.full(len(pipes), WIDEST)
    for _ in range(40):
        middle = np.sqrt(narrow * wide)
        pipe = laws.Geometry(length * 1000, middle, friction, roughness, 0.0, model)
        loss = laws.friction_loss(np.minimum(capacity, 1e12), pipe, fluid)
        enough = loss <= gradient.to_numpy() * length
        narrow, wide = np.where(enough, narrow, middle), np.where(enough, middle, wide)
    return pd.Series(wide, pipes.index).where(gradient > 0)
