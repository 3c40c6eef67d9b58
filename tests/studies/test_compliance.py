"""Standards and their reference conditions, against ISO 6976's figures for methane."""

import numpy as np
import pytest
from existing_models import refused
from support import one_pipe, solved
from tracked_networks import by_energy, inject, line

from pypsa_hcng.physics.blends import Blends
from pypsa_hcng.physics.gas import Gas
from pypsa_hcng.physics.standards import Standard, at_reference

#: ISO 6976:2016 for methane: kJ/mol by combustion temperature; summation factor and Z of air.
HEAT = {0: 892.92, 15: 891.51, 20: 891.05, 25: 890.58}
METERED = {0: (0.04886, 0.999419), 15: (0.04452, 0.999595), 20: (0.04317, 0.999645)}


@pytest.mark.parametrize("reference", [(0, 0), (15, 0), (25, 0), (15, 15), (20, 20), (25, 20)])
def test_methane_at_each_reference_condition(reference):
    summation, air = METERED[reference[1]]
    z = 1 - summation**2
    hhv = HEAT[reference[0]] * 101.325 / (8.3144621 * (273.15 + reference[1]) * z)
    density = 16.04246 / 28.96546 * air / z
    found = at_reference(Blends(Gas()), [0.0], Standard({}, *reference))
    assert (found.hhv, found.relative_density, found.wobbe) == pytest.approx(
        (hhv, density, hhv / density**0.5), rel=1e-4
    )


def test_pure_methane_is_just_too_light_for_easee_gas():
    n = solved(one_pipe(1, 0.0))
    table = n.hcng.compliance("EASEE-gas")
    assert not table.ok.any() and (table.limit == "relative_density_min").all()
    assert -2e-4 < table.margin["b"] < 0 and n.hcng.compliance("GS(M)R").ok.all()
    assert n.hcng.compliance().ok.all() and n.hcng.compliance().margin.isna().all()


def test_hours_and_energy_out_of_specification():
    n = inject(line(3), "b", p_set=4000 * by_energy(np.array([0.0005, 0.1, 0.05])))
    n.snapshot_weightings.loc[:, :] = 2.0
    n.set_snapshots(n.snapshots)
    table = solved(n, blending="tracked", linepack="steady").hcng.compliance("GS(M)R")
    assert table.ok.tolist() == [True, False, False] and table.limit["c"] == "h2_max"
    assert table.loc["c", ["margin", "value"]].tolist() == pytest.approx([-0.099, 0.1], abs=1e-5)
    assert table.hours.tolist() == [0, 4, 4] and table.energy.tolist() == pytest.approx(
        [0, 4000, 12_000]
    )
    assert table.when["c"] == str(n.snapshots[1])


@pytest.mark.parametrize(
    "standard", [{"wobbe_min": 47.2, "reference": (15, 15)}, {"hhv_min": 36.0}, "EASEE-gas"]
)
def test_a_dispatch_under_a_standard_just_complies(standard):
    n = inject(line(), "b")
    n.hcng.set_gas(natural_gas={"methane": 0.92, "ethane": 0.05, "nitrogen": 0.03})
    n.buses["h2_max"] = 0.5
    n.hcng.set_limits(standard)
    table = solved(n, blending="tracked").hcng.compliance(standard)
    assert table.ok.all() and abs(table.margin["c"]) < 1e-5 * table.value["c"]


def test_mistakes():
    n = line()
    for standard, message in (
        ("GSMR", "did you mean 'GS(M)R'?"),
        ({"wobbe_min": 13.6}, "If it is in kWh/m³, write 48.96"),
        ({"wobe_min": 49}, "did you mean 'wobbe_min'?"),
        ({"co2_max": 2.5}, "If it is in per cent, write 0.025"),
        ({"h2_max": 0.1, "reference": 15}, "such as (15, 15)"),
    ):
        with refused(n, message):
            n.hcng.set_limits(standard)
    solved(n).hcng.set_gas(natural_gas={"methane": 0.9, "ethane": 0.1})
    with refused(n, "have changed since the last solve"):
        n.hcng.compliance("EN 16726")


def test_a_standard_counts_the_hydrogen_in_the_natural_gas():
    n = inject(line(), "b")
    n.hcng.set_gas(natural_gas={"methane": 0.95, "hydrogen": 0.05})
    with refused(n, "holds 0.05 of hydrogen itself"):
        n.hcng.set_limits("GS(M)R")
    n.hcng.set_limits({"h2_max": 0.1})
    table = solved(n, blending="tracked").hcng.compliance({"h2_max": 0.02})
    assert table.value.tolist() == pytest.approx([0.05, 0.1, 0.1], abs=1e-5) and not table.ok.any()
