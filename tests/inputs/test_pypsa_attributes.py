"""Each of PyPSA's attributes works on a gas component, or is refused by name."""

import numpy as np
import pandas as pd
import pytest
from existing_models import refused
from support import network, one_pipe, solved

from pypsa_hcng.network import tables

CURVE = {0.0: 0.5, 0.2: 0.8, 1.0: 0.6}
#: Attributes that PyPSA's optimisation does not read, or that mean on our rows what they always do.
AS_IN_PYPSA = """
name type carrier control q_set weight terrain_factor length bus bus0 bus1 active build_year
lifetime p_nom_min p_nom_max p_nom_set capital_cost overnight_cost discount_rate fom_cost
marginal_cost_quadratic stand_by_cost start_up_cost shut_down_cost min_up_time min_down_time
up_time_before down_time_before ramp_limit_start_up ramp_limit_shut_down p_init maintenance_duration
maintenance_pu maintenance_events cyclic_delay cyclic_delay0 cyclic_delay1 p_dispatch_set
p_store_set spill_cost marginal_cost_storage state_of_charge_set inflow efficiency_store
efficiency_dispatch
"""
#: Attributes with a rule of ours, and a test here, in test_derived.py or in test_outages.py.
WITH_A_RULE = """
p_nom p_nom_extendable p_nom_mod p_set p_min_pu p_max_pu efficiency marginal_cost committable
maintainable ramp_limit_up ramp_limit_down delay delay0 delay1 rate0 rate1 sign max_hours
standing_loss state_of_charge_initial state_of_charge_initial_per_period cyclic_state_of_charge
cyclic_state_of_charge_per_period
"""


@pytest.mark.parametrize("component", ["Link", "Process", "StorageUnit"])
def test_pypsa_has_no_attribute_that_was_not_considered(component):
    assert tables.inputs(network(), component) <= {*AS_IN_PYPSA.split(), *WITH_A_RULE.split()}


@pytest.fixture(scope="module")
def base():
    n = one_pipe(2, demand=1000)
    n.add("Bus", ["power", "h2", "natural"])
    return n


ENDS = {"bus0": "a", "bus1": "b"}
PIPE = ENDS | {"length": 9, "diameter": 0.5}
ZONE = {"bus_gas": "natural", "bus_h2": "h2", "bus": "a"}
TURBINE = {"bus0": "b", "bus1": "power", "efficiency": CURVE}


@pytest.mark.parametrize(
    ("kind", "attributes", "named"),
    [
        ("Pipeline", PIPE | {"marginal_cost": -1}, "marginal_cost below 0"),
        ("Pipeline", PIPE | {"marginal_cost": {0: 1, 1: 2}, "p_nom": 9}, "piecewise marginal_cost"),
        ("Pipeline", PIPE | {"bus2": "power", "efficiency2": -0.01}, "bus2"),
        ("Pipeline", PIPE | {"delay": 1}, "delay"),
        ("Valve", ENDS | {"efficiency": CURVE, "p_nom": 9}, "efficiency"),
        ("Valve", ENDS | {"p_max_pu": 0.5}, "p_max_pu is per unit of p_nom"),
        ("Regulator", ENDS | {"ramp_limit_up": 0.1}, "ramp_limit_up is per unit"),
        ("Regulator", ENDS | {"p_min_pu": -1}, "p_min_pu"),
        ("Compressor", ENDS | {"committable": True}, "committable is per unit"),
        ("Compressor", ENDS | {"maintainable": True, "p_nom": 9}, "maintainable"),
        ("Resistor", ENDS | {"pressure_loss": 1, "committable": True, "p_nom": 9}, "committable"),
        ("MixingZone", ZONE | {"delay1": 1}, "delay1"),
        ("MixingZone", ZONE | {"p_min_pu": 0.3}, "p_min_pu is per unit"),
        ("Electrolyzer", {"bus0": "power", "bus1": "h2", "p_min_pu": -1}, "p_min_pu"),
        ("Electrolyzer", {"bus0": "power", "bus1": "h2", "efficiency": {0: 60, 1: 70}}, "curve"),
        ("GasTurbine", TURBINE | {"p_nom_el": 9}, "p_nom_el"),
        ("GasTurbine", TURBINE | {"p_nom": 9, "heat_bus": "h2"}, "heat"),
        ("HydrogenStorage", {"bus": "h2", "sign": 1e-3}, "sign"),
    ],
)
def test_what_cannot_work_is_refused_by_name(base, kind, attributes, named):
    n = base.copy()
    with pytest.raises(ValueError, match=f"'x'.*{named}"):
        n.hcng.add(kind, "x", **attributes)
        n.hcng.optimize()


