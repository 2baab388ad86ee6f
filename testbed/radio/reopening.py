"""Keep one radio's sample count going while its board is unplugged and plugged in again."""

import time
from collections.abc import Callable
from dataclasses import replace

from testbed.dsp import Samples
from testbed.errors import RadioError
from testbed.radio.protocol import Block, BurstRefused, Fault, Radio, Trouble

_RETRY_S = 0.05


class Reopening:
    """Reads are empty and bursts are refused until the board is back."""

    def __init__(self, opener: Callable[[], Radio], sample_rate_hz: float) -> None:
        self._opener = opener
        self._sample_rate_hz = sample_rate_hz
        self._radio: Radio | None = opener()
        self._shift: int | None = 0
        self._next = self._queued_until = 0
        self._lost_at = 0.0
        self._faults: list[Fault] = []

    def read(self) -> Block:
        try:
            if self._radio is None:
                time.sleep(_RETRY_S)
                self._radio = self._opener()
            block = self._radio.read()
        except RadioError as error:
            self._lose(error)
            return Block.empty(self._next)
        if not len(block.samples):
            return Block.empty(self._next)
        if self._shift is None:
            away = round((time.monotonic() - self._lost_at) * self._sample_rate_hz)
            self._shift = max(self._next + away, self._queued_until) + 1 - block.start
        self._next = block.stop + self._shift
        return Block(block.start + self._shift, block.samples)

    def earliest(self) -> int:
        if self._radio is None or self._shift is None:
            return self._next
        return self._radio.earliest() + self._shift

    def send(self, start: int, samples: Samples, level_db: float = 0.0) -> None:
        if self._radio is None or self._shift is None:
            raise BurstRefused(Trouble.UNPLUGGED)
        try:
            self._radio.send(start - self._shift, samples, level_db)
        except RadioError as error:
            self._lose(error)
            raise BurstRefused(Trouble.UNPLUGGED) from error
        self._queued_until = start + len(samples)

    def offer_slot(self, start: int, count: int) -> None:
        if self._radio is not None and self._shift is not None:
            self._radio.offer_slot(start - self._shift, count)

    def faults(self) -> list[Fault]:
        faults, self._faults = self._faults, []
        if self._radio is not None and (shift := self._shift) is not None:
            own = self._radio.faults()
            faults += [replace(f, start=f.start + shift, stop=f.stop + shift) for f in own]
        return faults

    def close(self) -> None:
        if self._radio is not None:
            self._radio.close()

    def _lose(self, error: RadioError) -> None:
        if self._shift is not None:
            self._faults = self.faults()
            stop = max(self._next, self._queued_until) + 1
            self._faults.append(Fault(Trouble.UNPLUGGED, self._next, stop, str(error)))
            self._lost_at = time.monotonic()
        self.close()
        self._radio = self._shift = None
