"""`n.hcng.connect_generators`, and blending at one bus."""

import numpy as np
import pandas as pd
import pypsa
import pytest
from existing_models import CO2, H2_SHARE, refused
from pytest import approx
from support import DATA, needs_data, network, solved


def add_gas(n, price, buses=("hub", "plant"), **supply):
    n.hcng.add("GasBus", buses, pressure_min=30, pressure_max=70)
    n.hcng.add(
        "Pipeline", buses[1:], " pipe", bus0=buses[0], bus1=buses[1:], length=20, diameter=1.2
    )
    n.add("Generator", "supply", bus=buses[0], p_nom=1e5, marginal_cost=price, **supply)


def gas_or_backup(hours=2):
    """A CO₂ limit of 20 t holds the gas plant below the demand, and the backup covers the rest."""
    n = network(hours)
    n.add("Carrier", ["AC", "OCGT", "gas", "rich gas"], co2_emissions=[0, CO2, CO2, 0.3])
    n.add("Bus", "city")
    n.add("Load", "city", bus="city", p_set=100)
    n.add(
        "Generator", "ocgt", bus="city", carrier="OCGT", p_nom=200, efficiency=0.4, marginal_cost=53
    )
    n.add("Generator", "backup", bus="city", p_nom=200, marginal_cost=300)
    n.add("GlobalConstraint", "co2", sense="<=", constant=20)
    return n


def add_zone(n, supply_carrier, h2_price=5.0, **zone):
    n.add("Bus", ["natural", "hydrogen", "plant"])
    n.hcng.add("MixingZone", "mix", bus_gas="natural", bus_h2="hydrogen", bus="plant", **zone)
    n.add("Generator", "supply", bus="natural", p_nom=1e4, marginal_cost=20, carrier=supply_carrier)
    n.add("Generator", "hydrogen", bus="hydrogen", p_nom=1e4, marginal_cost=h2_price)


@needs_data("pypsa_networks")
@pytest.mark.parametrize("carrier", ["", "gas"])
def test_ac_dc_meshed_costs_what_it_did(carrier, ac_dc_meshed):
    template, original = ac_dc_meshed
    n = template.copy()
    plants = ["Manchester Gas", "Norway Gas", "Frankfurt Gas"]
    add_gas(n, 1.4, ["hub", *plants], carrier=carrier)
    n.hcng.connect_generators(dict(zip(plants, plants, strict=True)), fuel_cost=1.4)
    solved(n)
    assert n.objective_constant == approx(original.objective_constant)
    total = original.objective + original.objective_constant
    assert n.objective == approx(original.objective, abs=1e-5 * total)
    assert 0.24 * n.generators_t.p["supply"].sum() == approx(1000, rel=1e-4)
    assert n.global_constraints.mu.iloc[0] == approx(original.global_constraints.mu.iloc[0], 1e-3)


@pytest.fixture(scope="module")
def ac_dc_meshed():
    template = pypsa.Network(DATA / "pypsa_networks" / "ac-dc-meshed.nc")
    original = template.copy()
    original.optimize()
    return template, original


def fleet():
    n = network(5)
    n.snapshot_weightings.loc[:, :] = 2.0
    n.add("Carrier", ["AC", "OCGT", "CCGT"])
    n.add("Bus", "city")
    n.add("Load", "city", bus="city", p_set=[30, 260, 420, 120, 350])
    n.add("Generator", "backup", bus="city", p_nom=500, marginal_cost=400)
    plant = {"bus": "city", "p_nom": 100, "efficiency": 0.5}
    n.add(
        "Generator",
        "ramped",
        **plant,
        marginal_cost=[60, 62, 58, 60, 61],
        ramp_limit_up=0.2,
        p_init=10,
    )
    commitment = {"committable": True, "p_min_pu": 0.6, "start_up_cost": 900, "stand_by_cost": 80}
    n.add(
        "Generator",
        "committed",
        **plant,
        **commitment,
        marginal_cost=55,
        min_up_time=2,
        up_time_before=0,
    )
    n.add("Generator", "budget", **plant, marginal_cost=45, e_sum_max=300, owner="city works")
    n.add("Generator", "rationed", **plant, marginal_cost=46, carrier="OCGT")
    n.add(
        "GlobalConstraint",
        "ration",
        type="operational_limit",
        carrier_attribute="OCGT",
        sense="<=",
        constant=250,
    )
    n.add("Generator", "must run", **plant, marginal_cost=500, p_set=[5, 6, 7, 8, 9])
    growth = {"p_nom_extendable": True, "p_nom_min": 5, "capital_cost": 70, "fom_cost": 9}
    n.add("Generator", "new", **plant, **growth, marginal_cost=90, carrier="CCGT")
    n.add(
        "GlobalConstraint",
        "sites",
        type="tech_capacity_expansion_limit",
        carrier_attribute="CCGT",
        sense="<=",
        constant=40,
    )
    seasons = {"efficiency": [0.3, 0.4, 0.5, 0.35, 0.45], "p_max_pu": [1, 0.9, 0.8, 1, 0.7]}
    n.add("Generator", "seasonal", bus="city", p_nom=30, marginal_cost=100, **seasons)
    return n


