"""Cases in which the first flow directions, or the usual modes, are the wrong ones."""

import time

import linopy
import numpy as np
import pytest
from support import gaslib_582, needs_data, network, one_pipe, solved
from tracked_networks import by_energy, inject, line

from pypsa_hcng.numerics import deadline
from pypsa_hcng.studies import hosting

SHARE = by_energy(0.1)


def chain():
    """Supplies at both ends. All of the 900 MW at "b" and "c" pass "c" only if "d" gives them."""
    n = network()
    n.hcng.set_gas(natural_gas={"methane": 1.0})
    n.hcng.add("GasBus", list("abcd"), pressure_min=40, pressure_max=60, h2_max=0.1)
    pipes = {"bus0": list("abc"), "bus1": list("bcd"), "length": 25, "diameter": 0.7}
    n.hcng.add("Pipeline", ["a-b", "b-c", "c-d"], **pipes)
    n.add("Load", list("bcd"), bus=list("bcd"), p_set=[650, 250, 100])
    n.add("Generator", ["west", "east"], bus=["a", "d"], p_nom=5000, marginal_cost=[30, 36])
    return n


def test_must_run_hydrogen_turns_a_flow_round():
    n = chain()
    n.add("Generator", "hydrogen", bus="c", p_nom=22, p_min_pu=1, h2_fraction=1.0)
    solved(n, blending="tracked")
    dear = 22 / SHARE - 22 + 100
    assert n.objective == pytest.approx(36 * dear + 30 * (1000 - 22 - dear), rel=1e-4)
    assert n.hcng.lower_bound() == pytest.approx(n.objective, rel=2e-3)


def test_more_hydrogen_than_any_direction_dilutes_is_proven_infeasible():
    n = chain()
    n.add("Generator", "hydrogen", bus="c", p_nom=1000 * SHARE + 2, p_min_pu=1, h2_fraction=1.0)
    assert n.hcng.optimize(blending="tracked") == ("warning", "infeasible")
    assert n.hcng.report.proven and n.hcng.report.message.startswith("No dispatch exists.")


def test_hosting_capacity_takes_the_best_direction_and_has_an_upper_bound():
    site = chain().hcng.hosting_capacity("c").iloc[0]
    assert site.capacity == pytest.approx(900 * SHARE, rel=1e-3)
    assert site.capacity * (1 - 1e-6) <= site.upper_bound <= 1000 * SHARE * 1.001


@pytest.mark.parametrize("linepack", ["steady", "cyclic"])
def test_the_limit_of_a_spur_without_flow_holds_nothing_back(linepack):
    n = inject(line(2, (0, 0, 1000)), "a")
    n.hcng.set_gas(natural_gas={"methane": 1.0})
    n.buses.loc[["a", "b", "c"], "h2_max"] = 0.1
    n.hcng.add("GasBus", "spur", pressure_min=30, pressure_max=70, h2_max=0.01)
    n.hcng.add("Pipeline", "spur", bus0="b", bus1="spur", length=3, diameter=0.3)
    solved(n, blending="tracked", linepack=linepack)
    assert n.objective == pytest.approx(2 * 30 * 1000 * (1 - SHARE), rel=1e-4)


@pytest.mark.parametrize(("days", "committable"), [(1, False), (30, False), (100, True)])
def test_a_valve_beside_a_compressor_shuts_when_it_must(days, committable):
    n = one_pipe(2 * days, demand=2000.0)
    n.generators[["committable", "p_min_pu"]] = committable, 0.01
    n.hcng.add("GasBus", "c", pressure_min=[[40], [75]] * days, pressure_max=80)
    n.hcng.add("Compressor", "station", bus0="b", bus1="c", fuel_share=0.01, switchable=True)
    n.hcng.add("Valve", "valve", bus0="b", bus1="c", switchable=True)
    n.loads["bus"] = "c"
    solved(n, linepack="steady")
    assert n.links_t.p1["station"].tolist() == pytest.approx([0, -2000] * days, abs=0.01)


