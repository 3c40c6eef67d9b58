"""Simulation from set points, against closed forms."""

import numpy as np
import pandas as pd
import pytest
from support import network, one_pipe

R, T, M, G = 8.314462618, 288.15, 0.0160425, 9.80665
MJ_PER_KG = 802.6 / 16.0425
NAN = float("nan")
OK = ("ok", "converged")


def simulated(n, **options):
    assert n.hcng.simulate(**options) == OK, n.hcng.report
    assert n.hcng.check(), n.hcng.check()
    return n


def failed(n, condition, *words, **options):
    assert n.hcng.simulate(**options) == ("warning", condition), n.hcng.report
    assert all(word in n.hcng.report.message for word in words), n.hcng.report.message


def ideal(held, hours=1, **attributes):
    """Ideal methane. `held` has each bus's pressure or NaN, and each held bus trades freely."""
    n = network(hours)
    n.hcng.set_gas(compressibility=1.0)
    n.hcng.add("GasBus", list(held), pressure_set=list(held.values()), **attributes)
    sources = [bus for bus, pressure in held.items() if not np.isnan(pressure)]
    n.add("Generator", sources, bus=sources, p_nom=1e5, p_min_pu=-1)
    return n


def add_pipes(n, *pairs):
    ends = {"bus0": [pair[0] for pair in pairs], "bus1": [pair[1] for pair in pairs]}
    n.hcng.add("Pipeline", list(pairs), length=50, diameter=0.6, friction=0.01, **ends)


#: p0² − p1² per MW² of those pipes.
K = 0.01 * 50e3 * R * T / (0.6 * (np.pi * 0.09) ** 2 * M) / MJ_PER_KG**2 / 1e10


def pressure(n, bus):
    return n.buses_t.pressure[bus].to_numpy()


def between(kind, left, right, **attributes):
    """Held "a" – pipe – "b" – the element "x" – "c" – pipe – held "d", a snapshot for each pair."""
    n = ideal({"a": 50, "b": NAN, "c": NAN, "d": 50}, len(left))
    n.buses_t["pressure_set"] = pd.DataFrame({"a": left, "d": right}, n.snapshots, dtype=float)
    add_pipes(n, "ab", "cd")
    n.hcng.add(kind, "x", bus0="b", bus1="c", **attributes)
    return n


def through_ratio(left, right, ratio):
    """The flow of `between` if pc = ratio · pb."""
    drive = (ratio * left) ** 2 - right**2
    return np.sign(drive) * np.sqrt(abs(drive) / (K * (1 + ratio**2)))


@pytest.mark.parametrize(
    ("h2", "inlet", "demand", "length", "diameter", "outlet"),
    [
        (0.52, 60, 6000, 80, 0.9, 54.4794),
        (0.2, 80, 9000, 150, 0.9, 65.8695),
        (0.2, 2, 10, 3, 0.2, 1.9746),
    ],
)
def test_one_pipe_matches_the_integrated_momentum_equation(
    h2, inlet, demand, length, diameter, outlet
):
    n = simulated(one_pipe(1, h2, demand, inlet=inlet, length=length, diameter=diameter))
    assert pressure(n, "b") == pytest.approx(outlet, abs=0.01 * (inlet - outlet))
    assert n.generators_t.p["supply"].iloc[0] == pytest.approx(demand)
    assert n.buses_t.h2_fraction["b"].iloc[0] == pytest.approx(h2)


def test_pipe_in_both_directions_and_at_rest():
    n = ideal({"a": 60, "b": NAN}, 3)
    add_pipes(n, "ab")
    flow = np.array([3000.0, -3000.0, 0.0])
    n.add("Load", "b", bus="b", p_set=flow)
    simulated(n)
    assert pressure(n, "b") == pytest.approx(np.sqrt(3600 - K * flow * abs(flow)))
    assert n.links_t.p1["ab"].to_numpy() == pytest.approx(-flow)