def test_every_limit_and_cost_keeps_its_effect():
    original, n = fleet(), fleet()
    original.optimize()
    plants = n.generators.index.drop("backup")
    price = pd.Series([20.0, 21, 19, 22, 18], n.snapshots)
    add_gas(n, price)
    n.hcng.connect_generators(dict.fromkeys(plants, "plant"), fuel_cost=price)
    solved(n, linepack="steady")
    assert n.objective == approx(original.objective, rel=1e-6)
    assert n.objective_constant == approx(original.objective_constant)
    output = -n.links_t.p1[plants]
    assert (2 * output[["budget", "rationed"]].sum()).tolist() == approx([300, 250], rel=1e-5)
    assert output["seasonal"].iloc[2] == approx(0.8 * 30, rel=1e-5)
    assert n.links.p_nom_opt["new"] * 0.5 == approx(40, rel=1e-5)
    assert n.hcng.gas_turbines.loc["ramped", ["p_nom_el", "ramp_limit_up"]].tolist() == [100, 0.1]
    assert n.links.owner["budget"] == "city works"


def test_quadratic_cost_is_kept():
    n = gas_or_backup(1)
    n.remove("GlobalConstraint", "co2")
    n.generators.loc["ocgt", "marginal_cost_quadratic"] = 2.0
    add_gas(n, 20)
    n.hcng.connect_generators({"ocgt": "plant"}, fuel_cost={"ocgt": 20})
    best = (300 - 53) / 4
    assert solved(n).objective == approx(53 * best + 2 * best**2 + 300 * (100 - best), rel=1e-6)


@pytest.mark.parametrize(
    ("carrier", "supply"),
    [("rich gas", "sells the blend"), ("", "mixed"), ("gas", "mixed")],
)
def test_co2_limit_counts_the_fossil_part_once(carrier, supply):
    n = gas_or_backup()
    if supply == "sells the blend":
        add_gas(n, 20, carrier=carrier)
    else:
        add_zone(n, carrier)
    n.hcng.connect_generators({"ocgt": "plant"}, fuel_cost=20)
    n.hcng.set_gas(h2_fraction=0.2)
    assert solved(n).links_t.p0["ocgt"].sum() == approx(20 / CO2 / (1 - H2_SHARE[0.2]), rel=1e-5)


@pytest.mark.parametrize("carrier", ["", "gas"])
def test_a_cap_is_used_hour_by_hour(carrier):
    n = gas_or_backup()
    n.global_constraints.loc["co2", "constant"] = 90
    add_zone(n, carrier, h2_price=[5, 5000], h2_max=0.2)
    n.hcng.connect_generators({"ocgt": "plant"}, fuel_cost=20)
    solved(n)
    assert n.c.processes.dynamic.h2_fraction["mix"].tolist() == approx([0.2, 0], abs=1e-6)
    hydrogen = 250 * H2_SHARE[0.2]
    assert n.generators_t.p[["supply", "hydrogen"]].sum().tolist() == approx([450, hydrogen], 1e-5)


def test_limits_by_period_and_scenario():
    n = gas_or_backup()
    add_gas(n, 20)
    n.add("Carrier", "new", max_growth=30)
    n.add("Bus", "island")
    n.add("Generator", "buyer", bus="island", p_nom=99, sign=-1, marginal_cost=-90)
    plant = {"efficiency": 0.5, "marginal_cost": 40, "p_nom_extendable": True, "capital_cost": 1}
    n.add("Generator", "new", bus="island", carrier="new", **plant)
    n.hcng.connect_generators({"ocgt": "plant", "new": "plant"}, fuel_cost=20)
    n.set_investment_periods([2030, 2040])
    n.investment_period_weightings["years"] = [10, 5]
    n.global_constraints.loc["co2", ["investment_period", "constant"]] = 2040, 100
    n.set_scenarios({"strict": 0.5, "loose": 0.5})
    n.global_constraints.loc[("loose", "co2"), "constant"] = 200
    fuel = solved(n, multi_investment_periods=True).links_t.p0.xs("ocgt", axis=1, level="name")
    assert fuel.loc[2030].sum().tolist() == approx([500, 500], rel=1e-5)
    assert fuel.loc[2040].sum()[["strict", "loose"]].tolist() == approx([100, 200], rel=1e-5)
    assert 0.5 * n.links.p_nom_opt["strict", "new"] == approx(30, rel=1e-5)


