"""What a round occupies, and the air that earlier rounds have taken. All is in samples."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Footprint:
    """What a round occupies, in samples from its frame's start: up to `frame`, and `window`."""

    frame: int
    window: tuple[int, int]

    @property
    def length(self) -> int:
        """The samples of air that its frame and its window take together."""
        opens, closes = self.window
        return self.frame + closes - opens

    @property
    def period(self) -> int:
        """The closest even spacing at which each window closes before some later frame begins."""
        _, end = self.window
        # Each period is rounded up by up to a sample, which the window must leave room for.
        rounds = max(end // (self.length + end // self.length), 1)
        return math.ceil(end / rounds)


class Bookings:
    """The frames and windows that are not over yet."""

    def __init__(self) -> None:
        self._spans: list[tuple[int, int]] = []
        self.last_start = self._last_end = self.clear_from = 0

    def add(self, start: int, footprint: Footprint) -> None:
        """Rounds are booked in order, so what ended before this one is forgotten."""
        opens, closes = footprint.window
        self.last_start, self._last_end = start, start + footprint.frame
        self._spans = [span for span in self._spans if span[1] > start]
        self._spans.append((start, self._last_end))
        self.clear_from = max(self.clear_from, self._last_end)
        if closes > opens:
            self._spans.append((start + opens, start + closes))
            self.clear_from = max(self.clear_from, start + closes)

    def first_free(self, start: int, length: int) -> int:
        """The first index from `start` on with that much free air."""
        while overlap := self._overlap(start, start + length):
            start += overlap
        return start

    def first_place(self, start: int, footprint: Footprint, grid: int) -> int:
        """The first index from `start` on at which both a round's frame and its window are free.

        With a `grid`, the frame also ends a whole number of periods after the last one.
        """
        frame, (opens, closes) = footprint.frame, footprint.window
        while True:
            if grid:
                start += (self._last_end - frame - start) % grid
            overlap = self._overlap(start, start + frame)
            if not (overlap := overlap or self._overlap(start + opens, start + closes)):
                return start
            start += overlap

    def _overlap(self, begin: int, end: int) -> int:
        """How much later that span must be, to clear the first booking that it meets."""
        if begin < end and begin < self.clear_from:
            for booked_from, booked_to in self._spans:
                if booked_from < end and begin < booked_to:
                    return booked_to - begin
        return 0
