import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import one_pipe, solved

from pypsa_hcng.results.indicators import LABELS, TERMS, UNITS, relative

#: MJ per normal m³ of methane with 20 % hydrogen, and methane's share of that energy.
LHV = (0.8 * 802.6 + 0.2 * 241.8) / 22.414
FOSSIL = 0.8 * 802.6 / (0.8 * 802.6 + 0.2 * 241.8)


@pytest.fixture(scope="module")
def mixed():
    """Steps of 1 and 3 hours with a cost of every kind, and a pipe drawn against its flow."""
    n = one_pipe(2, demand=[6000.0, 2000.0], bus0="b", bus1="a")
    n.snapshot_weightings.loc[:, :] = np.array([[1.0], [3.0]])
    n.add("Carrier", ["gas", "AC", "wind", "coal", "load"], co2_emissions=[0.2, 0, 0, 0.3, 0])
    n.generators.loc["supply", ["carrier", "co2_price"]] = ["gas", 10.0]
    n.add("Bus", "town")
    n.add("Load", "power", bus="town", p_set=[40.0, 200.0])
    town = {"bus": "town"}
    wind = {"p_nom": 100, "p_max_pu": 0.6, "marginal_cost": 2, "curtailment_cost": 7}
    n.add("Generator", "wind", carrier="wind", **wind, **town)
    coal = {"p_nom": 30, "p_nom_max": 100, "capital_cost": 11, "marginal_cost": 50}
    n.add(
        "Generator", "coal", carrier="coal", efficiency=0.4, p_nom_extendable=True, **coal, **town
    )
    n.add("Generator", "shed", carrier="load", p_nom=1000, marginal_cost=900, **town)
    return solved(n, linepack="steady")


def test_every_cost_has_its_row(mixed):
    figures = mixed.hcng.indicators()
    assert figures[list(TERMS)].to_dict() == pytest.approx(
        {
            "gas_cost": 30 * 12000,
            "co2_cost": 10 * 0.2 * FOSSIL * 12000,
            "curtailment_cost": 7 * 20,
            "maintenance_cost": 2 * (40 + 3 * 60),
            "wheeling_cost": 0,
            "generation_cost": 50 * 300,
            "capital_cost": 11 * (100 - 30),
            "other_cost": 900 * 3 * 40,
        },
        rel=1e-5,
    )
    assert figures[list(TERMS)].sum() == pytest.approx(mixed.objective, rel=1e-12)
    assert figures.total_cost == mixed.objective


def test_physical_figures_are_weighted_by_time(mixed):
    figures = mixed.hcng.indicators()
    assert figures.co2_emissions == pytest.approx(0.2 * FOSSIL * 12000 + 0.3 / 0.4 * 300)
    assert figures.renewable_use == pytest.approx(100 * 220 / 240)
    assert figures.mean_flow == pytest.approx(3000 * 3600 / LHV, rel=1e-5)
    content = mixed.links_t.linepack["a-b"]
    assert figures.linepack_flexibility == pytest.approx(100 * np.ptp(content) / content.min())


def test_a_reference_adds_gamma_and_psi(mixed):
    own = mixed.hcng.indicators()
    figures = mixed.hcng.indicators(own / 1.25)
    assert figures.relative_delivery_capacity == pytest.approx(75)
    assert figures.relative_linepack_flexibility == pytest.approx(125)
    assert figures.attrs["units"] == UNITS
    assert LABELS.keys() == UNITS.keys()


def test_the_papers_figures_give_its_gamma_and_psi():
    table = xr.Dataset(
        {
            "mean_flow": ("s", [17.53, 18.06, 20.24]),
            "linepack_flexibility": ("s", [15.02, 12.85, 12.26]),
        }
    )
    gamma, psi = relative(table, table.isel(s=0)).values()
    np.testing.assert_allclose(gamma, [100, 96.98, 84.54], atol=0.01)
    np.testing.assert_allclose(psi, [100, 85.51, 81.59], atol=0.05)


def test_a_reference_without_flow_or_swing_gives_nan():
    still = {"mean_flow": 0.0, "linepack_flexibility": 1e-12}
    assert np.isnan(list(relative(dict.fromkeys(still, 1.0), still).values())).all()


def test_scenarios_and_periods_are_weighted_as_in_the_objective():
    n = one_pipe(2, demand=1000.0)
    n.add("Carrier", "gas", co2_emissions=0.2)
    n.generators.loc["supply", ["carrier", "p_nom"]] = ["gas", 0.0]
    n.generators.loc["supply", ["p_nom_extendable", "capital_cost"]] = [True, 5.0]
    n.set_investment_periods([2030, 2040])
    n.investment_period_weightings["objective"] = [8.0, 4.0]
    n.investment_period_weightings["years"] = [10.0, 5.0]
    n.set_scenarios({"low": 0.25, "high": 0.75})
    n.loads.loc[("high", "demand"), "p_set"] = 3000.0
    figures = solved(n, multi_investment_periods=True, linepack="steady").hcng.indicators()
    assert figures.gas_cost == pytest.approx(30 * 2500 * 2 * 12)
    assert figures.capital_cost == pytest.approx(5 * 3000 * 12)
    assert figures.other_cost == pytest.approx(0, abs=1e-7 * n.objective)
    assert figures.co2_emissions == pytest.approx(0.2 * FOSSIL * 2500 * 2 * 15)
    assert figures.linepack_flexibility == pytest.approx(0, abs=1e-4)


def test_missing_results_and_bad_references_are_refused(mixed):
    with pytest.raises(ValueError, match="no gas results"):
        one_pipe().hcng.indicators()
    with pytest.raises(ValueError, match=r"reference: .*no gas results"):
        mixed.hcng.indicators(one_pipe())
    with pytest.raises(ValueError, match="reference is a Series without mean_flow"):
        mixed.hcng.indicators(pd.Series({"total_cost": 1.0}))
