"""Simulating a dispatch, and simulating one network again and again."""

import gc
import weakref

import numpy as np
import pandas as pd
import pypsa
import pytest
from support import network, one_pipe, solved
from test_simulation import NAN, add_pipes, simulated
from validation_cases import by_hand, round_trip


def with_controls(hours=4):
    """A blend from a mixing zone passes a compressor, a loop with a valve, and a regulator."""
    n = network(hours, 0.2)
    n.hcng.add(
        "GasBus", list("abcde"), pressure_min=[30, 30, 45, 30, 10], pressure_max=[40, *[70] * 4]
    )
    n.add("Bus", ["gas", "h2"])
    n.add("Generator", ["gas", "h2"], bus=["gas", "h2"], p_nom=9000, marginal_cost=[30, 60])
    n.generators_t["marginal_cost"] = pd.DataFrame({"gas": [20.0, 40, 25, 35][:hours]}, n.snapshots)
    n.hcng.add("MixingZone", "zone", bus_gas="gas", bus_h2="h2", bus="a")
    n.hcng.add("Compressor", "boost", bus0="a", bus1="b", drive="gas")
    add_pipes(n, "bc", "db")
    n.hcng.add("Valve", "valve", bus0="d", bus1="c")
    n.hcng.add("Regulator", "city", bus0="c", bus1="e", pressure_set=16)
    n.add("Load", "city", bus="e", p_set=[3000, 5000, 4000, 6000][:hours])
    return n


@pytest.mark.parametrize(
    "options",
    [
        {"linepack": "total"},
        {"blending": "tracked", "initial_pressure": 55.0, "initial_h2_fraction": 0.1},
    ],
)
def test_a_dispatch_gives_back_its_pressures(options):
    n = with_controls()
    assert round_trip(n, **options) < 0.05
    assert n.hcng.check()
    assert not n.is_solved and n.buses_t.marginal_price.empty


def test_set_points_by_hand_give_back_a_dispatch(tmp_path):
    n = solved(with_controls())
    blend = n.c.processes.dynamic.p["zone"].tolist()
    assert by_hand(n, ["a"]) < 0.05
    assert n.c.processes.dynamic.p_set["zone"].tolist() == pytest.approx(blend)
    n.export_to_netcdf(tmp_path / "simulated.nc")
    assert pypsa.Network(tmp_path / "simulated.nc").hcng.check()


def test_a_second_simulation_sees_every_edit():
    def add_branch(n):
        n.hcng.add("GasBus", "c", pressure_min=30, pressure_max=60)
        add_pipes(n, "bc")
        n.add("Load", "c", bus="c", p_set=500)

    edits = [
        lambda n: n.loads.__setitem__("p_set", 7000.0),
        lambda n: n.loads_t.__setitem__("p_set", pd.DataFrame({"demand": [1e3, 5e3]}, n.snapshots)),
        lambda n: n.links.loc.__setitem__(("a-b", "diameter"), 0.8),
        lambda n: n.buses_t.__setitem__(
            "pressure_set", pd.DataFrame({"a": [58.0, 59]}, n.snapshots)
        ),
        lambda n: n.buses_t.pressure_set.iloc.__setitem__((0, 0), 57.0),
        lambda n: n.hcng.set_gas(h2_fraction=0.5),
        add_branch,
    ]
    n = simulated(one_pipe(2))
    for edit in edits:
        before = n.buses_t.pressure["b"]
        edit(n)
        fresh = simulated(n.copy()).buses_t.pressure
        assert np.allclose(simulated(n).buses_t.pressure, fresh, rtol=1e-12)
        assert not np.allclose(fresh["b"], before)
    n.loads_t.p_set.iloc[0, 0] = NAN
    with pytest.raises(ValueError, match="gap"):
        n.hcng.simulate()


def test_a_simulated_network_can_be_freed():
    alive = weakref.ref(simulated(one_pipe()))
    gc.collect()
    assert alive() is None
