"""From a frame's bytes to its BPSK symbols and back, for each frame code.

docs/reference/air-interface.md is the specification.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from testbed.codes.keystream import signs
from testbed.defaults import FrameCode
from testbed.dsp.kernels import Floats
from testbed.link import convolutional
from testbed.link.convolutional import TAIL_BITS
from testbed.link.frame import HEADER_BYTES, Frame, pack
from testbed.link.preamble import PREAMBLES

Signs = NDArray[np.int8]
PILOT_SPACING = 16
_STRIDE_PER_MILLE = 382
"""The interleaver steps by the golden section of a block, to spread any run of errors evenly."""


@dataclass(frozen=True)
class Coding:
    """One frame code. Each coded bit is sent `copies` times, or with 0 there is no code.

    `needs_db` is the SNR per symbol at which 99 of 100 frames are heard. The carrier is steady
    enough when it is averaged over `tracking_symbols` at that SNR.
    """

    name: FrameCode
    copies: int
    needs_db: float
    tracking_symbols: int

    @property
    def preamble(self) -> Signs:
        """The symbols that begin its frames, by which a finder tells the frame codes apart."""
        return PREAMBLES[self.name]

    def symbol_count(self, frame_bytes: int) -> int:
        """Symbols in a frame of that many bytes, or in its header."""
        if not self.copies:
            return len(self.preamble) + 8 * frame_bytes
        data = sum(2 * self.copies * (8 * size + TAIL_BITS) for size in _blocks(frame_bytes))
        return len(self.preamble) + data + data // (PILOT_SPACING - 1)

    def symbols(self, data: bytes) -> Signs:
        """The whole frame, preamble first."""
        bits = np.unpackbits(np.frombuffer(data, np.uint8))
        if self.copies:
            sent = np.ones(self.symbol_count(len(data)) - len(self.preamble), np.uint8)
            sent[~_is_pilot(len(sent))] = np.concatenate(
                [self._protected(block) for block in np.split(bits, [8 * HEADER_BYTES])]
            )
            bits = sent
        whitened = (2 * bits.view(np.int8) - 1) * signs("whitening", 0, len(bits))
        return np.concatenate([self.preamble, whitened])

    def known(self, frame_bytes: int) -> Signs:
        """The preamble and any pilots, with 0 for every other symbol."""
        count = self.symbol_count(frame_bytes) - len(self.preamble)
        pilots = signs("whitening", 0, count) * (_is_pilot(count) & bool(self.copies))
        return np.concatenate([self.preamble, pilots])

    def read(self, soft: Floats, frame_bytes: int) -> bytes:
        """The likeliest bytes, given a value for each symbol that grows with the odds of a +1."""
        values = soft[len(self.preamble) :]
        values = values * signs("whitening", 0, len(values))
        if not self.copies:
            return np.packbits(values > 0).tobytes()
        values, blocks = values[~_is_pilot(len(values))], []
        for size in _blocks(frame_bytes):
            count = 2 * (8 * size + TAIL_BITS)
            copies, values = np.split(values, [self.copies * count])
            blocks.append(np.empty(count))
            blocks[-1][_interleaver(count)] = copies.reshape(self.copies, count).sum(axis=0)
        # Each block's tail leaves the encoder as the next one finds it, so they are one trellis.
        bits = convolutional.decode(np.concatenate(blocks))
        header, body = bits[: 8 * HEADER_BYTES], bits[8 * HEADER_BYTES + TAIL_BITS : -TAIL_BITS]
        return np.packbits(np.concatenate([header, body])).tobytes()

    def _protected(self, bits: convolutional.Bits) -> convolutional.Bits:
        coded = convolutional.encode(np.concatenate([bits, np.zeros(TAIL_BITS, np.uint8)]))
        return np.tile(coded[_interleaver(len(coded))], self.copies)


CODINGS: dict[FrameCode, Coding] = {
    each.name: each
    for each in (
        Coding("plain", copies=0, needs_db=10, tracking_symbols=32),
        Coding("coded", copies=1, needs_db=1, tracking_symbols=128),
        Coding("robust", copies=4, needs_db=-4, tracking_symbols=512),
    )
}


def frame_symbols(frame: Frame) -> Signs:
    """The signs of the whole frame, preamble first."""
    return CODINGS[frame.frame_code].symbols(pack(frame))


def _blocks(frame_bytes: int) -> list[int]:
    """The header is a block by itself, since it tells how long the other one is."""
    return [size for size in (HEADER_BYTES, frame_bytes - HEADER_BYTES) if size]


def _is_pilot(count: int) -> NDArray[np.bool_]:
    return np.asarray(np.arange(count) % PILOT_SPACING == PILOT_SPACING - 1)


@lru_cache(maxsize=8)
def _interleaver(count: int) -> NDArray[np.int64]:
    """Which coded bit each place of a block holds."""
    stride = count * _STRIDE_PER_MILLE // 1000
    while math.gcd(stride, count) > 1:
        stride += 1
    return np.arange(count, dtype=np.int64) * stride % count
