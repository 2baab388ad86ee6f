"""Boards on one host take turns to open."""

import errno
import socket
import time
from collections.abc import Iterator
from contextlib import contextmanager

from testbed.errors import RadioError

MAX_WAIT_S = 45.0
"""The longest wait for a turn. With the opening itself, it must fit a streaming process's start."""
_POLL_S = 0.01
_NAME = "\0collision-testbed-opening"
"""Linux gives an abstract socket's name to one holder among all users, and frees it on death."""


class NoTurn(RadioError):
    """Other boards took all the time. Nothing is known to be wrong with this one."""


@contextmanager
def take_turn() -> Iterator[None]:
    """Wait until no other process or thread is inside."""
    deadline = time.monotonic() + MAX_WAIT_S
    with socket.socket(socket.AF_UNIX) as token:
        while _is_taken(token):
            if time.monotonic() > deadline:
                raise NoTurn(
                    f"other boards on this host have been opening for {MAX_WAIT_S:g} s. Try "
                    "again, or stop the testbed program that hangs."
                )
            time.sleep(_POLL_S)
        yield


def _is_taken(token: socket.socket) -> bool:
    try:
        token.bind(_NAME)
    except OSError as error:  # A system without such names has no turns.
        return error.errno == errno.EADDRINUSE
    return False
