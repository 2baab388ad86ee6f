"""Each frame code's preamble, and one search for all of them that no carrier offset defeats.

The products of neighbouring preamble symbols form a Golay sequence. Multiplying the signal by
itself one symbol earlier turns a carrier offset into a constant phase, and a Golay sequence of
2^m signs is correlated in m stages of two additions (Budisin, Electronics Letters 27(3), 1991).
The three sequences have their first stages in common.
"""

from functools import lru_cache, reduce

import numpy as np
from numpy.typing import NDArray

from testbed.defaults import FrameCode
from testbed.dsp.kernels import Floats, Samples, cut, energies, energy, peak_offset, power, tone
from testbed.dsp.pulse import lead_samples, modulate

_SHARED_STAGES = (-64, 32, 16, 8)
_LAST_STAGES: dict[FrameCode, tuple[int, ...]] = {
    "plain": (4, 2, 1),
    "coded": (4, -2, 1, 128),
    "robust": (-1, -4, 2, 128, 512, 256),
}
"""A stage makes a + b and a - b of a pair, with b so many symbols late. A minus negates b.

With these stages, no preamble explains over 0.18 of any part of another, at any delay or frequency.
"""
_LEVEL_SYMBOLS = 32
"""DC and level are taken out of pieces this long, so that a pulse spoils only its own."""
_MIN_SHARE, _ENOUGH_SYMBOLS = 0.25, 256
"""A preamble must explain _MIN_SHARE of its symbols' energy, counting at most _ENOUGH_SYMBOLS."""


def _preamble(stages: tuple[int, ...]) -> NDArray[np.int8]:
    a = b = np.eye(1, 1 << len(stages))[0]
    for stage in stages:
        late = np.sign(stage) * np.roll(b, abs(stage))
        a, b = a + late, a - late
    return np.concatenate([[1], np.cumprod(a)]).astype(np.int8)


PREAMBLES = {name: _preamble(_SHARED_STAGES + stages) for name, stages in _LAST_STAGES.items()}


def cell_samples(samples_per_symbol: int) -> int:
    """The step of the search: half a symbol where that is a whole number of samples."""
    return 1 if samples_per_symbol % 2 else samples_per_symbol // 2


def likeness(samples: Samples, samples_per_symbol: int) -> dict[FrameCode, Floats]:
    """Score a preamble of each frame code that begins at each cell of `samples`.

    In noise, a score is exponential with a mean of 1. Only cells with a whole preamble and a few
    more symbols after them are scored.
    """
    stride = samples_per_symbol // cell_samples(samples_per_symbol)
    products = _products(samples, samples_per_symbol)

    def through(stages: tuple[int, ...], a: Samples, b: Samples) -> tuple[Samples, Samples]:
        for stage in stages:
            early, late = a[: -abs(stage) * stride], b[abs(stage) * stride :]
            a, b = (early + late, early - late)[:: 1 if stage > 0 else -1]
        return a, b

    shared = through(_SHARED_STAGES, products, products)
    scores: dict[FrameCode, Floats] = {}
    for name, stages in _LAST_STAGES.items():
        length = len(PREAMBLES[name]) - 1
        if len(products) >= length * stride:
            a, b = through(stages[:-1], *shared)
            scores[name] = power(a[: -stages[-1] * stride] + b[stages[-1] * stride :]) / length
    return scores


def _products(samples: Samples, samples_per_symbol: int) -> Samples:
    """For each cell: one symbol's samples times those of the symbol before, at unit power."""
    cell, half = cell_samples(samples_per_symbol), (samples_per_symbol + 1) // 2
    stride, piece = samples_per_symbol // cell, _LEVEL_SYMBOLS * samples_per_symbol // cell
    pieces = (len(samples) - half + cell) // cell // piece
    if pieces < 2:
        return np.zeros(0, np.complex64)
    # Half a symbol's sum leaves out most noise, and still passes a carrier a symbol rate away.
    summed = reduce(np.add, (samples[n::cell][: pieces * piece] for n in range(half)))
    centred = _less_dc(summed.reshape(pieces, piece)).ravel()
    lagged = centred[:-stride].conj()
    lagged *= centred[stride:]
    count = (pieces - 1) * piece
    products = reduce(np.add, (lagged[n : n + count] for n in range(stride)))
    return _levelled(products.reshape(-1, piece)).ravel()


def _less_dc(pieces: Samples) -> Samples:
    """Remove each row's mean. Scale to a peak near 1, or products could overflow or vanish."""
    ones = np.full(pieces.shape[1], 1 / pieces.shape[1], np.complex64)
    centred = pieces - (pieces @ ones)[:, None]
    rails = centred.view(np.float32)
    rails *= np.float32(1 / max(float(rails.max()), 1e-30))
    return np.asarray(centred)


def _levelled(pieces: Samples) -> Samples:
    """Each row at unit power, in place."""
    rails = pieces.view(np.float32)
    rails *= ((energies(pieces) / pieces.shape[1] + np.float32(1e-30)) ** -0.5)[:, None]
    return pieces


@lru_cache(maxsize=6)
def _template(frame_code: FrameCode, samples_per_symbol: int) -> Samples:
    symbols = PREAMBLES[frame_code]
    waveform = modulate(symbols, samples_per_symbol)
    return cut(waveform, lead_samples(samples_per_symbol), len(symbols) * samples_per_symbol)


def acquire(
    samples: Samples, guess: int, frame_code: FrameCode, samples_per_symbol: int
) -> tuple[float, float] | None:
    """Measure a preamble whose first symbol peaks within half a symbol of sample `guess`.

    Returns that peak's position and the carrier offset in cycles a sample, or None if the
    samples hold no preamble.
    """
    template = _template(frame_code, samples_per_symbol)
    reach, piece = 3 * samples_per_symbol // 4 + 1, _LEVEL_SYMBOLS * samples_per_symbol
    pieces = cut(samples, guess - reach, (len(template) // piece + 1) * piece).reshape(-1, piece)
    span = _levelled(_less_dc(pieces)).ravel()[: len(template) + 2 * reach]
    size = 2 << (len(template) - 1).bit_length()
    spectrum = abs(np.fft.fft(span[reach:-reach] * template, size))
    top = int(spectrum.argmax())
    bins = top + peak_offset(spectrum[top - 1], spectrum[top], spectrum[(top + 1) % size])
    offset = (bins / size + 0.5) % 1 - 0.5
    span *= tone(0.0, -offset, len(span))
    match = abs(np.correlate(span, template).astype(complex))
    lag = int(match[1:-1].argmax()) + 1
    by_symbol = cut(span, lag - samples_per_symbol // 2, len(template)).reshape(
        -1, samples_per_symbol
    )
    symbol_energy = energy(by_symbol.sum(axis=1)) / len(template)
    needed = _MIN_SHARE * min(len(by_symbol), _ENOUGH_SYMBOLS) * symbol_energy
    if match[lag] ** 2 <= needed * energy(template):
        return None
    return guess - reach + lag + peak_offset(*match[lag - 1 : lag + 2]), offset
