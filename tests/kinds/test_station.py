"""Turbines, electrolyzers, methanators, storage and mixing zones against closed forms."""

import numpy as np
import pytest
from existing_models import CO2, H2_SHARE
from pytest import approx
from support import network, solved

HOURS = np.array([1.0, 0.5, 2.0, 3.0])
#: MJ per normal m³ of 80 % methane and 20 % hydrogen.
LHV = (0.8 * 802.6 + 0.2 * 241.8) / 22.414


def sell(n, bus, price, p_nom=1e4, **attrs):
    n.add("Generator", f"{bus} market", bus=bus, p_nom=p_nom, marginal_cost=price, **attrs)


def add_turbines(n):
    n.hcng.add("GasBus", "fuel")
    n.add("Bus", ["town", "heat", "works"])
    sell(n, "fuel", 10)
    sell(n, "heat", 0, p_min_pu=-1)
    n.hcng.add("GasTurbine", "chp", bus0="fuel", bus1="town", heat_bus="heat", p_nom_el=80)
    sell(n, "town", 500)
    n.add("Load", "town", bus="town", p_set=100)
    ramps = {"ramp_limit_up": 0.2, "ramp_limit_down": 0.1, "p_min_pu": 0.05}
    n.hcng.add(
        "GasTurbine", "slow", bus0="fuel", bus1="works", p_nom_el=100, efficiency=0.5, **ramps
    )
    # Power is worth nothing at first and at last, so the turbine ramps up and down between.
    sell(n, "works", [-1e4, 500, 500, -1e4], p_min_pu=-1)


def add_power_to_gas(n):
    n.add("Bus", ["station", "hydrogen", "natural", "blend"])
    n.add("Carrier", "gas", co2_emissions=CO2)
    wind = {"p_nom": 400, "p_max_pu": [1, 0.9, 0.8, 1], "curtailment_cost": 7}
    n.add("Generator", "wind", bus="station", marginal_cost=1, **wind)
    sell(n, "natural", 30, carrier="gas", co2_price=50)
    ports = {"bus0": "station", "bus1": "hydrogen"}
    n.hcng.add(
        "Electrolyzer",
        "elz",
        **ports,
        p_nom=200,
        efficiency=0.75,
        compression_share=0.04,
        marginal_cost=2,
    )
    ports = {"bus0": "hydrogen", "bus1": "natural", "power_bus": "station"}
    n.hcng.add("Methanator", "mr", **ports, p_nom=50, efficiency=0.8, power_share=0.1)
    n.hcng.add(
        "MixingZone", "mz", bus_gas="natural", bus_h2="hydrogen", bus="blend", marginal_cost=0.5
    )
    n.add("Load", "blend", bus="blend", p_set=1000)


def add_storage(n):
    for name, levels in (
        ("cyclic", {"level_start": 0.5}),
        ("drained", {"level_start": 0.5, "level_end": 0.2}),
    ):
        n.add("Bus", name)
        sell(n, name, [10, 12, 90, 40], p_min_pu=-1)
        n.hcng.add(
            "HydrogenStorage",
            name,
            bus=name,
            e_nom=100,
            level_min=0.1,
            level_max=0.9,
            charge_rate=0.35,
            discharge_rate=0.45,
            efficiency_store=0.95,
            efficiency_dispatch=0.9,
            standing_loss=0.01,
            charge_cost=1.5,
            marginal_cost=0.7,
            **levels,
        )


@pytest.fixture(scope="module")
def n():
    """Independent systems in one network, with uneven steps. The blend is set last."""
    n = network(4)
    for column in n.snapshot_weightings:
        n.snapshot_weightings[column] = HOURS
    add_turbines(n)
    add_power_to_gas(n)
    add_storage(n)
    n.hcng.set_gas(h2_fraction=0.2)
    return solved(n)


def test_turbine_follows_30_to_32(n):
    normal_m3_per_hour = n.links_t.p0["chp"].to_numpy() * 3600 / LHV
    assert normal_m3_per_hour * (3.031 * 0.8 + 1.019 * 0.2) / 1000 == approx(80, rel=1e-4)
    assert -n.links_t.p1["chp"].to_numpy() == approx(80)
    heat = normal_m3_per_hour * (6.086 * 0.8 - 0.5331 * 0.2) / 1000
    assert -n.links_t.p2["chp"].to_numpy() == approx(heat, rel=1e-4)


