"""PyPSA's features under `n.hcng.optimize`, each against a value worked out by hand."""

import linopy
import numpy as np
import pandas as pd
import pytest
from existing_models import CO2, H2_SHARE, refused
from pytest import approx
from support import network, one_pipe, solved

#: What 80 km of 0.9 m carry of a 20 % blend from 60 to 55.7226 bar (GERG-2008), in MW.
PIPE = 6000


def bottleneck(hours=1, **pipe):
    """Gas at 30 reaches "b" through a pipe that carries `PIPE`; beyond that it costs 100."""
    n = one_pipe(hours, demand=9000.0, **pipe)
    n.buses.loc["b", "pressure_min"] = 55.7226
    n.add("Generator", "local", bus="b", p_nom=1e5, marginal_cost=100)
    return n


def hourly_cost(demand, pipes=1):
    piped = np.minimum(demand, pipes * PIPE)
    return 30 * piped + 100 * (demand - piped)


def add_city(n, demand):
    n.add("Carrier", "AC")
    n.add("Bus", "city")
    n.add("Load", "city", bus="city", p_set=demand)
    n.add("Generator", "peaker", bus="city", p_nom=1e4, marginal_cost=150)


@pytest.mark.parametrize("quadratic", [0.0, 0.05])
def test_unit_commitment(quadratic):
    n = one_pipe(4, demand=1000.0)
    add_city(n, [400, 50, 400, 400])
    n.hcng.add(
        "GasTurbine",
        ["big", "spare"],
        bus0="b",
        bus1="city",
        p_nom_el=400,
        efficiency=0.5,
        committable=True,
        p_min_pu=0.5,
        up_time_before=0,
        start_up_cost=[2000, 1e5],
        marginal_cost_quadratic=quadratic,
    )
    solved(n, linepack="steady")
    # Fuel f costs 30 f + q f², and saves 75 f at the peaker.
    fuel = 450 if quadratic else 800
    running = 30 * fuel + quadratic * fuel**2 + 150 * (400 - fuel / 2)
    assert n.links_t.status["big"].tolist() == [1, 0, 1, 1]
    assert n.objective == approx(4 * 30_000 + 3 * running + 150 * 50 + 2 * 2000, rel=1e-6)


def test_capacity_expansion_and_global_constraints():
    n = one_pipe(2, demand=0.0)
    n.remove("Generator", "supply")
    n.add("Carrier", ["AC", "gas", "solar"], co2_emissions=[0, CO2, 0])
    n.add("Bus", ["natural", "hydrogen", "field", "town", "city"])
    n.add("Generator", "supply", bus="natural", carrier="gas", p_nom=1e4, marginal_cost=30)
    grow = {"p_nom_extendable": True}
    n.add("Generator", "pv", bus="field", carrier="solar", p_max_pu=[1, 0], capital_cost=11, **grow)
    n.add(
        "Line",
        "line",
        bus0="town",
        bus1="city",
        x=0.1,
        r=0.01,
        s_nom_extendable=True,
        capital_cost=2,
    )
    n.add("Load", "city", bus="city", p_set=500)
    add = n.hcng.add
    add(
        "Electrolyzer",
        "elz",
        bus0="field",
        bus1="hydrogen",
        efficiency=0.5,
        capital_cost=13,
        **grow,
    )
    add(
        "HydrogenStorage",
        "tank",
        bus="hydrogen",
        e_nom_extendable=True,
        level_min=0.2,
        capital_cost=3,
    )
    add("Methanator", "mr", bus0="hydrogen", bus1="natural", efficiency=0.8, capital_cost=5, **grow)
    add("MixingZone", "mz", bus_gas="natural", bus_h2="hydrogen", bus="a", capital_cost=1, **grow)
    add("GasTurbine", "gt", bus0="b", bus1="town", efficiency=0.5, capital_cost=7, **grow)
    n.add("GlobalConstraint", "co2", sense="<=", constant=CO2 * 1700)
    solved(n, linepack="steady")

    mixed = 1000 * H2_SHARE[0.2]
    methanated = (2 * (1000 - mixed) - 1700) / 0.8
    solar, tank = (2 * mixed + methanated) / 0.5, mixed / 0.8
    # Methanating by night too would halve the methanator (5 / 2), but take more tank (3 / 0.8 / 2).
    tank += methanated / 2 / 0.8
    assert n.links.p_nom_opt[["elz", "mr", "gt"]].tolist() == approx(
        [solar, methanated / 2, 1000], 1e-4
    )
    assert n.storage_units.p_nom_opt["tank"] == approx(tank, rel=1e-4)
    assert n.lines.s_nom_opt["line"] == approx(500)
    capital = 24 * solar + 3 * tank + 5 * methanated / 2 + 8 * 1000 + 2 * 500
    assert n.objective == approx(capital + 30 * 1700, rel=1e-5)
    per_mwh = (24 / 0.5 + 5 / 2 + 3 / 0.8 / 2) / 0.8 - 30
    assert n.global_constraints.mu["co2"] == approx(-per_mwh / CO2, rel=1e-3)


