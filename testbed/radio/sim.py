"""A radio on the simulated air."""

from typing import Any, Protocol

from testbed.config.air import AirConfig
from testbed.dsp.kernels import Samples, amplitude
from testbed.radio.protocol import TX_RMS, Block, BurstRefused, Incident, Trouble

MAX_BLOCK_S = 0.02
_READ_TIMEOUT_S = 0.2


class AirPort(Protocol):
    """One radio's place on the air, in this process or another."""

    @property
    def earliest(self) -> int:
        """The first index at which the air still takes a burst."""

    @property
    def lead(self) -> int:
        """The host's latency in samples."""

    @property
    def restarted(self) -> bool:
        """Whether the last block was the first since the air began again from a seed."""

    def read(self, count: int, timeout_s: float) -> Block:
        """What comes next, `count` samples at a time. After a timeout, the request still stands."""

    def transmit(self, start: int, samples: Samples, boost_db: float) -> None:
        """Send converter samples, amplified by `boost_db` over the stated gain."""

    def close(self) -> None:
        """Leave the air, so that time goes on without this radio."""


def block_samples(air: AirConfig, lead: int, max_block_s: float = MAX_BLOCK_S) -> int:
    """As on a real host, buffers are as long as the turnaround leaves room for, beside its lead."""
    roomy = (air.samples(air.turnaround) - lead) * 2 // 3
    return min(max(roomy, air.samples(5e-4)), air.samples(max_block_s))


class SimRadio:
    """The `Radio` protocol over an air port."""

    def __init__(
        self,
        port: AirPort,
        air: AirConfig,
        headroom_db: float = 0.0,
        max_block_s: float = MAX_BLOCK_S,
    ) -> None:
        self._port = port
        self._headroom_db = headroom_db
        self._block_samples = block_samples(air, port.lead, max_block_s)
        self._in_lock_step = self._block_samples + port.lead < air.samples(air.turnaround)
        """Whether no other radio can hear a window before this one has been given its frame."""
        self._next: int | None = None
        self._faults: list[Incident] = []

    def read(self) -> Block:
        block = self._port.read(self._block_samples, _READ_TIMEOUT_S)
        if len(block.samples) or block.skipped:
            if self._next not in (None, block.start - block.skipped) and not self._port.restarted:
                detail = "the simulated air went on while this host did not answer"
                self._faults.append(Incident(Trouble.GAP, self._next or 0, block.start, detail))
            self._next = block.stop
        return block

    def earliest(self) -> int:
        return self._port.earliest

    def send(self, start: int, samples: Samples, level_db: float = 0.0) -> None:
        if start < self._port.earliest:
            raise BurstRefused(Trouble.LATE)
        scale = TX_RMS * amplitude(min(level_db, 0.0))
        self._port.transmit(start, samples * scale, min(max(level_db, 0.0), self._headroom_db))

    def offer_slot(self, start: int, count: int) -> None:
        """A simulated radio has timestamps, and needs no slot."""

    def faults(self) -> list[Incident]:
        faults, self._faults = self._faults, []
        return faults

    def absence(self) -> str | None:
        return None

    def settled(self) -> int:
        return self._port.earliest  # Nothing befalls a burst that the air has taken.

    def details(self) -> dict[str, Any]:
        return {"model": "simulated", "in_lock_step": self._in_lock_step}

    def close(self) -> None:
        self._port.close()
