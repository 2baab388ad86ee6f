"""A board's streams in a process of their own.

Threads alone would share Python's lock with the rest of the program, and whatever holds it
starves them: a collection, a first import, or one long call in a decoder.
"""

import time
from dataclasses import dataclass
from typing import Any

from testbed.config.air import AirConfig
from testbed.config.radio.common import RadioSettings
from testbed.dsp.kernels import Samples
from testbed.radio import rights
from testbed.radio.backends import driver_versions, open_board
from testbed.radio.protocol import Block, Incident
from testbed.radio.pump import ThreadedPump
from testbed.runtime import process
from testbed.runtime.child import Child


@dataclass(frozen=True)
class _News:
    """All that a reader asks after each block. Both processes see the same monotonic clock."""

    block: Block
    settled: int
    faults: list[Incident]
    earliest: int
    told_at_s: float


class _Board:
    """The streaming process's side."""

    def __init__(self, settings: RadioSettings, air: AirConfig) -> None:
        # Load the driver before taking real-time priority, since loading is long and not urgent.
        driver_versions(settings.driver)
        process.hurry()
        self._radio = radio = open_board(settings, air, ThreadedPump())
        self.send, self.offer_slot = radio.send, radio.offer_slot

    def details(self) -> dict[str, Any]:
        # The streams' threads have inherited this one's priority.
        return self._radio.details() | {"priority": rights.priority()}

    def news(self) -> _News:
        radio = self._radio
        # Take the faults after `settled`, so that none which touches a settled burst is missed.
        return _News(
            radio.read(), radio.settled(), radio.faults(), radio.earliest(), time.monotonic()
        )

    def close(self) -> None:
        self._radio.close()


class SeparateRadio:
    """The `Radio` protocol over that process. Faults and `settled` change only with a read."""

    def __init__(self, settings: RadioSettings, air: AirConfig) -> None:
        self._air = air
        self._child = Child("streaming", _Board, settings, air)
        self._news = _News(Block.empty(0), 0, [], 0, time.monotonic())
        self._faults: list[Incident] = []

    def read(self) -> Block:
        news: _News = self._child.call("news")
        self._news, self._faults = news, self._faults + news.faults
        return news.block

    def earliest(self) -> int:
        return self._news.earliest + self._air.samples(time.monotonic() - self._news.told_at_s)

    def send(self, start: int, samples: Samples, level_db: float = 0.0) -> None:
        self._child.call("send", start, samples, level_db)

    def offer_slot(self, start: int, count: int) -> None:
        self._child.call("offer_slot", start, count)

    def faults(self) -> list[Incident]:
        faults, self._faults = self._faults, []
        return faults

    def absence(self) -> str | None:
        return None

    def settled(self) -> int:
        return self._news.settled

    def details(self) -> dict[str, Any]:
        return dict(self._child.call("details"))

    def close(self) -> None:
        self._child.close()
