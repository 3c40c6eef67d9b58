"""Rolling windows conserve gas across their seams."""

import numpy as np
import pytest
from support import one_pipe

import pypsa_hcng

PRICE = [20, 25, 40, 45, 22, 21, 44, 30]
DEMAND = [5000, 7000, 8000, 6000, 4000, 7500, 8000, 5000]


def _with_storage():
    n = one_pipe(8, demand=DEMAND, price=PRICE, inlet=None)
    n.add("Store", "cavern", bus="b", e_nom=3000, e_cyclic=True, standing_loss=0.01)
    n.add("Bus", "hydrogen")
    n.add("Generator", "hydrogen", bus="hydrogen", p_nom=300, marginal_cost=PRICE[::-1])
    n.add("Load", "refinery", bus="hydrogen", p_set=100)
    n.hcng.add(
        "HydrogenStorage", "tank", bus="hydrogen", e_nom=400, level_start=0.5, standing_loss=0.02
    )
    return n


@pytest.mark.parametrize(("horizon", "overlap"), [(3, 0), (5, 2)])
@pytest.mark.slow
def test_line_pack_and_storage_pass_every_seam(horizon, overlap):
    n = _with_storage()
    status = n.hcng.optimize_with_rolling_horizon(horizon=horizon, overlap=overlap)
    assert status == ("ok", "optimal")
    assert n.hcng.check()

    held = n.links_t.linepack["a-b"].to_numpy()
    fed = n.generators_t.p["supply"] + n.stores_t.p["cavern"] - DEMAND
    assert np.ptp(held) > 1000
    assert fed.sum() == pytest.approx(0, abs=0.1)
    np.testing.assert_allclose(np.diff(held), fed[1:], atol=0.1)
    for level, output, kept in (
        (n.stores_t.e["cavern"], n.stores_t.p["cavern"], 0.99),
        (n.storage_units_t.state_of_charge["tank"], n.storage_units_t.p["tank"], 0.98),
    ):
        np.testing.assert_allclose(level[1:], kept * level.to_numpy()[:-1] - output[1:], atol=1e-3)
    assert n.storage_units_t.state_of_charge["tank"].iloc[-1] == pytest.approx(200)
    paid = (n.generators_t.p * n.generators_t.marginal_cost).sum().sum()
    assert n.objective == pytest.approx(paid, rel=1e-9)

    assert n.stores.loc["cavern", "e_cyclic"]
    assert n.stores_t.e_set.empty
    assert n.hcng.hydrogen_storages.loc["tank", "level_start"] == 0.5
    assert np.isnan(n.hcng.hydrogen_storages.loc["tank", "level_end"])


@pytest.mark.slow
def test_a_week_of_the_large_case_conserves_gas():
    n = pypsa_hcng.cases.load("rts24-belgian20", h2_fraction=0.2, days=7)
    assert n.hcng.optimize_with_rolling_horizon(horizon=48) == ("ok", "optimal")
    links = n.links_t
    stored = links.linepack.sum(axis=1).diff()[1:]
    passed_in = (links.inflow - links.outflow).sum(axis=1)[1:]
    demand = n.loads_t.p.loc[:, n.loads.bus.isin(n.hcng.gas_buses.index)].sum(axis=1)
    assert (stored - passed_in).abs().max() < 1e-4 * demand.min()
    assert n.hcng.check()["gas balance"] < 1e-4 * demand.min()
    assert len(n.hcng.report.rounds) == 4


def test_a_failed_window_stops_the_chain():
    n = one_pipe(6, demand=[6000, 6000, 6000, 40_000, 6000, 6000])
    assert n.hcng.optimize_with_rolling_horizon(horizon=2) == ("warning", "infeasible")
    assert "window from 2030-01-01 02:00:00 to 2030-01-01 03:00:00" in n.hcng.report.message
    for series in (n.buses_t.pressure["b"], n.generators_t.p["supply"]):
        assert series.notna().tolist() == [True, True, False, False, False, False]
    assert not n.is_solved


def test_limits_on_the_whole_horizon_are_refused():
    n = one_pipe(4)
    n.add("GlobalConstraint", "cap", sense="<=", constant=1)
    n.generators.loc["supply", "p_nom_extendable"] = True
    with pytest.raises(ValueError, match=r"(?s)overlap 2.*'supply'.*capacity.*'cap'"):
        n.hcng.optimize_with_rolling_horizon(horizon=2, overlap=2)


def test_a_tracked_blend_passes_the_seams():
    n = one_pipe(4, h2_fraction=0, demand=DEMAND[:4], price=PRICE[:4], inlet=None, cells=3)
    n.add("Bus", "hydrogen")
    n.add("Generator", "hydrogen", bus="hydrogen", p_nom=300, p_max_pu=[1, 1, 0, 0])
    n.hcng.add("Injection", "site", bus0="hydrogen", bus1="a")
    status = n.hcng.optimize_with_rolling_horizon(horizon=2, blending="tracked")
    assert status == ("ok", "optimal")
    share = n.hcng.gas.energy_share
    held = n.links_t.linepack["a-b"] * share(n.links_t.h2_fraction["a-b"])
    burnt = DEMAND[:4] * share(n.buses_t.h2_fraction["b"])
    assert burnt.iloc[2] > 50
    np.testing.assert_allclose(held.diff()[1:], (n.links_t.p0["site"] - burnt)[1:], atol=0.03)
