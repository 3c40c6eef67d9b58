"""Dispatch with tracked blending, against fixed blends, closed forms and conservation."""

import numpy as np
import pandas as pd
import pypsa
import pytest
from support import network, one_pipe, solved
from tracked_networks import books, by_energy, inject, line, ring

from pypsa_hcng.physics.gas import Gas


def tracked(n, **options):
    return solved(n, blending="tracked", **options)


def _tight_day(h2_fraction):
    """Line pack, a gas-driven compressor, a resistor, a velocity limit and a turbine all matter."""
    n, hour = network(6, h2_fraction), np.arange(6)
    top = [50, 50, 70, 70, 70]
    n.hcng.add("GasBus", list("abcde"), pressure_min=[40, 30, 30, 30, 42], pressure_max=top)
    pipes = {"bus0": ["a", "c"], "bus1": ["b", "d"], "length": 70, "diameter": 0.6}
    n.hcng.add("Pipeline", ["a-b", "c-d"], cells=[1, 3], velocity_max=[9, np.nan], **pipes)
    n.hcng.add("Compressor", "boost", bus0="b", bus1="c", drive="gas")
    n.hcng.add("Resistor", "filter", bus0="d", bus1="e", drag_factor=30, diameter=0.4)
    n.add("Carrier", ["AC", "heat"])
    n.add("Bus", ["grid", "heat"], carrier=["AC", "heat"])
    plant = {"bus0": "e", "bus1": "grid", "heat_bus": "heat", "marginal_cost": 2}
    n.hcng.add("GasTurbine", "plant", p_nom_el=500, **plant)
    n.add("Generator", ["oil", "boiler"], bus=["grid", "heat"], p_nom=900, marginal_cost=[250, 40])
    n.add("Load", ["power", "heat"], bus=["grid", "heat"], p_set=[600, 900])
    n.add("Load", "town", bus="e", p_set=2200 + 700 * np.sin(hour))
    n.add("Generator", "supply", bus="a", p_nom=9000, marginal_cost=30 + hour)
    return n


@pytest.mark.slow
def test_one_injection_at_a_held_share_costs_what_the_fixed_blend_does():
    fixed, n = solved(_tight_day(0.2)), _tight_day(0.0)
    inject(n, "a", price=30 + np.arange(6))
    n.buses.loc["a", ["h2_min", "h2_max"]] = 0.2
    tracked(n)
    assert fixed.generators_t.p["oil"].max() > 101  # the gas network holds the turbine back
    assert n.objective == pytest.approx(fixed.objective, rel=2e-5)
    assert n.buses_t.h2_fraction["e"].to_numpy() == pytest.approx(0.2, abs=1e-5)
    for result in ("wobbe_index", "co2_intensity"):
        assert n.buses_t[result]["e"].to_numpy() == pytest.approx(fixed.buses_t[result]["e"], 1e-5)
    ratio = -n.links_t.p1["plant"].sum() / n.links_t.p0["plant"].sum()
    assert ratio == pytest.approx((3.031 * 0.8 + 1.019 * 0.2) * 3.6 / Gas(0.2).lhv, rel=1e-5)
    by_carrier = n.statistics.energy_balance().groupby(level="bus_carrier").sum()
    assert by_carrier.abs().max() < 0.05
    assert n.statistics.opex().sum() == pytest.approx(n.objective, rel=1e-6)


@pytest.fixture(scope="module")
def reversing():
    return tracked(ring())


def test_both_gases_are_conserved_while_flows_reverse(reversing):
    flow = reversing.links_t.p0[["a-b", "b-c", "c-d", "d-a"]]
    assert ((flow.min() < -10) & (flow.max() > 10)).any()
    entered, left = books(reversing)
    assert left == pytest.approx(entered, rel=1e-5)
    assert reversing.buses_t.h2_fraction["d"].max() == pytest.approx(0.04, abs=1e-5)
    assert reversing.stores_t.h2_fraction["cavern"].between(0.001, 0.04 + 1e-5).all()


@pytest.mark.parametrize(("seed", "linepack"), [(1, "total"), (2, "steady")])
def test_both_gases_are_conserved_in_the_other_line_pack_modes(seed, linepack):
    entered, left = books(tracked(ring(6, seed), linepack=linepack))
    assert left == pytest.approx(entered, rel=1e-5)


@pytest.fixture(scope="module")
def reopened(reversing, tmp_path_factory):
    path = tmp_path_factory.mktemp("tracked") / "ring.nc"
    reversing.export_to_netcdf(path)
    return pypsa.Network(path)


def test_results_pass_the_check_after_netcdf(reversing, reopened):
    assert reopened.hcng.check()
    assert reopened.links_t.h2_cell_3["b-c"].equals(reversing.links_t.h2_cell_3["b-c"])


