"""What this host's operating system rules out."""

import sys

from testbed.errors import TestbedError


def refuse_windows(what: str, instead: str = "") -> None:
    """On Windows, raise a TestbedError of one line that says that `what` needs Linux.

    `instead` is a whole sentence about what does work there, such as "Or add --fast.".
    """
    if sys.platform == "win32":
        raise TestbedError(f"{what} needs Linux. On Windows, run it in WSL. {instead}".rstrip())
