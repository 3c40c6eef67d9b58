"""Datasets and figures, which share their solved networks."""

import json

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pypsa
import pytest
import xarray as xr
from matplotlib.quiver import Quiver
from scipy.spatial.distance import pdist
from support import one_pipe, solved

from pypsa_hcng import cases
from pypsa_hcng.results.plots import layout

FIGURES = (
    "z_fit",
    "pressure",
    "h2_fraction",
    "flow",
    "linepack",
    "injection",
    "convergence",
    "map",
)
ODD = r"_$\frac{$ load"


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def day():
    return solved(cases.load("six-bus", h2_fraction=0.2))


@pytest.fixture(scope="module")
def reopened(day, tmp_path_factory):
    path = tmp_path_factory.mktemp("day") / "day.nc"
    day.export_to_netcdf(path)
    return pypsa.Network(path)


@pytest.fixture(scope="module")
def star():
    """One snapshot and no coordinates. Each pipe is drawn against its flow."""
    n = pypsa.Network()
    ends = [ODD, *(f"end {i}" for i in range(11))]
    n.hcng.add("GasBus", ["hub", *ends], pressure_min=30, pressure_max=60)
    n.hcng.add("Pipeline", ends, bus0=ends, bus1="hub", length=50, diameter=0.5, friction=0.01)
    n.add("Generator", "supply", bus="hub", p_nom=1e5, marginal_cost=30)
    n.add("Load", ends, bus=ends, p_set=100.0 * np.arange(1, 13))
    return solved(n)


def demand(scenario, period, snapshot):
    return 3000 + 1000 * (scenario == "cold") + 10 * (period - 2030) + snapshot


@pytest.fixture(scope="module")
def uncertain():
    """Two periods of integer snapshots, in two scenarios."""
    n = one_pipe()
    n.set_snapshots(pd.MultiIndex.from_product([[2030, 2040], range(3)]))
    n.set_investment_periods([2030, 2040])
    n.c.generators.static["p_nom_extendable"] = True
    n.c.generators.static["capital_cost"] = 1.0
    n.c.loads.dynamic.p_set["demand"] = 0.0
    n.set_scenarios({"mild": 0.5, "cold": 0.5})
    for scenario in n.scenarios:
        n.c.loads.dynamic.p_set[scenario, "demand"] = [demand(scenario, *s) for s in n.snapshots]
    return solved(n, multi_investment_periods=True, linepack="steady")


@pytest.fixture(scope="module")
def failed():
    n = one_pipe(demand=40_000.0)
    assert n.hcng.optimize()[0] == "warning"
    return n


@pytest.mark.parametrize("name", ["day", "star", "uncertain", "failed"])
def test_a_dataset_has_units_and_reopens_identical(name, request, tmp_path):
    run = request.getfixturevalue(name).hcng.to_xarray()
    assert all("units" in v.attrs for v in run.data_vars.values() if v.dtype.kind == "f")
    run.to_netcdf(tmp_path / "run.nc")
    xr.testing.assert_identical(run, xr.load_dataset(tmp_path / "run.nc"))


def test_a_dataset_holds_the_results_of_the_network(day, reopened):
    run, links = day.hcng.to_xarray(), day.c.links.dynamic
    for variable, frame in {
        "pressure": day.c.buses.dynamic.pressure,
        "marginal_price": day.c.buses.dynamic.marginal_price,
        "wobbe_index": day.c.buses.dynamic.wobbe_index,
        "flow": links.p0,
        "linepack": links.linepack,
        "link_p2": links.p2,
        "generator_p": day.c.generators.dynamic.p,
    }.items():
        table = run[variable].to_pandas()
        np.testing.assert_array_equal(table, frame[table.columns])
    assert run["total_cost"] == day.objective and run["status"] == "ok"
    assert json.loads(run["gas_settings"].item())["h2_fraction"] == run["h2_fraction"] == 0.2
    xr.testing.assert_allclose(reopened.hcng.to_xarray(), run)


def test_periods_and_scenarios_are_dimensions(uncertain):
    run = uncertain.hcng.to_xarray()
    assert run["flow"].dims == ("scenario", "period", "snapshot", "pipeline")
    expected = demand(run["scenario"], run["period"], run["snapshot"])
    np.testing.assert_allclose(run["flow"].squeeze(), expected, rtol=1e-6)
    assert run["generator_p_nom_opt"].item() == pytest.approx(4102)


def test_no_dataset_passes_off_missing_or_stale_results(failed, reopened):
    run = failed.hcng.to_xarray()
    assert run["status"] == "warning" and run["total_cost"].isnull() and not run.dims
    with pytest.raises(ValueError, match="solve it"):
        one_pipe().hcng.to_xarray()
    changed = reopened.copy()
    changed.hcng.set_gas(h2_fraction=0.1)
    with pytest.raises(ValueError, match=r"(?i)solve it"):
        changed.hcng.to_xarray()