def test_laminar_flow_follows_hagen_poiseuille():
    n = ideal({"a": 1.05, "b": NAN})
    n.hcng.set_gas(friction_model="colebrook", properties={"viscosity": 1.1e-5})
    n.hcng.add("Pipeline", "ab", bus0="a", bus1="b", length=0.5, diameter=0.02, roughness=0.1)
    n.add("Load", "b", bus="b", p_set=1e-4 * MJ_PER_KG)  # Re = 579
    fall = 256 * 1.1e-5 * 500 * 1e-4 * R * T / (np.pi * 0.02**4 * M) / 1e10
    assert 1.05**2 - pressure(simulated(n), "b") ** 2 == pytest.approx(fall, rel=1e-4)


@pytest.mark.parametrize("pipe", ["ab", "ba"])
def test_gas_at_rest_follows_the_barometric_formula(pipe):
    n = ideal({"a": 60, "b": NAN}, elevation=[100, 600])
    add_pipes(n, pipe)
    expected = 60 * np.exp(-M * G * 500 / (R * T))
    assert 60 - pressure(simulated(n), "b") == pytest.approx(60 - expected, rel=1e-3)


def test_a_loop_splits_the_flow_by_resistance():
    n = ideal({"a": 60, "b": NAN, "c": NAN})
    add_pipes(n, "ab", "ac", "bc")
    n.add("Load", "b", bus="b", p_set=4000)
    around = 4000 / (1 + np.sqrt(2))
    assert simulated(n).links_t.p0.iloc[0].tolist() == pytest.approx(
        [4000 - around, around, -around]
    )


@pytest.mark.parametrize(
    ("attributes", "backward_ratio"),
    [
        ({"ratio_set": 1.1, "reversible": True}, 1 / 1.1),
        ({"ratio_min": 1.1, "bypass": True}, 1.0),
        ({"ratio_min": 1.1, "switchable": True}, None),
    ],
)
def test_compressor_forward_and_against_its_arrow(attributes, backward_ratio):
    n = simulated(between("Compressor", [50, 40], [50, 60], **attributes))
    back = through_ratio(40, 60, backward_ratio) if backward_ratio else 0.0
    assert n.links_t.p0["x"].tolist() == pytest.approx([through_ratio(50, 50, 1.1), back], abs=1e-4)


def test_a_compressor_that_must_shut_is_reported():
    n = between("Compressor", [40], [60], ratio_set=1.1)
    failed(n, "outside_limits", "compressor", "'x'")
    assert n.links_t.p0["x"].iloc[0] == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("drive", ["share", "share both ways", "gas", "electric"])
def test_compressor_fuel(drive):
    n = ideal({"a": 40, "b": NAN}, 2)
    n.add("Bus", "grid")
    attributes = {
        "share": {"fuel_share": 0.01},
        "share both ways": {"fuel_share": 0.01, "reversible": True},
        "gas": {"drive": "gas", "efficiency": 0.3, "reversible": True},
        "electric": {"drive": "electric", "efficiency": 0.3, "power_bus": "grid"},
    }[drive]
    flow = np.array([2000.0, -2000.0 if "reversible" in attributes else 1000.0])
    n.hcng.add("Compressor", "x", bus0="a", bus1="b", ratio_set=1.5, **attributes)
    n.add("Load", "b", bus="b", p_set=flow)
    simulated(n)
    assert pressure(n, "b") == pytest.approx(40 * 1.5 ** np.sign(flow))
    exponent = 1 - 1 / n.hcng.gas.fluid().kappa
    work = abs(flow) / MJ_PER_KG * R * T / M * (1.5**exponent - 1) / exponent / 1e6
    used = 0.01 * abs(flow) if "fuel_share" in attributes else work / 0.3
    burnt = n.generators_t.p["a"].to_numpy() - flow
    assert burnt == pytest.approx(used * (drive != "electric"), rel=1e-4, abs=1e-6)
    if drive != "share":
        assert n.links_t.p0["x drive"].to_numpy() == pytest.approx(used, rel=1e-4)


