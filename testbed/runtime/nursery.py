"""Processes for users' code, which start in milliseconds and yet as a new Python would.

Each is forked from a nursery that has imported our modules and NumPy, and has run nothing of a
user's. So no generator, thread or model is there to be inherited, and libraries that cannot
survive a fork, such as OpenMP and CUDA, are loaded only after it.
"""

import atexit
import gc
import math
import os
import select
import signal
import socket
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from multiprocessing.connection import Connection
from multiprocessing.reduction import recv_handle, send_handle
from typing import Any

from testbed.runtime import child, process

_GRACE_S = 5.0
"""For a fork to close its files and end, once its owner has hung up."""
_LOOK_S = 0.02


@dataclass(frozen=True)
class _Born:
    pid: int


@dataclass(frozen=True)
class _Ended:
    status: int


class Fork:
    """The owner's hold on one such process."""

    def __init__(self, job: str, connection: Connection) -> None:
        self._job = job
        self._connection = connection
        self._pid: int | None = None
        self._ending: str | None = None

    def send(self, message: object) -> None:
        """If the process has ended, `receive` will say so."""
        with suppress(OSError):
            child.send(self._connection, message)

    def receive(self, timeout_s: float) -> Any:
        """Its next message. Raises TimeoutError, or child.Lost once it has ended."""
        while self._ending is None:
            if not self._connection.poll(timeout_s):
                raise TimeoutError
            try:
                message = self._connection.recv()
            except (EOFError, OSError):
                self._ending = "ended"
                break
            match message:
                case _Born(pid):
                    self._pid = pid
                case _Ended(status):
                    self._ending = child.in_words(status)
                case _:
                    return message
        raise child.Lost(self._job, self._ending)

    def kill(self) -> None:
        """End it at once, whatever it is doing."""
        with suppress(TimeoutError, child.Lost):
            while True:
                self.receive(0.0)
        if self._pid and self._ending is None:
            with suppress(OSError):
                os.kill(self._pid, signal.SIGKILL)
        self.hang_up()

    def hang_up(self) -> None:
        """Let it end as a script does, which closes the files that it has open."""
        self._connection.close()
        self._ending = self._ending or "was ended"


class Nursery:
    """`prepare` is called there, to load what every fork will need. Any thread may fork."""

    def __init__(self, job: str, prepare: Callable[[], object]) -> None:
        self._job = job
        self._prepare = prepare
        self._process: child.Process | None = None
        self._lock = threading.RLock()

    def start(self) -> child.Process:
        """Start the nursery, unless it is running. This does not wait for it to be ready."""
        with self._lock:
            if self._process is None or self._process.has_ended:
                self._process = child.Process(self._job, _nurse, self._prepare)
            return self._process

    def fork(self, work: Callable[..., object], *arguments: object) -> Fork:
        """Run `work(owner, *arguments)` in a new process, where `owner` is a connection to this."""
        ours, theirs = socket.socketpair()
        with theirs, self._lock, suppress(OSError):  # The Fork then finds its connection closed.
            nursery = self.start()
            send_handle(nursery.connection, theirs.fileno(), nursery.pid)
        fork = Fork(self._job, Connection(ours.detach()))
        fork.send((work, arguments))
        return fork


class _Forks:
    """In the nursery, which keeps each fork's end of its connection, to tell how it ended."""

    def __init__(self) -> None:
        self.descriptors: dict[int, int] = {}
        """By process id."""
        self._deadlines_s: dict[int, float] = {}

    def look_after(self) -> None:
        """Report those that have ended, and kill those that outstay their owners."""
        while self.descriptors and (ended := os.waitpid(-1, os.WNOHANG))[0]:
            pid, status = ended
            descriptor = self.descriptors.pop(pid)
            self._deadlines_s.pop(descriptor, None)
            os.set_blocking(descriptor, False)
            with suppress(OSError), Connection(descriptor) as owner:
                child.send(owner, _Ended(os.waitstatus_to_exitcode(status)))
        hang_ups, now_s = select.poll(), time.monotonic()
        for descriptor in self.descriptors.values():
            hang_ups.register(descriptor, select.POLLHUP)
        for descriptor, _ in hang_ups.poll(0):
            self._deadlines_s.setdefault(descriptor, now_s + _GRACE_S)
        for pid, descriptor in self.descriptors.items():
            if now_s > self._deadlines_s.get(descriptor, math.inf):
                os.kill(pid, signal.SIGKILL)


def _nurse(parent: Connection, prepare: Callable[[], object]) -> None:
    prepare()
    gc.freeze()  # A collection in a fork would write to every page, and so copy it.
    forks = _Forks()
    with suppress(EOFError, OSError, KeyboardInterrupt):
        while True:
            if not parent.poll(_LOOK_S if forks.descriptors else None):
                forks.look_after()
                continue
            descriptor = recv_handle(parent)
            if pid := os.fork():
                forks.descriptors[pid] = descriptor
                continue
            parent.close()
            for others in forks.descriptors.values():
                os.close(others)
            _live(Connection(descriptor))
            raise SystemExit
    while forks.descriptors:
        time.sleep(_LOOK_S)
        forks.look_after()
    os.killpg(0, signal.SIGKILL)  # With any process that a user's code has left behind.


def _live(owner: Connection) -> None:
    """A fork's whole life."""
    for number in process.stop_signals():
        signal.signal(number, signal.SIG_DFL)
    os.set_inheritable(owner.fileno(), False)
    atexit.register(_leave)
    with suppress(EOFError, ConnectionError):
        child.send(owner, _Born(os.getpid()))
        work, arguments = owner.recv()
        work(owner, *arguments)


def _leave() -> None:
    """After the user's own exit handlers. Taking Python down in order would copy every page."""
    process.flush_files()
    os._exit(int(hasattr(sys, "last_value")))  # Python keeps an uncaught exception there.