def test_series_that_pypsa_ignores_and_lines_on_gas_are_refused(base):
    n = base.copy()
    n.links_t["active"] = pd.DataFrame({"a-b": [True, False]}, n.snapshots)
    n.generators_t["p_nom"] = pd.DataFrame({"supply": [1.0, 2.0]}, n.snapshots)
    n.add("Line", "wire", bus0="a", bus1="power", x=0.1)
    n.add("Link", "feed", bus0="natural", bus1="a", p_nom=9, h2_fraction=0.0)
    with refused(n, "'a-b': active", "in_service", "'supply': p_nom", "'wire'", "'feed': its h2_"):
        n.hcng.optimize()


def test_a_tariff_is_paid_in_both_directions_on_every_kind():
    n = one_pipe(2, h2_fraction=0, demand=1000, bus0="b", bus1="a", marginal_cost=[2, 3])
    n.hcng.add("GasBus", ["c", "d", "e"], pressure_min=30, pressure_max=60)
    n.hcng.add("Valve", "v", bus0="c", bus1="b", marginal_cost=0.5)
    n.hcng.add("Resistor", "r", bus0="d", bus1="c", pressure_loss=1, marginal_cost=0.25)
    n.hcng.add("Compressor", "k", bus0="e", bus1="d", reversible=True, marginal_cost=0.125)
    n.add("Bus", ["h2", "town"])
    zone = {"bus_gas": "town", "bus_h2": "h2", "bus": "e", "reversible": True}
    n.hcng.add("MixingZone", "z", marginal_cost=4, **zone)
    n.loads.loc["demand", "bus"] = "town"
    tariffs = 5000 + 2000 * 4.875
    assert solved(n).objective == pytest.approx(60_000 + tariffs)
    assert n.hcng.indicators().maintenance_cost == pytest.approx(tariffs)


def test_a_committable_compressor_parts_its_pressures_while_it_is_off():
    n = one_pipe(demand=1000, inlet=None)
    n.hcng.add("GasBus", "high", pressure_min=75, pressure_max=80)
    n.add("Generator", "high", bus="high", p_nom=9)
    n.hcng.add("Compressor", "k", bus0="high", bus1="b", committable=True, p_nom=9, p_min_pu=0.5)
    assert solved(n).links_t.status["k"].item() == 0


@pytest.mark.parametrize("blending", ["fixed", "tracked"])
def test_an_electrolyzer_follows_its_part_load_curve(blending):
    n = one_pipe(3, h2_fraction=0, demand=1000)
    n.add("Bus", ["power", "h2"])
    n.add("Generator", "wind", bus="power", p_nom=100, p_max_pu=[0.2, 0.6, 1], marginal_cost=1)
    n.add("Generator", "sale", bus="h2", p_nom=999, p_min_pu=-1, p_max_pu=0, marginal_cost=30)
    outlet = "a" if blending == "tracked" else "h2"
    n.hcng.add("Electrolyzer", "e", bus0="power", bus1=outlet, p_nom=100, efficiency=CURVE)
    made = np.array([16, 38, 60])  # the curve is straight in the output, between 16 and 60 MW
    solved(n, blending=blending, linepack="steady")
    np.testing.assert_allclose(-n.links_t.p1["e"], made, rtol=1e-5)
    if blending == "tracked":
        n.links_t.p_set["e"] = [20.0, 60, 100]
        for _ in range(2):
            share = n.hcng.gas.energy_share(n.buses_t.h2_fraction["b"])
            np.testing.assert_allclose(share, made / 1000, rtol=1e-4)
            assert n.hcng.simulate(blending="tracked")[0] == "ok"


def test_p_set_holds_the_fuel_of_a_turbine_on_a_tracked_blend():
    n = one_pipe(h2_fraction=0, demand=1000)
    n.add("Bus", "power")
    n.add("Generator", "sink", bus="power", p_nom=999, p_min_pu=-1, p_max_pu=0)
    n.add("Generator", "h2", bus="a", p_nom=500, h2_fraction=1.0)
    n.hcng.add("GasTurbine", "t", bus0="b", bus1="power", p_nom_el=400, p_set=300)
    assert solved(n, blending="tracked").links_t.p0["t"].item() == pytest.approx(300)
