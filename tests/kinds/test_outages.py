"""Out of service, a row carries nothing and ties no pressures, and a pipe keeps its gas."""

import numpy as np
import pandas as pd
import pytest
from existing_models import refused
from support import one_pipe, solved

#: The outlet pressure of `one_pipe`, from the integrated momentum equation.
OUTLET = 55.7226
KINDS = {
    "Pipeline": {"length": 50, "diameter": 0.3},
    "Compressor": {"bypass": True, "drive": "gas"},
    "Regulator": {"switchable": False, "drop_max": 1},
    "Valve": {},
    "Resistor": {"drag_factor": 5, "diameter": 0.5},
}
OUT = [True, True, False, False, True, True]


@pytest.mark.parametrize(
    "outage", [{"in_service": False}, {"p_max_pu": 0, "p_min_pu": 0}, {"p_nom": 0}], ids=str
)
def test_the_healthy_pipe_carries_all_beside_every_kind(outage):
    n = one_pipe()
    for kind, attributes in KINDS.items():
        n.hcng.add(kind, kind, bus0="a", bus1="b", **attributes, **outage)
    for run in (n.hcng.optimize, n.hcng.simulate):
        assert run()[0] == "ok", n.hcng.report
        assert n.buses_t.pressure["b"].item() == pytest.approx(OUTLET, abs=0.02)
        np.testing.assert_allclose(n.links_t.p0[list(KINDS)], 0, atol=1e-6)
    assert n.links_t.p0["Compressor drive"].item() == 0


def _with_spur(in_service=OUT, **spur):
    """A second pipe fails while the price, and so the pressure, changes."""
    n = one_pipe(
        6, demand=[5000, 7000, 4000, 8000, 6000, 5000], price=[20, 25, 45, 44, 21, 30], inlet=None
    )
    spur = {"length": 60, "diameter": 0.6, "in_service": in_service} | spur
    n.hcng.add("Pipeline", "twin", bus0="b", bus1="a", **spur)
    return n


def _assert_gas_is_conserved(n, cyclic):
    held, fed = n.links_t.linepack, n.generators_t.p.sum(axis=1) - n.loads_t.p_set["demand"]
    np.testing.assert_allclose(held.sum(axis=1).diff()[1:], fed[1:], atol=0.1)
    assert not cyclic or fed.sum() == pytest.approx(0, abs=0.2)
    out = ~n.links_t.in_service["twin"].to_numpy(bool)
    np.testing.assert_allclose(held["twin"].diff().fillna(0)[out], 0, atol=1e-3)
    assert held["twin"].min() > 3000
    for series in (n.links_t.inflow, n.links_t.outflow):
        np.testing.assert_allclose(series["twin"][out], 0, atol=1e-3)


@pytest.mark.parametrize(
    ("in_service", "options"),
    [
        (OUT, {}),
        (np.roll(OUT, -3), {}),
        (np.roll(OUT, -2), {"initial_pressure": 55}),
        (OUT, {"linepack": "total", "blending": "tracked"}),
    ],
    ids=["cyclic", "round the cycle", "from the start", "tracked"],
)
@pytest.mark.slow
def test_a_pipe_keeps_its_gas_in_dispatch_simulation_and_the_bound(in_service, options):
    n = _with_spur(list(in_service))
    if "blending" in options:
        n.add("Generator", "h2", bus="a", p_nom=300, p_max_pu=[1, 0, 1, 1, 0, 0], h2_fraction=1.0)
    solved(n, **options)
    _assert_gas_is_conserved(n, cyclic=True)
    assert np.ptp(n.buses_t.pressure["a"]) > 5
    if "blending" not in options:
        assert 0 <= n.hcng.lower_bound(target_gap=0.01, **options).gap < 0.05
    pressure = n.buses_t.pressure.copy()
    assert n.hcng.simulate(set_points="dispatch")[0] == "ok", n.hcng.report
    np.testing.assert_allclose(n.buses_t.pressure, pressure, atol=0.02)


def test_a_stepped_simulation_fills_the_pipe_when_it_returns():
    n = _with_spur()
    n.buses_t["pressure_set"] = pd.DataFrame({"a": [55.0, 55, 60, 62, 62, 62]}, n.snapshots)
    assert n.hcng.simulate(linepack="stepped") == ("ok", "converged")
    _assert_gas_is_conserved(n, cyclic=False)
    assert n.links_t.linepack["twin"].diff().iloc[4] > 500


def test_the_kept_gas_crosses_a_seam():
    n = _with_spur([True, False, False, False, False, True])
    assert n.hcng.optimize_with_rolling_horizon(horizon=2) == ("ok", "optimal"), n.hcng.report
    _assert_gas_is_conserved(n, cyclic=False)


def test_the_check_sees_an_outage_that_came_after_the_solve():
    n = one_pipe()
    n.hcng.add("Valve", "valve", bus0="a", bus1="b")
    assert n.hcng.simulate()[0] == "ok"
    n.links.loc["valve", "in_service"] = 0.0
    assert n.hcng.check()["outage"] == pytest.approx(6000, rel=1e-3)


def test_the_papers_method_refuses_the_line_pack_of_an_outage():
    n = _with_spur()
    with refused(n, "'twin'", "outage"):
        n.hcng.optimize(method="paper")