def test_a_compressor_holds_its_outlet_until_the_inlet_is_higher():
    n = ideal({"a": 50, "b": NAN, "c": NAN}, 2)
    add_pipes(n, "ab")
    n.hcng.add("Compressor", "x", bus0="b", bus1="c")
    n.add("Load", "c", bus="c", p_set=[4000, 100])
    n.buses.loc["c", "pressure_set"] = 49.0
    failed(n, "outside_limits", "'c'", "limit of 49")
    assert pressure(n, "c") == pytest.approx([49, np.sqrt(2500 - K * 100**2)])
    assert n.links_t.ratio["x"].tolist() == pytest.approx([49 / np.sqrt(2500 - K * 4000**2), 1])


def test_a_compressor_holds_a_flow():
    n = simulated(between("Compressor", [50], [55], p_set=1010, fuel_share=0.01))
    assert pressure(n, "b") == pytest.approx(np.sqrt(50**2 - K * 1010**2))
    assert pressure(n, "c") == pytest.approx(np.sqrt(55**2 + K * 1000**2))


def test_regulator_regulates_shuts_and_opens_wide():
    n = between("Regulator", [60, 60, 35], [38, 45, 30], pressure_set=40)
    failed(n, "outside_limits", "'c'", "limit of 40")
    flows = [np.sqrt((40**2 - 38**2) / K), 0, through_ratio(35, 30, 1)]
    assert n.links_t.p0["x"].tolist() == pytest.approx(flows, abs=1e-4)
    assert pressure(n, "c")[:2] == pytest.approx([40, 45])
    simulated(n, snapshots=n.snapshots[:2])


@pytest.mark.parametrize("bypass", [False, True])
def test_regulator_passes_gas_back_only_through_a_bypass(bypass):
    n = simulated(between("Regulator", [60, 40], [50, 50], bypass=bypass))
    flows = [through_ratio(60, 50, 1), bypass * through_ratio(40, 50, 1)]
    assert n.links_t.p0["x"].tolist() == pytest.approx(flows, abs=1e-4)


def test_a_standby_regulator_stays_shut():
    n = ideal({"a": 60, "b": NAN})
    n.hcng.add("Regulator", ["main", "standby"], bus0="a", bus1="b", pressure_set=[16, 15])
    n.add("Load", "b", bus="b", p_set=100)
    assert pressure(simulated(n), "b") == pytest.approx(16)
    assert n.links_t.p0.iloc[0].tolist() == pytest.approx([100, 0], abs=1e-6)


def test_valve_both_ways_and_closed():
    n = simulated(between("Valve", [60, 50, 60], [50, 60, 50], open=[True, True, False]))
    flow = through_ratio(60, 50, 1)
    assert n.links_t.p0["x"].tolist() == pytest.approx([flow, -flow, 0], abs=1e-4)


def test_loops_of_short_pipes_share_the_flow():
    n = ideal({"a": 60, "b": NAN, "c": NAN})
    n.hcng.add("Valve", ["1", "2", "3", "4"], bus0=list("abbc"), bus1=list("baca"))
    add_pipes(n, "ac")
    n.add("Load", "b", bus="b", p_set=1000)
    flows = simulated(n).links_t.p0.iloc[0]
    assert n.buses_t.pressure.iloc[0].tolist() == pytest.approx([60] * 3)
    assert flows["1"] == pytest.approx(-flows["2"]) and 333 < flows["1"] < 500


def test_resistor_with_a_fixed_loss():
    n = simulated(between("Resistor", [60, 50, 51], [50, 60, 50], pressure_loss=2))
    assert pressure(n, "b") - pressure(n, "c") == pytest.approx([2, -2, 1])
    assert np.sign(n.links_t.p0["x"].round(4)).tolist() == [1, -1, 0]


def test_resistor_with_a_drag_factor():
    n = simulated(between("Resistor", [60, 50], [50, 60], drag_factor=20, diameter=0.3))
    b, c, mass = pressure(n, "b"), pressure(n, "c"), n.links_t.p0["x"].to_numpy() / MJ_PER_KG
    density = np.maximum(b, c) * 1e5 * M / (R * T)
    drop = 20 * mass * abs(mass) / (2 * density * (np.pi * 0.15**2) ** 2) / 1e5
    assert b - c == pytest.approx(drop, rel=1e-4) and drop[0] == pytest.approx(-drop[1])


