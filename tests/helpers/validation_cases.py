"""Comparisons with other simulators and published solutions, for the tests and the benchmark.

Pressures and their errors are in bar.
"""

import json

import numpy as np
import pandas as pd
from support import DATA, network, one_pipe

from pypsa_hcng.io.units import ambient_pressure

ATMOSPHERE = 1.01325


def simulate(n, **options):
    """Simulate, insist on success, and return the first snapshot's pressures."""
    assert n.hcng.simulate(**options) == ("ok", "converged"), n.hcng.report
    return n.buses_t.pressure.iloc[0]


def gauge(n):
    """The simulated gauge pressures of a network that was read from pandapipes."""
    return (n.buses_t.pressure.iloc[0] - ambient_pressure(n.buses.elevation)).to_numpy()


def blendpath(h2_fraction):
    """BlendPATH's drop along each pipe and ours, from its inlet pressure and flow."""
    t = pd.read_csv(DATA / "blend_blendpath" / "pipe_results.csv", index_col="pipe")
    t = t[t.h2_mole_fraction == h2_fraction]
    inlet, outlet = (t[f"p_{end}_Pa_gauge"].to_numpy() / 1e5 + ATMOSPHERE for end in ("in", "out"))
    first, second = t.index + " in", t.index + " out"
    n = network(1, h2_fraction)
    n.hcng.set_gas(friction_model="colebrook")
    limits = {"pressure_min": 40, "pressure_max": 90}
    n.hcng.add("GasBus", first, pressure_set=inlet, **limits)
    n.hcng.add("GasBus", second, **limits)
    bore = (660.4 - 2 * t.wall_mm) / 1000  # DN 650
    n.hcng.add(
        "Pipeline",
        t.index,
        bus0=first,
        bus1=second,
        length=t.length_km,
        diameter=bore,
        roughness=0.012,
    )
    n.add("Generator", t.index, bus=first)
    n.add("Load", t.index, bus=second, p_set=n.hcng.gas.to_mw(t.flow_kg_per_s, "kg/s"))
    return inlet - outlet, inlet - simulate(n)[second].to_numpy()


def belgium():
    """The error of each pressure against De Wolf and Smeers, with the article's own inputs.

    Voeren and the outlet of the compressor at Sinsin hold their published pressures.
    """
    arcs = pd.read_csv(DATA / "belgian20" / "arcs.csv", index_col="arc")
    nodes = pd.read_csv(DATA / "belgian20" / "published_solution_nodes.csv", index_col="node")
    published = nodes.set_index("name").pressure_bar
    diameter = arcs.diameter_mm.replace(395.0, 395.5)
    n = network()
    n.hcng.set_gas(
        temperature=281.15, compressibility=0.8, properties={"molar_mass": 0.6106 * 28.9655}
    )
    n.hcng.add("GasBus", [*nodes.name, "Sinsin inlet"])
    n.buses.loc[["Voeren", "Sinsin"], "pressure_set"] = published
    ends = {"bus0": arcs.from_node.map(nodes.name), "bus1": arcs.to_node.map(nodes.name)}
    ends["bus1"][22] = "Sinsin inlet"
    friction = (2 * np.log10(3.7 * diameter / 0.05)) ** -2
    shape = {"length": arcs.length_km, "diameter": diameter / 1000, "friction": friction}
    n.hcng.add("Pipeline", arcs.index, **ends, **shape)
    n.hcng.add("Compressor", "Sinsin", bus0="Sinsin inlet", bus1="Sinsin")
    others = nodes[nodes.name != "Voeren"]
    supply = n.hcng.gas.to_mw(others.net_supply_Mm3_per_day.to_numpy() * 1e6 / 24, "Nm3/h")
    n.add("Load", others.name.to_numpy(), bus=others.name.to_numpy(), p_set=-supply)
    n.add("Generator", "Voeren", bus="Voeren")
    return simulate(n)[published.index] - published


