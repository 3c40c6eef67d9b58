import re
import unicodedata
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from reading import SAMPLES, edited, omitted
from support import DATA, needs_data

from pypsa_hcng import read_tables
from pypsa_hcng.io.files import MAX_BYTES
from pypsa_hcng.io.tables.cells import Numerals

FOLDER = SAMPLES / "tables"
NODES, PIPES = FOLDER / "nodes.csv", FOLDER / "pipes.csv"


@pytest.fixture(scope="module")
def clean():
    return read_tables(NODES, PIPES)


def assert_same(n, other):
    for table in ("buses", "links", "generators", "loads"):
        pd.testing.assert_frame_equal(getattr(n, table), getattr(other, table), check_like=True)


def frames(**columns):
    """Two nodes with some more columns, and the pipe between them."""
    pipe = {"from": ["a"], "to": ["b"], "length_km": [80], "diameter_m": [0.9], "friction": [0.01]}
    return pd.DataFrame({"name": ["a", "b"], **columns}), pd.DataFrame(pipe)


def test_clean_tables(clean):
    assert list(clean.buses.index) == ["Küste", "Köln", "NA", "007"]
    pipe = clean.hcng.pipelines.loc["Süd"]
    assert [pipe.length, pipe.diameter, pipe.roughness] == pytest.approx([42.5, 0.5, 0.05])
    assert list(clean.links.active) == [True, True, True, False]
    assert clean.loads.p_set.to_dict() == {"Köln": 6000, "NA": 1250.75, "007": 80.5}
    assert list(clean.generators.loc["Küste", ["p_nom", "marginal_cost"]]) == [9000, 32.5]
    assert not omitted(clean)


def test_a_held_pressure_simulates_to_the_reference():
    tables = frames(pressure_set_MPa=[6, None], demand_GW=[0, 6])
    n = read_tables(*tables, gas={"h2_fraction": 0.2})
    n.hcng.simulate()
    assert n.buses_t.pressure["b"].iloc[0] == pytest.approx(55.7226, abs=0.01 * (60 - 55.7226))


def continental(text):
    return text.replace(",", ";").replace(".", ",")


def header(change):
    return lambda text: change(text.partition("\n")[0]) + "\n" + text.partition("\n")[2]


def units_below(line):
    return re.sub(r" \[.*?\]", "", line) + "\n" + units_row(line)


def units_row(line):
    return ",".join(cell.partition("[")[2].rstrip("]") for cell in line.split(","))


MESSY = {
    "byte-order mark": (str, "utf-8-sig"),
    "UTF-16 with tabs": (lambda t: t.replace(",", "\t").replace("\n", "\r\n"), "utf-16"),
    "UTF-16 without a mark": (str, "utf-16-le"),
    "Windows-1252 with decimal commas": (continental, "cp1252"),
    "title and empty rows": (
        lambda t: "sep=,\nGrid, 2030\n,,\n" + t.replace("\n", "\n\n,,\n"),
        "utf-8",
    ),
    "case and spaces": (lambda t: header(str.upper)(t).replace(",", "\xa0, "), "utf-8"),
    "split accents": (lambda t: unicodedata.normalize("NFD", t), "utf-8"),
    "units below": (header(units_below), "utf-8"),
    "units twice": (header(lambda line: f"{line}\n{units_row(line)}"), "utf-8"),
    "names as a spreadsheet left them": (
        lambda t: t.replace(",007,", ",7.0,").replace(",NA,", ",na,"),
        "utf-8",
    ),
}


@pytest.mark.parametrize(("change", "encoding"), MESSY.values(), ids=MESSY)
def test_messy_tables_give_the_clean_network(clean, tmp_path, change, encoding):
    for file in (NODES, PIPES):
        (tmp_path / file.name).write_bytes(change(file.read_text("utf-8")).encode(encoding))
    n = read_tables(tmp_path)
    assert_same(n, clean)
    assert ("Windows-1252" in omitted(n)) == (encoding == "cp1252")


