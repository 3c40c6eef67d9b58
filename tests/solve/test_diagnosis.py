"""A case without a solution says why, and leaves nothing that looks like one."""

import re

import pytest
from support import one_pipe, solved

from pypsa_hcng import cases


def _message(n, **options):
    assert n.hcng.optimize(**options) == ("warning", "infeasible")
    return n.hcng.report.message


def test_a_pressure_that_cannot_be_reached_and_no_stale_results():
    n = solved(one_pipe(3, demand=[3000, 6000, 3000]), linepack="steady")
    n.buses.loc["b", "pressure_min"] = 57
    message = _message(n, linepack="steady")
    found = re.search(
        r"GasBus 'b' needs 57 bar but can reach ([\d.]+) at 2030-01-01 01:00", message
    )
    assert float(found[1]) == pytest.approx(55.7226, abs=0.04)
    assert "Pipeline 'a-b'" in message
    assert not n.is_solved
    assert n.generators_t.p.empty
    assert n.buses_t.marginal_price.empty
    assert "pressure" not in n.buses_t
    with pytest.raises(ValueError, match="no gas results"):
        n.hcng.check()


def test_a_pipe_that_cannot_carry_the_demand():
    message = _message(one_pipe(demand=40_000))
    assert re.search(
        r"(?s)bind at '[ab]', '[ab]'.*Bus 'b' lacks 260\d\d MW.*Pipeline 'a-b'", message
    )


def test_too_little_supply():
    n = one_pipe(3)
    n.generators.loc["supply", "p_nom"] = 5000
    assert re.search(r"(?s)Bus 'b' lacks .* 3000 MWh in all.*Generator 'supply'", _message(n))


def test_a_fixed_blend_that_lacks_hydrogen():
    n = one_pipe(3)
    n.add("Bus", ["gas", "h2"])
    n.generators.loc["supply", "bus"] = "gas"
    n.add("Generator", "electrolysis", bus="h2", p_nom=500, p_max_pu=[1, 0.2, 1])
    n.hcng.add("MixingZone", "zone", bus_gas="gas", bus_h2="h2", bus="a")
    message = _message(n, linepack="steady")
    lacking = 6000 * 0.2 * 241.8 / (0.2 * 241.8 + 0.8 * 802.6) - 100
    assert f"Bus 'h2' lacks {lacking:.5g} MW at 2030-01-01 01:00:00" in message
    assert "fixed blend of 20 % in MixingZone 'zone'" in message


def test_a_compressor_that_is_too_weak():
    n = one_pipe()
    n.hcng.add("GasBus", "high", pressure_min=80, pressure_max=90)
    n.hcng.add("Compressor", "weak", bus0="a", bus1="high", ratio_max=1.2)
    assert "GasBus 'high' needs 80 bar but can reach 72 " in _message(n)


def test_a_co2_limit_that_is_too_tight():
    n = one_pipe(h2_fraction=0)
    n.add("Carrier", "gas", co2_emissions=0.2)
    n.generators.loc["supply", "carrier"] = "gas"
    n.add("GlobalConstraint", "co2", sense="<=", constant=1000)
    assert re.search(r"(?s)lacks 1000 MW.*GlobalConstraint 'co2'", _message(n))


def test_running_out_of_rounds_is_not_ok():
    n = one_pipe(3, demand=[6000, 9000, 3000])
    assert n.hcng.optimize(max_rounds=1) == ("warning", "iteration_limit")
    assert "max_rounds" in n.hcng.report.message
    assert not n.is_solved


def test_an_unbounded_cost_is_not_ok():
    n = one_pipe()
    n.add("Generator", "bounty", bus="a", p_nom_extendable=True, capital_cost=-1, p_max_pu=0)
    assert n.hcng.optimize() == ("warning", "unbounded")


@pytest.mark.parametrize(
    ("options", "mend"),
    [
        ({"line_pack": "steady"}, "did you mean 'linepack'"),
        ({"linepack": "cylic"}, "did you mean 'cyclic'"),
        ({"method": "papr"}, "did you mean 'paper'"),
        ({"solver_name": "hihgs"}, "did you mean 'highs'"),
        ({"solver_options": {"time_limt": 5}}, "did you mean 'time_limit'"),
        ({"kappa": 3}, "needs method='paper'"),
        ({"max_rounds": 0}, "positive whole number"),
    ],
)
def test_a_misspelt_option_is_refused(options, mend):
    with pytest.raises(ValueError, match=mend):
        one_pipe().hcng.optimize(**options)


def test_a_lack_of_hydrogen_is_not_blamed_on_the_power_side():
    message = _message(cases.load("six-bus", h2_fraction=0.9))
    assert re.findall(r"Bus '([^']+)' lacks", message) == ["hydrogen"]
