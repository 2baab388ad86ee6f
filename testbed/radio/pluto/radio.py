"""Timed bursts on a board that has no timestamps.

RX and TX share one sample clock. While both stream without a break, RX index minus TX index is
a constant, which a marker measures. After any break the radio stays silent until it has measured
that offset again.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from testbed.config.air import AirConfig
from testbed.dsp import SINC_REACH, Samples, add_into
from testbed.radio.gain import TxGain
from testbed.radio.pluto.device import Device
from testbed.radio.pluto.marker import Marker
from testbed.radio.pluto.settings import PlutoSettings
from testbed.radio.pluto.shift import Shifter
from testbed.radio.protocol import Block, BurstRefused, Fault, Trouble

_BLOCK_S = 8.192e-3
_SEARCH_BLOCKS = 6
_CHECK_SAMPLES = 64
_FLAG_TEST_BLOCKS = 2
_SLOT_EDGE_S = 0.5e-3
_FLAG_ADVICE = "Lower air.sample_rate, or raise queued_blocks and air.turnaround."


@dataclass(frozen=True, eq=False)
class _Listening:
    """A marker written at TX position `sent`, and the RX samples from `start` that may hold it."""

    marker: Marker
    sent: float
    start: int
    slot_end: int
    heard: Samples


class PlutoRadio:
    """Each read takes one block from the board and gives it one, which keeps its queue level."""

    def __init__(self, settings: PlutoSettings, air: AirConfig) -> None:
        self._air = air
        self._queued_blocks = settings.queued_blocks
        self._factor = factor = settings.oversampling(air)
        self._block = 2 * air.samples(_BLOCK_S / 2)
        self._shifter = Shifter(factor, self._block)
        self._rng = np.random.default_rng()
        self._faults: list[Fault] = []
        self._next = self._queued_until = 0
        self._self_hearing_db: float | None = None
        lo_hz = round(air.frequency - self._shifter.shift * air.sample_rate)
        self._device = Device(
            settings, round(air.sample_rate * factor), lo_hz, self._block * factor
        )
        try:
            self._gain = TxGain(settings, self._device.set_tx_gain)
            self._device.power_up()
            self._start_streams()
        except BaseException:
            self.close()
            raise

    def _start_streams(self) -> None:
        """Start so that the first block queued plays as soon after a known RX index as can be."""
        self._bursts: list[tuple[int, Samples]] = []
        self._listening: _Listening | None = None
        self._verified_at: int | None = None
        self._written = self._blocks_read = 0
        self._level_db = 0.0
        self._push()  # Opening the TX buffer is slow. This block has played before the next comes.
        self._device.receive()
        self._next += 1
        self._offset = float(self._next - self._written)
        for _ in range(self._queued_blocks):
            self._push()
        self._device.take_flags()
        self._stuck_flags = {"underflow", "overflow"}

    def read(self) -> Block:
        raw, clipped = self._device.receive()
        self._push()
        if flags := self._new_flags():
            self._slip(self._next, f"{' and '.join(sorted(flags))} on the Pluto. {_FLAG_ADVICE}")
            return Block.empty(self._next)
        block = Block(self._next, self._shifter.to_air(raw))
        self._next = block.stop
        if clipped:
            self._report_clipping(block, raw)
        if self._listening:
            self._listen(self._listening, block)
        return block

    def earliest(self) -> int:
        return int(self._written + self._offset) + SINC_REACH + 2

    def send(self, start: int, samples: Samples, level_db: float = 0.0) -> None:
        if self._verified_at is None:
            raise BurstRefused(Trouble.SLIP)
        if start < self.earliest():
            raise BurstRefused(Trouble.LATE)
        self._queue(start, samples, level_db)

    def offer_slot(self, start: int, count: int) -> None:
        marker, edge = Marker(self._air, self._rng), self._air.samples(_SLOT_EDGE_S)
        room = count - 2 * edge - len(marker.samples)
        doubt = 2 * self._block if self._verified_at is None else 1
        if self._listening or start + edge < self.earliest() or room < doubt:
            return
        if self._verified_at is None:
            # The guessed offset is the least possible, so the marker can only come later.
            due, after = start + edge, _SEARCH_BLOCKS * self._block
        else:
            due, after = start + edge + int(self._rng.integers(room)), _CHECK_SAMPLES
        heard = np.zeros(_CHECK_SAMPLES + len(marker.samples) + after, np.complex64)
        self._listening = _Listening(
            marker, due - self._offset, due - _CHECK_SAMPLES, start + count, heard
        )
        self._queue(due, marker.samples, self._level_db)

    def faults(self) -> list[Fault]:
        faults, self._faults = self._faults, []
        return faults

    def details(self) -> dict[str, Any]:
        return self._device.details | {
            "tx_gain_db": self._gain.actual_db,
            "self_hearing_db": self._self_hearing_db,
            "ignored_flags": sorted(self._stuck_flags),
        }

    def close(self) -> None:
        self._device.close()

    def _new_flags(self) -> set[str]:
        """Some firmware always shows an underflow. A flag raised from the start is ignored."""
        flags = self._device.take_flags()
        self._blocks_read += 1
        if self._blocks_read <= _FLAG_TEST_BLOCKS:
            self._stuck_flags &= flags
        return flags - self._stuck_flags

    def _queue(self, start: int, samples: Samples, level_db: float) -> None:
        scaled = samples * np.float32(self._gain.scale(level_db))
        self._level_db = max(level_db, 0.0)
        self._bursts.append(self._shifter.upsample(scaled, start - self._offset))
        self._queued_until = max(self._queued_until, start + len(samples))

    def _push(self) -> None:
        block = np.zeros(self._block * self._factor, np.complex64)
        for start, burst in self._bursts:
            add_into(block, self._written * self._factor, burst, start)
        self._device.transmit(self._shifter.to_board(block) if self._bursts else block)
        self._written += self._block
        self._bursts = [b for b in self._bursts if b[0] + len(b[1]) > self._written * self._factor]

    def _listen(self, listening: _Listening, block: Block) -> None:
        add_into(listening.heard, listening.start, block.samples, block.start)
        so_far = listening.heard[: max(0, block.stop - listening.start)]
        complete = len(so_far) == len(listening.heard)
        # A first marker should lie within its slot. The rest of its search is for slow links.
        if complete or (
            self._verified_at is None and block.start < listening.slot_end <= block.stop
        ):
            found = listening.marker.find(so_far)
            if found or complete:
                self._conclude(listening, found)

    def _conclude(self, listening: _Listening, found: tuple[float, float] | None) -> None:
        self._listening = None
        offset = found and listening.start + found[0] - listening.sent
        if self._verified_at is not None and (offset is None or abs(offset - self._offset) > 1):
            self._slip(self._verified_at, f"the Pluto's marker has moved. {_FLAG_ADVICE}")
        elif found is None or offset is None:
            self._slip(
                listening.start,
                "the Pluto cannot hear its own marker. Raise its gains, or couple some of its TX "
                "into its RX.",
            )
        else:
            self._offset += (offset - self._offset) * (1 if self._verified_at is None else 0.25)
            self._verified_at, self._self_hearing_db = listening.start, round(found[1], 1)

    def _slip(self, since: int, detail: str) -> None:
        """An underflow delays the TX queue for good, so both streams are started afresh."""
        stop = max(self._queued_until, self.earliest())
        self._faults.append(Fault(Trouble.SLIP, since, stop, detail))
        self._device.stop_streams()
        self._start_streams()

    def _report_clipping(self, block: Block, raw: Samples) -> None:
        """The filter hides clipping from anyone who looks at the samples."""
        rails = abs(raw.view(np.float32))
        hits = block.start + np.flatnonzero(rails >= rails.max() * 0.999) // (2 * self._factor)
        for run in np.split(hits, np.flatnonzero(np.diff(hits) > _CHECK_SAMPLES) + 1):
            span = (int(run[0]), int(run[-1]) + 4 * SINC_REACH)
            detail = "the Pluto's receiver is at full scale. Lower rx_gain_db."
            self._faults.append(Fault(Trouble.CLIPPING, *span, detail))
