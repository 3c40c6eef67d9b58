import json
import logging
import os
import threading

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import one_pipe, solved

from pypsa_hcng import HcngAccessor, sweep
from pypsa_hcng.cli import main
from pypsa_hcng.studies.sweep import fingerprint, store
from pypsa_hcng.studies.sweep.plan import plan_of

SHARES = [0, 0.2]
DEMAND = [5000.0, 7000.0]


def pipe(demand=6000.0):
    return one_pipe(hours=1, demand=demand)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("study") / "study.nc"
    sweep(pipe, h2_fraction=SHARES, path=path, workers=1)
    return path


@pytest.fixture(scope="module")
def study(saved):
    return xr.load_dataset(saved)


@pytest.fixture
def path(saved, tmp_path):
    copy = tmp_path / "study.nc"
    copy.write_bytes(saved.read_bytes())
    return copy


@pytest.fixture
def solves(monkeypatch):
    """The hydrogen share of each solve that ran to its end."""
    shares, optimize = [], HcngAccessor.optimize

    def counted(self, **options):
        ending = optimize(self, **options)
        shares.append(self.gas.h2_fraction)
        return ending

    monkeypatch.setattr(HcngAccessor, "optimize", counted)
    return shares


def assert_same_runs(left, right):
    xr.testing.assert_equal(left.drop_attrs(), right.drop_attrs())


def test_a_study_has_the_reference_pressures_and_the_delivery_capacity_of_the_heating_values(study):
    outlet = study["pressure"].sel(gas_bus="b").squeeze("snapshot")
    np.testing.assert_allclose(60 - outlet, [60 - 56.3882, 60 - 55.7226], rtol=0.01)
    np.testing.assert_allclose(study["total_cost"], 6000 * 30, rtol=1e-6)
    volume = 802.6 / (0.8 * 802.6 + 0.2 * 241.8)
    np.testing.assert_allclose(
        study["relative_delivery_capacity"], [100, 100 * (2 - volume)], rtol=1e-4
    )
    assert study["status"].to_numpy().tolist() == ["ok", "ok"]
    numbers = [v for v in study.variables.values() if v.dtype.kind == "f"]
    assert all("units" in variable.attrs for variable in numbers)


@pytest.mark.slow
def test_processes_match_and_a_killed_worker_loses_only_its_scenario(study, caplog):
    def factory(h2_fraction):
        if h2_fraction == 0.1:
            os._exit(1)
        logging.getLogger("pypsa").warning("said in a worker")
        return pipe()

    found = sweep(factory, h2_fraction=[0, 0.2, 0.1], workers=2)
    assert_same_runs(found.sel(h2_fraction=SHARES), study)
    lost = found.sel(h2_fraction=0.1)
    assert (lost["status"], lost["condition"]) == ("error", "killed")
    assert lost["pressure"].isnull().all() and lost["total_cost"].isnull()
    assert "h2_fraction=0.1: killed" in caplog.text
    assert caplog.text.count("said in a worker") == 1


@pytest.mark.slow
def test_dask_matches_and_outlives_a_killed_worker(study, tmp_path):
    distributed = pytest.importorskip("distributed")
    import dask

    mark = tmp_path / "died"

    def factory():
        if not mark.exists():
            mark.touch()
            os._exit(1)
        return pipe()

    local = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": str(tmp_path)}
    local["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        distributed.LocalCluster(n_workers=1, threads_per_worker=2, **local) as cluster,
        distributed.Client(cluster) as client,
    ):
        found = sweep(factory, h2_fraction=SHARES, client=client)
    assert mark.exists()
    xr.testing.assert_identical(found, study)


def test_a_repeated_sweep_solves_nothing_even_while_the_file_is_open(study, path, solves):
    with xr.open_dataset(path):
        again = sweep(pipe, h2_fraction=SHARES, path=path, workers=1)
    assert solves == []
    xr.testing.assert_identical(again, study)
    xr.testing.assert_identical(again, xr.load_dataset(path))
    assert os.listdir(path.parent) == ["study.nc"]


def test_an_interrupted_sweep_resumes(study, tmp_path, solves):
    def interrupted(h2_fraction):
        if h2_fraction:
            raise KeyboardInterrupt
        return pipe()

    path = tmp_path / "study.nc"
    with pytest.raises(KeyboardInterrupt):
        sweep(interrupted, h2_fraction=SHARES, path=path, workers=1)
    (tmp_path / "study.nc.parts" / f"{'0' * 64}.nc").write_bytes(b"cut off")
    xr.testing.assert_identical(sweep(pipe, h2_fraction=SHARES, path=path, workers=1), study)
    assert solves == SHARES
    assert os.listdir(tmp_path) == ["study.nc"]


