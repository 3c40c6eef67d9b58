"""`n.hcng.lower_bound()` as a user meets it."""

import pickle

import numpy as np
import pandas as pd
import pypsa
import pytest
from support import network, one_pipe, solved

import pypsa_hcng
from pypsa_hcng.solve.bound import LowerBound
from pypsa_hcng.solve.bound.duality import CertifiedSolution
from pypsa_hcng.solve.bound.relaxation import Relaxation


def congested(hours=1, **backup):
    """Cheap gas behind a pipe that cannot carry the whole demand."""
    n = one_pipe(hours, demand=6000.0, diameter=0.5)
    n.add("Generator", "backup", bus="b", **({"p_nom": 6000, "marginal_cost": 90} | backup))
    return n


def tables_of(n):
    static = {c.name: c.static.drop(columns="obj", errors="ignore").copy() for c in n.components}
    return static | {(c.name, k): v.copy() for c in n.components for k, v in c.dynamic.items()}


@pytest.fixture(scope="module")
def six_bus():
    return solved(pypsa_hcng.cases.load("six-bus", h2_fraction=0.2))


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("bound") / "solved.nc"
    solved(congested(2), linepack="steady", flow_model="general").export_to_netcdf(path)
    return path


def test_the_built_in_case_is_certified_and_left_untouched(six_bus):
    n = six_bus
    before, model, meta, objective = tables_of(n), n.model, dict(n.meta), n.objective
    bound = n.hcng.lower_bound(target_gap=0.006)
    assert bound <= n.objective == bound.cost == objective
    assert bound.gap == pytest.approx(1 - bound / n.objective)
    assert bound.gap <= 0.006
    assert bound.seconds > 0 and bound.dropped == ()
    assert n.model is model and n.meta == meta and n.hcng.check()
    after = tables_of(n)
    assert after.keys() == before.keys()
    for key, table in before.items():
        pd.testing.assert_frame_equal(after[key], table)


def test_one_pipe_has_the_cost_of_the_closed_form():
    n = congested()
    n.hcng.set_gas(h2_fraction=0.0, compressibility=0.9)
    resistance = 0.01 * 80e3 * 0.9 * 8.314462618 * 288.15 / (0.5 * (np.pi / 16) ** 2 * 0.0160425)
    most = np.sqrt((60e5**2 - 30e5**2) / resistance) * 802.6 / 16.0425
    bound = n.hcng.lower_bound()
    assert bound == pytest.approx(30 * most + 90 * (6000 - most), rel=2e-5)
    assert bound.gap is bound.cost is None
    assert not n.is_solved and n.stores_t.e.empty


@pytest.mark.slow
def test_a_saved_network_keeps_its_gas_model_and_its_gap(saved):
    assert pypsa.Network(saved).hcng.lower_bound().gap < 1e-4


@pytest.mark.parametrize(
    ("table", "row", "column", "value", "reason"),
    [
        ("links", "a-b", "diameter", 0.6, "fail the check"),
        ("generators", "backup", "marginal_cost", 80.0, "cost"),
        ("generators", "supply", "p_nom", 1000.0, "break a limit"),
    ],
)
@pytest.mark.slow
def test_stale_results_get_no_gap(saved, caplog, table, row, column, value, reason):
    n = pypsa.Network(saved)
    getattr(n, table).loc[row, column] = value
    bound = n.hcng.lower_bound()
    assert bound.gap is None and reason in caplog.text
    assert (bound > n.objective) == (column == "p_nom")  # the bound is that of the new inputs


@pytest.mark.slow
def test_what_is_not_saved_must_be_given_again():
    def rebate(n, snapshots):
        sold = n.model.add_variables(0, 10, name="rebate")
        n.model.objective = n.model.objective.expression - 1000 * sold

    given = {"extra_functionality": rebate, "initial_pressure": {"a": 60, "b": 45}}
    n = solved(congested(3), **given)
    with pytest.raises(ValueError, match=r"(?s)had extra_functionality.*had initial_pressure"):
        n.hcng.lower_bound()
    assert n.hcng.lower_bound(**given, target_gap=0.005).gap <= 0.005
    other = n.hcng.lower_bound(**given | {"initial_pressure": {"a": 60, "b": 55}}, time_limit=0)
    assert other.gap is None


