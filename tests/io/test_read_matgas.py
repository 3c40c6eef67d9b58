import pytest
from reading import SAMPLES, edited, omitted, outlet_pressure
from support import DATA, needs_data, solved

from pypsa_hcng import read_matgas

SOUND_SQUARED = 0.9 * 8.314462618 * 288.706 / (0.6 * 0.02896)


@pytest.fixture(scope="module")
def small():
    return solved(read_matgas(SAMPLES / "small.m"))


def test_pressure_and_cost_meet_the_closed_form(small):
    expected = outlet_pressure(60e5, 60, 50e3, 0.6, 0.01, SOUND_SQUARED)
    assert small.buses_t.pressure["2"].iloc[0] == pytest.approx(expected, abs=0.005)
    assert small.objective == pytest.approx(0.25 * 60 * 3600)
    assert small.hcng.compressors.power_max["compressor 1"] == 4
    assert list(small.buses.loc["2", ["x", "y"]]) == [8, 51]


def written(folder, head, pascal, metre, diameter, flow, watt):
    """The sample in other units, each given in SI."""
    p30, p60, p65, p70 = (bar * 1e5 / pascal for bar in (30, 60, 65, 70))
    path = folder / "other.m"
    path.write_text(f"""
        mgc.sound_speed = {SOUND_SQUARED**0.5}; {head}
        mgc.junction = [1 {p30} {p70} {p60} 1 1; 2 {p30} {p70} 0 0 1; 3 {p65} {p70} 0 0 1];
        mgc.pipe = [1, 1, 2, {0.6 / diameter}, {50e3 / metre}, ...
                    0.01, {p30}, {p70}, 1];
        mgc.compressor = [1 2 3 1 1.5 {4e6 / watt} 0 {500 / flow} 0 {p70} 0 {p70} 1];
        mgc.receipt = [1 1 0 {200 / flow} 0 1 1 {0.25 * flow}];
        mgc.delivery = [1 3 0 0 {60 / flow} 0 1];
    """)
    return path


MMSCFD = 28316.85 / 86400 * 101325 * 0.6 * 0.02896 / (8.31446 * 288.706)
BASES = "mgc.is_per_unit = 1; mgc.base_pressure = 4e6; mgc.base_length = 5000;"


@pytest.mark.parametrize(
    ("head", "units"),
    [
        ("mgc.units = 'usc';", (6894.757, 1609.344, 0.0254, MMSCFD, 745.7)),
        (f"mgc.units = 'si'; {BASES} mgc.base_flow = 300;", (4e6, 5000, 1, 300, 300)),
        (f"mgc.units = 'si'; {BASES}", (4e6, 5000, 1, *[4e6 / SOUND_SQUARED**0.5] * 2)),
    ],
)
def test_us_and_per_unit_files_give_the_same_network(small, tmp_path, head, units):
    n = read_matgas(written(tmp_path, head, *units))
    for table, columns in {
        "buses": ["pressure_min", "pressure_max", "pressure_set"],
        "links": ["length", "diameter", "p_nom", "power_max"],
        "generators": ["p_nom", "marginal_cost"],
        "loads": ["p_set"],
    }.items():
        ours, si = (getattr(m, table)[columns].to_numpy(float) for m in (n, small))
        assert ours == pytest.approx(si, rel=1e-5, nan_ok=True)


def test_every_kind_of_table(tmp_path):
    more = """
        mgc.short_pipe = [1 2 3 1 0];
        mgc.valve = [1 2 3 0];
        mgc.resistor = [1 2 3 12 0.5 1];
        mgc.loss_resistor = [1 2 3 50000 1];
        mgc.regulator = [1 3 2 0 0.9 -5 5 1];
        mgc.ne_pipe = [1 1 3 0.5 100 0.01 0 5000000 1 99];
        mgc.transfer = [1 2 -10 -2 -5 1 1 3 2];
        mgc.storage = [8 2 0.3];
        %column_names% elevation, owner
        mgc.junction_data = [0 'x'; 10 'y'; 20 'z'];
    """
    n = read_matgas(edited(tmp_path, "small.m", ("\nend", more)))
    per_kg, links = n.hcng.gas.lhv_mass, n.links
    assert list(links.loc["short_pipe 1", ["drop_max", "p_min_pu", "switchable"]]) == [0, 0, 0]
    assert set(links.index[~links.active]) == {"valve 1", "ne_pipe 1"}
    assert (links.drag_factor["resistor 1"], links.pressure_loss["loss_resistor 1"]) == (12, 0.5)
    assert list(links.loc["regulator 1", ["drop_min", "bypass"]]) == pytest.approx([7, 1])
    transfer = n.generators.loc["transfer 1"]
    assert transfer.p_nom * transfer.p_min_pu / per_kg == pytest.approx(2)
    assert transfer.marginal_cost * per_kg / 3600 == pytest.approx(2)
    assert list(n.hcng.gas_buses.elevation) == [0, 10, 20]
    assert n.hcng.gas_buses.pressure_max["1"] == 70
    for words in ("storage is not read; its rows: 8", "owner of junction", "ne_pipe 1"):
        assert words in omitted(n)