def test_an_idle_regulator_shuts_if_its_tie_costs_something():
    """Open, it would keep the cheap supply's bus below that of the dear one."""
    n = one_pipe(demand=7000.0, inlet=None)
    n.hcng.add("GasBus", "side", pressure_min=30, pressure_max=42)
    n.hcng.add("Regulator", "regulator", bus0="side", bus1="a")
    n.add("Generator", "dear", bus="b", p_nom=7000, marginal_cost=90)
    assert solved(n).objective == pytest.approx(7000 * 30, rel=1e-6)


@needs_data("gaslib/GasLib-582")
@pytest.mark.parametrize(("scale", "seed"), [(1.0, None), (0.7, 5)])
@pytest.mark.slow
def test_gaslib_582_solves(scale, seed):
    assert solved(gaslib_582(scale, seed)).hcng.check()


def test_an_imbalance_within_the_tolerance_is_no_failure():
    n = one_pipe(demand=2000.004)
    n.generators[["p_nom", "p_min_pu"]] = 2000.0, 1.0
    assert solved(n).hcng.check()


def test_a_shortage_is_totalled_and_no_bus_lacks_more_than_its_demand():
    n, towns = one_pipe(demand=10.0), [f"town {i}" for i in range(8)]
    n.hcng.add("GasBus", towns, pressure_min=30, pressure_max=60)
    n.hcng.add("Pipeline", towns, bus0="b", bus1=towns, length=5, diameter=0.5, p_nom=40)
    n.add("Load", towns, bus=towns, p_set=100)
    assert n.hcng.optimize() == ("warning", "infeasible") and n.hcng.report.proven
    assert "Together, 8 buses lack 480 MW" in n.hcng.report.message
    assert n.hcng.report.message.count("lacks 60 MW") == 5


def test_an_unproven_failure_says_so_first():
    """The relaxation lets a switch be in all its modes at once, so it proves nothing here."""
    n = one_pipe(demand=100.0)
    n.hcng.add("GasBus", "c", pressure_min=70, pressure_max=80)
    n.hcng.add("Valve", "valve", bus0="b", bus1="c", switchable=True)
    n.loads["bus"] = "c"
    assert n.hcng.optimize() == ("warning", "infeasible") and not n.hcng.report.proven
    assert n.hcng.report.message.startswith("No dispatch was found, but one may exist.")


def test_a_bus_that_sheds_all_its_load_has_the_price_of_shedding():
    n = one_pipe(demand=500.0)
    n.links.loc["a-b", "p_nom"] = 0.0
    n.add("Carrier", "load")
    n.add("Generator", "shed", bus="b", carrier="load", p_nom=500, marginal_cost=900)
    assert solved(n).buses_t.marginal_price["b"].item() == pytest.approx(900, rel=1e-6)


@pytest.mark.skipif("scip" not in linopy.available_solvers, reason="SCIP is not installed")
def test_prices_do_not_depend_on_the_solver():
    n = solved(one_pipe(2, price=[20.0, 40.0]), solver_name="scip", linepack="steady")
    assert n.buses_t.marginal_price["b"].tolist() == pytest.approx([20, 40], rel=1e-5)


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("optimize", {"time_limit": 0}),
        ("optimize", {"solver_options": {"time_limit": 0}, "blending": "tracked"}),
        ("optimize", {"time_limit": 0, "method": "paper"}),
        ("optimize_with_rolling_horizon", {"time_limit": 0, "horizon": 1}),
        ("simulate", {"time_limit": 0}),
    ],
)
def test_every_solving_call_ends_at_its_time_limit(method, options):
    n = one_pipe(2)
    assert getattr(n.hcng, method)(**options) == ("warning", "time_limit")
    with pytest.raises(ValueError, match="time_limit is -1"):
        getattr(n.hcng, method)(**options | {"time_limit": -1})


def test_hosting_capacity_keeps_the_sites_that_it_has_finished(monkeypatch):
    find = hosting.find

    def then_an_hour_passes(*arguments):
        monkeypatch.setattr(deadline, "perf_counter", lambda: time.perf_counter() + 3600)
        return find(*arguments)

    monkeypatch.setattr(hosting, "find", then_an_hour_passes)
    table = chain().hcng.hosting_capacity(["d", "b"], time_limit=600)
    assert table.condition.tolist() == ["optimal", "time_limit"]
    assert table.capacity["d"] == pytest.approx(1000 * SHARE, rel=1e-3)
    assert np.isnan(table.capacity["b"])
