"""Mistakes get one ValueError with every offender and its mend, and change nothing."""

from itertools import groupby

import numpy as np
import pandas as pd
import pytest
from existing_models import refused
from support import one_pipe

NAN = float("nan")
PIPE = {"bus0": "a", "bus1": "b", "length": 10.0, "diameter": 0.5}
ZONE = {"bus_gas": "natural", "bus_h2": "hydrogen", "bus": "town"}


@pytest.fixture(scope="module")
def template():
    n = one_pipe(3)
    n.add("Bus", ["city", "natural", "hydrogen", "town"])
    return n


@pytest.fixture
def n(template):
    return template.copy()


#: (kind, sound attributes, attribute, wrong value, what the message says)
MISTAKES = [
    ("Pipeline", PIPE, "length", 0, "length is 0. Give a value above 0 in km"),
    ("Pipeline", PIPE, "length", -5, "length is -5. Give a value above 0 in km"),
    ("Pipeline", PIPE, "length", NAN, "length is missing. Give it in km"),
    ("Pipeline", PIPE, "length", 80_000, "If it is in m, write 80"),
    ("Pipeline", PIPE, "diameter", 0, "diameter is 0. Give a value above 0 in m"),
    ("Pipeline", PIPE, "diameter", -1, "diameter is -1. Give a value above 0 in m"),
    ("Pipeline", PIPE, "diameter", NAN, "diameter is missing. Give it in m"),
    ("Pipeline", PIPE, "diameter", 900, "If it is in mm, write 0.9"),
    ("Pipeline", PIPE, "bus1", "nowhere", "bus1 is 'nowhere', which does not exist"),
    ("Pipeline", PIPE, "bus1", "city", "bus1 is 'city', which is not a gas bus"),
    ("Pipeline", PIPE, "bus1", "a", "bus0 and bus1 are one bus"),
    ("Pipeline", PIPE, "committable", True, "committable cannot work"),
    ("GasBus", {}, "pressure_max", 7e6, "If it is in Pa, write 70"),
    ("GasBus", {"pressure_max": 40}, "pressure_min", 70, "(70) is above pressure_max (40). Swap"),
    ("GasBus", {}, "h2_max", 20, "If it is in per cent, write 0.2"),
    ("Compressor", {"bus0": "a", "bus1": "b"}, "ratio_min", 3, "is above ratio_max (2)"),
    ("HydrogenStorage", {"bus": "hydrogen", "level_min": 0.3}, "level_start", 0.1, "is above"),
    ("GasTurbine", {"bus0": "b", "bus1": "city"}, "efficiency", 58, "write 0.58"),
    ("MixingZone", ZONE | {"h2_max": 0.2}, "committable", True, "cannot be combined with h2_max"),
]


@pytest.mark.parametrize(("kind", "sound", "attribute", "value", "message"), MISTAKES)
def test_at_add(template, kind, sound, attribute, value, message):
    with refused(template, f"{kind} 'x': ", f"{kind} 'y': ", message):
        template.hcng.add(kind, ["x", "y"], **sound | {attribute: value})


def test_all_at_optimize_after_editing_the_tables(n):
    tables = {"GasBus": "Bus", "HydrogenStorage": "StorageUnit", "MixingZone": "Process"}
    for _, group in groupby(enumerate(MISTAKES), lambda each: each[1][:2]):
        names, mistakes = zip(*group, strict=True)
        n.hcng.add(mistakes[0][0], names, **mistakes[0][1])
    for i, (kind, _, attribute, value, _) in enumerate(MISTAKES):
        n.c[tables.get(kind, "Link")].static.loc[str(i), attribute] = value
    n.loads_t.p_set["demand"] = [1, NAN, 1]
    n.add("Load", "stranded", bus="13", p_set=7)
    with refused(n, "did you mean 'linepack'?", "Load 'demand'", "has demand"):
        n.hcng.optimize(linepak="total")
    with pytest.raises(ValueError) as caught:
        n.hcng.optimize()
    for i, (kind, *_, message) in enumerate(MISTAKES):
        lines = [line for line in str(caught.value).splitlines() if f"{kind} '{i}': " in line]
        assert any(message in line for line in lines), (message, lines)


def test_one_call_lists_faults_of_every_sort(n):
    with refused(
        n,
        "no attribute 'diamter': did you mean 'diameter'?",
        "'a-b': the name is already taken",
        "friction is refused, as it has 3 values for 2 components",
        "marginal_cost is refused, as its index is not the names",
        "'new': length is -1",
    ):
        n.hcng.add(
            "Pipeline",
            ["a-b", "new"],
            **PIPE | {"length": [1, -1]},
            diamter=0.5,
            friction=[0.01] * 3,
            marginal_cost=pd.Series([1.0, 2.0]),
        )