@pytest.mark.parametrize(
    ("table", "series", "name", "equation"),
    [
        ("buses_t", "h2_fraction", "b", "hydrogen balance"),
        ("links_t", "h2_fraction", "a-b", "hydrogen transport"),
        ("links_t", "h2_fraction", "b-c", "pipe blend"),
        ("links_t", "h2_cell_2", "b-c", "hydrogen transport"),
        ("stores_t", "h2_fraction", "cavern", "hydrogen in stores"),
        ("buses_t", "h2_fraction", "d", "hydrogen limit"),
        ("buses_t", "wobbe_index", "a", "Wobbe index"),
    ],
)
def test_the_check_finds_a_wrong_blend(reopened, monkeypatch, table, series, name, equation):
    wrong = getattr(reopened, table)[series].copy()
    wrong[name] += np.resize([0.001, 0.002], len(wrong))
    monkeypatch.setitem(getattr(reopened, table), series, wrong)
    assert not reopened.hcng.check().table.ok[equation]


def test_a_step_arrives_after_line_pack_over_flow():
    n = one_pipe(40, 0.0, cells=20)
    n.snapshot_weightings *= 0.25
    inject(n, "a", p_nom=100, p_min_pu=1)
    start = {"initial_pressure": {"a": 60, "b": 56.39}, "initial_h2_fraction": 0, "restore": False}
    tracked(n, **start)
    arriving = n.buses_t.h2_fraction["b"] / n.buses_t.h2_fraction["a"].iloc[-1]
    half_way = np.interp(0.5, arriving, 0.25 * np.arange(1, 41))
    assert half_way == pytest.approx(n.links_t.linepack["a-b"].mean() / 6000, rel=0.03)
    assert arriving.iloc[7] < 0.01 and arriving.iloc[-1] > 0.99
    assert n.hcng.check()


def test_every_source_brings_its_own_gas():
    """One steady snapshot. Each island ends in a load whose blend has a closed form."""
    n = network(1, 0.1)
    n.add("Carrier", ["AC", "plain", "load shedding"])
    n.add("Bus", ["grid", "hydrogen", "methane"], carrier=["AC", "plain", "plain"])
    n.add(
        "Generator", ["grid", "hydrogen", "methane"], bus=["grid", "hydrogen", "methane"], p_nom=999
    )
    ends = ["electrolyzer", "methanator", "zone", "link", "stated", "load", "unit", "store", "shed"]
    n.hcng.add("GasBus", [*ends, "rich", "dead end", "alone"], pressure_min=30, pressure_max=60)
    n.add("Load", ends, bus=ends, p_set=100)
    n.add("Generator", ends, bus=ends, p_nom=100, marginal_cost=30, h2_fraction=0.3)
    n.add("Generator", "rich", bus="rich", p_nom=100, h2_fraction=0.6)
    n.hcng.add("Electrolyzer", "e", bus0="grid", bus1="electrolyzer", p_nom=40, efficiency=0.5)
    n.hcng.add("Methanator", "m", bus0="hydrogen", bus1="methanator", p_nom=25, efficiency=0.8)
    n.hcng.add("MixingZone", "z", bus_gas="methane", bus_h2="hydrogen", bus="zone", p_nom=20)
    n.add("Link", "l", bus0="rich", bus1="link", p_nom=25, efficiency=0.8, carrier="plain")
    n.add("Link", "s", bus0="methane", bus1="stated", p_nom=20, h2_fraction=0.05, carrier="plain")
    n.add("Load", "biogas", bus="load", p_set=-20)
    n.add("StorageUnit", "u", bus="unit", p_nom=20, max_hours=2, state_of_charge_initial=40)
    n.add("Store", "t", bus="store", e_nom=50, e_initial=20)
    n.add("Generator", "unserved", bus="shed", p_nom=20, carrier="load shedding")
    n.hcng.add("Pipeline", "spur", bus0="dead end", bus1="link", length=5, diameter=0.3)
    tracked(n, initial_h2_fraction={"t": 0.5})
    second = pd.Series([1, 0, 0.1, 0.6, 0.05, 0.1, 0.1, 0.5, 0.3], ends)
    found = n.buses_t.h2_fraction.iloc[0]
    expected = 0.8 * by_energy(0.3) + 0.2 * by_energy(second)
    assert by_energy(found[ends]).to_numpy() == pytest.approx(expected, abs=1e-5)
    assert found[["dead end", "alone"]].tolist() == pytest.approx([found["link"], 0.1])
    assert np.isnan(found["grid"])


def test_limits_by_snapshot_and_the_price_of_hydrogen():
    n = inject(line(3), "b", price=10)
    wobbe, density = Gas(0.15).wobbe_index, Gas(0.08).relative_density
    n.buses_t["h2_max"] = pd.DataFrame({"c": [0.1, 1, 1]}, n.snapshots)
    n.buses_t["wobbe_min"] = pd.DataFrame({"c": [40, wobbe, 40]}, n.snapshots)
    n.buses_t["relative_density_min"] = pd.DataFrame({"b": [0.1, 0.1, density]}, n.snapshots)
    tracked(n, linepack="steady")
    share = by_energy(np.array([0.1, 0.15, 0.08]))
    assert n.links_t.p0["injection"].to_numpy() == pytest.approx(4000 * share, rel=1e-4)
    price = n.buses_t.marginal_price["c"].to_numpy()
    assert price == pytest.approx(30 * (1 - share) + 10 * share, rel=1e-3)


