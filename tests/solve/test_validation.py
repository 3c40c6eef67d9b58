"""Agreement with other simulators and published solutions; see docs/validation.md."""

import numpy as np
import pytest
import validation_cases as cases
from support import DATA, needs_data

import pypsa_hcng

pytestmark = needs_data


@pytest.mark.parametrize("name", cases.STANET)
def test_stanet(name):
    drop, error = cases.stanet(name)
    assert error <= 0.01 * drop + 2e-4


@pytest.mark.parametrize("h2_fraction", [0.2, 0.5, 1.0])
def test_blendpath(h2_fraction):
    theirs, ours = cases.blendpath(h2_fraction)
    assert ours == pytest.approx(theirs, rel=0.02)


def test_de_wolf_and_smeers():
    assert np.abs(cases.belgium().to_numpy()).max() < 0.05


def test_schutterwald():
    """The figures are those of pandapipes 0.16.0; the benchmark compares every node."""
    n = pypsa_hcng.read_pandapipes(DATA / cases.SCHUTTERWALD)
    cases.simulate(n)
    quartiles = np.percentile(cases.gauge(n), [0, 25, 50, 75])
    assert quartiles == pytest.approx([0.978468, 0.979980, 0.985861, 0.992799], abs=0.01 * 0.0215)


@pytest.mark.parametrize("case", ["CASE1", "CASE2"])
def test_phydras(case):
    pressure, fraction = (np.abs(error.to_numpy()).max() for error in cases.phydras(case))
    assert pressure < 0.05
    assert fraction < 0.001
