"""The bits that a baseline's receiver sends back, with as much protection as its link needs.

They always have a CRC. With 0 `copies` they go as plain BPSK. Otherwise they take the frames'
convolutional code, and each coded bit is sent so many times running.
"""

import binascii
import math
import struct

import numpy as np
from numpy.typing import ArrayLike

from testbed.codes.keystream import signs
from testbed.dsp.kernels import Floats, Samples
from testbed.link import convolutional
from testbed.link.coding import CODINGS
from testbed.link.convolutional import TAIL_BITS, Bits

_CRC_BITS = 16
_MOST_COPIES = 64
"""A bitmap is then read at -17 dB, and takes a third of the longest reply."""
_MOST_MARGIN = 4
"""That is 6 dB. What spoils a reply beyond it is likely a burst, and a longer reply meets more."""
_PLAIN_SNR, _CODED_SNR = (10 ** (CODINGS[name].needs_db / 10) for name in ("plain", "coded"))
_DRIFTS_CYCLES = np.linspace(-1, 1, 33)
"""The turns of phase over a coded reply that are tried. The nearest is off by 6 degrees at most."""


def symbol_count(bit_count: int, copies: int) -> int:
    """The length of what `to_symbols` gives."""
    checked_bits = bit_count + _CRC_BITS
    return 2 * (checked_bits + TAIL_BITS) * copies if copies else checked_bits


def to_symbols(bits: ArrayLike, copies: int) -> Floats:
    """Those bits and their CRC-16, as BPSK."""
    checked = _with_crc(np.asarray(bits, np.uint8))
    if not copies:
        return np.asarray(2.0 * checked - 1)
    coded = convolutional.encode(np.pad(checked, (0, TAIL_BITS)))
    # Whitened, so that a run of copies does not look like DC or a tone.
    return np.asarray(np.repeat(2.0 * coded - 1, copies) * _whitening(len(coded) * copies))


def to_bits(symbols: Samples, copies: int, gain: complex) -> list[bool] | None:
    """The inverse, or None if the CRC fails. Only plain symbols need their `gain`."""
    if not copies:
        return _if_checked(((symbols * np.conj(gain)).real > 0).astype(np.uint8))
    soft = _without_carrier((symbols * _whitening(len(symbols))).reshape(-1, copies).sum(axis=1))
    readings = (_if_checked(convolutional.decode(sign * soft)[:-TAIL_BITS]) for sign in (1, -1))
    return next(filter(None, readings), None)


def next_copies(used: int, was_read: bool, gain: complex, noise_power: float) -> int:
    """For a receiver's next reply, from how its last one fared with `used` copies.

    Copies add up, so c of them at an SNR of s read like one at c s. A failure that the SNR does
    not explain doubles them, within _MOST_MARGIN, and a success halves them again.
    """
    noise_ratio = noise_power / abs(gain) ** 2
    needed = 0 if _PLAIN_SNR * noise_ratio <= 1 else math.ceil(_CODED_SNR * noise_ratio)
    tried = used // 2 if was_read else min(2 * used or 1, _MOST_MARGIN * (needed or 1))
    return min(max(needed, tried), _MOST_COPIES)


def _without_carrier(symbols: Samples) -> Floats:
    """BPSK symbols turned onto the real axis, either all with the right sign or all inverted.

    A long reply outlasts the phase of the ACK before it. Squaring takes the bits off, and leaves a
    tone at twice the carrier's phase (the squaring loop: Proakis and Salehi, section 5.2).
    """
    times = np.linspace(-0.5, 0.5, len(symbols))
    trials = symbols * np.exp(-2j * np.pi * _DRIFTS_CYCLES[:, None] * times)
    tones = (trials**2).sum(axis=1)
    best = abs(tones).argmax()
    return np.asarray((trials[best] * np.exp(-0.5j * np.angle(tones[best]))).real)


def _whitening(count: int) -> Floats:
    return signs("whitening", 0, count).astype(float)


def _with_crc(bits: Bits) -> Bits:
    crc = struct.pack(">H", binascii.crc_hqx(bits.tobytes(), 0xFFFF))
    return np.concatenate([bits, np.unpackbits(np.frombuffer(crc, np.uint8))])


def _if_checked(checked: Bits) -> list[bool] | None:
    bits = checked[:-_CRC_BITS]
    return [bool(bit) for bit in bits] if np.array_equal(_with_crc(bits), checked) else None
