"""The price of CO₂, its limit and the indicator agree, for all that emits or holds fuel."""

import pytest
from existing_models import H2_SHARE
from support import one_pipe, solved

FOSSIL = 1 - H2_SHARE[0.2]


def _emitters():
    """Every dispatch is forced, so the tonnes follow by hand."""
    n = one_pipe(2, demand=1000)
    n.snapshot_weightings.loc[:, :] = 3.0
    n.add("Carrier", ["gas", "coal", "oil"], co2_emissions=[0.2, 0.3, 0.25])
    n.generators.loc["supply", "carrier"] = "gas"
    n.add("Bus", ["power", "oil"])
    n.add("Load", ["power", "oil"], bus=["power", "oil"], p_set=[100, 8])
    curve = {0: 0.3, 0.5: 0.3, 1: 0.4}
    n.add("Generator", "coal", bus="power", carrier="coal", p_nom=100, efficiency=curve)
    stock = {"carrier": "gas", "bus": "b", "e_nom": 900, "standing_loss": 0.01}
    n.add("Store", "stock", e_initial=900, p_set=50, **stock)
    n.add("Store", "cycle", e_cyclic=True, e_set=100, **stock)
    tank = {"p_nom": 10, "max_hours": 10, "state_of_charge_initial": 100}
    n.add("StorageUnit", "tank", bus="oil", carrier="oil", efficiency_dispatch=0.8, **tank)
    loss = 1 - 0.99**3
    bought = 6 * 950 + 2 * 100 * loss
    return n, 0.2 * FOSSIL * (bought + 300 + 750 * loss) + 0.3 * 600 / 0.4 + 0.25 * 48 / 0.8


def test_the_price_is_paid_on_the_tonnes_of_the_indicator():
    n, tonnes = _emitters()
    for table in (n.generators, n.stores, n.storage_units):
        table["co2_price"] = 10.0
    figures = solved(n).hcng.indicators()
    assert figures.co2_emissions == pytest.approx(tonnes, rel=1e-4)
    assert figures.co2_cost == pytest.approx(10 * figures.co2_emissions)
    assert figures.other_cost == pytest.approx(0, abs=0.01)


@pytest.mark.parametrize("periods", [False, True])
def test_a_limit_that_binds_is_the_indicator(periods):
    n, tonnes = _emitters()
    n.add("Generator", "clean", bus="a", p_nom=500, marginal_cost=90)
    if periods:
        n.investment_periods = [2030, 2040]
        n.investment_period_weightings["years"] = 10.0
        n.stores.loc["stock", "e_initial_per_period"] = True
        n.stores.loc["cycle", "e_cyclic_per_period"] = True
        n.storage_units["state_of_charge_initial_per_period"] = True
        tonnes *= 20
    n.add("GlobalConstraint", "cap", sense="<=", constant=0.9 * tonnes)
    figures = solved(n, multi_investment_periods=periods).hcng.indicators()
    assert figures.co2_emissions == pytest.approx(0.9 * tonnes, rel=1e-6)
    assert n.global_constraints.mu["cap"] * (10 if periods else 1) == pytest.approx(
        -60 / 0.2 / FOSSIL, rel=1e-4
    )


def test_co2_that_nothing_counts_or_prices_gets_a_warning(caplog):
    n = one_pipe(demand=1000)
    n.add("Carrier", "CCGT", co2_emissions=0.2)
    n.add("Bus", "power")
    n.add("Generator", "old", bus="power", carrier="CCGT", p_nom=9, efficiency=0.5)
    n.hcng.connect_generators({"old": "b"}, fuel_cost=0)
    n.hcng.add("GasTurbine", "new", bus0="b", bus1="power", carrier="CCGT", p_nom_el=9)
    n.generators["co2_price"] = 80.0
    n.hcng.simulate()
    assert "'old': co2_price does not reach" in caplog.text
    assert "'new': the co2_emissions of its carrier do not count" in caplog.text
