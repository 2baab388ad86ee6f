"""Signs, in the samples themselves, that a window cannot be trusted."""

import math
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from testbed.dsp.excision import excised
from testbed.dsp.kernels import Floats, Mask, Samples, energies, power
from testbed.dsp.pulse import REACH_SYMBOLS, matched_filter
from testbed.link.window import AckWindow

CLIPPING = "clipping"
GAP = "gap"
INTERFERENCE = "interference"
NEAR_FAR = "near_far"

_MIN_CLIPPED = 7
_MIN_LEVELS = 120
_NEAR_THE_PEAK = 0.95
"""A converter clips both signs of I and Q at one level, unless an offset was taken off later."""
_GAP_SYMBOLS, _GAP_SAMPLES = 4, 16


def spoiler(window: AckWindow, ack_symbols: int) -> str | None:
    """What spoils the window: the radio's fault, else GAP or CLIPPING. None if nothing does."""
    if window.fault or not may_be_spoiled(window.samples):
        return window.fault or None
    return gap_or_clipping(window.samples, window, ack_symbols)


def gap_or_clipping(samples: Samples, like: AckWindow, ack_symbols: int) -> str | None:
    """GAP, CLIPPING or None, for samples laid out as in `like`. A gap shows as a run of zeros."""
    first, per_symbol = int(like.first_symbol), like.samples_per_symbol
    span = samples[first : first + int(ack_symbols * per_symbol)]
    if bytes(math.ceil(max(_GAP_SAMPLES, _GAP_SYMBOLS * per_symbol))) in (span != 0).tobytes():
        return GAP
    return CLIPPING if is_clipped(samples) else None


def may_be_spoiled(samples: Samples) -> Mask:
    """A quick look along the last axis, for 8 zeros on end or an often repeated extreme."""
    if (count := samples.shape[-1]) < _MIN_CLIPPED:
        return np.zeros(samples.shape[:-1], bool)
    eights = (samples[..., : count // 8 * 8] != 0).view(np.uint64)
    rails = np.array([samples.real, samples.imag])
    rails.sort()
    piles = rails[..., 0] == rails[..., _MIN_CLIPPED - 1]
    piles |= rails[..., -1] == rails[..., -_MIN_CLIPPED]
    return np.asarray(piles[0] | piles[1] | ~eights.all(axis=-1))


def is_clipped(samples: Samples) -> bool:
    """Whether I or Q piles up at its extreme value. Full scale need not be known."""
    axes = (samples.real, samples.imag)
    # A signal a few steps high repeats its extremes too. Even 8 bits give 255 steps.
    levels = np.sort(np.concatenate(axes))
    steps = levels[1:] - levels[:-1]
    if not ((steps > 0) & (_MIN_LEVELS * steps < levels[-1] - levels[0])).any():
        return False
    peak = max(levels[-1], -levels[0])
    return any(_piles_up(rail, peak) for axis in axes for rail in (axis, -axis))


def _piles_up(rail: Floats, peak: float) -> bool:
    top = rail.max()
    at_top = np.count_nonzero(rail == top)
    # Where another rail goes higher, a small pile is the flat top of a clean symbol.
    least = _MIN_CLIPPED if top >= _NEAR_THE_PEAK * peak else 2 * _MIN_CLIPPED
    if at_top < least:
        return False
    below = rail[rail < top]
    if not len(below):
        return False
    near = min(below.max(), top - 0.01 * (top - rail.min()))
    return bool(at_top >= least + np.count_nonzero(below >= near))


def noise_floors(basebands: Samples, residuals: Samples, like: AckWindow) -> Floats:
    """The noise that windows would hold without interference, after the matched filter.

    A burst leaves part of the time clean, and a narrowband signal the spectrum next to ours.
    The last axis is time, and `like` tells the windows' shape.
    """
    *windows, length = residuals.shape
    eighth = max(length // 8, min(length, 16))
    parts = energies(residuals[..., : length // eighth * eighth].reshape(*windows, -1, eighth))
    floors = np.minimum(parts.min(axis=-1) / eighth, like.noise_power or math.inf)

    samples, per_symbol = basebands[..., :4096], like.samples_per_symbol
    taper, size, beside = _beside_the_band(samples.shape[-1], per_symbol, like.rolloff)
    if len(beside) >= 16:
        bins = power(np.fft.fft(samples * taper, size).take(beside, axis=-1))
        bins.sort()
        floors = np.minimum(floors, bins[..., len(beside) // 2] / (math.log(2) * per_symbol))
    return np.asarray(floors)


@lru_cache(maxsize=4)
def _beside_the_band(
    count: int, samples_per_symbol: float, rolloff: float
) -> tuple[Floats, int, NDArray[np.intp]]:
    """A taper of unit energy, a size at which the FFT is quick, and the bins beside our band."""
    taper, size = np.hanning(count), -(-count // 128) * 128
    per_symbol = abs(np.fft.fftfreq(size)) * samples_per_symbol
    edge = (1 + rolloff) / 2 + 0.03
    beside = (per_symbol > edge) & (per_symbol < min(edge + 0.3, 0.4 * samples_per_symbol))
    return (taper / np.linalg.norm(taper)).astype(np.float32), size, np.flatnonzero(beside)


def quiet_noise_power(samples: Samples, samples_per_symbol: int) -> float:
    """The noise after the matched filter on air that is idle at least a quarter of the time.

    Tones and neighbours are no part of it, since the decoder takes them out.
    """
    samples = excised(samples, samples_per_symbol)
    numbers = np.arange(REACH_SYMBOLS, len(samples) // samples_per_symbol - REACH_SYMBOLS)
    symbols = matched_filter(samples, numbers * float(samples_per_symbol), samples_per_symbol)
    parts = np.sort([part.var() for part in np.array_split(symbols, 16)])
    return float(parts[parts <= 1.5 * parts[3]].mean())
