import shutil

import pandas as pd
import pytest
from support import one_pipe

from pypsa_hcng.io import pypsa_files

DATES = pd.date_range("2030-02-01 22:00", periods=3, freq="h")


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    folder = tmp_path_factory.mktemp("exported") / "pipe"
    pypsa_files.write(one_pipe(3), folder)
    return folder


@pytest.fixture
def read(exported, tmp_path):
    """Reads the folder after some of its files are replaced."""

    def edited(files, encoding="utf-8"):
        folder = shutil.copytree(exported, tmp_path / "pipe")
        for name, text in files.items():
            (folder / name.lower()).unlink(missing_ok=True)
            (folder / name).write_bytes(text.encode(encoding))
        return pypsa_files.read(folder)

    return edited


def assert_same(n, other):
    assert (n.name, n.meta) == (other.name, other.meta)
    same = {"check_dtype": False, "check_index_type": False, "check_exact": True}
    pd.testing.assert_frame_equal(
        n.snapshot_weightings, other.snapshot_weightings, check_freq=False, **same
    )
    assert n.investment_period_weightings.to_dict() == other.investment_period_weightings.to_dict()
    for name in ("buses", "links", "generators", "loads", "stores"):
        ours, theirs = n.c[name], other.c[name]
        frames = [c.static.astype(object).fillna("") for c in (ours, theirs)]
        assert frames[0].to_dict() == frames[1].to_dict()
        for kept in ("dynamic", "piecewise"):
            for attribute, frame in getattr(ours, kept).items():
                assert (
                    frame.fillna(-1).to_dict()
                    == getattr(theirs, kept)[attribute].fillna(-1).to_dict()
                )


@pytest.mark.parametrize(
    "snapshots",
    [DATES, ["01", "02", "2030"], pd.MultiIndex.from_product([[2030, 2040], DATES])],
    ids=["dates", "text", "periods"],
)
def test_a_written_folder_reads_back_unchanged(tmp_path, snapshots):
    n = one_pipe()
    n.set_snapshots(snapshots)
    names = ["007", "7", "7.0", "1e3", "NA", "null", "True", " padded ", "#N/A", 'a,"b"', "=1+1"]
    n.hcng.add("GasBus", names)
    n.hcng.add("Valve", names, bus0="a", bus1=names)
    n.add("Load", names, bus=names, p_set=0.1 + 0.2, t_start=3, Sign="x")
    n.loads["postcode"], n.name = "12345", "2030"
    n.loads_t.p_set["007"] = [1 / 3] * len(snapshots)
    n.links_t["in_service"] = pd.DataFrame({"7": [0.0] * len(snapshots)}, n.snapshots)
    n.add("Generator", "1", bus="7", p_nom=9, marginal_cost={0.0: 1.0, 0.5: 2.0, 1.0: 4.0})
    pypsa_files.write(n, tmp_path / "out")
    assert_same(n, pypsa_files.read(tmp_path / "out"))


@pytest.mark.parametrize("name", ["out", "out.nc"])
def test_a_series_that_equals_the_default_is_not_lost(tmp_path, name):
    n = one_pipe(2)
    n.loads_t.p_set["demand"] = 0.0
    pypsa_files.write(n, tmp_path / name)
    back = pypsa_files.read(tmp_path / name)
    assert list(back.get_switchable_as_dense("Load", "p_set")["demand"]) == [0, 0]
    assert n.loads.p_set["demand"] == 6000


def test_a_column_that_netcdf_cannot_give_back_is_refused(tmp_path):
    n = one_pipe()
    n.loads["t_start"] = 3
    with pytest.raises(ValueError, match="column 't_start' of the loads"):
        pypsa_files.write(n, tmp_path / "out.nc")
    assert not list(tmp_path.iterdir())


def test_scenarios_need_netcdf(tmp_path):
    n = one_pipe()
    n.set_scenarios({"low": 0.5, "high": 0.5})
    with pytest.raises(ValueError, match="cannot hold scenarios"):
        pypsa_files.write(n, tmp_path / "out")
    pypsa_files.write(n, tmp_path / "out.nc")
    assert list(pypsa_files.read(tmp_path / "out.nc").scenarios) == ["low", "high"]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_table_saved_by_a_spreadsheet_is_read_alike(read, encoding):
    table = ", p_set , name, bus\r\n,5000, demand , b\r\n,,,\r\n\r\n"
    loads = read({"Loads.CSV": table}, encoding).loads
    assert loads[["bus", "p_set"]].to_dict("index") == {"demand": {"bus": "b", "p_set": 5000}}


