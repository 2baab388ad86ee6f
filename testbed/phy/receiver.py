"""Find frames in a stream of samples that arrives in blocks of any length."""

from dataclasses import dataclass, replace

import numpy as np

from testbed.dsp import Samples
from testbed.phy import preamble
from testbed.phy.frame import HEADER_BYTES, Frame, FrameError, total_bytes, unpack
from testbed.phy.modem import Demodulation, Lock, symbol_count
from testbed.phy.pulse import REACH_SYMBOLS

_MIN_LIKENESS = 0.4
"""Divided by the samples a symbol. At 4, noise scores 0.004 and a frame at 6 dB SNR 0.25."""
_PEAK_SYMBOLS = 2


@dataclass(frozen=True)
class Heard:
    """A frame that passed its CRC.

    Its last symbol peaked at sample `end_index + end_fraction` of the listener's stream, with
    the carrier at `phase_cycles`. One of the sender's symbols lasts `period_samples` there.
    """

    frame: Frame
    symbols: int
    end_index: int
    end_fraction: float
    period_samples: float
    cfo_hz: float
    phase_cycles: float
    snr_db: float


class FrameReceiver:
    """A streaming receiver. One crystal is taken to drive both carrier and sample clock."""

    def __init__(self, sample_rate_hz: float, samples_per_symbol: int, carrier_hz: float) -> None:
        self._sample_rate_hz = sample_rate_hz
        self._samples_per_symbol = samples_per_symbol
        self._carrier_hz = carrier_hz
        self._restart(0)

    def _restart(self, start: int) -> None:
        self._buffer: Samples = np.zeros(0, np.complex64)
        self._start = start
        self._searched = self._scored = 0
        self._candidates: list[int] = []
        self._lock: Lock | None = None
        self._frame_bytes: int | None = None

    def feed(self, start: int, samples: Samples) -> list[Heard]:
        """Take the block that begins at index `start`, and return the frames that it completes.

        A block that does not follow the last one drops any frame that was under way.
        """
        if start != self._start + len(self._buffer):
            self._restart(start)
        self._buffer = np.concatenate([self._buffer, samples], dtype=np.complex64)
        heard: list[Heard] = []
        while lock := self._lock or self._next_lock():
            self._lock = lock
            if len(self._buffer) < lock.stop(symbol_count(self._frame_bytes or HEADER_BYTES)):
                return heard
            try:
                if self._frame_bytes is None:
                    self._frame_bytes = total_bytes(self._demodulate(lock, HEADER_BYTES).data)
                    continue
                heard.append(self._finish(lock, self._frame_bytes))
                self._searched = int(lock.first + (heard[-1].symbols - 1) * lock.period)
            except FrameError:
                pass  # The search resumes inside it: a stronger frame may have cut in.
            self._lock = self._frame_bytes = None
        spent = max(0, self._searched - REACH_SYMBOLS * self._samples_per_symbol)
        self._buffer = self._buffer[spent:]
        self._start += spent
        self._searched -= spent
        self._scored -= spent
        return heard

    def _next_lock(self) -> Lock | None:
        per_symbol = self._samples_per_symbol
        if not self._candidates:
            self._score()
        while self._candidates:
            guess = self._candidates.pop()
            if guess >= self._searched and (
                found := preamble.acquire(self._buffer, guess, per_symbol)
            ):
                self._searched = guess + per_symbol
                return Lock(found[0], self._period(found[1]), found[1])
            if not self._candidates:
                self._score()
        self._searched = max(self._searched, self._scored)
        return None

    def _score(self) -> None:
        """Queue the peaks among the samples not scored yet, the earliest last."""
        per_symbol = self._samples_per_symbol
        cell = preamble.cell_samples(per_symbol)
        start = max(self._searched, self._scored)
        scores = preamble.likeness(self._buffer[start:], per_symbol)
        width = _PEAK_SYMBOLS * per_symbol // cell
        settled = max(0, len(scores) - width)
        self._scored = start + settled * cell
        for hit in np.flatnonzero(scores[:settled] > _MIN_LIKENESS / per_symbol)[::-1]:
            if scores[hit] == scores[max(0, hit - width) : hit + width + 1].max():
                self._candidates.append(start + int(hit) * cell + per_symbol // 2)

    def _period(self, offset: float) -> float:
        return self._samples_per_symbol / (1 + offset * self._sample_rate_hz / self._carrier_hz)

    def _demodulate(self, lock: Lock, frame_bytes: int) -> Demodulation:
        return Demodulation(self._buffer, lock, self._samples_per_symbol, frame_bytes)

    def _finish(self, lock: Lock, frame_bytes: int) -> Heard:
        demodulation = self._demodulate(lock, frame_bytes)
        try:
            frame = unpack(demodulation.data)
        except FrameError:
            # In a recording tuned off centre, the offset says nothing about the symbol rate.
            demodulation = self._demodulate(
                replace(lock, period=self._samples_per_symbol), frame_bytes
            )
            frame = unpack(demodulation.data)
        middle, offset, phase_cycles, snr_db = demodulation.measure()
        symbols, period = symbol_count(frame_bytes), self._period(offset)
        whole, fraction = divmod(middle + period * (symbols - 1) / 2, 1)
        cfo_hz = offset * self._sample_rate_hz
        return Heard(
            frame, symbols, self._start + int(whole), fraction, period, cfo_hz, phase_cycles, snr_db
        )
