"""The habits of PyPSA-Eur: its pipes, its way of solving, and its use of the results."""

import runpy

import matplotlib.pyplot as plt
import pypsa
import pytest
from existing_models import sector_model
from support import DATA, needs_data, one_pipe, solved

PYPSA_EUR_OPTIONS = {
    "threads": 1,
    "solver": "ipm",
    "run_crossover": "off",
    "small_matrix_value": 1e-6,
    "large_matrix_value": 1e9,
    "primal_feasibility_tolerance": 1e-5,
    "dual_feasibility_tolerance": 1e-5,
    "ipm_optimality_tolerance": 1e-4,
    "parallel": "on",
    "random_seed": 123,
}


def retrofit_model():
    n = pypsa.Network(snapshots=range(2))
    carriers = ["gas", "gas", "H2", "H2"]
    n.add("Bus", ["A gas", "B gas", "A H2", "B H2"], carrier=carriers, location=list("ABAB"))
    n.add("Generator", ["gas", "H2"], bus=["A gas", "A H2"], p_nom=1e4, marginal_cost=[25, 40])
    n.add("Load", ["gas", "H2"], bus=["B gas", "B H2"], p_set=[700, 500])
    grow = {"p_nom_extendable": True, "length": 100}
    old = {"carrier": "gas pipeline", "p_nom": 1000, "p_nom_max": 1000, **grow}
    n.add("Link", "pipe", bus0="B gas", bus1="A gas", capital_cost=0.1, **old)
    n.add("Link", "pipe-reversed", bus0="A gas", bus1="B gas", **old)
    hydrogen = {"bus0": "A H2", "bus1": "B H2", "carrier": "H2 pipeline", **grow}
    n.add("Link", ["retrofit", "new"], capital_cost=[10, 100], **hydrogen)
    n.sanitize()
    return n


def retrofit_rules(n, _=None):
    built = {name: n.model["Link-p_nom"].sel(name=name, drop=True) for name in n.links.index}
    n.model.add_constraints(built["pipe"] - built["pipe-reversed"] == 0, name="twins")
    n.model.add_constraints(built["pipe-reversed"] + built["retrofit"] / 0.6 == 1000, name="reuse")


def test_rules_on_a_pipe_and_its_twin_hold_between_the_two_halves_of_a_solve():
    n = retrofit_model()
    n.hcng.adopt()
    n.hcng.create_model(linepack="steady")
    retrofit_rules(n)
    with pytest.raises(ValueError, match=r"Use n\.hcng\.solve_model"):
        n.optimize.solve_model()
    status = n.hcng.solve_model(solver_name="highs", solver_options=PYPSA_EUR_OPTIONS)
    assert status == ("ok", "optimal")
    built = n.links.p_nom_opt[["pipe", "pipe-reversed", "retrofit", "new"]]
    assert built.tolist() == pytest.approx([700, 700, 180, 320], abs=0.1)

    pressure, n.meta = n.buses_t.pressure[["A gas", "B gas"]], {"run": "mine"}
    assert n.hcng.check() and n.hcng.report.status == "ok"
    assert n.hcng.to_xarray().pressure.values == pytest.approx(pressure.values)


def test_one_gas_bus_for_all_regions_blends_the_hydrogen_of_each():
    n = pypsa.Network()
    n.add("Bus", ["EU gas", "A H2", "B H2"], carrier=["gas", "H2", "H2"], location=["EU", "A", "B"])
    supplies = {"p_nom": [1e4, 10, 1e4], "marginal_cost": [25, 40, 60]}
    n.add("Generator", n.buses.index, bus=n.buses.index, **supplies)
    n.add("Load", "gas", bus="EU gas", p_set=1000)
    n.hcng.adopt()
    n.hcng.set_gas(0.1)
    hydrogen = 1000 * 24.18 / (24.18 + 0.9 * 802.6)
    used = solved(n).generators_t.p.iloc[0].tolist()
    assert used == pytest.approx([1000 - hydrogen, 10, hydrogen - 10], rel=1e-3)


def test_arguments_have_their_effect_or_are_named(tmp_path, caplog, capsys):
    files = {"log_fn": tmp_path / "solve.log", "problem_fn": tmp_path / "model.lp"}
    solved(one_pipe(), log_to_console=True, basis_fn=tmp_path / "basis", **files)
    assert "optimal" in files["log_fn"].read_text() and files["problem_fn"].stat().st_size
    assert "cost" in capsys.readouterr().out and "basis_fn: no effect" in caplog.text


@pytest.mark.parametrize("later", ["optimize", "optimize_mga"])
def test_no_gas_result_outlives_a_plain_solve(later):
    n = one_pipe(2)
    n.add("Generator", "peak", bus="b", p_nom_extendable=True, capital_cost=1, marginal_cost=31)
    solved(n)
    solve = n.optimize if later == "optimize" else n.optimize.optimize_mga
    solve(log_to_console=False)
    assert n.hcng.report is None and n.buses_t.get("pressure", n.buses_t.v_ang[[]]).empty
    for call in (n.hcng.check, n.hcng.to_xarray, n.hcng.plot.pressure):
        with pytest.raises(ValueError):
            call()


def test_statistics_and_maps_work_after_adopt():
    n = sector_model()
    n.hcng.adopt(keep_limits=False)
    solved(n)
    for table in (n.statistics.installed_capacity(), n.statistics.optimal_capacity()):
        assert 0 < table.abs().max() <= 1e6
    assert (n.carriers.color != "").all() and n.c.processes.static.p_nom.max() == 1e9
    n.statistics.energy_balance.plot.bar()
    assert n.plot(geomap=False)["branches"] and n.explore().layers
    plt.close("all")


@needs_data("sector")
@pytest.mark.parametrize(
    ("name", "plain"),
    [
        ("5x48", 1.3782309e11),
        pytest.param("10x24-retrofit", 2.4869435e11, marks=pytest.mark.slow),
    ],
)
def test_without_hydrogen_and_line_pack_a_model_costs_what_pypsa_gives(name, plain):
    n = pypsa.Network(DATA / "sector" / f"sector-{name}.nc")
    n.hcng.adopt()
    rules = runpy.run_path(str(DATA / "sector" / "rules.py"))["rules"]
    assert solved(n, extra_functionality=rules, linepack="steady").objective == pytest.approx(
        plain, rel=1e-4
    )
