import openpyxl
import pandas as pd
import pytest
from reading import omitted

from pypsa_hcng import read_tables
from pypsa_hcng.io.tables import _choices
from pypsa_hcng.io.tables.cells import from_frame
from pypsa_hcng.io.tables.columns import Table, split
from pypsa_hcng.io.tables.headers import FIELDS
from pypsa_hcng.io.units import UNITS, Unit

PIPE = {"from": "a", "to": "b", "length [km]": 10, "diameter [mm]": 300}
REQUIRED = {"nodes": {"name": "a"}, "pipes": PIPE, "compressors": {"from": "a", "to": "b"}}


def table(kind, cells, units=None, columns=None):
    """One row with these cells, besides those that the table needs."""
    sheet = from_frame(kind, pd.DataFrame([REQUIRED.get(kind, {}) | cells]))
    return Table(kind, sheet, *split(kind, sheet, _choices(units or {}, columns or {}, None)))


@pytest.mark.parametrize(
    ("header", "units", "unit"),
    [
        ("demand [GWh/a]", {"flow": "MW"}, Unit(1000 / 8760)),
        ("demand_TWh_per_year", {}, Unit(1e6 / 8760)),
        ("Demand in kW", {"flow": "MW"}, Unit(0.001)),
        ("demand / (kg/s)", {}, Unit(1, "kg/s")),
        ("demand_t_h", {}, Unit(1 / 3.6, "kg/s")),
        ("demand [m³/h]", {"flow": "Sm3/h"}, Unit(1, "Sm3/h")),
        ("demand [therm/h]", {"demand [therm/h]": "kW"}, Unit(0.001)),
        ("demand peak", {"demand peak": "kW"}, Unit(0.001)),
        ("pressure_set [barg]", {"pressure_set": "bar"}, Unit(1, "gauge")),
        ("pressure_set [bara]", {"pressure": "barg"}, Unit(1, "absolute")),
        ("pressure_set [bar]", {"pressure": "barg"}, Unit(1, "gauge")),
        ("Pressure (min) [bar(g)]", {}, Unit(1, "gauge")),
        ("price [ct/kWh]", {}, Unit(10)),
        ("price [¢/kWh]", {}, Unit(10)),
        ("price [$/GJ]", {}, Unit(3.6)),
        ("elevation [']", {}, Unit(0.3048)),
        ('elevation ["]', {}, Unit(0.0254)),
        ("elevation [kilometres]", {}, Unit(1000)),
    ],
)
def test_the_unit_of_a_header_holds(header, units, unit):
    (found,) = table("nodes", {header: 5}, units).units.values()
    assert (found.factor, found.basis) == (pytest.approx(unit.factor), unit.basis)


@pytest.mark.parametrize(
    ("header", "units", "message"),
    [
        ("demand [therm/d]", {"demand": "MW"}, "unknown unit 'therm/d'"),
        ("demand [MWh]", {"flow": "MW"}, "unknown unit"),
        ("demand [MW/h]", {"flow": "MW"}, "unknown unit"),
        ("demand [-MW]", {}, "unknown unit"),
        ("demand [mW]", {}, "unknown unit"),
        ("demand [10³ Nm³/h]", {"flow": "Nm3/h"}, "unknown unit"),
        ("demand [×1000]", {"flow": "Nm3/h"}, "unknown unit"),
        ("demand_th", {}, "may or may not be the demand"),
        ("demand peak [Nm3/h]", {"flow": "MW"}, "may or may not be the demand"),
        ("demand (HHV) [MW] 2030", {"flow": "MW"}, "may or may not be the demand"),
        ("demand [m3/h]", {"flow": "MW"}, "another unit"),
        ("demand [MW HHV]", {"demand": "MW"}, "another unit"),
        ("demand [Nm3/h]", {"demand": "Sm3/h"}, "another unit"),
        ("demand [kg/s]", {"demand [kg/s]": "MW"}, "another unit"),
        ("pressure_set [barg]", {"pressure_set": "bara"}, "another unit"),
        ("pressure_set [mPa]", {}, "unknown unit"),
        ("price [MWh/€]", {}, "unknown unit"),
        ("price [k€/MWh]", {}, "unknown unit"),
        ("price [EUR/MWh]", {"marginal_cost": "EUR/MWh HHV"}, "another unit"),
    ],
)
def test_nothing_in_a_header_is_dropped_or_overridden(header, units, message):
    with pytest.raises(ValueError, match=message):
        table("nodes", {header: 5}, units)


@pytest.mark.parametrize(("dimension", "name"), [("pressure", "pressure_set"), ("flow", "demand")])
def test_no_unit_overrides_a_clear_one(dimension, name):
    clear = {
        u: text for text, u in UNITS[dimension].items() if u.basis not in ("unclear", "unmarked")
    }
    for unit in [unit for unit in clear if unit.factor == 1]:
        for other in list(clear)[::3] + [u for u in clear if u.factor == 1]:
            cells, units = {f"{name} [{clear[unit]}]": 5}, {name: clear[other]}
            if other.basis == unit.basis and other.factor == pytest.approx(1):
                assert table("nodes", cells, units).units[name].factor == 1
            else:
                with pytest.raises(ValueError, match="another unit"):
                    table("nodes", cells, units)