def test_subset_of_integer_snapshots_with_differing_weightings():
    n = one_pipe(1, inlet=None, demand=0.0)
    n.set_snapshots(range(4))
    n.snapshot_weightings["objective"] = 365.0
    n.generators_t.marginal_cost["supply"] = [1.0, 20, 40, 1]
    n.loads_t.p_set["demand"] = [0.0, 1000, 1000, 0]
    solved(n, snapshots=[1, 2])
    # Line pack carries the second hour's gas: 1000 MWh, as an hour is what `stores` says.
    assert n.objective == approx(365 * 20 * 2000, rel=1e-5)
    assert n.links_t.linepack["a-b"].diff()[2] == approx(-1000, rel=1e-4)
    assert n.buses_t.marginal_price["b"][[1, 2]].tolist() == approx([20, 20], rel=1e-3)
    assert n.buses_t.pressure["b"].notna().tolist() == [False, True, True, False]
    assert n.hcng.check()


def test_inactive_components():
    n = bottleneck(2)
    off, ends = {"active": False}, {"bus0": "a", "bus1": "b"}
    n.hcng.add("GasBus", "c")
    n.hcng.add(
        "Pipeline", ["twin", "spur"], bus0="a", bus1=["b", "c"], length=80, diameter=0.9, **off
    )
    n.hcng.add("Valve", "valve", **ends, **off)
    n.hcng.add("Compressor", "compressor", **ends, drive="gas", ratio_min=1.5, **off)
    n.add("Bus", ["natural", "hydrogen"])
    n.hcng.add("MixingZone", "mz", bus_gas="natural", bus_h2="hydrogen", bus="b", h2_max=0.1, **off)
    n.hcng.add(
        "HydrogenStorage", "tank", bus="hydrogen", e_nom=9, level_start=1, level_end=0, **off
    )
    n.add("Generator", "free", bus="b", p_nom=1e4, curtailment_cost=5, **off)
    n.add("Load", "gone", bus="c", p_set=5, **off)
    assert solved(n).objective == approx(2 * hourly_cost(9000), rel=2e-3)
    assert (n.links_t.linepack[["twin", "spur"]] == 0).all().all()