def test_flags_in_any_spelling(read, exported):
    words = ["yes", "no", "WAHR", "FALSCH", "", "FALSE", "1", "0.0"]
    loads = "".join(f"{i:03},b,{word}\n" for i, word in enumerate(words))
    links = pd.read_csv(exported / "links.csv").assign(in_service="no").to_csv(index=False)
    series = ",a-b\n0,TRUE\n1,faux\n2,1\n"
    n = read(
        {
            "loads.csv": f"name,bus,active\n{loads}",
            "links.csv": links,
            "links-in_service.csv": series,
        }
    )
    assert n.loads.active.to_dict() == {f"00{i}": i % 2 == 0 for i in range(8)}
    assert not n.hcng.pipelines.in_service["a-b"]
    assert list(n.links_t["in_service"]["a-b"]) == [1, 0, 1]


def test_blanks_and_stray_files_get_a_warning(read):
    with pytest.warns(UserWarning) as caught:
        n = read({"loads.csv": "name,bus,p_set\nx,b,\n", "load.csv": "name\n"})
    assert n.loads.p_set["x"] == 0
    assert "p_set is blank for 'x'" in str(caught[0].message)
    assert "not read: 'load.csv'" in str(caught[1].message)


@pytest.mark.parametrize("day", ["0{}.02.2030", "0{}/02/2030", "2/{}/2030"])
def test_local_dates_and_sorted_rows(read, day):
    steps = [f"{day.format(date.day)} {date.hour}:00" for date in DATES]
    series = f"snapshot,demand\n{DATES[2]},3\n{DATES[0]},1\n{DATES[1]},2\n"
    n = read({"snapshots.csv": "\n".join(["snapshot", *steps]), "loads-p_set.csv": series})
    assert n.loads_t.p_set["demand"].to_dict() == dict(zip(DATES, [1, 2, 3], strict=True))


@pytest.mark.parametrize(
    ("name", "table", "message"),
    [
        ("loads", "name;bus;p_set\ndemand;b;6000\n", "does not have commas"),
        ("loads", "Loads\nname,bus,p_set\ndemand,b,6000\n", "line 2: 3 cells"),
        ("loads", "Loads,,\nname,bus,p_set\ndemand,b,6000\n", "rows above its header"),
        ("loads", "bus,p_set\nb,6000\n", "add a column 'name'"),
        ("loads", "name,bus,p_set\ndemand,b,6000,5\n", "line 2: 4 cells"),
        ("loads", "name,bus,P_set\ndemand,b,6000\n", "'P_set'.*'p_set'"),
        ("loads", "name,bus,p_set [kW]\ndemand,b,6000\n", "'p_set'.*own unit"),
        ("loads", "name,bus,p_set,p_set\ndemand,b,6000,1\n", "'p_set' twice"),
        ("loads", "name,bus,p_set\ndemand,b,#N/A\n", "line 2: p_set is '#N/A'"),
        ("loads", 'name,bus,p_set\ndemand,b,"6,000"\n', "decimal point"),
        ("loads", "name,bus,carrier\ndemand,b,#NV\n", "line 2: carrier is '#NV'"),
        ("loads", "name,bus,active\ndemand,b,maybe\n", "true or false"),
        ("loads", "name,bus\nx,b\nx,a\n", "line 3: name is 'x'"),
        ("loads", "name,bus\nx,B\n", "no such bus"),
        ("links", "name,bus0,bus1,diameter\nx,a,b,#REF!\n", "diameter is '#REF!'"),
        ("links", "name,bus0,bus1,hcng_kind\nx,a,b,pipeline\n", "did you mean 'Pipeline'"),
        ("generators", "name,bus,min_up_time\nx,a,1.5\n", "whole number"),
        ("loads-p_set", ",Demand\n0,1\n1,2\n2,3\n", "a column 'Demand'"),
        ("loads-P_set", ",demand\n0,1\n1,2\n2,3\n", "name it loads-p_set.csv"),
        ("loads-p_set", "\tdemand\n0\t1\n", "does not have commas"),
        ("loads-p_set", "Winter,\n,demand\n0,1\n", "rows above its header"),
        ("loads-p_set", ",demand\n0,1\n1,\n2,3\n", "line 3: demand has no value"),
        ("loads-p_set", ",demand\n0,1\n1,#N/A\n2,3\n", "line 3: demand is '#N/A'"),
        ("loads-p_set", ",demand\n0,1\n1,2\n", "2 rows for 3 snapshots"),
        ("snapshots", "snapshot,objective\n0,1\n1,\n", "line 3: objective is empty"),
        ("snapshots", "snapshot\n0\n0\n", "line 3.*twice"),
        ("snapshots", "snapshot\n1/2/2030 0:00\n1/2/2030 1:00\n", "which is the day"),
    ],
)
def test_a_table_that_would_be_misread_is_refused(read, name, table, message):
    with pytest.raises(ValueError, match=f"{name}.csv.*{message}"):
        read({f"{name}.csv": table})
