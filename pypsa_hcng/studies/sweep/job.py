"""Solving one scenario in any kind of worker, and bringing its warnings back to the caller."""

import io
import logging
import pickle
import threading
import traceback
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from itertools import chain
from logging.handlers import BufferingHandler
from pathlib import Path
from typing import Any, NamedTuple

import cloudpickle
import linopy
import pypsa
import xarray as xr
from pypsa import Network

from pypsa_hcng.network import report as reports
from pypsa_hcng.results import dataset, write
from pypsa_hcng.solve.pipeline import quiet
from pypsa_hcng.studies.sweep import fingerprint
from pypsa_hcng.studies.sweep.plan import Scenario


class Note(NamedTuple):
    """A message, with the name of its logger or else its built-in warning category."""

    message: str
    origin: str | type[Warning]


@contextmanager
def logging_to(handler: logging.Handler) -> Iterator[None]:
    """Send the logs of PyPSA, linopy and this package to a handler, instead of the root logger."""
    with ExitStack() as stack:
        for logger in map(logging.getLogger, ("pypsa", "linopy", "pypsa_hcng")):
            stack.callback(setattr, logger, "propagate", logger.propagate)
            stack.callback(logger.removeHandler, handler)
            logger.propagate = False
            logger.addHandler(handler)
        yield


@contextmanager
def _collecting() -> Iterator[list[Note]]:
    """Hold back warnings. The list has them when the block ends."""
    notes: list[Note] = []
    handler = BufferingHandler(capacity=10_000)
    handler.setLevel(logging.WARNING)
    with warnings.catch_warnings(record=True) as caught, logging_to(handler):
        yield notes
    notes += [Note(record.getMessage(), record.name) for record in handler.buffer]
    for warning in caught:
        category = next(base for base in warning.category.__mro__ if base.__module__ == "builtins")
        notes.append(Note(str(warning.message), category))


#: PyPSA's global options that can change a result.
_RESULT_OPTIONS = tuple(
    f"params.optimize.{name}"
    for name in ("solver_name", "solver_options", "model_kwargs", "include_objective_constant")
)
#: Those that a worker needs besides, to behave like the caller's process.
_FORWARDED = (
    "api.legacy_string_dtype",
    "api.new_components_api",
    "general.allow_network_requests",
    "optimization.model_snapshot_index",
    "params.add.return_names",
    "params.optimize.log_to_console",
)
#: PyPSA's options and log levels are global, so the threads of a Dask worker take turns.
_GLOBALS_LOCK = threading.RLock()

#: A scenario's dataset, or the fingerprint of a stored one that still holds.
ScenarioResult = xr.Dataset | str


class _WithoutModel(cloudpickle.Pickler):
    """Leaves out the linopy model, whose open solver can be neither pickled nor copied."""

    def reducer_override(self, obj: Any) -> Any:
        return (type(None), ()) if isinstance(obj, linopy.Model) else super().reducer_override(obj)


def pack(value: Any) -> bytes:
    """Pickle a value, with any lambdas and any networks in it, solved or not."""
    buffer = io.BytesIO()
    _WithoutModel(buffer).dump(value)
    return buffer.getvalue()


def _pypsa_options() -> dict[str, Any]:
    return {name: pypsa.options.get_option(name) for name in (*_RESULT_OPTIONS, *_FORWARDED)}


@dataclass(frozen=True)
class Job:
    """What all scenarios of a study share, and how one of them is solved."""

    pypsa_options: dict[str, Any] = field(default_factory=_pypsa_options, kw_only=True)

    def solve(self, scenario: Any) -> xr.Dataset:
        raise NotImplementedError


@dataclass(frozen=True)
class SweepJob(Job):
    source: Network | Callable[..., Network]
    #: Fingerprints of the stored results.
    known: frozenset[str]

    def solve(self, scenario: Scenario) -> xr.Dataset:
        return _solve(self, scenario)


class _AlreadyStored(Exception):
    """Ends a solve whose result is stored already."""


def _build(job: SweepJob, scenario: Scenario) -> Network:
    """Copy the scenario's network, since a factory may return one that the user still holds."""
    source = job.source
    given = source if isinstance(source, Network) else source(**scenario.parameters)
    if not isinstance(given, Network):
        raise ValueError(f"The factory returned {given!r:.60}: let it return a pypsa.Network.")
    n = pickle.loads(pack(given))
    write.clear(n, n.snapshots)
    reports.forget(n)
    n.hcng.set_gas(**scenario.gas)
    return n


def _solve(job: SweepJob, scenario: Scenario) -> xr.Dataset:
    n, options = _build(job, scenario), dict(scenario.options)
    hook = options.pop("extra_functionality", None)
    global_options = [job.pypsa_options[name] for name in _RESULT_OPTIONS]
    inputs = fingerprint.of_inputs(n, options, global_options)
    keys = []

    def identify(key: str) -> None:
        if key in job.known:
            raise _AlreadyStored(key)
        keys.append(key)

    def wrapped_hook(n: Network, snapshots: Any) -> None:
        hook(n, snapshots)
        if not keys:
            identify(fingerprint.with_model(inputs, n))

    if hook is None:
        identify(inputs)
    n.hcng.optimize(**options, progress=False, extra_functionality=wrapped_hook if hook else None)
    return _with_fingerprint(dataset.to_xarray(n), keys[0] if keys else "")


def _with_fingerprint(run: xr.Dataset, key: str) -> xr.Dataset:
    return run.assign(fingerprint=((), key, {"long_name": "hash of the inputs"}))


def failure(condition: str, message: str) -> xr.Dataset:
    """The dataset of a scenario that ended in an exception or a dead worker."""
    return _with_fingerprint(dataset.verdict("error", condition, message), "")


def run(job: Job, scenario: Any) -> ScenarioResult:
    """Solve a scenario. Whatever goes wrong becomes its status."""
    names_and_values = chain.from_iterable(job.pypsa_options.items())
    try:
        with _GLOBALS_LOCK, quiet(), pypsa.option_context(*names_and_values):
            return job.solve(scenario)
    except _AlreadyStored as known:
        return str(known)
    except (Exception, SystemExit) as error:
        frame = traceback.extract_tb(error.__traceback__)[-1]
        where = f" ({Path(frame.filename).name}, line {frame.lineno})"
        return failure(type(error).__name__, f"{error}{'' if type(error) is ValueError else where}")


def run_packed(job: bytes, scenario: bytes) -> tuple[ScenarioResult, list[Note]]:
    """`run` in another process, where the user's modules may be missing."""
    with _GLOBALS_LOCK, _collecting() as collected:
        try:
            unpacked = pickle.loads(job), pickle.loads(scenario)
        except Exception as error:
            return failure(type(error).__name__, f"A worker cannot load the scenario: {error}"), []
        outcome = run(*unpacked)
    return outcome, collected
