"""Take tones and neighbouring channels out of samples, and leave clean air as it is.

Samples are cut into overlapping pieces of 256 symbols. In the spectrum of each, the level of our
own band is the yardstick, and two things are removed:

- *Tones*: bins anywhere that stand far above that level.
- *Neighbours*: all that lies beyond the gap between our band and a loud signal outside it.
  This is a channel filter that closes only where it must, since a frame with a large carrier
  offset reaches well outside the band.

Bins are only ever set to zero, so nothing is delayed or turned (Milstein, Proceedings of the
IEEE 76(6), 1988).
"""

from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from testbed.dsp.kernels import Floats, Samples, cut, power, windows

PIECE_SYMBOLS = 256
_BAND_EDGE = 0.675
"""In symbol rates, for a roll-off of 0.35."""
_TONE = 30.0
"""Over the 80th percentile of our band. A frame's own bins reach that once in 10 million."""
_SKIRT_BINS = 2
_MOST_TONE_BINS = 48
_GROUP_BINS = 16
_SPAN_GROUPS = 4
_NEIGHBOUR = 3.0
"""A span's power over that of the loudest span in our band."""
_FAR_GROUPS = 10
"""From our band's edge to 1.3 symbol rates, which no frame of ours reaches."""
_HARMLESS_NEIGHBOUR, _ABOVE_THE_FLOOR = 0.7, 5.0
"""That far out a weaker one is cut too, if it stands this far over the quietest span."""
_HARMFUL_SHARE = 0.1
"""Tones with less than this of our band's power do less harm than the holes would."""
_DROWNING_SHARE = 0.5
"""Of a piece's power. What has more is stronger than any frame there."""
_PIECES_A_LOOK, _PROBES = 16, 2
"""Of every so many pieces, so many of the loudest are looked at."""
_Bins = NDArray[np.bool_]


