import numpy as np
import pandas as pd
import pytest

from pypsa_hcng import weather


def test_wind_power_is_a_share_of_the_kinetic_energy_through_the_rotor():
    air_kg_per_s = 1.2 * np.pi * 50**2 * 10
    kinetic_mw = air_kg_per_s * 10**2 / 2 / 1e6
    power = weather.wind_power(10, radius=50, turbines=7, efficiency=0.45, air_density=1.2)
    assert power == pytest.approx(7 * 0.45 * kinetic_mw)


def test_a_real_turbine_starts_levels_off_and_stops():
    speeds = [2.9, 3, 20, 25, 25.1]
    power = weather.wind_power(speeds, 60, 10, rated_power=4, cut_in=3, cut_out=25)
    assert power == pytest.approx([0, 0.74814, 40, 40, 0], rel=1e-4)


def test_solar_power_follows_the_cosine_and_is_never_negative():
    power = weather.solar_power(800, 1e4, 0.2, 0.95, incidence_angle=[0, 60, 120])
    assert power == pytest.approx([1.52, 0.76, 0])


def test_hub_speed_follows_the_power_law():
    assert weather.hub_wind_speed(5, 160, 10, exponent=0.25) == pytest.approx(10)


@pytest.mark.parametrize("law", [weather.wind_power, weather.solar_power, weather.hub_wind_speed])
def test_pandas_labels_are_kept(law):
    frame = pd.DataFrame({"a": [4, 8], "b": [6, 9]}, index=["x", "y"])
    result = law(frame, 60)
    assert result.loc["y", "a"] == pytest.approx(law(8, 60))
    pd.testing.assert_series_equal(law(frame["b"], 60), result["b"])


def test_small_integers_do_not_overflow():
    assert weather.wind_power(np.array([20], np.int8), 60) == pytest.approx(
        weather.wind_power(20.0, 60)
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: weather.wind_power([5, np.nan], 60), "speed is nan at position 1"),
        (lambda: weather.wind_power(-9999, 60), "speed is -9999: give it in m/s"),
        (lambda: weather.wind_power(5, 60, efficiency=0.9), "efficiency is 0.9.*to 0.5926"),
        (lambda: weather.wind_power(5, 60, rated_power=4000), "rated_power is 4000.*MW"),
        (lambda: weather.wind_power(5, 60, cut_in=5, cut_out=4), "cut_out is 4"),
        (lambda: weather.solar_power(500, 1e4, efficiency=20), "efficiency is 20"),
        (lambda: weather.solar_power("sunny", 1e4), "irradiance is not numeric"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
