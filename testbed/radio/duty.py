"""Hold a transmitter to its duty cycle."""

from typing import Any

from testbed.config.air import AirConfig
from testbed.dsp.kernels import Samples
from testbed.radio.protocol import Block, BurstRefused, Incident, Radio, Trouble

SLOT_AIRTIME_S = 2.1e-3
"""The most that any radio transmits in a quiet slot."""
_CREDIT_S = 0.1


class DutyCycle:
    """Over any time T, airtime stays within duty * (T + 0.1 s), plus one burst."""

    def __init__(self, air: AirConfig, duty: float) -> None:
        self._duty = duty
        self._credit = air.samples(_CREDIT_S)
        self._rested = -(2**62)

    def allows(self, start: int) -> bool:
        """Whether a burst may begin at that index."""
        return start >= self._rested

    def charge(self, start: int, airtime: int) -> None:
        """Count a burst of `airtime` samples that begins at `start`."""
        self._rested = max(self._rested, start - self._credit) + round(airtime / self._duty)


class DutyLimited:
    """A radio that refuses a burst for which it has not rested enough."""

    def __init__(self, radio: Radio, air: AirConfig, duty: float, uses_slots: bool) -> None:
        self._radio = radio
        self._duty = DutyCycle(air, duty)
        self._slot_airtime = air.samples(SLOT_AIRTIME_S) if uses_slots else 0

    def read(self) -> Block:
        return self._radio.read()

    def earliest(self) -> int:
        return self._radio.earliest()

    def send(self, start: int, samples: Samples, level_db: float = 0.0) -> None:
        if not self._duty.allows(start):
            raise BurstRefused(Trouble.DUTY_CYCLE)
        self._radio.send(start, samples, level_db)
        self._duty.charge(start, len(samples))

    def offer_slot(self, start: int, count: int) -> None:
        if self._slot_airtime and self._duty.allows(start):
            self._radio.offer_slot(start, count)
            self._duty.charge(start, self._slot_airtime)

    def faults(self) -> list[Incident]:
        return self._radio.faults()

    def absence(self) -> str | None:
        return self._radio.absence()

    def settled(self) -> int:
        return self._radio.settled()

    def details(self) -> dict[str, Any]:
        return self._radio.details()

    def close(self) -> None:
        self._radio.close()
