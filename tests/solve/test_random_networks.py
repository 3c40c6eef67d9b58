"""Networks that are feasible by construction all solve, at no more than their known cost."""

import pytest
from random_networks import random_network
from support import solved


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.slow
def test_a_feasible_network_solves(seed):
    n = solved(random_network(seed))
    assert n.hcng.check()
    assert n.objective <= n.meta["witness_cost"] * (1 + 1e-6)
