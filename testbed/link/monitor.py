"""A frame finder for a radio that is no part of the lab, and may be tuned anywhere."""

import math
from collections.abc import Iterator
from contextlib import suppress
from copy import deepcopy
from dataclasses import replace

import numpy as np

from testbed.dsp.excision import Excision
from testbed.dsp.kernels import Samples, energy, peak_offset, power, tone, without_dc
from testbed.dsp.pulse import matched_filter
from testbed.link.coding import CODINGS
from testbed.link.finder import FrameFinder, Heard
from testbed.link.frame import MAX_FRAME_BYTES, FrameError
from testbed.link.modem import Demodulation, Lock

_TIMING_SYMBOLS = 128
_LOOKS_PER_SYMBOL = 4
_MAX_CLOCK_ERROR = 500e-6
_TRIED_CLOCK_ERROR, _STEP_SYMBOLS = 120e-6, 0.4
"""For a coded frame: the rates that are tried, and how far apart they put its end."""


class Monitor(FrameFinder):
    """Tries three symbol rates on each frame, and keeps the one that reads it best.

    A node learns the sender's symbol rate from its carrier offset. A monitor's offset may be
    mostly tuning, so it also tries the nominal rate, and the one that the frame itself shows.

    Frequencies here are in cycles a sample. `period` is the nominal number of samples between
    symbols. If the `carrier` is known, `tuning` is where it lies in these samples.
    """

    def __init__(self, period: float, carrier: float | None = None, tuning: float = 0.0) -> None:
        super().__init__(1.0, round(period), 1.0)
        self._nominal = period
        self._carrier = carrier
        self._tuning = tuning

    def frames(self, start: int, samples: Samples) -> Iterator[Heard]:
        """Search the samples as they are. A frame far off centre would pass for a neighbour."""
        return self._search(start, samples)

    def _period(self, offset: float) -> float:  # noqa: ARG002
        return self._nominal

    def _finish(self, demodulation: Demodulation, frame_bytes: int) -> Heard:
        others = self._other_locks(demodulation.lock, frame_bytes)
        tries = [demodulation, *(self._demodulate(lock, frame_bytes) for lock in others)]
        readings = []
        for equalised in (False, True):
            for each in tries:
                if equalised:
                    each.equalise()
                with suppress(FrameError):
                    readings.append(self._heard(each, each.lock.period))
            if readings:
                return max(readings, key=lambda heard: heard.snr_db)
        raise FrameError("bad CRC")

    def _other_locks(self, lock: Lock, frame_bytes: int) -> list[Lock]:
        retime = self._retimed_by_pilots if lock.coding.copies else self._retimed
        locks = [retime(lock, frame_bytes)]
        if self._carrier:
            clock_error = (lock.offset - self._tuning) / self._carrier
            if abs(clock_error) < _MAX_CLOCK_ERROR:
                locks.append(replace(lock, period=self._nominal / (1 + clock_error)))
        return locks

    def _baseband(self, lock: Lock, frame_bytes: int) -> Samples:
        """The frame without DC or offset, starting at the sample before its first symbol's peak."""
        span = self._buffer[max(int(lock.first), 0) : lock.stop(frame_bytes)]
        return without_dc(span) * tone(0.0, -lock.offset, len(span))

    def _retimed_by_pilots(self, lock: Lock, frame_bytes: int) -> Lock:
        """A coded frame may be too weak to show its timing, so try which rate suits its pilots."""
        known, baseband = lock.coding.known(frame_bytes), self._baseband(lock, frame_bytes)
        numbers, group = known.nonzero()[0], lock.coding.tracking_symbols // 4
        numbers = numbers[len(numbers) % group :]

        def match(stretch: float) -> float:
            positions = lock.first % 1 + lock.period * (1 + stretch) * numbers
            pilots = matched_filter(baseband, positions, self._samples_per_symbol) * known[numbers]
            return energy(pilots.reshape(-1, group).sum(axis=1))

        step = _STEP_SYMBOLS / len(known)
        reach = math.ceil(_TRIED_CLOCK_ERROR / step) + 1
        matches = [match(step * n) for n in range(-reach, reach + 1)]
        best = int(np.argmax(matches[1:-1])) + 1
        stretch = step * (best - reach + peak_offset(*matches[best - 1 : best + 2]))
        return replace(lock, period=lock.period * (1 + stretch))

    def _retimed(self, lock: Lock, frame_bytes: int) -> Lock:
        """Fit a line to the symbols' timing through the frame.

        The power after the matched filter has a tone at the symbol rate, whose phase gives the
        timing (Oerder and Meyr, IEEE Transactions on Communications 36(5), 1988).
        """
        pieces = lock.coding.symbol_count(frame_bytes) // _TIMING_SYMBOLS
        looks = np.arange(pieces * _TIMING_SYMBOLS * _LOOKS_PER_SYMBOL) / _LOOKS_PER_SYMBOL
        baseband = self._baseband(lock, frame_bytes)
        positions = lock.first % 1 + lock.period * looks
        levels = power(matched_filter(baseband, positions, self._samples_per_symbol))
        tones = (levels * np.exp(-2j * np.pi * looks)).reshape(pieces, -1).sum(axis=1)
        # Summed over neighbours, so that one noisy piece cannot slip the phase by a cycle.
        smooth = np.convolve(tones, np.ones(3), "same") if pieces > 8 else tones
        late_symbols = -np.unwrap(np.angle(smooth)) / (2 * np.pi)
        middles = (np.arange(pieces) + 0.5) * _TIMING_SYMBOLS
        stretch, first_late = np.polyfit(middles, late_symbols, 1)
        first = lock.first + first_late * lock.period
        return replace(lock, first=first, period=lock.period * (1 + stretch))


class TwoMonitors:
    """Searches the samples as they are, and while there is interference, an excised copy too.

    Both searches may report the same frame. The arguments are those of Monitor.
    """

    def __init__(self, period: float, carrier: float | None, tuning: float) -> None:
        self._plain = Monitor(period, carrier, tuning)
        self._excising: Monitor | None = None
        self._excision = Excision(round(period), tuning if abs(tuning) * period <= 1 else 0.0)
        self._needed_until = 0
        self._longest = round(CODINGS["robust"].symbol_count(MAX_FRAME_BYTES) * period)

    @property
    def searched_until(self) -> int:
        """Every frame that is still to come ends after this index."""
        return min(self._plain.searched_until, (self._excising or self._plain).searched_until)

    def feed(self, start: int, samples: Samples) -> list[Heard]:
        """Take the block that begins at index `start`, and return the frames that it completes."""
        cleaned = self._excision.feed(start, samples)
        if self._excision.is_busy:
            self._needed_until = start + len(samples) + self._longest
            # Start from a copy, which holds any frame under way and none already reported.
            self._excising = self._excising or deepcopy(self._plain)
        elif start >= self._needed_until:
            self._excising = None
        heard = self._plain.feed(start, samples)
        return heard + self._excising.feed(*cleaned) if self._excising else heard
