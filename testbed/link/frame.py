"""The broadcast frame as bytes. docs/reference/air-interface.md is the specification."""

import binascii
import struct
import zlib
from dataclasses import dataclass
from enum import IntEnum
from functools import lru_cache

from testbed.codes import code_name, code_number
from testbed.codes.book import MAX_RECEIVERS
from testbed.codes.keystream import cover_for
from testbed.defaults import FrameCode

AIR_VERSION = 2
_VERSIONS: dict[FrameCode, int] = {"plain": 1, "coded": 2, "robust": 2}
"""A frame's header has the version that brought its frame code."""
MAX_PAYLOAD_BYTES = 4096
MAX_ADDRESS = 0x7FFF
ADVANCE_STEPS_PER_SYMBOL = 64
MAX_ADVANCE_SYMBOLS = 0x7FFF / ADVANCE_STEPS_PER_SYMBOL

_HEADER = struct.Struct(">BBHIIBBIIHH")
HEADER_BYTES = _HEADER.size + 2
MAX_FRAME_BYTES = HEADER_BYTES + 6 * MAX_RECEIVERS + MAX_PAYLOAD_BYTES + 4
_MUTE = 0x8000
_HAS_ADVANCE, _HAS_LEVEL, _HAS_PHASE = 0x01, 0x02, 0x04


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
    """One addressed node, with the corrections that it applies to this frame's ACK.

    Corrections are absolute, so a node keeps no state and a lost frame loses no setting.
    """

    address: int
    mute: bool = False
    advance_symbols: float = 0.0
    level_db: int = 0
    phase_cycles: float = 0.0


@dataclass(frozen=True)
class Frame:
    """A broadcast. A receiver's identifier is its place in `receivers`, counted from 1.

    If `coherent`, ACKs continue the frame's carrier phase, plus each one's `phase_cycles`.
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

    @property
    def cover(self) -> int:
        """The number of the cover on this frame's ACKs."""
        return cover_for(self.network_id, self.nonce, self.sequence)


def pack(frame: Frame) -> bytes:
    """Header, header CRC, receiver columns, payload and CRC-32."""
    count = len(frame.receivers)
    advances = [round(r.advance_symbols * ADVANCE_STEPS_PER_SYMBOL) for r in frame.receivers]
    levels = [r.level_db for r in frame.receivers]
    flags = _HAS_ADVANCE * any(advances) | _HAS_LEVEL * any(levels) | _HAS_PHASE * frame.coherent
    header = _HEADER.pack(
        *(_VERSIONS[frame.frame_code], frame.kind, frame.network_id, frame.nonce, frame.sequence),
        *(code_number(frame.code), flags, frame.ack_symbols, frame.turnaround_symbols),
        *(count, len(frame.payload)),
    )
    data = header + struct.pack(">H", binascii.crc_hqx(header, 0xFFFF))
    data += struct.pack(f">{count}H", *(r.address | _MUTE * r.mute for r in frame.receivers))
    if flags & _HAS_ADVANCE:
        data += struct.pack(f">{count}h", *advances)
    if flags & _HAS_LEVEL:
        data += struct.pack(f">{count}b", *levels)
    if flags & _HAS_PHASE:
        data += bytes(round(r.phase_cycles * 256) % 256 for r in frame.receivers)
    data += frame.payload
    return data + struct.pack(">I", zlib.crc32(data))


def packed_bytes(frame: Frame) -> int:
    """The length of what `pack` gives."""
    has_advance = has_level = False
    for receiver in frame.receivers:
        has_advance |= abs(receiver.advance_symbols) * ADVANCE_STEPS_PER_SYMBOL > 0.5
        has_level |= receiver.level_db != 0
    flags = _HAS_ADVANCE * has_advance | _HAS_LEVEL * has_level | _HAS_PHASE * frame.coherent
    return _length(flags, len(frame.receivers), len(frame.payload))


def as_heard(receiver: Receiver) -> Receiver:
    """With its corrections in the steps that a frame has for them."""
    advance = round(receiver.advance_symbols * ADVANCE_STEPS_PER_SYMBOL)
    word, phase = receiver.address | _MUTE * receiver.mute, round(receiver.phase_cycles * 256) % 256
    return _receiver(word, advance, receiver.level_db, phase)


def total_bytes(data: bytes, frame_code: FrameCode = "plain") -> int:
    """The length of the frame whose header begins `data`."""
    if len(data) < HEADER_BYTES or binascii.crc_hqx(data[:HEADER_BYTES], 0xFFFF):
        raise FrameError("bad header CRC")
    version, kind, _, _, _, code, flags, _, _, count, payload_bytes = _HEADER.unpack_from(data)
    known = kind in _KINDS and code_name(code) and flags < 2 * _HAS_PHASE
    if version != _VERSIONS[frame_code] or not known:
        raise FrameError("a frame of another version")
    if count > MAX_RECEIVERS or payload_bytes > MAX_PAYLOAD_BYTES:
        raise FrameError("a frame past the size limits")
    return _length(flags, count, payload_bytes)


def _length(flags: int, count: int, payload_bytes: int) -> int:
    entry_bytes = (
        2 + 2 * bool(flags & _HAS_ADVANCE) + bool(flags & _HAS_LEVEL) + bool(flags & _HAS_PHASE)
    )
    return HEADER_BYTES + count * entry_bytes + payload_bytes + 4


def unpack(data: bytes, frame_code: FrameCode = "plain") -> Frame:
    """The inverse of `pack`."""
    is_whole = len(data) == total_bytes(data, frame_code)
    if not is_whole or zlib.crc32(data[:-4]) != int.from_bytes(data[-4:], "big"):
        raise FrameError("bad CRC")
    fields = _HEADER.unpack_from(data)
    _, kind, network_id, nonce, sequence, code, flags, ack_symbols, turnaround, count, _ = fields
    offset = HEADER_BYTES
    columns = []
    optional = (("h", flags & _HAS_ADVANCE), ("b", flags & _HAS_LEVEL), ("B", flags & _HAS_PHASE))
    for letter, present in (("H", True), *optional):
        layout = struct.Struct(f">{count}{letter}")
        columns.append(layout.unpack_from(data, offset) if present else (0,) * count)
        offset += layout.size if present else 0
    return Frame(
        network_id=network_id,
        nonce=nonce,
        sequence=sequence,
        code=str(code_name(code)),
        ack_symbols=ack_symbols,
        turnaround_symbols=turnaround,
        receivers=tuple(map(_receiver, *columns)),
        payload=data[offset:-4],
        kind=Kind(kind),
        coherent=bool(flags & _HAS_PHASE),
        frame_code=frame_code,
    )


@lru_cache(maxsize=4 * MAX_RECEIVERS)
def _receiver(word: int, advance: int, level: int, phase: int) -> Receiver:
    """Most entries are the same from one frame to the next."""
    advance_symbols = advance / ADVANCE_STEPS_PER_SYMBOL
    return Receiver(word & MAX_ADDRESS, bool(word & _MUTE), advance_symbols, level, phase / 256)