@pytest.mark.parametrize(
    ("kind", "attrs", "message"),
    [
        ("Pipe", {}, "did you mean 'Pipeline'?"),
        ("GasBus", {"pressure_min": [30, NAN, 30]}, "gap (NaN) at 2030-01-01 01:00:00. Fill it"),
        ("GasBus", {"pressure_min": [30, 30]}, "for 3 snapshots"),
        ("GasBus", {"pressure_min": "high"}, "Give one value in bar"),
        ("Pipeline", PIPE | {"p_max_pu": [1, 1, NAN]}, "the series p_max_pu has a gap"),
        ("Pipeline", PIPE | {"diameter": [1, 1, 1]}, "it cannot vary over time"),
        ("HydrogenStorage", {"bus": "hydrogen", "p_nom": 5}, "use e_nom in MWh"),
        ("Methanator", {"bus0": "hydrogen", "bus1": "natural", "efficiency2": -1}, "bus3"),
        ("MixingZone", ZONE | {"p_min_pu": -1}, "would unmix the blend"),
    ],
)
def test_further_mistakes_at_add(template, kind, attrs, message):
    with refused(template, message):
        template.hcng.add(kind, "x", **attrs)


def test_a_refused_overwrite_keeps_the_old_row(n):
    with refused(n, "diameter is 900"):
        n.hcng.add("Pipeline", "a-b", overwrite=True, **PIPE | {"diameter": 900})


def test_labels_may_carry_the_suffix(n):
    lengths, costs = pd.Series({"y pipe": 2.0, "x pipe": 1.0}), pd.Series({"y": 4.0, "x": 3.0})
    n.hcng.add("Pipeline", ["x", "y"], " pipe", **PIPE | {"length": lengths}, capital_cost=costs)
    assert n.links.loc["x pipe", ["length", "capital_cost"]].tolist() == [1, 3]


def test_set_gas(n):
    with refused(
        n,
        "4 problems",
        "h2_fraction is 20: give a share by volume from 0 to 1, so 0.2 for 20 %",
        "0.95",
        "so 288.15 for 15 °C",
        "did you mean 'compressibility'?",
    ):
        composition = {"methane": 0.9, "ethane": 0.05}
        n.hcng.set_gas(20, composition, temperature=15, compresibility=0.9)


def test_misspelt_options(n):
    with refused(
        n,
        "did you mean 'cyclic'?",
        "did you mean 'flow_model'?",
        "did you mean 'paper'?",
        "initial_pressure names 'B', which is no gas bus: did you mean 'b'?",
    ):
        start = {"a": 60, "B": 55}
        n.hcng.optimize(linepack="cylic", flowmodel="hcng", method="papr", initial_pressure=start)


def test_an_island_with_demand_and_no_supply(n):
    n.hcng.add("GasBus", ["c", "d"])
    n.hcng.add("Pipeline", "c-d", **PIPE | {"bus0": "c", "bus1": "d"})
    n.add("Load", "village", bus="d", p_set=12)
    n.add("Store", "cavern", bus="c", e_nom=100, e_cyclic=True)
    n.links.loc["a-b", "active"] = False
    with refused(n, "GasBus 'd': this gas island has demand (up to 12 MW)", "GasBus 'b': this"):
        n.hcng.optimize()


def test_gaps_in_series(n):
    n.hcng.add("GasBus", "c", pressure_min=[30, 31, 32])
    n.set_snapshots(pd.date_range("2030-01-01", periods=4, freq="h"))
    n.generators_t.marginal_cost_quadratic["supply"] = [0, NAN, 0, 0]
    n.loads_t["p_set"] = pd.DataFrame({"demand": np.ones(2)}, n.snapshots[:2])
    with refused(
        n,
        "GasBus 'c': the series pressure_min has a gap (NaN) at 2030-01-01 03:00:00",
        "Generator 'supply': the series marginal_cost_quadratic has a gap",
        "Load 'demand': the series p_set has another index",
    ):
        n.hcng.optimize()


def test_pure_gas_cannot_enter_a_fixed_blend(n):
    n.hcng.add("MixingZone", "town", **ZONE)
    n.hcng.add("MixingZone", "capped", **ZONE | {"bus": "a"}, h2_max=0.1)
    n.hcng.add("Electrolyzer", "elz", bus0="city", bus1="town", p_nom=1)
    n.hcng.add("Methanator", "mr", bus0="hydrogen", bus1="b", p_nom=1)
    n.add("Link", "shortcut", bus0="hydrogen", bus1="b", p_nom=1)
    with refused(
        n,
        "Electrolyzer 'elz': feeds pure hydrogen",
        "Methanator 'mr': feeds pure methane",
        "Link 'shortcut': passes from a hydrogen bus",
        "MixingZone 'capped': h2_max varies the blend",
    ):
        n.hcng.optimize()


def test_a_bus_removed_with_plain_pypsa(n):
    n.remove("Bus", "b")
    with refused(n, "Pipeline 'a-b': bus1 is 'b', which does not exist"):
        n.hcng.optimize()
