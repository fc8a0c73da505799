"""Run jobs side by side: in local processes, or on a Dask cluster. Jobs and results travel by value."""

import contextlib
import multiprocessing
import os
import signal
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from multiprocessing import connection
from typing import Any, TypeVar

from tqdm import tqdm

from mf_envs.arguments import import_extra, warn

MAX_WORKERS, MAX_SEEDS = 4096, 10_000
_PATIENCE = 0.25  # seconds between looks at a cluster

Job = TypeVar("Job")
Result = TypeVar("Result")


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def run_jobs(
    function: Callable[[Job], Result], jobs: Sequence[Job], workers: int | None, scheduler: str | None
) -> Iterator[tuple[Job, Result | BaseException]]:
    """Each job with its result, or with what went wrong, as they finish."""
    if not jobs:
        return iter(())
    if scheduler:
        return _on_dask(function, jobs, scheduler)
    return _locally(function, jobs, min(workers or usable_cores(), len(jobs)))


def announced(
    finishing: Iterator[tuple[Job, Result]], total: int, name: Callable[[Job], str]
) -> Iterator[tuple[Job, Result]]:
    """Show progress: a bar in a terminal, and elsewhere a line for each job, so that a log is never silent."""
    began = time.monotonic()
    with tqdm(total=total, unit=" runs", disable=None if total else True) as bar:
        for count, (job, result) in enumerate(finishing, 1):
            bar.update()
            if bar.disable:
                ending, elapsed = "failed" if isinstance(result, BaseException) else "done", time.monotonic() - began
                line = f"{count} of {total}, after {tqdm.format_interval(elapsed)}: {name(job)} {ending}"
                print(line, file=sys.stderr, flush=True)
            yield job, result


@contextlib.contextmanager
def warnings_as_notes() -> Iterator[list[str]]:
    """A job's warnings belong under its table, not in a worker's log. The list fills as the block ends."""
    notes: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        yield notes
    notes.extend(dict.fromkeys(str(warning.message) for warning in caught if warning.category is UserWarning))


def _start_worker() -> None:
    # The parent handles Ctrl-C, and a worker must not outlive it, however it ends.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    parent: Any = multiprocessing.parent_process()

    def leave_with_parent() -> None:
        connection.wait([parent.sentinel])
        os._exit(1)

    threading.Thread(target=leave_with_parent, daemon=True).start()


def _locally(function: Callable[[Job], Result], jobs: Sequence[Job], workers: int) -> Iterator[tuple[Job, Any]]:
    def new_pool() -> ProcessPoolExecutor:
        # A pool for each worker, so that a process that dies takes only its own job with it.
        return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _start_worker)

    waiting, idle = list(reversed(jobs)), [new_pool() for _ in range(workers)]
    running: dict[Future[Result], tuple[Job, ProcessPoolExecutor]] = {}
    try:
        while waiting or running:
            while waiting and idle:
                job, pool = waiting.pop(), idle.pop()
                running[pool.submit(function, job)] = job, pool
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                (job, pool), error = running.pop(future), future.exception()
                idle.append(new_pool() if isinstance(error, BrokenProcessPool) else pool)
                yield job, error or future.result()
    finally:
        for _, pool in running.values():
            for process in pool._processes.values():  # noqa: SLF001
                process.kill()
        for pool in idle:
            pool.shutdown()


def _on_dask(function: Callable[[Job], Result], jobs: Sequence[Job], scheduler: str) -> Iterator[tuple[Job, Any]]:
    distributed = import_extra("distributed", "dask")
    try:
        client = distributed.Client(scheduler, timeout=10, set_as_default=False)
    except OSError:
        raise ValueError(f"No Dask scheduler answers at {scheduler}. Start one, or drop --scheduler.") from None
    with client:
        futures = {client.submit(_apart, function, job, pure=False): job for job in jobs}
        had_workers = True
        while futures:
            has_workers = bool(client.nthreads())
            if had_workers and not has_workers:  # a queue or an adaptive cluster may yet bring some
                warn(
                    f"The Dask scheduler at {scheduler} has no workers, so {len(futures)} runs are waiting. "
                    f"Start some (dask worker {scheduler}), or stop this and drop --scheduler."
                )
            had_workers = has_workers
            done = [future for future in futures if future.done()]
            if not done:
                time.sleep(_PATIENCE)
            for future in done:
                job = futures.pop(future)
                try:
                    yield job, future.result()
                except Exception as error:
                    yield job, error


_ONE_AT_A_TIME = threading.Lock()


def _apart(function: Callable[[Job], Result], job: Job) -> Result:
    """A Dask worker may have many threads, but torch's thread count and generators belong to its process."""
    with _ONE_AT_A_TIME:
        return function(job)
