import json

import pytest
from reading import omitted
from support import DATA, needs_data, solved

from pypsa_hcng import read_pandapipes
from pypsa_hcng.io.units import ambient_pressure

HEIGHTS = dict(zip("abcdefghi", [10, 60, 60, 40, 40, 0, 0, 0, 0], strict=True))
ENDS = "from_junction to_junction"
TABLES = {
    "junction": ("name pn_bar tfluid_k height_m", [[k, 16, 283.15, z] for k, z in HEIGHTS.items()]),
    "ext_grid": ("junction p_bar t_k type", [[0, 16, 283.15, "pt"]]),
    "pipe": (
        f"{ENDS} length_km inner_diameter_mm k_mm loss_coefficient sections in_service",
        [
            [0, 1, 20, 200, 0.1, 300, 1, True],
            [2, 3, 15, 150, 0.1, 0, 4, True],
            [4, 5, 2, 150, 0.1, 0, 1, True],
            [0, 7, 5, 100, 0.1, 0, 1, True],
            [6, 8, 1, 100, 0.1, 0, 1, False],
        ],
    ),
    "compressor": (f"{ENDS} pressure_ratio", [[1, 2, 1.3]]),
    "press_control": (f"{ENDS} controlled_junction controlled_p_bar", [[3, 4, 4, 4.0]]),
    "valve": (
        "junction element et inner_diameter_mm opened loss_coefficient",
        [[5, 2, "pi", 100, True, 20], [5, 6, "ju", 100, True, 5]],
    ),
    "flow_control": (f"{ENDS} controlled_mdot_kg_per_s", [[7, 6, 0.05]]),
    "sink": ("junction mdot_kg_per_s scaling", [[6, 0.4, 1.5], [8, 0.1, 1]]),
    "source": ("junction mdot_kg_per_s", [[3, 0.05]]),
    "mass_storage": ("junction mdot_kg_per_s", [[1, 0.1]]),
}
#: What pandapipes 0.16 gives for these tables, in bar gauge. "i" is cut off.
PANDAPIPES = [16.0, 15.6684, 20.6707, 20.2825, 4.0, 3.5622, 3.5272, 15.9963]


def wrapped(content, name="object"):
    return {"_module": "never.imported", "_class": name, "_object": content}


def numbers(*values):
    return wrapped([wrapped(value) for value in values])


def saved(folder, fluid=None, **changes):
    """The tables above with pandapipes' "lgas", in its JSON layout."""
    laws = {
        "density": {"x": numbers(273, 283), "y": numbers(0.799922, 0.771432)},
        "viscosity": {"value": 1.1523e-5},
        "compressibility": {"slope": -0.0022, "offset": 1},
        "lhv": {"value": 10.63812},
    }
    properties = {name: wrapped(json.dumps(law)) for name, law in laws.items()}
    fluid = {"name": "lgas", "is_gas": True, "all_properties": properties} | (fluid or {})
    net = {"fluid": wrapped(json.dumps(fluid))}
    for name, (columns, rows) in (TABLES | changes).items():
        table = {"columns": columns.split(), "index": list(range(len(rows))), "data": rows}
        net[name] = wrapped(json.dumps(table), "DataFrame")
    path = folder / "net.json"
    path.write_text(json.dumps(wrapped(net, "pandapipesNet")))
    return path


@pytest.mark.parametrize(
    "solve", [solved, lambda n: n.hcng.simulate()], ids=["optimize", "simulate"]
)
def test_every_component_agrees_with_pandapipes(tmp_path, solve):
    n = read_pandapipes(saved(tmp_path))
    solve(n)
    gauge = n.buses_t.pressure.iloc[0] - ambient_pressure(n.hcng.gas_buses.elevation)
    # 1 % of the smallest drop along a loaded pipe.
    assert list(gauge[list("abcdefgh")]) == pytest.approx(PANDAPIPES, abs=0.0033)
    assert n.hcng.gas.lhv_mass == pytest.approx(10.63812 * 3.6)
    assert n.generators_t.p["ext_grid 0"].iloc[0] == pytest.approx(0.65 * 10.63812 * 3.6)
    assert "sink 1" in omitted(n) and "mass_storage 0" in omitted(n)


def line(**more):
    """Tables with 20 km of pipe from the external grid at "a" to a sink at "c"."""
    junctions = TABLES["junction"][0], [[name, 16, 283.15, 0] for name in "abcdefg"]
    pipes = [[0, 1, 10, 200, 0.1], [1, 2, 10, 200, 0.1], *more.pop("pipes", [])]
    tables = {name: (columns, []) for name, (columns, _) in TABLES.items()} | {
        "junction": junctions,
        "ext_grid": TABLES["ext_grid"],
        "pipe": (f"{ENDS} length_km inner_diameter_mm k_mm", pipes),
        "sink": ("junction mdot_kg_per_s", [[2, 0.3], [4, 0.1]]),
    }
    return tables | more