def phydras(case):
    """The errors of the pressures and of the mass fractions against the 8-node blending case."""
    folder = DATA / "blend_phydras8"
    net, theirs = (
        json.loads((folder / f"{x}.json").read_text()) for x in ("network", f"{case}_physical")
    )
    n = network()
    n.hcng.set_gas(temperature=288.706, compressibility=1.0, properties={"molar_mass": 0.6 * 28.96})
    molar_mass = np.array([0.6 * 28.96, 2.01588])
    lhv = np.array([n.hcng.gas.lhv_mass, 241.8 / 2.01588])
    n.hcng.add("GasBus", list(net["nodes"]))
    n.buses.loc["1", "pressure_set"] = theirs["pressure"]["1"] / 1e5
    t = pd.DataFrame(net["pipes"]).T
    shape = {"length": t.length / 1000, "diameter": t.diameter, "friction": t.friction_factor}
    n.hcng.add("Pipeline", t.index, bus0=t.from_node, bus1=t.to_node, **shape)
    t = pd.DataFrame(net["compressors"]).T
    ratio = pd.Series(theirs["compressor_ratio"]).clip(lower=1)
    n.hcng.add("Compressor", t.index, " c", bus0=t.from_node, bus1=t.to_node, ratio_set=ratio)
    for name, row in net["receipt"].items():
        pure = int(row["concentration"])
        power = theirs["injection_flows"][name] * lhv[pure] if pure else np.nan
        n.add("Generator", name, bus=str(row["node_id"]), p_nom=1e4, p_set=power, h2_fraction=pure)
    for name, row in net["delivery"].items():
        masses = theirs["total_ng"][name], theirs["total_h2"][name]
        n.add("Load", name, bus=str(row["node_id"]), p_set=lhv @ masses)
    pressure = simulate(n, blending="tracked") - pd.Series(theirs["pressure"]) / 1e5
    x = n.buses_t.h2_fraction.iloc[0]
    by_mass = x * molar_mass[1] / ((1 - x) * molar_mass[0] + x * molar_mass[1])
    return pressure, by_mass - pd.Series(theirs["node_concentration"])


def front(fraction):
    """Switch a pipe's supply to a blend. Return it, and the arrival and line pack ÷ flow in hours.

    The front has arrived when half of the step in hydrogen's share of the energy has.
    """
    n = one_pipe(48, h2_fraction=0.0, cells=20)
    n.snapshot_weightings *= 0.25
    n.generators_t["h2_fraction"] = pd.DataFrame({"supply": [0] + [fraction] * 47}, n.snapshots)
    simulate(n, linepack="stepped", blending="tracked")
    share = n.hcng.gas.energy_share(n.buses_t.h2_fraction["b"].to_numpy())
    arrival = np.interp(n.hcng.gas.energy_share(fraction) / 2, share, 0.25 * np.arange(48))
    return n, arrival, n.links_t.linepack.iloc[0, 0] / 6000


def unaccounted(n):
    """The shares of the hydrogen and of the natural gas supplied that the results do not explain.

    It takes Generators, Loads and pipes into account, from the end of the first snapshot on.
    """
    share, hours = n.hcng.gas.energy_share, n.snapshot_weightings.stores.to_numpy()[1:, None]
    at_bus = share(n.buses_t.h2_fraction)
    own = n.generators.reindex(columns=["h2_fraction"]).h2_fraction.fillna(n.hcng.gas.h2_fraction)
    own = pd.DataFrame([own] * len(n.snapshots), n.snapshots)
    own.update(n.generators_t.get("h2_fraction", own))
    supply = n.generators_t.p[n.generators.index].to_numpy()
    supplied = np.where(supply > 0, share(own), at_bus[n.generators.bus])
    errors = []
    for part in (lambda y: np.asarray(y), lambda y: 1 - np.asarray(y)):
        given = (supply * part(supplied))[1:] * hours
        taken = (n.loads_t.p.to_numpy() * part(at_bus[n.loads.bus]))[1:] * hours
        held = (n.links_t.linepack.to_numpy() * part(share(n.links_t.h2_fraction))).sum(axis=1)
        turnover = max(given.clip(0).sum(), taken.sum())
        errors.append(abs(given.sum() - taken.sum() - held[-1] + held[0]) / turnover)
    return errors


def round_trip(n, **options):
    """Optimise, simulate the dispatch, and return the largest change of a pressure."""
    assert n.hcng.optimize(**options) == ("ok", "optimal"), n.hcng.report
    dispatched = n.buses_t.pressure.copy()
    simulate(n, set_points="dispatch")
    return (n.buses_t.pressure - dispatched).abs().max(axis=None)


def by_hand(n, reference):
    """Simulate a solved cyclic day from a cold start. Return the largest change of a pressure."""
    dispatched = n.buses_t.pressure.copy()
    n.optimize.fix_optimal_dispatch()
    n.buses_t["pressure_set"] = dispatched[reference]
    if "ratio" in n.links_t:
        n.links_t["ratio_set"] = n.links_t.ratio
    simulate(n, linepack="cyclic")
    return (n.buses_t.pressure - dispatched).abs().max(axis=None)
