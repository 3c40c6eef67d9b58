"""Solving a grid of scenarios into one dataset."""

import logging
import os
from collections.abc import Callable
from contextlib import closing
from functools import partial
from typing import Any

import xarray as xr
from pypsa import Network
from tqdm import tqdm

from pypsa_hcng import cases
from pypsa_hcng.network.errors import suggestion
from pypsa_hcng.studies.sweep import pools
from pypsa_hcng.studies.sweep.job import SweepJob
from pypsa_hcng.studies.sweep.plan import Plan, plan_of
from pypsa_hcng.studies.sweep.store import Store, combine

logger = logging.getLogger("pypsa_hcng")


def _source(given: Any) -> Network | Callable[..., Network]:
    if isinstance(given, Network) or callable(given):
        return given
    if isinstance(given, str) and given in cases.names():
        return partial(cases.load, given)
    if isinstance(given, str | os.PathLike):
        mend = suggestion(given, cases.names())
        raise ValueError(
            f"There is no built-in case {str(given)!r}: {mend} Open a file with pypsa.Network."
        )
    raise ValueError(
        f"network_or_factory is a {type(given).__name__}: give a pypsa.Network, a function that "
        "returns one, or the name of a built-in case."
    )


def _report_failures(plan: Plan, runs: list[xr.Dataset]) -> None:
    ends = [tuple(run[key].item() for key in ("status", "condition", "message")) for run in runs]
    if len(set(ends)) == 1 and ends[0][:2] == ("error", "ValueError"):
        raise ValueError(ends[0][2])
    failed = [
        f"{plan.name(number)}: {condition}. {message}"
        for number, (status, condition, message) in enumerate(ends)
        if status != "ok"
    ]
    if failed:
        shown = "\n".join(failed[:10] + ["..."] * (len(failed) > 10))
        logger.warning("%d of %d scenarios have no result:\n%s", len(failed), len(runs), shown)


def sweep(
    network_or_factory: Network | Callable[..., Network] | str,
    *,
    workers: int | None = None,
    client: Any = None,
    path: str | os.PathLike | None = None,
    progress: bool | None = None,
    **arguments: Any,
) -> xr.Dataset:
    """Solve every combination of some values, each on a network of its own.

    Parameters
    ----------
    network_or_factory
        A network, which stays as it is; a function that returns one; or a built-in case's name.
    workers
        The number of local processes, by default one a core. 1 solves in this process.
    client
        A `dask.distributed.Client` to run on instead.
    path
        A netCDF file for the study. Each scenario is saved as it ends, and a later sweep reuses
        those whose network, options and package versions are the same.
    progress
        Whether to show a progress bar. By default it shows on a terminal alone.
    **arguments
        Parameters of the factory, arguments of `n.hcng.set_gas`, or options of
        `n.hcng.optimize`; a name is looked up in that order. A list, tuple, range or
        one-dimensional array becomes a dimension. Any other value holds in all scenarios, as do a
        pair for `compressibility` and an index of `snapshots`. A dict of compositions for
        `natural_gas` is a dimension labelled by its keys.

    Returns
    -------
    xarray.Dataset
        The variables of `n.hcng.to_xarray()` with the swept dimensions in front. `status` is
        "ok", "warning" (no solution) or "error" (an exception or a dead worker). Unless it is
        "ok", the results are NaN and `message` says why. If `h2_fraction` is swept and includes
        0, `relative_delivery_capacity` and `relative_linepack_flexibility` are Γ and Ψ against
        that run.

    Raises
    ------
    ValueError
        For a wrong argument, for a file at `path` that is no study or has a newer format, and for
        a fault of the input that every scenario shares.

    Examples
    --------
    >>> study = sweep("six-bus", h2_fraction=[0, 0.1, 0.2], path="study.nc")  # doctest: +SKIP
    >>> study.total_cost.to_series()  # doctest: +SKIP
    """
    source = _source(network_or_factory)
    plan = plan_of(None if isinstance(source, Network) else source, arguments)
    store = None if path is None else Store(path)
    outcomes = pools.start(
        SweepJob(source, store.known if store else frozenset()), plan.scenarios, workers, client
    )
    finished: dict[int, xr.Dataset] = {}
    counts = {"reused": 0, "failed": 0}
    hidden = None if progress is None else not progress
    bar = tqdm(desc="Sweep", total=len(plan.scenarios), unit=" scenarios", disable=hidden)
    with closing(outcomes), bar:
        for number, outcome in outcomes:
            if isinstance(outcome, str):
                assert store is not None
                outcome = store.get(outcome)
                counts["reused"] += 1
            elif store:
                store.keep(outcome)
            finished[number] = outcome
            counts["failed"] += outcome["status"].item() != "ok"
            bar.set_postfix({word: count for word, count in counts.items() if count}, refresh=False)
            bar.update()
    runs = [finished[number] for number in range(len(plan.scenarios))]
    if counts["reused"]:
        logger.info("Reused %d of %d scenarios from %s.", counts["reused"], len(runs), path)
    _report_failures(plan, runs)
    study = combine(runs, plan.labels)
    if store:
        store.finish(study)
    return study
