"""When each frame goes. There is no input, output or clock here, and one policy for every radio.

Rounds overlap: later frames go out while the nodes turn round. Frames end on a grid, whose period
lets each window fall between two later frames:

    |frame 0|   |frame 1|   |frame 2|w0 |frame 3|w1 |frame 4|w2 |
            '------ turnaround -----'

A frame that is late leaves a whole place out. Off the grid, its window would take the room of two
later frames, and theirs would do the same, for good.

Rounds of mixed sizes fit no grid. Their frames go back to back, and each turnaround is stretched
until its window falls between two of them.

A basestation that is behind just leaves places out, so the nodes set the pace. The slowest is given
the time that it takes for a round, times a `headroom` that grows when ACKs are only just in time.
That is TCP's way with congestion (RFC 5681): back off once for each feedback delay, and then creep
back. Simulated hosts take no time, so a seed fixes every start.
"""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import median

from testbed.config.air import MAX_TURNAROUND_S, AirConfig
from testbed.dsp.pulse import lead_samples
from testbed.link.window import GUARD_SYMBOLS

LONG_FRAME_SYMBOLS = 8192
"""About 1 kB. A turnaround has time to spare for reading a frame up to this long."""
_READING_S_PER_SYMBOL = 2e-6
"""For a longer one: five times what a desktop takes, to allow for a small host."""
_LEAST_IN_USE = 2 / 3
"""Of the air. Only rounds that cannot overlap at all come under it."""
_DUTY_ALLOWANCE = 1.5
"""Nodes hold themselves to the duty cycle too, and need some of it for their markers."""
_LEAST_HEADROOM, _MOST_HEADROOM = 1.25, 4.0
"""A host needs a fifth of its time to catch up in. If it is idle for three quarters and still
late, the pace is not the cause."""
_SLOWER, _FASTER = 1.25, 0.95
"""A step back takes about four steps to win back, so that few are spent on the edge."""
_LOW_MARGIN = 0.5
"""Slow down at half the usual margin, and not at none, because feedback arrives late."""
_MARGINS_REMEMBERED = 256
"""The usual margin is their median, which a queue that builds up over dozens does not yet move."""
_ROUNDS_REMEMBERED = 32
"""Enough that one stall does not move the median. A node that leaves is forgotten in half."""


