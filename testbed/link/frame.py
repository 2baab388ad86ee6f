"""The broadcast frame as bytes. docs/reference/air-interface.md is the specification."""

import binascii
import struct
import zlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property, lru_cache
from itertools import pairwise
from typing import NamedTuple

from testbed.codes import code_name, code_number
from testbed.codes.book import MAX_RECEIVERS
from testbed.codes.keystream import cover_for
from testbed.defaults import FrameCode

AIR_VERSION = 3
_RANGE_VERSION = 3
_LIST_VERSIONS: dict[FrameCode, int] = {"plain": 1, "coded": 2, "robust": 2}
"""A frame that lists its receivers has the version that brought its frame code."""
MAX_PAYLOAD_BYTES = 4096
MAX_ADDRESS = 0x7FFF
MAX_CORRECTIONS = 64
"""The most entries that a frame with a range may have."""
ADVANCE_STEPS_PER_SYMBOL, PHASE_STEPS_PER_CYCLE = 64, 256
MAX_ADVANCE_SYMBOLS = 0x7FFF / ADVANCE_STEPS_PER_SYMBOL

_HEADER = struct.Struct(">BBHIIBBIIHH")
_RANGE = struct.Struct(">IHB")
"""The trial's mark, the first address, and the number of entries."""
_CRC_BYTES, _LONGEST_ENTRY = 4, 6
HEADER_BYTES = _HEADER.size + 2
MAX_FRAME_BYTES = HEADER_BYTES + _LONGEST_ENTRY * MAX_RECEIVERS + MAX_PAYLOAD_BYTES + _CRC_BYTES
_MUTE = 0x8000
_HAS_ADVANCE, _HAS_LEVEL, _HAS_PHASE, _HAS_LEFT_OUT, _HAS_MUTED = 1, 2, 4, 8, 16


class FrameError(ValueError):
    """The bytes are not a frame that this version understands."""


class Kind(IntEnum):
    """What happens one turnaround after the frame."""

    ROUND = 0
    """The receivers send their ACKs."""
    SLOT = 1
    """The air is kept clear for `ack_symbols`, for radios that must hear themselves."""
    FILE = 2
    """The payload is part of a file, and the receivers that could use it send their ACKs."""
    RELAY = 3
    """Two receivers send their ACKs as pilots, each followed by a block of bits."""
    EXPERIMENT = 4
    """The receivers do as the experiment says that the control plane has named for this nonce."""


_KINDS = frozenset(Kind)


@dataclass(frozen=True)
class Receiver:
    """One node, with the corrections that it applies to its reply. They are absolute."""

    address: int
    mute: bool = False
    advance_symbols: float = 0.0
    level_db: int = 0
    phase_cycles: float = 0.0


@dataclass(frozen=True)
class Standing:
    """Corrections that nodes keep for as long as frames bear this `mark`, which is one trial's.

    With no `entries` at all, every node's corrections are zero.
    """

    mark: int
    entries: tuple[Receiver, ...] = ()

    @cached_property
    def by_address(self) -> dict[int, Receiver]:
        """The same entries."""
        return {entry.address: entry for entry in self.entries}


@dataclass(frozen=True)
class Frame:
    """A broadcast. A receiver's identifier is its place in `receivers`, counted from 1.

    Without `standing`, the frame lists its receivers, each with its corrections. With it, the
    frame gives them as a range, so that only their `address` and `mute` go on the air.

    If `coherent`, replies continue the frame's carrier phase, plus each node's `phase_cycles`.
    """

    network_id: int
    nonce: int
    sequence: int
    code: str
    ack_symbols: int
    turnaround_symbols: int
    receivers: tuple[Receiver, ...]
    payload: bytes = b""
    kind: Kind = Kind.ROUND
    coherent: bool = False
    frame_code: FrameCode = "plain"
    standing: Standing | None = None

    @property
    def cover(self) -> int:
        """The number of the cover on this frame's ACKs."""
        return cover_for(self.network_id, self.nonce, self.sequence)

    @cached_property
    def identifiers(self) -> dict[int, int]:
        """Each receiver's, by its address."""
        return {receiver.address: place for place, receiver in enumerate(self.receivers, 1)}


class _Header(NamedTuple):
    """In a list, `addresses` counts the receivers, and `length` the payload's bytes.

    In a range, they count the addresses that it spans, and all the bytes between the two CRCs.
    """

    version: int
    kind: int
    network_id: int
    nonce: int
    sequence: int
    code: int
    flags: int
    ack_symbols: int
    turnaround_symbols: int
    addresses: int
    length: int


def fits_a_range(addresses: Sequence[int]) -> bool:
    """Whether a range can name those, and give each the identifier that a list would."""
    ascends = all(one < other for one, other in pairwise(addresses))
    return ascends and _span(addresses) <= MAX_RECEIVERS


