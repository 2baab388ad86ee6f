"""What a receiver near its limit adds to a collision.

Compression mixes any three ACKs into their product, and the product of three Walsh rows is a
fourth. It also bends the waveform between the symbols, where no ACK could, and that gives it away.
"""

from functools import lru_cache

import numpy as np

from testbed.dsp import Samples, cut, power, windows
from testbed.phy.pulse import root_raised_cosine

_REACH, _STEPS = 4, 3
_LOSS_AT_PEAK = 0.11
"""One dB."""


@lru_cache(maxsize=4)
def _taps(rolloff: float) -> Samples:
    time = np.arange(_REACH, -_REACH - 1, -1)[:, None] + np.arange(_STEPS) / _STEPS
    return root_raised_cosine(time, rolloff).astype(np.complex64)


def compression(symbols: Samples, rolloff: float) -> Samples:
    """The change in (K,) received symbols if the waveform's highest peak were 1 dB off."""
    taps, count, width = _taps(rolloff), len(symbols), 2 * _REACH + 1
    waveform = windows(cut(symbols, -_REACH, count + 2 * _REACH), width).copy() @ taps
    levels = power(waveform)
    bent = waveform * levels * np.float32(_LOSS_AT_PEAK / _STEPS / levels.max())
    filtered = sum(np.convolve(bent[:, step], taps[:, step], "same") for step in range(_STEPS))
    return np.asarray(filtered)
