"""Timed bursts on a Pluto with the timestamping firmware (pgreenland/plutosdr-fw).

One counter of samples stamps each received block, and holds each sent block until its stamp. The
board drops a late block and counts it, so no burst is vouched for until that count has been read.
"""

from collections import deque
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

from testbed.config.air import AirConfig
from testbed.config.radio.pluto import SHORT_QUEUE_S, StampedPlutoSettings
from testbed.dsp.kernels import Samples
from testbed.errors import RadioError
from testbed.radio.pluto.common import Pluto
from testbed.radio.pluto.device import CALLS_FOR_REGISTER
from testbed.radio.pluto.outbox import LEAD_IN, Outbox, span
from testbed.radio.protocol import Block, BurstRefused, Trouble
from testbed.radio.pump import Pump, Task
from testbed.radio.streaming import ADVICE

_CLOCK_LAG_S = 5e-3
"""How far our clock may be behind the board's: the least time that a received block takes to
come. An assumption, which a slower link's measured pushes raise."""
_HANDING_OVER_S = 2e-3
"""The time allowed from a call of `send` to the start of its push."""
_STAMP_JITTER = 2
"""A stamp may be off by so many board samples: it is taken per word of two, across two clocks."""
_TRIAL_BLOCKS, _STEPS_AS_PROOF = 12, 2
_IDLE_S = 0.05
_COUNT_INTERVAL_S = 0.02
_FIRMWARE = "release v0.38_with_timestamping of pgreenland/plutosdr-fw"


@dataclass(frozen=True)
class _Sent:
    """A block that begins at `first`, and the span of the bursts that reach into it."""

    first: int
    start: int
    stop: int