def test_every_sort_of_set_point_counts():
    n = ideal({"a": 60, "b": NAN}, 2)
    add_pipes(n, "ab")
    n.add("Bus", "grid")
    n.add("Load", ["homes", "off"], bus="b", p_set=1000, active=[True, False])
    n.add("Generator", "biogas", bus="b", p_nom=100, p_set=30)
    n.add("Generator", "contract", bus="b", p_nom=100, p_min_pu=0.2)
    n.add("Generator", "export", bus="b", p_nom=100, p_set=5, sign=-1)
    n.add("Store", "cavern", bus="b", e_nom=1000, e_initial=500, p_set=200)
    n.add("StorageUnit", "tank", bus="b", p_nom=50, max_hours=4, p_set=-40, efficiency_store=0.5)
    n.hcng.add("GasTurbine", "ccgt", bus0="b", bus1="grid", p_nom=900, efficiency=0.5, p_set=600)
    n.add("Process", "boiler", bus0="b", bus1="grid", rate0=-2.0, p_nom=50, p_set=7)
    simulated(n)
    expected = 1000 - 30 - 20 + 5 - 200 + 40 + 600 + 14
    assert n.generators_t.p["a"].tolist() == pytest.approx([expected] * 2)
    assert n.links_t.p1["ccgt"].tolist() == pytest.approx([-300] * 2)
    assert n.stores_t.e["cavern"].tolist() == pytest.approx([300, 100])
    assert n.storage_units_t.state_of_charge["tank"].tolist() == pytest.approx([20, 40])
    n.stores.loc["cavern", "p_set"] = 300
    failed(n, "outside_limits", "'cavern' holds -100 MWh")


def test_the_reference_may_be_far_from_the_supply():
    n = one_pipe(inlet=None)
    n.buses.loc["b", "pressure_set"] = 55.7226
    assert pressure(simulated(n), "a") == pytest.approx(60, abs=0.04)
    n.generators.loc["supply", "p_set"] = 5000
    failed(n, "unbalanced", "'b'", "1000 MW")


def test_a_mixing_zone_takes_up_the_balance():
    n = network(1, 0.2)
    n.hcng.add("GasBus", ["well", "a"], pressure_set=[NAN, 60])
    n.add("Bus", "h2")
    n.hcng.add("MixingZone", "zone", bus_gas="well", bus_h2="h2", bus="a")
    n.add("Generator", "well", bus="well", p_nom=2000)
    n.add("Load", "a", bus="a", p_set=1000)
    natural = 0.8 * 802.6 / (0.8 * 802.6 + 0.2 * 241.8)
    assert simulated(n).generators_t.p["well"].iloc[0] == pytest.approx(1000 * natural, rel=1e-4)


def test_a_sealed_pipe_loses_what_is_drawn():
    n = ideal({"a": NAN, "b": NAN}, 30)
    add_pipes(n, "ab")
    n.add("Load", ["a", "b"], bus=["a", "b"], p_set=100.0)
    n.snapshot_weightings *= 2.0
    per_bar = 50e3 * np.pi * 0.09 * 1e5 * M / (R * T) * MJ_PER_KG / 3600
    expected = 60 - 400 * np.arange(1, 31) / per_bar
    failed(n, "undeliverable", str(n.snapshots[(expected > 0).sum()]), initial_pressure=60)
    assert pressure(n, "a") == pytest.approx(
        np.where(expected > 0, expected, NAN), 1e-3, nan_ok=True
    )


def test_stepping_settles_into_the_cyclic_state():
    day = 6000 + 3000 * np.sin(np.arange(6) / 6 * 2 * np.pi)
    cyclic = simulated(one_pipe(6, demand=day), linepack="cyclic")
    stepped = simulated(one_pipe(30, demand=np.tile(day, 5)), linepack="stepped")
    assert pressure(stepped, "b")[0] == pytest.approx(55.7226, abs=0.04)
    assert pressure(stepped, "b")[-6:] == pytest.approx(pressure(cyclic, "b"), abs=1e-5)
    supply, pack = stepped.generators_t.p["supply"], stepped.links_t.linepack["a-b"]
    assert (supply - np.tile(day, 5))[1:].tolist() == pytest.approx(np.diff(pack), abs=1e-4)
    assert cyclic.generators_t.p["supply"].sum() == pytest.approx(day.sum())
    released = cyclic.stores_t.p.sum(axis=1) + cyclic.generators_t.p["supply"]
    assert released.tolist() == pytest.approx(day)


