"""Random meshed gas networks that are feasible by construction.

The pressures are drawn first. Flows, line pack and injections follow from them by the textbook
equations for a constant Z, written here without the package. Limits are then laid around that
dispatch, whose cost is kept in `n.meta["witness_cost"]`.
"""

import numpy as np
import pandas as pd
import pypsa

import pypsa_hcng  # noqa: F401

R, T, Z = 8.314462618, 288.15, 0.95


def _edges(rng, size):
    """A random tree, further edges that close loops, and sometimes a twin pipe."""
    tree = [(rng.integers(max(0, i - 4), i), i) for i in range(1, size)]
    loops = [rng.choice(size, 2, replace=False) for _ in range(rng.integers(1, size // 2 + 1))]
    return rng.permuted(np.array([*tree, *loops, *tree[: rng.integers(2)]]), axis=1)


def _pressures(rng, edges, resistance, size, steps, top, span):
    """Pressures of a linear network that carries random waves of demand."""
    incidence = np.zeros((len(edges), size))
    incidence[np.arange(len(edges))[:, None], edges] = [1, -1]
    laplacian = incidence.T @ (incidence / np.sqrt(resistance)[:, None])
    wave = np.sin(2 * np.pi * (np.arange(steps)[:, None] / steps + rng.random(size)))
    injection = -rng.random(size) * (rng.random(size) < 0.7) * (1 + 0.4 * wave)
    sources = rng.choice(size, rng.integers(1, 4), replace=False)
    injection[:, sources] += (0.1 - injection.sum(axis=1, keepdims=True)) / len(sources)
    height = injection @ np.linalg.pinv(laplacian)
    height -= height.max()
    return top + span * height / -height.min()


def random_network(seed):
    rng = np.random.default_rng(seed)
    size, steps = int(rng.integers(4, 25)), int(rng.choice([1, 4, 8, 12]))
    # Transmission, regional and 50 mbar grids: top pressure, spread, km, diameter.
    top, span, km, bore = [(70, 25, 60, 0.7), (16, 6, 10, 0.3), (1.07, 0.02, 0.4, 0.15)][
        rng.choice(3, p=[0.6, 0.2, 0.2])
    ]
    h2 = float(rng.choice([0, 0.1, 0.2, 0.5, 1]))
    molar_mass = (16.0425 * (1 - h2) + 2.01588 * h2) / 1000
    lhv = (802.6 * (1 - h2) + 241.8 * h2) / molar_mass / 1000  # MJ/kg
    hours = rng.choice([0.5, 1.0, 3.0], steps)

    edges = _edges(rng, size)
    length = km * rng.uniform(0.1, 2, len(edges))
    diameter = bore * rng.uniform(0.5, 1.4, len(edges))
    area = np.pi / 4 * diameter**2
    resistance = 0.012 * length * 1e3 * Z * R * T / (diameter * area**2 * molar_mass) / 1e10
    p = _pressures(rng, edges, resistance, size, steps, top, span * rng.uniform(0.2, 1))
    p0, p1 = p[:, edges[:, 0]], p[:, edges[:, 1]]
    flow = np.sign(p0 - p1) * np.sqrt(np.abs(p0**2 - p1**2) / resistance) * lhv
    held = area * length * 1e3 * (p0 + p1) / 2 * 1e5 * molar_mass / (Z * R * T) * lhv / 3600
    packing = (held - np.roll(held, 1, axis=0)) / hours[:, None]
    needed = np.zeros((steps, size))
    np.add.at(needed.T, edges[:, 0], (flow + packing / 2).T)
    np.add.at(needed.T, edges[:, 1], (packing / 2 - flow).T)

    n = pypsa.Network()
    n.set_snapshots(pd.RangeIndex(steps))
    n.snapshot_weightings = pd.Series(hours, n.snapshots)
    n.hcng.set_gas(h2_fraction=h2, compressibility=Z)
    buses = np.array([f"n{i}" for i in range(size)])
    room = span * rng.uniform(0.02, 0.4, (2, size))
    n.hcng.add("GasBus", buses, pressure_min=p.min(0) - room[0], pressure_max=p.max(0) + room[1])
    n.hcng.add(
        "Pipeline",
        [f"pipe{i}" for i in range(len(edges))],
        bus0=buses[edges[:, 0]],
        bus1=buses[edges[:, 1]],
        length=length,
        diameter=diameter,
        friction=0.012,
    )
    n.add("Load", buses, bus=buses, p_set=np.maximum(-needed, 0))

    supply = np.maximum(needed, 0)
    fed = np.flatnonzero(supply.max(axis=0) > 0)
    at, share = buses[fed].astype(object), np.zeros(len(fed))
    if rng.random() < 0.5:  # the first source lies behind a compressor
        inlet = p[:, fed[0]].min() / 1.1
        n.hcng.add("GasBus", "well", pressure_min=0.9 * inlet, pressure_max=inlet)
        ratio = 1.02 * p[:, fed[0]].max() / inlet
        n.hcng.add("Compressor", "boost", bus0="well", bus1=at[0], ratio_max=ratio, fuel_share=0.01)
        at[0], share[0] = "well", 0.01
    supply = supply[:, fed] * (1 + share)
    price = rng.uniform(15, 60, len(fed)) * rng.uniform(0.8, 1.2, (steps, len(fed)))
    capacity = supply.max(axis=0) * rng.uniform(1.05, 3, len(fed))
    n.add("Generator", buses[fed], bus=at, p_nom=capacity, marginal_cost=price)
    n.meta["witness_cost"] = float((supply * price * hours[:, None]).sum())
    return n
