"""How close a host and a link are to losing a board's samples."""

from collections import deque
from collections.abc import Callable

from pydantic import BaseModel, ConfigDict

WINDOW_S = 3.0
"""How far back the figures reach."""


class Headroom(BaseModel):
    """What was measured over the last `seconds`.

    `sample_share` is the samples that came over those that the clock called for. `link_share`
    is the share of the time that the link needs for both directions, where that can be timed.
    `call_s` is a typical round trip to the board. The streams survive a stall of up to `queue_s`,
    and `stall_s` was the longest. `core_share` is the processor time of the streaming process.
    """

    model_config = ConfigDict(frozen=True, allow_inf_nan=False, defer_build=True)

    seconds: float
    sample_share: float
    link_share: float | None
    call_s: float
    stall_s: float
    queue_s: float
    core_share: float


class Recent:
    """The values of the last few seconds. One thread adds, and any may read."""

    def __init__(self, host_time: Callable[[], float]) -> None:
        self._host_time = host_time
        self._entries: deque[tuple[float, float]] = deque()

    def add(self, value: float) -> None:
        """Keep this one, and forget the old."""
        now_s = self._host_time()
        self._entries.append((now_s, value))
        while self._entries[0][0] < now_s - WINDOW_S:
            self._entries.popleft()

    def longest(self) -> float:
        """The largest, or 0 if there is none."""
        return max((value for _, value in self._entries.copy()), default=0.0)

    def typical(self) -> float:
        """The lower quartile, which leaves out the waits for a processor. 0 if there is none."""
        values = sorted(value for _, value in self._entries.copy())
        return values[len(values) // 4] if values else 0.0

    def growth(self) -> tuple[float, float]:
        """For a running total: the seconds that the kept values span, and its rise a second."""
        entries = self._entries.copy()
        if not entries or not (seconds := entries[-1][0] - entries[0][0]):
            return 0.0, 0.0
        return seconds, (entries[-1][1] - entries[0][1]) / seconds
