"""Contingencies against closed forms."""

import numpy as np
import pytest
from existing_models import refused, state_of
from support import one_pipe, solved

GAS = 8.314462618 * 288.15 / 16.0425e-3  # J/kg of ideal methane
MJ_PER_KG = 802.6 / 16.0425


def resistance(diameter, length=80e3):
    """bar² per MW², by Weymouth's equation."""
    return 0.01 * length * GAS / (diameter * (np.pi * diameter**2 / 4) ** 2) / MJ_PER_KG**2 / 1e10


def ideal(*arguments, **pipe):
    n = one_pipe(*arguments, **pipe)
    n.hcng.set_gas(compressibility=1.0)
    return n


def test_line_pack_carries_the_load_for_its_usable_content_over_the_load():
    n = ideal(12, 0.0, 1500.0, inlet=None)
    n.buses_t["pressure_set"] = n.buses_t.v_ang.assign(a=[60.0] * 2 + [np.nan] * 10)
    n.generators["p_set"] = 1500.0
    before = state_of(n)
    row = n.hcng.contingencies("supply", start=n.snapshots[2]).loc["supply"]
    assert all(frame.equals(state_of(n)[key]) for key, frame in before.items() if key != "meta")
    per_bar = np.pi * 0.45**2 * 80e3 * 1e5 / GAS * MJ_PER_KG / 3600
    usable = per_bar * ((60 + np.sqrt(60**2 - resistance(0.9) * 1500**2)) / 2 - 35)
    assert row.survival_hours == pytest.approx(usable / 1500, rel=5e-3)
    assert row.unserved_gas == pytest.approx(10 * 1500 - usable, rel=5e-3)
    assert abs(row.pressure_margin) < 1e-3 and row.condition == "optimal"
    short = n.hcng.contingencies("supply", start=2, hours=3).loc["supply"]
    assert short.unserved_gas == 0 and short.survival_hours == np.inf


def test_survival_sheds_no_power_to_save_gas():
    n = ideal(8, 0.0, 500.0)
    n.add("Store", "cavern", bus="b", e_nom=4500, e_initial=4500, marginal_cost=99)
    n.add("Bus", "city")
    n.add("Load", "lights", bus="city", p_set=200)
    n.hcng.add("GasTurbine", "ocgt", bus0="b", bus1="city", p_nom_el=200, efficiency=0.4)
    row = n.hcng.contingencies("a-b", start=0, linepack="steady").loc["a-b"]
    assert 4 <= row.survival_hours <= 4.5  # the stock lasts for 4.5 h at 1000 MW
    assert (row.unserved_gas, row.unserved_power) == pytest.approx((0, 1400), abs=0.1)


def twins():
    n = ideal(2, 0.0, 3000.0)
    n.hcng.add("Pipeline", "thin", bus0="a", bus1="b", length=80, diameter=0.4, friction=0.01)
    n.add("Bus", "city")
    n.add("Load", "lights", bus="city", p_set=100)
    n.hcng.add(
        "GasTurbine", "ccgt", bus0="b", bus1="city", p_nom_el=200, efficiency=0.5, p_min_pu=0.4
    )
    return n


@pytest.mark.parametrize("workers", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_each_pipe_and_supply_for_the_whole_horizon(workers):
    table = twins().hcng.contingencies(workers=workers)
    assert table.kind.to_dict() == {"a-b": "Pipeline", "thin": "Pipeline", "supply": "Generator"}
    most = np.sqrt((60**2 - 30**2) / resistance(0.4))
    assert table.unserved_gas.tolist() == pytest.approx([2 * (3000 - most), 0, 6000], rel=1e-3)
    assert table.unserved_power.tolist() == pytest.approx([200, 0, 200], rel=1e-4)
    margin = np.sqrt(60**2 - resistance(0.9) * 3200**2) - 30
    assert table.pressure_margin[["a-b", "thin"]].tolist() == pytest.approx([0, margin], abs=0.01)
    assert table.survival_hours.tolist() == pytest.approx([0, np.inf, 0], abs=1e-3)


def test_free_pressures_are_kept_as_high_as_possible():
    n = ideal(1, 0.0, 3000.0, inlet=None)
    n.add("Generator", "second", bus="a", p_nom=5000, marginal_cost=50)
    margin = n.hcng.contingencies("supply").pressure_margin.item()
    assert margin == pytest.approx(np.sqrt(70**2 - resistance(0.9) * 3000**2) - 35, abs=0.01)


def test_a_case_that_fails_loses_no_other():
    n = twins()
    n.hcng.add("GasBus", "farm", pressure_min=30, pressure_max=70)
    n.hcng.add("Pipeline", "spur", bus0="farm", bus1="b", length=5, diameter=0.3)
    n.add("Load", "must run", bus="farm", p_set=-50)
    table = n.hcng.contingencies(["spur", "thin"])
    assert table.condition.tolist() == ["infeasible", "optimal"]
    assert "cannot get rid of" in table.message["spur"] and np.isnan(table.unserved_gas["spur"])
    assert (n.hcng.contingencies("thin", time_limit=0).condition == "time_limit").all()


def test_storage_starts_where_the_undisturbed_dispatch_left_it():
    n = ideal(4, 0.0, 1000.0, price=[10, 50, 50, 10])
    n.add("Store", "cavern", bus="b", e_nom=1500, e_cyclic=True)
    level = solved(n, linepack="steady").stores_t.e["cavern"].iloc[0]
    table = n.hcng.contingencies("a-b", start=1, linepack="steady")
    assert level == pytest.approx(1500) and table.survival_hours.item() == pytest.approx(
        1.5, rel=1e-3
    )


def test_mistakes():
    n = twins()
    for arguments, message in (
        ({"components": "thinn"}, "did you mean 'thin'?"),
        ({"start": "2031-01-01"}, "give a snapshot from"),
        ({"start": 1, "hours": 0.4}, "within a snapshot"),
        ({"linepak": "steady"}, "did you mean 'linepack'?"),
    ):
        with refused(n, message):
            n.hcng.contingencies(**arguments)


@pytest.mark.slow
def test_shedding_is_no_supply_and_contracts_give_way():
    n = twins()
    n.add("Bus", "heat", carrier="heat")
    n.add("Load", "heat", bus="heat", p_set=90)
    n.add("Link", "heat pump", bus0="city", bus1="heat", p_nom=50, efficiency=3, p_min_pu=0.2)
    n.add("Generator", "own", bus="city", carrier="load", p_nom=1e5, marginal_cost=3000)
    n.add("Generator", "export", bus="b", p_nom=100, p_min_pu=-1, p_max_pu=-1)
    n.add("Bus", "LNG")
    n.generators.loc["supply", "bus"] = "LNG"
    n.add("Link", "terminal", bus0="LNG", bus1="a", p_nom=1e4)
    row = n.hcng.contingencies(workers=1).loc["terminal"]
    assert (row.unserved_gas, row.unserved_power, row.unserved_other) == pytest.approx(
        (6200, 200, 180)
    )
