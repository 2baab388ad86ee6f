"""When each frame goes. There is no input, output or clock here, and one policy for every radio.

Rounds overlap: later frames go out while the nodes turn round. Frames end on a grid, whose period
lets each window fall between two later frames:

    |frame 0|   |frame 1|   |frame 2|w0 |frame 3|w1 |frame 4|w2 |
            '------ turnaround -----'

A frame that is late leaves a whole place out. Off the grid, its window would take the room of two
later frames, and theirs would do the same, for good.

Rounds of mixed sizes fit no grid. Their frames go back to back, and each turnaround is stretched
until its window falls between two of them.

bookings.py knows which air is taken, and pace.py how soon the nodes can take another round.
"""

import math
from collections.abc import Sequence
from functools import lru_cache

from testbed.config.air import MAX_TURNAROUND_S, AirConfig
from testbed.dsp.pulse import lead_samples
from testbed.link.window import GUARD_SYMBOLS
from testbed.rounds.bookings import Bookings, Footprint
from testbed.rounds.pace import Feedback, Pace

LONG_FRAME_SYMBOLS = 8192
"""A turnaround has time to spare for reading a frame up to this long, which is about 1 kB."""
_READING_S_PER_SYMBOL = 2e-6
"""The time added for reading a longer frame: five times a desktop's, to allow for a small host."""
_LEAST_IN_USE = 2 / 3
"""Rounds that use less than this share of the air cannot overlap, unless the turnaround grows."""


class Scheduler:
    """Gives each frame of one trial its start, as an index of the basestation's samples."""

    def __init__(self, air: AirConfig, turnaround_s: float) -> None:
        self._air = air
        self.turnaround_symbols = self.stated_turnaround_symbols = round(
            turnaround_s * air.symbol_rate
        )
        self.delay_symbols = 0.0
        """How much later than its index a frame may be heard, through the radio's pipeline."""
        self.grid = 0
        """The grid's period, or 0 while rounds do not overlap."""
        self._longest_symbols = 0
        self._laid_for: tuple[int, int, bool, float] | None = None
        """The inputs from which `expect` last set turnaround and grid. None after `weave`."""
        self._bookings, self._pace = Bookings(), Pace(air)

    @property
    def headroom(self) -> float:
        """The time that the slowest host is given for a round, over the time that it takes."""
        return self._pace.headroom

    @property
    def last_start(self) -> int:
        """The index at which the last frame that was booked begins."""
        return self._bookings.last_start

    @property
    def clear_from(self) -> int:
        """The index after which nothing is booked."""
        return self._bookings.clear_from

    def expect(self, frame_symbols: int, reply_symbols: int, overlapping: bool) -> None:
        """Make turnaround and grid suit rounds like this one.

        The turnaround is as stated, with two exceptions. Nodes get time to read a long frame. And
        if no frame would fit into it, it is stretched until the window follows the next frame.
        """
        # Frames of about one length share a grid, which is laid for the longest of them.
        if not self._longest_symbols / 2 < frame_symbols <= self._longest_symbols:
            self._longest_symbols = frame_symbols
        symbols, air = self._longest_symbols, self._air
        if (rounds := (symbols, reply_symbols, overlapping, self.delay_symbols)) == self._laid_for:
            return
        self._laid_for = rounds
        is_long = self._allow_for_reading(symbols)
        place = self.footprint(symbols, reply_symbols)
        if overlapping and (is_long or place.length < _LEAST_IN_USE * place.period):
            _, closes = place.window
            # A few samples a round are spare, for the rounding of turnaround and period.
            spacing = place.length + 2 * air.samples_per_symbol + closes // place.length
            self._stretch(-closes % spacing // air.samples_per_symbol)
        self.grid = self.footprint(symbols, reply_symbols).period if overlapping else 0

    def weave(self, frames_symbols: Sequence[int], reply_symbols: int, earliest: int) -> None:
        """Set the first frame's turnaround so that its window falls between two later frames.

        This is for rounds of mixed sizes, whose frames go back to back with no grid.
        """
        self._allow_for_reading(frames_symbols[0])
        self.grid, self._laid_for = 0, None
        place = self.footprint(frames_symbols[0], reply_symbols)
        start = self._bookings.first_free(self._not_before(earliest), place.frame)
        opens, closes = place.window
        end, due = start + place.frame, start + opens
        for symbols in frames_symbols[1:]:
            length = self.footprint(symbols, 0).frame
            start = self._bookings.first_free(max(end, start + self._pace.spacing()), length)
            if start >= due:
                break
            end = start + length
        if reply_symbols:
            free_at = self._bookings.first_free(max(end, due), closes - opens)
            self._stretch(math.ceil((free_at - due) / self._air.samples_per_symbol))

    def footprint(
        self, frame_symbols: int, reply_symbols: int, guard_symbols: int = GUARD_SYMBOLS
    ) -> Footprint:
        """The air that a round takes at the present turnaround. With no reply it has no window."""
        return _footprint(
            self._air.samples_per_symbol,
            frame_symbols,
            self.delay_symbols,
            self.turnaround_symbols,
            reply_symbols,
            guard_symbols if reply_symbols else 0,
        )

    def next_start(self, footprint: Footprint, earliest: int, is_slot: bool = False) -> int:
        """The first start from `earliest` on at which neither frame nor window meets another.

        Nobody answers a slot, so it waits for no host and no duty cycle.
        """
        start = max(earliest, self.last_start) if is_slot else self._not_before(earliest)
        grid = self.grid if start < self._bookings.clear_from else 0
        return self._bookings.first_place(start, footprint, grid)

    def book(self, start: int, footprint: Footprint, is_slot: bool = False) -> None:
        """Take the air for a round. Rounds must be booked in order."""
        self._bookings.add(start, footprint)
        if not is_slot:
            opens, closes = footprint.window
            self._pace.spend(start, closes - opens, self.grid)

    def observe(self, feedback: Feedback) -> None:
        """Let the nodes' account of a round set the pace."""
        self._pace.observe(feedback, self._bookings.last_start)

    def _not_before(self, earliest: int) -> int:
        return max(earliest, self._bookings.last_start, self._pace.not_before)

    def _allow_for_reading(self, frame_symbols: int) -> bool:
        """Set the least turnaround for such a frame. Returns whether it is a long one."""
        self.turnaround_symbols = self.stated_turnaround_symbols
        if is_long := frame_symbols > LONG_FRAME_SYMBOLS:
            self._stretch(round(frame_symbols * _READING_S_PER_SYMBOL * self._air.symbol_rate))
        return is_long

    def _stretch(self, symbols: int) -> None:
        longest = round(MAX_TURNAROUND_S * self._air.symbol_rate)
        self.turnaround_symbols = min(self.turnaround_symbols + symbols, longest)


@lru_cache(maxsize=256, typed=True)
def _footprint(
    per_symbol: int, frame: int, delay: float, turnaround: int, reply: int, guard: int
) -> Footprint:
    """A footprint from lengths in symbols. It is cached, since most rounds of a trial are alike."""
    last_peak = lead_samples(per_symbol) + (frame - 1) * per_symbol
    # One more symbol keeps frames that go back to back apart, as two bursts.
    burst = last_peak + lead_samples(per_symbol) + int((delay + 1) * per_symbol)
    due = last_peak + turnaround * per_symbol
    return Footprint(burst, (due - guard * per_symbol, due + (reply + guard) * per_symbol))