def test_a_stray_byte_leaves_the_rest_of_a_utf_8_file_as_it_is(clean, tmp_path):
    mixed = PIPES.read_bytes().replace("Süd".encode(), "Süd".encode("cp1252"))
    (tmp_path / "pipes.csv").write_bytes(mixed)
    n = read_tables(NODES, tmp_path / "pipes.csv")
    assert_same(n, clean)
    assert "characters 'ü'" in omitted(n)


def test_a_pipe_out_of_service_stays_active_and_sets_no_limit():
    nodes, pipe = frames(pressure_max_bar=[70, 70])
    pipes = pd.concat([pipe] * 2, ignore_index=True)
    n = read_tables(nodes, pipes.assign(in_service=["no", ""], pressure_max_bar=[40, 60]))
    assert list(n.hcng.pipelines.in_service) == [False, True] and n.links.active.all()
    assert list(n.buses.pressure_max) == [60, 60]


def test_only_fixed_flows_are_balanced():
    n = read_tables(*frames(supply_MW=[999.5, 0], demand_MW=[0, 1000]))
    assert n.generators.p_set["a"] == 1000 and "out of balance by 0.05 %" in omitted(n)
    n = read_tables(*frames(supply_max_MW=[999.5, 0], demand_MW=[0, 1000]))
    assert n.generators.p_nom["a"] == 999.5
    burner = pd.DataFrame({"from": ["a"], "to": ["b"], "fuel_share": [0.0005]})
    n = read_tables(*frames(supply_MW=[1000.5, 0], demand_MW=[0, 1000]), compressors=burner)
    assert n.generators.p_set["a"] == 1000.5


def workbook(folder, **cells):
    book = openpyxl.Workbook()
    book.active.append(["Notes"])
    for file in (NODES, PIPES):
        sheet = book.create_sheet(file.stem.upper())
        for line in file.read_text("utf-8").splitlines():
            sheet.append(
                [float(c) if re.fullmatch(r"[1-9][\d.]*", c) else c for c in line.split(",")]
            )
    for place, value in cells.items():
        book["NODES"][place] = value
    book.save(folder / "grid.xlsx")
    return folder / "grid.xlsx"


def test_workbooks(clean, tmp_path):
    n = read_tables(workbook(tmp_path))
    assert_same(n, clean)
    assert "not read: Sheet" in omitted(n)
    with pytest.raises(ValueError, match=r"'NODES', line 3: demand.*Formulas are not evaluated"):
        read_tables(workbook(tmp_path, F3="=2*3000"))


def test_oversized_and_damaged_files_are_refused(tmp_path):
    with (tmp_path / "pipes.csv").open("wb") as file:
        file.truncate(MAX_BYTES + 1)
    with pytest.raises(ValueError, match="size limit of 100 MB"):
        read_tables(tmp_path / "pipes.csv")
    for content, message in (
        (bytes(MAX_BYTES + 1), "once unpacked, above"),
        (b'<!DOCTYPE a [<!ENTITY b "c">]><a/>', "entities"),
        (b"<a/>", "not a sound xlsx"),
    ):
        with zipfile.ZipFile(
            tmp_path / "b.xlsx", "w", zipfile.ZIP_DEFLATED, compresslevel=1
        ) as book:
            book.writestr("xl/workbook.xml", content)
        with pytest.raises(ValueError, match=message):
            read_tables(tmp_path / "b.xlsx")


#: Methane has 802.6 kJ/mol, 890.6 kJ/mol on the higher value, and 44.615 mol in a normal m³.
@pytest.mark.parametrize(
    ("unit", "megawatts"),
    [
        ("kg/s", 802.6 / 16.0425),
        ("MW HHV", 802.6 / 890.6),
        ("GWh/d", 1000 / 24),
        ("Nm³/h", 0.8026 * 44.615 / 3600),
        ("MSm3/d", 0.8026 * 44.615 * 273.15 / 288.15 * 1e6 / 86400),
        ("MMscfd", 0.8026 * 1.19529e6 / 86400),
    ],
)
def test_flow_units(unit, megawatts):
    n = read_tables(*frames(**{f"Demand ({unit})": [0, 2]}))
    assert n.loads.p_set["b"] == pytest.approx(2 * megawatts, rel=1e-4)


