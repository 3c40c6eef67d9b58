"""The physics of mixing and of gas quality, on plain arrays."""

from dataclasses import replace

import numpy as np
import pytest

from pypsa_hcng.numerics.derivatives import partial
from pypsa_hcng.physics import mixing, quality
from pypsa_hcng.physics.blends import Blends
from pypsa_hcng.physics.gas import Gas

RICH = {"methane": 0.87, "ethane": 0.08, "propane": 0.03, "nitrogen": 0.02}
LEAN = {"methane": 0.82, "ethane": 0.03, "nitrogen": 0.14, "carbon_dioxide": 0.01}


@pytest.mark.parametrize("flow_model", ["hcng", "general"])
def test_local_fluid_is_that_of_the_fixed_blend(flow_model):
    gas = Gas(0.2, RICH, pressure_range=(30, 80))
    blends = Blends(gas, flow_model)
    assert blends([gas.h2_energy_share]) == pytest.approx(gas.fluid(flow_model), rel=1e-12)
    for fraction in (0, 0.07, 0.52, 0.9, 1):
        local = blends([gas.energy_share(fraction)])
        fixed = replace(gas, h2_fraction=fraction).fluid(flow_model)
        assert local.lhv == pytest.approx(fixed.lhv, rel=1e-12)
        assert 60 * local.alpha + local.beta == pytest.approx(60 * fixed.alpha + fixed.beta, 1e-4)


@pytest.mark.parametrize(("given", "line"), [(1.0, (0, 1)), ((-1e-3, 0.99), (-1e-3, 0.99))])
def test_a_given_compressibility_holds_for_every_blend(given, line):
    local = Blends(Gas(0.1, compressibility=given))([np.linspace(0, 1, 5)])
    assert np.c_[local.alpha, local.beta] == pytest.approx(np.tile(line, (5, 1)))


def test_local_fluid_carries_a_complex_step():
    blends, share = Blends(Gas()), np.array([0.0, 0.07, 0.9])
    for field in range(6):
        difference = (blends([share + 1e-6])[field] - blends([share - 1e-6])[field]) / 2e-6
        slope = partial(lambda y, field=field: blends([y])[field], [share], 0)
        assert slope == pytest.approx(difference, rel=1e-5)


def test_the_rounded_corner_conserves_and_is_exact_outside():
    flow = np.linspace(-3, 3, 61)
    assert mixing.inflow(flow, 1.0) - mixing.inflow(-flow, 1.0) == pytest.approx(flow)
    outside = np.abs(flow) >= 1
    assert mixing.inflow(flow, 1.0)[outside] == pytest.approx(np.maximum(flow, 0)[outside])


def test_streams_mix_by_energy_and_unreached_gas_keeps_its_guess():
    streams = mixing.Mixing(
        receiver=np.array([0, 1, 1]),
        upstream=np.array([-1, 0, -1]),
        source=np.array([0.1, 0.0, 1.0]),
        weight=np.array([90.0, 90.0, 10.0]),
    )
    assert streams.solve(np.full(3, 0.5), 1e-9) == pytest.approx([0.1, 0.19, 0.5])


def test_faces_fill_all_cells_of_a_pipe_alike():
    cells = mixing.Cells(np.array([1, 4]), np.array([0, 1]), np.array([1, 2]), 3)
    assert cells.face_flows(np.array([5.0, 10.0]), np.array([2.0, 8.0])) == pytest.approx(
        [6, 4, 14, 12, 10, 8, 6]
    )
    assert (cells.left.tolist(), cells.right.tolist()) == (
        [0, 3, 1, 4, 5, 6, 7],
        [3, 1, 4, 5, 6, 7, 2],
    )


@pytest.mark.parametrize("natural_gas", [{"methane": 1.0}, RICH, LEAN])
def test_allowed_fractions_match_a_search(natural_gas):
    random, gas, count = np.random.default_rng(1), Gas(0, natural_gas), 300
    limits = {}
    for measure, low, high in zip(
        quality.MEASURES, (0, 38, 0, 10, 0), (1, 57, 0.7, 45, 0.03), strict=True
    ):
        ends = np.sort(random.uniform(low, high, (2, count)), axis=0)
        ends[random.random(ends.shape) < 0.6] = np.nan
        limits |= {f"{measure}_min": ends[0], f"{measure}_max": ends[1]}
    limits["co2_min"][:] = np.nan
    lows, highs = zip(*quality.allowed_fractions(gas, limits).values(), strict=True)
    fractions = np.linspace(0, 1, 501)[:, None]
    inside = (fractions >= np.max(lows, axis=0)) & (fractions <= np.min(highs, axis=0))
    blends = [replace(gas, h2_fraction=x) for x in fractions[:, 0]]
    values = np.array(
        [
            [
                x.h2_fraction,
                x.wobbe_index,
                x.relative_density,
                x.hhv,
                x.composition.get("carbon_dioxide", 0),
            ]
            for x in blends
        ]
    )
    meets = np.ones(inside.shape, bool)
    for measure, value in zip(quality.MEASURES, values.T[..., None], strict=True):
        meets &= ~(value < limits[f"{measure}_min"]) & ~(value > limits[f"{measure}_max"])
    first_range = meets & (np.cumsum(np.diff(meets, axis=0, prepend=False) & meets, axis=0) == 1)
    assert (inside == first_range).all()
