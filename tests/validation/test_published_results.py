"""Agreement with the published results of others; see docs/validation.md."""

import numpy as np
import pytest
import validation_cases as cases
from support import needs_data


@needs_data("blend_blendpath")
@pytest.mark.parametrize("h2_fraction", [0.2, 0.5, 1.0])
def test_blendpath(h2_fraction):
    theirs, ours = cases.blendpath(h2_fraction)
    assert ours == pytest.approx(theirs, rel=0.02)


@needs_data("belgian20")
def test_de_wolf_and_smeers():
    assert np.abs(cases.belgium().to_numpy()).max() < 0.05


@needs_data("blend_phydras8")
@pytest.mark.parametrize("case", ["CASE1", "CASE2"])
def test_phydras(case):
    pressure, fraction = (np.abs(error.to_numpy()).max() for error in cases.phydras(case))
    assert pressure < 0.05
    assert fraction < 0.001
