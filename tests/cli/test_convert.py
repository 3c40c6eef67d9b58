import shutil
from itertools import pairwise

import pandas as pd
import pypsa
import pytest
from reading import SAMPLES, edited, omitted
from support import solved

from pypsa_hcng.cli import main
from pypsa_hcng.cli.arguments import load_network


@pytest.mark.parametrize(
    ("source", "summary"),
    [
        ("small.net", "from small.net, small.scn: 7 GasBus, 1 Pipeline, 1 Compressor"),
        ("small.scn", "from small.net, small.scn: 7 GasBus"),
        ("small.m", "from small.m: 3 GasBus"),
        ("tables", "from nodes.csv, pipes.csv: 4 GasBus, 4 Pipeline, 1 Generator, 3 Load"),
    ],
)
def test_the_reader_follows_from_the_path(tmp_path, capsys, source, summary):
    assert main(["convert", str(SAMPLES / source), "-o", str(tmp_path / "out.nc")]) == 0
    assert summary in capsys.readouterr().out


def test_gas_tables_may_call_their_nodes_buses(tmp_path):
    shutil.copy(SAMPLES / "tables" / "nodes.csv", tmp_path / "buses.csv")
    shutil.copy(SAMPLES / "tables" / "pipes.csv", tmp_path)
    assert len(load_network(tmp_path).hcng.pipelines) == 4


def test_what_it_wrote_it_converts_again(tmp_path, capsys):
    steps = [SAMPLES / "tables", tmp_path / "folder", tmp_path / "file.nc", tmp_path / "again"]
    for source, target in pairwise(steps):
        assert main(["convert", str(source), "-o", str(target)]) == 0
    out, err = capsys.readouterr()
    assert out.count("4 GasBus, 4 Pipeline") == 3 and not err
    for name in ("buses.csv", "links.csv", "loads.csv", "generators.csv"):
        first, last = (pd.read_csv(steps[i] / name, dtype=str, na_filter=False) for i in (1, 3))
        assert first.to_dict() == last.to_dict()


def test_the_written_file_solves_and_keeps_its_remarks(tmp_path):
    pipes = edited(tmp_path, "tables/pipes.csv", ("length [km]", "L"), ("roughness", "coating"))
    options = [
        "--pipes",
        pipes,
        "--column",
        "L=length",
        "--unit",
        "L=km",
        "-o",
        tmp_path / "out.nc",
    ]
    assert main(["convert", *map(str, [SAMPLES / "tables" / "nodes.csv", *options])]) == 0
    n = pypsa.Network(tmp_path / "out.nc")
    assert "coating" in omitted(n)
    assert solved(n).objective == pytest.approx(32.5 * (6000 + 1250.75 + 80.5))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["absent.net"], "does not exist"),
        ([__file__], "no reader takes the suffix '.py'"),
        ([SAMPLES / "small.m", "--scn", SAMPLES / "small.scn"], "has no option scn"),
        ([SAMPLES / "small.m", "--format", "gaslib"], "not well-formed XML"),
        ([SAMPLES / "tables" / "nodes.csv"], "no column gives the bus0"),
    ],
)
def test_a_refusal_leaves_the_old_file(tmp_path, capsys, arguments, message):
    (tmp_path / "out.nc").write_text("old")
    assert main(["convert", *map(str, arguments), "-o", str(tmp_path / "out.nc")]) == 2
    assert message in capsys.readouterr().err
    assert (tmp_path / "out.nc").read_text() == "old"
