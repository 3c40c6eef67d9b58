import logging
from math import log10

import pytest
from reading import SAMPLES, edited, omitted, outlet_pressure
from support import DATA, needs_data, solved

from pypsa_hcng import read_gaslib
from pypsa_hcng.io import read_any

NET, SCN = SAMPLES / "small.net", SAMPLES / "small.scn"


@pytest.fixture(scope="module")
def small():
    return read_gaslib(NET, SCN)


def test_flows_keep_the_files_mass_and_energy(small):
    gas, loads = small.hcng.gas, small.loads.p_set
    assert gas.from_mw(loads["town"], "kg/s") == pytest.approx(75 * 0.78)
    assert gas.from_mw(loads["town"], "MW_hhv") == pytest.approx(75 * 40)
    assert gas.from_mw(loads["plant"], "MW_hhv") == pytest.approx(2000)
    assert small.generators.p_set["Küste"] == pytest.approx(loads.sum())
    assert (gas.molar_mass, gas.temperature) == pytest.approx((18, 283.15))
    trunk = small.links.loc["trunk"]
    assert gas.from_mw(trunk.p_nom * trunk.p_min_pu, "kg/s") == pytest.approx(-100 * 0.78)


def test_pressure_limits_are_absolute_and_the_tightest(small):
    buses = small.hcng.gas_buses
    assert buses.pressure_min["town"] == pytest.approx(16.01325)
    assert buses.pressure_set["Küste"] == 60
    assert list(buses.loc["hub", ["pressure_min", "pressure_max"]]) == [35, 75]
    assert list(buses.loc["boosted", ["pressure_max", "elevation"]]) == [70, 100]
    assert list(small.buses.loc["Küste", ["x", "y"]]) == [7.2, 53.4]


def test_connections_keep_their_modes(small):
    station, regulators = small.hcng.compressors.loc["station"], small.hcng.regulators
    assert (station.bypass, station.switchable, station.ratio_max) == (1, 1, 2)
    assert list(regulators.loc["city gate", ["drop_min", "drop_max", "bypass"]]) == [2.75, 70.75, 0]
    assert list(regulators.loc["tap", ["bus0", "bus1", "drop_max"]]) == ["hub", "plant", 0]
    assert small.hcng.valves.switchable["gate valve"]


def test_the_nomination_solves_to_the_textbook_pressure():
    n = read_gaslib(NET, SCN)
    n.hcng.set_gas(compressibility=0.9)
    pressure = solved(n).buses_t.pressure.iloc[0]
    friction = (2 * log10(3.71 * 700 / 0.05)) ** -2
    expected = outlet_pressure(60e5, 125 * 0.78, 80e3, 0.7, friction, 0.9 * 8314.46 * 283.15 / 18)
    assert pressure["hub"] == pytest.approx(expected, abs=0.02)
    assert pressure["boosted"] - pressure["filtered"] == pytest.approx(0.5, abs=1e-3)


def test_what_is_not_represented_is_logged_and_kept(tmp_path, caplog):
    net = edited(tmp_path, "small.net", ("<roughness", '<speedLimit value="9"/><roughness'))
    with caplog.at_level(logging.WARNING):
        n = read_gaslib(net)
    for words in ("speedLimit", "Compressor maps", "no scenario"):
        assert words in omitted(n) and words in caplog.text
    assert not n.loads.p_set.any() and n.generators.p_set.isna().all()


@pytest.mark.parametrize(
    ("entry", "remark"),
    [("450.001", ""), ("450.03", "by 0.0067 %"), ("450.45", "by 0.1 %"), ("449.55", "by 0.1 %")],
)
def test_the_supply_takes_up_an_imbalance_of_up_to_a_thousandth(small, tmp_path, entry, remark):
    n = read_gaslib(NET, edited(tmp_path, "small.scn", ('"450"', f'"{entry}"')))
    assert n.loads.p_set.equals(small.loads.p_set)
    assert n.generators.p_set.sum() == pytest.approx(n.loads.p_set.sum(), rel=1e-13)
    assert remark in omitted(n) and ("out of balance" in omitted(n)) == bool(remark)


def test_a_larger_imbalance_stays_and_is_named(tmp_path):
    n = read_gaslib(NET, edited(tmp_path, "small.scn", ('"450"', '"450.5"')))
    assert n.generators.p_set.sum() / n.loads.p_set.sum() == pytest.approx(450.5 / 450)
    assert "does not meet the demand" in omitted(n)


def test_flow_ranges_and_a_choice_of_scenarios(tmp_path):
    scn = edited(
        tmp_path,
        "small.scn",
        ('"upper" unit="m_cube_per_s" value="75"', '"upper" unit="m_cube_per_s" value="100"'),
        ("</scenario>", '</scenario><scenario id="summer"/>'),
    )
    with pytest.raises(ValueError, match=r"'winter', 'summer'.*scenario="):
        read_gaslib(NET, scn)
    n = read_gaslib(NET, scn, scenario="winter", friction_model="colebrook")
    extra = n.generators.loc["town extra"]
    assert n.hcng.gas.from_mw(extra.p_nom * extra.p_min_pu, "MW_hhv") == pytest.approx(-25 * 40)
    assert (extra.p_max_pu, n.hcng.gas.friction_model) == (0, "colebrook")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('unit="km" value="80"', 'unit="league" value="80"', "pipe 'trunk'.*unit 'league'"),
        ('unit="km" value="80"', 'unit="km" value="8,5"', "length is '8,5'"),
        ('<length unit="km" value="80"/>', "", "'trunk': length is missing"),
        ("<valve ", "<anyPressureArc ", "anyPressureArc.*'gate valve'.*not modelled"),
        ('to="town"', 'to="twon"', "'city gate' is connected to the node 'twon'"),
        ('id="plant"', 'id="town"', "'town' is used more than once"),
        ("</network>", "", "not well-formed"),
        ("<!-- An", '<!DOCTYPE network [<!ENTITY a "aaaa">]><!-- An', "entities"),
    ],
)
def test_faults_are_named(tmp_path, old, new, message):
    with pytest.raises(ValueError, match=f"small.net: .*{message}"):
        read_gaslib(edited(tmp_path, "small.net", (old, new)))


def test_the_wrong_scenario_is_named(tmp_path):
    with pytest.raises(ValueError, match=r"small.scn: the node 'village' is not in the network"):
        read_gaslib(NET, edited(tmp_path, "small.scn", ("town", "village")))
    with pytest.raises(ValueError, match=r"<boundaryValue>, not <network>"):
        read_gaslib(SCN, NET)


@needs_data("gaslib")
@pytest.mark.parametrize("name", ["40", "135", "Integration"])
def test_public_networks_solve_at_their_nominations(name):
    n = solved(read_any(DATA / "gaslib" / f"GasLib-{name}"))
    assert n.generators.p_set.sum() > 0
    assert n.generators_t.p.iloc[0].to_dict() == pytest.approx(n.generators.p_set.to_dict())


@needs_data("gaslib/GasLib-582")
def test_gaslib_582_loads_whole():
    n = read_any(DATA / "gaslib" / "GasLib-582")
    assert (len(n.buses), len(n.links), len(n.hcng.pipelines)) == (582, 609, 278)
    assert (len(n.generators), len(n.loads)) == (31, 129)
    assert n.hcng.gas.from_mw(n.loads.p_set.sum(), "kg/s") == pytest.approx(4762.3725 * 0.82 / 3.6)
