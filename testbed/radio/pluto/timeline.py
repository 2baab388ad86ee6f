"""Where a Pluto's TX samples fall among its RX samples. No input or output here.

RX and TX share one sample clock. While both stream without a break, RX index minus TX position
is a constant, the offset, which a marker measures. After a break, a new timeline begins.
"""

from dataclasses import dataclass

import numpy as np

from testbed.config.air import AirConfig
from testbed.dsp.kernels import SINC_REACH, Samples, add_into, amplitude
from testbed.radio.pluto.marker import Marker
from testbed.radio.pluto.shift import Burst
from testbed.radio.protocol import Block

MARKER_MOVED = "the Pluto's marker has moved."
WITHOUT_MARKER = "With the timestamping firmware, `timing: timestamps` needs no marker."
MARKER_UNHEARD = (
    "the Pluto cannot hear its own marker. Raise its gains, or couple some of its TX into its RX. "
    + WITHOUT_MARKER
)
_DOUBT_S = 0.016
"""How far the guessed offset may fall short of the true one: a transfer in each direction."""
_SEARCH_S = 0.06
_CHECK_SAMPLES = 64
_SLOT_EDGE_S = 0.5e-3
_TRACKING_GAIN = 0.25
_DROWNING, _MOST_DROWNED = 3.0, 4


@dataclass(frozen=True, eq=False)
class _Listening:
    """A marker written at TX position `sent`, and the RX samples from `start` that may hold it."""

    marker: Marker
    sent: float
    start: int
    slot_end: int
    heard: Samples


class Timeline:
    """One unbroken run of both streams. Positions and indices count the air's samples."""

    def __init__(self, air: AirConfig, block: int) -> None:
        self._air = air
        self._block = block
        self._bursts: list[Burst] = []
        self._listening: _Listening | None = None
        self._marker_power, self._times_drowned = np.inf, 0
        self.written = 0
        self.offset = 0.0
        """RX index minus TX position. Until a marker has been heard, this is a lower bound."""
        self.verified_at: int | None = None
        """The RX index of the last marker heard."""
        self.self_hearing_db: float | None = None
        self.receiving = self.fed = self.flags_cleared = False
        """The steps of a start, in order: a block has come, the TX queue has filled, and the
        flags that the idle streams had raised are down."""

    @property
    def next_index(self) -> float:
        """The RX index at which the next block written will play."""
        return self.written + self.offset

    @property
    def writable_from(self) -> int:
        """The first index for a burst of which no part belongs in a block already written."""
        return int(self.next_index) + SINC_REACH + 2

    def add(self, start: int, samples: Samples) -> None:
        """Plan a burst for that RX index."""
        self._bursts.append(Burst(start - self.offset, samples))

    def take_block(self) -> tuple[int, list[Burst]]:
        """The next block's position, and the bursts that reach into it."""
        first, self.written = self.written, self.written + self._block
        self._bursts = [b for b in self._bursts if b.position + len(b.samples) + SINC_REACH > first]
        return first, [b for b in self._bursts if b.position - SINC_REACH < self.written]

    def plan_marker(
        self, start: int, count: int, scale: float, rng: np.random.Generator
    ) -> tuple[int, int] | None:
        """Put a marker in that quiet slot if it fits. Returns the span where it may be heard."""
        marker, edge = Marker(self._air, rng), self._air.samples(_SLOT_EDGE_S)
        room = count - 2 * edge - len(marker.samples)
        doubt = self._air.samples(_DOUBT_S) if self.verified_at is None else 1
        if self._listening or start + edge < self.writable_from or room < doubt:
            return None
        if self.verified_at is None:
            due, after = start + edge, self._air.samples(_SEARCH_S)
        else:
            due, after = start + edge + int(rng.integers(room)), _CHECK_SAMPLES
        first = due - _CHECK_SAMPLES
        heard = np.zeros(_CHECK_SAMPLES + len(marker.samples) + after, np.complex64)
        self._listening = _Listening(marker, due - self.offset, first, start + count, heard)
        self.add(due, marker.samples * np.float32(scale))
        return first, first + len(heard)

    def listen(self, block: Block) -> str | None:
        """Look for the marker that is under way. Returns why the timeline is broken, if it is."""
        if (listening := self._listening) is None:
            return None
        add_into(listening.heard, listening.start, block.samples, block.start)
        so_far = listening.heard[: max(0, block.stop - listening.start)]
        complete = len(so_far) == len(listening.heard)
        # A first marker should lie within its slot. The rest of its search is for slow links.
        slot_ends = self.verified_at is None and block.start < listening.slot_end <= block.stop
        found = listening.marker.find(so_far) if complete or slot_ends else None
        if found is None and not complete:
            return None
        self._listening = None
        if not self.flags_cleared:  # A break since the marker might yet go unseen.
            return None
        loudness = float(np.var(so_far))
        if found is None and self._was_drowned(loudness):
            return None
        if found is None:
            return MARKER_UNHEARD if self.verified_at is None else MARKER_MOVED
        lag, level_db = found
        marker_span = so_far[int(lag) :][: len(listening.marker.samples)]
        error = listening.start + lag - listening.sent - self.offset
        if self.verified_at is not None and abs(error) > 1:
            return None if self._was_drowned(loudness) else MARKER_MOVED
        self.offset += error * (1 if self.verified_at is None else _TRACKING_GAIN)
        self.verified_at, self.self_hearing_db = listening.start, round(level_db, 1)
        own_share = 1 / (1 + amplitude(-2 * level_db))
        self._marker_power, self._times_drowned = float(np.var(marker_span)) * own_share, 0
        return None

    def _was_drowned(self, loudness: float) -> bool:
        """Under a much louder signal, such as a near neighbour's marker, a check proves nothing."""
        self._times_drowned += 1
        return loudness > _DROWNING * self._marker_power and self._times_drowned <= _MOST_DROWNED
