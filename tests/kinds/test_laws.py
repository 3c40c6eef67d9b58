"""The one statement of each law, against the formulas written out by hand."""

import numpy as np
import pytest
from support import one_pipe, solved

from pypsa_hcng.kinds.law import State
from pypsa_hcng.kinds.pipeline import LINEPACK, PIPE_LAW, flow_between
from pypsa_hcng.physics.gas import Gas
from pypsa_hcng.physics.laws import Geometry


@pytest.mark.parametrize("solve", ["optimize", "simulate"])
def test_the_pipe_law_and_line_pack_by_hand(solve):
    n = one_pipe(h2_fraction=0.0)
    n.hcng.set_gas(compressibility=0.9)
    assert getattr(n.hcng, solve)()[0] == "ok"
    area, mass, zrt = np.pi / 4 * 0.9**2, 6000 / (802.6 / 16.0425), 0.9 * 8.314462618 * 288.15
    outlet = np.sqrt(60e5**2 - 0.01 * 80e3 * zrt / (0.9 * area**2 * 0.0160425) * mass**2)
    assert n.buses_t.pressure.b.item() == pytest.approx(outlet / 1e5, abs=1e-4)
    moles = area * 80e3 * (60e5 + outlet) / 2 / zrt
    assert n.links_t.linepack["a-b"].item() == pytest.approx(moles * 0.8026 / 3600, rel=1e-5)


@pytest.mark.parametrize("friction", [0.01, np.nan])
def test_strands_are_parallel_pipes(friction):
    fluid, one = Gas(0.2).fluid(), Geometry(5e4, 0.5, friction, 1e-5, 120.0, "colebrook")
    three, flow = one._replace(strands=3.0), flow_between(np.array(60.0), 50.0, one, fluid)
    assert PIPE_LAW.residual(fluid, three, State(60.0, 50.0, 3 * flow)) == pytest.approx(
        0, abs=1e-9
    )
    held = [LINEPACK.total(fluid, pipe, State(60.0, 50.0)) for pipe in (one, three)]
    assert held[1] == pytest.approx(3 * held[0])


def test_the_check_holds_a_velocity_limit_at_the_faster_end():
    n = solved(one_pipe(h2_fraction=0.0, bus0="b", bus1="a"))
    gas, volume = n.hcng.gas, 6000 / 0.8026 * 8.314462618 * 288.15 / (np.pi / 4 * 0.9**2)
    slow, fast = (volume * gas.z(p) / (p * 1e5) for p in n.buses_t.pressure.iloc[0])
    for limit, met in ((1.001 * fast, True), ((slow + fast) / 2, False)):
        n.links["velocity_max"] = limit
        assert n.hcng.check().table.ok["velocity limit"] == met
