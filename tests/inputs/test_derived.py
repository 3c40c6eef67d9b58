"""A derived value is never taken for the user's, nor the user's for a derived one."""

import numpy as np
import pytest
from existing_models import refused
from support import one_pipe, solved


def _station(hours=2):
    n = one_pipe(hours, demand=1000, inlet=None)
    n.add("Bus", ["power", "h2", "natural"])
    n.add(
        "Generator",
        ["power", "h2", "natural"],
        bus=["power", "h2", "natural"],
        p_nom=5000,
        marginal_cost=[90, 50, 10],
    )
    n.hcng.add("GasBus", "field", pressure_min=30, pressure_max=45)
    return n


def test_what_was_not_built_stays_unbuilt_and_what_was_keeps_its_size():
    n = _station()
    n.add("Generator", "field", bus="field", p_nom=5000, marginal_cost=10)
    n.add("Load", "power", bus="power", p_set=100)
    dear = {"p_nom_extendable": True, "capital_cost": 1000}
    n.hcng.add("Compressor", "k", bus0="field", bus1="b", **dear)
    n.hcng.add("MixingZone", "z", bus_gas="natural", bus_h2="h2", bus="a", **dear)
    n.hcng.add("GasTurbine", "t", bus0="b", bus1="power", p_nom_el=0, p_nom_extendable=True)
    n.links.loc["t", "capital_cost"] = 0.1
    n.generators.loc["power", "marginal_cost"] = 200
    solved(n).optimize.fix_optimal_capacities()
    n.hcng.set_gas(h2_fraction=0.1)
    assert n.links.p_nom["k"] == n.processes.p_nom["z"] == 0
    assert n.hcng.gas_turbines.p_nom_el["t"] == pytest.approx(100, rel=1e-5)
    np.testing.assert_allclose(solved(n).generators_t.p[["field", "natural"]], 0, atol=1e-6)


def test_a_fixed_dispatch_repeats_itself_through_a_mixing_zone():
    n = _station()
    n.hcng.add("MixingZone", "z", bus_gas="natural", bus_h2="h2", bus="a")
    cost = solved(n).objective
    n.optimize.fix_optimal_dispatch()
    assert solved(n).objective == pytest.approx(cost)
    np.testing.assert_allclose(n.c.processes.dynamic.p["z"].sum(), 2000, rtol=1e-6)


@pytest.mark.parametrize(
    ("table", "name", "column", "value", "mend"),
    [
        ("links", "k", "efficiency", 0.8, "fuel_share"),
        ("links", "k", "p_min_pu", -1.0, "bypass or reversible"),
        ("links", "m", "efficiency2", -0.3, "power_share"),
        ("links", "e", "efficiency2", -0.3, "compression_share"),
        ("processes", "z", "rate2", -0.5, "h2_fraction"),
        ("processes", "z", "p_min_pu", -1.0, "unmix"),
        ("storage_units", "s", "p_min_pu", -0.2, "charge_rate"),
        ("storage_units", "s", "state_of_charge_initial", 3.0, "level_start"),
        ("storage_units", "s", "cyclic_state_of_charge", True, "level_start"),
    ],
)
def test_an_edit_of_a_derived_column_is_refused_by_name(full, table, name, column, value, mend):
    n = full.copy()
    getattr(n, table).loc[name, column] = value
    n.hcng.set_gas(h2_fraction=0.1)  # an edit outlives other changes
    with refused(n, repr(name), column, mend):
        n.hcng.optimize()


@pytest.fixture(scope="module")
def full():
    n = _station()
    n.hcng.add("Compressor", "k", bus0="field", bus1="b", fuel_share=0.01)
    n.hcng.add("MixingZone", "z", bus_gas="natural", bus_h2="h2", bus="a")
    n.hcng.add("Electrolyzer", "e", bus0="power", bus1="h2", p_nom=9, compression_share=0.1)
    n.hcng.add("Methanator", "m", bus0="h2", bus1="natural", power_bus="power", power_share=0.1)
    n.hcng.add("HydrogenStorage", "s", bus="h2", e_nom=10, level_start=0.5, level_end=0.2)
    return n


def test_attributes_still_drive_their_columns_after_new_snapshots_and_a_file(full, tmp_path):
    n = full.copy()
    n.c.processes.dynamic["h2_max"] = n.c.processes.dynamic["p"].assign(z=[0.1, 0.2])
    n.hcng.set_gas()
    n.export_to_netcdf(tmp_path / "n.nc")
    n = type(n)(tmp_path / "n.nc")
    n.set_snapshots(n.snapshots[1:])
    n.links.loc["k", "fuel_share"] = 0.02
    n.c.processes.dynamic["h2_max"].loc[:, "z"] = 1.0
    n.hcng.set_gas()
    assert n.links.efficiency["k"] == pytest.approx(1 / 1.02)
    assert n.get_switchable_as_dense("Process", "rate2")["z"].item() == -1


def test_the_users_own_limits_and_ports_stay():
    n = _station()
    n.hcng.add("Valve", "v", bus0="field", bus1="b", p_nom=10, p_max_pu=[0.5, 1])
    n.hcng.add("Compressor", "k", bus0="field", bus1="b", bypass=True, p_min_pu=0)
    n.hcng.add("Electrolyzer", "e", bus0="power", bus1="h2", bus2="power", efficiency2=-0.05)
    n.hcng.add("GasTurbine", "t", bus0="b", bus1="power", p_nom_el=9, ramp_limit_up=0.5)
    n.links_t.ramp_limit_up["t"] = [0.1, 0.3]
    n.hcng.set_gas(h2_fraction=0.1)
    assert n.links_t.p_max_pu["v"].tolist() == [0.5, 1]
    assert n.links.p_min_pu["k"] == 0
    assert n.links.efficiency2["e"] == -0.05
    assert n.links_t.ramp_limit_up["t"].tolist() == [0.1, 0.3]


def test_an_edit_of_all_stores_leaves_line_pack_alone(caplog):
    n = one_pipe(2, price=[20, 40], inlet=None)
    n.stores["standing_loss"], n.stores["e_nom_extendable"] = 0.01, True
    assert solved(n).generators_t.p["supply"].sum() == pytest.approx(12_000)
    assert "standing_loss has no effect" in caplog.text
