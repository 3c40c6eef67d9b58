"""Where scenarios run. Each function yields (number, outcome) as they finish, once a scenario."""

import logging
import os
import threading
import warnings
from collections import deque
from collections.abc import Generator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from numbers import Integral
from typing import Any

import loky
from tqdm import tqdm

from pypsa_hcng.studies.sweep.job import Job, Note, ScenarioResult, failure, pack, run, run_packed

ScenarioResults = Generator[tuple[int, ScenarioResult], None, None]

_THREADS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "POLARS_MAX_THREADS")
#: Seconds after which an idle worker ends, so that none outlives a caller that was killed.
_IDLE_SECONDS = 60


def _killed() -> ScenarioResult:
    message = "Its worker died, and so did the next. If memory ran out, use fewer workers."
    return failure("killed", message)


def _packed(job: Job, scenarios: list[Any]) -> tuple[bytes, list[bytes]]:
    try:
        return pack(job), [pack(scenario) for scenario in scenarios]
    except Exception as error:
        raise ValueError(
            f"The factory or an argument cannot be sent to a worker ({error}): open files and "
            "connections inside the factory, or pass workers=1."
        ) from error


def _received(future: Any, seen: set[Note]) -> ScenarioResult:
    """A worker's result. Its new warnings are repeated here; the sweep lists failed solves."""
    outcome, notes = future.result()
    for note in notes:
        if note in seen or note.message.startswith("No solution ("):
            continue
        seen.add(note)
        if isinstance(note.origin, str):
            logging.getLogger(note.origin).warning("%s", note.message)
        else:
            warnings.warn(note.message, note.origin, stacklevel=1)
    return outcome


def serially(job: Job, scenarios: list[Any]) -> ScenarioResults:
    for number, scenario in enumerate(scenarios):
        yield number, run(job, scenario)


def _prepare_worker() -> None:
    # tqdm's own lock is a system semaphore, which a killed worker would leave behind.
    tqdm.set_lock(threading.RLock())


class _Worker:
    """One worker process. In a shared pool, one death would fail every running scenario."""

    def __init__(self, threads: int) -> None:
        self._env = {name: os.environ.get(name, str(threads)) for name in _THREADS}
        self._executor: Any = None

    def submit(self, *packed: bytes) -> Future:
        if self._executor is not None:
            try:
                return self._executor.submit(run_packed, *packed)
            except BrokenExecutor:
                self.close()
        self._executor = loky.ProcessPoolExecutor(
            1, timeout=_IDLE_SECONDS, initializer=_prepare_worker, env=self._env
        )
        return self._executor.submit(run_packed, *packed)

    def close(self, kill: bool = True) -> None:
        if self._executor is not None:
            self._executor.shutdown(kill_workers=kill)
            self._executor = None


def in_processes(job: Job, scenarios: list[Any], workers: int | None) -> ScenarioResults:
    shared, packed = _packed(job, scenarios)
    count = min(workers or loky.cpu_count(), len(packed))
    pool = [_Worker(max(loky.cpu_count() // count, 1)) for _ in range(count)]
    idle, waiting, retried = list(pool), deque(range(len(packed))), set()
    running: dict[Future, tuple[int, _Worker]] = {}
    seen: set[Note] = set()
    try:
        while waiting or running:
            while waiting and idle:
                number, worker = waiting.popleft(), idle.pop()
                running[worker.submit(shared, packed[number])] = number, worker
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                number, worker = running.pop(future)
                idle.append(worker)
                if future.exception() is None:
                    yield number, _received(future, seen)
                    continue
                worker.close()
                if number in retried:
                    yield number, _killed()
                else:
                    retried.add(number)
                    waiting.append(number)
    finally:
        for worker in pool:
            worker.close(kill=bool(waiting or running))


def on_dask(job: Job, scenarios: list[Any], client: Any) -> ScenarioResults:
    from distributed import KilledWorker, as_completed

    shared, packed = _packed(job, scenarios)
    # As a task, unlike scattered data, it comes back after the death of the worker that holds it.
    held = client.submit(bytes, shared, pure=False)
    running: dict[Any, int] = {}
    seen: set[Note] = set()

    def attempt(numbers: Any) -> Generator[tuple[int, ScenarioResult | None], None, None]:
        running.update({client.submit(run_packed, held, packed[i], pure=False): i for i in numbers})
        for future in as_completed(list(running), loop=client.loop):
            try:
                outcome = _received(future, seen)
            except KilledWorker:
                outcome = None
            except Exception as error:
                outcome = failure(type(error).__name__, str(error))
            future.release()
            yield running.pop(future), outcome

    try:
        suspects = []
        for number, outcome in attempt(range(len(packed))):
            if outcome is None:
                suspects.append(number)
            else:
                yield number, outcome
        # Dask fails every task that a dying worker had, so each of them is retried alone.
        for suspect in suspects:
            held = client.submit(bytes, shared, pure=False)
            for number, outcome in attempt([suspect]):
                yield number, _killed() if outcome is None else outcome
    finally:
        if running and client.status == "running":
            client.cancel(list(running))


def start(job: Job, scenarios: list[Any], workers: int | None, client: Any) -> ScenarioResults:
    """Run on the client, in this process if `workers` is 1, or else in others."""
    if client is not None:
        if workers is not None:
            raise ValueError("workers has no effect with client: leave one out.")
        if getattr(client, "status", None) != "running" or client.asynchronous:
            raise ValueError(f"client is {client!r}: give a running dask.distributed.Client.")
        return on_dask(job, scenarios, client)
    whole = isinstance(workers, Integral) and not isinstance(workers, bool)
    if workers is not None and not (whole and workers > 0):
        raise ValueError(f"workers is {workers!r}: give a positive whole number, or None for all.")
    return serially(job, scenarios) if workers == 1 else in_processes(job, scenarios, workers)