@pytest.mark.parametrize("options", [{}, {"solver_name": "highs", "linepack": "steady"}])
def test_a_site_on_a_spur_starts_from_standstill(options):
    n, available = line(4, loads=(0, 0, 3000)), np.array([1, 0, 0.1, 0.5])
    n.hcng.add("GasBus", ["site", "bend"], pressure_min=30, pressure_max=50)
    spur = {"bus0": ["site", "c"], "bus1": "bend", "length": 10, "diameter": 0.2}
    n.hcng.add("Pipeline", ["outer", "inner"], **spur)
    n.buses.loc["c", "h2_max"] = 0.2
    tracked(inject(n, "site", price=29, p_nom=100, p_max_pu=available), **options)
    assert n.links_t.p0["injection"].to_numpy() == pytest.approx(100 * available, abs=0.01)


def test_an_idle_supply_on_a_spur_dilutes_just_enough():
    n = line(loads=(0, 0, 1000))
    n.generators.loc["supply", "h2_fraction"] = 0.3
    n.buses.loc["c", "h2_max"] = 0.2
    n.hcng.add("GasBus", ["well", "bend"], pressure_min=30, pressure_max=70)
    n.hcng.add("Pipeline", ["p", "q"], bus0=["well", "b"], bus1="bend", length=10, diameter=0.4)
    n.add("Generator", "dear", bus="well", p_nom=2000, marginal_cost=50)
    cheap = tracked(n).generators_t.p["supply"].item()
    assert cheap == pytest.approx(1000 * by_energy(0.2) / by_energy(0.3), rel=1e-4)


def test_co2_ports_count_the_local_natural_gas():
    n = inject(line(loads=(0, 0, 0), h2_fraction=0.1), "b", p_nom=200, p_min_pu=1)
    n.add("Carrier", ["heat", "co2"])
    n.add("Bus", ["heat", "air"], carrier=["heat", "co2"], hcng_co2=[0, 1])
    n.add("Store", "air", bus="air", e_nom=1e6)
    ports = {"bus0": "c", "bus1": "heat", "bus2": "air", "efficiency2": 0.2}
    n.add("Link", "boiler", p_nom=2000, carrier="heat", **ports)
    n.add("Load", "heat", bus="heat", p_set=1000)
    tracked(n)
    assert n.stores_t.e["air"].item() == pytest.approx(0.2 * 800 * (1 - by_energy(0.1)), rel=1e-5)


def test_scenarios_are_tracked_apart():
    n = inject(line(3, cells=2), "b")
    n.add("Store", "cavern", bus="c", e_nom=100, e_cyclic=True)
    n.set_scenarios({"strict": 0.5, "lax": 0.5})
    n.buses.loc[[("strict", "c"), ("lax", "c")], "h2_max"] = [0.05, 0.2]
    tracked(n, linepack="steady")
    found = n.buses_t.h2_fraction.xs("c", axis=1, level="name").max()
    assert found[["strict", "lax"]].tolist() == pytest.approx([0.05, 0.2], abs=1e-5)


def test_a_forced_injection_beyond_the_limit_is_not_ok():
    n = inject(line(), "b", p_nom=500, p_min_pu=1)
    n.buses.loc["c", "h2_max"] = 0.2
    assert n.hcng.optimize(blending="tracked") == ("warning", "infeasible")
    assert "h2_fraction" not in n.buses_t


def _plain_link(n):
    n.add("Link", "mystery", bus0="injection bus", bus1="a", p_nom=10, carrier="hydrogen")


def _out_of_reach(n):
    n.buses.loc["c", "wobbe_min"] = 56


def _storage(n):
    n.hcng.add("HydrogenStorage", "tank", bus="c", e_nom=10)


@pytest.mark.parametrize(
    ("change", "options", "words"),
    [
        (_plain_link, {}, "'mystery': tracked blending cannot tell which gas"),
        (_out_of_reach, {}, "GasBus 'c': no gas that can reach it .* wobbe_min = 56"),
        (_storage, {}, "'tank': bus must hold pure hydrogen"),
        (None, {"initial_h2_fraction": 20}, "initial_h2_fraction is 20"),
        (None, {"initial_h2_fraction": {"x": 0.1}}, "initial_h2_fraction names 'x'"),
    ],
)
@pytest.mark.slow
def test_what_cannot_be_tracked_is_refused(change, options, words):
    n = inject(line(2), "b")
    if change:
        change(n)
    with pytest.raises(ValueError, match=words):
        n.hcng.optimize(blending="tracked", **options)
    assert not n.is_solved
