"""Put a name before each line that this process prints, since many nodes share one terminal."""

import io
import os
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from _typeshed import ReadableBuffer

_STANDARD_ERROR = 2


class _NamedLines(io.RawIOBase):
    """Each line goes out in one write, so that those of two processes cannot mix."""

    name = "<stderr>"

    def __init__(self, name: str) -> None:
        self._prefix = f"{name}: ".encode()
        self._unfinished = b""

    def writable(self) -> bool:
        return True

    def fileno(self) -> int:
        return _STANDARD_ERROR

    def write(self, data: "ReadableBuffer", /) -> int:
        *lines, self._unfinished = (self._unfinished + bytes(data)).split(b"\n")
        for line in lines:
            with suppress(OSError):  # A terminal that has closed must not cost a reply.
                os.write(_STANDARD_ERROR, self._prefix + line + b"\n")
        return memoryview(data).nbytes

    def finish_line(self) -> None:
        if self._unfinished:
            self.write(b"\n")


def print_as(name: str) -> Callable[[], None]:
    """From now on, and all to standard error. Returns what ends a line that was left open."""
    lines = _NamedLines(name)
    stream = io.TextIOWrapper(lines, "utf-8", "backslashreplace", write_through=True)
    sys.stdout = sys.stderr = stream
    return lines.finish_line
