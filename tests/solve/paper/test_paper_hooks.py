"""The one-shot models, and the broken lines that they are made of."""

import numpy as np
import pytest
from paper_support import first_pass, loop, solve_round
from random_networks import random_network
from support import one_pipe, solved

from pypsa_hcng import hooks
from pypsa_hcng.solve.paper import curves
from pypsa_hcng.solve.paper.formulations import PipeIndex

#: The default method meets the laws to a tolerance, and so may undercut the exact optimum by this.
ROUNDING = 1e-6


def optimized(n, hook, **options):
    assert n.optimize(extra_functionality=hook, io_api="direct", **options) == ("ok", "optimal")
    return n


@pytest.mark.parametrize("accuracy", [0.25, 1e-2, 3e-3, 1e-5])
def test_the_cuts_have_their_stated_accuracy(accuracy):
    points = curves.cut_points(np.array([-3.0]), np.array([5.0]), accuracy)[0]
    x = np.linspace(-3, 5, 4001)[:, None]
    below = (x**2 - (2 * points * x - points**2)).min(axis=1)
    assert 0.5 * accuracy < below.max() / 8**2 <= accuracy * (1 + 1e-9)


@pytest.mark.parametrize("seed", [1, 3, 6, 11])
@pytest.mark.slow
def test_the_relaxation_admits_every_exact_dispatch(seed):
    """Stronger than a lower cost: with the dispatch held fixed, the relaxation is feasible."""
    rng, n = np.random.default_rng(seed), random_network(seed)
    n.hcng.set_gas(compressibility=None, friction_model=["nikuradse", "colebrook"][seed % 2])
    pipes = n.hcng.pipelines.index
    n.links.loc[pipes[rng.random(len(pipes)) < 0.5], "friction"] = np.nan
    n.buses["elevation"] = rng.uniform(0, 2, len(n.buses)) * n.buses.pressure_max
    n.add("Generator", n.loads.index, suffix=" shed", bus=n.loads.bus, p_nom=1e4, marginal_cost=99)
    programmes, x = first_pass(n, linepack=["cyclic", "total", "steady"][seed % 3])
    problem, frame = programmes.problem, PipeIndex(programmes.first)
    directions = np.where(x[programmes.first.flow] < 0, -1.0, 1.0)

    cost = problem.objective(x)
    assert solve_round(programmes, directions, frame.limits).cost <= cost * (1 + ROUNDING)
    held = np.r_[frame.pressure.ravel(), frame.flow]
    room = 1e-4 * problem.step_scale[held]
    problem.low[held] = np.maximum(problem.low[held], x[held] - room)
    problem.high[held] = np.minimum(problem.high[held], x[held] + room)
    assert solve_round(programmes, directions, frame.limits).condition == "optimal"


def test_the_relaxation_bounds_the_cost_and_leaves_no_gas_results_unasked():
    n = loop()
    n.add("Bus", "elsewhere")
    n.add("Generator", "wind", bus="elsewhere", p_nom=1, marginal_cost=1)
    exact, flows = solved(n).objective, n.links_t.p0.copy()
    loose = optimized(n, hooks.relaxation(n, flows)).objective
    assert "pressure" not in n.buses_t
    assert n.hcng.report is None
    assert (n.links_t.p0 * flows >= -1e-6).all().all()

    hook = hooks.relaxation(n, flows, segments=4)
    assert loose < optimized(n, hook, mip_rel_gap=1e-7).objective <= exact
    hook.write_results()
    assert n.buses_t.pressure["elsewhere"].isna().all()
    assert n.hcng.report.condition == "approximate"
    assert not n.hcng.check()


def test_the_piecewise_model_closes_in_on_the_reference_pressure():
    n, errors = one_pipe(bus0="b", bus1="a"), []
    for segments in (3, 30):
        hook = hooks.piecewise(n, segments=segments)
        optimized(n, hook)
        hook.write_results()
        errors.append(n.hcng.check()["pipe law"])
    assert errors[1] < errors[0] / 30
    assert n.buses_t.pressure["b"].iloc[0] == pytest.approx(55.7226, abs=0.04)
    assert n.links_t.p0["a-b"].iloc[0] == pytest.approx(-6000)


def test_both_forms_of_sos2_store_gas_as_the_exact_model_does():
    n = one_pipe(2, inlet=None, demand=9000.0, price=[20.0, 40.0])
    n.links["length"] = 20.0
    exact = solved(n).objective
    assert exact < 0.9 * 9000 * 60
    binary = optimized(n, hooks.piecewise(n, segments=8), mip_rel_gap=1e-7).objective
    hook = hooks.piecewise(n, segments=8, native_sos2=True)
    native = optimized(n, hook, reformulate_sos=True, mip_rel_gap=1e-7).objective
    assert binary == pytest.approx(exact, rel=2e-3)
    assert native == pytest.approx(binary, rel=1e-6)


def test_misuse_is_refused():
    n = one_pipe()
    with pytest.raises(ValueError, match="segments is 0"):
        hooks.piecewise(n, segments=0)
    with pytest.raises(ValueError, match="linepack is 'cyclical'"):
        hooks.relaxation(n, 1, linepack="cyclical")
    with pytest.raises(ValueError, match="no optimal solve"):
        hooks.piecewise(n).write_results()
    with pytest.raises(ValueError, match="another network"):
        hooks.piecewise(n)(one_pipe(), n.snapshots)
    with pytest.raises(ValueError, match="no value for Pipeline 'a-b'"):
        optimized(n, hooks.relaxation(n, n.links_t.p0))
    with pytest.raises(ValueError, match="has its own gas model"):
        n.hcng.optimize(extra_functionality=hooks.piecewise(n))
