"""From samples to a frame's bytes, once its preamble has been found."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from testbed.dsp.kernels import Floats, Samples, decibels, tone, without_dc
from testbed.dsp.pulse import REACH_SYMBOLS, matched_filter
from testbed.link import equaliser, tracking
from testbed.link.coding import Coding
from testbed.link.measure import measure

_FILTER_REACH_SYMBOLS = 4
"""The matched filter spans half the pulse. That halves the work, with errors under phase noise."""
_DC_PIECES = 16


@dataclass(frozen=True)
class Lock:
    """Where a frame lies in an array of samples.

    `first` is the first symbol's peak, `period` the samples between symbols, and `offset` the
    carrier offset in cycles a sample.
    """

    coding: Coding
    first: float
    period: float
    offset: float

    def stop(self, frame_bytes: int) -> int:
        """The array length that holds that many bytes, with the last symbol's tail."""
        symbols = self.coding.symbol_count(frame_bytes)
        return int(self.first + (symbols + REACH_SYMBOLS) * self.period) + 1


@dataclass(frozen=True)
class Link:
    """What a frame tells of its sender.

    `middle` is the position of the middle symbol, `offset` the carrier offset in cycles a sample,
    and `phase_cycles` the carrier's phase at the last symbol. `level_db` is against a sample of 1.
    """

    middle: float
    offset: float
    phase_cycles: float
    snr_db: float
    level_db: float


class Demodulation:
    """The first `frame_bytes` of the frame at `lock`. `data` has them as read, right or wrong."""

    def __init__(
        self, samples: Samples, lock: Lock, samples_per_symbol: int, frame_bytes: int
    ) -> None:
        start = max(0, int(lock.first) - REACH_SYMBOLS * samples_per_symbol)
        span, coding = samples[start : lock.stop(frame_bytes)], lock.coding
        self.lock, self._frame_bytes = lock, frame_bytes
        baseband = _without_pulsed_dc(span) if coding.copies else without_dc(span)
        baseband *= tone(0.0, -lock.offset, len(span))
        numbers = np.arange(coding.symbol_count(frame_bytes))
        self._positions = lock.first - start + lock.period * numbers
        self._filtered = partial(
            matched_filter,
            baseband,
            samples_per_symbol=samples_per_symbol,
            reach_symbols=_FILTER_REACH_SYMBOLS,
        )
        self._received = self._filtered(self._positions)
        self._weights: Floats | None = None
        if coding.copies:
            known = coding.known(frame_bytes)
            soft, self._weights = tracking.by_pilots(self._received, known, coding)
        else:
            soft = tracking.by_squares(self._received, coding)
        self.data = coding.read(soft, frame_bytes)

    def equalise(self) -> None:
        """Read the bytes again through an equaliser, and put them in `data`."""
        reach, step = equaliser.REACH_SYMBOLS, 1 / equaliser.LOOKS_PER_SYMBOL
        numbers = np.arange(-reach, len(self._positions) - 1 + reach + step, step)
        looks = self._filtered(self._positions[0] + self.lock.period * numbers)
        coding = self.lock.coding
        known = coding.known(self._frame_bytes)
        soft = equaliser.equalise(looks, known)
        if coding.copies:  # In a deep fade it may come out with the wrong sign.
            soft, _ = tracking.by_pilots(soft, known, coding)
        self.data = coding.read(soft, self._frame_bytes)

    def measure(self) -> Link:
        """Measure the link against the frame's own symbols. Call it once the CRC has passed."""
        lock, sent = self.lock, self.lock.coding.symbols(self.data)
        span, dc_cycles = lock.coding.tracking_symbols, -lock.offset * lock.period
        found = measure(self._received, sent, self._weights, span, dc_cycles)
        offset = lock.offset + found.slope / lock.period
        turned = lock.offset * self._positions[-1] + found.last_cycles
        return Link(
            middle=lock.first + lock.period * (found.late_symbols + (len(sent) - 1) / 2),
            offset=offset,
            phase_cycles=float(turned + offset * found.late_symbols * lock.period) % 1,
            snr_db=found.snr_db,
            level_db=decibels(found.level),
        )


def _without_pulsed_dc(samples: Samples) -> Samples:
    """Remove DC, taken as the median of the pieces' means, which a keyed carrier does not move."""
    pieces = samples[len(samples) % _DC_PIECES :].reshape(_DC_PIECES, -1)
    middle = np.sort(pieces.mean(axis=1).view(np.float32).reshape(-1, 2), axis=0)[_DC_PIECES // 2]
    return samples - np.complex64(complex(*middle))
