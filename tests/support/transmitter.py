"""Frames, and a node's rules for ranges, written from docs/reference/air-interface.md alone."""

from binascii import crc_hqx
from hashlib import shake_128
from itertools import accumulate, pairwise
from math import gcd
from operator import mul
from struct import pack
from typing import NamedTuple
from zlib import crc32

import numpy as np

HEADER_BYTES = 28
COPIES = {"coded": 1, "robust": 4}
CHAINS = {
    "coded": ((6, 5, 4, 3, 2, 1, 0, 7), (6, 1)),
    "robust": ((6, 5, 4, 3, 0, 2, 1, 7, 9, 8), (6, 0, 2)),
}


def preamble(frame_code):
    chain, singles = CHAINS[frame_code]
    symbols = [1]
    for k in range(2 ** len(chain)):
        q = sum(k >> i & k >> j & 1 for i, j in pairwise(chain))
        q += sum(k >> i & 1 for i in singles)
        symbols.append(symbols[-1] * (-1) ** q)
    return symbols


def bits_of(data):
    return [byte >> place & 1 for byte in data for place in range(7, -1, -1)]


def whitened(bits):
    whitening = bits_of(shake_128(b"whitening" + bytes(8)).digest(len(bits) // 8 + 1))
    return [(2 * bit - 1) * (2 * w - 1) for bit, w in zip(bits, whitening, strict=False)]


def block(data, copies):
    register, coded = 0, []
    for bit in bits_of(data) + [0] * 6:
        register = register >> 1 | bit << 6
        coded += [(register & generator).bit_count() % 2 for generator in (0o171, 0o133)]
    stride = 382 * len(coded) // 1000
    while gcd(stride, len(coded)) != 1:
        stride += 1
    return [coded[place * stride % len(coded)] for place in range(len(coded))] * copies


def coded_symbols(data, frame_code):
    """From the frame's bytes."""
    copies, sent = COPIES[frame_code], []
    bits = block(data[:HEADER_BYTES], copies) + block(data[HEADER_BYTES:], copies)
    for number, bit in enumerate(bits, 1):
        sent += [bit, 1] if number % 15 == 0 else [bit]
    return np.array(preamble(frame_code) + whitened(sent))


def plain_symbols(data):
    a = b = [1]
    for _ in range(7):
        a, b = a + b, a + [-each for each in b]
    return np.array([1, *accumulate(b, mul), *whitened(bits_of(data))])


def symbols_of(data, frame_code):
    return plain_symbols(data) if frame_code == "plain" else coded_symbols(data, frame_code)


def sealed(header, body):
    """With both CRCs."""
    data = header + pack(">H", crc_hqx(header, 0xFFFF)) + body
    return data + pack(">I", crc32(data))


class Entry(NamedTuple):
    address: int
    mute: bool = False
    advance_symbols: float = 0.0
    level_db: int = 0
    phase_cycles: float = 0.0


class Range(NamedTuple):
    """A frame of version 3. With the default count and length, it is a briefing."""

    mark: int
    first: int = 0
    count: int = 0
    left_out: frozenset = frozenset()
    muted: frozenset = frozenset()
    entries: tuple = ()
    coherent: bool = False
    payload: bytes = b""
    kind: int = 0
    network: int = 7
    nonce: int = 1
    sequence: int = 2
    code: int = 2
    ack_symbols: int = 0
    turnaround: int = 5000

    @property
    def span(self):
        return range(self.first, self.first + self.count)

    @property
    def receivers(self):
        return [address for address in self.span if address not in self.left_out]

    def bitmap(self, addresses):
        return np.packbits([address in addresses for address in self.span]).tobytes()

    def to_bytes(self):
        addresses = b"".join(pack(">H", e.address | e.mute << 15) for e in self.entries)
        advances = b"".join(pack(">h", round(64 * e.advance_symbols)) for e in self.entries)
        levels = b"".join(pack(">b", e.level_db) for e in self.entries)
        phases = bytes(round(256 * e.phase_cycles) % 256 for e in self.entries)
        parts = [  # The flag, whether the part is sent, and its bytes.
            (0, True, pack(">IHB", self.mark, self.first, len(self.entries))),
            (8, self.left_out, self.left_out and self.bitmap(self.left_out)),
            (16, self.muted, self.muted and self.bitmap(self.muted)),
            (0, True, addresses),
            (1, any(advances), advances),
            (2, any(levels), levels),
            (4, self.coherent, phases),
            (0, True, self.payload),
        ]
        flags = sum(flag for flag, is_sent, _ in parts if is_sent)
        body = b"".join(part for _, is_sent, part in parts if is_sent)
        header = pack(">BBHII", 3, self.kind, self.network, self.nonce, self.sequence)
        header += pack(">BBII", self.code, flags, self.ack_symbols, self.turnaround)
        return sealed(header + pack(">HH", self.count, len(body)), body)


def call(mark, reply_symbols, own_bytes, coherent=False, **fields):
    payload = pack(">HH", reply_symbols, len(own_bytes)) + own_bytes
    payload = payload.ljust(16 * coherent, b"\0")
    return Range(mark, kind=4, payload=payload, coherent=coherent, **fields)


class Node:
    """What a node does with the frames of version 3 on its network."""

    def __init__(self, address):
        self.address, self.mark, self.entry = address, None, None

    def hear(self, frame):
        """The entry, if it holds one, for a reply to that Range. The bitmap may mute it."""
        if frame.mark != self.mark:
            self.mark, self.entry = frame.mark, None
        if not frame.entries:
            self.entry = Entry(self.address)
        for entry in frame.entries:
            if entry.address == self.address:
                self.entry = entry
        if self.entry and self.address in frame.muted:
            return self.entry._replace(mute=True)
        return self.entry