def test_investment_periods():
    n = bottleneck(2)
    twin = {"length": 80, "diameter": 0.9, "friction": 0.01, "build_year": 2040}
    n.hcng.add("Pipeline", "twin", bus0="a", bus1="b", **twin)
    n.add("Bus", "hydrogen")
    n.add("Generator", "market", bus="hydrogen", p_nom=100, p_min_pu=-1, marginal_cost=[10, 50])
    n.hcng.add(
        "HydrogenStorage", "tank", bus="hydrogen", e_nom=100, level_start=0.5, level_end=0.25
    )
    n.loads.loc["demand", "p_set"] = 14_000
    n.set_investment_periods([2030, 2040])
    n.investment_period_weightings["objective"] = [10.0, 4.0]
    solved(n, multi_investment_periods=True)
    flow = n.links_t.p0[["a-b", "twin"]].fillna(0).groupby("period").mean()
    assert flow.to_numpy() == approx(np.array([[PIPE, 0], [PIPE, PIPE]]), rel=5e-3)
    assert n.storage_units_t.state_of_charge["tank"].tolist() == approx([100, 25] * 2, abs=1e-3)
    expected = 20 * hourly_cost(14_000) + 8 * hourly_cost(14_000, 2) + 14 * (500 - 75 * 50)
    assert n.objective == approx(expected, rel=2e-3)


def test_scenarios():
    n = bottleneck(2)
    add_city(n, 100)
    n.set_scenarios({"mild": 0.75, "cold": 0.25})
    n.hcng.add(
        "GasTurbine",
        "gt",
        bus0="b",
        bus1="city",
        efficiency=0.5,
        p_nom_extendable=True,
        capital_cost=20,
    )
    n.loads.loc[("mild", "demand"), "p_set"] = 2000
    solved(n)
    # The turbine pays in mild weather alone: in the cold its gas costs 100.
    assert n.links.p_nom_opt["mild", "gt"] == approx(200, rel=1e-4)
    expected = 20 * 200 + 2 * (0.75 * 30 * 2200 + 0.25 * (hourly_cost(9000) + 150 * 100))
    assert n.objective == approx(expected, rel=2e-3)
    assert n.buses_t.pressure["cold", "b"].tolist() == approx([55.7226] * 2, abs=1e-3)
    assert n.get_scenario("cold").hcng.check()

    n.generators["co2_price"] = 10.0
    n.set_risk_preference(alpha=0.8, omega=0.5)
    with refused(n, "Generator 'supply': co2_price cannot be combined with a risk preference"):
        n.hcng.optimize()


def test_linopy_v1_semantics():
    n = bottleneck(2)
    n.add("Carrier", ["AC", "OCGT"], co2_emissions=[0, CO2])
    n.add("Bus", ["city", "hydrogen"])
    n.add("Load", "city", bus="city", p_set=100)
    n.add("Generator", "peaker", bus="city", p_nom=100, marginal_cost=150, curtailment_cost=1)
    n.add(
        "Generator", "gt", bus="city", p_nom=100, efficiency=0.5, marginal_cost=60, carrier="OCGT"
    )
    n.hcng.connect_generators({"gt": "a"}, fuel_cost=30)
    n.hcng.add("HydrogenStorage", "tank", bus="hydrogen", e_nom=10, level_start=0.5, charge_cost=1)
    n.add("GlobalConstraint", "co2", sense="<=", constant=100 * CO2 * (1 - H2_SHARE[0.2]))
    before = linopy.options["semantics"]
    linopy.options["semantics"] = "v1"
    try:
        solved(n, linepack="total")
    finally:
        linopy.options["semantics"] = before
    assert n.links_t.p0["gt"].sum() == approx(100, rel=1e-4)
    assert n.generators_t.p["peaker"].sum() == approx(150, rel=1e-4)
    assert n.hcng.check()


def test_copy_and_slices():
    n = bottleneck(3)
    n.hcng.add("GasBus", "c", pressure_min=[20.0, 21, 22])
    n.hcng.add("Pipeline", "b-c", bus0="b", bus1="c", length=10, diameter=0.5)
    n.loads_t.p_set["demand"] = [1000.0, 9000, 2000]
    copied = n.copy(snapshots=n.snapshots[1:])
    copied.hcng.set_gas(h2_fraction=0.1)
    assert n.hcng.gas.h2_fraction == 0.2
    assert copied.buses_t.pressure_min["c"].tolist() == [21, 22]
    part = solved(n.slice_network(["a", "b"], [1]))
    assert part.hcng.gas.h2_fraction == 0.2
    assert part.objective == approx(hourly_cost(9000), rel=2e-3)
    assert part.copy().hcng.check()