def test_changed_inputs_are_solved_again_and_failures_are_blank(study, path, solves):
    def factory(demand):
        if demand < 0:
            raise OSError("no such profile")
        return pipe(demand)

    found = sweep(factory, demand=[6000.0, 5000.0, 40_000.0, -1], path=path, workers=1)
    assert len(solves) == 2
    assert found["status"].to_numpy().tolist() == ["ok", "ok", "warning", "error"]
    np.testing.assert_allclose(found["total_cost"], [180_000, 150_000, np.nan, np.nan], rtol=1e-6)
    assert found["pressure"][2:].isnull().all()
    assert found["message"][3].item().startswith("no such profile (test_sweep.py, line ")
    xr.testing.assert_identical(found, xr.load_dataset(path))
    # The error may have hidden the run without hydrogen, so that is still there.
    xr.testing.assert_identical(sweep(pipe, h2_fraction=SHARES, path=path, workers=1), study)
    assert len(solves) == 2


def test_a_hook_is_known_by_the_model_that_it_leaves(tmp_path, solves):
    surcharge = [1.0]

    def hook(n, snapshots):
        n.model.objective = (
            n.model.objective.expression + surcharge[0] * n.model["Generator-p"].sum()
        )

    def cost():
        found = sweep(pipe, extra_functionality=hook, path=tmp_path / "hook.nc", workers=1)
        return found["total_cost"].item()

    assert [cost(), cost()] == pytest.approx([6000 * 31] * 2)
    assert len(solves) == 1
    surcharge[0] = 2.0
    assert cost() == pytest.approx(6000 * 32)


def test_a_solved_network_is_untouched_and_clashing_names_part():
    n = solved(one_pipe(hours=2, demand=DEMAND))
    before, model = fingerprint.of_inputs(n, n.meta), n.model
    found = sweep(n, h2_fraction=0.1, linepack=["steady"], workers=1)
    assert fingerprint.of_inputs(n, n.meta) == before and n.model is model
    run = found.sel(linepack="steady")
    assert run["h2_fraction"] == 0.1 and json.loads(run["options"].item())["linepack"] == "steady"
    np.testing.assert_allclose(run["generator_p"].squeeze(), DEMAND, rtol=1e-6)
    assert run["linepack_result"].units == "MW h"
    assert "linepack" in store.extract(found, run["fingerprint"].item()).data_vars


def test_every_kind_of_input_changes_the_fingerprint():
    n = one_pipe(hours=2, demand=DEMAND)
    seen = [fingerprint.of_inputs(n, {})]
    assert fingerprint.of_inputs(n.copy(), {}) == seen[0]
    for table, row, column, value in [
        (n.c.links.static, "a-b", "diameter", np.nextafter(0.9, 1)),
        (n.c.generators.static, "supply", "bus", "b"),
        (n.c.generators.static, "supply", "active", False),
        (n.c.loads.dynamic.p_set, n.snapshots[1], "demand", 7000.001),
        (n.c.generators.dynamic.p_max_pu, slice(None), "supply", 1.0),
        (n.snapshot_weightings, n.snapshots[0], "stores", 2.0),
    ]:
        table.loc[row, column] = value
        seen.append(fingerprint.of_inputs(n, {}))
    n.hcng.set_gas(friction_model="colebrook")
    for options in ({}, {"method": "paper"}, {"initial_pressure": pd.Series({"a": 50.0})}):
        seen.append(fingerprint.of_inputs(n, options))
    assert len(set(seen) - {""}) == len(seen)
    assert fingerprint.of_inputs(n, {"callback": object()}) == ""


def test_runs_of_different_shapes_join_and_come_out_again(study, tmp_path):
    first = store.extract(study, study["fingerprint"][0].item())
    second = store.extract(study, study["fingerprint"][1].item())
    second = second.assign_coords(gas_bus=["c", "a"]).drop_dims("load")
    for snapshot in (second["snapshot"] + np.timedelta64(1, "D"), [7]):
        runs = [first, second.assign_coords(snapshot=snapshot)]
        joined = store.combine(runs, {"bus": np.array([True, False])})
        joined.to_netcdf(tmp_path / "joined.nc")
        xr.testing.assert_identical(joined, xr.load_dataset(tmp_path / "joined.nc"))
        assert joined["pressure"].count() == 4 and joined.sizes["snapshot"] == 2
        for run in runs:
            back = store.extract(joined, run["fingerprint"].item())
            back = back.assign_coords(snapshot=run["snapshot"]).reindex_like(run)
            assert_same_runs(back, run)


