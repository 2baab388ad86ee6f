"""Tell a board's time without asking it."""

from collections.abc import Callable

_SLOW_BY = 1e-3
"""The board's clock is taken to run this much slower than the host's. That is more than it can,
even while NTP slews the host's by up to 500 ppm."""


class BoardClock:
    """A lower bound on the board's sample count, close to it by the least delay of its link.

    Samples cannot arrive before they are taken. So each block proves that the board has reached
    its last index, and the host's clock carries the best such proof forward.
    """

    def __init__(self, sample_rate_hz: float, host_time: Callable[[], float]) -> None:
        self._rate_hz = sample_rate_hz * (1 - _SLOW_BY)
        self._host_time = host_time
        self._proof: tuple[int, float] | None = None

    def reached(self, index: int) -> None:
        """Take in that the board is at this index or past it."""
        now_s = self._host_time()
        if self._proof is None or index > self._at(now_s):
            self._proof = (index, now_s)

    def now(self) -> int:
        """An index that the board has reached. It is 0 until there is any proof."""
        return self._at(self._host_time())

    def _at(self, time_s: float) -> int:
        index, proved_s = self._proof or (0, time_s)
        return index + int((time_s - proved_s) * self._rate_hz)
