"""An experiment's payload and symbols in each kind of frame: docs/reference/air-interface.md."""

import struct
from collections.abc import Iterable, Iterator

from testbed.errors import InputError
from testbed.experiments.interface import Request
from testbed.link.frame import MAX_PAYLOAD_BYTES, Kind
from testbed.link.window import GUARD_SYMBOLS

COHERENT_PAYLOAD_BYTES = 16
"""Makes any frame at least 512 symbols long."""
RELAY_SYMBOLS = 512
_HEADER = struct.Struct(">HH")
"""The reply's symbols, and the length of the experiment's own bytes."""


def as_requests(payloads: Iterable[bytes | Request], reply_symbols: int) -> Iterator[Request]:
    """The arguments of `air.rounds`, taken one at a time."""
    if isinstance(payloads, bytes | str | int):
        raise InputError("rounds takes many payloads. Give a list, as in [payload] * 100.")
    return (p if isinstance(p, Request) else Request(p, reply_symbols) for p in payloads)


def pause_symbols(kind: Kind) -> int:
    """The silence between an ACK and its symbols, which leaves a decoder the window's guard."""
    return 8 if kind == Kind.RELAY else GUARD_SYMBOLS


def wrap(kind: Kind, payload: bytes, reply_symbols: int, coherent: bool) -> bytes:
    """The frame's payload. The older kinds have no fields in it, and are never too short."""
    if kind != Kind.EXPERIMENT:
        return payload
    if len(payload) > (most := MAX_PAYLOAD_BYTES - _HEADER.size):
        raise InputError(
            f"a payload of {len(payload)} bytes is over the limit of {most}. Split it among "
            "several rounds."
        )
    fields = _HEADER.pack(reply_symbols, len(payload)) + payload
    return fields.ljust(COHERENT_PAYLOAD_BYTES * coherent, b"\0")


def unwrap(kind: Kind, payload: bytes) -> tuple[bytes, int] | None:
    """The experiment's own bytes and the reply's symbols, or None if the payload is not valid."""
    if kind != Kind.EXPERIMENT:
        return payload, RELAY_SYMBOLS * (kind == Kind.RELAY)
    if len(payload) < _HEADER.size:
        return None
    reply_symbols, length = _HEADER.unpack_from(payload)
    own = payload[_HEADER.size :][:length]
    return (own, reply_symbols) if len(own) == length else None
