"""Saving and reopening networks."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pypsa
import pytest
from existing_models import refused, sector_model
from pytest import approx
from support import solved

from pypsa_hcng.network.attributes import SCHEMAS

# PyPSA leaves the files of a CSV folder or a workbook open.
pytestmark = pytest.mark.filterwarnings("ignore::ResourceWarning")

#: `every_kind()`, solved and saved in format 1. Later releases must still read it as it is.
FORMAT_1 = Path(__file__).parents[1] / "data" / "format-1.nc"
SUFFIXES = {"netcdf": "saved.nc", "csv_folder": "saved", "excel": "saved.xlsx"}


def every_kind():
    n = sector_model()
    n.hcng.set_gas(0.1, {"methane": 0.9, "ethane": 0.06, "nitrogen": 0.04}, 281.0)
    n.hcng.adopt(diameter=0.7)
    add = n.hcng.add
    add(
        "GasBus",
        ["1", "2", "3", "4"],
        pressure_min=np.full((4, 4), 20.0) + np.eye(4),
        pressure_max=85,
    )
    add("Compressor", "c", bus0="M gas", bus1="1", ratio_min=1.05, drive="electric", power_bus="M")
    add("Valve", "v", bus0="1", bus1="2", open=[True, True, False, True])
    add("Resistor", "r", bus0="2", bus1="3", drag_factor=5, diameter=0.4)
    add("Regulator", "g", bus0="3", bus1="4", pressure_set=25, switchable=False)
    add("Injection", "i", bus0="M H2", bus1="M gas", active=False)
    add(
        "Methanator",
        "m",
        bus0="N H2",
        bus1="N gas natural",
        power_bus="N",
        power_share=0.1,
        p_nom=9,
    )
    add("HydrogenStorage", "h", bus="N H2", e_nom=300, level_start=0.5, hcng_station=True)
    add("GasTurbine", "t", bus0="1", bus1="M", heat_bus="S heat", p_nom_el=50, ramp_limit_up=0.1)
    n.add("Load", "4", bus="4", p_set=[40, 50, 0, 30])
    n.add("Generator", "old", bus="S", p_nom=50, efficiency=0.5, marginal_cost=50, e_sum_max=200)
    n.hcng.connect_generators({"old": "S gas"}, fuel_cost=20)
    n.generators.loc["N wind", "curtailment_cost"] = 3.0
    n.sanitize()
    return n


@pytest.fixture(scope="module")
def n():
    return solved(every_kind())


@pytest.fixture(scope="module")
def folder(n, tmp_path_factory):
    folder = tmp_path_factory.mktemp("saved")
    for form, name in SUFFIXES.items():
        getattr(n, f"export_to_{form}")(folder / name)
    return folder


def assert_same_inputs(opened, n):
    assert opened.hcng.gas == n.hcng.gas
    for kind in SCHEMAS.values():
        ours, theirs = (getattr(x.hcng, kind.list_name)[list(kind.attributes)] for x in (n, opened))
        assert len(ours)
        pd.testing.assert_frame_equal(theirs, ours, check_dtype=False, check_index_type=False)


@pytest.mark.parametrize("name", SUFFIXES.values())
def test_round_trip(n, folder, name, tmp_path):
    opened = pypsa.Network(folder / name)
    assert_same_inputs(opened, n)
    for c in n.components:
        for attribute, frame in c.dynamic.items():
            # PyPSA leaves out series that hold their default throughout.
            default = c.defaults.default.get(attribute, np.nan)
            saved = opened.c[c.name].dynamic.get(attribute, pd.DataFrame(index=n.snapshots))
            saved = saved.reindex(columns=frame.columns, fill_value=default)
            assert saved.to_numpy(float) == approx(frame.to_numpy(float), nan_ok=True), attribute
    assert opened.meta["hcng_format_version"] == 2
    assert opened.hcng.report.rounds.shape == n.hcng.report.rounds.shape
    assert opened.hcng.check()
    if name != "saved.nc":  # test_reads_format_1 solves a netCDF file again
        assert solved(opened).objective == approx(n.objective, rel=1e-6)
    opened.export_to_netcdf(tmp_path / "again.nc")


@pytest.mark.slow
def test_opens_without_the_plugin(n, folder):
    script = """
import json, sys, pypsa
n, *others = [pypsa.Network(path) for path in sys.argv[1:]]
figures = [[x.buses_t.pressure["S gas"].sum(), x.links.diameter["N-M"]] for x in (n, *others)]
print(json.dumps([figures, n.optimize(log_to_console=False), "pypsa_hcng" in sys.modules]))
"""
    paths = [folder / name for name in SUFFIXES.values()]
    run = subprocess.run([sys.executable, "-c", script, *paths], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    figures, status, loaded = json.loads(run.stdout.splitlines()[-1])
    assert np.array(figures) == approx(np.tile([n.buses_t.pressure["S gas"].sum(), 0.7], (3, 1)))
    assert status == ["ok", "optimal"] and not loaded


def test_reads_format_1(n):
    old = pypsa.Network(FORMAT_1)
    assert_same_inputs(old, n)
    assert old.hcng.check()
    assert old.objective == approx(n.objective, rel=1e-5)
    assert solved(old).objective == approx(n.objective, rel=1e-6)


def test_refuses_a_later_format(n):
    later = n.copy()
    later.meta = {}
    later.buses["hcng_gas"] = later.buses.hcng_gas.str.replace('version": 2', 'version": 3')
    with refused(later, "format version 3", "upgrade pypsa_hcng"):
        later.hcng.optimize()
