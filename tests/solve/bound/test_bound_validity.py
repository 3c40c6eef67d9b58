"""The relaxation keeps every feasible dispatch, so that its bound never exceeds a feasible cost."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from random_networks import random_network
from support import network

from pypsa_hcng.model.gas_model import problem_of
from pypsa_hcng.solve.bound.relaxation import Relaxation
from pypsa_hcng.solve.bound.search import Search, bound_of
from pypsa_hcng.solve.request import build_model, request_of
from pypsa_hcng.solve.search import Solver


def hilly_ring(h2_fraction, friction_model="nikuradse", **compressor):
    """Loops, twin pipes drawn both ways, hills, roughness and controls, with trade at each bus."""
    n = network(3, h2_fraction)
    n.hcng.set_gas(friction_model=friction_model)
    n.snapshot_weightings = pd.Series([1.0, 3.0, 0.5], n.snapshots)
    buses = list("abcdefg")
    heights = [0, 600, -200, 300, 300, 0, 0]
    n.hcng.add("GasBus", buses, pressure_min=35, pressure_max=75, elevation=heights)
    n.hcng.add(
        "Pipeline",
        range(6),
        bus0=list("abbcea"),
        bus1=list("bacdaf"),
        length=[40, 55, 30, 20, 60, 10],
        diameter=[0.5, 0.3, 0.4, 0.4, 0.5, 0.3],
        friction=[0.01, np.nan, np.nan, 0.012, 0.01, np.nan],
        velocity_max=[np.nan, np.nan, 12, np.nan, np.nan, np.nan],
    )
    n.hcng.add("Compressor", "up", bus0="d", bus1="e", ratio_max=1.3, fuel_share=0.01, **compressor)
    n.hcng.add("Valve", "valve", bus0="f", bus1="g", switchable=bool(compressor))
    n.hcng.add("Regulator", "down", bus0="g", bus1="c")
    n.add("Load", buses, bus=buses, p_set=150.0)
    prices = np.random.default_rng(0).uniform(10, 60, (3, 7))
    n.add("Generator", buses, bus=buses, p_nom=900, p_min_pu=-0.7, marginal_cost=prices)
    return n


def posed(n, **options):
    request = request_of(n, None, options)
    model = build_model(request, request.prepare(), {})
    return request, model, problem_of(model)


def worst_breach(search, dispatch):
    """How far a dispatch lies outside the box and the rows, as a share of their sizes."""
    relaxation, box = search.relaxation, search.relaxation.box
    x, rows = relaxation.completed(dispatch), relaxation.rows(search.near)
    activity, size = rows.matrix @ x, abs(rows.matrix) @ box.unit + 1e-12
    outside = np.maximum(box.low - x, x - box.high) / box.unit
    return max(outside.max(), (np.maximum(rows.low - activity, activity - rows.high) / size).max())


@pytest.mark.parametrize(
    ("build", "options"),
    [
        ({"h2_fraction": 0.0}, {}),
        ({"h2_fraction": 1.0, "friction_model": "colebrook"}, {"linepack": "total"}),
        ({"h2_fraction": 0.2, "reversible": True, "bypass": True}, {"linepack": "steady"}),
        ({"h2_fraction": 0.2}, {"initial_pressure": 55.0, "flow_model": "general"}),
    ],
    ids=["cyclic", "total", "steady with switches", "given start"],
)
@pytest.mark.slow
def test_tightening_keeps_dispatches_that_are_best_at_other_prices(build, options):
    request, model, problem = posed(hilly_ring(**build), **options)
    search = Search(Relaxation(model, problem), None, 0.7, 0.0)
    search.run()
    costs = (problem.cost != 0) * np.random.default_rng(1).uniform(-50, 50, (3, len(problem.cost)))
    flows = []
    for cost in (*costs, *-costs):  # opposite prices turn flows round
        outcome = Solver(request, model, lambda **_: None).solve(replace(problem, cost=cost))
        if outcome.condition == "optimal":
            assert worst_breach(search, outcome.x) < 1e-4
            assert search.best * search.relaxation.cost_unit <= problem.objective(outcome.x)
            flows.append(outcome.x[model.flow])
    assert len(flows) >= 4
    assert (np.min(flows, axis=(0, 1)) * np.max(flows, axis=(0, 1)) < 0).sum() >= 3


def test_a_cutoff_keeps_a_better_dispatch():
    request, model, problem = posed(hilly_ring(0.2))
    best = Solver(request, model, lambda **_: None).solve(problem).x
    skewed = problem.cost * np.random.default_rng(2).uniform(0.8, 1.2, len(problem.cost))
    worse = Solver(request, model, lambda **_: None).solve(replace(problem, cost=skewed)).x
    assert problem.objective(worse) > problem.objective(best) + 1
    for incumbent in (worse, best):
        search = Search(Relaxation(model, problem), incumbent, 0.8, 0.0)
        search.run()
        assert worst_breach(search, best) < 1e-4
        assert search.best * search.relaxation.cost_unit <= problem.objective(best) + 1


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.slow
def test_the_bound_is_below_known_feasible_costs(seed):
    n = random_network(seed)
    request, model, problem = posed(n)
    bound = bound_of(model, problem, None, 0.6, 0.0)
    cost = problem.objective(Solver(request, model, lambda **_: None).solve(problem).x)
    assert bound <= n.meta["witness_cost"]
    assert 0.8 * cost < bound <= cost * (1 + 1e-6)
