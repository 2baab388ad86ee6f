"""What needs Linux, and how Windows' pipes and consoles differ."""

import errno
import sys
from typing import TextIO

from testbed.errors import TestbedError


def refuse_windows(what: str, instead: str = "") -> None:
    """On Windows, raise a TestbedError of one line that says that `what` needs Linux.

    `instead` is a whole sentence about what does work there, such as "Or add --fast.".
    """
    if sys.platform == "win32":
        raise TestbedError(f"{what} needs Linux. On Windows, run it in WSL. {instead}".rstrip())


def is_windows_console(stream: TextIO) -> bool:
    """Only Python's own stream can write to one. Bytes of UTF-8 would show as other characters."""
    return sys.platform == "win32" and stream.isatty()


def is_broken_pipe(error: OSError) -> bool:
    """Whether a write failed because its reader has gone. Windows calls that a bad argument."""
    is_as_on_windows = error.errno == errno.EINVAL and error.filename is None
    return isinstance(error, BrokenPipeError) or (sys.platform == "win32" and is_as_on_windows)
