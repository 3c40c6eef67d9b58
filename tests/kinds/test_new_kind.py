"""The steps of CONTRIBUTING.md give a kind that dispatch, simulation and the check all know."""

import re
import shutil
import subprocess
import sys
from pathlib import Path
from textwrap import dedent

import pytest

ROOT = Path(__file__).parents[2]
USE = """
import pypsa, pypsa_hcng, pytest

n = pypsa.Network()
n.hcng.add("GasBus", ["a", "b"], pressure_max=60, pressure_set=[60, float("nan")])
n.hcng.add("Filter", "f", bus0="b", bus1="a", resistance=0.1)
n.add("Generator", "supply", bus="a", p_nom=5000, marginal_cost=30)
n.add("Load", "town", bus="b", p_set=1000)
assert n.hcng.filters.resistance["f"] == 0.1
for blending, lhv in (("fixed", 802.6 / 16.0425), ("tracked", 241.8 / 2.01588)):
    n.generators["h2_fraction"] = float(blending == "tracked")
    for solve in (n.hcng.simulate, n.hcng.optimize):
        assert solve(blending=blending)[0] == "ok", n.hcng.report
        assert n.buses_t.pressure.b.item() == pytest.approx(60 - 0.1 * 1000 / lhv, abs=1e-3)
    if blending == "fixed":
        assert n.hcng.lower_bound().dropped == ("filter law",)
        with pytest.raises(ValueError, match="do not cover the filter law"):
            n.hcng.optimize(method="paper")
n.links["resistance"] = 0.2
assert n.hcng.check().table.query("not ok").index.tolist() == ["filter law"]
"""


@pytest.mark.slow
def test_a_new_hydraulic_kind_takes_three_files(tmp_path):
    text = (ROOT / "CONTRIBUTING.md").read_text(encoding="utf-8")
    blocks = {kind: dedent(code) for kind, code in re.findall(r"(?s)```(\w+)\n(.*?) *```", text)}
    package = Path(shutil.copytree(ROOT / "pypsa_hcng", tmp_path / "pypsa_hcng"))
    with (package / "network" / "attributes.csv").open("a", encoding="utf-8") as table:
        table.write(blocks["csv"])
    (package / "kinds" / "filter.py").write_text(blocks["python"], encoding="utf-8")
    with (package / "accessor.py").open("a", encoding="utf-8") as accessor:
        accessor.write('\n    filters = _table("Filter")\n')
    done = subprocess.run([sys.executable, "-c", USE], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