@dataclass(frozen=True)
class Footprint:
    """What a round occupies, in samples from its frame's start: up to `frame`, and `window`."""

    frame: int
    window: tuple[int, int]

    @property
    def length(self) -> int:
        """The air that it takes."""
        return self.frame + self.window[1] - self.window[0]

    @property
    def period(self) -> int:
        """The closest even spacing at which each window closes before some later frame begins."""
        end = self.window[1]
        # Each period is rounded up by up to a sample, which the window must leave room for.
        rounds = max(end // (self.length + end // self.length), 1)
        return math.ceil(end / rounds)


@dataclass(frozen=True)
class Feedback:
    """On the round whose frame went at `start`.

    `work_s` is the longest that it kept any node busy. `margin_s` is how early the last ACK was
    ready, and is negative if that was late, or None if no node tried to send one.
    """

    start: int
    work_s: float
    margin_s: float | None


class Scheduler:
    """For one trial. Indices are those of the basestation's samples."""

    def __init__(self, air: AirConfig, turnaround_s: float) -> None:
        self._air = air
        self.turnaround_symbols = self.stated_turnaround_symbols = round(
            turnaround_s * air.symbol_rate
        )
        self.delay_symbols = 0.0
        """How much later than its index a frame may be heard, through the radio's pipeline."""
        self.grid = 0
        """The grid's period, or 0 while rounds do not overlap."""
        self.headroom = _LEAST_HEADROOM
        self._longest_symbols = 0
        self._booked: list[tuple[int, int]] = []
        self.last_start = 0
        """That of the last frame that was booked."""
        self._last_end = self._rested_at = self._paced_until = 0
        self._works_s: deque[float] = deque(maxlen=_ROUNDS_REMEMBERED)
        self._margins_s: deque[float] = deque(maxlen=_MARGINS_REMEMBERED)
        self._was_low = False
        self._slowed_at = self._stepped_at = -1

    @property
    def clear_from(self) -> int:
        """The index after which nothing is booked."""
        return max((stop for _, stop in self._booked), default=0)

    def expect(self, frame_symbols: int, reply_symbols: int, overlapping: bool) -> None:
        """Make turnaround and grid suit rounds like this one.

        The turnaround is as stated, with two exceptions. Nodes get time to read a long frame. And
        if no frame would fit into it, it is stretched until the window follows the next frame.
        """
        # Frames of about one length share a grid, which is laid for the longest of them.
        if not self._longest_symbols / 2 < frame_symbols <= self._longest_symbols:
            self._longest_symbols = frame_symbols
        symbols, air = self._longest_symbols, self._air
        is_long = self._allow_for_reading(symbols)
        place = self.footprint(symbols, reply_symbols)
        if overlapping and (is_long or place.length < _LEAST_IN_USE * place.period):
            # A few samples a round are spare, for the rounding of turnaround and period.
            spacing = place.length + 2 * air.samples_per_symbol + place.window[1] // place.length
            self._stretch(-place.window[1] % spacing // air.samples_per_symbol)
        self.grid = self.footprint(symbols, reply_symbols).period if overlapping else 0

    def weave(self, frames_symbols: Sequence[int], reply_symbols: int, earliest: int) -> None:
        """The same for the first of those frames, when the others will follow it with no grid."""
        self._allow_for_reading(frames_symbols[0])
        self.grid = 0
        place = self.footprint(frames_symbols[0], reply_symbols)
        start = self._first_free(self._not_before(earliest), place.frame)
        end, due = start + place.frame, start + place.window[0]
        for symbols in frames_symbols[1:]:
            length = self.footprint(symbols, 0).frame
            start = self._first_free(max(end, start + self._spacing()), length)
            if start >= due:
                break
            end = start + length
        if reply_symbols:
            opens = self._first_free(max(end, due), place.window[1] - place.window[0])
            self._stretch(math.ceil((opens - due) / self._air.samples_per_symbol))

    def footprint(
        self, frame_symbols: int, reply_symbols: int, guard_symbols: int = GUARD_SYMBOLS
    ) -> Footprint:
        """That of a round at the present turnaround. With no reply, its window is empty."""
        per_symbol = self._air.samples_per_symbol
        last_peak = lead_samples(per_symbol) + (frame_symbols - 1) * per_symbol
        # One more symbol keeps frames that go back to back apart, as two bursts.
        burst = last_peak + lead_samples(per_symbol) + int((self.delay_symbols + 1) * per_symbol)
        due, guard = last_peak + self.turnaround_symbols * per_symbol, guard_symbols * per_symbol
        guard *= reply_symbols > 0
        return Footprint(burst, (due - guard, due + reply_symbols * per_symbol + guard))

    def next_start(self, footprint: Footprint, earliest: int, is_slot: bool = False) -> int:
        """The first start from `earliest` on at which neither frame nor window meets another.

        Nobody answers a slot, so it waits for no host and no duty cycle.
        """
        start = max(earliest, self.last_start) if is_slot else self._not_before(earliest)
        keeps_to_grid = self.grid and start < self.clear_from
        while True:
            if keeps_to_grid:
                start += (self._last_end - footprint.frame - start) % self.grid
            if not (overlap := self._overlap(start, footprint)):
                return start
            start += overlap

    def book(self, start: int, footprint: Footprint, is_slot: bool = False) -> None:
        """Rounds are booked in order, so what ended before this one is forgotten."""
        opens, closes = footprint.window
        self._booked = [span for span in self._booked if span[1] > start]
        self._booked.append((start, start + footprint.frame))
        self._booked += [(start + opens, start + closes)] * (closes > opens)
        self.last_start, self._last_end = start, start + footprint.frame
        if is_slot:
            return
        if duty := self._air.max_duty_cycle:
            self._rested_at = start + int(_DUTY_ALLOWANCE * (closes - opens) / duty)
        # The grid rounds each start up, so the pace holds on average. It is never more than one
        # place in credit, or a pause would be followed by a rush.
        self._paced_until = max(self._paced_until, start - self.grid)
        self._paced_until += self._spacing()

    def observe(self, feedback: Feedback) -> None:
        """A round that was sent before the last step says nothing of that step's effect."""
        self._works_s.append(feedback.work_s)
        if feedback.margin_s is None:
            return
        self._margins_s.append(feedback.margin_s)
        is_low = feedback.margin_s <= max(_LOW_MARGIN * median(self._margins_s), 0.0)
        was_low, self._was_low = self._was_low, is_low
        if is_low:
            # One low margin is a hiccup. A queue that is building up makes the next one low too.
            if was_low and feedback.start > self._slowed_at:
                self.headroom = min(self.headroom * _SLOWER, _MOST_HEADROOM)
                self._slowed_at = self._stepped_at = self.last_start
        elif feedback.start > self._stepped_at:
            self.headroom = max(self.headroom * _FASTER, _LEAST_HEADROOM)
            self._stepped_at = self.last_start

    def _not_before(self, earliest: int) -> int:
        return max(earliest, self.last_start, self._rested_at, self._paced_until)

    def _spacing(self) -> int:
        return self._air.samples(self.headroom * median(self._works_s or [0.0]))

    def _allow_for_reading(self, frame_symbols: int) -> bool:
        """Set the least turnaround for such a frame. Returns whether it is a long one."""
        self.turnaround_symbols = self.stated_turnaround_symbols
        if is_long := frame_symbols > LONG_FRAME_SYMBOLS:
            self._stretch(round(frame_symbols * _READING_S_PER_SYMBOL * self._air.symbol_rate))
        return is_long

    def _stretch(self, symbols: int) -> None:
        longest = round(MAX_TURNAROUND_S * self._air.symbol_rate)
        self.turnaround_symbols = min(self.turnaround_symbols + symbols, longest)

    def _first_free(self, start: int, length: int) -> int:
        while overlap := self._overlap(start, Footprint(length, (0, 0))):
            start += overlap
        return start

    def _overlap(self, start: int, footprint: Footprint) -> int:
        """How much later the round must start, to clear the first booking that it meets."""
        for begin, end in ((0, footprint.frame), footprint.window):
            for booked_from, booked_to in self._booked:
                if max(booked_from, start + begin) < min(booked_to, start + end):
                    return booked_to - start - begin
        return 0
