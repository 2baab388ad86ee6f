"""Find frames in a stream of samples that arrives in blocks of any length."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from testbed.defaults import FrameCode
from testbed.dsp.excision import Excision
from testbed.dsp.kernels import Samples
from testbed.dsp.pulse import REACH_SYMBOLS
from testbed.link import preamble
from testbed.link.coding import CODINGS
from testbed.link.frame import HEADER_BYTES, Frame, FrameError, total_bytes, unpack
from testbed.link.modem import Demodulation, Lock

_MIN_LIKENESS = 13.0
"""The least score of a preamble. Noise passes a few times in a million symbols, at one FFT each."""
_PEAK_SYMBOLS = 2
_GUESS_BYTES = 256
"""A frame is first tried at the last one's length, up to this. Past it that saves little."""
_HARMLESS_DRIFT_SYMBOLS = 0.1


@dataclass(frozen=True)
class Heard:
    """A frame that passed its CRC.

    Its last symbol peaked at sample `end_index + end_fraction` of the listener's stream, with
    the carrier at `phase_cycles`. One of the sender's symbols lasts `period_samples` there.
    `level_db` is the frame's power against the converter's full scale.
    """

    frame: Frame
    symbols: int
    end_index: int
    end_fraction: float
    period_samples: float
    cfo_hz: float
    phase_cycles: float
    snr_db: float
    level_db: float = 0.0


class _Candidate(NamedTuple):
    """What looks like a preamble at the stream's index `guess`. Its header is over at `due`."""

    due: int
    guess: int
    frame_code: FrameCode


class _Begun(NamedTuple):
    """A frame at `lock`, whose header gives its length as `frame_bytes`."""

    lock: Lock
    frame_bytes: int