def pack(frame: Frame) -> bytes:
    """Header, header CRC, the receivers, payload and CRC-32."""
    flags = _flags(frame)
    if standing := frame.standing:
        addresses = [receiver.address for receiver in frame.receivers]
        if not fits_a_range(addresses) or len(standing.entries) > MAX_CORRECTIONS:
            raise FrameError("receivers out of order, or too many for a range")
        first, count = min(addresses, default=0), _span(addresses)
        body = _RANGE.pack(standing.mark, first, len(standing.entries))
        if flags & _HAS_LEFT_OUT:
            body += _bitmap(set(range(first, first + count)) - set(addresses), first, count)
        if flags & _HAS_MUTED:
            body += _bitmap((r.address for r in frame.receivers if r.mute), first, count)
        body += _pack_entries(standing.entries, flags) + frame.payload
        version, length = _RANGE_VERSION, len(body)
    else:
        body, count = _pack_entries(frame.receivers, flags) + frame.payload, len(frame.receivers)
        version, length = _LIST_VERSIONS[frame.frame_code], len(frame.payload)
    header = _HEADER.pack(
        *(version, frame.kind, frame.network_id, frame.nonce, frame.sequence),
        *(code_number(frame.code), flags, frame.ack_symbols, frame.turnaround_symbols),
        *(count, length),
    )
    data = header + struct.pack(">H", binascii.crc_hqx(header, 0xFFFF)) + body
    return data + struct.pack(">I", zlib.crc32(data))


def packed_bytes(frame: Frame) -> int:
    """The length of what `pack` gives."""
    flags, fixed = _flags(frame), HEADER_BYTES + len(frame.payload) + _CRC_BYTES
    if not frame.standing:
        return fixed + len(frame.receivers) * _entry_bytes(flags)
    bitmaps = bool(flags & _HAS_LEFT_OUT) + bool(flags & _HAS_MUTED)
    range_bytes = _RANGE.size + bitmaps * _bitmap_bytes(_span(list(frame.identifiers)))
    return fixed + range_bytes + len(frame.standing.entries) * _entry_bytes(flags)


def as_heard(receiver: Receiver) -> Receiver:
    """With its corrections in the steps that a frame has for them."""
    advance, phase = _advance_steps(receiver), _phase_steps(receiver)
    return _receiver(receiver.address, receiver.mute, advance, receiver.level_db, phase)


def total_bytes(data: bytes, frame_code: FrameCode = "plain") -> int:
    """The length of the frame whose header begins `data`."""
    if len(data) < HEADER_BYTES or binascii.crc_hqx(data[:HEADER_BYTES], 0xFFFF):
        raise FrameError("bad header CRC")
    header = _Header(*_HEADER.unpack_from(data))
    is_range = header.version == _RANGE_VERSION
    has_known_flags = header.flags < 2 * (_HAS_MUTED if is_range else _HAS_PHASE)
    is_known = header.kind in _KINDS and code_name(header.code) and has_known_flags
    if not (is_known and (is_range or header.version == _LIST_VERSIONS[frame_code])):
        raise FrameError("a frame of another version")
    listed_bytes = 0 if is_range else header.addresses * _entry_bytes(header.flags)
    total = HEADER_BYTES + listed_bytes + header.length + _CRC_BYTES
    is_too_long = total > MAX_FRAME_BYTES if is_range else header.length > MAX_PAYLOAD_BYTES
    if is_too_long or header.addresses > MAX_RECEIVERS:
        raise FrameError("a frame past the size limits")
    return total


def unpack(data: bytes, frame_code: FrameCode = "plain") -> Frame:
    """The inverse of `pack`."""
    is_whole = len(data) == total_bytes(data, frame_code)
    if not is_whole or zlib.crc32(data[:-_CRC_BYTES]) != int.from_bytes(data[-_CRC_BYTES:], "big"):
        raise FrameError("bad CRC")
    header, body = _Header(*_HEADER.unpack_from(data)), _Body(data[HEADER_BYTES:-_CRC_BYTES])
    if header.version == _RANGE_VERSION:
        receivers, standing = _unpack_range(body, header.addresses, header.flags)
    else:
        receivers, standing = _unpack_entries(body, header.addresses, header.flags), None
    if len(body.rest) > MAX_PAYLOAD_BYTES:
        raise FrameError("a frame past the size limits")
    return Frame(
        network_id=header.network_id,
        nonce=header.nonce,
        sequence=header.sequence,
        code=str(code_name(header.code)),
        ack_symbols=header.ack_symbols,
        turnaround_symbols=header.turnaround_symbols,
        receivers=receivers,
        payload=body.rest,
        kind=Kind(header.kind),
        coherent=bool(header.flags & _HAS_PHASE),
        frame_code=frame_code,
        standing=standing,
    )


