"""Gas properties and laws against published values and numerical integration."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import quad
from support import DATA, needs_data, network

from pypsa_hcng.numerics.derivatives import partial
from pypsa_hcng.physics import laws
from pypsa_hcng.physics.gas import Gas


@pytest.mark.parametrize(("h2", "z"), [(0, 0.8880), (0.2, 0.9392), (1, 1.0363)])
def test_z_at_60_bar(h2, z):
    gas = Gas(h2)
    assert gas.z_gerg(60) == pytest.approx(z, abs=1e-4)
    assert abs(gas.z(60) / z - 1) <= gas.z_error < 0.01


def test_the_z_line_and_its_error():
    gas = Gas(0.2)
    assert gas.alpha == pytest.approx(-8.89e-4, rel=5e-3)
    assert gas.beta == pytest.approx(0.9951, abs=3e-4)
    assert replace(gas, pressure_range=(40, 70)).z_error < gas.z_error / 5


def test_heating_values_and_units():
    methane, hydrogen = Gas(0.0), Gas(1.0)
    assert (methane.lhv_mass, hydrogen.lhv_mass) == pytest.approx((50.03, 119.95), abs=0.01)
    assert (methane.wobbe_index, hydrogen.wobbe_index) == pytest.approx((53.45, 48.34), rel=2e-3)
    assert methane.co2_intensity == pytest.approx(0.1974, abs=1e-4)
    assert Gas(0.2).h2_energy_share == pytest.approx(0.0700, abs=1e-4)
    assert methane.from_mw(methane.to_mw(1055.0, "Sm3/h"), "Nm3/h") == pytest.approx(1000, rel=1e-3)
    assert methane.to_mw(890.6, "MW_hhv") == pytest.approx(802.6)


@pytest.mark.parametrize("alpha", [-2e-3, -1.7e-4, -1e-9, 0, 1e-9, 1.6e-4, 6e-4])
def test_the_potential_is_the_integral_on_both_sides_of_its_series(alpha):
    fluid = Gas(compressibility=(alpha, 0.99)).fluid()
    exact = quad(lambda p: 2 * p / (alpha * p + 0.99), 0, 60)[0]
    assert laws.potential(60.0, fluid) == pytest.approx(exact, rel=1e-10)
    slope = partial(lambda p: laws.potential(p, fluid), [np.array(60.0)], 0)
    assert slope == pytest.approx(120 / (alpha * 60 + 0.99), rel=1e-9)


@pytest.mark.parametrize("model", ["nikuradse", "colebrook"])
def test_flow_at_loss_inverts_friction_from_laminar_to_rough(model):
    rng = np.random.default_rng(0)
    flow = rng.choice([-1, 1], 200) * 10 ** rng.uniform(-4, 4, 200)
    pipe = laws.Geometry(1e3, rng.uniform(0.1, 1, 200), np.nan, 5e-5, 0.0, model)
    fluid = Gas(0.2).fluid()
    loss = laws.friction_loss(flow, pipe, fluid)
    np.testing.assert_allclose(laws.flow_at_loss(loss, pipe, fluid), flow, rtol=1e-6)


@needs_data("gas_compositions")
def test_real_gases_from_no_to_pure_hydrogen():
    table = pd.read_csv(DATA / "gas_compositions" / "gasMix_library.csv", sep=";", index_col=0)
    table = table.rename(index={"neo_C5H12": "iso_C5H12"}).groupby(level=0).sum()
    n = network()
    for name in table:
        n.hcng.set_gas(natural_gas=table[name][table[name] > 0].to_dict())
        for h2 in (0, 0.3, 1):
            gas = replace(n.hcng.gas, h2_fraction=h2)
            assert gas.z_error < 0.015
            assert 41 < gas.wobbe_index < 56.5
