"""Our other processes. Each ends when its parent closes it or dies, however that happens."""

import pickle
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from contextlib import closing, suppress
from multiprocessing.connection import Connection
from typing import Any, Protocol

from testbed.errors import RadioError, TestbedError
from testbed.runtime import process, spawn

GRACE_S = 10.0
"""How long a process may take to end, once its parent has hung up."""
_PATIENCE_S = 120.0
"""For any one call. The slowest is opening a USRP whose FPGA must be loaded."""
_START = "import sys; sys.path[:] = sys.argv[1:-1]; from testbed.runtime.child import main; main()"


class Lost(RadioError):
    """A process has ended, or has been ended because it did not answer."""

    def __init__(self, job: str, ending: str) -> None:
        super().__init__(job, ending)
        self.job, self.ending = job, ending

    def __str__(self) -> str:
        return f"the {self.job} process {self.ending}. See any error above."


class Process:
    """Runs `work(parent, *arguments)` in a new process, where `parent` is a connection to this.

    `job` names it in `ps` and in errors. A TestbedError there is raised by `receive` here.
    """

    def __init__(self, job: str, work: Callable[..., object], *arguments: object) -> None:
        self._job = job
        flags = [*["-E"] * sys.flags.ignore_environment, "-X", f"testbed-{job}"]
        # It is given our module search path, since a deployed agent's code is not installed.
        folders = process.without_working_folder(sys.path)
        self._spawned = spawn.Spawned([*flags, "-c", _START, *folders])
        self._process, self.connection = self._spawned.process, self._spawned.connection
        self.pid = self._process.pid
        self.send((work, arguments))

    @property
    def has_ended(self) -> bool:
        """Whether it has exited, or has been killed."""
        return self._process.poll() is not None

    def send(self, message: object) -> None:
        """If the process has ended, `receive` will say so."""
        with suppress(OSError):
            send(self.connection, message)

    def receive(self, timeout_s: float) -> Any:
        """Its next message. Raises TimeoutError, or Lost once it has ended."""
        deadline = time.monotonic() + timeout_s
        # A process that it has forked may hold the connection open after its end.
        while not (self.connection.closed or self._spawned.is_readable(0.1) or self.has_ended):
            if time.monotonic() > deadline:
                raise TimeoutError
        try:
            if self.connection.closed or not self._spawned.is_readable(0):
                raise EOFError
            message = self.connection.recv()
        except (EOFError, OSError):
            self.close()
            raise Lost(self._job, in_words(self._process.returncode)) from None
        if isinstance(message, TestbedError):
            raise message
        return message

    def hang_up(self) -> None:
        """Tell it to end, and do not wait."""
        self._spawned.hang_up()

    def kill(self) -> None:
        """End it at once, with whatever a user's code has started there. Any thread may."""
        self._spawned.kill()
        self._process.wait()

    def close(self, grace_s: float = GRACE_S) -> None:
        """Hang up, and wait until it has ended. Safe to call twice."""
        if self.connection.closed and self._process.returncode is not None:
            return
        self.hang_up()
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(grace_s)
        self.kill()


class Closable(Protocol):
    """What a Child holds."""

    def close(self) -> None:
        """Let go of everything."""


class Child(Process):
    """The object `make(*arguments)`, in a process of its own."""

    def __init__(self, job: str, make: Callable[..., Closable], *arguments: object) -> None:
        super().__init__(job, _serve_calls, make, arguments)
        try:
            self._answer(_PATIENCE_S)
        except BaseException:
            self.close()
            raise

    def call(self, method: str, *arguments: object, patience_s: float = _PATIENCE_S) -> Any:
        """Call a method of the object. If that outlasts our patience, the process is ended."""
        self.send((method, arguments))
        return self._answer(patience_s)

    def _answer(self, patience_s: float) -> Any:
        try:
            return self.receive(patience_s)
        except TimeoutError:
            self.close(grace_s=1.0)
            raise Lost(self._job, f"gave no answer for {patience_s:g} s") from None


def send(connection: Connection, message: object) -> None:
    """`Connection.send` sets up a pickler of its own each time, and copies arrays twice."""
    connection.send_bytes(pickle.dumps(message, pickle.HIGHEST_PROTOCOL))


def on_hang_up(parent: Connection, act: Callable[[], object]) -> None:
    """In the new process: have a thread call `act` once the parent has hung up or died."""

    def wait_and_act() -> None:
        spawn.wait_for_hang_up(parent)
        act()

    threading.Thread(target=wait_and_act, name="hang-up", daemon=True).start()


def stop_on_hang_up(parent: Connection) -> None:
    """In the new process: take a hang-up for a stop signal."""
    on_hang_up(parent, spawn.interrupt_self)


def main() -> None:
    """The new process's side."""
    process.prepare()
    process.interrupt_on_signals()
    parent = spawn.connect_to_parent(sys.argv[-1])
    on_hang_up(parent, _end_after_grace)
    with suppress(EOFError, ConnectionError, KeyboardInterrupt):
        try:
            work, arguments = parent.recv()
            work(parent, *arguments)
        except TestbedError as error:
            send(parent, error)


def _end_after_grace() -> None:
    """The parent may be dead, and then nobody else would end work that hangs."""
    time.sleep(GRACE_S)
    spawn.kill_self()


def _serve_calls(parent: Connection, make: Callable[..., Closable], arguments: Any) -> None:
    with closing(make(*arguments)) as held:
        try:
            process.settle()
            send(parent, None)
            while True:
                method, arguments = parent.recv()
                try:
                    send(parent, getattr(held, method)(*arguments))
                except TestbedError as error:
                    send(parent, error)
        finally:
            process.ignore_signals()  # Closing may be what turns a transmitter off.


def in_words(status: int) -> str:
    """How a process with that exit status ended."""
    if status > 0xFFFF:  # Windows lists the causes of a crash by such codes.
        return f"exited with status 0x{status:X}"
    if status >= 0:
        return f"exited with status {status}"
    name = next((known.name for known in signal.Signals if known == -status), f"signal {-status}")
    return f"was killed by {name}" + ", as happens when memory runs out" * (name == "SIGKILL")
