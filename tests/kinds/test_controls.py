"""Compressors, regulators, valves and resistors in a dispatch, in both flow directions."""

import numpy as np
import pytest
from support import network, solved

Z, RT_PER_KG, LHV = 0.9, 8.314462618 * 288.15 / 0.0160425, 802.6 / 16.0425


def _pairs(hours=1):
    n = network(hours)
    n.hcng.set_gas(compressibility=Z)
    return n


def _pair(n, name, kind, supply=50.0, need=(1, 100), flow=1000.0, backward=False, **attrs):
    """An island: a supply at held pressure, the element, and a load."""
    source, sink = f"{name} in", f"{name} out"
    n.hcng.add("GasBus", source, pressure_set=supply)
    n.hcng.add("GasBus", sink, pressure_min=need[0], pressure_max=need[1])
    ends = (sink, source) if backward else (source, sink)
    n.hcng.add(kind, name, bus0=ends[0], bus1=ends[1], **attrs)
    n.add("Generator", name, bus=source, p_nom=1e4, marginal_cost=30)
    n.add("Load", name, bus=sink, p_set=flow)


@pytest.fixture(scope="module")
def elements():
    n = _pairs()
    n.add("Bus", "power")
    n.add("Generator", "power", bus="power", p_nom=100, marginal_cost=80)
    lift = {"need": (70, 100)}
    _pair(n, "share", "Compressor", fuel_share=0.02, **lift)
    _pair(n, "gas", "Compressor", drive="gas", efficiency=0.35, **lift)
    _pair(n, "electric", "Compressor", drive="electric", power_bus="power", **lift)
    _pair(n, "set", "Compressor", ratio_set=1.3)
    _pair(n, "bypassed", "Compressor", backward=True, bypass=True, ratio_min=1.1, fuel_share=0.02)
    _pair(n, "reversed", "Compressor", backward=True, reversible=True, fuel_share=0.02, **lift)
    _pair(n, "regulator", "Regulator", pressure_set=16)
    _pair(n, "regulator bypass", "Regulator", backward=True, bypass=True, drop_min=1)
    _pair(n, "shut regulator", "Regulator", need=(60, 70), flow=0.0)
    _pair(n, "valve", "Valve", backward=True)
    _pair(n, "closed", "Valve", open=False, need=(10, 20), flow=0.0)
    _pair(n, "opened", "Valve", open=False, switchable=True)
    for backward in (False, True):
        _pair(n, f"drag {backward}", "Resistor", backward=backward, drag_factor=50, diameter=0.3)
        _pair(n, f"loss {backward}", "Resistor", backward=backward, pressure_loss=2)
    return solved(n)


def _results(n, name):
    """Outlet pressure, the element's flow, and the gas bought."""
    frames = n.buses_t.pressure[f"{name} out"], n.links_t.p0[name], n.generators_t.p[name]
    return [frame.item() for frame in frames]


def _adiabatic_power(n):
    kappa = 35.3 / (35.3 - 8.314462618)
    per_kg = Z * RT_PER_KG * kappa / (kappa - 1) * (1.4 ** ((kappa - 1) / kappa) - 1)
    return 1000 / LHV * per_kg / 1e6


def test_a_fuel_share_is_of_the_delivered_flow(elements):
    assert _results(elements, "share")[1:] == pytest.approx([1020, 1020])
    assert elements.buses_t.marginal_price["share out"].item() == pytest.approx(30.6)


def test_drives_pay_for_adiabatic_work(elements):
    work = _adiabatic_power(elements)
    assert _results(elements, "gas") == pytest.approx([70, 1000, 1000 + work / 0.35], rel=1e-5)
    assert _results(elements, "electric") == pytest.approx([70, 1000, 1000], rel=1e-5)
    assert elements.generators_t.p["power"].item() == pytest.approx(work / 0.8, rel=1e-4)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("set", [65, 1000, 1000]),
        ("bypassed", [50, -1000, 1000]),
        ("regulator", [16, 1000, 1000]),
        ("regulator bypass", [50, -1000, 1000]),
        ("valve", [50, -1000, 1000]),
        ("opened", [50, 1000, 1000]),
        ("loss False", [48, 1000, 1000]),
        ("loss True", [48, -1000, 1000]),
    ],
)
def test_pressure_and_flow(elements, name, expected):
    assert _results(elements, name) == pytest.approx(expected, rel=1e-5)


def test_a_reversible_compressor_lifts_backwards_and_burns_at_bus0(elements):
    outlet, flow, bought = _results(elements, "reversed")
    assert outlet >= 70
    assert -flow == pytest.approx(bought) == pytest.approx(1000 / 0.98)


@pytest.mark.parametrize(("name", "low", "high"), [("closed", 10, 20), ("shut regulator", 60, 70)])
def test_a_shut_element_parts_the_pressures(elements, name, low, high):
    outlet, flow, _ = _results(elements, name)
    assert low <= outlet <= high
    assert flow == pytest.approx(0, abs=1e-4)


@pytest.mark.parametrize("backward", [False, True])
def test_drag(elements, backward):
    density = 50e5 / (Z * RT_PER_KG)
    velocity = 1000 / LHV / density / (np.pi / 4 * 0.09)
    drop = 50 * density * velocity**2 / 2 / 1e5
    assert 50 - _results(elements, f"drag {backward}")[0] == pytest.approx(drop, rel=1e-4)


def test_a_bypass_opens_for_cheaper_gas_from_behind():
    n = _pairs(2)
    n.hcng.add("GasBus", ["a", "b", "c"], pressure_min=40, pressure_max=60)
    n.hcng.add("Compressor", "station", bus0="a", bus1="b", bypass=True)
    n.hcng.add("Pipeline", "b-c", bus0="b", bus1="c", length=20, diameter=0.6)
    for bus, price in (("a", [20, 50]), ("c", [50, 20])):
        n.add("Generator", bus, bus=bus, p_nom=5000, marginal_cost=price)
        n.add("Load", bus, bus=bus, p_set=500)
    solved(n, linepack="steady")
    np.testing.assert_allclose(n.links_t.p0["station"], [500, -500], atol=1e-3)


@pytest.mark.parametrize("backward", [False, True])
def test_a_velocity_limit_caps_the_flow_and_height_lowers_the_pressure(backward):
    n = _pairs()
    shape = {"length": 1, "diameter": 0.5, "friction": 0.01}
    _pair(n, "fast", "Pipeline", flow=5000.0, backward=backward, velocity_max=5, **shape)
    n.add("Generator", "local", bus="fast out", p_nom=5000, marginal_cost=90)
    _pair(n, "hill", "Pipeline", flow=0.0, backward=backward, **shape)
    n.buses.loc["hill out", "elevation"] = 800
    outlet, _, bought = _results(solved(n), "fast")
    assert bought == pytest.approx(5 * np.pi / 16 * outlet * 1e5 / (Z * RT_PER_KG) * LHV, rel=1e-4)
    barometric = 50 * np.exp(-9.80665 * 800 / (Z * RT_PER_KG))
    assert 50 - _results(n, "hill")[0] == pytest.approx(50 - barometric, rel=2e-3)
