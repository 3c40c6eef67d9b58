"""Named gases against hand calculations, GERG-2008 and their own conservation."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pypsa
import pytest
from existing_models import refused, sector_model
from support import DATA, needs_data, network, one_pipe, solved
from tracked_networks import inject, line, ring

import pypsa_hcng
from pypsa_hcng.physics import mixing
from pypsa_hcng.physics.blends import Blends
from pypsa_hcng.physics.gas import Gas

BIO = {"methane": 0.96, "carbon_dioxide": 0.04}
LNG = {"methane": 0.9, "ethane": 0.07, "propane": 0.03}
LEAN = {"methane": 0.82, "ethane": 0.03, "nitrogen": 0.14, "carbon_dioxide": 0.01}
TOWN = {"methane": 0.5, "hydrogen": 0.45, "nitrogen": 0.05}
LHV = {"methane": 802.6, "ethane": 1428.6, "propane": 2043.1, "hydrogen": 241.8}  # kJ/mol


def lhv(composition):
    return sum(x * LHV.get(name, 0) for name, x in composition.items())


def with_gases(n):
    n.hcng.add_gas("biomethane", BIO, fossil=False)
    for name, composition in (("LNG", LNG), ("L-gas", LEAN), ("town gas", TOWN)):
        n.hcng.add_gas(name, composition)
    return n


def test_random_mixtures_have_the_fluid_of_their_composition():
    gas = with_gases(one_pipe(1, 0.1)).hcng.gas
    blends = Blends(gas, further=list(gas.gases))
    for x in np.random.default_rng(0).dirichlet(np.full(6, 0.5), 20):
        parts = list(zip(x, blends.gases, strict=True))
        species = {name for _, each in parts for name in each.composition}
        whole = {k: sum(x * each.composition.get(k, 0) for x, each in parts) for k in species}
        exact, local = Gas(0, whole), blends(blends.shares(x[1:]))
        assert (local.molar_mass, local.lhv) == pytest.approx(exact.fluid()[:2])
        assert 45 * local.alpha + local.beta == pytest.approx(exact.z_gerg(45.0), rel=3e-3)


def test_each_gas_mixes_by_energy():
    source = np.array([[0.1, 0.0, 1.0], [0.5, 0.0, 0.0]])
    streams = mixing.Mixing(np.array([0, 1, 1]), np.array([-1, 0, -1]), source, np.r_[90.0, 90, 10])
    assert streams.solve(np.zeros((2, 2)), 1e-9) == pytest.approx(
        np.array([[0.1, 0.19], [0.5, 0.45]])
    )


@pytest.mark.parametrize("solve", ["optimize", "simulate"])
def test_three_gases_meet_at_a_bus(solve, tmp_path):
    n = with_gases(line())
    n.buses.loc["a", "pressure_set"] = 60.0
    n.add("Carrier", "gas", co2_emissions=0.2)
    n.generators.loc["supply", "carrier"] = "gas"
    feeds = {"gas": ["biomethane", "town gas"], "p_set": [800, 400], "carrier": "gas"}
    n.add("Generator", ["farm", "works"], bus="b", p_nom=1000, **feeds)
    assert getattr(n.hcng, solve)(blending="tracked")[0] == "ok"

    fed = ((2800, {"methane": 1.0}), (800, BIO), (400, TOWN))
    moles = np.array([power / lhv(gas) for power, gas in fed])
    moles /= moles.sum()
    exact = {k: moles @ [gas.get(k, 0) for _, gas in fed] for k in {*BIO, *TOWN}}
    n.export_to_netcdf(tmp_path / "n.nc")
    n = pypsa.Network(tmp_path / "n.nc")
    assert n.hcng.composition().sel(bus="c").squeeze().to_series().to_dict() == pytest.approx(
        exact, rel=1e-4
    )
    for name in ("hhv", "relative_density", "wobbe_index"):
        assert n.buses_t[name]["c"].item() == pytest.approx(getattr(Gas(0, exact), name), rel=1e-5)
    assert n.buses_t.h2_fraction["c"].item() == pytest.approx(exact["hydrogen"], rel=1e-4)
    carbon = 44.0095 * 3.6 * (moles[0] + 0.5 * moles[2]) / lhv(exact)
    assert n.buses_t.co2_intensity["c"].item() == pytest.approx(carbon, rel=1e-4)
    fossil = 2800 + 400 * 0.5 * 802.6 / lhv(TOWN)
    assert n.hcng.indicators()["co2_emissions"] == pytest.approx(0.2 * fossil, rel=1e-5)

    pipe = one_pipe(1, 0.0, 3000, inlet=n.buses_t.pressure["b"].item(), length=40, diameter=0.7)
    pipe.hcng.set_gas(natural_gas=exact)
    assert pipe.hcng.simulate()[0] == "ok" and n.hcng.check()
    drop = n.buses_t.pressure["b"].item() - pipe.buses_t.pressure["b"].item()
    assert n.buses_t.pressure["c"].item() == pytest.approx(
        pipe.buses_t.pressure["b"].item(), abs=5e-3 * drop
    )


def test_every_species_is_conserved_while_flows_reverse():
    n = with_gases(ring(6))
    n.generators["gas"] = ["LNG", "L-gas", ""]
    n.generators.loc["east", "h2_fraction"] = np.nan
    n.buses["wobbe_min"] = 46.0
    local = solved(n, blending="tracked").hcng.composition()
    per_energy = local / sum(x * local.sel(species=k, drop=True) for k, x in LHV.items())
    hours = n.snapshot_weightings.stores
    taken = n.loads_t.p.mul(hours, axis=0)[local.bus.values].to_numpy()
    out = (per_energy * taken[..., None]).sum(["snapshot", "bus"]).to_series()
    fed = list(zip(hours @ n.generators_t.p, (LNG, LEAN, {"hydrogen": 1.0}), strict=True))
    into = {k: sum(energy * gas.get(k, 0) / lhv(gas) for energy, gas in fed) for k in out.index}
    assert out.to_dict() == pytest.approx(into, rel=1e-4) and out.min() > 0
    pressure = n.buses_t.pressure.copy()
    assert n.hcng.simulate(set_points="dispatch")[0] == "ok"
    assert np.nanmax(np.abs(n.buses_t.pressure - pressure)) < 0.01


def test_two_gases_of_one_composition_give_the_result_of_one():
    def dispatch(names):
        n = inject(line(3, cells=2), "b", p_nom=100, p_max_pu=[1, 0.2, 0.6])
        n.buses.loc["a", "pressure_set"] = 60.0
        n.add("Generator", "second", bus="c", p_nom=500, marginal_cost=20)
        if names:
            for name in names:
                n.hcng.add_gas(name, LEAN)
            n.generators.loc[["supply", "second"], "gas"] = names
        else:
            n.hcng.set_gas(natural_gas=LEAN)
        return solved(n, blending="tracked", linepack="steady")

    one, two = dispatch([]), dispatch(["x", "y"])
    assert two.objective == pytest.approx(one.objective, rel=1e-6)
    for name in ("pressure", "wobbe_index", "h2_fraction"):
        assert np.nanmax(np.abs(one.buses_t[name] - two.buses_t[name])) < 1e-3


@pytest.mark.parametrize(
    ("limit", "level"), [("co2_max", 0.01), ("hhv_min", 39.3), ("wobbe_min", 52.5)]
)
def test_a_limit_holds_back_a_cheap_gas(limit, level):
    n = with_gases(line())
    n.add("Generator", "farm", bus="b", p_nom=3500, marginal_cost=5, gas="biomethane")
    n.buses[limit] = level
    x = np.linspace(0, 1, 100_001)
    hhv, density = (1 - 0.04 * x) * 890.6 / 22.41397, (16.0425 + 0.04 * x * 27.967) / 28.9655
    kept = {
        "co2_max": 0.04 * x <= level,
        "hhv_min": hhv >= level,
        "wobbe_min": hhv / density**0.5 >= level,
    }
    most = x[kept[limit]].max()
    farm = solved(n, blending="tracked").generators_t.p["farm"].item()
    assert farm == pytest.approx(4000 * 0.96 * most / (1 - 0.04 * most), rel=1e-3)
    assert n.hcng.compliance().ok.all() and n.hcng.lower_bound(time_limit=1) <= n.objective * (
        1 + 1e-6
    )


@pytest.mark.parametrize("blending", ["fixed", "tracked"])
def test_a_hydrogen_backbone_beside_the_blend(blending):
    """The outlet pressures come from integrating the momentum equation with GERG-2008."""
    n = one_pipe(2, 0.2)
    n.hcng.add(
        "GasBus",
        ["h", "k"],
        gas=["hydrogen", ""],
        pressure_min=30,
        pressure_set=[60, np.nan],
        pressure_max=60,
    )
    n.hcng.add("Pipeline", "h-k", bus0="h", bus1="k", length=80, diameter=0.9, friction=0.01)
    n.add("Generator", "import", bus="h", p_nom=1e4, marginal_cost=60)
    n.add("Load", "steel", bus="k", p_set=6000)
    for run in (n.hcng.optimize, n.hcng.simulate):
        assert run(blending=blending, linepack="steady")[0] == "ok"
        assert n.buses_t.pressure.iloc[0][["b", "k"]].tolist() == pytest.approx(
            [55.7226, 54.0769], abs=0.04
        )
        assert n.buses_t.h2_fraction.iloc[0].tolist() == pytest.approx([0.2, 0.2, 1, 1])
    density = 54.0769e5 * 2.01588e-3 / (1.0327 * 8.31446 * 288.15)
    velocity = 6000 / (241.8 / 2.01588) / density / (np.pi * 0.45**2)
    assert n.links_t.velocity["h-k"].iloc[0] == pytest.approx(velocity, rel=3e-3)


def test_adopt_gives_hydrogen_pipes_hydraulics_on_request():
    n = sector_model()
    n.add("Link", "H2 line", bus0="N H2", bus1="S H2", carrier="H2 pipeline", p_nom=400, length=200)
    n.add("Load", "steel", bus="S H2", p_set=450)
    n.sanitize()
    cost = n.copy()
    cost.hcng.adopt()
    assert "H2 line" in n.hcng.adopt(hydrogen_pipes=True).index
    solved(n, linepack="steady")
    assert n.objective == pytest.approx(solved(cost, linepack="steady").objective, rel=1e-4)
    full = n.links_t.p0["H2 line"].idxmax()  # a guessed diameter uses the whole range at capacity
    assert n.buses_t.pressure.loc[full, ["N H2", "S H2"]].tolist() == pytest.approx(
        [80, 40], abs=0.2
    )


def test_mistakes():
    n = with_gases(line())
    with refused(n, "Gas 'x' has no heating value"):
        n.hcng.add_gas("x", {"nitrogen": 1})
    with refused(n, "exist already"):
        n.hcng.add_gas("hydrogen", {"hydrogen": 1})
    with refused(n, "did you mean 'LNG'?"):
        n.hcng.add("GasBus", "d", gas="LNGs")
    n.generators["gas"] = "L-gas"
    with refused(n, "Generator 'supply': it delivers another gas than its island holds"):
        n.hcng.optimize()
    n.buses["wobbe_min"] = 49.0
    with refused(n, "the only gas that can reach it", "wobbe_min = 49"):
        n.hcng.optimize(blending="tracked")
    n.buses["gas"] = ["L-gas", "", "LNG"]
    with refused(n, "another bus of its island has"):
        n.hcng.optimize()


def test_a_merge_keeps_the_gases_of_both_parts():
    one, other = line(), network()
    one.hcng.add_gas("LNG", LNG)
    other.hcng.add_gas("L-gas", LEAN)
    other.hcng.add("GasBus", "z", gas="L-gas")
    assert set(one.merge(other).hcng.gases) == {"natural gas", "hydrogen", "LNG", "L-gas"}


@needs_data("gaslib/GasLib-582")
def test_gaslib_sources_keep_their_gases_on_request():
    stem = DATA / "gaslib" / "GasLib-582" / "GasLib-582-v2"
    n, mean = (pypsa_hcng.read_gaslib(f"{stem}.net", f"{stem}.scn", gases=x) for x in (True, False))
    assert len(n.hcng.gases) > 3 and n.loads.p_set.sum() == pytest.approx(n.generators.p_set.sum())
    text = Path(f"{stem}.net").read_text(encoding="utf-8")
    stated = re.findall(
        r'(?s)<source [^>]*?\bid="(\w+)".*?<calorificValue [^>]*?value="([\d.]+)"', text
    )
    factor = n.generators.p_set / mean.generators.p_set / pd.Series(dict(stated)).astype(float)
    assert factor.count() > 3 and factor.max() == pytest.approx(factor.min(), rel=1e-4)


def test_no_gas_turns_into_another_on_its_way():
    n = with_gases(line())
    n.hcng.add("GasBus", "h", gas="hydrogen")
    n.add("Generator", "import", bus="h", p_nom=100)
    n.add("Link", "back feed", bus0="h", bus1="b", p_nom=100)
    with refused(n, "Link 'back feed': it delivers another gas"):
        n.hcng.optimize()

    n = inject(with_gases(line()), "b", p_nom=1000, gas="biomethane", carrier="gas")
    with refused(n, "its gas would enter the pipes as another"):
        n.hcng.optimize(blending="tracked")
    n.add("Carrier", "gas", co2_emissions=0.2)
    n.generators[["gas", "carrier"]], n.links.loc["injection", "gas"] = ("", "gas"), "biomethane"
    assert solved(n, blending="tracked").hcng.indicators()["co2_emissions"] == pytest.approx(600)

    n.set_scenarios({"x": 0.5, "y": 0.5})
    n.generators.loc[("y", "supply"), "gas"] = "LNG"
    with refused(n, "gas is 'LNG' in some scenarios alone"):
        n.hcng.optimize(blending="tracked")