@pytest.mark.parametrize("name", ["hydrogen", "my gas"])
def test_hydrogen_agrees_with_pandapipes(tmp_path, name):
    laws = {
        "density": {"value": 0.08871},  # at 1 bar, as in pandapipes' library
        "viscosity": {"value": 8.6e-6},
        "compressibility": {"slope": 0.0006, "offset": 1},
    }
    n = read_pandapipes(saved(tmp_path, {"name": name, "all_properties": laws}, **line()))
    assert n.hcng.gas.h2_fraction == 1
    assert n.loads.p_set["sink 0"] == pytest.approx(0.3 * 120, rel=1e-3)
    n.hcng.simulate()
    # pandapipes 0.16, within 0.1 % of the drop.
    assert n.buses_t.pressure["c"].iloc[0] - 1.01325 == pytest.approx(15.44707, abs=5e-4)


@pytest.mark.parametrize(
    ("more", "skipped"),
    [
        ({"compressor": (TABLES["compressor"][0], [[4, 5, 1.2]])}, "compressor 0"),
        ({"pump": (ENDS, [[4, 5]])}, "pump 0"),
        ({"flow_control": (TABLES["flow_control"][0], [[2, 3, 0.1]])}, "flow_control 0"),
        ({"press_control": (TABLES["press_control"][0], [[3, 2, 2, 5.0]])}, "press_control 0"),
    ],
)
def test_what_no_external_grid_reaches_is_skipped(tmp_path, more, skipped):
    n = read_pandapipes(saved(tmp_path, **line(pipes=[[3, 4, 5, 200, 0.1]], **more)))
    assert n.hcng.simulate() == ("ok", "converged")
    assert n.buses_t.pressure["c"].iloc[0] - 1.01325 == pytest.approx(15.9420, abs=1e-4)
    assert list(n.links.index[n.links.active]) == ["pipe 0", "pipe 1"]
    for name in (skipped, "pipe 2", "sink 1", "d, e, f, g"):
        assert name in omitted(n)


def test_older_columns_closed_valves_and_repeated_names(tmp_path):
    junctions = TABLES["junction"][0], [["same", 16, 283.15, 1000]] * 9
    valves = f"name {ENDS} diameter_m opened", [["shut", 5, 6, 0.1, False]]
    n = read_pandapipes(
        saved(tmp_path, junction=junctions, valve=valves), friction_model="colebrook"
    )
    assert list(n.buses.index[:9]) == list("012345678")
    assert n.hcng.gas_buses.pressure_set["0"] == pytest.approx(16 + 0.8988, abs=1e-4)
    assert not n.hcng.valves.open["shut"]
    assert n.hcng.gas.friction_model == "colebrook"


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"pump": (f"name {ENDS}", [["booster", 1, 2]])}, "pump 'booster': pump curves"),
        ({"circ_pump_mass": ("return_junction flow_junction", [[1, 2]])}, "'circ_pump_mass 0'"),
        ({"heat_consumer": (ENDS, [[1, 2]])}, "'heat_consumer 0': this component"),
        ({"fluid": {"name": "water", "is_gas": False}}, "'water' is not a gas"),
        ({"fluid": {"all_properties": {}}}, "fluid has no compressibility"),
        ({"source": ("junction mdot_kg_per_s", [[44, 1]])}, "'source 0': junction is 44"),
        ({"source": ("junction mdot_kg_per_s", [[1, "much"]])}, "mdot_kg_per_s is 'much'"),
        ({"source": ("junction", [[1, 2, 3]])}, "table source is damaged"),
        ({"press_control": (TABLES["press_control"][0], [[3, 4, 5, 4]])}, "its own outlet"),
    ],
)
def test_faults_are_named(tmp_path, changes, message):
    with pytest.raises(ValueError, match=f"net.json: .*{message}"):
        read_pandapipes(saved(tmp_path, **changes))


@pytest.mark.parametrize("text", ["{", "[" * 100_000, "[1]", '{"junction": 3}'], ids=range(4))
def test_other_json_is_refused(tmp_path, text):
    (tmp_path / "net.json").write_text(text)
    with pytest.raises(ValueError, match=r"net.json: it (is not valid JSON|has no junction)"):
        read_pandapipes(tmp_path / "net.json")


@needs_data("schutterwald")
def test_schutterwald_loads_whole():
    n = read_pandapipes(DATA / "schutterwald" / "gas_net_schutterwald_1bar.json")
    assert (len(n.buses), len(n.hcng.pipelines), len(n.loads)) == (2559, 2559, 1506)
    assert not omitted(n)
