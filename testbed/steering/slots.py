"""Slots: spans of quiet air, in which a Pluto hears its own marker and so finds its timing."""

from collections.abc import Sequence
from dataclasses import replace

from testbed.config.lab import BASESTATION
from testbed.link.frame import Kind
from testbed.radio.duty import SLOT_AIRTIME_S
from testbed.rounds.lab import Lab, Transceiver
from testbed.rounds.live import LiveRound
from testbed.steering.calibration import SOUNDER
from testbed.steering.frames import FrameMaker

_INTERVAL_S, _MAX_INTERVAL_S = 0.35, 5.0
_ROUNDS_PER_SLOT = 32
"""A slot and its frame push two or three rounds aside, however long those are."""
_SHORT = 3
"""A slot that only checks a known timing is this many times shorter."""


class Slots:
    """Announces slots, if any of those `radios` needs them."""

    def __init__(
        self, lab: Lab, transceiver: Transceiver, radios: Sequence[str], frames: FrameMaker
    ) -> None:
        self._transceiver = transceiver
        self._frames = frames
        air = lab.config.air
        slot_s = max(lab.settings[name].slot_s for name in radios)
        if not lab.abilities.has_boards:
            slot_s = lab.config.impairments(BASESTATION).slot
        self._symbols = round(slot_s * air.symbol_rate)
        resting_s = 4 * SLOT_AIRTIME_S / (air.max_duty_cycle or 1)
        self._interval = air.samples(max(_INTERVAL_S, resting_s))
        self._max_interval = air.samples(_MAX_INTERVAL_S)
        self._sent_at = self._due_at = 0
        self._timing_lost = True

    @property
    def is_due(self) -> bool:
        """Whether one should go before the next round."""
        return bool(self._symbols) and self._transceiver.now >= self._due_at

    @property
    def has_rested(self) -> bool:
        """Whether the least interval has passed since the last one."""
        return self._transceiver.now >= self._sent_at + self._interval

    def hasten(self) -> None:
        """A radio has lost its timing, and is silent until the next long slot."""
        self._timing_lost = True
        self._due_at = min(self._due_at, self._sent_at + self._interval // 3)

    def send(self, long: bool) -> LiveRound | None:
        """Announce one now. A `long` one lets a radio find its timing from nothing."""
        if not self._symbols:
            return None
        length = self._symbols if long or self._timing_lost else self._symbols // _SHORT
        self._timing_lost = False
        frame = replace(
            self._frames.next(SOUNDER.book, (), upkeep=True), kind=Kind.SLOT, ack_symbols=length
        )
        live = self._transceiver.send(LiveRound(frame))
        for_rounds = min(_ROUNDS_PER_SLOT * self._transceiver.scheduler.grid, self._max_interval)
        self._sent_at = self._transceiver.now
        self._due_at = self._sent_at + max(self._interval, for_rounds)
        return live
