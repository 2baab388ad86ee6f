"""How closely rounds may follow each other, for the sake of the nodes' hosts.

A basestation that is behind just leaves places out, so the nodes set the pace. The slowest is given
the time that it takes for a round, times a `headroom` that grows when ACKs are only just in time.
That is TCP's way with congestion (RFC 5681): back off once for each feedback delay, and then creep
back. Simulated hosts take no time, so a seed fixes every start.
"""

from bisect import bisect_left, insort
from collections import deque
from dataclasses import dataclass

from testbed.config.air import AirConfig

_DUTY_ALLOWANCE = 1.5
"""Rest this many times as long as the duty cycle asks, since nodes also spend it on markers."""
_LEAST_HEADROOM, _MOST_HEADROOM = 1.25, 4.0
"""A host needs a fifth of its time to catch up in. If it is idle for three quarters and still
late, the pace is not the cause."""
_SLOWER, _FASTER = 1.25, 0.95
"""The factors by which the headroom changes. It takes about four steps to undo one slowing down,
so that few rounds run at the edge of what the hosts can do."""
_LOW_MARGIN = 0.5
"""Slow down at half the usual margin, and not at none, because feedback arrives late."""
_MARGINS_REMEMBERED = 256
"""The usual margin is their median, which a queue that builds up over dozens does not yet move."""
_ROUNDS_REMEMBERED = 32
"""A round's work is the median over so many. One stall does not move it, and a slow node that
leaves is forgotten after half of them."""


@dataclass(frozen=True)
class Feedback:
    """What the nodes report of the round whose frame went at `start`.

    `work_s` is the longest that it kept any node busy. `margin_s` is how early the last ACK was
    ready, and is negative if that was late, or None if no node tried to send one.
    """

    start: int
    work_s: float
    margin_s: float | None


class _Recent:
    """The median of the last few values, or 0 of none. They are kept sorted as they come."""

    def __init__(self, most: int) -> None:
        self._in_turn: deque[float] = deque(maxlen=most)
        self._sorted: list[float] = []
        self.median = 0.0

    def add(self, value: float) -> None:
        values = self._sorted
        if len(values) == self._in_turn.maxlen:
            del values[bisect_left(values, self._in_turn[0])]
        self._in_turn.append(value)
        insort(values, value)
        self.median = (values[(len(values) - 1) // 2] + values[len(values) // 2]) / 2


class Pace:
    """Holds each round back until `not_before`, for the nodes' hosts and for the duty cycle."""

    def __init__(self, air: AirConfig) -> None:
        self._air = air
        self.headroom = _LEAST_HEADROOM
        self.not_before = self._paced_until = 0
        self._works_s, self._margins_s = _Recent(_ROUNDS_REMEMBERED), _Recent(_MARGINS_REMEMBERED)
        self._was_low = False
        self._slowed_at = self._stepped_at = -1

    def spacing(self) -> int:
        """The samples that the slowest host is given for a round."""
        return self._air.samples(self.headroom * self._works_s.median)

    def spend(self, start: int, window_samples: int, grid: int) -> None:
        """Count a round that the nodes will answer."""
        # The grid rounds each start up, so the pace holds on average. It is never more than one
        # place in credit, or a pause would be followed by a rush.
        self.not_before = self._paced_until = max(self._paced_until, start - grid) + self.spacing()
        if duty := self._air.max_duty_cycle:
            rested_at = start + int(_DUTY_ALLOWANCE * window_samples / duty)
            self.not_before = max(self.not_before, rested_at)

    def observe(self, feedback: Feedback, last_start: int) -> None:
        """Slow down or speed up. Only a round sent since the last change can show its effect."""
        self._works_s.add(feedback.work_s)
        if feedback.margin_s is None:
            return
        self._margins_s.add(feedback.margin_s)
        is_low = feedback.margin_s <= max(_LOW_MARGIN * self._margins_s.median, 0.0)
        was_low, self._was_low = self._was_low, is_low
        if is_low:
            # One low margin is a hiccup. A queue that is building up makes the next one low too.
            if was_low and feedback.start > self._slowed_at:
                self.headroom = min(self.headroom * _SLOWER, _MOST_HEADROOM)
                self._slowed_at = self._stepped_at = last_start
        elif feedback.start > self._stepped_at:
            self.headroom = max(self.headroom * _FASTER, _LEAST_HEADROOM)
            self._stepped_at = last_start