@pytest.mark.parametrize(
    ("name", "given", "labels"),
    [
        ("h2_fraction", np.linspace(0, 0.2, 5), [0, 0.05, 0.1, 0.15, 0.2]),
        ("h2_fraction", 0.2, None),
        ("natural_gas", {"methane": 1}, None),
        ("natural_gas", [{"methane": 0.9, "ethane": 0.1}], ["methane 0.9, ethane 0.1"]),
        ("natural_gas", {"H": {"methane": 1}, "L": {"methane": 0.9, "nitrogen": 0.1}}, ["H", "L"]),
        ("compressibility", (-8.9e-4, 0.995), None),
        ("compressibility", (0.9, 1), [0.9, 1]),
        ("compressibility", [None, 0.9, (-8.9e-4, 0.995)], ["None", "0.9", "(-0.00089, 0.995)"]),
        ("snapshots", pd.RangeIndex(4), None),
        ("snapshots", [pd.RangeIndex(2), pd.RangeIndex(4)], ["0 to 1", "0 to 3"]),
        ("demand", pd.Series(DEMAND), None),
        ("demand", [pd.Series(DEMAND, name="cold"), np.zeros(99)], ["cold", "demand #1"]),
        (
            "extra_functionality",
            [None, pipe, lambda: 0],
            ["None", "pipe", "extra_functionality #2"],
        ),
    ],
)
def test_labels(name, given, labels):
    found = plan_of(pipe, {name: given}).labels
    assert (found[name].tolist() if found else None) == labels


@pytest.mark.parametrize(
    ("source", "arguments", "words"),
    [
        (pipe, {"h2_fraction": [0, 20]}, "0.2 for 20 %"),
        (pipe, {"h2_fraction": []}, "is empty"),
        (pipe, {"h2_fraction": [0, 0.0]}, "twice"),
        (pipe, {"demnd": [1]}, "did you mean 'demand'"),
        (pipe, {"method": ["auto", "papr"]}, "did you mean 'paper'"),
        (pipe, {"workers": 0}, "workers is 0"),
        (pipe, {"client": "a cluster"}, "running dask"),
        (pipe, {"demand": threading.Lock()}, "cannot be sent to a worker"),
        (pipe, {"path": "no/such/folder.nc"}, "does not exist"),
        (pipe, {"max_rounds": -1, "workers": 1}, "max_rounds is -1"),
        (lambda size: None, {}, "size"),
        (lambda: None, {"workers": 1}, "returned None"),
        ("sixbus", {}, "did you mean 'six-bus'"),
        (3, {}, "is a int"),
    ],
)
def test_bad_arguments_are_refused(source, arguments, words):
    with pytest.raises(ValueError, match=words):
        sweep(source, **arguments)


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda study, path: study.assign_attrs(hcng_format_version=2).to_netcdf(path), "upgrade"),
        (lambda study, path: study.assign(flow=study.flow / 1000).to_netcdf(path), "was changed"),
        (lambda study, path: study.drop_attrs().to_netcdf(path), "no study"),
        (lambda study, path: path.write_bytes(path.read_bytes()[:999]), "damaged"),
    ],
)
def test_a_file_that_cannot_be_resumed_is_refused_and_kept(study, path, spoil, words):
    spoil(study, path)
    content = path.read_bytes()
    with pytest.raises(ValueError, match=words):
        sweep(pipe, h2_fraction=SHARES, path=path, workers=1)
    assert path.read_bytes() == content


def test_the_command_saves_prints_and_reports_a_failure(tmp_path, capsys):
    source, target = tmp_path / "pipe.nc", tmp_path / "study.nc"
    pipe(demand=13_000.0).export_to_netcdf(source)  # more than the pipe carries at 80 %
    code = main(["sweep", str(source), "--h2", "0,80%", "-o", str(target), "--workers", "1"])
    printed = capsys.readouterr()
    assert code == 1
    assert "390,000" in printed.out and "h2_fraction=0.8" in printed.err
    assert xr.load_dataset(target)["status"].to_numpy().tolist() == ["ok", "warning"]
