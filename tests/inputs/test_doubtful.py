"""Wrong units, misspelt columns and odd timestamps are refused, or get a warning."""

import pandas as pd
import pytest
from existing_models import refused
from support import network, one_pipe

from pypsa_hcng import cases
from pypsa_hcng.inputs import network_checks
from pypsa_hcng.network.options import Options

PIPE = {"bus0": "a", "bus1": "b", "length": 9, "diameter": 0.5}


@pytest.fixture(scope="module")
def base():
    n = one_pipe(4)
    n.add("Bus", ["power", "h2"])
    return n


def _warnings(n, caplog):
    caplog.clear()
    network_checks.prepare(n, Options(), n.snapshots)
    return caplog.text


@pytest.mark.parametrize(
    ("kind", "attributes", "converted"),
    [
        ("GasBus", {"wobbe_min": 13.6}, "kWh/m³, write 48.96"),
        ("GasBus", {"wobbe_max": [15.81] * 4}, "kWh/m³, write 56.916"),
        ("GasBus", {"pressure_max": 7000}, "kPa, write 70"),
        ("GasBus", {"h2_max": 20}, "per cent, write 0.2"),
        ("Pipeline", PIPE | {"diameter": 36}, "inches, write 0.9144"),
        ("Pipeline", PIPE | {"length": 80_000}, "m, write 80"),
        ("Compressor", {"bus0": "a", "bus1": "b", "ratio_set": 130}, "per cent, write 1.3"),
        ("Electrolyzer", {"bus0": "power", "bus1": "h2", "efficiency": 50}, "kg, write 0.666"),
    ],
)
def test_a_wrong_unit_is_refused_with_the_converted_value(base, kind, attributes, converted):
    with refused(base, "'x'", converted):
        base.hcng.add(kind, "x", **attributes)


@pytest.mark.parametrize(
    ("setting", "converted"),
    [
        ({"properties": {"hhv": 11.2}}, "write 40.32"),
        ({"properties": {"molar_mass": 0.018}}, "write 18"),
        ({"properties": {"viscosity": 11}}, "write 1.1e-05"),
        ({"compressibility": (-2e-8, 1)}, "write -0.002"),
    ],
)
def test_so_is_one_of_the_gas(base, setting, converted):
    with refused(base, converted):
        base.hcng.set_gas(**setting)


@pytest.mark.parametrize(
    ("table", "name", "column", "value", "words"),
    [
        ("links", "a-b", "roughness", 1.2e-5, "m, write 0.012"),
        ("links", "a-b", "Roughness", 0.05, "did you mean 'roughness'"),
        ("links", "a-b", "velocty_max", 9.0, "did you mean 'velocity_max'"),
        ("links", "a-b", "h2_max", 0.1, "h2_max is not read here"),
        ("links", "a-b", "ratio_max", 1.5, "attribute of Compressor"),
        ("links", "a-b", "co2_price", 80.0, "co2_price is not read here"),
        ("buses", "b", "max_pressure", 50.0, "did you mean 'pressure_max'"),
        ("buses", "h2", "pressure_min", 30.0, "'h2': pressure_min is not read"),
        ("buses", "a", "h2_fraction", 0.1, "h2_fraction is not read"),
        ("generators", "supply", "pressure_set", 60.0, "pressure_set is not read"),
    ],
)
def test_a_doubtful_cell_gets_a_warning(base, caplog, table, name, column, value, words):
    n = base.copy()
    getattr(n, table).loc[name, column] = value
    assert words in _warnings(n, caplog)


def test_gauge_pressures_lengths_in_metres_and_misspelt_series_get_a_warning(caplog):
    n = network(2)
    n.hcng.add("GasBus", ["a", "b"], pressure_min=0.02, pressure_max=0.05, x=[8, 8.004], y=50)
    n.hcng.add("Pipeline", "p", bus0="a", bus1="b", length=300, diameter=0.1)
    n.links_t["in_servce"] = pd.DataFrame({"p": [1, 0]}, n.snapshots)
    said = _warnings(n, caplog)
    assert "write 1.06325" in said and "divide it by 1000" in said and "'in_service'" in said


def test_timestamps_that_disagree_with_the_weightings_get_a_warning(base, caplog):
    n = base.copy()
    n.set_snapshots(pd.date_range("2030-01-01", periods=4, freq="3h"))
    assert "is 3 h before the next, but its weighting is 1" in _warnings(n, caplog)
    n.snapshot_weightings.loc[:, :] = 3.0
    assert not _warnings(n, caplog)


@pytest.mark.parametrize("name", ["six-bus", "rts24-belgian20"])
def test_sound_networks_get_none_even_with_a_whole_column_set(name, caplog):
    n = cases.load(name, h2_fraction=0.1)
    n.buses["wobbe_min"] = 40.0
    assert not _warnings(n, caplog)


@pytest.mark.parametrize("method", ["optimize", "simulate", "optimize_with_rolling_horizon"])
def test_a_repeated_timestamp_is_named(method):
    hours = pd.date_range("2030-10-27 01:00", periods=4, freq="h", tz="Europe/Berlin")
    n = type(network())(snapshots=hours.tz_localize(None))
    n.hcng.add("GasBus", "a")
    with pytest.raises(ValueError, match="'2030-10-27 02:00:00' occurs more than once"):
        getattr(n.hcng, method)()