class FrameFinder:
    """Finds frames as a stream passes. One crystal is taken to drive both carrier and sample clock.

    Tones and neighbouring channels are taken out ahead of the search. Each preamble is looked into
    once its header has come, so a long false one holds up no short frame.
    """

    def __init__(self, sample_rate_hz: float, samples_per_symbol: int, carrier_hz: float) -> None:
        self._excision = Excision(samples_per_symbol)
        self._sample_rate_hz = sample_rate_hz
        self._samples_per_symbol = samples_per_symbol
        self._carrier_hz = carrier_hz
        self._last_bytes: dict[FrameCode, int] = {}
        self._restart(0)

    def _restart(self, start: int) -> None:
        self._buffer: Samples = np.zeros(0, np.complex64)
        self._start = start
        self._scored = dict.fromkeys(CODINGS, start)
        """Each frame code's first index at which a preamble has not been looked for."""
        self._candidates: list[_Candidate] = []
        self._reading: _Begun | None = None
        """The frame whose header has passed its CRC. The buffer grows until that frame ends."""

    def feed(self, start: int, samples: Samples) -> list[Heard]:
        """Take the block that begins at index `start`, and return the frames that it completes.

        A block that does not follow the last one drops any frame that was under way.
        """
        return list(self.frames(start, samples))

    def frames(self, start: int, samples: Samples) -> Iterator[Heard]:
        """Like `feed`, but yields each frame as it is found, before the rest is searched."""
        return self._search(*self._excision.feed(start, samples))

    @property
    def searched_until(self) -> int:
        """Every frame that is still to come ends after this index."""
        starts = [self._start + int(self._reading.lock.first)] if self._reading else []
        return min(*self._scored.values(), *(each.guess for each in self._candidates), *starts)

    def _search(self, start: int, samples: Samples) -> Iterator[Heard]:
        if start != self._start + len(self._buffer):
            self._restart(start)
        self._buffer = np.concatenate([self._buffer, samples], dtype=np.complex64)
        is_scored = False
        while True:
            if self._reading:
                if len(self._buffer) < self._reading.lock.stop(self._reading.frame_bytes):
                    return
                (lock, frame_bytes), self._reading = self._reading, None
                heard = self._accept(self._demodulate(lock, frame_bytes), frame_bytes)
            elif not is_scored:
                is_scored, heard = True, None
                self._score()
            elif self._candidates and self._candidates[0].due <= self._start + len(self._buffer):
                heard = self._look_into(self._candidates.pop(0))
            else:
                break
            # Yield once the search has moved on, so a caller that raises never gets a frame twice.
            if heard:
                yield heard
        spent = self.searched_until - self._start - REACH_SYMBOLS * self._samples_per_symbol
        if spent > 0:
            self._buffer, self._start = self._buffer[spent:], self._start + spent

    def _score(self) -> None:
        """Queue the peaks among the samples that are not scored yet."""
        per_symbol = self._samples_per_symbol
        cell = preamble.cell_samples(per_symbol)
        width = _PEAK_SYMBOLS * per_symbol // cell
        start = min(self._scored.values())
        # Cells lie on the stream's own indices, so that a gap before a frame does not move them.
        start += -start % cell
        found = preamble.likeness(self._buffer[start - self._start :], per_symbol)
        for name, scores in found.items():
            first, stop = max(0, -((start - self._scored[name]) // cell)), len(scores) - width
            self._scored[name] = max(self._scored[name], start + stop * cell)
            header = (CODINGS[name].symbol_count(HEADER_BYTES) + REACH_SYMBOLS + 2) * per_symbol
            for hit in (
                (scores[first : max(stop, 0)] > _MIN_LIKENESS).nonzero()[0] + first
            ).tolist():
                if scores[hit] == scores[max(0, hit - width) : hit + width + 1].max():
                    guess = start + hit * cell + (per_symbol + per_symbol // 2 - cell) // 2
                    self._candidates.append(_Candidate(guess + header, guess, name))
        self._candidates.sort()

    def _look_into(self, candidate: _Candidate) -> Heard | None:
        """Return the frame if it is whole. If only its header has come, keep it as `_reading`."""
        name, guess = candidate.frame_code, candidate.guess - self._start
        if not (found := preamble.acquire(self._buffer, guess, name, self._samples_per_symbol)):
            return None
        first_peak, offset = found
        lock = Lock(CODINGS[name], first_peak, self._period(offset), offset)
        # Most frames are as long as the last, and then one demodulation gives header and all.
        tried = self._last_bytes.get(name, HEADER_BYTES)
        if tried > _GUESS_BYTES or len(self._buffer) < lock.stop(tried):
            tried = HEADER_BYTES
        demodulation = self._demodulate(lock, tried)
        try:
            frame_bytes = total_bytes(demodulation.data, name)
        except FrameError:
            demodulation.equalise()
            try:
                frame_bytes = total_bytes(demodulation.data, name)
            except FrameError:
                return None
        self._last_bytes[name] = frame_bytes
        if frame_bytes == tried:
            return self._accept(demodulation, frame_bytes)
        self._reading = _Begun(lock, frame_bytes)
        return None

    def _accept(self, demodulation: Demodulation, frame_bytes: int) -> Heard | None:
        """After a damaged frame the search resumes inside it: a stronger one may have cut in."""
        try:
            heard = self._finish(demodulation, frame_bytes)
        except FrameError:
            return None
        end = min(heard.end_index, self._start + len(self._buffer))
        self._scored = {name: max(index, end) for name, index in self._scored.items()}
        self._candidates = [each for each in self._candidates if each.guess >= end]
        return heard

    def _period(self, offset: float) -> float:
        return self._samples_per_symbol / (1 + offset * self._sample_rate_hz / self._carrier_hz)

    def _demodulate(self, lock: Lock, frame_bytes: int) -> Demodulation:
        return Demodulation(self._buffer, lock, self._samples_per_symbol, frame_bytes)

    def _finish(self, demodulation: Demodulation, frame_bytes: int) -> Heard:
        """Raises FrameError if no way of reading it passes the CRC."""
        with suppress(FrameError):
            return self._heard(demodulation)
        # Where a sender is tuned off the carrier, its offset says nothing of its symbol rate.
        lock, nominal = demodulation.lock, self._samples_per_symbol
        drift = abs(lock.period / nominal - 1) * lock.coding.symbol_count(frame_bytes)
        if drift > _HARMLESS_DRIFT_SYMBOLS:
            with suppress(FrameError):
                retimed = self._demodulate(replace(lock, period=nominal), frame_bytes)
                return self._heard(retimed, nominal)
        demodulation.equalise()
        return self._heard(demodulation)

    def _heard(self, demodulation: Demodulation, period: float | None = None) -> Heard:
        """Raises FrameError unless the CRC passes. By default the carrier gives the `period`."""
        coding = demodulation.lock.coding
        frame, link = unpack(demodulation.data, coding.name), demodulation.measure()
        symbols = coding.symbol_count(len(demodulation.data))
        period = period or self._period(link.offset)
        whole, fraction = divmod(link.middle + period * (symbols - 1) / 2, 1)
        return Heard(
            frame=frame,
            symbols=symbols,
            end_index=self._start + int(whole),
            end_fraction=fraction,
            period_samples=period,
            cfo_hz=link.offset * self._sample_rate_hz,
            phase_cycles=link.phase_cycles,
            snr_db=link.snr_db,
            level_db=link.level_db,
        )
