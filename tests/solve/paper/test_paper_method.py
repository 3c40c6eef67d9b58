"""`method="paper"` against reference values, closed forms and the default method."""

import logging

import numpy as np
import pandas as pd
import pytest
from paper_support import loop, quick_rounds
from reference_days import coupled_day
from support import DATA, needs_data, network, one_pipe, solved

from pypsa_hcng import cases


def paper(n, **options):
    """Solve with quick rounds, and insist on the three gaps and the exact check."""
    with quick_rounds():
        solved(n, method="paper", **options)
    last = n.hcng.report.rounds.iloc[-1]
    assert last.gap1 <= 1e-4
    assert last.gap2 <= 1e-3
    assert last.gap3 <= 1e-3
    assert n.hcng.check()
    return n


def congested(hours=1):
    """A pipe that cannot carry all the cheap gas that is wanted."""
    n = one_pipe(hours, demand=20_000.0)
    n.add("Generator", "local", bus="b", p_nom=20_000, marginal_cost=50)
    return n


@pytest.fixture(scope="module")
def whole():
    """A solve whose rounds go through `n.optimize`, with a hook, a quadratic cost and a unit."""
    n = one_pipe(3, demand=[3000.0, 6000.0, 9000.0])
    n.snapshot_weightings.loc[:, :] = 2.0
    n.generators.loc["supply", "marginal_cost_quadratic"] = 1e-3
    n.add(
        "Generator", "local", bus="b", p_nom=4000, p_min_pu=0.5, marginal_cost=50, committable=True
    )
    n.add("Bus", "elsewhere")
    n.add("Generator", "wind", bus="elsewhere", p_nom=1, marginal_cost=1)
    calls = []

    def cap(n, snapshots):
        calls.append(n.model)
        n.model.add_constraints(n.model["Generator-p"].sel(name="supply") <= 8000, name="cap")

    return solved(n, method="paper", linepack="steady", extra_functionality=cap), calls


@pytest.mark.slow
def test_each_round_is_a_new_model_with_the_users_hook(whole):
    n, calls = whole
    rounds = n.hcng.report.rounds
    assert list(rounds.model) == ["P1"] + ["P2"] * (len(rounds) - 1)
    assert len(set(map(id, calls))) == len(rounds) + 1  # and one for the first pass
    assert rounds.epsilon.dropna().is_monotonic_decreasing
    assert np.allclose(rounds.kappa[1:], 1e-3 * 4.0 ** np.arange(len(rounds) - 1))


def test_dispatch_cost_and_prices_match_the_closed_form(whole):
    n, _ = whole
    supply = np.array([3000, 6000, 7000])  # the cap starts the unit, which then runs at its least
    assert np.allclose(n.generators_t.p["supply"], supply, rtol=1e-6)
    cost = 2 * ((30 * supply + 1e-3 * supply**2).sum() + 50 * 2000)
    assert n.objective == pytest.approx(cost, rel=1e-7)
    assert np.allclose(n.buses_t.marginal_price["b"], 30 + 2e-3 * supply, rtol=1e-3)
    assert n.buses_t.pressure["b"].iloc[1] == pytest.approx(55.7226, abs=0.04)


def test_the_solved_network_copies_and_other_buses_have_no_pressure(whole):
    copy = whole[0].copy()
    assert copy.hcng.check()
    assert copy.buses_t.pressure["elsewhere"].isna().all()


@needs_data("power3_gas4")
def test_the_reference_day():
    n = paper(coupled_day(DATA / "power3_gas4", 0.2))
    assert n.objective == pytest.approx(1_719_838.6, rel=5e-3)
    assert n.hcng.report.rounds.cost.iloc[0] < 1_719_838.6


@pytest.mark.slow
def test_six_bus_has_the_default_methods_cost_and_prices():
    n = cases.load("six-bus", 0.2)
    n.set_snapshots(n.snapshots[::2])
    n.snapshot_weightings.loc[:, :] = 2.0
    solved(n)
    cost, prices = n.objective, n.buses_t.marginal_price.copy()
    paper(n)
    assert n.objective == pytest.approx(cost, rel=5e-3)
    assert (n.buses_t.marginal_price - prices).abs().mean().mean() < 0.01 * prices.mean().mean()


@pytest.mark.parametrize(
    ("build", "options"),
    [
        ({"friction_model": "colebrook"}, {"linepack": "total"}),
        ({"height": 400.0}, {"flow_model": "general", "initial_pressure": 55.0}),
        ({"h2_fraction": 1.0, "height": -300.0}, {}),
    ],
)
@pytest.mark.slow
def test_a_loop_with_uneven_steps_matches_the_default_method(build, options):
    n = loop(**build)
    cost = solved(n, **options).objective
    assert paper(n, **options).objective == pytest.approx(cost, rel=5e-3)


