"""A USRP's bursts, from being queued until their fate is known. No input or output here."""

from collections import deque
from dataclasses import dataclass

from testbed.dsp.kernels import Samples


@dataclass(eq=False)
class Burst:
    """Padded samples for index `start`. `handed_at` is when the driver had taken them all."""

    start: int
    samples: Samples
    handed_at: int | None = None

    @property
    def stop(self) -> int:
        """The index after its last sample."""
        return self.start + len(self.samples)


class Bursts:
    """The bursts whose fate is not yet known, in the order of their indices.

    A board that has ever acknowledged a burst reports on every one, and that is awaited for up to
    `patience`. On any other, a burst counts as sent after `report_delay` with no error.
    """

    def __init__(self, report_delay: int, patience: int) -> None:
        self._report_samples = report_delay
        self._patience = patience
        self._unsent: deque[Burst] = deque()
        self._unsettled: deque[Burst] = deque()
        self._polled_at = 0
        self.queued_until = 0

    @property
    def settled(self) -> int:
        """The index up to which no report is outstanding."""
        return (
            min(self._polled_at, self._unsettled[0].start) if self._unsettled else self._polled_at
        )

    def add(self, burst: Burst) -> None:
        """Queue a burst, after those already queued."""
        self._unsent.append(burst)
        self._unsettled.append(burst)
        self.queued_until = burst.stop

    def take_next(self) -> Burst | None:
        """Take the next burst to give to the driver, if there is one."""
        return self._unsent.popleft() if self._unsent else None

    def drop(self, burst: Burst) -> None:
        """Forget a burst whose fate has been reported."""
        if burst in self._unsettled:
            self._unsettled.remove(burst)

    def acknowledged(self, index: int) -> None:
        """The board finished a burst at about that index, so those before it are done with."""
        self._report_samples = self._patience
        begun = self.suspects(index)
        if begun:
            last = min(begun, key=lambda burst: abs(burst.stop - index))
            while self._unsettled.popleft() is not last:
                pass

    def suspects(self, index: int) -> list[Burst]:
        """The bursts that a report may be about. It bears the index at which the board noticed."""
        return [b for b in self._unsettled if b.start <= index and b not in self._unsent]

    def polled(self, index: int) -> None:
        """Every report that had arrived by that index has been taken."""
        self._polled_at = index
        while self._unsettled and (oldest := self._unsettled[0]).handed_at is not None:
            if max(oldest.stop, oldest.handed_at) + self._report_samples > index:
                return
            self._unsettled.popleft()
