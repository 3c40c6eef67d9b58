"""The benchmark's networks. Those on public data need its folder in HCNG_DATA."""

import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pypsa

import pypsa_hcng

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "helpers"))
from reference_days import coupled_day
from support import DATA

pypsa.options.api.legacy_string_dtype = True


def _day_shapes(n, hours):
    """Give a network hourly snapshots. Return a demand wave of ±15 % and a night discount."""
    n.set_snapshots(pd.date_range("2030-01-01", periods=hours, freq="h"))
    hour = np.arange(hours)[:, None]
    days = 1 + 0.03 * np.sin(hour // 24)
    return days * (1 + 0.15 * np.sin(2 * np.pi * (hour - 7) / 24)), np.where(hour % 24 < 7, 0.8, 1)


def _trade(n, hours, sources, capacity, price, sinks, demand):
    """Supply with night prices, and a wave of demand that may be shed at 200 per MWh."""
    wave, night = _day_shapes(n, hours)
    supplies = [f"supply {i}" for i in range(len(sources))]
    n.add("Generator", supplies, bus=sources, p_nom=capacity, marginal_cost=night * price)
    loads = [f"demand {i}" for i in range(len(sinks))]
    n.add("Load", loads, bus=sinks, p_set=wave * demand)
    shape = np.repeat(wave, len(loads), axis=1)
    n.add("Generator", loads, bus=sinks, p_nom=demand, p_max_pu=shape, marginal_cost=200)
    return n


def belgian(hours=24):
    """De Wolf and Smeers' network at 20 % hydrogen, a compressor ahead of each active arc."""
    nodes, arcs = (pd.read_csv(DATA / "belgian20" / f"{name}.csv") for name in ("nodes", "arcs"))
    n = pypsa.Network()
    n.hcng.set_gas(h2_fraction=0.2, temperature=281.15)
    name = nodes.set_index("node").name
    low = np.maximum(nodes.p_min_bar.values, 20)
    n.hcng.add("GasBus", name.values, pressure_min=low, pressure_max=nodes.p_max_bar.values)
    inlets = name[arcs.from_node[arcs.has_compressor > 0].unique()].values
    n.hcng.add("GasBus", inlets + " outlet", pressure_min=20, pressure_max=80)
    boost = {"bus0": inlets, "bus1": inlets + " outlet", "ratio_max": 1.6, "fuel_share": 0.005}
    n.hcng.add("Compressor", inlets + " compressor", **boost)
    n.hcng.add(
        "Pipeline",
        arcs.arc.values,
        bus0=name[arcs.from_node].values + np.where(arcs.has_compressor, " outlet", ""),
        bus1=name[arcs.to_node].values,
        length=arcs.length_km.values,
        diameter=arcs.diameter_mm.values / 1000,
        friction=arcs.friction_factor.values,
    )
    mw = nodes.supply_max_Mm3_per_day.values * 1e6 / 24 * 35.8 / 3600  # as methane
    out, price = mw < 0, 12 * np.maximum(nodes.price_usd_per_MBtu.values, 1.68)
    names = name.to_numpy(object)
    return _trade(n, hours, names[mw > 0], 1.2 * mw[mw > 0], price[mw > 0], names[out], -mw[out])


def gaslib(size, hours=24):
    """GasLib's pipes and nomination at 20 % hydrogen, with one-way compressors that burn 0.5 %."""
    folder = DATA / "gaslib" / f"GasLib-{size}"
    with warnings.catch_warnings(action="ignore"):
        read = pypsa_hcng.read_gaslib(*(folder / f"GasLib-{size}.{end}" for end in ("net", "scn")))
    n = pypsa.Network()
    n.hcng.set_gas(h2_fraction=0.2)
    buses, pipes, boosts = read.hcng.gas_buses, read.hcng.pipelines, read.hcng.compressors
    low = np.maximum(buses.pressure_min, 30)
    n.hcng.add("GasBus", buses.index, pressure_min=low, pressure_max=buses.pressure_max)
    friction = (2 * np.log10(3710 * pipes.diameter / pipes.roughness)) ** -2
    shape = pipes[["bus0", "bus1", "length", "diameter"]]
    n.hcng.add("Pipeline", pipes.index, friction=friction, **shape)
    n.hcng.add("Compressor", boosts.index, fuel_share=0.005, **boosts[["bus0", "bus1"]])
    sources, sinks = read.generators.bus.to_numpy(object), read.loads.bus.to_numpy(object)
    demand = read.loads.p_set.to_numpy()
    capacity = np.full(len(sources), 1.6 * demand.sum() / len(sources))
    return _trade(n, hours, sources, capacity, np.linspace(20, 35, len(sources)), sinks, demand)


def continent(side=23, hours=24):
    """A constructed network of side² nodes: a random spanning tree of a grid, and a fifth more."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import minimum_spanning_tree

    rng, size = np.random.default_rng(0), side * side
    cell = np.arange(size).reshape(side, side)
    edges = np.r_[
        np.c_[cell[:, :-1].ravel(), cell[:, 1:].ravel()], np.c_[cell[:-1].ravel(), cell[1:].ravel()]
    ]
    tree = minimum_spanning_tree(coo_array((1 + rng.random(len(edges)), edges.T), (size, size)))
    edges = edges[(tree.toarray()[tuple(edges.T)] > 0) | (rng.random(len(edges)) < 0.22)]
    n = pypsa.Network()
    n.hcng.set_gas(h2_fraction=0.2)
    buses = np.array([f"node {i}" for i in range(size)], dtype=object)
    n.hcng.add("GasBus", buses, pressure_min=40, pressure_max=80)
    n.hcng.add(
        "Pipeline",
        [f"pipe {i}" for i in range(len(edges))],
        bus0=buses[edges[:, 0]],
        bus1=buses[edges[:, 1]],
        length=rng.uniform(20, 80, len(edges)),
        diameter=rng.choice([0.5, 0.7, 0.9], len(edges)),
        friction=0.01,
    )
    order = rng.permutation(buses)
    sources, sinks = order[: size // 25], order[size // 2 :]
    demand = rng.uniform(100, 600, len(sinks))
    capacity = np.full(len(sources), 2 * demand.sum() / len(sources))
    return _trade(n, hours, sources, capacity, rng.uniform(20, 35, len(sources)), sinks, demand)


def gaslib_with_injections():
    """GasLib-135 with cheap, varying hydrogen on offer at four buses, up to 20 % anywhere."""
    n = gaslib(135)
    n.hcng.set_gas(h2_fraction=0)
    n.buses["h2_max"] = 0.2
    sites = n.loads.bus.to_numpy()[:: len(n.loads) // 4][:4]
    wind = 0.5 + 0.5 * np.sin(np.arange(24)[:, None] / 4 + np.arange(4))
    offer = {"p_nom": 600, "marginal_cost": 15, "h2_fraction": 1.0, "p_max_pu": wind}
    n.add("Generator", [f"hydrogen {i}" for i in range(4)], bus=sites, **offer)
    return n


#: By country: where gas enters, the mean demand in MW, and a site for hydrogen.
_COUNTRIES = {
    "IT": (
        [(13.6, 46.5), (8.4, 46.4), (12.6, 37.7), (18, 40.4), (12.3, 45), (10.3, 43.5)],
        25e3,
        (12.2, 44.4),
    ),
    "DE": (
        [(7.2, 53.4), (13.6, 54.1), (14.5, 52.2), (12.5, 49.6), (6.1, 50.8), (13.7, 48.6)],
        40e3,
        (9.7, 52.4),
    ),
}


def country(code):
    """A day on a country's pipes in SciGRID_gas, with an even demand, and a site for hydrogen."""
    import networkx as nx

    entries, total, site = _COUNTRIES[code]
    pipes = pd.read_csv(DATA / "scigrid_gas" / "IGGINL_PipeSegments.csv", sep=";")
    n = pypsa_hcng.read_tables(pipes[pipes.country_code == str([code, code])])
    graph = nx.Graph(list(zip(n.links.bus0, n.links.bus1, strict=True)))
    main = max(nx.connected_components(graph), key=len)
    n.hcng.remove("Pipeline", n.links.index[~n.links.bus0.isin(main)])
    n.hcng.remove("GasBus", n.buses.index[~n.buses.index.isin(main)])
    n.links[["p_min_pu", "p_nom"]] = -1.0, np.nan
    n.buses[["pressure_min", "pressure_max"]] = 30.0, 75.0
    wave, _ = _day_shapes(n, 24)
    gas = {"methane": 0.9, "ethane": 0.06, "propane": 0.01, "nitrogen": 0.015}
    n.hcng.set_gas(natural_gas=gas | {"carbon_dioxide": 0.015})
    n.buses[["h2_max", "wobbe_min"]] = 0.1, 13.6 * 3.6
    buses = n.buses.index

    def nearest(x, y):
        return np.hypot((n.buses.x - x) * 0.74, n.buses.y - y).idxmin()

    supply = {"p_nom": 0.8 * total, "marginal_cost": 30 + 0.2 * np.arange(6)}
    n.add(
        "Generator", [f"entry {i}" for i in range(6)], bus=[nearest(*x) for x in entries], **supply
    )
    n.add("Load", buses, bus=buses, p_set=wave * np.full(len(buses), total / len(buses)))
    return n, nearest(*site)


def _case(name):
    return pypsa_hcng.cases.load(name, h2_fraction=0.2)


_SMALL, _LARGE = DATA / "power3_gas4", DATA / "rts24_gaslib40"
INSTANCES = {
    "six-bus": partial(_case, "six-bus"),
    "rts24-belgian20": partial(_case, "rts24-belgian20"),
    "power3_gas4, 0 %": partial(coupled_day, _SMALL, 0.0),
    "power3_gas4, 20 %": partial(coupled_day, _SMALL, 0.2),
    "power3_gas4, quadratic": partial(coupled_day, _SMALL, 0.2, quadratic=True),
    "rts24_gaslib40, 0 %": partial(coupled_day, _LARGE, 0.0),
    "rts24_gaslib40, 20 %": partial(coupled_day, _LARGE, 0.2),
    "rts24_gaslib40, quadratic": partial(coupled_day, _LARGE, 0.2, quadratic=True),
    "rts24_gaslib40 narrow, 0 %": partial(coupled_day, _LARGE, 0.0, 0.7),
    "rts24_gaslib40 narrow, 20 %": partial(coupled_day, _LARGE, 0.2, 0.7),
    "rts24_gaslib40 narrow, quadratic": partial(coupled_day, _LARGE, 0.2, 0.7, quadratic=True),
    "rts24_gaslib40, 15 min": partial(coupled_day, _LARGE, 0.2, minutes=15),
    "Belgian": belgian,
    "Belgian, 168 h": partial(belgian, 168),
    "GasLib-40": partial(gaslib, 40),
    "GasLib-135": partial(gaslib, 135),
    "grid-529": continent,
}


#: The data set that an instance needs, by the beginning of its name.
_NEEDS = {
    "power3_gas4": "power3_gas4",
    "rts24_gaslib40": "rts24_gaslib40",
    "Belgian": "belgian20",
    "GasLib": "gaslib",
}


def available(names):
    """The instances whose data are there. It prints which are left out."""
    absent = tuple(start for start, folder in _NEEDS.items() if not (DATA / folder).is_dir())
    if left_out := [name for name in names if name.startswith(absent)]:
        print(f"Left out for lack of data (see docs/data.md): {'; '.join(left_out)}")
    return [name for name in names if name not in left_out]
