"""The default method against reference values, closed forms and symmetries."""

import linopy
import numpy as np
import pandas as pd
import pytest
from reference_days import coupled_day
from support import DATA, needs_data, network, one_pipe, solved

from pypsa_hcng.numerics import backends, interior_point

PRICE = [20, 25, 40, 45]
DEMAND = [5000, 7000, 9000, 6000]


@pytest.mark.parametrize(
    ("h2", "inlet", "demand", "length", "diameter", "outlet"),
    [
        (0, 60, 6000, 80, 0.9, 56.3882),
        (0.2, 60, 6000, 80, 0.9, 55.7226),
        (0.52, 60, 6000, 80, 0.9, 54.4794),
        (1, 60, 6000, 80, 0.9, 54.0769),
        (0.2, 80, 9000, 150, 0.9, 65.8695),
        (0.2, 2, 10, 3, 0.2, 1.9746),
    ],
)
def test_one_pipe_matches_the_integrated_momentum_equation(
    h2, inlet, demand, length, diameter, outlet
):
    n = solved(one_pipe(1, h2, demand, inlet=inlet, length=length, diameter=diameter))
    assert n.buses_t.pressure["b"].item() == pytest.approx(outlet, abs=0.01 * (inlet - outlet))
    assert n.objective == pytest.approx(30 * demand)
    if outlet == 55.7226:
        assert n.links_t.linepack["a-b"].item() == pytest.approx(25_050, rel=2e-3)


@needs_data("power3_gas4", "rts24_gaslib40")
@pytest.mark.parametrize(
    ("case", "diameters", "h2", "quadratic", "cost"),
    [
        ("power3_gas4", 1, 0.0, False, 1_418_393.5),
        ("power3_gas4", 1, 0.2, False, 1_719_838.6),
        ("power3_gas4", 1, 0.2, True, 1_945_738.1),
        ("rts24_gaslib40", 1, 0.0, False, 3_599_681.6),
        ("rts24_gaslib40", 1, 0.2, False, 3_599_681.6),
        ("rts24_gaslib40", 1, 0.2, True, 4_141_472.1),
        ("rts24_gaslib40", 0.7, 0.0, False, 5_176_412.4),
        ("rts24_gaslib40", 0.7, 0.2, False, 6_467_742.4),
        ("rts24_gaslib40", 0.7, 0.2, True, 6_814_139.8),
    ],
)
@pytest.mark.slow
def test_reference_days(case, diameters, h2, quadratic, cost):
    n = solved(coupled_day(DATA / case, h2, diameters, quadratic))
    assert n.objective == pytest.approx(cost, rel=5e-4)
    check = n.hcng.check()
    demand = n.loads_t.p_set.filter(like="gas load").sum(axis=1).min()
    assert check["pipe law"] < 0.01
    assert check["gas balance"] < 1e-4 * demand


def _ring(reverse=False, demand=DEMAND):
    """Cheap gas behind a tight ring with twin pipes and a dead end; dear gas at the load."""
    n = network(4, 0.2)
    n.snapshot_weightings = pd.Series([1, 0.5, 2, 3.0], n.snapshots)
    n.add("Bus", "power")
    n.hcng.add("GasBus", ["a", "b", "c", "end"], pressure_min=45, pressure_max=60)
    ends = [["a", "a", "b", "a", "c"], ["b", "b", "c", "c", "end"]]
    n.hcng.add(
        "Pipeline",
        ["twin 1", "twin 2", "b-c", "a-c", "stub"],
        bus0=ends[reverse],
        bus1=ends[not reverse],
        length=[60, 60, 50, 120, 20],
        diameter=[0.5, 0.5, 0.6, 0.6, 0.5],
        friction=0.01,
    )
    n.add("Generator", "cheap", bus="a", p_nom=20_000, marginal_cost=PRICE)
    n.add("Generator", "dear", bus="c", p_nom=20_000, marginal_cost=70)
    n.add("Load", "city", bus="c", p_set=demand)
    n.add("Load", "town", bus="b", p_set=[0.1 * d for d in demand])
    n.hcng.add("GasTurbine", "turbine", bus0="b", bus1="power", p_nom_el=500, efficiency=0.5)
    n.add("Load", "lights", bus="power", p_set=[0.02 * d for d in demand])
    return n


@pytest.fixture(scope="module")
def ring():
    return solved(_ring())


