"""Run jobs in a process of their own, so that one which hangs or crashes costs only itself.

Each thread of a pool keeps one such process, on this host or beside a Dask worker.
"""

import itertools
import math
import os
import tempfile
import threading
import time
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass, replace
from multiprocessing.connection import Connection
from pathlib import Path
from typing import NamedTuple

from basestation.models import RoundOptions, Trial
from basestation.sweep.data import Digests
from basestation.sweep.study import Job, Result
from testbed.config.lab import BASESTATION, LabConfig, Mode
from testbed.config.units import DURATION
from testbed.errors import TestbedError
from testbed.fast.lab import FastLab
from testbed.fast.simulate import simulate
from testbed.fit.joint import compiled_fit
from testbed.plugins import identity, imports, reads, seeding
from testbed.plugins.sources import Import
from testbed.rounds.lab import Lab as AnyLab
from testbed.rounds.plan import resolve
from testbed.runtime import child, jit, process
from testbed.trial.run import TrialRun


class Measured(NamedTuple):
    """A job's result, and the files that it read."""

    result: Result
    read: Digests


@dataclass(frozen=True)
class Brief:
    """What all the jobs of one sweep share. `token` tells its processes from another sweep's.

    With `afresh`, the user's files are run again for each job. `mode` and `keys` are the lab's.
    """

    token: str
    code: str
    users_code: tuple[Import, ...]
    working_folder: Path
    afresh: bool
    limit_s: float
    mode: Mode
    keys: Path | None


def out_of_time(limit_s: float) -> Result:
    """The result of a trial that was ended at its time limit."""
    note = f"It was ended after {DURATION.show(limit_s)}. If it needs longer, raise --timeout."
    return Result(state="failed", notes=[note], seconds=limit_s, limit_s=limit_s)


class _Worker:
    """The process, as its thread sees it."""

    def __init__(self, brief: Brief, is_first: bool) -> None:
        self._scratch = tempfile.TemporaryDirectory(prefix="testbed-", ignore_cleanup_errors=True)
        # Boards must be given time to turn their transmitters off.
        self._grace_s = 0.5 if brief.mode == Mode.SIMULATE else child.GRACE_S
        self.process = child.Process("sweep", _serve, brief, Path(self._scratch.name), is_first)
        self.is_ready = False

    def measure(self, job: Job, limit_s: float) -> Measured:
        """Starting may take a compiler's time, which the limit leaves out."""
        if not self.is_ready:
            self.is_ready = self.process.receive(math.inf)
        self.process.send(job)
        measured: Measured = self.process.receive(limit_s)
        return measured

    def close(self) -> None:
        self.process.close(self._grace_s)
        self._scratch.cleanup()


_workers: dict[tuple[str, int], _Worker] = {}
"""By the sweep's token and the thread."""
_dismissed: set[str] = set()
_lock, _numbers = threading.Lock(), itertools.count()


def measure(brief: Brief, job: Job) -> Measured:
    """A job whose process ends is tried once more, since something else may have killed that."""
    for _ in range(2):
        worker = _worker_of_this_thread(brief)
        try:
            return worker.measure(job, brief.limit_s)
        except TimeoutError:
            worker.close()
            return Measured(out_of_time(brief.limit_s), {})
        except child.Lost as lost:
            worker.close()
            if not worker.is_ready:
                raise
            ending = lost.ending
    return Measured(Result(state="failed", notes=[f"Its process {ending}, twice."]), {})


def dismiss(token: str) -> None:
    """End that sweep's processes on this host."""
    with _lock:
        _dismissed.add(token)
        leaving = [_workers.pop(key) for key in list(_workers) if key[0] == token]
    for worker in leaving:
        worker.process.hang_up()
    for worker in leaving:
        worker.close()


def digests(names: list[str]) -> Digests:
    """The digests of those files, as this host has them."""
    return {name: reads.digest(name) for name in names}


def _worker_of_this_thread(brief: Brief) -> _Worker:
    key = brief.token, threading.get_ident()
    with _lock:
        if brief.token in _dismissed:
            raise TestbedError("the sweep has ended. Run the same command to resume it.")
        if key not in _workers or _workers[key].process.has_ended:
            _workers[key] = _Worker(brief, next(_numbers) == 0)
        return _workers[key]


def _serve(parent: Connection, brief: Brief, scratch: Path, is_first: bool) -> None:
    with closing(Labs(brief.mode, brief.keys)) as labs:
        try:
            child.stop_on_hang_up(parent)
            _prepare(brief, is_first)
            _run_jobs(parent, brief, labs, reads.Reads(scratch / "reads"))
        finally:
            process.ignore_signals()  # Closing may be what turns a transmitter off.


def _prepare(brief: Brief, is_first: bool) -> None:
    if identity.whole_code() != brief.code:
        raise TestbedError(
            f"a worker runs other code ({identity.whole_code()}) than this sweep ({brief.code}). "
            "Give both the same, and run the sweep again."
        )
    with suppress(OSError):  # Another host may lack it.
        os.chdir(brief.working_folder)
    jit.log.disabled = not is_first  # All compile at once, and one says so.
    compiled_fit()
    if brief.afresh:
        simulate(None, frames=1, seed=0)  # Now, so that no trial's time includes what this loads.
    process.settle()


def _run_jobs(parent: Connection, brief: Brief, labs: "Labs", watch: reads.Reads) -> None:
    child.send(parent, True)
    while True:
        job: Job = parent.recv()
        began_s = time.monotonic()
        seeding.seed_for_files(job.seed, BASESTATION)
        imports.adopt(brief.users_code, brief.afresh)
        seeding.seed_for_trial(job.seed, BASESTATION)
        result = replace(job.measure(labs.run), seconds=round(time.monotonic() - began_s, 6))
        child.send(parent, Measured(result, watch.take()))


class Labs:
    """Runs a request on the lab that it asks for. Boards stay open from one trial to the next."""

    def __init__(self, mode: Mode = Mode.SIMULATE, keys: Path | None = None) -> None:
        self._mode, self._keys = mode, keys
        self._stack = ExitStack()
        self._open: AnyLab | None = None

    def run(self, request: RoundOptions, config: LabConfig | None) -> Trial:
        """A `RunTrial`."""
        assert config
        lab = FastLab(config, request.coherent) if request.fast else self._whole(config)
        plan = resolve(request, config)
        record = plan.new_trial(config, lab.abilities)
        trial = TrialRun(lab, plan, record, lambda _: None, wants_verdicts=not request.fast).run()
        if trial.state != "done" or not lab.abilities.has_boards:
            self.close()
        return trial

    def close(self) -> None:
        """Let go of the radios."""
        self._open = None
        self._stack.close()

    def _whole(self, config: LabConfig) -> AnyLab:
        from basestation.lab.lab import Lab  # The fast lab has no use for all that this loads.

        if self._open is None or self._open.config != config:
            self.close()
            lab = Lab(config, self._mode, self._keys, share_processes=self._mode == Mode.SIMULATE)
            if missing := self._stack.enter_context(lab).wait_for(list(config.nodes)):
                raise TestbedError(f"{missing[0].name} is offline. Run `testbed doctor`.")
            self._open = lab
        return self._open