@pytest.mark.parametrize(
    ("header", "meaning", "message"),
    [
        ("Q [kW]", "demand [MW]", "another unit"),
        ("Q_GWh_a", "demand", "another unit"),
        ("Q [therm/d]", "demand", "unknown unit"),
        ("Q in 1000 [MW]", "demand", "unknown unit"),
        ("Q (HHV) [MW]", "demand", "another unit"),
    ],
)
def test_an_explained_header_keeps_its_unit(header, meaning, message):
    units = {"demand": "MW"} if meaning == "demand" else {}
    with pytest.raises(ValueError, match=message):
        table("nodes", {header: 5}, units, {header: meaning})


@pytest.mark.parametrize(
    ("kind", "header", "cell"),
    [
        ("nodes", "supply area", "north"),
        ("nodes", "supply zone", 3),
        ("nodes", "supply pressure [barg]", 16),
        ("nodes", "demand growth [%]", 2),
        ("nodes", "% load", 2),
        ("pipes", "capacity used [%]", 35),
        ("pipes", "diameter outer [mm]", 320),
        ("pipes", "Source", "a survey"),
        ("pipes", "Start", 1998),
    ],
)
def test_a_side_column_is_listed_as_unread(kind, header, cell):
    assert table(kind, {header: cell}, {"flow": "MW"}).unread == [header]


def test_a_symbol_in_an_explained_header_is_no_unit():
    found = table("pipes", {"k_ij": 0.001}, {"roughness": "m"}, {"k_ij": "roughness"})
    assert found.units["roughness"] == Unit(1)


def test_flags_and_shares():
    assert "in_service" in FIELDS["pipes"]
    cells = {"In service (yes/no)": "nein", "bypass": "WAHR", "fuel share [‰]": 5}
    found = table("compressors", cells)
    names = ("in_service", "bypass", "fuel_share")
    assert [found.values(name, None)[0] for name in names] == [0, 1, 0.005]


def test_a_row_of_units_serves_explained_headers_and_passes_side_columns():
    pipes = pd.DataFrame(
        [["", "", "m", "mm", "°C"], ["a", "b", 900, 150, 8]],
        None,
        ["from", "to", "L", "diameter", "T"],
    )
    assert read_tables(pipes, columns={"L": "length"}).links.length["a-b"] == 0.9
    with pytest.raises(ValueError, match="another unit than 'km'"):
        read_tables(pipes, columns={"L": "length"}, units={"length": "km"})


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    nodes = [["name", "demand [MW]", "note", "note"], ["a"], ["b", 5, "x", "y", None, "beside"]]
    for title, rows in (
        {"Nodes": nodes, "Pipes": [list(PIPE), list(PIPE.values())]} | sheets
    ).items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return book


def test_side_sheets_are_listed_as_unread(tmp_path):
    sides = {
        "Pipe types": [["name", "diameter [mm]"], ["DN300", 300]],
        "Pipes old": [list(PIPE), ["a", "b", 99, 100]],
        "Pipe data": [["item", "remark"]],
        "Load profile": [["node", "hour", "load [MW]"], ["b", 1, 7]],
        "Data sources": [["item", "source"], ["lengths", "a survey"]],
        "Sources": [["author", "title"]],
        "Supply contracts": [["party", "price [EUR/MWh]"], ["x", 30]],
    }
    workbook(tmp_path / "a.xlsx", **sides)
    n = read_tables(tmp_path / "a.xlsx")
    assert (list(n.links.length), n.loads.p_set.to_dict(), len(n.generators)) == ([10], {"b": 5}, 0)
    assert f"sheets that are not read: {', '.join(sides)}" in omitted(n)
    assert "not read: note, note (column 4), column 6" in omitted(n)


@pytest.mark.parametrize("title", ["Demands", "Winter demands"])
def test_a_faulty_table_is_not_taken_for_a_side_sheet(tmp_path, title):
    workbook(tmp_path / "a.xlsx", **{title: [["name", "nod", "flow [MW]"], ["x", "b", 7]]})
    with pytest.raises(ValueError, match=f"sheet '{title}': no column gives the bus"):
        read_tables(tmp_path / "a.xlsx")


def test_what_a_workbook_hides_or_shows_as_a_percentage(tmp_path):
    compressors = [["from", "to", "fuel share [%]"], ["a", "b", 0.005], ["b", "a", 2]]
    book = workbook(tmp_path / "a.xlsx", Compressors=compressors)
    book["Compressors"]["C2"].number_format = "0.0%"
    book["Compressors"].row_dimensions[3].hidden = True
    book["Nodes"].column_dimensions["B"].hidden = True
    book["Pipes"].sheet_state = "hidden"
    book.save(tmp_path / "a.xlsx")
    n = read_tables(tmp_path / "a.xlsx")
    assert list(n.hcng.compressors.fuel_share) == pytest.approx([0.005, 0.02])
    for words in ("'Compressors' of a.xlsx has hidden rows", "others: 3.", "hidden columns"):
        assert words in omitted(n)
    assert "'Pipes' of a.xlsx is hidden" in omitted(n)
