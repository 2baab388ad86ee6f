"""What runs a board's streams: a thread for each task, so that none waits for another."""

import threading
import time
import traceback
from collections.abc import Callable, Mapping
from queue import Empty, SimpleQueue
from typing import Protocol

from testbed.enums import StrEnum
from testbed.errors import RadioError

WAIT_S = 0.1
"""The longest that `Pump.wait` takes."""


class Task(StrEnum):
    """The jobs that keep a board going."""

    RECEIVE = "receive"
    TRANSMIT = "transmit"
    STATUS = "status"


Step = Callable[[], float]
"""Does a task once, and returns the seconds until it is due again."""


class Pump(Protocol):
    """A clock, and a way to run tasks by it. Emulation in virtual time brings its own."""

    def now(self) -> float:
        """Seconds, from any origin."""

    def start(self, steps: Mapping[Task, Step]) -> None:
        """Repeat each step from now on."""

    def wake(self, task: Task) -> None:
        """Make that task due at once."""

    def wait(self, ready: Callable[[], bool]) -> None:
        """Return once `ready` holds, or after a moment. Raises what a step has raised."""

    def stop(self) -> None:
        """Return once no step is running, and none will."""


class _Bell:
    """An event that clears itself when heard, at a tenth of the cost of `threading.Event`."""

    def __init__(self) -> None:
        self._rings: SimpleQueue[None] = SimpleQueue()

    def ring(self) -> None:
        if self._rings.empty():
            self._rings.put(None)

    def wait(self, timeout_s: float) -> bool:
        try:
            self._rings.get(timeout=timeout_s)
        except Empty:
            return False
        return True


class ThreadedPump:
    """The wall clock, and real threads."""

    def __init__(self) -> None:
        self._threads: list[threading.Thread] = []
        self._alarms = {task: _Bell() for task in Task}
        self._received = _Bell()
        self._stopping = False
        self._failure: Exception | None = None

    def now(self) -> float:
        return time.monotonic()

    def start(self, steps: Mapping[Task, Step]) -> None:
        for task, step in steps.items():
            thread = threading.Thread(target=self._repeat, args=(task, step), name=task)
            thread.start()
            self._threads.append(thread)

    def wake(self, task: Task) -> None:
        self._alarms[task].ring()

    def wait(self, ready: Callable[[], bool]) -> None:
        ends_s = self.now() + WAIT_S
        while (
            not self._failure and not ready() and self._received.wait(max(ends_s - self.now(), 0))
        ):
            pass
        if self._failure:
            raise self._failure

    def stop(self) -> None:
        self._stopping = True
        for alarm in self._alarms.values():
            alarm.ring()
        for thread in self._threads:
            thread.join()
        self._failure = None  # Its traceback would keep the device and this pump alive.

    def _repeat(self, task: Task, step: Step) -> None:
        try:
            while not self._stopping and not self._failure:
                pause_s = step()
                if task == Task.RECEIVE:
                    self._received.ring()
                if pause_s:
                    self._alarms[task].wait(pause_s)
        except Exception as error:
            if isinstance(error, RadioError):
                traceback.clear_frames(error.__traceback__)  # They would keep the device open.
            self._failure = self._failure or error
            self._received.ring()