@pytest.mark.parametrize("name", ["reopened", "star", "uncertain"])
def test_every_figure_renders_on_the_given_axes_with_a_unit(name, request):
    plot = request.getfixturevalue(name).hcng.plot
    figure, axes = plt.subplots(len(FIGURES), figsize=(7, 20))
    for kind, ax in zip(FIGURES, axes, strict=True):
        assert getattr(plot, kind)(ax=ax) is ax
        labelled = ax.collections[-1].colorbar.ax if kind == "map" else ax
        assert labelled.get_ylabel().endswith(")")
    figure.draw_without_rendering()
    assert len(plt.get_fignums()) == 1


def stairs(ax):
    return {patch.get_label(): patch.get_data().values for patch in ax.patches}


def test_the_station_balances_close_and_the_level_is_the_storage(day):
    *balances, storage = day.hcng.plot.station().axes
    assert len(balances) == 3
    for ax in balances:
        supply, use = (patch.get_data().values for patch in ax.patches[-2:])
        assert supply.max() > 100
        np.testing.assert_allclose(supply, -use, atol=1e-3)
    level = day.c.storage_units.dynamic.state_of_charge.iloc[:, 0]
    np.testing.assert_allclose(storage.patches[0].get_data().values, level, atol=1e-6)


def test_injection_less_demand_is_the_change_of_line_pack(day):
    drawn, ax = stairs(day.hcng.plot.injection()), day.hcng.plot.linepack()
    total = ax.lines[0].get_ydata()
    change = total - np.roll(total, 1)
    assert np.abs(change).max() > 100
    np.testing.assert_allclose(drawn["injection"] - drawn["demand"], change, atol=0.05)
    (price,) = stairs(ax.figure.axes[1]).values()
    np.testing.assert_allclose(price, day.c.buses.dynamic.marginal_price["natural gas"])


def test_a_figure_shows_the_scenario_and_period_it_names(uncertain):
    ax = uncertain.hcng.plot.flow(scenario="cold", period=2040)
    np.testing.assert_allclose(ax.lines[0].get_xydata(), [[0, 4100], [1, 4101], [2, 4102]], 1e-6)
    assert ax.get_title("right") == "period 2040, scenario cold"


def test_two_runs_overlay_in_the_same_colours(day):
    ax = day.hcng.plot.pressure(["node 1", "node 2"], label="M1")
    day.hcng.plot.pressure(["node 1", "node 2"], ax=ax, label="M0", linestyle="--")
    assert [line.get_color() for line in ax.lines] == ["C0", "C1"] * 2
    assert ax.get_legend().get_texts()[2].get_text() == "node 1 (M0)"
    np.testing.assert_array_equal(ax.lines[1].get_ydata(), day.c.buses.dynamic.pressure["node 2"])


def test_arrows_follow_the_gas_and_not_the_drawing(star):
    ax = star.hcng.plot.map()
    (arrows,) = (c for c in ax.collections if isinstance(c, Quiver))
    dots = ax.collections[-1]
    outward = dots.get_offsets()[1:] - dots.get_offsets()[0]
    outward /= np.hypot(*outward.T)[:, None]
    np.testing.assert_allclose(np.column_stack([arrows.U, arrows.V]), outward, atol=1e-9)
    np.testing.assert_array_equal(dots.get_array(), star.c.buses.dynamic.pressure.iloc[0])


@pytest.mark.parametrize("size", [1, 2, 3, 40, 2000])
def test_a_layout_parts_all_buses_and_keeps_neighbours_close(size):
    rng = np.random.default_rng(size)
    tree = [(i, rng.integers(max(i - 5, 0), i)) for i in range(1, size) if i != 20]
    ends = np.array(tree, int).reshape(-1, 2)
    xy, given = layout.positions(np.zeros((size, 2)), ends)
    assert not given and np.isfinite(xy).all() and (pdist(xy) > 0).all()
    if size > 3:
        assert np.hypot(*(xy[ends[:, 0]] - xy[ends[:, 1]]).T).mean() < pdist(xy).mean() / 3


def test_a_bus_without_coordinates_stands_beside_its_neighbour():
    known = np.array([[4.0, 50], [5, 51], [0, 0]])
    xy, given = layout.positions(known, np.array([[0, 1], [1, 2]]))
    assert given and (xy[:2] == known[:2]).all() and 0 < np.hypot(*(xy[2] - xy[1])) < 0.1


def test_figures_refuse_what_they_cannot_show(day, star, failed):
    unsolved = one_pipe()
    for draw, words in [
        *((getattr(unsolved.hcng.plot, kind), "solve it") for kind in (*FIGURES[1:], "station")),
        (failed.hcng.plot.pressure, "solve it"),
        (star.hcng.plot.station, "no station"),
        (lambda: day.hcng.plot.pressure("node1"), "did you mean 'node 1'"),
        (lambda: day.hcng.plot.linepack("nowhere"), "no Bus 'nowhere'"),
        (lambda: day.hcng.plot.flow(scenario="cold"), "has no scenarios"),
        (lambda: day.hcng.plot.map("wobbe"), "wobbe_index"),
        (lambda: day.hcng.plot.map(snapshot="2031-01-01"), "has no results"),
    ]:
        with pytest.raises(ValueError, match=words):
            draw()
    assert not plt.get_fignums()
