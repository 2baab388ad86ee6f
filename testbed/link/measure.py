"""Measure a frame whose CRC has passed. Every symbol is then a pilot.

The preamble alone is too short to give the carrier offset well enough for a long ACK.
"""

import cmath
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from testbed.dsp.kernels import Complexes, Floats, Samples, decibels, energy, peak_offset, tone
from testbed.dsp.pulse import ROLLOFF, delay_slope
from testbed.link.coding import Signs
from testbed.link.tracking import moving_sum

_SLOPE_REACH = 6
_DELAY_SLOPE = delay_slope(np.arange(-_SLOPE_REACH, _SLOPE_REACH + 1.0), ROLLOFF)
TIMING_SHARPNESS = float(_DELAY_SLOPE @ _DELAY_SLOPE)
"""N symbols tell their delay with a variance of 1 / (2 N SNR) over this, in symbols squared."""
PHASE_SPANS = 4
"""The phase wanders, so it is measured over only so many tracking spans at the frame's end."""
_GROUP_SYMBOLS, _FINER = 16, 16
"""The spectrum is that of sums of so many symbols, with so many bins to each independent one."""


@dataclass(frozen=True)
class Measured:
    """A frame's timing and carrier, relative to those at which its symbols were sampled.

    `slope` is in cycles a symbol, and `last_cycles` is the phase at the last symbol. `level` is
    the symbols' power.
    """

    late_symbols: float
    slope: float
    last_cycles: float
    level: float
    snr_db: float


def measure(
    received: Samples, sent: Signs, weights: Floats | None, span: int, dc_cycles: float
) -> Measured:
    """The gain is followed over `span` symbols. What is left of DC turns by `dc_cycles` in one."""
    count, roots = len(sent), np.ones(len(sent)) if weights is None else np.sqrt(weights)
    seen, shape = received * roots, sent * roots
    slope = _frequency(seen * shape)
    seen *= tone(0.0, -slope, count)
    pilots = seen * shape
    gains = moving_sum(pilots, span) / (moving_sum(shape**2, span) + 1e-100)
    error = seen - gains * shape
    # To first order, a delay of d symbols adds d times the waveform's slope.
    late_symbols = _remove(error, gains * roots * np.convolve(sent, _DELAY_SLOPE, "same")).real
    _remove(error, roots * tone(0.0, dc_cycles - slope, count))
    # Each gain has taken in 1 / (span + 1) of the noise.
    noise = max(energy(error) / count * (span + 1) / span, 1e-38)
    level = energy(gains * shape) / energy(shape)
    level = max(level - noise / (span + 1), level / 2, 1e-38)
    last_cycles = cmath.phase(pilots[-PHASE_SPANS * span :].sum()) / (2 * np.pi)
    last_cycles += slope * (count - 1)
    return Measured(late_symbols, slope, last_cycles, level, decibels(level / noise))


def _frequency(pilots: NDArray[Any]) -> float:
    """In cycles a symbol: the spectrum's peak, which is the likeliest frequency of a tone in noise.

    Rife and Boorstyn, IEEE Transactions on Information Theory 20(5), 1974.
    """
    sums = pilots[len(pilots) % _GROUP_SYMBOLS :].reshape(-1, _GROUP_SYMBOLS).sum(axis=1)
    size = _FINER << len(sums).bit_length()
    spectrum = abs(np.fft.fft(sums, size))
    top = int(spectrum.argmax())
    bins = top + peak_offset(spectrum[top - 1], spectrum[top], spectrum[(top + 1) % size])
    return ((bins / size + 0.5) % 1 - 0.5) / _GROUP_SYMBOLS


def _remove(error: Complexes, shape: NDArray[Any]) -> complex:
    """Take the best-fitting multiple of `shape` out of `error`, and return that multiple."""
    share = complex(np.vdot(shape, error)) / energy(shape)
    error -= share * shape
    return share