def test_the_way_pipes_are_drawn_changes_nothing(ring):
    other = solved(_ring(reverse=True))
    assert other.objective == pytest.approx(ring.objective, rel=1e-8)
    np.testing.assert_allclose(other.buses_t.pressure, ring.buses_t.pressure, atol=1e-3)
    np.testing.assert_allclose(other.links_t.inflow, -ring.links_t.outflow, atol=0.1)


def test_twin_pipes_share_equally_and_a_dead_end_only_stores(ring):
    np.testing.assert_allclose(ring.links_t.p0["twin 1"], ring.links_t.p0["twin 2"], rtol=1e-6)
    np.testing.assert_allclose(ring.links_t.outflow["stub"], 0, atol=0.01)
    assert ring.buses_t.pressure["power"].isna().all()


def test_energy_balance_closes_at_every_bus(ring):
    balance = ring.statistics.energy_balance(groupby="bus", groupby_time=False, round=9)
    assert balance.groupby("bus").sum().abs().max().max() < 1e-3


def test_line_pack_follows_inflow_and_outflow_over_uneven_steps(ring):
    held = ring.links_t.linepack.to_numpy()
    stored = (ring.links_t.inflow - ring.links_t.outflow).mul([1, 0.5, 2, 3], axis=0)
    np.testing.assert_allclose(held - np.roll(held, 1, axis=0), stored, atol=1e-6)
    assert np.ptp(held.sum(axis=1)) > 100


@pytest.mark.parametrize(("load", "step"), [("town", 1), ("lights", 2)])
def test_prices_are_the_slope_of_the_cost(ring, load, step):
    n = _ring()
    n.loads_t.p_set.loc[n.snapshots[step], load] += 2
    slope = (solved(n).objective - ring.objective) / 2 / n.snapshot_weightings.objective.iloc[step]
    price = ring.buses_t.marginal_price[n.loads.bus[load]].iloc[step]
    assert price == pytest.approx(slope, rel=0.01)
    assert price > PRICE[step] + 1


def test_zero_demand_costs_nothing():
    n = solved(_ring(demand=[0, 0, 0, 0]))
    assert n.objective == pytest.approx(0, abs=1e-2)
    assert n.links_t.p0.abs().max().max() < 1


def test_line_pack_modes(ring):
    total, steady = (solved(_ring(), linepack=mode) for mode in ("total", "steady"))
    assert total.objective < ring.objective < steady.objective
    bought = total.generators_t.p.sum(axis=1) @ total.snapshot_weightings.stores
    assert bought == pytest.approx(np.dot(DEMAND, [1, 0.5, 2, 3]) * 1.14, rel=1e-6)
    np.testing.assert_allclose(steady.links_t.inflow, steady.links_t.outflow)


def test_a_solve_starts_from_given_pressures():
    n = solved(one_pipe(4, demand=DEMAND, price=PRICE, inlet=None), initial_pressure=50)
    start = np.pi / 4 * 0.9**2 * 80e3 * 50 / 1.01325 * 273.15 / 288.15 / n.hcng.gas.z(50)
    start *= n.hcng.gas.lhv / 3600
    first, last = n.links_t.linepack["a-b"].iloc[[0, -1]]
    assert first - start == pytest.approx(n.generators_t.p["supply"].iloc[0] - DEMAND[0], abs=0.1)
    assert last == pytest.approx(start, rel=1e-6)


def test_the_general_model_is_equation_17():
    n = one_pipe()
    n.hcng.set_gas(compressibility=0.9)
    mass, area = 6000 / n.hcng.gas.lhv_mass, np.pi / 4 * 0.81
    fall = 0.01 * 80e3 * 0.9 * 8.314462618 * 288.15 / (0.9 * area**2 * 0.013237176) * mass**2
    outlet = solved(n, flow_model="general").buses_t.pressure["b"].item()
    assert outlet == pytest.approx(np.sqrt(60e5**2 - fall) / 1e5, abs=1e-3)


@pytest.mark.parametrize("solver", ["highs", "piqp", "through linopy"])
@pytest.mark.slow
def test_named_solvers_agree(ring, solver, monkeypatch):
    if solver == "through linopy":  # the path of every other solver, with the one installed
        solver = "highs"
        monkeypatch.delitem(backends.BACKENDS, "highs")
    n = solved(_ring(), solver_name=solver, solver_options={"threads": 2})
    assert set(n.hcng.report.rounds.solver) == {solver}
    assert n.objective == pytest.approx(ring.objective, rel=1e-4)
    np.testing.assert_allclose(
        n.buses_t.marginal_price["b"], ring.buses_t.marginal_price["b"], rtol=0.01
    )


