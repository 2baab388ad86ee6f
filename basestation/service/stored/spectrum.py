"""A round's spectrum and what was removed from it, packed small enough to keep for every round.

One signed byte each, in whole dB: a mark, and how far the noise that was left lies over the floor.
Release 0.2.0 had neither. Then 128 bins as received, the filter's loss in each, and then the
loss by weighting in each of the first symbols, if there was any.
"""

import math

import numpy as np
from numpy.typing import NDArray

from basestation.models import Spectrum
from basestation.service.stored.trace import SYMBOLS_KEPT
from testbed.decoders import Decoding
from testbed.dsp.kernels import Samples, cut, power
from testbed.dsp.pulse import ROLLOFF
from testbed.fit.model import MARGIN

_BINS = 128
_MOST_SAMPLES = 4096
_LEAST_LOSS_DB = 6
"""The filter ripples by less than this where there is nothing to remove."""
_MARK = b"\x7f"
"""No level is so high."""
_CELL_BINS, _QUIETEST_TENTH = 16, 0.6
"""In noise, one such cell in ten lies under that share of the mean."""
_HOP = _BINS // 2
_TAPER = np.hanning(_BINS) / np.linalg.norm(np.hanning(_BINS)) * (-1) ** np.arange(_BINS)
"""Its alternating sign moves the spectrum by half the band, to put the carrier in the middle."""
_PIECES = np.arange(0, _MOST_SAMPLES - _HOP, _HOP)[:, None] + np.arange(_BINS)
"""The indices of each piece's samples."""
_CYCLES = np.fft.fftshift(np.fft.fftfreq(_BINS))


def pack(decoding: Decoding) -> bytes:
    """It runs for every round, on the thread that feeds the radio."""
    window, whitener = decoding.window, decoding.whitener
    by_piece = _spectrogram(window.samples[:_MOST_SAMPLES])
    # What was measured on idle air includes any signal that never stops.
    idle = (window.noise_power or math.inf) * window.samples_per_symbol
    noise = max(min(idle, _floor(by_piece)), 1e-30)
    ratios = np.ones(2 * _BINS)
    ratios[:_BINS] = by_piece.mean(axis=0) / noise
    if whitener.taps is not None:
        per_symbol = _CYCLES * window.samples_per_symbol
        gains = power(np.polyval(whitener.taps[::-1], np.exp(-2j * np.pi * per_symbol)))
        losses = np.median(gains) / np.maximum(gains, 1e-12)
        removed = (abs(per_symbol) < (1 + ROLLOFF) / 2) & (losses > 10 ** (_LEAST_LOSS_DB / 10))
        ratios[_BINS:] = np.where(removed, losses, 1)
    if whitener.weights is not None:
        ratios = np.append(ratios, whitener.weights[MARGIN:-MARGIN][:SYMBOLS_KEPT] ** -2.0)
    ratios = np.append(decoding.left_power * window.samples_per_symbol / noise, ratios)
    return _MARK + bytes(np.rint(10 * np.log10(ratios.clip(1e-12, 1e12))).astype(np.int8))


def _floor(by_piece: NDArray[np.floating]) -> float:
    """The noise in one bin, from the quietest tenth of all stretches of time and frequency."""
    cells = by_piece.reshape(-1, _CELL_BINS).mean(axis=1)
    return float(np.sort(cells)[len(cells) // 10]) / _QUIETEST_TENTH


def _spectrogram(samples: Samples) -> NDArray[np.floating]:
    """(pieces, bins) of power, without DC."""
    samples = samples - samples.sum() / len(samples)
    if len(samples) < _BINS:
        samples = cut(samples, 0, _BINS)
    pieces = samples[_PIECES[: len(samples) // _HOP - 1]]
    return power(np.fft.fft(pieces * _TAPER))


def unpack(packed: bytes, sample_rate_hz: float) -> Spectrum:
    """The inverse of `pack`."""
    levels_db = np.frombuffer(packed, np.int8).tolist()
    left_db, levels_db = (levels_db[1], levels_db[2:]) if packed[:1] == _MARK else (None, levels_db)
    return Spectrum(
        noise_rise_db=left_db,
        offsets_hz=(_CYCLES * sample_rate_hz).tolist(),
        received_db=levels_db[:_BINS],
        removed_db=levels_db[_BINS : 2 * _BINS],
        weighted_db=levels_db[2 * _BINS :],
    )
