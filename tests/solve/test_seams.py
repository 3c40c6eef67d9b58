"""What a single solve holds from one snapshot to the next also holds across a seam."""

import numpy as np
import pytest
from existing_models import refused
from support import one_pipe, solved


def _random(seed):
    """Prices that jump at random, so that each limit between two snapshots binds."""
    rng, n = np.random.default_rng(seed), one_pipe(6, demand=1000, inlet=None)

    def jumping(low, high):
        return np.where(np.roll([1, 1, 0, 0, 1, 1], 2 * rng.integers(3)), high, low) + rng.random(6)

    n.add("Bus", ["power", "h2", "natural"])
    n.add("Load", "power", bus="power", p_set=400)
    n.add("Generator", "market", bus="power", p_nom=999, marginal_cost=jumping(0, 500))
    n.add("Generator", "h2", bus="h2", p_nom=9000, marginal_cost=1)
    n.add("Generator", "natural", bus="natural", p_nom=9000, marginal_cost=jumping(5, 90))
    ramps = {"ramp_limit_up": 0.1, "ramp_limit_down": 0.1}
    n.hcng.add("MixingZone", "zone", bus_gas="natural", bus_h2="h2", bus="a", p_nom=900, **ramps)
    n.hcng.add("GasTurbine", "turbine", bus0="b", bus1="power", p_nom_el=200, **ramps)
    unit = {"committable": True, "p_min_pu": 0.5, "min_up_time": 3, "min_down_time": 3}
    n.add("Generator", "unit", bus="power", p_nom=90, marginal_cost=99, start_up_cost=7, **unit)
    n.add("Store", "cavern", bus="b", e_nom=900, e_cyclic=True, standing_loss=rng.random() / 20)
    battery = {"p_nom": 20, "max_hours": 4, "state_of_charge_initial": 50, "efficiency_store": 0.9}
    n.add("StorageUnit", "battery", bus="power", **battery)
    return n


def _assert_continuous(n):
    assert n.c.processes.dynamic.p["zone"].diff().abs().max() < 90.01
    assert n.links_t.p1["turbine"].diff().abs().max() < 20.01
    switches = np.flatnonzero(np.diff(n.generators_t.status["unit"].round()))
    assert (np.diff(switches) >= 3).all()
    level, kept = n.stores_t.e["cavern"], 1 - n.stores.standing_loss["cavern"]
    np.testing.assert_allclose(level, kept * np.roll(level, 1) - n.stores_t.p["cavern"], atol=1e-2)
    units = n.storage_units_t
    gain = (0.9 * units.p_store - units.p_dispatch)["battery"]
    np.testing.assert_allclose(units.state_of_charge["battery"], 50 + gain.cumsum(), atol=1e-2)
    costs = n.get_switchable_as_dense("Generator", "marginal_cost")
    paid = (n.generators_t.p * costs).sum().sum() + 7 * n.generators_t.start_up["unit"].sum()
    assert n.objective == pytest.approx(paid, rel=1e-6)


@pytest.mark.parametrize(
    ("seed", "overlap", "blending"),
    [
        (0, 0, "fixed"),
        pytest.param(1, 1, "fixed", marks=pytest.mark.slow),
        pytest.param(2, 0, "tracked", marks=pytest.mark.slow),
    ],
)
@pytest.mark.slow
def test_windows_keep_what_the_single_solve_keeps(seed, overlap, blending):
    n = _random(seed)
    if blending == "tracked":
        n.hcng.add("Injection", "site", bus0="h2", bus1="b", p_nom=400)
    _assert_continuous(solved(n, blending=blending, linepack="steady"))
    whole, options = n.objective, {"blending": blending, "linepack": "steady"}
    status = n.hcng.optimize_with_rolling_horizon(horizon=2 + overlap, overlap=overlap, **options)
    assert status == ("ok", "optimal"), n.hcng.report
    _assert_continuous(n)
    assert n.objective > whole * (1 - 1e-5)


def test_seasonal_storage_follows_the_year_and_meets_its_filling_target():
    season = np.cos(np.arange(120) / 120 * 2 * np.pi)
    n = one_pipe(120, demand=3000 + 2000 * season, price=30 + 10 * season, inlet=None)
    n.generators.loc["supply", "p_nom"] = 4000  # too little for the winter
    target = np.where(np.arange(120) == 80, 0.95, 0.0)
    n.add("Store", "cavern", bus="b", e_nom=60_000, e_cyclic=True, e_min_pu=target)
    whole = solved(n, linepack="steady").objective
    status = n.hcng.optimize_with_rolling_horizon(horizon=40, linepack="steady")
    assert status == ("ok", "optimal"), n.hcng.report
    assert n.stores_t.e["cavern"].iloc[80] > 0.95 * 60_000 - 1e-3
    assert n.stores_t.p["cavern"].sum() == pytest.approx(0, abs=0.01)
    assert whole * (1 - 1e-6) < n.objective < whole * 1.001


def test_what_cannot_cross_a_seam_is_refused():
    n = one_pipe(4)
    n.add("Bus", "far")
    n.add("Link", "ship", bus0="a", bus1="far", delay=1)
    n.add("Store", "stock", bus="a", co2_price=10.0)
    n.generators.loc["supply", "maintainable"] = True
    with refused(n, "'ship': a delay", "'supply': it would be maintained", "'stock': co2_price"):
        n.hcng.optimize_with_rolling_horizon(horizon=2)


def test_periods_are_solved_one_after_another():
    n = one_pipe(2, demand=1000, price=[20, 40])
    n.investment_periods = [2030, 2040]
    for period in n.investment_periods:
        solved(n, snapshots=n.snapshots[n.snapshots.get_loc(period)], multi_investment_periods=True)
    supplied = n.generators_t.p["supply"].groupby(level=0).sum()
    np.testing.assert_allclose(supplied, 2000, rtol=1e-6)
    assert n.buses_t.pressure.notna().all(axis=None)
