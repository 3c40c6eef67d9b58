"""Hosting capacity against closed forms."""

import numpy as np
import pytest
from support import solved
from tracked_networks import by_energy, line

from pypsa_hcng.physics.gas import Gas


def test_each_site_can_blend_the_gas_that_passes_it():
    n = line()
    n.buses.loc["b", "h2_max"] = 0.1
    n.buses.loc["c", "wobbe_min"] = Gas(0.2).wobbe_index
    solved(n)
    before = n.buses_t.pressure.copy(), n.generators.copy(), n.objective
    table = n.hcng.hosting_capacity(["a", "c"])
    expected = [4000 * by_energy(0.1), 3000 * by_energy(0.2)]
    assert table["capacity"].tolist() == pytest.approx(expected, rel=1e-4)
    assert table["h2_fraction"].tolist() == pytest.approx([0.1, 0.2], abs=1e-5)
    assert table[["limit", "where"]].to_numpy().tolist() == [["h2_max", "b"], ["wobbe_min", "c"]]
    assert n.buses_t.pressure.equals(before[0]) and n.generators.equals(before[1])
    assert n.objective == before[2] and n.hcng.check()


@pytest.mark.parametrize(("firm", "passing"), [(True, 1000), (False, 2000)])
def test_a_firm_rate_is_set_by_the_lowest_demand(firm, passing):
    n = line(3, loads=(0, 0, np.array([3000, 1000, 2000])))
    n.buses["h2_max"] = 0.2
    site = n.hcng.hosting_capacity("b", firm=firm, linepack="steady").loc["b"]
    assert site["capacity"] == pytest.approx(passing * by_energy(0.2), rel=1e-4)
    assert site["energy"] == pytest.approx(3 * site["capacity"])
    assert site["limit"] == "h2_max"
    assert not firm or site["when"] == str(n.snapshots[1])


def test_sites_together_share_one_limit():
    n = line(loads=(0, 0, 3000))
    n.buses.loc["c", "h2_max"] = 0.2
    table = n.hcng.hosting_capacity(["a", "b"], together=True)
    assert table["capacity"].sum() == pytest.approx(3000 * by_energy(0.2), rel=1e-4)
    assert set(table["where"]) == {"c"}


def test_without_quality_limits_the_pipes_or_the_demand_bind():
    n = line(loads=(0, 0, 3000))
    assert n.hcng.hosting_capacity("c").loc["c", ["capacity", "limit"]].tolist() == [
        pytest.approx(3000, rel=1e-5),
        "demand",
    ]
    n.hcng.set_gas(compressibility=1.0)
    n.hcng.add("GasBus", "site", pressure_min=30, pressure_max=50)
    n.hcng.add("Pipeline", "spur", bus0="site", bus1="c", length=20, diameter=0.2, friction=0.01)
    site = n.hcng.hosting_capacity("site").loc["site"]
    resistance = 0.01 * 20e3 * 8.31446 * 288.15 / (0.2 * (np.pi * 0.01) ** 2 * 2.01588e-3)
    kilograms = np.sqrt((50e5**2 - 30e5**2) / resistance)
    assert site["capacity"] == pytest.approx(kilograms * 241.8 / 2.01588, rel=1e-3)
    assert (site["limit"], site["where"]) == ("pressure_max", "site")


def test_a_network_without_a_dispatch_has_no_capacity():
    n = line(loads=(0, 0, 19_000), diameter=0.3)
    site = n.hcng.hosting_capacity("a").loc["a"]
    assert np.isnan(site["capacity"]) and site["condition"] == "infeasible"


@pytest.mark.parametrize(
    ("buses", "options", "words"),
    [
        (["a", "z"], {}, "'z', which is no gas bus"),
        (["a", "a"], {}, "'a' twice"),
        ([], {}, "no site"),
        ("a", {"firm": "no"}, "firm is 'no'"),
        ("a", {"blending": "fixed"}, "needs 'tracked'"),
    ],
)
def test_bad_arguments_are_refused(buses, options, words):
    with pytest.raises(ValueError, match=words):
        line().hcng.hosting_capacity(buses, **options)
