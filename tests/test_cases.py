from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import DATA, needs_data, solved

from pypsa_hcng import cases

NETWORKS = Path(__file__).parents[1] / "networks"
RUNS = [(name, share) for name in ("six-bus", "rts24-belgian20") for share in (0, 0.2)]


@cache
def day(name, share):
    return solved(cases.load(name, share))


def test_every_folder_is_a_case_with_a_readme():
    assert sorted(cases.names()) == sorted(p.parent.name for p in NETWORKS.glob("*/README.md"))


@pytest.mark.parametrize(("name", "share"), RUNS)
@pytest.mark.slow
def test_energy_balance_closes_and_pressure_limits_are_reached(name, share, caplog):
    n = day(name, share)
    assert not caplog.records
    balance = n.statistics.energy_balance(groupby="bus", groupby_time=False, round=9)
    assert balance.groupby(level="bus").sum().abs().max().max() < 0.01
    limits = n.hcng.gas_buses
    pressure = n.buses_t.pressure[limits.index]
    assert (pressure - limits.pressure_min).min().min() == pytest.approx(0, abs=1e-4)
    assert (pressure - limits.pressure_max).max().max() == pytest.approx(0, abs=1e-4)


def test_wider_pressure_limits_lower_the_cost():
    n = cases.load("six-bus", 0.2)
    n.buses.loc[n.hcng.gas_buses.index, "pressure_min"] -= 3
    assert solved(n).objective < 0.999 * day("six-bus", 0.2).objective


@pytest.mark.parametrize(
    ("name", "co2", "bill", "saving", "wheeled"),
    [("six-bus", 19520, 5.16e6, (11, 13), 20), ("rts24-belgian20", 70940, 18.42e6, (9, 11), 100)],
)
def test_cases_have_the_size_of_the_papers(name, co2, bill, saving, wheeled):
    plain, blended = (day(name, share).hcng.indicators() for share in (0, 0.2))
    assert plain.co2_emissions == pytest.approx(co2, rel=0.02)
    assert plain.gas_cost == pytest.approx(bill, rel=0.02)
    assert saving[0] < 100 * (1 - blended.gas_cost / plain.gas_cost) < saving[1]
    assert blended.wheeling_cost == pytest.approx(27.3 * 24 * wheeled)


def test_no_hydrogen_means_no_station():
    n = day("six-bus", 0)
    assert n.generators.active.to_dict() == {"gas purchase": True, "wind": False, "solar": False}
    assert not n.links.active[["wheeling", "electrolyzer", "methanator"]].any()
    figures = n.hcng.indicators()
    assert figures.curtailment_cost == figures.wheeling_cost == 0
    assert np.isnan(figures.renewable_use)


def test_cost_terms_follow_from_the_tables_and_the_dispatch():
    n = day("six-bus", 0.2)
    p, p0 = n.generators_t.p.sum(), n.links_t.p0.sum()
    price = 53 * pd.read_csv(NETWORKS / "six-bus" / "profiles.csv").gas_price.to_numpy()
    stored = n.storage_units_t.p_store.sum().sum() + n.storage_units_t.p_dispatch.sum().sum()
    devices = p0[["electrolyzer", "methanator", "turbine 1", "turbine 6"]] @ [8, 5, 4.5, 5]
    mixed = -n.c.processes.dynamic.p1.sum().sum()
    expected = {
        "gas_cost": n.generators_t.p["gas purchase"] @ price,
        "co2_cost": 23.9 * 0.1974 * p["gas purchase"],
        "maintenance_cost": 10 * p.wind + 8 * p.solar + devices + stored + 0.1 * mixed,
        "wheeling_cost": 27.3 * p0.wheeling,
    }
    figures = n.hcng.indicators()
    assert figures[list(expected)].to_dict() == pytest.approx(expected)
    assert sum(expected.values()) == pytest.approx(n.objective, rel=1e-7)


def test_delivery_capacity_follows_heating_value_and_throughput():
    """The same energy needs more volume; the station's power spares some turbine gas."""
    n, plain = day("six-bus", 0.2), day("six-bus", 0)
    volume = 802.6 / (0.8 * 802.6 + 0.2 * 241.8)
    energy = n.c.processes.dynamic.p1.sum().sum() / plain.c.processes.dynamic.p1.sum().sum()
    gamma = n.hcng.indicators(plain).relative_delivery_capacity
    assert gamma == pytest.approx(100 * (2 - volume * energy), abs=0.5)


@pytest.mark.parametrize(
    ("name", "before", "after"),
    [("six-bus", 0, 0.2), ("six-bus", 0.2, 0), ("low-pressure-37", 0, 0.1)],
)
@pytest.mark.slow
def test_changing_the_share_equals_building_afresh(name, before, after):
    changed, fresh = cases.load(name, before), cases.load(name, after)
    changed.hcng.set_gas(h2_fraction=after)
    assert changed.equals(fresh, log_mode="verbose")


def test_a_solved_case_solves_again_at_another_share():
    n = day("six-bus", 0.2).copy()
    n.hcng.set_gas(h2_fraction=0)
    with pytest.raises(ValueError, match="Solve it again"):
        n.hcng.indicators()
    afresh = day("six-bus", 0).hcng.indicators()
    assert solved(n).hcng.indicators().to_dict() == pytest.approx(
        afresh.to_dict(), rel=1e-5, abs=0.1, nan_ok=True
    )


def test_days_repeat_every_profile():
    n = cases.load("six-bus", 0.2, days=3)
    assert len(n.snapshots) == 72
    for frame in (n.loads_t.p_set, n.generators_t.p_max_pu, n.generators_t.marginal_cost):
        assert frame.iloc[:24].std().min() > 0
        np.testing.assert_array_equal(frame, np.tile(frame.iloc[:24], (3, 1)))


def test_the_gas_network_alone_buys_at_its_sources():
    n, whole = cases.load("rts24-belgian20", 0.2, gas_only=True), day("rts24-belgian20", 0.2)
    assert list(n.buses.index) == list(whole.hcng.gas_buses.index)
    assert list(n.generators.bus) == list(whole.hcng.mixing_zones.bus)
    assert n.hcng.gas_turbines.empty
    assert len(n.loads) == 9


@needs_data("belgian20", "rts24_24h")
def test_published_figures_are_entered_correctly():
    n = day("rts24-belgian20", 0)
    arcs, pipes = pd.read_csv(DATA / "belgian20" / "arcs.csv"), n.hcng.pipelines
    np.testing.assert_allclose(pipes.length, arcs.length_km)
    np.testing.assert_allclose(pipes.diameter * 1000, arcs.diameter_mm)
    lines = pd.read_csv(DATA / "rts24_24h" / "lines.csv")
    published = lines.set_index(
        "bus " + lines.from_bus.astype(str) + "bus " + lines.to_bus.astype(str)
    )
    ours = pd.concat([n.lines, n.transformers])
    np.testing.assert_allclose(
        100 * ours.x_pu_eff, published.x_pu[ours.bus0 + ours.bus1], rtol=1e-4
    )
    assert n.loads_t.p_set.filter(like="power").sum(axis=1).max() == pytest.approx(2850)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"name": "sixbus"}, "did you mean 'six-bus'"),
        ({"name": "six-bus", "h2_fraction": 20}, "0.2 for 20 %"),
        ({"name": "six-bus", "days": 0}, "days is 0"),
        ({"name": "six-bus", "days": 1.5}, "days is 1.5"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        cases.load(**arguments)