def test_a_congested_pipe_drawn_backwards_with_several_segments():
    n = congested()
    n.links.loc["a-b", ["bus0", "bus1"]] = "b", "a"
    n.hcng.set_gas(compressibility=0.9)
    paper(n, segments=3, epsilon=lambda k: 0.5**k)
    molar_mass, lhv = 0.8 * 16.0425 + 0.2 * 2.01588, 0.8 * 802.6 + 0.2 * 241.8
    resistance = 0.01 * 80e3 * 0.9 * 8314.46 * 288.15 / molar_mass / (0.9**5 * (np.pi / 4) ** 2)
    most = np.sqrt((60e5**2 - 30e5**2) / resistance) * lhv / molar_mass
    assert n.links_t.p0["a-b"].iloc[0] == pytest.approx(-most, rel=1e-3)
    assert np.allclose(n.buses_t.marginal_price.iloc[0], [30, 50])
    assert n.hcng.report.rounds.epsilon.iloc[1] == 0.5


@pytest.mark.parametrize("demand", [6000.0, 9000.0])
@pytest.mark.slow
def test_bounds_that_are_too_tight_are_widened(demand):
    n = one_pipe(demand=demand)
    exact = solved(n).buses_t.pressure["b"].iloc[0]
    paper(n, epsilon=1e-3)
    assert n.hcng.report.rounds.epsilon.max() > 1e-2
    assert n.buses_t.pressure["b"].iloc[0] == pytest.approx(exact, abs=0.01)


def test_too_few_rounds_leave_no_results():
    n = loop()
    with quick_rounds():
        assert n.hcng.optimize(method="paper", max_rounds=1) == ("warning", "iteration_limit")
    assert "GAP2" in n.hcng.report.message
    assert "pressure" not in n.buses_t
    assert n.generators_t.p.empty


def test_a_dear_result_is_said_to_be_so(caplog):
    n = loop()
    with caplog.at_level(logging.WARNING, "pypsa_hcng"), quick_rounds():
        solved(n, method="paper", kappa=1e4, cone_accuracy=0.25, delta1=0.1)
    assert "more than" in n.hcng.report.message
    assert n.hcng.report.message in caplog.text


def test_a_network_without_pipes_takes_one_round():
    n = network()
    n.hcng.add("GasBus", "a", pressure_min=30, pressure_max=60)
    n.add("Generator", "supply", bus="a", p_nom=10, marginal_cost=30)
    n.add("Load", "demand", bus="a", p_set=5)
    assert paper(n).objective == pytest.approx(150)
    assert len(n.hcng.report.rounds) == 1


def test_an_infeasible_network_is_explained():
    n = one_pipe(demand=30_000.0)
    assert n.hcng.optimize(method="paper") == ("warning", "infeasible")
    assert "'b'" in n.hcng.report.message


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"kappa": -1}, "kappa is -1"),
        ({"kappa": 1e6}, "above kappa_max"),
        ({"mu": 0.5, "delta2": float("nan")}, "2 problems"),
        ({"epsilon": 1.0}, "epsilon is 1.0"),
        ({"epsilon": lambda k: 2}, r"epsilon\(1\) is 2"),
        ({"segments": 1.5}, "whole number"),
        ({"cone_accuracy": "fine"}, "cone_accuracy is 'fine'"),
        ({"blending": "tracked"}, "do not cover blending"),
        ({"solver_name": "piqp"}, "use 'highs'"),
    ],
)
def test_bad_options_are_refused(options, words):
    with pytest.raises(ValueError, match=words):
        one_pipe().hcng.optimize(method="paper", **options)


def test_what_the_paper_does_not_cover_is_refused_by_name():
    n = one_pipe(velocity_max=10)
    n.hcng.add("GasBus", ["c", "d"], pressure_min=10, pressure_max=80)
    n.hcng.add("Compressor", "boost", bus0="b", bus1="c", drive="gas")
    n.hcng.add("Regulator", "let-down", bus0="b", bus1="d")
    before = n.links.copy()
    with pytest.raises(ValueError, match=r"(?s)'a-b'.*velocity.*'boost'.*work.*'let-down'.*mode"):
        n.hcng.optimize(method="paper")
    pd.testing.assert_frame_equal(n.links, before)
