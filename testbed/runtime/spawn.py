"""All that differs between operating systems in starting, hearing and ending a process.

Both halves have the same names. child.py builds on them, and nothing else should.
"""

import os
import signal
import subprocess
import sys
import time
from contextlib import suppress
from multiprocessing import Pipe
from multiprocessing.connection import Connection

_LOOK_S = 0.1

if sys.platform != "win32":
    import select

    class Spawned:
        """A new Python with those arguments. The last that it gets is for `connect_to_parent`."""

        def __init__(self, arguments: list[str]) -> None:
            self.connection, theirs = Pipe()
            with theirs:
                # A session of its own keeps Ctrl-C from it, so that a trial can still end in order.
                self.process = subprocess.Popen(
                    [sys.executable, *arguments, str(theirs.fileno())],
                    stdin=subprocess.DEVNULL,
                    stdout=subprocess.DEVNULL,
                    pass_fds=[theirs.fileno()],
                    start_new_session=True,
                )
            self._readable = select.poll()
            self._readable.register(self.connection, select.POLLIN)

        def is_readable(self, within_s: float) -> bool:
            """Whether a message has come, or the other end has closed."""
            return bool(self._readable.poll(1000 * within_s))

        def hang_up(self) -> None:
            """Close the connection. Another thread may be waiting on it."""
            self.connection.close()

        def kill(self) -> None:
            """With every process that it has started."""
            with suppress(OSError):
                os.killpg(self.process.pid, signal.SIGKILL)

    def connect_to_parent(argument: str) -> Connection:
        """In the new process. Those that it starts do not inherit the connection."""
        os.set_inheritable(int(argument), False)
        return Connection(int(argument))

    def wait_for_hang_up(parent: Connection) -> None:
        """Messages are left for another thread to read."""
        watch = select.poll()
        watch.register(parent, select.POLLHUP)
        # On macOS one call of poll watches only until the next message comes.
        timeout_ms = None if sys.platform == "linux" else 1000
        while not watch.poll(timeout_ms):
            time.sleep(_LOOK_S)

    def interrupt_self() -> None:
        """Send this process a stop signal, from any thread."""
        os.kill(os.getpid(), signal.SIGTERM)

    def kill_self() -> None:
        """With every process that this one has started."""
        os.killpg(0, signal.SIGKILL)

else:
    import _winapi
    import threading
    from multiprocessing.connection import PipeConnection
    from typing import cast

    from testbed.runtime.windows_job import Job

    class Spawned:
        """The connection is a named pipe, and a job stands for the process group."""

        def __init__(self, arguments: list[str]) -> None:
            ours, theirs = Pipe()
            self.connection = cast(Connection, ours)
            with theirs:
                os.set_handle_inheritable(theirs.fileno(), True)
                # In a virtual environment, sys.executable only launches the interpreter, which
                # would escape the job. This starts the interpreter just as that launcher does.
                self.process = subprocess.Popen(
                    [vars(sys)["_base_executable"], *arguments, str(theirs.fileno())],
                    env=os.environ | {"__PYVENV_LAUNCHER__": sys.executable},
                    stdin=subprocess.DEVNULL,
                    stdout=subprocess.DEVNULL,
                    startupinfo=subprocess.STARTUPINFO(
                        lpAttributeList={"handle_list": [theirs.fileno()]}
                    ),
                    creationflags=subprocess.CREATE_NEW_PROCESS_GROUP,  # It then ignores Ctrl-C.
                )
            self._job = Job(self.process.pid)
            self._waiting, self._is_hanging_up = threading.Lock(), False

        def is_readable(self, within_s: float) -> bool:
            """Whether a message has come, or the other end has closed."""
            with self._waiting:
                if self._is_hanging_up:
                    self.connection.close()
                try:
                    return self.connection.poll(within_s)
                except OSError:
                    return True

        def hang_up(self) -> None:
            """Close the connection between two waits, since each cancels its read by the handle."""
            self._is_hanging_up = True
            with self._waiting:
                self.connection.close()

        def kill(self) -> None:
            """With every process that it has started."""
            self._job.kill()

    def connect_to_parent(argument: str) -> Connection:
        """In the new process. Those that it starts do not inherit the connection."""
        os.set_handle_inheritable(int(argument), False)
        return cast(Connection, PipeConnection(int(argument)))

    def wait_for_hang_up(parent: Connection) -> None:
        """A pipe shows that only once its messages have been read, by another thread."""
        with suppress(OSError):
            while True:
                _winapi.PeekNamedPipe(parent.fileno())
                time.sleep(_LOOK_S)

    def interrupt_self() -> None:
        """No other signal wakes a main thread that sleeps, or waits for a message."""
        signal.raise_signal(signal.SIGINT)

    def kill_self() -> None:
        """The parent's job ends the processes that this one has started."""
        os._exit(1)