def test_scenarios_are_simulated_apart():
    n = one_pipe(2)
    n.set_scenarios({"mild": 0.5, "cold": 0.5})
    n.loads.loc[("cold", "demand"), "p_set"] = 0.0
    outlet = simulated(n, linepack="stepped").buses_t.pressure.xs("b", axis=1, level=1)
    assert outlet["mild"].tolist() == pytest.approx([55.7226] * 2, abs=0.04)
    assert outlet["cold"].tolist() == pytest.approx([60] * 2)


def test_demand_that_cannot_be_delivered_says_where_and_when():
    n = one_pipe(3, demand=[6000, 30_000, 5000])
    failed(n, "undeliverable", "GasBus 'b'", "Pipeline 'a-b'", "01:00")
    for results in (n.buses_t.pressure, n.links_t.p0, n.generators_t.p, n.buses_t.h2_fraction):
        assert results.notna().any(axis=1).tolist() == [True, False, True]


def test_gas_cannot_pass_the_speed_of_sound():
    n = ideal({"a": 60, "b": 1.1})
    n.hcng.add("Pipeline", "ab", bus0="a", bus1="b", length=0.1, diameter=0.1, friction=0.01)
    failed(n, "undeliverable", "speed of sound")


@pytest.mark.parametrize("kind", ["Compressor", "Regulator"])
def test_a_one_way_element_does_not_feed_backward(kind):
    n = ideal({"a": 60, "b": NAN})
    n.hcng.add(kind, "x", bus0="b", bus1="a")
    n.add("Load", "b", bus="b", p_set=70)
    failed(n, "undeliverable", "70 MW cannot reach GasBus 'b'", "'x'")


def test_contradicting_set_points_are_named():
    n = between("Compressor", [50], [50], ratio_set=1.2)
    n.hcng.add("Valve", "short", bus0="b", bus1="c")
    failed(n, "infeasible", "'x', 'short'")


def test_broken_limits_keep_their_results():
    n = one_pipe(velocity_max=1.0, p_nom=5500)
    n.buses.loc["b", "pressure_min"] = 57.0
    n.generators.loc["supply", "p_nom"] = 5000.0
    failed(n, "outside_limits", "limit of 57", "velocity", "limit of 5000", "limit of 5500")
    assert pressure(n, "b") == pytest.approx(55.7226, abs=0.04)
    assert not n.hcng.check()


def test_an_island_without_a_reference_is_named():
    n = one_pipe()
    n.hcng.add("GasBus", ["c", "d"])
    add_pipes(n, "cd")
    before = n.copy()
    with pytest.raises(ValueError, match="GasBus 'c', 'd': this gas island has no pressure ref"):
        n.hcng.simulate()
    assert n.equals(before)


def test_a_section_behind_a_closed_valve():
    n = one_pipe(2)
    n.hcng.add("GasBus", "c")
    n.hcng.add("Valve", "x", bus0="b", bus1="c", open=[True, False])
    assert "'c': shut off" in simulated(n).hcng.report.message
    n.add("Load", "c", bus="c", p_set=1.0)
    with pytest.raises(ValueError, match=r"'c'.* no pressure reference at 2030-01-01 01:00"):
        n.hcng.simulate()


@pytest.fixture(scope="module")
def unsolved():
    return one_pipe()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"linepack": "steped"}, "did you mean 'stepped'"),
        ({"linepack": "cyclic", "initial_pressure": 50}, "use linepack='stepped'"),
        ({"initial_pressure": {"a": 50}}, "initial_pressure of GasBus 'b'"),
        ({"initial_h2_fraction": 0.1}, "needs blending='tracked'"),
        ({"set_points": "dispatch"}, "no gas results"),
        ({"snapshots": ["never"]}, "snapshots is"),
    ],
)
def test_bad_options_are_refused(unsolved, options, words):
    with pytest.raises(ValueError, match=words):
        unsolved.hcng.simulate(**options)
