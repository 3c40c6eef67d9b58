"""Pipes and compressors as investments, against the closed form of parallel pipes."""

import numpy as np
import pandas as pd
import pytest
from support import DATA, needs_data, network, one_pipe, solved

import pypsa_hcng

Z, FRICTION, LENGTH, DIAMETER = 0.9, 0.01, 80e3, 0.5


def capacity(inlet, outlet):
    """MW of methane through one pipe between two pressures, by Weymouth's equation."""
    area, sound = np.pi * DIAMETER**2 / 4, Z * 8.314462618 * 288.15 / 16.0425e-3
    kg = area * np.sqrt((inlet**2 - outlet**2) * 1e10 * DIAMETER / (FRICTION * LENGTH * sound))
    return kg * 802.6 / 16.0425


def corridor(hours=1, demand=8000.0, **pipe):
    grow = {"p_nom_extendable": True, "capital_cost": 2.0, "diameter": DIAMETER}
    n = one_pipe(hours, 0.0, demand, **grow | pipe)
    n.hcng.set_gas(compressibility=Z)
    return n


def strands(n):
    return n.links.p_nom_opt["a-b"] / n.links.p_nom_strand["a-b"]


def test_a_corridor_gets_the_strands_that_its_pressures_need_and_keeps_them():
    n = solved(corridor(p_nom_strand=10_000))
    assert strands(n) == pytest.approx(8000 / capacity(60, 30), rel=1e-3)
    assert n.objective == pytest.approx(8000 * 30 + 2 * n.links.p_nom_opt["a-b"], rel=1e-6)
    mean = (60 + 30) / 2 * 1e5
    moles = mean * np.pi * DIAMETER**2 / 4 * LENGTH / (Z * 8.314462618 * 288.15)
    held = strands(n) * moles * 802.6e-3 / 3600
    assert n.links_t.linepack.iat[0, 0] == pytest.approx(held, rel=1e-3)

    built = strands(n)
    n.optimize.fix_optimal_capacities()
    n.loads.p_set = built * capacity(60, 50)
    assert n.hcng.simulate()[0] == "ok" and n.hcng.check()
    assert n.buses_t.pressure["b"].item() == pytest.approx(50, abs=0.02)
    assert solved(n).buses_t.pressure["b"].item() == pytest.approx(50, abs=0.02)


@pytest.mark.parametrize("blending", ["fixed", "tracked"])
def test_whole_pipes_share_the_flow(blending):
    n = corridor(2, 2.2 * capacity(60, 30), p_nom_mod=10_000, p_nom_max=60_000)
    solved(n, linepack="steady", blending=blending)
    assert n.links.p_nom_opt["a-b"] == pytest.approx(30_000)
    outlet = np.sqrt(60**2 - (60**2 - 30**2) * (2.2 / 3) ** 2)
    assert n.buses_t.pressure["b"].tolist() == pytest.approx([outlet] * 2, abs=0.02)
    assert n.hcng.lower_bound(time_limit=2) <= n.objective * (1 + 1e-6)
    assert n.hcng.simulate(set_points="dispatch")[0] == "ok"
    assert n.buses_t.pressure["b"].tolist() == pytest.approx([outlet] * 2, abs=0.02)


@pytest.mark.parametrize("module", [0.0, 5000.0])
def test_a_pipe_that_is_not_built_ties_no_pressures_and_holds_no_gas(module):
    n = corridor(2, 100.0, capital_cost=1e4, p_nom_mod=module, p_nom_max=20_000)
    n.buses.loc["b", ["pressure_min", "pressure_max"]] = 10.0, 20.0
    n.add("Generator", "local", bus="b", p_nom=200, marginal_cost=40)
    solved(n)
    assert n.links.p_nom_opt["a-b"] == 0 and n.objective == pytest.approx(8000, rel=1e-5)
    assert np.nan_to_num(n.links_t.linepack["a-b"]).max() < 1e-3 and n.hcng.check()


def test_a_loop_is_built_in_the_period_that_needs_it():
    n = one_pipe(1, 0.0, diameter=DIAMETER)
    n.hcng.set_gas(compressibility=Z)
    n.set_investment_periods([2030, 2040])
    n.loads_t.p_set["demand"] = pd.Series(np.array([0.9, 1.8]) * capacity(60, 30), n.snapshots)
    loop = {"bus0": "a", "bus1": "b", "length": 80, "diameter": DIAMETER, "friction": FRICTION}
    loop |= {"p_nom_extendable": True, "p_nom_mod": 1e4, "p_nom_max": 3e4, "capital_cost": 1.0}
    n.hcng.add("Pipeline", ["early", "late"], build_year=[2030, 2040], lifetime=50, **loop)
    solved(n, multi_investment_periods=True, linepack="steady")
    assert n.links.p_nom_opt[["early", "late"]].tolist() == pytest.approx([0, 1e4])
    outlet = np.sqrt(60**2 - (60**2 - 30**2) * 0.9**2)
    assert n.buses_t.pressure["b"].tolist() == pytest.approx([outlet] * 2, abs=0.02)


@pytest.mark.parametrize(("price", "built"), [(1.0, 500), (50.0, 0)])
def test_a_compressor_is_built_if_it_pays_and_otherwise_ties_nothing(price, built):
    n = network()
    n.hcng.add("GasBus", ["a", "b"], pressure_min=[30, 50], pressure_max=[40, 70])
    grow = {"p_nom_extendable": True, "capital_cost": price, "ratio_max": 1.5 if built else 1.1}
    n.hcng.add("Compressor", "c", bus0="a", bus1="b", **grow)
    n.add("Generator", ["cheap", "dear"], bus=["a", "b"], p_nom=1000, marginal_cost=[20, 40])
    n.add("Load", "b", bus="b", p_set=500)
    assert solved(n).links.p_nom_opt["c"] == pytest.approx(built, abs=0.01)


@needs_data("matgas")
@pytest.mark.parametrize(
    ("case", "cost"), [("A1", 144.45), ("gaslib-40-E-5", 11.92), ("gaslib-40-E-125", None)]
)
@pytest.mark.slow
def test_published_expansion_optima(case, cost):
    """The optima are those of Borraz-Sánchez et al., as GasModels.jl's examples state them."""
    n = pypsa_hcng.read_matgas(DATA / "matgas" / f"{case}.m", candidates=True)
    status, _ = n.hcng.optimize()
    if cost is None:
        assert status == "warning" and n.hcng.report.proven
    else:
        assert (n.links.capital_cost * n.links.p_nom_opt).sum() == pytest.approx(cost, rel=5e-3)