def test_tables_are_read_by_position_whatever_their_comment(tmp_path):
    more = """
        % id fr_junction to_junction length diameter friction_factor p_min p_max (Pa) status
        mgc.ne_pipe = [1 1 3 0.5 100 0.01 0 5000000 1 99];
        % id to_junction fr_junction (from) status
        mgc.valve = [1 2 3 0];
        % id junction_id withdrawal_nominal withdrawal_min withdrawal_max is_dispatchable status
        mgc.transfer = [1 2 1 9 5 0 1];
        %column_names% id, to_junction, fr_junction, Status, diameter, drag
        mgc.resistor = [1 3 2 0 0.5 12];
        % id fr_junction to_junction status
        mgc.loss_resistor = [1 2 3 50000 1];
    """
    n = read_matgas(edited(tmp_path, "small.m", ("\nend", more), ("lat lon", "lon lat")))
    assert list(n.buses.loc["2", ["x", "y"]]) == [8, 51]
    assert list(n.links.loc["ne_pipe 1", ["length", "diameter"]]) == [0.1, 0.5]
    assert list(n.links.loc["valve 1", ["bus0", "active"]]) == ["2", False]
    assert n.loads.p_set["transfer 1"] == pytest.approx(5 * n.hcng.gas.lhv_mass)
    assert list(n.links.loc["resistor 1", ["bus0", "active", "drag_factor"]]) == ["2", False, 12]
    assert n.links.pressure_loss["loss_resistor 1"] == 0.5
    for kind in ("junction", "ne_pipe", "valve", "transfer", "loss_resistor"):
        assert f"mgc.{kind} is read by position" in omitted(n)


def test_a_table_too_short_for_the_format_follows_its_comment(tmp_path):
    changes = ("%column_names%", "%"), ("0 500 1\n", "0 500 0\n")
    n = read_matgas(edited(tmp_path, "small.m", *changes))
    assert not n.links.active["compressor 1"]
    assert "mgc.compressor lacks required columns" in omitted(n)


def test_without_a_sound_speed_the_gas_is_ideal(tmp_path):
    change = "mgc.sound_speed = 352.60734;", "mgc.compressibility_factor = 0.8;"
    n = read_matgas(edited(tmp_path, "small.m", change))
    assert n.hcng.gas.z(60) == pytest.approx(1)
    assert "compressibility_factor is 0.8" in omitted(n)


@pytest.mark.parametrize("receipt", ["1 1 0 200 60.05 0 1 0", "1 1 59.95 59.95 0 1 1 0"])
def test_rounded_flows_are_balanced(tmp_path, receipt):
    n = read_matgas(edited(tmp_path, "small.m", ("1 1 0 200 60 1 1 0.25", receipt)))
    feed = n.generators.p_set.fillna(n.generators.p_nom * n.generators.p_min_pu)
    assert feed.sum() == pytest.approx(60 * n.hcng.gas.lhv_mass, rel=1e-12)
    assert "out of balance by 0.083 %" in omitted(n)


def test_nominal_flows_simulate(tmp_path):
    path = edited(tmp_path, "small.m", ("1 3 0 80 60 0 1 0", "1 2 0 80 40 1 1 9"))
    n = read_matgas(path, dispatchable=False)
    n.links.loc["compressor 1", "ratio_set"] = 1.2
    n.hcng.simulate()
    expected = outlet_pressure(60e5, 40, 50e3, 0.6, 0.01, SOUND_SQUARED)
    assert n.buses_t.pressure["2"].iloc[0] == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("\nend", "\nmgc.pipe(:, 5) = 3;", "line 34.*never run"),
        ("= 288.706;", "= 15 + 273;", "line 4.*never run"),
        ("0.6 50000", "0.6 system('x')", "line 19: length of mgc.pipe"),
        ("mgc.units = 'si';", "", "mgc.units"),
        ("is_per_unit = 0", "is_per_unit = 1", "no mgc.base_pressure"),
        ("'2' 51 8", "'2' 51", "line 13.*9 values"),
        ("7000000 1\n];", "7000000 1", "mgc.pipe does not end"),
        ("1 1 2 0.6", "1 1 9 0.6", "'pipe 1' is connected to the node '9'"),
        ("flow_max status", "flow_max (kg/s) status", "11 names, but its rows have 9"),
        ("\nend", "\n% id\nmgc.pipe_data = [7];", "pipe_data has no line '%column_names%"),
        ("\nend", "\n%column_names% status\nmgc.pipe_data = [0];", "status a second value"),
        ("mgc.", "mpc.", "no table mgc.junction"),
    ],
)
def test_faults_are_named(tmp_path, old, new, message):
    with pytest.raises(ValueError, match=f"small.m: .*{message}"):
        read_matgas(edited(tmp_path, "small.m", (old, new)))


@needs_data("matgas")
def test_the_optimum_is_that_of_gasmodels():
    n = solved(read_matgas(DATA / "matgas" / "case-6-no-power-limits.m"))
    assert n.objective / 3600 == pytest.approx(-253.683, abs=0.01)


@needs_data("matgas", "matgas_power")
@pytest.mark.parametrize(
    ("name", "kg_per_s"),
    [
        ("matgas/distribution_54", 0.197),
        ("matgas_power/GasLib-11-GPF", 0.0058 * 11233.686),
    ],
)
@pytest.mark.slow
def test_public_cases_solve_at_their_nominations(name, kg_per_s):
    n = solved(read_matgas(DATA / f"{name}.m"))
    assert n.hcng.gas.from_mw(n.loads_t.p.iloc[0].sum(), "kg/s") == pytest.approx(kg_per_s)