def test_units_and_columns_by_argument():
    nodes, pipes = frames(P=[50, None], height=[1000, 0], load=[0, 2], pmax=[100, 100])
    n = read_tables(
        nodes,
        pipes,
        columns={"P": "pressure_set"},
        units={"pressure": "mbarg", "height": "m", "flow": "kW"},
    )
    assert n.hcng.gas_buses.pressure_set["a"] == pytest.approx(0.05 + 0.8988, abs=1e-4)
    assert n.hcng.gas_buses.pressure_max["b"] == pytest.approx(1.11325)
    assert n.loads.p_set["b"] == pytest.approx(0.002)


def test_tables_of_their_own():
    ends = {"id": [1], "from": ["a"], "to": ["b"]}
    nodes, pipes = frames()
    n = read_tables(
        nodes,
        pipes.assign(id=1, colour="red"),
        compressors=pd.DataFrame(ends | {"ratio": [2.5], "fuel share [%]": [0.5]}),
        valves=pd.DataFrame(ends | {"open": [False]}),
        regulators=pd.DataFrame(ends | {"outlet pressure [barg]": [4]}),
        supplies=pd.DataFrame({"node": ["a"], "pressure [bar]": [9], "price [€/GJ]": [10]}),
        demands=pd.DataFrame({"node": ["b", "b"], "flow [MW]": [1, 2]}),
    )
    assert list(n.links.loc["compressor 1", ["ratio_set", "fuel_share"]]) == [2.5, 0.005]
    assert n.links.pressure_set["regulator 1"] == pytest.approx(5.01325)
    assert not n.hcng.valves.open["valve 1"]
    assert (n.buses.pressure_set["a"], n.generators.marginal_cost["a"]) == (9, 36)
    assert n.loads.p_set.to_dict() == {"b": 1, "b (2)": 2}
    assert "colour" in omitted(n)


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("pipes", "length [km]", "length", "'length' has no unit"),
        ("pipes", "[km]", "[furlong]", "unknown unit 'furlong'"),
        ("pipes", "diameter", "bore", "no column gives the diameter"),
        ("pipes", "[mm],rough", "[m],rough", "diameter is 900"),
        ("pipes", "42.5", "42,5", "line 3 has 8 cells under a header of 7"),
        ("pipes", "120.5", '"1,205"', "line 5: length.*may be 1205 or 1.205"),
        ("pipes", "42.5", '"42,5"', "use one decimal mark"),
        ("pipes", "42.5", "", "line 3: length .* is empty"),
        ("pipes", "42.5", "__import__('os')", "line 3.*Give a plain number"),
        ("pipes", "Köln,NA", "Bonn,NA", "line 3: from is 'Bonn'. There is no such node"),
        ("pipes", "Köln,NA", "#REF!,NA", "line 3: from is '#REF!'.*spreadsheet's error"),
        ("pipes", "Alt", "Nord", "line 5: name is 'Nord'"),
        ("pipes", "Stich", '"Stich', "quotation mark after line 3"),
        ("nodes", "[MW],supply", "[m3/h],supply", "normal .* or standard"),
        ("nodes", "set [bar]", "set [mbar]", "gauge or absolute"),
        ("nodes", "70,60", "70,0.05", "line 2.*below ambient"),
        ("nodes", "80.5,,", "80.5,,\nTotal,,,,,7331.25", "line 6.*a sum and not a node"),
        ("nodes", "[EUR/MWh]", "[EUR/MWh]\n,,,,ft", "unit 'ft' below it"),
    ],
)
def test_faults_are_named(tmp_path, name, old, new, message):
    tables = {"nodes": NODES, "pipes": PIPES}
    tables[name] = edited(tmp_path, f"tables/{name}.csv", (old, new))
    with pytest.raises(ValueError, match=f"(?s){name}.csv.*{message}"):
        read_tables(**tables)


