import logging
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pypsa
import pytest
from support import DATA, needs_data, one_pipe

import pypsa_hcng
from pypsa_hcng.cli import main
from pypsa_hcng.cli.arguments import load_network, save_network
from pypsa_hcng.studies import paper_results


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    folder = tmp_path_factory.mktemp("exported") / "pipe"
    save_network(one_pipe(2), folder)
    return folder


@pytest.fixture
def folder(exported, tmp_path):
    return shutil.copytree(exported, tmp_path / "pipe")


def command(capsys, line):
    try:
        code = main(line.split())
    except SystemExit as stop:
        code = stop.code
    return code, *capsys.readouterr()


@pytest.mark.slow
def test_a_newcomers_first_command(tmp_path):
    line = [sys.executable, "-m", "pypsa_hcng", "run", "six-bus", "--h2", "0.2", "-o", "out.nc"]
    done = subprocess.run(line, capture_output=True, text=True, check=False)
    assert (done.returncode, done.stderr) == (0, "")
    n = load_network(tmp_path / "out.nc")
    assert n.hcng.gas.h2_fraction == 0.2
    assert n.hcng.check()
    assert re.search(rf"Total cost +{n.objective:,.0f}\n", done.stdout)
    for label in ("Gas", "Wheeling", "CO2 emissions", "Renewable use", "Worst residual", "Time"):
        assert label in done.stdout


def test_options_reach_the_solve(capsys, folder):
    line = "run pipe --h2 10% --flow-model general --linepack steady --solver highs -o solved"
    code, out, err = command(capsys, line)
    assert (code, err) == (0, "")
    assert re.search(r"Total cost +360,000\n", out)
    n = load_network("solved")
    assert n.hcng.gas.h2_fraction == 0.1
    assert {"flow_model": "general", "linepack": "steady"}.items() <= n.hcng.report.options.items()


def test_a_failed_solve_keeps_the_old_output(capsys, tmp_path):
    save_network(one_pipe(demand=40_000.0), "tight.nc")
    (tmp_path / "out.nc").write_text("earlier")
    code, out, err = command(capsys, "run tight.nc -o out.nc")
    assert (code, out) == (1, "")
    assert err.lower().count("no solution") == 1
    assert (tmp_path / "out.nc").read_text() == "earlier"
    assert sorted(p.name for p in tmp_path.iterdir()) == ["out.nc", "tight.nc"]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("", "COMMAND"),
        ("run sixbus", "did you mean 'six-bus'"),
        ("run pip", "did you mean 'pipe'"),
        ("run six-bus --h2 20", "0.2 for 20 %"),
        ("run six-bus --h2 0,2", "write 0.2 or 20%"),
        ("run six-bus --h2 nan", "h2_fraction is nan"),
        ("run six-bus --days 0", "days is 0"),
        ("run six-bus --scn a.scn", "--scn is for a GasLib network"),
        ("run six-bus -o absent/out.nc", "does not exist"),
        ("run six-bus -o out.txt", "ends in .nc"),
        ("run six-bus -o pipe", "pipe is in use"),
        ("run pipe --days 2", "--days repeats a built-in case"),
        ("run pipe --solver hihgs", "did you mean 'highs'"),
        ("run text.nc", "text.nc cannot be read as a PyPSA network"),
        ("paper -o text.nc", "text.nc is a file"),
        ("paper -o out --only tabel2", "did you mean 'table2'"),
        ("paper -o out --h2 0", "a share above 0"),
    ],
)
def test_a_mistake_gets_a_message_and_exit_code_2(capsys, folder, line, message):
    (folder.parent / "text.nc").write_text("not netCDF")
    code, out, err = command(capsys, line)
    assert (code, out) == (2, "")
    assert message in err
    assert logging.getLogger("pypsa").propagate


def test_the_tables_of_a_case_are_not_taken_for_a_pypsa_folder():
    with pytest.raises(ValueError, match="tables of a built-in case"):
        load_network(Path(__file__).parents[2] / "networks" / "six-bus")


@needs_data("gaslib")
def test_a_gaslib_network_comes_with_its_scenario_and_the_share():
    stem = DATA / "gaslib" / "GasLib-11" / "GasLib-11"
    n = load_network(stem.with_suffix(".net"), stem.with_suffix(".scn"), h2_fraction=0.1)
    assert (len(n.hcng.pipelines), n.hcng.gas.h2_fraction) == (8, 0.1)


def test_version(capsys):
    assert command(capsys, "--version") == (0, f"pypsa-hcng {pypsa_hcng.__version__}\n", "")


@pytest.mark.slow
def test_paper_writes_tables_and_figures(capsys, tmp_path):
    figures = [f"figure{i}" for i in (1, 3, 4, 8, 9, 10, 11)]
    code, _, err = command(
        capsys, f"paper -o out --h2 0.2 --only table2,table3,{','.join(figures)}"
    )
    assert (code, err) == (0, "")
    out = tmp_path / "out"
    assert sorted(p.stem for p in out.glob("*.png")) == sorted(figures)
    costs, pipes, models = (
        pd.read_csv(out / f"{name}.csv", index_col=0) for name in ("table2", "table3", "figure3")
    )
    money = costs.filter(like="($)", axis=0)
    assert list(money.iloc[1:].sum()) == pytest.approx(list(money.loc["Total cost ($)"]))
    gamma = pipes.filter(like="delivery capacity", axis=0)["20 % H2"]
    assert list(gamma) == pytest.approx([84.54, 84.54], abs=1.5)
    assert gamma.iloc[1] == pytest.approx(83.8, abs=0.3)  # from the heating values alone
    high, low = (models[f"{level} bar: deviation (%)"].abs() for level in (60, 2))
    assert list(models.index) == [0, 20]
    assert (high > 10 * low).all()


def test_paper_goes_on_after_a_failed_solve(capsys, tmp_path, monkeypatch):
    monkeypatch.setattr(paper_results.cases, "load", lambda *_, **__: one_pipe(demand=40_000.0))
    code, _, err = command(capsys, "paper -o out --only table4,figure1")
    assert code == 1
    assert "table4 was not written: rts24-belgian20 at 0 % H2 has no solution" in err
    assert [p.name for p in (tmp_path / "out").iterdir()] == ["figure1.png"]


def test_simulate_prints_the_extremes_and_saves_a_state_that_breaks_a_limit(tmp_path, capsys):
    """The outlet pressure comes from integrating the momentum equation with GERG-2008."""
    n, source, out = one_pipe(), str(tmp_path / "in.nc"), str(tmp_path / "out.nc")
    n.export_to_netcdf(source)
    assert main(["simulate", source, "--standard", "GS(M)R"]) == 0
    printed = capsys.readouterr().out
    assert "Lowest pressure     55.7" in printed and "2 of 2 buses are outside" in printed
    n.buses.loc["b", "pressure_min"] = 58.0
    n.export_to_netcdf(source)
    assert main(["simulate", source, "-o", out]) == 1
    assert "breaks limits" in capsys.readouterr().err
    assert pypsa.Network(out).buses_t.pressure["b"].item() == pytest.approx(55.7226, abs=0.04)
