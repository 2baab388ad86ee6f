"""A timestamping Pluto's bursts, cut into blocks of one size. No input or output here."""

from collections import deque

from testbed.dsp.kernels import SINC_REACH, Samples
from testbed.radio.pluto.shift import Burst

LEAD_IN = SINC_REACH + 1
"""The most that a block begins before its first burst, for the filter's rise and an even index."""
_MOST_BLOCKS_AHEAD = 7
"""The FPGA drops a block whose stamp is more samples ahead than 16 times its words: 8 blocks
(pgreenland/plutosdr-hdl-quantulum, util_upack2_timestamp.v)."""


def span(burst: Burst) -> tuple[int, int]:
    """The burst's first index, and the one after its last."""
    return int(burst.position), int(burst.position) + len(burst.samples)


class Outbox:
    """Bursts in the order of their indices, each kept until its last block is on the board.

    A block begins where a burst does, or where the block before it ends, and nothing is sent
    between bursts. Nothing can be added to a block on the board. So one that has room left is held
    back, until `queue` samples before its time.
    """

    def __init__(self, block: int, queue: int) -> None:
        self._block = block
        self._most_ahead = _MOST_BLOCKS_AHEAD * block
        self.queue = min(queue, self._most_ahead)
        self._bursts: deque[Burst] = deque()
        self._taken_until = 0

    @property
    def writable_from(self) -> int:
        """The first index for a burst of which no part belongs in a block already taken."""
        return self._taken_until + SINC_REACH

    @property
    def oldest(self) -> int | None:
        """The index of the first burst that is still kept."""
        return span(self._bursts[0])[0] if self._bursts else None

    @property
    def next_block(self) -> int:
        """The next block's first index, which is even as the shift needs. Needs a kept burst."""
        rises_at = span(self._bursts[0])[0] - SINC_REACH
        return max(self._taken_until, rises_at - rises_at % 2)

    @property
    def due_at(self) -> int | None:
        """The index at which the next block should go to the board, if there is one."""
        if not self._bursts:
            return None
        is_full = span(self._bursts[-1])[1] >= self.next_block + self._block
        return self.next_block - (self._most_ahead if is_full else self.queue)

    def add(self, start: int, samples: Samples) -> None:
        """Keep a burst for that index."""
        self._bursts.append(Burst(start, samples))

    def take_block(self) -> tuple[int, list[Burst]]:
        """The next block's index, and the bursts that reach into it."""
        first = self.next_block
        self._taken_until = first + self._block
        return first, [burst for burst in self._bursts if self._is_begun(burst)]

    def forget_sent(self) -> None:
        """The blocks taken so far are on the board."""
        while self._bursts and span(self._bursts[0])[1] + SINC_REACH <= self._taken_until:
            self._bursts.popleft()

    def drop_oldest(self) -> tuple[Burst, bool]:
        """Give up the first burst. Returns it, and whether some of it has gone to the board."""
        burst = self._bursts.popleft()
        return burst, self._is_begun(burst)

    def _is_begun(self, burst: Burst) -> bool:
        return burst.position - SINC_REACH < self._taken_until
