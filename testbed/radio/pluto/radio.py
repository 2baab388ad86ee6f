"""Timed bursts on a board that has no timestamps.

Both streams run without a break, with zeros between bursts. After a break they are started
afresh, once, and the radio stays silent until a marker has timed them again.
"""

from typing import Any

import numpy as np

from testbed.config.air import AirConfig
from testbed.config.radio.pluto import PlutoSettings, StampedPlutoSettings
from testbed.dsp.kernels import SINC_REACH, Samples
from testbed.radio.pluto.binding import driver_versions as driver_versions
from testbed.radio.pluto.common import Pluto
from testbed.radio.pluto.device import CALLS_FOR_REGISTER
from testbed.radio.pluto.flags import try_flags
from testbed.radio.pluto.stamped import StampedPluto
from testbed.radio.pluto.timeline import MARKER_MOVED, Timeline
from testbed.radio.protocol import Block, BurstRefused, Radio, Trouble
from testbed.radio.pump import Pump, Task
from testbed.radio.streaming import ADVICE

_FLAG_INTERVAL_S = 0.05
_STARTING_INTERVAL_S = 0.01
_FILLING_QUEUES = 4
"""A link that has not filled the TX queue after carrying this many queues' worth never will."""


class PlutoRadio(Pluto):
    """Indices count received samples, and jump forward when the streams start again."""

    def __init__(self, settings: PlutoSettings, air: AirConfig, pump: Pump) -> None:
        transfer_s = settings.transfer_s(air)
        super().__init__(settings, air, pump, rx_block_s=transfer_s, tx_block_s=transfer_s)
        self._block = self._rx_block
        self._queue = air.samples(settings.queue_s(air))
        self._rng = np.random.default_rng()
        self._timeline = Timeline(air, self._block)
        self._receiving_for: Timeline | None = None
        self._transmitting_for: Timeline | None = None
        self._flags_clear_at = 0
        self._marker_level_db = 0.0
        self._offered: tuple[int, int] | None = None
        with self._closing_on_failure():
            self._device.power_up()
            self._flags = try_flags(self._device, lambda: self._push(0, []))
            self._start()

    def earliest(self) -> int:
        with self._lock:
            after_next_push = self._clock.now() + self._queue + self._block + SINC_REACH + 2
            return max(after_next_push, self._timeline.writable_from)

    def send(self, start: int, samples: Samples, level_db: float = 0.0) -> None:
        self._check_timing(start)
        scaled = self._at_level(samples, level_db)
        self._marker_level_db = max(level_db, 0.0)
        with self._lock:
            self._check_timing(start)
            self._timeline.add(start, scaled)
            self._book(start, start + len(samples))

    def offer_slot(self, start: int, count: int) -> None:
        with self._lock:
            self._offered = (start, count)
            if self._timeline.written:
                self._take_slot()

    def settled(self) -> int:
        with self._lock:
            if (verified_at := self._timeline.verified_at) is None:
                return self._next
            return max(verified_at, self._flags_clear_at) if self._flags.trusted else verified_at

    def details(self) -> dict[str, Any]:
        return self._details(self._queue) | {
            "self_hearing_db": self._timeline.self_hearing_db,
            "ignored_flags": sorted(self._flags.stuck),
            "dead_flags": sorted(self._flags.dead),
        }

    def _receive(self) -> Block:
        timeline = self._timeline
        if restarting := self._receiving_for is not timeline:
            self._device.restart_receiving()
            self._receiving_for = timeline
        received = self._device.receive()
        if restarting:
            # The count jumps by the time that has passed, so that it goes on telling the time.
            self._next = max(self._next + 1, self._clock.now() - self._block)
            self._clock.reached(self._next + self._block)
            timeline.receiving = True
            self._pump.wake(Task.TRANSMIT)
        block = self._take_in(received)
        with self._lock:
            if problem := timeline.listen(block):
                self._slip(timeline, f"{problem} {ADVICE}" if problem == MARKER_MOVED else problem)
        return block

    def _transmit(self) -> float:
        timeline = self._timeline
        if self._transmitting_for is not timeline:
            self._device.restart_transmitting()
            self._transmitting_for = timeline
        if not timeline.receiving:
            return _STARTING_INTERVAL_S
        with self._lock:
            queued = timeline.next_index - self._clock.now()
            if queued > self._queue:
                timeline.fed = True
                return (queued - self._queue + 1) / self._air.sample_rate
            if timeline.fed:
                self._stalls_s.add((self._queue - queued) / self._air.sample_rate)
                if queued < 0:  # The clock shows it sooner than a flag, and on any firmware.
                    self._slip(timeline, f"underflow on the Pluto. {ADVICE}")
                    return 0.0
            elif queued < 0:  # No block plays before it is sent.
                timeline.offset -= queued
            timeline.fed |= timeline.written > _FILLING_QUEUES * self._queue
            if timeline is self._timeline:
                self._take_slot()
            first, bursts = timeline.take_block()
        self._push(first, bursts)
        return 0.0

    def _watch(self) -> float:
        timeline = self._timeline
        if not timeline.fed:
            return _STARTING_INTERVAL_S
        asked_at, began_s = self._clock.now(), self._pump.now()
        raised = self._device.take_flags(ignoring=self._flags.stuck)
        self._calls_s.add((self._pump.now() - began_s) / (2 * CALLS_FOR_REGISTER))
        with self._lock:
            if raised and timeline.flags_cleared:
                self._slip(timeline, f"{' and '.join(sorted(raised))} on the Pluto. {ADVICE}")
                return _STARTING_INTERVAL_S
            timeline.flags_cleared, self._flags_clear_at = True, asked_at
        return _FLAG_INTERVAL_S

    def _check_timing(self, start: int) -> None:
        timeline = self._timeline
        if timeline.verified_at is None:
            raise BurstRefused(Trouble.SLIP)
        if start < timeline.writable_from:
            raise BurstRefused(Trouble.LATE)

    def _take_slot(self) -> None:
        """A slot that is offered while the streams are starting waits for their first block."""
        offered, self._offered = self._offered, None
        if offered:
            scale = self._gain.scale(self._marker_level_db, idle=False)
            if span := self._timeline.plan_marker(*offered, scale, self._rng):
                self._book(*span)

    def _slip(self, timeline: Timeline, detail: str) -> None:
        """Report a break, and begin a new timeline, on which each task restarts its stream."""
        if timeline is self._timeline:
            stop = max(self._queued_until, self.earliest())
            self._report(Trouble.SLIP, min(self.settled(), self._next), stop, detail)
            self._timeline = Timeline(self._air, self._block)
            self._pump.wake(Task.TRANSMIT)


def open_board(settings: PlutoSettings, air: AirConfig, pump: Pump) -> Radio:
    """What testbed.radio.backends calls."""
    if isinstance(settings, StampedPlutoSettings):
        return StampedPluto(settings, air, pump)
    return PlutoRadio(settings, air, pump)
