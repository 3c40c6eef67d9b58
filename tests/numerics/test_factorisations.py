"""Every factorisation solves what dense algebra solves, and counts the same negative pivots."""

import numpy as np
import pytest
from scipy import sparse
from support import solved

from pypsa_hcng import cases
from pypsa_hcng.numerics import factorisations

needs_fast = pytest.mark.skipif(not factorisations.has_pardiso(), reason="needs the extra fast")


def saddle_point(seed, size=60, rows=25):
    rng = np.random.default_rng(seed)
    a = sparse.random_array((rows, size), density=0.1, rng=np.random.default_rng(0))
    diagonal = sparse.diags_array(10 ** rng.uniform(-3, 6, size))
    return sparse.block_array([[diagonal, a.T], [a, -1e-3 * sparse.eye_array(rows)]])


@pytest.mark.parametrize("name", ["Qdldl", "SuperLu", pytest.param("Pardiso", marks=needs_fast)])
def test_new_values_on_one_pattern(name):
    factors = getattr(factorisations, name)(sparse.csc_matrix(sparse.triu(saddle_point(0))))
    for seed in range(1, 4):
        matrix, right = saddle_point(seed), np.random.default_rng(seed).normal(size=85)
        factors.update(sparse.csc_matrix(sparse.triu(matrix)))
        exact = np.linalg.solve(matrix.toarray(), right)
        assert factors.solve(right) == pytest.approx(exact, rel=1e-6, abs=1e-8)
        assert factors.negative_pivots() == 25


@needs_fast
def test_a_dispatch_costs_the_same_with_and_without_pardiso(monkeypatch):
    monkeypatch.setattr(factorisations, "_FOR_PARDISO", 0)
    n = cases.load("rts24-belgian20", h2_fraction=0.1, gas_only=True)
    cost = solved(n).objective
    monkeypatch.setenv(factorisations.SWITCH, "0")
    assert not factorisations.has_pardiso()
    assert solved(n).objective == pytest.approx(cost, rel=1e-6)