@needs_data("pypsa_networks")
def test_a_fixed_share_is_a_hydrogen_demand_in_model_energy():
    n = pypsa.Network(DATA / "pypsa_networks" / "model-energy.nc")
    n.set_snapshots(n.snapshots[:16])
    n.snapshot_weightings["objective"] = 8760 / 16
    by_hand = n.copy()
    by_hand.add("Load", "blended", bus="hydrogen", p_set=2000 * H2_SHARE[0.2])
    by_hand.optimize()
    n.add("Bus", "gas", carrier="gas")
    n.add("Generator", "gas", bus="gas", p_nom=3000, marginal_cost=30)
    n.add("Load", "gas", bus="gas", p_set=2000)
    n.hcng.adopt(h2_carrier="hydrogen")
    n.hcng.set_gas(h2_fraction=0.2)
    bought = 30 * 8760 * 2000 * (1 - H2_SHARE[0.2])
    assert solved(n).objective == approx(by_hand.objective + bought, rel=1e-5)


def test_supplies_on_gas_buses_count_what_they_hold():
    """A stock of the blend counts its fossil part, and the inlet of a zone is natural gas."""
    n = network(1, 0.2)
    n.add("Carrier", "gas", co2_emissions=CO2)
    n.hcng.add("GasBus", ["natural", "town"])
    n.add("Bus", "hydrogen")
    n.hcng.add("MixingZone", "mix", bus_gas="natural", bus_h2="hydrogen", bus="town")
    n.add("Generator", "supply", bus="natural", carrier="gas", p_nom=500, marginal_cost=20)
    n.add("Generator", "hydrogen", bus="hydrogen", p_nom=500, marginal_cost=20)
    n.add("Store", "stock", bus="town", carrier="gas", e_nom=50, e_initial=30)
    n.add("Generator", "shedding", bus="town", p_nom=500, marginal_cost=900)
    n.add("Load", "town", bus="town", p_set=200)
    n.add("GlobalConstraint", "co2", sense="<=", constant=20)
    served = 200 - solved(n).generators_t.p["shedding"].item()
    assert served == approx(20 / CO2 / (1 - H2_SHARE[0.2]), rel=1e-5)


def test_limits_that_cannot_count_the_plants_are_refused():
    n = gas_or_backup()
    add_zone(n, "", h2_max=0.2)
    n.hcng.connect_generators({"ocgt": "plant"}, fuel_cost=20)
    n.add("Load", "cookers", bus="plant", p_set=5)
    with refused(n, "MixingZone 'mix': under h2_max", "Give the gas supply the plants' carrier"):
        n.hcng.optimize()
    n.add("Generator", "import", bus="natural", p_nom=10, carrier="OCGT")
    limit = {"carrier_attribute": "OCGT", "sense": "<="}
    n.add("GlobalConstraint", "ration", type="operational_limit", **limit)
    n.add("GlobalConstraint", "site", type="tech_capacity_expansion_limit", bus="city", **limit)
    with refused(
        n,
        "Generator 'supply' supplies gas without a carrier",
        "'ration' would count the converted plants and also their supply 'import'",
        "'site': PyPSA places a Link at its gas bus",
    ):
        n.hcng.optimize()


def test_lists_every_plant_that_cannot_be_converted():
    n = fleet()
    add_gas(n, 20)
    n.generators.loc["seasonal", "ramp_limit_up"] = 0.5
    n.generators.loc["budget", "efficiency"] = 45
    n.generators.loc["rationed", "co2_price"] = 80
    n.add("Generator", "curved", bus="city", p_nom=9, marginal_cost={0: 0, 0.5: 10, 1: 30})
    plants = dict.fromkeys(["seasonal", "budget", "rationed", "curved", "rampd"], "plant")
    with refused(
        n,
        "'seasonal': a Link's ramps are in fuel",
        "'budget': give it an efficiency above 0, up to 1",
        "'rationed': move its co2_price",
        "'curved': a piecewise marginal_cost",
        "no Generator 'rampd': did you mean 'ramped'?",
        "'new': its gas bus 'nowhere' does not exist",
        "'new': fuel_cost has no value",
    ):
        prices = dict.fromkeys(plants, 20) | {"new": np.nan}
        n.hcng.connect_generators(plants | {"new": "nowhere"}, fuel_cost=prices)


def test_warns_of_a_fuel_cost_above_the_marginal_cost(caplog):
    n = gas_or_backup()
    add_gas(n, 20)
    n.hcng.connect_generators({"ocgt": "plant"}, fuel_cost=50)
    assert "GasTurbine 'ocgt': fuel_cost exceeds its marginal_cost" in caplog.text
