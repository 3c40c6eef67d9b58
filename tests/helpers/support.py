"""Small networks and paths that several test modules share."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pypsa
import pytest

import pypsa_hcng

DATA = Path(os.environ.get("HCNG_DATA") or Path(__file__).parents[2] / "data")


def needs_data(*folders):
    """Skip a test unless these public data sets are there."""
    absent = [name for name in folders if not (DATA / name).is_dir()]
    reason = f"needs {' and '.join(absent)} in the folder HCNG_DATA; see docs/data.md"
    return pytest.mark.skipif(bool(absent), reason=reason)


def network(hours=1, h2_fraction=0.0):
    """An empty network with hourly snapshots."""
    n = pypsa.Network()
    n.set_snapshots(pd.date_range("2030-01-01", periods=hours, freq="h"))
    n.hcng.set_gas(h2_fraction=h2_fraction)
    return n


def one_pipe(hours=1, h2_fraction=0.2, demand=6000.0, price=30.0, inlet=60.0, **pipe):
    """A supply at "a", held at `inlet` bar unless that is None, and a load at "b"."""
    n = network(hours, h2_fraction)
    held = [float("nan") if inlet is None else inlet, float("nan")]
    top = inlet or 70
    n.hcng.add("GasBus", ["a", "b"], pressure_min=top / 2, pressure_max=top, pressure_set=held)
    pipe = {"bus0": "a", "bus1": "b", "length": 80, "diameter": 0.9, "friction": 0.01} | pipe
    n.hcng.add("Pipeline", "a-b", **pipe)
    n.add("Generator", "supply", bus="a", p_nom=50_000, marginal_cost=price)
    n.add("Load", "demand", bus="b", p_set=demand)
    return n


def solved(n, **options):
    """Solve, insist on success, and return the network."""
    assert n.hcng.optimize(**options) == ("ok", "optimal"), n.hcng.report
    return n


def gaslib_582(scale=1.0, seed=None):
    """GasLib-582 with its nomination scaled. A `seed` also changes each exit by up to 30 %."""
    stem = DATA / "gaslib" / "GasLib-582" / "GasLib-582-v2"
    n = pypsa_hcng.read_gaslib(f"{stem}.net", f"{stem}.scn")
    total, spread = n.loads.p_set.sum(), 0.3 * (seed is not None)
    n.loads.p_set *= scale * np.random.default_rng(seed).uniform(
        1 - spread, 1 + spread, len(n.loads)
    )
    n.generators.p_set *= n.loads.p_set.sum() / total
    return n
