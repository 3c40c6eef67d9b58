"""Our simulator beside pandapipes, which is run live, and the STANET results that it ships.

pandapipes needs pandas 2 and PyPSA needs pandas 3, so they cannot share an environment. The first
run installs pandapipes in build/pandapipes, unless HCNG_PANDAPIPES names a Python that has it.
"""

import json
import os
import subprocess
import sys
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np
from validation_cases import gauge, simulate

import pypsa_hcng

REQUIREMENT = "pandapipes==0.16.0"
ENVIRONMENT = Path(__file__).parents[2] / "build" / "pandapipes"
_BOTH_LAWS = "H_net parallel pipe_1 pipe_2 square t_cross1 t_cross2 two_pipes two_valves"
#: The suffix names the friction law: Nikuradse or Prandtl-Colebrook.
STANET = [f"{name}_{law}" for name in _BOTH_LAWS.split() for law in ("N", "PC")] + ["delta_PC"]
WITH_PUMPS = ["pump_N", "pumps_N", "versatility_PC"]


def _interpreter():
    if given := os.environ.get("HCNG_PANDAPIPES"):
        return given
    python = ENVIRONMENT / ("Scripts" if os.name == "nt" else "bin") / "python"
    if not (done := ENVIRONMENT / REQUIREMENT).exists():
        subprocess.run([sys.executable, "-m", "venv", ENVIRONMENT], check=True)
        subprocess.run([python, "-m", "pip", "install", "--quiet", REQUIREMENT], check=True)
        done.touch()
    return python


@cache
def results():
    """What pandapipes_run.py found."""
    with TemporaryDirectory() as folder:
        file, script = Path(folder, "results.json"), Path(__file__).with_name("pandapipes_run.py")
        run = subprocess.run([_interpreter(), script, file], capture_output=True, text=True)
        assert run.returncode == 0, f"pandapipes failed:\n{run.stderr[-2000:]}"
        return json.loads(file.read_text())


def read(name):
    theirs = results()["networks"][name]
    return pypsa_hcng.read_pandapipes(theirs["path"], friction_model=theirs["friction_model"])


class Difference(NamedTuple):
    """The largest pressure drop of a network, our largest difference, and its target, in mbar."""

    drop: float
    error: float
    target: float


def compare(name):
    """Our pressures against those of "pandapipes", and of "STANET" if the file has them."""
    theirs, n = results()["networks"][name], read(name)
    simulate(n)

    def against(pressures, allowance):
        pressures = np.array(pressures, float)
        known = np.flatnonzero(~np.isnan(pressures))  # STANET has none at a few junctions
        drop, error = np.ptp(pressures[known]), np.abs(gauge(n)[known] - pressures[known]).max()
        return Difference(1000 * drop, 1000 * error, 0.01 * 1000 * drop + allowance)

    # pandapipes applies Colebrook-White to laminar flow too, where we take 64/Re.
    laminar = any(0 < number < 1000 for number in theirs["reynolds"])
    other_law = laminar and theirs["friction_model"] == "colebrook"
    found = {"pandapipes": against(theirs["gauge"], 0.05 * other_law)}
    if theirs["stanet"]:  # which rounds its pressures
        found["STANET"] = against(theirs["stanet"], 0.2)
    return found
