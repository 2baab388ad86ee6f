"""Keep a process running."""

import threading
from collections.abc import Callable
from contextlib import closing
from typing import Any

from testbed.errors import TestbedError
from testbed.runtime.child import Process

_POLL_S = 0.2
_REST_S = 1.0
"""Between two starts. Each takes a core for about as long."""


class Watch:
    """Calls `start` on a thread of its own, and again whenever that process has ended.

    `on_news` gets each of its messages, and None several times a second while there is none. It
    may raise a TestbedError to have the process killed. `on_end` gets what ended it, once it is
    gone.
    """

    def __init__(
        self,
        start: Callable[[], Process],
        on_news: Callable[[Any], object] = bool,
        on_end: Callable[[TestbedError], object] = bool,
    ) -> None:
        self._start = start
        self._on_news = on_news
        self._on_end = on_end
        self._stop = threading.Event()
        self._process: Process | None = None
        self._thread = threading.Thread(target=self._keep_running, name="watch", daemon=True)
        self._thread.start()

    def restart(self) -> None:
        """Kill the process, so that it is started again."""
        if self._process:
            self._process.kill()

    def stop(self) -> None:
        """Have it end in order and for good, and do not wait."""
        self._stop.set()

    def close(self) -> None:
        """Have it end in order and for good, and wait until it has."""
        self.stop()
        self._thread.join()

    def _keep_running(self) -> None:
        while not self._stop.is_set():
            try:
                with closing(self._start()) as self._process:
                    self._follow(self._process)
            except TestbedError as error:
                self._on_end(error)
                self._stop.wait(_REST_S)

    def _follow(self, process: Process) -> None:
        while not self._stop.is_set():
            try:
                message = process.receive(_POLL_S)
            except TimeoutError:
                message = None
            try:
                self._on_news(message)
            except TestbedError:
                process.kill()
                raise
