"""Models shaped as users have them, and a way to see that a network is unchanged."""

import copy
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pypsa
import pytest

CO2 = 0.2
#: Hydrogen's share of the energy of a blend with methane, from the molar heating values.
H2_SHARE = {x: 241.8 * x / (241.8 * x + 802.6 * (1 - x)) for x in (0.0, 0.1, 0.2)}


def sector_model():
    """Three regions in PyPSA-Eur's conventions: gas comes in at N, and passes M to reach S."""
    n = pypsa.Network()
    n.set_snapshots(pd.date_range("2030-01-01", periods=4, freq="3h"))
    n.snapshot_weightings.loc[:, :] = 3.0
    regions, place = pd.Index(["N", "M", "S"]), {"x": [8.0, 8.5, 9.0], "y": [53.0, 52.0, 51.0]}
    for suffix, carrier in (("", "AC"), (" gas", "gas"), (" H2", "H2")):
        n.add("Bus", regions + suffix, carrier=carrier, location=list(regions), **place)
    n.add("Bus", ["S heat", "co2 atmosphere", "co2 stored"], carrier=["heat", "co2", "co2 stored"])
    n.add("Carrier", "co2", co2_emissions=-1.0)
    n.add("Store", "co2 atmosphere", bus="co2 atmosphere", carrier="co2", e_nom=1e6, e_min_pu=-1)
    n.add("Store", "co2 stored", bus="co2 stored", carrier="co2 stored", e_nom=1e6, e_initial=1e3)
    n.add("GlobalConstraint", "CO2Limit", sense="<=", constant=1e5)

    n.add(
        "Generator", "N gas", bus="N gas", carrier="gas", p_nom=4000, marginal_cost=[20, 20, 35, 35]
    )
    n.add("Generator", "N wind", bus="N", carrier="wind", p_nom=1500, p_max_pu=[1, 0.9, 0.5, 0.4])
    n.add("Generator", regions + " coal", bus=regions, carrier="coal", p_nom=900, marginal_cost=90)
    n.add("Generator", "S H2 import", bus="S H2", carrier="H2", p_nom=500, marginal_cost=70)
    n.add("Load", regions, bus=regions, p_set=[100, 300, 400])
    n.add("Load", "S heat", bus="S heat", p_set=[500, 900, 1200, 700])
    n.add("Load", "M industry", bus="M gas", p_set=250)
    cavern = {"carrier": "gas", "e_nom_extendable": True, "e_cyclic": True, "capital_cost": 2}
    n.add("Store", "M gas Store", bus="M gas", **cavern)
    n.add("Store", "S gas stock", bus="S gas", carrier="gas", e_nom=900, e_initial=300)

    def link(name, carrier, p_nom, *ports, **attrs):
        attrs |= {"bus0": ports[0], "bus1": ports[1][0], "efficiency": ports[1][1]}
        for i, (bus, efficiency) in enumerate(ports[2:], 2):
            attrs |= {f"bus{i}": bus, f"efficiency{i}": efficiency}
        n.add("Link", name, carrier=carrier, p_nom=p_nom, **attrs)

    air = "co2 atmosphere"
    link("N-M", "gas pipeline", 3000, "N gas", ("M gas", 1), p_min_pu=-1, length=120)
    # Drawn against the flow, so that the reversed Link carries the gas and pays for it.
    lossy = {"marginal_cost": 0.3}
    link("S-M", "gas pipeline", 2500, "S gas", ("M gas", 0.99), ("S", -0.01), length=100, **lossy)
    link("S-M-reversed", "gas pipeline", 2000, "M gas", ("S gas", 0.98), ("M", -0.02), **lossy)
    link("N H2 Electrolysis", "H2 Electrolysis", 800, "N", ("N H2", 0.7))
    link("N Sabatier", "Sabatier", 100, "N H2", ("N gas", 0.8), ("co2 stored", -0.8 * CO2))
    link("M OCGT", "OCGT", 900, "M gas", ("M", 0.4), (air, CO2), marginal_cost=2)
    link("S boiler", "gas boiler", 1500, "S gas", ("S heat", 0.9), (air, np.full(4, CO2)))
    captured = ((air, 0.1 * CO2), ("co2 stored", 0.9 * CO2))
    link("S CHP CC", "gas CHP CC", 800, "S gas", ("S", 0.35), ("S heat", 0.4), *captured)
    n.sanitize()
    return n


def state_of(n):
    tables = {"meta": copy.deepcopy(n.meta)}
    for c in n.components.values():
        tables[c.name] = c.static.copy()
        tables |= {(c.name, key): frame.copy() for key, frame in c.dynamic.items()}
    return tables


@contextmanager
def refused(n, *phrases):
    """The block raises one ValueError with all the phrases, and leaves the network as it was."""
    before = state_of(n)
    with pytest.raises(ValueError) as caught:
        yield
    for phrase in phrases:
        assert phrase in str(caught.value)
    after = state_of(n)
    assert before.pop("meta") == after.pop("meta")
    assert before.keys() == after.keys()
    for key, frame in before.items():
        assert frame.equals(after[key]), key