def test_merge_remove_rename_and_new_snapshots():
    gas = bottleneck(1)
    gas.hcng.add("GasBus", ["c", "d"])
    ends = {"bus0": "a", "bus1": ["b", "c"], "length": 80, "diameter": 0.9}
    gas.hcng.add("Pipeline", ["twin", "spur"], **ends)
    gas.hcng.add("Compressor", "pump", bus0="c", bus1="d", drive="gas")
    power = network(1)
    add_city(power, 100)
    n = power.merge(gas)
    assert n.hcng.gas.h2_fraction == 0.2
    n.hcng.add(
        "GasTurbine", "gt", bus0="a", bus1="city", p_nom_el=100, efficiency=0.5, ramp_limit_up=0.5
    )

    with refused(n, "GasBus 'd' is still used by Compressor 'pump'"):
        n.hcng.remove("GasBus", "d")
    n.hcng.remove("Compressor", "pump")
    assert "pump drive" not in n.links.index
    n.remove("Link", ["twin", "spur"])
    n.remove("Bus", ["c", "d"])
    n.rename_component_names("Bus", a="b", b="a")
    n.set_snapshots(pd.date_range("2031-01-01", periods=3, freq="2h"), 2.0)
    solved(n)
    assert n.stores.bus.to_dict() == {"a linepack": "a", "b linepack": "b"}
    assert n.links.ramp_limit_up["gt"] == 1.0
    assert n.objective == approx(6 * (hourly_cost(9000) + 30 * 200), rel=2e-3)


def test_merging_two_gases_is_refused_until_one_is_chosen():
    n = network(1, 0.1).merge(bottleneck(1))
    with refused(n, "different gas settings: h2_fraction (0.1 and 0.2)"):
        n.hcng.optimize()
    n.hcng.set_gas(h2_fraction=0.15)
    assert n.hcng.gas.h2_fraction == 0.15


def test_clustering_the_power_side_keeps_the_gas_side():
    n = bottleneck(2)
    n.buses.loc[["a", "b"], ["x", "y"]] = [[8.0, 50.0], [8.1, 50.0]]
    n.buses_t["pressure_min"] = pd.DataFrame({"b": [55.7226] * 2}, n.snapshots)
    n.buses.loc["b", "pressure_min"] = 30
    n.add("Bus", ["east", "far", "natural", "hydrogen"])
    n.generators.loc["supply", "bus"] = "natural"
    n.add("Generator", "hydrogen", bus="hydrogen", p_nom=1e4, marginal_cost=30)
    n.hcng.add("MixingZone", "mz", bus_gas="natural", bus_h2="hydrogen", bus="a")
    n.hcng.add("GasTurbine", "gt", bus0="a", bus1="east", p_nom_el=100, efficiency=0.5)
    add_city(n, 100)
    n.add("Line", ["weak", "tie"], bus0=["east", "far"], bus1="city", x=0.1, r=0.01, s_nom=10)
    with refused(n, "GasBus 'a', 'b': gas buses cannot be clustered"):
        n.cluster.spatial.cluster_by_busmap({"a": "gas", "b": "gas"})
    clustered = solved(n.cluster.spatial.cluster_by_busmap({"east": "power", "city": "power"}))
    assert clustered.hcng.pipelines.length["a-b"] == 80
    assert clustered.objective == approx(2 * (hourly_cost(9000) + 30 * 200), rel=2e-3)


def test_resampling_keeps_gas_series():
    n = one_pipe(4)
    n.hcng.add("GasBus", "c", pressure_min=[10.0, 20, 30, 50])
    assert n.cluster.temporal.resample("2h").buses_t.pressure_min["c"].tolist() == [15, 40]
