"""Every example runs in an empty folder, prints its results and warns of no failed solve."""

import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

EXAMPLES = sorted((Path(__file__).parents[2] / "examples").glob("*.py"))


@pytest.mark.parametrize("script", EXAMPLES, ids=lambda path: path.stem)
@pytest.mark.slow
def test_example(script, tmp_path, monkeypatch, capsys, caplog):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(script), run_name="__main__")
    plt.close("all")
    assert any(character.isdigit() for character in capsys.readouterr().out)
    assert "No solution" not in caplog.text