class Excision:
    """A stage for a stream. While it is removing something, it holds back up to one piece.

    Pieces lie on the stream's own indices, so a steady signal is removed in the same way wherever
    reads are cut. Our band is centred on `centre`, in cycles a sample.
    """

    def __init__(self, samples_per_symbol: int, centre: float = 0.0) -> None:
        self._size = PIECE_SYMBOLS * samples_per_symbol
        self._shift = self._size // 2 - round(centre * self._size)
        self._in_order = np.roll(np.arange(self._size), self._shift)
        edge = int(_BAND_EDGE * PIECE_SYMBOLS)
        self._ours = slice(self._size // 2 - edge, self._size // 2 + edge)
        self._parts = np.array([0, self._ours.start, self._ours.stop])
        self._part_bins = np.diff(self._parts, append=self._size)
        self._kept: Samples = np.zeros(0, np.complex64)
        self._sent = self._stop = self._busy_until = 0

    def feed(self, start: int, samples: Samples) -> tuple[int, Samples]:
        """The next stretch of the stream that is ready, and its index."""
        if start != self._stop:
            self._kept, self._sent, self._busy_until = self._kept[:0], start, start
        size, hop, first = self._size, self._size // 2, self._sent
        raw = np.concatenate([self._kept, samples], dtype=np.complex64)
        origin, self._stop = start - len(self._kept), start + len(samples)
        if len(raw) < size:  # Nothing can be told yet.
            self._kept = raw
            return first, raw[:0]
        # The last piece that has been looked at comes along, as the first new one's neighbour.
        looked = max(start - start % size - size, origin + -origin % size) - origin
        opening = raw[: size * (len(self._kept) < size)].reshape(-1, size)
        if self._finds_any(opening, raw[looked:], int(origin + looked + size <= start)):
            self._busy_until = self._stop + size
        if self._busy_until > start:
            low, high = first - first % hop, self._stop - self._stop % hop
            ready = self.cleaned(cut(raw, low - hop - origin, high - low + hop))[first - low :]
        else:
            ready = raw[first - origin :]
        self._sent = first + len(ready)
        self._kept = raw[-2 * size :]
        return first, ready

    @property
    def is_busy(self) -> bool:
        """Whether the last block was changed."""
        return self._sent < self._stop

    def cleaned(self, samples: Samples) -> Samples:
        """All but the first and the last half piece of them, which must be whole half pieces."""
        size, hop = self._size, self._size // 2
        if len(samples) <= size:
            return np.zeros(0, np.complex64)
        spectra = np.fft.fft(windows(samples, size)[::hop] * _taper(size))
        removed = np.fft.ifft(spectra * self._unwanted(spectra))
        # Hann windows that overlap by half add up to 1.
        overlapped = removed[:-1, hop:] + removed[1:, :hop]
        return np.asarray(samples[hop:-hop] - overlapped.ravel(), np.complex64)

    def _finds_any(self, opening: Samples, samples: Samples, old: int) -> bool:
        """A quick look at a stream's `opening` piece, if any, and at all but the first `old`.

        Whatever could drown a frame is in the loudest pieces. Something weaker counts only if it
        is in the next piece or the last one too: under multipath a preamble can pass for a tone.
        """
        count = len(samples) // self._size
        if count <= old and not len(opening):
            return False
        pieces = samples[: count * self._size].reshape(count, self._size)
        rails = pieces[old:].view(np.float32)
        probes = _PROBES * -(-len(rails) // _PIECES_A_LOOK)
        loudest = old + np.einsum("ij,ij->i", rails, rails).argsort()[-probes:]
        shares = self._unwanted_shares(np.concatenate([opening, pieces[loudest]]))
        if shares.max() > _DROWNING_SHARE:
            return True
        touched = loudest[shares[len(opening) :] > 0]
        beside = [n for at in touched for n in (at - 1, at + 1) if 0 <= n < count]
        return bool(beside and self._unwanted_shares(pieces[beside]).any())

    def _unwanted_shares(self, pieces: Samples) -> Floats:
        """How much of each piece's power would be removed."""
        spectra = np.fft.fft(pieces * _taper(self._size))
        # DC alone is no reason, since receivers have their own way with it.
        spectra[:, [-1, 1]] += spectra[:, :1] / 2
        spectra[:, 0] = 0
        if not self._is_uneven(spectra):
            return np.zeros(len(pieces), np.float32)
        levels = power(spectra)
        removed = (levels * self._unwanted(spectra)).sum(axis=1)
        return np.asarray(removed / np.where(removed > 0, levels.sum(axis=1), 1))

    def _is_uneven(self, spectra: NDArray[Any]) -> bool:
        """A test of a few sums, which passes all that `_unwanted` would find and little else."""
        levels = power(spectra)[:, self._in_order]
        sums = np.add.reduceat(levels, self._parts, axis=1) / self._part_bins
        for peak, (below, ours, above) in zip(
            levels.max(axis=1).tolist(), sums.tolist(), strict=True
        ):
            quieter, louder = sorted((below, above))
            if peak > _TONE / 2 * ours or louder > max(ours / 4, 1.6 * min(quieter, ours)):
                return True
        return False

    def _unwanted(self, spectra: NDArray[Any]) -> _Bins:
        """(pieces, bins), in the FFT's order."""
        levels, ours = power(spectra).take(self._in_order, axis=1), self._ours
        tones = _tones(levels, ours)
        # A loud neighbour's bins pass for tones too, and without them it would not be seen whole.
        narrow = tones & (tones.sum(axis=1, keepdims=True) <= _MOST_TONE_BINS)
        narrow[:, ours] = tones[:, ours]
        left = np.where(narrow, 0, levels)
        return np.roll(tones | _neighbours(left, ours), -self._shift, axis=1)


def excised(samples: Samples, samples_per_symbol: int) -> Samples:
    """Remove tones and neighbouring channels from a span that is no part of a stream."""
    hop = PIECE_SYMBOLS * samples_per_symbol // 2
    padded = cut(samples, -hop, (-(-len(samples) // hop) + 2) * hop)
    return Excision(samples_per_symbol).cleaned(padded)[: len(samples)]


def _tones(levels: Floats, ours: slice) -> _Bins:
    in_band = levels[:, ours]
    rank = in_band.shape[1] * 4 // 5
    usual = np.partition(in_band, rank, axis=1)[:, rank, None]
    peaks = levels > _TONE * usual
    if not peaks.any():
        return peaks
    peaks &= (levels * peaks).sum(axis=1, keepdims=True) > _HARMFUL_SHARE * usual * rank
    widened = peaks.copy()
    for bins in range(1, _SKIRT_BINS + 1):
        widened |= np.roll(peaks, bins, axis=1) | np.roll(peaks, -bins, axis=1)
    return widened


def _neighbours(levels: Floats, ours: slice) -> _Bins:
    groups = levels.reshape(len(levels), -1, _GROUP_BINS) @ np.ones(_GROUP_BINS, levels.dtype)
    first, stop = ours.start // _GROUP_BINS + 1, ours.stop // _GROUP_BINS
    spans = windows(groups, _SPAN_GROUPS).sum(axis=-1)
    loudest = spans[:, first : stop - _SPAN_GROUPS + 1].max(axis=1, keepdims=True)
    quietest = spans[:, max(first - _FAR_GROUPS, 0) : stop + _FAR_GROUPS].min(axis=1, keepdims=True)
    near = _NEIGHBOUR * loudest
    far = np.maximum(_ABOVE_THE_FLOOR * quietest, _HARMLESS_NEIGHBOUR * loudest)
    unwanted = np.zeros(groups.shape, np.bool_)
    for outwards, spans_outwards in (
        (slice(stop, None), spans[:, stop:]),
        (slice(first - 1, None, -1), spans[:, first - _SPAN_GROUPS :: -1]),
    ):
        is_far = np.arange(spans_outwards.shape[1]) >= _FAR_GROUPS
        loud = spans_outwards > np.where(is_far, far, near)
        if loud.any():
            unwanted[:, outwards] = _past_the_gap(groups[:, outwards], loud)
    return np.asarray(unwanted.repeat(_GROUP_BINS, axis=1))


def _past_the_gap(groups: Floats, loud: _Bins) -> _Bins:
    """From the quietest group between our band and the first loud span, outwards."""
    places = np.arange(groups.shape[1])
    gap = np.where(places <= loud.argmax(axis=1)[:, None], groups, np.inf).argmin(axis=1)
    return np.asarray((places >= gap[:, None]) & loud.any(axis=1, keepdims=True))


@lru_cache(maxsize=4)
def _taper(size: int) -> Floats:
    return np.asarray(np.sin(np.pi * np.arange(size) / size) ** 2, np.float32)
