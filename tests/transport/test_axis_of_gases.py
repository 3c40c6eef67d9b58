"""Shares have an axis of gases, which works at other lengths than one."""

import numpy as np
import pytest
from support import solved
from tracked_networks import inject, line

from pypsa_hcng.physics import mixing
from pypsa_hcng.physics.gas import Gas


@pytest.fixture
def two_gases(monkeypatch):
    return lambda: monkeypatch.setitem(mixing.TRACKED, "ethane", {"ethane": 1.0})


def test_two_gases_mix_to_the_fluid_of_their_composition(two_gases):
    two_gases()
    energy = np.array([0.85 * 802.6, 0.1 * 241.8, 0.05 * 1428.6])
    local = mixing.Blends(Gas(pressure_range=(1, 20)))(energy[1:] / energy.sum())
    whole = Gas(0, {"methane": 0.85, "hydrogen": 0.1, "ethane": 0.05}, pressure_range=(1, 20))
    assert (local.molar_mass, local.lhv) == pytest.approx(whole.fluid()[:2])
    assert 20 * local.alpha + local.beta == pytest.approx(whole.z(20), abs=2e-3)


def test_each_gas_mixes_by_energy():
    source = np.array([[0.1, 0.0, 1.0], [0.5, 0.0, 0.0]])
    streams = mixing.Mixing(np.array([0, 1, 1]), np.array([-1, 0, -1]), source, np.r_[90.0, 90, 10])
    assert streams.solve(np.zeros((2, 2)), 1e-9) == pytest.approx(
        np.array([[0.1, 0.19], [0.5, 0.45]])
    )


def test_a_further_gas_that_nothing_supplies_changes_no_result(two_gases):
    def dispatch():
        n = inject(line(3, cells=2), "b", p_nom=100, p_max_pu=[1, 0.2, 0.6])
        return solved(n, blending="tracked", linepack="total")

    one = dispatch()
    two_gases()
    two = dispatch()
    assert two.objective == pytest.approx(one.objective, rel=1e-6)
    assert two.hcng.simulate(set_points="dispatch") == ("ok", "converged")