@dataclass
class _Body:
    """What is yet to be read of a frame."""

    rest: bytes

    def take(self, count: int) -> bytes:
        if len(self.rest) < count:
            raise FrameError("a frame too short for its own fields")
        taken, self.rest = self.rest[:count], self.rest[count:]
        return taken


def _flags(frame: Frame) -> int:
    entries = frame.standing.entries if frame.standing else frame.receivers
    flags = _HAS_PHASE * frame.coherent
    for entry in entries:
        flags |= _HAS_ADVANCE * (abs(entry.advance_symbols) * ADVANCE_STEPS_PER_SYMBOL > 0.5)
        flags |= _HAS_LEVEL * (entry.level_db != 0)
    if frame.standing:
        flags |= _HAS_LEFT_OUT * (_span(list(frame.identifiers)) > len(frame.receivers))
        flags |= _HAS_MUTED * any(receiver.mute for receiver in frame.receivers)
    return flags


def _entry_bytes(flags: int) -> int:
    return 2 + 2 * bool(flags & _HAS_ADVANCE) + bool(flags & _HAS_LEVEL) + bool(flags & _HAS_PHASE)


def _pack_entries(entries: Sequence[Receiver], flags: int) -> bytes:
    """A column of addresses, and then one for each correction that is flagged."""
    count = len(entries)
    data = struct.pack(f">{count}H", *(entry.address | _MUTE * entry.mute for entry in entries))
    if flags & _HAS_ADVANCE:
        data += struct.pack(f">{count}h", *map(_advance_steps, entries))
    if flags & _HAS_LEVEL:
        data += struct.pack(f">{count}b", *(entry.level_db for entry in entries))
    if flags & _HAS_PHASE:
        data += bytes(map(_phase_steps, entries))
    return data


def _unpack_entries(body: _Body, count: int, flags: int) -> tuple[Receiver, ...]:
    def column(letter: str, is_there: int) -> tuple[int, ...]:
        layout = struct.Struct(f">{count}{letter}")
        return layout.unpack(body.take(layout.size)) if is_there else (0,) * count

    words, advances = column("H", True), column("h", flags & _HAS_ADVANCE)
    levels, phases = column("b", flags & _HAS_LEVEL), column("B", flags & _HAS_PHASE)
    return tuple(
        _receiver(word & MAX_ADDRESS, word >= _MUTE, advance, level, phase)
        for word, advance, level, phase in zip(words, advances, levels, phases, strict=True)
    )


def _unpack_range(body: _Body, count: int, flags: int) -> tuple[tuple[Receiver, ...], Standing]:
    def bits(is_there: int) -> str:
        size = _bitmap_bytes(count) if is_there else 0
        return "".join(f"{byte:08b}" for byte in body.take(size)).ljust(count, "0")

    mark, first, entries = _RANGE.unpack(body.take(_RANGE.size))
    if entries > MAX_CORRECTIONS:
        raise FrameError("a frame past the size limits")
    left_out, muted = bits(flags & _HAS_LEFT_OUT), bits(flags & _HAS_MUTED)
    receivers = tuple(
        _receiver(first + place, muted[place] == "1", 0, 0, 0)
        for place in range(count)
        if left_out[place] == "0"
    )
    return receivers, Standing(mark, _unpack_entries(body, entries, flags))


def _span(addresses: Sequence[int]) -> int:
    """How many addresses lie from the first of those to the last."""
    return addresses[-1] - addresses[0] + 1 if addresses else 0


def _bitmap_bytes(count: int) -> int:
    return (count + 7) // 8


def _bitmap(addresses: Iterable[int], first: int, count: int) -> bytes:
    """A 1 for each of those, with the top bit of the first byte for the address `first`."""
    size = _bitmap_bytes(count)
    top = 1 << (8 * size - 1)
    return sum(top >> (address - first) for address in addresses).to_bytes(size, "big")


def _advance_steps(receiver: Receiver) -> int:
    return round(receiver.advance_symbols * ADVANCE_STEPS_PER_SYMBOL)


def _phase_steps(receiver: Receiver) -> int:
    return round(receiver.phase_cycles * PHASE_STEPS_PER_CYCLE) % PHASE_STEPS_PER_CYCLE


@lru_cache(maxsize=4 * MAX_RECEIVERS)
def _receiver(address: int, mute: bool, advance: int, level: int, phase: int) -> Receiver:
    """From corrections in steps. Most entries are the same from one frame to the next."""
    advance_symbols = advance / ADVANCE_STEPS_PER_SYMBOL
    return Receiver(address, mute, advance_symbols, level, phase / PHASE_STEPS_PER_CYCLE)
