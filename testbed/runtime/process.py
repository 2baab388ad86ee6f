"""What each of our processes sets up before it starts work. Imports nothing heavy."""

import atexit
import gc
import io
import math
import os
import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from types import FrameType

TIGHT_TURNAROUND_S = 0.1
"""On a busy host, an ordinary thread now and then falls about this far behind."""
_LOWEST_PRIORITY, _STREAMS_PRIORITY = 1, 2
"""On Linux's real-time scale."""


def prepare() -> None:
    """Call before NumPy is imported."""
    # The matrices are small, and a lab's processes already share the cores.
    for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
    # A busy thread would otherwise keep the radio's thread waiting for 5 ms at a time.
    sys.setswitchinterval(0.0005)
    # Once glibc has freed a block this large, it stops handing smaller ones back to the kernel,
    # which would fault in every temporary array afresh.
    bytes(8 << 20)
    # A last collection over NumPy and pydantic would add a tenth to a short process's time.
    atexit.register(gc.freeze)
    if sys.platform == "win32":
        # Output to a pipe or a file would be in a legacy code page, which JSON does not allow and
        # which lacks most characters, and its lines would end in CR LF.
        for stream in (sys.stdout, sys.stderr):
            if isinstance(stream, io.TextIOWrapper):
                stream.reconfigure(encoding="utf-8", errors="backslashreplace", newline="\n")
    else:
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        with suppress(ValueError, OSError):  # A large lab has four sockets a node.
            resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(hard, 16384)), hard))


def expect_many_threads() -> None:
    """For threads that have no deadline. Each that waits for Python's lock wakes this often."""
    sys.setswitchinterval(0.1)


def settle() -> None:
    """Call once start-up is over. A collection over all that it loaded would take 25 ms or more."""
    gc.freeze()


def flush_files() -> None:
    """Write out the files that users' code has left open, but for those that `settle` has frozen.

    At exit Python may drop their buffers, since it frees a cycle of objects in no fixed order.
    """
    for each in gc.get_objects():
        if type(each) in (io.TextIOWrapper, io.BufferedWriter, io.BufferedRandom):
            with suppress(OSError, ValueError):  # It may be closed.
                each.flush()


def hurry() -> None:
    """Let this thread, and those that it starts, run ahead of ordinary ones, if that is allowed.

    Without it, a thread that wakes on a busy core waits some milliseconds for its turn.
    """
    if not _take_priority(_STREAMS_PRIORITY):
        _take_priority(_LOWEST_PRIORITY)


@contextmanager
def hurrying_behind_streams() -> Iterator[None]:
    """Give this thread alone real-time priority, but only if streams may have a higher one."""
    if not _take_priority(_STREAMS_PRIORITY):
        yield
        return
    only_this = os.SCHED_RESET_ON_FORK
    os.sched_setscheduler(0, os.SCHED_RR | only_this, os.sched_param(_LOWEST_PRIORITY))
    try:
        yield
    finally:
        os.sched_setscheduler(0, os.SCHED_OTHER | only_this, os.sched_param(0))


def _take_priority(priority: int) -> bool:
    """Returns whether that was allowed. Only root may take a thread's flag off again."""
    try:
        flag = os.sched_getscheduler(0) & os.SCHED_RESET_ON_FORK
        os.sched_setscheduler(0, os.SCHED_RR | flag, os.sched_param(priority))
    except (AttributeError, OSError):
        return False
    return True


def unhindered_seconds() -> float:
    """A clock that stands while this thread waits for a core, as on a host of its own it would not.

    Linux counts that wait in nanoseconds: Documentation/scheduler/sched-stats.rst.
    """
    waited_ns = 0
    with suppress(OSError):
        waited_ns = int(Path("/proc/thread-self/schedstat").read_bytes().split()[1])
    return time.monotonic() - waited_ns / 1e9


def usable_cores() -> int:
    """Those that this process may use: a batch system or a container may allow fewer than all."""
    cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
    with suppress(OSError, ValueError):
        quota, period = map(int, Path("/sys/fs/cgroup/cpu.max").read_text().split())
        return min(cores, math.ceil(quota / period))
    return cores


def without_working_folder(folders: list[str]) -> list[str]:
    """A module search path in which a user's `signal.py` cannot stand in for Python's own."""
    ours = Path(__file__).resolve().parents[2]
    try:
        here = Path.cwd()
    except FileNotFoundError:
        return [folder for folder in folders if folder]
    resolved = (Path(folder).resolve() for folder in folders)
    return [str(folder) for folder in resolved if folder != here or folder == ours]


def stop_with_input() -> None:
    """Take the end of standard input for a stop signal."""

    def wait() -> None:
        while os.read(0, 4096):
            pass
        os.kill(os.getpid(), signal.SIGTERM)

    threading.Thread(target=wait, daemon=True).start()


def stop_signals() -> list[signal.Signals]:
    """The signals that ask a process to end."""
    names = ("SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT")
    found = [getattr(signal, name) for name in names if hasattr(signal, name)]
    # Under nohup, a hang-up is meant to be ignored.
    return [n for n in found if n.name != "SIGHUP" or signal.getsignal(n) != signal.SIG_IGN]


def ignore_signals() -> None:
    """For a process that is on its way out, and must not be interrupted again."""
    for number in stop_signals():
        signal.signal(number, signal.SIG_IGN)


def interrupt_on_signals() -> None:
    """Treat every stop signal as Ctrl-C, so that transmitters are turned off on the way out."""

    def interrupt(_number: int, _frame: FrameType | None) -> None:
        ignore_signals()
        raise KeyboardInterrupt

    for number in stop_signals():
        signal.signal(number, interrupt)
