"""The dispatch against IPOPT, on the built-in cases and on generated networks."""

from functools import partial
from importlib.util import find_spec

import pytest
from instances import continent
from network_families import FAMILIES, family_case
from support import solved

import pypsa_hcng

pytestmark = [
    pytest.mark.validation,
    pytest.mark.skipif(not find_spec("casadi"), reason='needs pip install ".[validation]"'),
]


NETWORKS = {
    f"{name} at {share}": partial(pypsa_hcng.cases.load, name, share)
    for name in ("six-bus", "rts24-belgian20")
    for share in (0.0, 0.2)
} | {f"grid of {side**2}": partial(continent, side) for side in (6, 10)}


@pytest.mark.parametrize("name", NETWORKS)
def test_the_cost_is_that_of_separately_written_laws(name):
    import ipopt

    theirs, _ = ipopt.solve(NETWORKS[name]())
    assert theirs.status == "Solve_Succeeded"
    assert solved(NETWORKS[name]()).objective == pytest.approx(theirs.cost, rel=1e-6)


def test_so_is_that_of_a_tracked_blend():
    import tracked

    n = solved(tracked.distributed(), blending="tracked")
    theirs = tracked.by_ipopt(tracked.nearly_idle(), barrier=1e-2)
    assert theirs.status == "Solve_Succeeded"
    assert n.objective == pytest.approx(theirs.cost, rel=1e-3)


@pytest.mark.parametrize("seed", [100, 101])
@pytest.mark.parametrize("family", FAMILIES)
def test_ipopt_finds_no_cheaper_dispatch_of_a_random_network(family, seed):
    from reference import least_cost

    case = family_case(family, seed)
    least = min(least_cost(case.network(), seed, **case.options), case.witness_cost)
    assert solved(case.network(), **case.options).objective <= 1.001 * least