@pytest.mark.slow
def test_integer_decisions_and_quadratic_costs_count():
    n = congested(2, committable=True, p_nom=60_000, stand_by_cost=2e5)
    n.generators.loc["supply", "marginal_cost_quadratic"] = 1e-3
    # With the commitment relaxed, the gap would be above 15 %.
    assert solved(n).hcng.lower_bound(target_gap=0.01).gap <= 0.01


@pytest.mark.slow
def test_scenarios_expansion_and_some_snapshots():
    n = congested(4, p_nom=100, p_nom_extendable=True, capital_cost=20)
    n.set_scenarios({"low": 0.3, "high": 0.7})
    n.loads.loc[("low", "demand"), "p_set"] = 1500.0
    assert solved(n, snapshots=n.snapshots[1:3]).hcng.lower_bound(target_gap=0.005).gap <= 0.005


def test_ignored_laws_are_named():
    n = one_pipe(inlet=None)
    n.hcng.add("GasBus", "c", pressure_min=75, pressure_max=80)
    n.hcng.add("Compressor", "up", bus0="b", bus1="c", ratio_max=1.6, drive="gas")
    n.add("Load", "city", bus="c", p_set=1000)
    bound = n.hcng.lower_bound(time_limit=0.3)
    assert bound.dropped == ("compressor work",)
    assert bound == pytest.approx(30 * 7000, rel=1e-5)  # the demand alone, without fuel


def test_a_network_without_gas_has_no_gap_to_speak_of():
    n = network(2)
    n.add("Bus", "city")
    n.add("Load", "city", bus="city", p_set=100)
    n.add("Generator", ["a", "b"], bus="city", p_nom=80, marginal_cost=[10, 20])
    assert n.hcng.lower_bound() == pytest.approx(2 * (800 + 400))


def test_an_impossible_demand_has_an_endless_bound():
    assert one_pipe(2, demand=6000.0, diameter=0.5).hcng.lower_bound() == np.inf


def test_a_concave_cost_is_refused():
    with pytest.raises(ValueError, match="convex cost"):
        congested(marginal_cost_quadratic=-1e-3).hcng.lower_bound()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"blending": "mixed"}, "blending is 'mixed'"),
        ({"time_limit": -1}, "time_limit is -1"),
        ({"time_limit": float("nan")}, "time_limit is nan"),
        ({"target_gap": "1 %"}, "target_gap is '1 %'"),
        ({"line_pack": "total"}, "linepack"),
        ({"method": "exact"}, "method is 'exact'"),
    ],
)
def test_bad_arguments_are_refused(six_bus, arguments, message):
    with pytest.raises(ValueError, match=message):
        six_bus.hcng.lower_bound(**arguments)
    assert six_bus.is_solved


def test_the_result_is_a_float_that_survives_pickling():
    bound = pickle.loads(pickle.dumps(LowerBound(-110.0, -100.0, 2.0, ["resistor law"])))
    assert (bound, bound.gap, bound.dropped) == (-110, pytest.approx(0.1), ("resistor law",))
    assert f"{bound}" == "-110.0" and "gap=10.000%" in repr(bound)
    assert LowerBound(0.0, 0.0).gap == 0


@pytest.mark.parametrize("factor", [2.0, 1.001])
def test_a_wrong_bound_is_loud_and_not_cut_to_the_cost(saved, monkeypatch, factor):
    n, honest = pypsa.Network(saved), CertifiedSolution.bound.fget
    monkeypatch.setattr(CertifiedSolution, "bound", property(lambda self: factor * honest(self)))
    with pytest.warns(RuntimeWarning, match="above the dispatch's cost"):
        bound = n.hcng.lower_bound(target_gap=0)
    assert bound > n.objective and bound.gap < 0


def test_a_relaxation_that_excludes_the_dispatch_is_loud(saved, monkeypatch):
    def too_narrow(self):
        self.box.narrow(self.pressure.ravel(), 70.0, 80.0)

    monkeypatch.setattr(Relaxation, "propagate", too_narrow)
    n = pypsa.Network(saved)
    with pytest.warns(RuntimeWarning, match="above the dispatch's cost"):
        assert n.hcng.lower_bound() == np.inf
