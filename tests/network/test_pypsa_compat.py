"""What `pypsa_compat` relies on. A failure here means that PyPSA or linopy has changed."""

import ast
import copy
import inspect
from pathlib import Path

import linopy
import numpy as np
import pandas as pd
import pypsa
import pytest
from existing_models import sector_model
from support import one_pipe

import pypsa_hcng
from pypsa_hcng.network import pypsa_compat as compat

PACKAGE = Path(pypsa_hcng.__file__).parent


def plain(**generator):
    n = pypsa.Network(snapshots=range(2))
    n.add("Carrier", "AC")
    n.add("Bus", "x")
    n.add("Load", "x", bus="x", p_set=1)
    n.add("Generator", "a", bus="x", p_nom=5, **({"marginal_cost": 2} | generator))
    return n


@pytest.fixture(scope="module")
def solved():
    n = plain()
    n.add("Store", "s", bus="x", e_nom=3, e_cyclic=True)
    n.optimize()
    return n


def test_no_other_module_uses_a_private_name_of_another_package():
    trees = {path: ast.parse(path.read_text(encoding="utf-8")) for path in PACKAGE.rglob("*.py")}
    del trees[Path(compat.__file__)]
    nodes = [node for tree in trees.values() for node in ast.walk(tree)]
    used = [node for node in nodes if isinstance(node, ast.Attribute) and node.attr[0] == "_"]
    ours = {node.name for node in nodes if isinstance(node, ast.FunctionDef)} | {
        "_make",
        "_replace",
        "_fields",
    }
    foreign = {
        ast.unparse(node)
        for node in used
        if not (node.attr in ours or node.attr.endswith("__") or ast.unparse(node.value) == "self")
    }
    assert foreign == set()


@pytest.mark.parametrize("overwrite", [False, True])
def test_a_network_without_gas_loses_a_series_as_in_pypsa_until_it_gets_gas(overwrite, monkeypatch):
    def build():
        n = plain(co2_price=[1.0, 2.0])
        n.add("Generator", "b", bus="x", co2_price=[3.0, 4.0], overwrite=overwrite)
        return n

    n = build()
    with monkeypatch.context() as unpatched:
        original = inspect.unwrap(pypsa.Network._import_series_from_df)
        unpatched.setattr(pypsa.Network, "_import_series_from_df", original)
        assert n.equals(build())
    assert len(n.generators_t.co2_price.columns) == 1  # else PyPSA no longer needs the patch
    n.hcng.add("GasBus", "gas")
    n.add("Generator", "c", bus="gas", co2_price=[5.0, 6.0], overwrite=overwrite)
    assert n.generators_t.co2_price.iloc[1].to_dict() == {"a": 2, "b": 4, "c": 6}


def test_only_a_network_with_gas_is_clustered_by_us():
    patched = type(pypsa.Network().cluster.spatial).get_clustering_from_busmap

    def clustered(n):
        n.add("Bus", ["e", "f"], v_nom=380)
        n.add("Line", "e-f", bus0="e", bus1="f", x=1, s_nom=1, length=1)
        busmap = n.buses.index.to_series()
        return (f(n.cluster.spatial, busmap).n for f in (patched, inspect.unwrap(patched)))

    ours, theirs = clustered(plain())
    assert ours.buses.equals(theirs.buses) and ours.lines.equals(theirs.lines)
    ours, theirs = clustered(one_pipe())
    assert ours.links.length["a-b"] == 80 != theirs.links.length["a-b"]


def test_the_objective_and_the_model_can_be_set_and_left_out_of_a_copy(solved):
    assert compat.model_of(solved) is solved.model
    n = compat.copy_without_model(solved)
    assert compat.model_of(n) is None and n.objective == solved.objective == pytest.approx(4)
    compat.set_model(n, solved.model)
    compat.set_objective(n, 7.0)
    assert n.model is solved.model and n.objective == 7
    compat.set_objective(n, None)
    assert not n.is_solved


def test_a_borrowed_network_gets_its_model_and_snapshots_back(solved):
    model = solved.model
    with compat.borrowed(solved):
        assert compat.create_model(solved, solved.snapshots[:1])
        assert [list(part) for part in compat.modelled_snapshots(solved)] == [[0], [0]]
    assert solved.model is model and not compat.models_periods(solved)


def test_a_model_with_periods_and_no_costs():
    n = plain(marginal_cost=0)
    n.set_investment_periods([2030, 2040])
    assert not compat.create_model(n, n.snapshots, multi_investment_periods=True)
    assert compat.models_periods(n) and "Bus-nodal_balance" in n.model.constraints
    assert compat.modelled_snapshots(n)[0].equals(n.snapshots)


