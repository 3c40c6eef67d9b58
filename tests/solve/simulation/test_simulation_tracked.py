"""Simulation with tracked blending, against conservation laws and closed forms."""

import numpy as np
import pytest
from support import network, one_pipe
from test_simulation import NAN, add_pipes, failed, simulated
from validation_cases import front, unaccounted

TRACKED = {"blending": "tracked"}


def by_volume(hydrogen, methane):
    """The volume fraction of a mix of these energies."""
    return hydrogen / 241.8 / (hydrogen / 241.8 + methane / 802.6)


def test_one_blend_everywhere_gives_the_fixed_result():
    demand = [5000, 8000, 6000]
    fixed = simulated(one_pipe(3, demand=demand), linepack="cyclic")
    tracked = simulated(one_pipe(3, demand=demand, cells=3), linepack="cyclic", **TRACKED)
    assert np.allclose(tracked.buses_t.pressure, fixed.buses_t.pressure, rtol=1e-8)
    assert np.allclose(tracked.buses_t.h2_fraction, 0.2)


def test_an_injection_mixes_downstream_and_reaches_a_bus_without_flow():
    n = network()
    n.hcng.add("GasBus", list("abcd"), pressure_set=[60, NAN, NAN, NAN])
    add_pipes(n, "ab", "cb", "cd")
    n.add("Bus", ["h2", "grid"])
    n.add("Generator", "a", bus="a", p_nom=5000)
    n.hcng.add("Injection", "b", bus0="h2", bus1="b", p_set=100)
    n.hcng.add("GasTurbine", "c", bus0="c", bus1="grid", p_nom=3000, p_set=2000)
    blend = by_volume(100, 1900)
    fractions = simulated(n, **TRACKED).buses_t.h2_fraction.iloc[0]
    assert fractions[list("abcd")].tolist() == pytest.approx([0, blend, blend, blend], abs=1e-4)
    per_m3 = 3.6 * (3.031 * (1 - blend) + 1.019 * blend)  # (30)
    volume = (100 / 241.8 + 1900 / 802.6) * 22.414
    assert -n.links_t.p1["c"].iloc[0] == pytest.approx(per_m3 * volume, rel=1e-4)
    n.buses.loc["c", "h2_max"] = 0.1
    failed(n, "outside_limits", "hydrogen limit", "'c'", **TRACKED)


@pytest.mark.parametrize("fraction", [0.1, 1.0])
def test_a_step_arrives_after_line_pack_over_flow(fraction):
    n, arrival, expected = front(fraction)
    assert arrival == pytest.approx(expected, rel=0.1)
    assert n.buses_t.h2_fraction["b"].iloc[-1] == pytest.approx(fraction, rel=0.02)
    assert max(unaccounted(n)) < 1e-4


@pytest.fixture
def reversing():
    """Hydrogen enters at "c". "b" takes from both sides, then "c" pushes back to "a"."""
    n = network(12)
    n.hcng.add("GasBus", list("abc"), pressure_set=[60, NAN, NAN])
    n.hcng.add("Pipeline", "ab", bus0="a", bus1="b", length=20, diameter=0.5, cells=4)
    n.hcng.add("Pipeline", "bc", bus0="b", bus1="c", length=10, diameter=0.5, cells=2)
    n.add("Generator", "a", bus="a", p_nom=5000, p_min_pu=-1)
    n.add("Generator", "c", bus="c", p_nom=5000, p_set=[300] * 4 + [2000] * 8, h2_fraction=0.3)
    n.add("Load", "b", bus="b", p_set=1000)
    return n


@pytest.mark.parametrize("linepack", ["stepped", "cyclic"])
def test_hydrogen_travels_back_when_the_flow_reverses(reversing, linepack):
    n = simulated(reversing, linepack=linepack, **TRACKED)
    assert np.sign(n.links_t.p0["ab"].iloc[[3, -1]]).tolist() == [1, -1]
    at_a = n.buses_t.h2_fraction["a"]
    assert at_a.iloc[3] < 1e-4 and at_a.iloc[-1] == pytest.approx(0.3, abs=0.01)
    assert max(unaccounted(n)) < 1e-4


def test_a_store_mixes_what_it_takes_with_what_it_holds():
    n = network(2)
    n.hcng.add("GasBus", "a", pressure_set=60)
    n.add("Generator", "a", bus="a", p_nom=500, h2_fraction=1.0)
    n.add("Store", "s", bus="a", e_nom=1000, e_initial=300, p_set=[-100, 50])
    n.add("Load", "a", bus="a", p_set=50)
    fractions = simulated(n, **TRACKED).buses_t.h2_fraction["a"]
    assert fractions.tolist() == pytest.approx([1, by_volume(100, 300)], abs=1e-4)


def test_a_given_start_is_flushed_out():
    n = one_pipe(3, h2_fraction=0.0)
    simulated(n, initial_h2_fraction=0.2, **TRACKED)
    pack = n.links_t.linepack["a-b"].iloc[0] - (n.links_t.inflow - n.links_t.outflow).iloc[0, 0]
    assert pack == pytest.approx(25_050, rel=1e-3)
    start, fresh = n.hcng.gas.energy_share(0.2) * pack, n.links_t.inflow.iloc[0, 0]
    first = n.buses_t.h2_fraction["b"].iloc[0]
    assert first == pytest.approx(by_volume(start, pack - start + fresh), abs=1e-4)


def test_a_supply_without_a_capacity_is_refused():
    n = one_pipe()
    n.add("Generator", "wind gas", bus="b", p_set=10, h2_fraction=1.0)
    with pytest.raises(ValueError, match="'wind gas': p_nom is 0"):
        n.hcng.simulate(**TRACKED)
