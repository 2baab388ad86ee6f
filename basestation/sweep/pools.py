"""Where a sweep's jobs are measured: on this host's cores, on a cluster, or by a service."""

import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import replace
from importlib import import_module
from typing import NamedTuple

from basestation.models import RoundOptions, Trial
from basestation.sweep import worker
from basestation.sweep.data import Look
from basestation.sweep.site import Site
from basestation.sweep.study import Job
from basestation.sweep.worker import Brief, Measured
from testbed.errors import TestbedError
from testbed.plugins import identity

_WATCH_S = 1.0


class Pool(NamedTuple):
    """It has so many `workers`, and is best given `slots` jobs at a time."""

    submit: Callable[[Job], Future[Measured]]
    look: Look
    workers: int
    slots: int


def _pool(executor: Executor, brief: Brief, workers: int, slots: int) -> Pool:
    return Pool(
        lambda job: executor.submit(worker.measure, brief, job),
        lambda names: executor.submit(worker.digests, names).result(),
        workers,
        slots,
    )


@contextmanager
def local_pool(brief: Brief, workers: int) -> Iterator[Pool]:
    """Processes on this machine, none of which outlives this one. A thread waits on each."""
    with ThreadPoolExecutor(workers) as threads:
        try:
            yield _pool(threads, brief, workers, workers)
        finally:
            worker.dismiss(brief.token)


@contextmanager
def service_pool(site: Site, limit_s: float) -> Iterator[Pool]:
    """One trial at a time, in this thread, so that Ctrl-C cancels it."""

    def run(request: RoundOptions, _lab: object) -> Trial:
        assert site.service
        trial = site.service.run(request, limit_s)
        if (trial.versions, trial.lab) != (site.settings.versions, site.settings.lab):
            raise TestbedError(
                "the service has been given other code or another lab. Run the same command to "
                "measure afresh."
            )
        return trial

    def submit(job: Job) -> Future[Measured]:
        done: Future[Measured] = Future()
        began_s = time.monotonic()
        try:
            result = replace(job.measure(run), seconds=round(time.monotonic() - began_s, 6))
        except TimeoutError:
            result = worker.out_of_time(limit_s)
        done.set_result(Measured(result, {}))
        return done

    yield Pool(submit, worker.digests, 1, 1)


@contextmanager
def dask_pool(brief: Brief, address: str, say: Callable[[str], None]) -> Iterator[Pool]:
    """A Dask cluster whose workers have the very code that this process has."""
    try:
        from distributed import Client
    except ImportError:
        raise TestbedError(
            "--scheduler needs Dask. Run `pip install 'dask[distributed]'`."
        ) from None
    try:
        client = Client(address, timeout=10)
    except (OSError, ValueError) as error:
        raise TestbedError(f"no Dask scheduler at {address}: {error}. Check the address.") from None
    waiting = (
        f"Waiting for workers: the scheduler has none. Start one with `dask worker {address}`."
    )
    done = threading.Event()

    def say_when_all_have_left() -> None:
        had_some = True
        with suppress(OSError, RuntimeError):  # The client may close at any time.
            while not done.wait(_WATCH_S):
                if not (has_some := bool(client.nthreads())) and had_some:
                    say(waiting)
                had_some = has_some

    with client:
        if not client.nthreads():
            say(waiting)
            while not client.nthreads():
                time.sleep(_WATCH_S)
        # A lambda travels by value, so it runs even where collision-testbed is missing.
        probe = lambda: import_module("testbed.plugins.identity").whole_code()  # noqa: E731
        codes, ours = client.run(probe, on_error="return"), identity.whole_code()
        if strays := [name for name, code in codes.items() if code != ours]:
            raise TestbedError(
                f"worker {strays[0]} lacks this collision-testbed's code ({ours}). Install the "
                "same there, and restart the worker."
            )
        threading.Thread(target=say_when_all_have_left, daemon=True).start()
        try:
            # A job waits at each worker, since a round trip through the scheduler is slow.
            threads = sum(client.nthreads().values())
            yield _pool(client.get_executor(pure=False), brief, threads, 2 * threads)
        finally:
            done.set()
            with suppress(OSError):
                client.run(worker.dismiss, brief.token, on_error="ignore")