def test_the_third_term_of_a_stores_balance_is_its_previous_level(solved):
    with compat.borrowed(solved):
        compat.create_model(solved, solved.snapshots)
        m = solved.model
        level, other = m["Store-e"].labels.values.ravel(), m["Generator-p"].labels.values.ravel()
        balance = compat.editable(m, "Store-energy_balance")
        compat.set_previous_level(balance, np.array([0]), other[:1])
        row = m.constraints["Store-energy_balance"].labels.values.ravel()[0]
        entries = m.matrices.A[[np.searchsorted(m.matrices.clabels, row)]].toarray().ravel()
    assert entries[[level[0], level[1], other[0]]].tolist() == [-1, 0, 1]


def test_a_renamed_variable_keeps_its_place():
    m = linopy.Model()
    for name in "abc":
        m.add_variables(name=name)
    compat.rename_variable(m, "b", "new")
    assert list(m.variables) == ["a", "new", "c"] and m["new"].name == "new"


def test_reading_back_makes_no_sub_networks_and_keeps_other_snapshots():
    n = one_pipe(2)
    assert n.hcng.optimize(n.snapshots[:1])[0] == "ok"
    assert n.sub_networks.empty and n.buses_t.pressure.iloc[1].isna().all()
    assert n.buses_t.marginal_price.iloc[0].tolist() == pytest.approx([30, 30], rel=1e-4)


def test_empty_tables_of_branches_get_text_ports():
    n = plain()
    n.c.lines.static = n.c.lines.static.astype({"bus0": float})
    compat.mend_empty_tables(n)
    assert n.lines.bus0.dtype == object and n.optimize()[0] == "ok"


def test_a_dropped_series_is_announced_and_comes_back_in_each_scenario(caplog):
    n = pypsa.Network(snapshots=range(2))
    n.add("Bus", "bus")
    for name, cost in (("a", [1.0, 2.0]), ("b", [3.0, 4.0])):
        n.add("Generator", name, bus="bus", curtailment_cost=pd.Series(cost, n.snapshots))
    assert "PyPSA drops this curtailment_cost series" in caplog.text
    n.set_scenarios({"x": 0.5, "y": 0.5})
    n.hcng.set_gas()
    assert n.generators_t.curtailment_cost["y", "b"].tolist() == [3.0, 4.0]


def test_a_row_that_one_scenario_lacks_is_refused():
    n = pypsa.Network()
    n.hcng.add("GasBus", ["a", "b"], pressure_min=30, pressure_max=60)
    n.hcng.add("Valve", "valve", bus0="a", bus1="b")
    n.set_scenarios({"x": 0.5, "y": 0.5})
    n.c.links.static = n.c.links.static.drop(("y", "valve"))
    with pytest.raises(ValueError, match="'valve' is missing from scenario 'y'"):
        n.hcng.set_gas(0.1)


def test_solves_statistics_and_maps_without_gas_are_pypsas_own(solved):
    n = compat.copy_without_model(solved)
    n.add("Link", "huge", bus0="x", bus1="x", p_nom=1e9, carrier="AC")
    assert n.statistics.installed_capacity()["Link"].item() == 1e9
    for owner, name in (
        (n.optimize, "solve_model"),
        (n.optimize, "assign_solution"),
        (n.statistics, "_aggregate_components"),
    ):
        assert inspect.unwrap(getattr(type(owner), name)).__module__.startswith("pypsa.")


def test_pypsa_still_cannot_draw_processes():
    n = sector_model()
    n.hcng.adopt()
    with pytest.raises(UnboundLocalError):
        n.explore(branch_components={"Process"})


def test_an_attachment_stays_with_its_model_alone():
    m, content = linopy.Model(), object()
    compat.attach(m, content)
    assert compat.attached(m) is content and compat.attached(linopy.Model()) is None
    assert copy.deepcopy(m.parameters.attrs)["hcng"].content is None


def test_ramps_start_from_p0_of_the_snapshot_before():
    n = plain()
    n.add("Bus", "y")
    n.add("Generator", "free", bus="y", p_nom=5)
    n.add("Link", "l", bus0="y", bus1="x", p_nom=1, ramp_limit_up=0.25)
    with compat.dispatch_before(n, 0, {"Link": pd.Series({"l": 0.5})}):
        compat.create_model(n, n.snapshots[1:])
    n.optimize.solve_model(log_to_console=False)
    assert n.links_t.p0["l"].iloc[1] == pytest.approx(0.75)


def test_the_fixed_dispatch_of_a_process_is_its_own_variable():
    n = plain()
    n.add("Bus", "y")
    n.add("Generator", "free", bus="y", p_nom=5)
    n.add("Process", "p", bus0="y", bus1="x", p_nom=5, rate0=-2.0)
    n.optimize(log_to_console=False)
    n.optimize.fix_optimal_dispatch()
    compat.mend_fixed_dispatch(n)
    assert n.c.processes.dynamic["p_set"]["p"].tolist() == pytest.approx([1, 1])
