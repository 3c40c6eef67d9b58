"""`n.hcng.adopt` on a model in PyPSA-Eur's conventions."""

import numpy as np
import pandas as pd
import pytest
from existing_models import CO2, H2_SHARE, refused, sector_model
from pytest import approx
from support import network, solved


@pytest.fixture(scope="module")
def template():
    return sector_model()


@pytest.fixture
def n(template):
    return template.copy()


@pytest.fixture(scope="module")
def original_cost(template):
    n = template.copy()
    assert n.optimize() == ("ok", "optimal")
    return n.objective


@pytest.fixture(scope="module")
def blended(template):
    n = template.copy()
    n.hcng.adopt()
    for h2_fraction in (1.0, 0.1, 0.2):
        n.hcng.set_gas(h2_fraction=h2_fraction)
    return solved(n)


def pipes_only(*links, **attrs):
    n = network(2)
    n.add("Bus", ["a", "b", "c"], carrier="gas")
    n.add("Bus", "hydrogen", carrier="H2")
    n.add("Generator", "supply", bus="a", p_nom=1e5, marginal_cost=10)
    first, second = zip(*links, strict=True)
    attrs = {"carrier": "gas pipeline", "p_nom": 6000.0, "length": 80.0} | attrs
    n.add("Link", list(links), bus0=list(first), bus1=list(second), **attrs)
    return n


def test_costs_what_the_original_did(n, original_cost):
    n.hcng.adopt()
    assert solved(n, linepack="steady").objective == approx(original_cost, rel=1e-6)
    # The stock at S has no supply beside it, and is refilled from the pipes while gas is cheap.
    assert n.stores_t.e["S gas stock"].max() == approx(900)
    assert n.links_t.p0["S-M"].max() < 1e-3


def test_line_pack_saves_nothing_at_a_flat_price(n):
    flat = n.copy()
    flat.generators_t.marginal_cost["N gas"] = 20.0
    flat.remove("Link", "N Sabatier")
    n = flat.copy()
    flat.optimize()
    n.hcng.adopt(diameter=1.4)
    assert solved(n).objective == approx(flat.objective, rel=1e-4)


def test_supply_moves_behind_zones_with_local_hydrogen(n):
    n.hcng.adopt()
    zones = n.hcng.mixing_zones
    assert zones[["bus_gas", "bus_h2", "bus"]].to_numpy().tolist() == [
        ["N gas natural", "N H2", "N gas"],
        ["S gas natural", "S H2", "S gas"],
    ]
    assert n.generators.bus["N gas"] == n.links.bus1["N Sabatier"] == "N gas natural"
    assert n.stores.bus[["S gas stock", "M gas Store"]].tolist() == ["S gas natural", "M gas"]
    assert n.hcng.electrolyzers.index.tolist() == ["N H2 Electrolysis"]


def test_no_hydrogen_appears_from_nowhere(blended):
    links, zones = blended.links_t, blended.c.processes.dynamic
    taken = links.p0[["M OCGT", "S boiler", "S CHP CC"]].sum().sum() + 4 * 250
    taken += zones.p1[["S-M forward", "S-M backward"]].sum().sum()
    made = -links.p1["N H2 Electrolysis"].sum() + blended.generators_t.p["S H2 import"].sum()
    assert made - links.p0["N Sabatier"].sum() == approx(H2_SHARE[0.2] * taken, rel=1e-4)
    assert (zones.p[["N gas mixing", "S gas mixing"]] > -1e-6).all().all()


def test_co2_ports_follow_the_fossil_share(blended):
    links, stores = blended.links_t, blended.stores_t
    burnt = 3 * links.p0[["M OCGT", "S boiler", "S CHP CC"]].sum() * (1 - H2_SHARE[0.2]) * CO2
    assert stores.e["co2 atmosphere"].iloc[-1] == approx(burnt @ [1, 1, 0.1], rel=1e-4)
    used = 3 * 0.8 * CO2 * links.p0["N Sabatier"].sum()
    assert stores.e["co2 stored"].iloc[-1] == approx(1e3 + 0.9 * burnt.iloc[2] - used, rel=1e-4)


def test_ports_return_and_later_burners_follow(blended):
    n = blended.copy()
    n.add("Link", "new", bus0="N gas", bus1="N", bus2="co2 atmosphere", efficiency2=CO2)
    n.hcng.set_gas(h2_fraction=0.1)
    assert n.links.efficiency2["new"] == approx(CO2 * (1 - H2_SHARE[0.1]), rel=1e-4)
    n.hcng.set_gas(h2_fraction=0)
    assert n.links.efficiency2[["new", "M OCGT"]].tolist() == approx([CO2, CO2], rel=1e-12)
    assert n.links_t.efficiency2["S boiler"].tolist() == approx([CO2] * 4, rel=1e-12)


def test_reports_each_guess(n, caplog):
    table = n.hcng.adopt(diameter={"S-M-reversed": 0.7})
    assert table.inferred.to_dict() == {"N-M": True, "S-M": False}
    assert table.loc["S-M", ["diameter", "merged", "capacity"]].tolist() == [
        0.7,
        "S-M-reversed",
        2500,
    ]
    assert n.links.p_min_pu["S-M"] * n.links.p_nom["S-M"] == approx(-2000)
    assert f"'N-M': guessed a diameter of {table.diameter['N-M']:.3f} m" in caplog.text
    assert "S-M-reversed" not in n.links.index
    n.hcng.remove("Pipeline", "S-M")
    assert "S-M meter" not in n.buses.index and "S-M forward" not in n.c.processes.static.index


