"""The root-raised-cosine pulse that carries every symbol, and its matched filter."""

from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from testbed.dsp.kernels import Floats, Kernel, Samples, padded, windows

ROLLOFF = 0.35
REACH_SYMBOLS = 8
"""The pulse is cut off this far to each side of its peak."""
HIGHEST_PEAK = 1.61
"""Of a waveform, over its largest symbol: a bound on the sum of |pulse| at whole symbols apart."""


def root_raised_cosine(time_symbols: Floats, rolloff: float) -> Floats:
    """The unit-energy pulse (Proakis and Salehi, Digital Communications, section 9.2).

    Written as three sinc terms, it has no 0/0 points to treat apart.
    """
    t, quarter = time_symbols, np.pi / 4
    edges = np.sinc(rolloff * t + 0.25) * np.cos(np.pi * t + quarter)
    edges += np.sinc(rolloff * t - 0.25) * np.cos(np.pi * t - quarter)
    return np.asarray((1 - rolloff) * np.sinc((1 - rolloff) * t) + rolloff * edges)


def raised_cosine(time_symbols: Floats, rolloff: float) -> Floats:
    """The pulse after its matched filter: 1 at time 0, and 0 at every other whole symbol."""
    t = time_symbols
    taper = np.sinc(rolloff * t + 0.5) + np.sinc(rolloff * t - 0.5)
    return np.asarray(np.pi / 4 * np.sinc(t) * taper)


def delay_slope(time_symbols: Floats, rolloff: float) -> Floats:
    """How the raised cosine changes, per symbol of delay."""
    step = 1e-4
    before, after = (raised_cosine(time_symbols + shift, rolloff) for shift in (-step, step))
    return (before - after) / (2 * step)


@lru_cache(maxsize=1)
def _shaper() -> Kernel:
    return Kernel(lambda t: root_raised_cosine(t, ROLLOFF), REACH_SYMBOLS, 2048)


@lru_cache(maxsize=8)
def matched_kernel(
    samples_per_symbol: float, rolloff: float, reach_symbols: int = REACH_SYMBOLS
) -> Kernel:
    """The matched filter, in samples."""
    return Kernel(
        lambda t: root_raised_cosine(t / samples_per_symbol, rolloff) / samples_per_symbol,
        reach_symbols * samples_per_symbol,
        max(8, round(2048 / samples_per_symbol)),
    )


def modulate(symbols: NDArray[Any], samples_per_symbol: float, fraction: float = 0.0) -> Samples:
    """Shape (L,) symbols into a waveform of the same mean power, tails included.

    The first symbol peaks at sample `lead_samples(samples_per_symbol) + fraction`.
    """
    first = lead_samples(samples_per_symbol) + fraction
    count = int(np.ceil(first + (len(symbols) - 1 + REACH_SYMBOLS) * samples_per_symbol))
    return _shaper().at(symbols, (np.arange(count) - first) / samples_per_symbol)


def modulate_rows(
    symbols: NDArray[Any], samples_per_symbol: int, guard_symbols: int, delays_symbols: Floats
) -> NDArray[Any]:
    """Shape (N, L) symbols, each row with its own delay, between two guards. Real stays real."""
    reach = REACH_SYMBOLS + int(np.ceil(abs(delays_symbols).max(initial=0)))
    length = symbols.shape[1] + 2 * guard_symbols
    time = (
        np.arange(reach, -reach - 1, -1)[:, None]
        + np.arange(samples_per_symbol) / samples_per_symbol
    )
    taps = _shaper().response(time - delays_symbols[:, None, None])
    shifted = windows(padded(symbols, guard_symbols + reach), length).copy()
    shaped = shifted.swapaxes(1, 2) @ taps
    return np.asarray(shaped.reshape(len(symbols), length * samples_per_symbol))


def lead_samples(samples_per_symbol: float) -> int:
    """Whole samples of pulse tail that `modulate` puts before the first symbol."""
    return round(REACH_SYMBOLS * samples_per_symbol)


def matched_filter(
    samples: Samples,
    positions: Floats,
    samples_per_symbol: float,
    rolloff: float = ROLLOFF,
    reach_symbols: int = REACH_SYMBOLS,
) -> Samples:
    """Read symbols at ascending `positions`, in samples. The inverse of `modulate`."""
    return matched_kernel(samples_per_symbol, rolloff, reach_symbols).at(samples, positions)
