"""A country from SciGRID_gas: an invented file, and the real one."""

import pytest
from support import DATA, needs_data, solved

from pypsa_hcng import read_scigrid


@pytest.fixture
def path(tmp_path):
    lines = ["id;name;node_id;lat;long;country_code;param"]
    for name, ends, lands, bar in (
        ("border", "xa", ["FR", "LU "], 70),
        ("trunk", "ba", ["LU", "LU"], 80),
        ("branch", "bc", ["LU ", "LU"], 63),
        ("town", "cd", ["LU", "LU"], 25),
        ("apart", "ef", ["LU", "LU"], 70),
    ):
        param = {"diameter_mm": 600.0, "is_bothDirection": 0.0, "length_km": 20.0}
        param |= {"max_cap_M_m3_per_d": 10.0, "max_pressure_bar": bar}
        lines.append(f"{name};{name};{list(ends)};[49.5, 49.6];[6.0, 6.1];{lands};{param}")
    (file := tmp_path / "PipeSegments.csv").write_text("\n".join(lines))
    return file


def test_main_island_classes_entries_and_assumptions(path):
    n = read_scigrid(path, "lu", demand=1000)
    limits = {"a": 80, "b": 63, "c": 63, "c regional": 25, "d regional": 25}
    assert n.hcng.gas_buses.pressure_max.to_dict() == limits
    assert n.generators.p_nom["a entry"] == pytest.approx(1e7 / 24 * 35.81 / 3600, rel=1e-3)
    assert "apart" in n.meta["hcng_source"]["not_represented"][0]
    assert any("no compressors" in line for line in n.meta["hcng_source"]["assumed"])
    assert solved(n).links_t.p0["trunk"].item() == pytest.approx(-800)
    with pytest.raises(ValueError, match="no pipe lies within the country 'FR'"):
        read_scigrid(path, "FR")


@needs_data("scigrid_gas")
@pytest.mark.parametrize(("country", "demand"), [("IT", 10_000), ("DE", 40_000), ("BE", 0)])
def test_a_real_country_solves(country, demand):
    n = read_scigrid(DATA / "scigrid_gas" / "IGGINL_PipeSegments.csv", country, demand=demand)
    assert solved(n).generators_t.p.sum(axis=None) == pytest.approx(demand, abs=1)
