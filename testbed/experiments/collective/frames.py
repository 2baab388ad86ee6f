"""What these rounds carry, as an experiment's own bytes. docs/reference/sums.md has the steps."""

import struct
from enum import IntEnum
from typing import NamedTuple

MARK = bytes.fromhex("9d3c71e6a80f52b4")
"""Begins each payload. It is random, so that no user's begins so by chance."""
_HEAD = struct.Struct(">8sIB")


class Step(IntEnum):
    """What a frame is for. Its body has the layout of that name, or is a `Parcel`, or is empty."""

    PARCEL = 0
    RECEIVE = 1
    CONTRIBUTE = 2
    OUTLIERS = 3
    PIECE = 4
    ROLL = 5


SLOTS = struct.Struct(">HB")
"""Begins the body of a frame that asks for bytes: how many, and how often each bit is repeated."""
RECEIVE = struct.Struct(">f")
"""The seconds that the method may take."""
CONTRIBUTE = struct.Struct(">fI?I")
"""Those seconds, the length, whether it is complex, and the number of the last broadcast or 0."""
OUTLIERS = struct.Struct(">I")
"""The first byte that is wanted."""
PIECE = struct.Struct(">Id")
"""The first symbol that is wanted, and the value that a symbol of 1 stands for."""


class State(IntEnum):
    """How far a node has got with its method. This is the first byte that it reports."""

    WORKING = 1
    DONE = 2
    FAILED = 3
    TOO_SLOW = 4
    LACKS_MESSAGE = 5


SUMMARY = struct.Struct(">BHddI")


class Summary(NamedTuple):
    """What a node reports for a sum: how many symbols its phase holds for, and its numbers' sizes.

    `rms` is that of its symbols. Its `outliers` are sent apart, as shares of the `peak`.
    """

    state: int
    holds_symbols: int = 0
    rms: float = 0.0
    peak: float = 0.0
    outliers: int = 0


def pack(call: int, step: Step, body: bytes) -> bytes:
    """A trial's broadcasts and sums are numbered together, from 1."""
    return _HEAD.pack(MARK, call, step) + body


def unpack(payload: bytes) -> tuple[int, Step, bytes]:
    """The inverse of `pack`. Raises struct.error or ValueError for what it cannot have made."""
    _, call, step = _HEAD.unpack_from(payload)
    return call, Step(step), payload[_HEAD.size :]