def test_guess_inverts_the_pipe_law():
    # 6000 MW of methane through 80 km of 0.9 m falls from 60 to 56.3882 bar (GERG-2008).
    n = pipes_only("ab")
    table = n.hcng.adopt(pressure_min=56.3882, pressure_max=60, friction=0.01)
    assert table.diameter["ab"] == approx(0.9, rel=1e-3)
    chain = pipes_only("ab", "bc", length=[30.0, 50.0])
    table = chain.hcng.adopt(pressure_min=56.3882, pressure_max=60, friction=0.01)
    assert table.diameter.tolist() == approx([0.9, 0.9], rel=1e-3)


def test_pairs_loops_and_idle_links():
    n = pipes_only("ab", "ba", "bc", "ca", "cb", p_nom=[50, 30, 40, 40, 0], diameter_mm=500.0)
    table = n.hcng.adopt()
    assert table.merged.to_dict() == {"ab": "ba", "bc": "", "ca": ""}
    assert table.diameter.tolist() == [0.5] * 3
    assert (n.links.p_min_pu * n.links.p_nom)[table.index].tolist() == [-30, -40, -40]
    assert "one-way" in table.note["bc"] and not n.links.active["cb"]
    spur = pipes_only("ab")
    spur.hcng.adopt()
    assert spur.links.p_min_pu["ab"] == 0
    free = pipes_only("ab")
    free.hcng.adopt(keep_limits=False, diameter=1.2)
    assert free.links.p_min_pu["ab"] == -1 and free.links.p_nom["ab"] > 6000


def test_length_from_coordinates(n):
    n.links.loc["N-M", "length"] = 0
    table = n.hcng.adopt()
    assert table.length["N-M"] == approx(111.2 * np.hypot(1, 0.5 * np.cos(np.radians(52.5))), 1e-3)
    assert "distance" in table.note["N-M"]


def test_without_a_hydrogen_supply_a_blend_is_infeasible(caplog):
    n = pipes_only("ab")
    n.remove("Bus", "hydrogen")
    n.add("Load", "demand", bus="b", p_set=100)
    n.hcng.adopt()
    assert "new, empty bus 'H2'" in caplog.text
    n.sanitize()
    n.hcng.set_gas(h2_fraction=0.1)
    assert n.hcng.optimize() == ("warning", "infeasible")


def test_one_bus_under_a_cap_credits_the_hydrogen():
    n = network(2)
    n.add("Bus", ["gas", "H2", "heat", "co2 atmosphere"], carrier=["gas", "H2", "heat", "co2"])
    n.add("Generator", "gas", bus="gas", p_nom=500, marginal_cost=30)
    n.add("Generator", "H2", bus="H2", p_nom=500, marginal_cost=[10, 50])
    n.add("Store", "air", bus="co2 atmosphere", e_nom=1e4)
    ports = {"bus0": "gas", "bus1": "heat", "bus2": "co2 atmosphere", "efficiency2": CO2}
    n.add("Link", "boiler", p_nom=500, **ports)
    n.add("Load", "heat", bus="heat", p_set=100)
    assert n.hcng.adopt(h2_max=0.2).empty
    solved(n)
    assert n.c.processes.dynamic.h2_fraction["gas mixing"].tolist() == approx([0.2, 0], abs=1e-6)
    assert n.stores_t.e["air"].iloc[-1] == approx(CO2 * 100 * (2 - H2_SHARE[0.2]), rel=1e-5)
    n.add("Load", "feedstock", bus="gas", p_set=10)
    with refused(n, "Bus 'gas': under h2_max, CO₂ ports"):
        n.hcng.optimize()
    air = solved(n, blending="tracked").stores_t.e["air"]
    assert air.iloc[-1] == approx(CO2 * 100 * (2 - H2_SHARE[0.2]), rel=1e-4)


def test_lists_every_fault_and_changes_nothing(n):
    n.links.loc["S-M", "ramp_limit_up"] = 0.1
    n.add("Load", "swing", bus="M gas", p_set=[1, -1, 1, -1])
    n.add("Bus", "LNG", carrier="gas")
    n.add("Generator", "LNG", bus="LNG", p_nom=1)
    n.add("Link", "terminal", bus0="LNG", bus1="M gas", p_nom=1)
    with refused(
        n,
        "Link 'S-M': a one-way pair with p_set or ramp limits",
        "Load 'swing' both takes",
        "Bus 'LNG' has a gas supply, but no hydrogen bus",
        "GasBus 'M gas': pressure_max is 7e+06",
        "Pipeline 'S-M': diameter is 900",
        "diameter names 'N-N', which is no pipe: did you mean 'N-M'?",
    ):
        n.hcng.adopt(pressure_max={"M gas": 7e6}, diameter=pd.Series({"S-M": 900, "N-N": 1}))


def test_refuses_other_carriers_repeats_and_scenarios(n):
    with refused(n, "No bus has the carrier 'Gas': did you mean 'gas'?"):
        n.hcng.adopt("Gas")
    with refused(n, "h2_max is 20", "write 0.2"):
        n.hcng.adopt(h2_max=20)
    n.hcng.adopt()
    with refused(n, "adopted already"):
        n.hcng.adopt()
    n.set_scenarios(["low", "high"])
    with refused(n, "before n.set_scenarios"):
        n.hcng.adopt()
