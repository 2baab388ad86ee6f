"""Two processes that call each other's methods, also while they wait for an answer."""

import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from testbed.errors import Cancelled, TestbedError


@dataclass(frozen=True)
class _Call:
    method: str
    arguments: tuple[object, ...]


@dataclass(frozen=True)
class _Answer:
    value: object = None
    error: BaseException | None = None


class Peer:
    """One end. The other calls the methods of `served`, and is given our own errors from them.

    Calls nest as they would in one process. A thread keeps the line until its call has returned.
    """

    def __init__(
        self, send: Callable[[object], None], receive: Callable[[], object], served: object
    ) -> None:
        self._send = send
        self._receive = receive
        self._served = served
        self._line = threading.RLock()

    def call(self, method: str, *arguments: object) -> Any:
        """Of what the other end serves."""
        with self._line:
            self._send(_Call(method, arguments))
            while isinstance(message := self._receive(), _Call):
                self._send(self._answer(message))
        assert isinstance(message, _Answer)
        if message.error:
            raise message.error
        return message.value

    def serve(self) -> None:
        """Answer calls until `receive` raises. Any thread may call back during one."""
        self._line.acquire()
        while isinstance(call := self._receive(), _Call):
            self._line.release()
            answer = self._answer(call)
            self._line.acquire()
            self._send(answer)

    def _answer(self, call: _Call) -> _Answer:
        try:
            return _Answer(getattr(self._served, call.method)(*call.arguments))
        except (TestbedError, Cancelled) as error:
            return _Answer(error=error)