def test_ramps_follow_33_with_uneven_steps(n):
    # Up by 20 MW/h for half an hour; then no higher than 10 MW/h can undo in three hours.
    assert (-n.links_t.p1["slow"]).tolist() == approx([5, 15, 35, 5], abs=1e-4)


def test_power_to_gas_follows_38_to_42_and_49_to_54(n):
    mixed = 1000 * H2_SHARE[0.2]
    power = (mixed + 50) / 0.75
    assert n.c.processes.dynamic.p2["mz"].to_numpy() == approx(mixed, rel=1e-4)
    assert n.links_t.p0["elz"].to_numpy() == approx(power, rel=1e-4)
    assert n.generators_t.p["wind"].to_numpy() == approx(1.04 * power + 0.1 * 40, rel=1e-4)
    assert n.generators_t.p["natural market"].to_numpy() == approx(1000 - mixed - 40, rel=1e-4)
    moles = n.c.processes.dynamic.p2["mz"] / 241.8, n.c.processes.dynamic.p0["mz"] / 802.6
    assert (moles[0] / sum(moles)).to_numpy() == approx(0.2, rel=1e-4)


@pytest.mark.parametrize(("name", "end"), [("cyclic", 50), ("drained", 20)])
def test_storage_follows_43_to_48(n, name, end):
    results = n.storage_units_t
    level, charge, discharge = (
        frame[name].to_numpy()
        for frame in (results.state_of_charge, results.p_store, results.p_dispatch)
    )
    before = np.r_[50, level[:-1]] * 0.99**HOURS
    assert level == approx(before + HOURS * (0.95 * charge - discharge / 0.9), abs=1e-4)
    assert charge[0] == approx(35, abs=1e-4)
    assert level[1:] == approx([90, 10, end], abs=1e-4)


def test_objective_is_the_sum_of_20_to_25(n):
    p, stored = n.generators_t.p, n.storage_units_t
    hourly = (
        10 * p["fuel market"]
        + 500 * p["town market"]
        + p["works market"] * [-1e4, 500, 500, -1e4]
        + (p["cyclic market"] + p["drained market"]) * [10, 12, 90, 40]
        + (30 + 50 * CO2) * p["natural market"]
        + p["wind"]
        + 7 * (400 * np.array([1, 0.9, 0.8, 1]) - p["wind"])
        + 2 * n.links_t.p0["elz"]
        + 0.5 * 1000
        + (1.5 * stored.p_store + 0.7 * stored.p_dispatch).sum(axis=1)
    )
    assert n.objective == approx(hourly @ HOURS, rel=1e-8)


def test_a_capped_zone_shares_its_capacity():
    n = network(3)
    n.add("Bus", ["natural", "hydrogen", "town"])
    sell(n, "natural", 30)
    sell(n, "hydrogen", 10, p_nom=10, p_max_pu=[1, 0.3, 1])
    sell(n, "town", 200)
    n.add("Load", "town", bus="town", p_set=150)
    ports = {"bus_gas": "natural", "bus_h2": "hydrogen", "bus": "town"}
    n.hcng.add("MixingZone", "mz", **ports, p_nom=100, h2_max=[0.2, 0.2, 0.1], marginal_cost=1)
    hydrogen = np.array([100 * H2_SHARE[0.2], 3, 100 * H2_SHARE[0.1]])
    assert solved(n).objective == approx(3 * (3100 + 200 * 50) - 20 * hydrogen.sum(), rel=1e-6)
    between = 3 / 241.8 / (3 / 241.8 + 97 / 802.6)
    assert n.c.processes.dynamic.h2_fraction["mz"].tolist() == approx([0.2, between, 0.1], rel=1e-4)


def test_edits_of_pypsas_columns_are_kept():
    n = network(2)
    n.snapshot_weightings.loc[:, :] = 2.0
    n.add("Bus", ["gas", "town"])
    n.hcng.add(
        "GasTurbine", "gt", bus0="gas", bus1="town", p_nom_el=100, efficiency=0.5, ramp_limit_up=0.1
    )
    n.links.loc["gt", ["p_nom", "ramp_limit_up"]] = 300, 0.3
    n.hcng.set_gas()
    assert n.hcng.gas_turbines.loc["gt", ["p_nom_el", "ramp_limit_up"]].tolist() == [150, 0.3]
    n.links.loc["gt", "ramp_up_per_hour"] = np.nan
    n.hcng.set_gas()
    assert np.isnan(n.links.ramp_limit_up["gt"])