def test_a_number_is_read_rightly_or_refused_in_any_style():
    random, read = np.random.default_rng(5), 0
    for _ in range(2000):
        group, mark = random.choice([("", "."), (",", "."), ("", ","), (".", ","), (" ", ",")])
        digits = random.integers(0, 5)
        values = np.round(random.choice([-1, 1], 3) * 10 ** random.uniform(-1, 7, 3), digits)
        style = str.maketrans({",": str(group), ".": str(mark)})
        cells = [f"{value:,.{digits}f}".translate(style) for value in values]
        assert list(map(Numerals(cells, mark, ";"), cells)) == list(values)
        try:
            guessed = list(map(Numerals(cells, None, ";"), cells))
        except ValueError:
            continue
        assert guessed == list(values), cells
        read += 1
    assert read > 1800


def test_scigrid_gas_cells_are_matched_and_not_run(tmp_path):
    param = (
        "{'diameter_mm': 600.0, 'length_km': 12.5, 'max_cap_M_m3_per_d': 8.64, 'x': exit(), "
        "'max_pressure_bar': 63, 'is_bothDirection': 0, 'num_compressor': 1, 'note': None}"
    )
    (tmp_path / "segments.csv").write_text(
        "id;name;node_id;lat;long;param\n"
        f"P1;Twin;['N1', 'N2'];[50.0, 50.5, 51.0];[7.0, 7.1, 7.5];{param}\n"
        f"P2;Twin;['N2', 'N3'];[51.0, 52.0];[7.5, 8.0];{param.replace('63', '80')}\n"
    )
    n = read_tables(tmp_path / "segments.csv")
    assert n.buses[["x", "y", "pressure_max"]].to_numpy().tolist() == [
        [7, 50, 63],
        [7.5, 51, 63],
        [8, 52, 80],
    ]
    pipe = n.links.loc["P1", ["length", "diameter", "p_nom", "p_min_pu"]]
    assert list(pipe) == pytest.approx([12.5, 0.6, 100 * 35.808, 0], rel=1e-4)
    assert "num_compressor" in omitted(n)


def test_pypsa_eur_tables(tmp_path):
    path = tmp_path / "gas_network.csv"
    path.write_text(
        ",name,diameter_mm,bidirectional,length,p_nom,max_pressure_bar,point0,point1\n"
        "0,Twin,500,True,30,1500,70,POINT (7 50),POINT (7.5 51)\n"
        "1,Twin,900,False,40,11250,70,POINT (7.5 51.0),POINT (8 52)\n"
    )
    n = read_tables(path)
    assert list(n.buses.x) == [7, 7.5, 8]
    assert list(n.links.loc["1", ["length", "p_nom", "p_min_pu"]]) == [40, 11250, 0]
    path.write_text(
        ",bus0,bus1,p_nom,p_nom_diameter,max_pressure_bar,diameter_mm,length,name,p_min_pu\n"
        "gas pipeline DE0 0 <-> NL0 0,DE0 0,NL0 0,9000,8000,70,700,210,A B,-1\n"
    )
    n = read_tables(path)
    assert list(n.links.loc["gas pipeline DE0 0 <-> NL0 0", ["length", "p_nom"]]) == [210, 9000]
    assert "mean diameter" in omitted(n)


@needs_data("scigrid_gas")
def test_both_forms_of_scigrid_gas_agree():
    nested = read_tables(DATA / "scigrid_gas" / "IGGINL_PipeSegments.csv")
    flat = read_tables(DATA / "scigrid_gas" / "gas_network_dataset.csv")
    assert len(nested.links) == 2135 and "INET_PL_316" in omitted(nested)
    columns = ["bus0", "bus1", "length"]  # the flat form has its own estimates of diameters
    pd.testing.assert_frame_equal(nested.links[columns], flat.links[columns])
    first = "INET_PL_141_EE_0"
    assert nested.links.p_nom[first] == pytest.approx(flat.links.p_nom[first], rel=1e-3)


@needs_data("belgian20")
def test_a_negative_supply_is_a_demand():
    folder = DATA / "belgian20"
    n = read_tables(folder / "nodes.csv", folder / "arcs.csv", units={"flow": "MNm3/d"})
    assert n.hcng.gas.from_mw(n.loads.p_set["3"], "Nm3/h") == pytest.approx(3.918e6 / 24)
    assert "has_compressor" in omitted(n)
