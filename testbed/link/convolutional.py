"""The convolutional code of rate 1/2 and constraint length 7, with a soft-decision decoder.

Its generators are 171 and 133 in octal (Proakis and Salehi, Digital Communications, section 8.3).
"""

import numpy as np
from numpy.typing import NDArray

from testbed.dsp.kernels import Floats, windows

Bits = NDArray[np.uint8]
TAIL_BITS = 6
"""Zeros that bring the encoder back to its first state."""
_GENERATORS = np.array([[1, 1, 1, 1, 0, 0, 1], [1, 0, 1, 1, 0, 1, 1]], np.uint8)
"""The taps of each generator, on the newest bit first."""
_STATES = 1 << TAIL_BITS
_PIECE_BITS, _OVERLAP_BITS = 64, 40
"""Survivors have merged within about five constraint lengths, so each piece runs on that far."""
_PIECES_AT_ONCE = 256
_REGISTERS = np.arange(2 * _STATES)[:, None] >> np.arange(TAIL_BITS + 1) & 1
_BRANCHES = (2.0 * (_REGISTERS @ _GENERATORS.T % 2) - 1).astype(np.float32)
"""(128, 2): the symbols that go out for each content of the register, whose bit 0 is the newest."""


def encode(bits: Bits) -> Bits:
    """Two bits for each one, from a register of zeros."""
    outputs = [np.convolve(bits, taps)[: len(bits)] for taps in _GENERATORS]
    return np.asarray(np.stack(outputs, axis=1).ravel() % 2, np.uint8)


def decode(soft: Floats) -> Bits:
    """The likeliest bits that end in a tail, given a value for each coded bit, positive for a 1.

    This is Viterbi's algorithm. NumPy is slow over one step, so overlapping pieces of the trellis
    take each step side by side.
    """
    count = len(soft) // 2
    pieces = -(-count // _PIECE_BITS)
    # Before the first bit and after the tail, the encoder would surely send zeros.
    pairs = np.full((pieces * _PIECE_BITS + 2 * _OVERLAP_BITS, 2), -1, np.float32)
    pairs[_OVERLAP_BITS:][:count] = soft.reshape(-1, 2) / max(float(abs(soft).max()), 1e-300)
    spans = windows(pairs.T.copy(), _PIECE_BITS + 2 * _OVERLAP_BITS)[:, ::_PIECE_BITS]
    decoded = [
        _viterbi(spans[:, first : first + _PIECES_AT_ONCE].transpose(2, 0, 1).copy())
        for first in range(0, pieces, _PIECES_AT_ONCE)
    ]
    return np.concatenate(decoded).ravel()[:count]


def _viterbi(pairs: Floats) -> Bits:
    """From (steps, 2, P) soft values to the (P, _PIECE_BITS) bits in the middle of each piece."""
    steps, _, pieces = pairs.shape
    metrics = np.zeros((_STATES, pieces), np.float32)
    oldest_bits = np.empty((steps, _STATES, pieces), np.bool_)
    # A register is the last state above the new bit, and also the oldest bit above the new state.
    by_last_state = np.empty((_STATES, 2, pieces), np.float32)
    by_register, last_metrics = by_last_state.reshape(-1, pieces), metrics[:, None]
    after_zero, after_one = by_last_state.reshape(2, _STATES, pieces)
    for pair, chosen in zip(pairs, oldest_bits, strict=True):
        np.dot(_BRANCHES, pair, out=by_register)
        by_last_state += last_metrics
        np.greater(after_one, after_zero, out=chosen)
        np.maximum(after_one, after_zero, out=metrics)

    state, columns = metrics.argmax(axis=0), np.arange(pieces)
    bits = np.empty((steps, pieces), np.uint8)
    for step in range(steps - 1, _OVERLAP_BITS + TAIL_BITS - 1, -1):
        bits[step - TAIL_BITS] = oldest = oldest_bits[step, state, columns]
        state = (state >> 1) + oldest * (_STATES // 2)
    return bits[_OVERLAP_BITS:-_OVERLAP_BITS].T