class StampedPluto(Pluto):
    """Indices follow the board's counter, from 0 at the first block."""

    def __init__(self, settings: StampedPlutoSettings, air: AirConfig, pump: Pump) -> None:
        rx_block_s, tx_block_s = settings.transfer_s(air), settings.tx_block_s(air)
        super().__init__(settings, air, pump, rx_block_s=rx_block_s, tx_block_s=tx_block_s)
        self._outbox = Outbox(self._tx_block, air.samples(settings.queue_s(air)))
        self._unconfirmed: deque[_Sent] = deque()
        """The blocks that the board may have dropped, or may yet."""
        self._pushed_until = 0
        self._wakes_at_s: float | None = None
        with self._closing_on_failure():
            self._device.restart_transmitting()
            self._device.restart_receiving()
            self._origin = self._find_counter()
            """The board's count at index 0."""
            self._clock.reached(0)
            self._dropped = self._device.dropped_blocks()
            self._device.power_up()
            self._start()

    def earliest(self) -> int:
        with self._lock:
            handed_over = self._first_block_in_time() + self._air.samples(_HANDING_OVER_S)
            if self._outbox.queue <= self._air.samples(SHORT_QUEUE_S):
                # As on a USRP, a burst close behind a queued one is left for `send` to refuse.
                # Counting that one's block here would hide how early each ACK is ready.
                return handed_over + LEAD_IN
            if not self._pushed_until:
                # No push has been timed yet, and the first is the slowest.
                handed_over = max(handed_over, self._clock.now() + self._outbox.queue // 2)
            # A burst that waits is pushed a queue's length ahead, and closes all before it. Told
            # only then, a caller would see this leap past the place that it was waiting for.
            closing = 0 if self._outbox.due_at is None else self._clock.now() + self._outbox.queue
            return max(handed_over + LEAD_IN, self._outbox.writable_from, closing)

    def send(self, start: int, samples: Samples, level_db: float = 0.0) -> None:
        self._check_timing(start)
        scaled = self._at_level(samples, level_db)
        with self._lock:
            self._check_timing(start)
            self._outbox.add(start, scaled)
            self._book(start, start + len(samples))
        self._pump.wake(Task.TRANSMIT)

    def offer_slot(self, start: int, count: int) -> None:
        """A Pluto with timestamps needs no slot."""

    def settled(self) -> int:
        with self._lock:
            oldest = self._unconfirmed[0].start if self._unconfirmed else self._outbox.oldest
            return self._next if oldest is None else min(self._next, oldest)

    def details(self) -> dict[str, Any]:
        return self._details(max(self._outbox.queue - self._least_lead(), 0))

    def _receive(self) -> Block:
        received = self._device.receive()
        skipped = received.stamp - self._stamp(self._next)
        if skipped < -_STAMP_JITTER:
            raise RadioError("the Pluto's counter went back. Close any other program that uses it.")
        if skipped > _STAMP_JITTER:
            self._skip(skipped)
        return self._take_in(received)

    def _transmit(self) -> float:
        if self._wakes_at_s is not None:
            self._stalls_s.add(self._pump.now() - self._wakes_at_s)
        pause_s = self._push_if_due()
        self._wakes_at_s = self._pump.now() + pause_s
        return pause_s

    def _watch(self) -> float:
        """Read the count of dropped blocks. It does not say which, so a rise spoils all in doubt.

        The board judges a block when it has come and those before it have played.
        """
        with self._lock:
            judged_until = min(self._clock.now(), self._pushed_until)
        began_s = self._pump.now()
        dropped = self._device.dropped_blocks()
        self._calls_s.add((self._pump.now() - began_s) / CALLS_FOR_REGISTER)
        with self._lock:
            if dropped != self._dropped and (doubted := self._unconfirmed):
                detail = f"the Pluto dropped a block that reached it too late. {ADVICE}"
                self._report(Trouble.SLIP, doubted[0].start, doubted[-1].stop, detail)
            self._dropped = dropped
            while self._unconfirmed and self._unconfirmed[0].first < judged_until:
                self._unconfirmed.popleft()
        return _COUNT_INTERVAL_S

    def _find_counter(self) -> int:
        """The stamp that the next block will bear. Stock firmware has samples in its place."""
        step = self._rx_block * self._factor
        stamps: list[int] = []

        def rises_by(count: int) -> bool:
            rises = [later - stamp for stamp, later in pairwise(stamps[-_STEPS_AS_PROOF - 1 :])]
            return sum(abs(rise - count) <= _STAMP_JITTER for rise in rises) == _STEPS_AS_PROOF

        seen = "sends no timestamps"
        for _ in range(_TRIAL_BLOCKS):
            stamps.append(self._device.receive().stamp)
            if rises_by(step):
                return stamps[-1] + step
            if rises_by(2 * step):
                seen = "counts each sample twice, as the v0.37 build does with two channels"
        details = self._device.details
        raise RadioError(
            f"the Pluto at {details['uri']} {seen} (firmware {details['firmware']}). "
            f"Install {_FIRMWARE}, or remove `timing: timestamps`."
        )

    def _stamp(self, index: int) -> int:
        return self._origin + index * self._factor

    def _skip(self, board_samples: int) -> None:
        """An overflow loses whole blocks. Any other jump also moves our indices on the counter."""
        blocks = round(board_samples / (self._rx_block * self._factor))
        lost = blocks * self._rx_block
        with self._lock:
            if abs(board_samples - lost * self._factor) > _STAMP_JITTER:
                lost = 2 * (board_samples // (2 * self._factor))  # The shift needs an even index.
                self._origin += board_samples - lost * self._factor
                if self._queued_until > self._next:
                    detail = "the Pluto's counter jumped. Close any other program that uses it."
                    self._report(Trouble.SLIP, self._next, self._queued_until, detail)
            detail = f"overflow on the Pluto. {ADVICE}"
            self._report(Trouble.GAP, self._next, self._next + lost, detail)
            self._next += lost

    def _push_if_due(self) -> float:
        """Push the next block if it is due. Returns the seconds until another is due."""
        with self._lock:
            self._drop_late_bursts()
            if (due_at := self._outbox.due_at) is None:
                return _IDLE_S
            if (early := due_at - self._clock.now()) > 0:
                return (early + 1) / self._air.sample_rate
            first, bursts = self._outbox.take_block()
            self._unconfirmed.append(_Sent(first, span(bursts[0])[0], span(bursts[-1])[1]))
        self._push(first, bursts, self._stamp(first))
        with self._lock:
            self._pushed_until = first + self._tx_block
            self._outbox.forget_sent()
        return 0.0

    def _drop_late_bursts(self) -> None:
        outbox, in_time_from = self._outbox, self._first_block_in_time()
        while outbox.oldest is not None and outbox.next_block < in_time_from:
            burst, is_begun = outbox.drop_oldest()
            kind, fate = (Trouble.SLIP, "cut") if is_begun else (Trouble.LATE, "left out")
            detail = f"the host stalled, and a burst for the Pluto was {fate}. {ADVICE}"
            self._report(kind, *span(burst), detail)

    def _check_timing(self, start: int) -> None:
        free_from = max(self._outbox.writable_from, self._queued_until)
        if start < free_from or start - LEAD_IN < self._first_block_in_time():
            raise BurstRefused(Trouble.LATE)

    def _first_block_in_time(self) -> int:
        return self._clock.now() + self._least_lead()

    def _least_lead(self) -> int:
        """How far ahead of our clock a block must be when its push begins.

        It is capped, or a first push that stalled would rule out any that could correct it.
        """
        measured = self._clock_lag() + self._air.samples(self._push_s)
        return min(measured, max(self._outbox.queue // 2, self._air.samples(_CLOCK_LAG_S)))

    def _clock_lag(self) -> int:
        """The most that our clock lags the board's. A sample comes no slower than one is pushed."""
        return self._air.samples(max(_CLOCK_LAG_S, self._push_s * self._rx_block / self._tx_block))
