"""What a user adds or edits is used or refused, never silently ignored."""

import pandas as pd
import pypsa
import pytest
from support import network, one_pipe, solved

from pypsa_hcng import cases


def test_every_generator_keeps_its_price_series():
    n = network(2)
    n.add("Carrier", "gas", co2_emissions=0.2)
    n.hcng.add("GasBus", "a")
    n.add("Load", "heat", bus="a", p_set=1500)
    for name, price in (("first", [100, 200]), ("second", [150, 100])):
        n.add("Generator", name, bus="a", carrier="gas", p_nom=9000, co2_price=price)
    assert solved(n).objective == pytest.approx(1500 * 0.2 * 200)


def test_merging_keeps_the_pressure_series_of_both_networks():
    first, second = network(2), network(2)
    first.hcng.add("GasBus", "a", pressure_min=[40, 41])
    second.hcng.add("GasBus", "b", pressure_min=[50, 51])
    merged = first.merge(second).buses_t.pressure_min
    assert merged.iloc[1].to_dict() == {"a": 41, "b": 51}


def test_a_station_row_that_was_switched_off_stays_off():
    n = cases.load("six-bus", h2_fraction=0.1)
    n.links.loc["methanator", "active"] = False
    for share in (0.2, 0, 0.1):
        n.hcng.set_gas(h2_fraction=share)
        assert n.links.active[["methanator", "electrolyzer"]].tolist() == [False, share > 0]


def test_values_in_the_wrong_place_are_refused():
    n = one_pipe(2)
    n.add("Bus", "hydrogen")
    n.hcng.add("HydrogenStorage", "tank", bus="hydrogen", e_nom=100)
    n.storage_units.loc["tank", "e_nom"] = 500
    n.buses_t["pressure_min"] = pd.DataFrame({"B": 55.0}, n.snapshots)
    n.links_t["diameter"] = pd.DataFrame({"a-b": [0.9, 0.5]}, n.snapshots)
    with pytest.raises(ValueError, match=r"(?s)column 'B'.*diameter cannot vary.*Set p_nom"):
        n.hcng.optimize()


def test_numeric_names_survive_a_csv_folder(tmp_path):
    n = network(2)
    n.hcng.add("GasBus", [1, 2])
    n.hcng.add("Pipeline", 3, bus0=1, bus1=2, length=10, diameter=0.5)
    n.export_to_csv_folder(tmp_path)
    n = pypsa.Network(tmp_path)
    n.hcng.set_gas(h2_fraction=0.1)
    assert n.stores.bus.to_dict() == {"1 linepack": "1", "2 linepack": "2"}


def test_no_line_pack_passes_a_closed_valve():
    n = one_pipe(3, demand=0.0, price=10, inlet=None)
    n.hcng.add("GasBus", ["c", "d"], pressure_min=35, pressure_max=70)
    n.hcng.add("Pipeline", "c-d", bus0="c", bus1="d", length=80, diameter=0.9)
    n.hcng.add("Valve", "shut", bus0="b", bus1="c", open=False)
    n.add("Generator", "dear", bus="c", p_nom=5000, marginal_cost=100)
    n.add("Load", "town", bus="d", p_set=1000)
    assert solved(n, linepack="total").objective == pytest.approx(300_000)