def test_a_users_hook_is_kept_and_sees_the_pressures(ring, monkeypatch):
    def hook(n, snapshots):
        n.model.add_constraints(n.model["Bus-pressure"].sel(name="c") >= 50, name="comfort")

    before = linopy.options["semantics"]
    linopy.options["semantics"] = "v1"
    try:
        n = solved(_ring(), extra_functionality=hook)
    finally:
        linopy.options["semantics"] = before
    assert n.buses_t.pressure["c"].min() == pytest.approx(50)
    assert n.objective > ring.objective


def test_a_solve_is_quiet_unless_asked(capfd):
    n = one_pipe(price=0)
    solved(n)
    assert n.objective == 0
    assert capfd.readouterr() == ("", "")
    solved(n, progress=True)
    assert "Solving" in capfd.readouterr().err


@pytest.mark.parametrize(
    ("spoil", "equation"),
    [
        (lambda n: n.buses_t.pressure.iloc.__setitem__((1, 2), 50.0), "pipe law"),
        (lambda n: n.loads_t.p_set.iloc.__setitem__((1, 0), 1.0), "gas balance"),
        (lambda n: n.hcng.set_gas(h2_fraction=0.1), "pipe law"),
        (lambda n: n.links_t.linepack.iloc.__setitem__((0, 0), np.nan), "line pack"),
    ],
)
def test_the_check_sees_changed_results_and_inputs(ring, spoil, equation):
    n = ring.copy()
    assert n.hcng.check()
    spoil(n)
    check = n.hcng.check()
    assert not check
    assert not check.table.ok[equation]


def test_solving_part_of_the_snapshots_keeps_the_other_results():
    n = one_pipe(4, demand=DEMAND, price=PRICE, inlet=None)
    solved(n, snapshots=n.snapshots[:2])
    first = n.buses_t.pressure.iloc[:2].copy()
    solved(n, snapshots=n.snapshots[2:], initial_pressure=first.iloc[-1])
    pd.testing.assert_frame_equal(n.buses_t.pressure.iloc[:2], first, check_freq=False)
    assert n.hcng.check()


def test_commitment_learns_what_the_pipe_cannot_do():
    """The linearised pipe suggests riding out an hour on line pack; the real one cannot."""
    n = one_pipe(2, diameter=0.5)
    unit = {"committable": True, "p_nom": 60_000, "p_min_pu": 0.08, "stand_by_cost": 1e5}
    n.add("Generator", "backup", bus="b", marginal_cost=90, **unit)
    assert solved(n).objective == pytest.approx(2 * (1e5 + 4800 * 90 + 1200 * 30))


def test_a_limit_too_far_for_the_interior_point_methods_still_holds(monkeypatch):
    for module in (interior_point, backends):
        monkeypatch.setattr(module, "FAR", 150.0)
    n = one_pipe(200, h2_fraction=0)
    n.add("Carrier", "gas", co2_emissions=0.2)
    n.generators.loc["supply", "carrier"] = "gas"
    n.add("Generator", "biogas", bus="a", p_nom=7000, marginal_cost=90)
    n.add("GlobalConstraint", "co2", sense="<=", constant=0.95 * 200 * 6000 * 0.2)
    assert solved(n, linepack="steady").objective == pytest.approx(
        200 * 6000 * (0.95 * 30 + 0.05 * 90)
    )


@pytest.mark.parametrize(("price", "copies"), [(1e5, 1), (1e9, 1), (1e8, 3)])
@pytest.mark.slow
def test_dear_load_shedding_and_a_vast_store_leave_cost_and_prices_alone(ring, price, copies):
    n = _ring()
    for copy in range(copies):
        shed = {"bus": n.buses.index, "p_nom": 1e9, "marginal_cost": price}
        n.add("Generator", n.buses.index, f" shed {copy}", **shed)
    n.add("Bus", "field")
    n.add("Store", "field", bus="field", e_nom=1e9, e_initial=1e9)
    n.add("Link", "well", bus0="field", bus1="a", p_nom_extendable=True, capital_cost=1e3)
    solved(n)
    assert price > 1e5 or set(n.hcng.report.rounds.solver) == {"interior"}
    assert n.objective == pytest.approx(ring.objective, rel=1e-6)
    prices = ring.buses_t.marginal_price
    np.testing.assert_allclose(n.buses_t.marginal_price[prices.columns], prices, rtol=2e-3)
