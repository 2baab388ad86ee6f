"""A round's spectrum and what was removed from it, packed small enough to keep for every round.

First comes one line of JSON, with what was measured. Releases up to 0.3.0 had none. Then there is
one signed byte each, in whole dB: a mark, and how far the noise that was left lies over the floor.
Release 0.2.0 had neither. Then 128 bins as received, the filter's loss in each, and then the
loss by weighting in each of the first symbols, if there was any.
"""

import json
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from basestation.models import Spectrum
from basestation.service.stored import findings, interference
from basestation.service.stored.trace import SYMBOLS_KEPT
from testbed.decoders import Decoding
from testbed.decoders.quality import CLIPPING, GAP
from testbed.dsp.kernels import Floats, Samples, cut, decibels, power
from testbed.dsp.pulse import ROLLOFF
from testbed.fit.model import MARGIN

_BINS = 128
_MOST_PIECES = 64
"""In a longer window they are spread evenly, with samples between them."""
_LEAST_LOSS_DB = 6
"""The filter ripples by less than this where there is nothing to remove."""
_MARK = b"\x7f"
"""No level is so high, nor as high as the { that begins the JSON."""
_OUTSIDE_SYMBOL_RATES = 0.8
"""Our band ends at 0.675, and the taper spreads it by two bins."""
_OWN_SKIRT = 0.01
"""Up to this share of the power in our band may lie outside it, and still be our own."""
_CELL_BINS, _QUIETEST_TENTH = 16, 0.6
"""In noise, one such cell in ten lies under that share of the mean."""
_HOP = _BINS // 2
_TAPER = np.hanning(_BINS) / np.linalg.norm(np.hanning(_BINS)) * (-1) ** np.arange(_BINS)
"""Its alternating sign moves the spectrum by half the band, to put the carrier in the middle."""
_CYCLES = np.fft.fftshift(np.fft.fftfreq(_BINS))


def pack(decoding: Decoding) -> bytes:
    """It runs for every round, on the thread that feeds the radio."""
    window, whitener = decoding.window, decoding.whitener
    by_piece = _spectrogram(window.samples)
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
    levels_db = np.rint(10 * np.log10(ratios.clip(1e-12, 1e12))).astype(np.int8)
    measured = _measured(decoding, ratios[1 : 1 + _BINS], noise / window.samples_per_symbol)
    return json.dumps(measured).encode() + b"\n" + _MARK + bytes(levels_db)


def _measured(decoding: Decoding, bins: Floats, symbol_noise: float) -> dict[str, Any]:
    """Only what there is to say, since this is kept for every round."""
    window, reason = decoding.window, decoding.links.reason
    found: dict[str, Any] = {"symbols": len(decoding.received)}
    if spoiler := window.fault or (reason in (CLIPPING, GAP) and reason):
        return found | {"spoiler": spoiler}
    if decoding.whitener:
        tones, pulses = interference.measure(decoding, symbol_noise)
        found["tones"] = [tone.model_dump() for tone in tones]
        found["pulses"] = [pulse.model_dump() for pulse in pulses]
    # Each bin has 1 of noise, and a symbol's noise is that of 1 / samples_per_symbol of all bins.
    signals = (bins - 1) * window.samples_per_symbol / _BINS
    is_outside = abs(_CYCLES) * window.samples_per_symbol > _OUTSIDE_SYMBOL_RATES
    outside, inside = float(signals[is_outside].sum()), float(signals[~is_outside].sum())
    if outside > max(10 ** (findings.NOTICED_DB / 10), _OWN_SKIRT * inside):
        found["outside_db"] = round(decibels(outside), 1)
    return found


def _floor(by_piece: NDArray[np.floating]) -> float:
    """The noise in one bin, from the quietest tenth of all stretches of time and frequency."""
    cells = by_piece.reshape(-1, _CELL_BINS).mean(axis=1)
    return float(np.sort(cells)[len(cells) // 10]) / _QUIETEST_TENTH


def _spectrogram(samples: Samples) -> NDArray[np.floating]:
    """(pieces, bins) of power, without DC."""
    samples = samples - samples.sum() / len(samples)
    if len(samples) < _BINS:
        samples = cut(samples, 0, _BINS)
    count = min(len(samples) // _HOP - 1, _MOST_PIECES)
    starts = np.arange(count) * (len(samples) - _BINS) // max(count - 1, 1)
    pieces = samples[starts[:, None] + np.arange(_BINS)]
    return power(np.fft.fft(pieces * _TAPER))


def unpack(packed: bytes, sample_rate_hz: float) -> tuple[Spectrum, int | None]:
    """The inverse of `pack`. The number is the ACK's length in symbols, if that was stored."""
    line, _, packed = packed.partition(b"\n") if packed[:1] == b"{" else (b"{}", b"", packed)
    measured, levels_db = json.loads(line), np.frombuffer(packed, np.int8).tolist()
    left_db, levels_db = (levels_db[1], levels_db[2:]) if packed[:1] == _MARK else (None, levels_db)
    seen = Spectrum(
        noise_rise_db=left_db,
        offsets_hz=(_CYCLES * sample_rate_hz).tolist(),
        received_db=levels_db[:_BINS],
        removed_db=levels_db[_BINS : 2 * _BINS],
        weighted_db=levels_db[2 * _BINS :],
        tones=measured.get("tones", []),
        pulses=measured.get("pulses", []),
        outside_db=measured.get("outside_db"),
    )
    if measured:
        seen.findings = findings.in_sentences(seen, measured.get("spoiler"), "tones" in measured)
    else:
        seen.findings = ["The release that stored this round did not measure what it removed."]
    return seen, measured.get("symbols")
