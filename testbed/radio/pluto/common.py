"""What a Pluto does however its bursts are timed: tuning, gain, clipping, and its blocks."""

from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from testbed.config.air import AirConfig
from testbed.config.radio.pluto import PlutoSettings
from testbed.dsp.kernels import SINC_REACH, Samples
from testbed.radio.gain import TxGain
from testbed.radio.headroom import Recent
from testbed.radio.pluto.device import Device, Layout, Received
from testbed.radio.pluto.shift import Burst, Shifter
from testbed.radio.protocol import Block, Trouble
from testbed.radio.pump import Pump
from testbed.radio.streaming import Streaming

_CALLS_FOR_PUSH = 2
"""iiod answers WRITEBUF twice: when it is ready for the block, and when it has it."""
_CLIPPING_GAP_SAMPLES = 64
_FILTER_SAMPLES = 4 * SINC_REACH
"""How far our filters smear a sample."""


class Pluto(Streaming):
    """A board that is set up, and not yet streaming. Sizes and indices count the air's samples."""

    def __init__(
        self,
        settings: PlutoSettings,
        air: AirConfig,
        pump: Pump,
        *,
        rx_block_s: float,
        tx_block_s: float,
    ) -> None:
        super().__init__(air, pump)
        self._factor = factor = settings.oversampling(air)
        self._rx_block = 2 * air.samples(rx_block_s / 2)
        self._tx_block = 2 * air.samples(tx_block_s / 2)
        self._rx_shifter = Shifter(factor, self._rx_block, settings.separate_los)
        self._tx_shifter = Shifter(factor, self._tx_block, settings.separate_los)
        self._next = self._queued_until = 0
        self._own_bursts: deque[tuple[int, int]] = deque(maxlen=1024)
        self._pushes_s = Recent(pump.now)
        self._push_s = 0.0
        """The quickest push so far, which is what the link itself takes."""
        rx_lo_hz = round(air.frequency - self._rx_shifter.rx_shift * air.sample_rate)
        tx_lo_hz = round(air.frequency - self._tx_shifter.tx_shift * air.sample_rate)
        stamped = settings.timing == "timestamps"
        layout = Layout(self._rx_block * factor, self._tx_block * factor, stamped)
        board_rate_hz = round(air.sample_rate * factor)
        self._device = Device(settings, board_rate_hz, (rx_lo_hz, tx_lo_hz), layout)
        with self._closing_on_failure():
            self._gain = TxGain(settings, self._device.ranges.tx_db, self._device.set_tx_gain)

    def close(self) -> None:
        self._pump.stop()
        self._device.close()

    @contextmanager
    def _closing_on_failure(self) -> Iterator[None]:
        try:
            yield
        except BaseException:
            self.close()
            raise

    def _details(self, queue: int) -> dict[str, Any]:
        """What `details` returns. `queue` is the longest stall, in samples, that TX survives."""
        rate_hz = self._air.sample_rate
        link_share = None
        if self._push_s:
            # A received block costs what a sent one does for its size, but in one round trip.
            call_s = self._calls_s.typical()
            sample_s = (self._push_s - _CALLS_FOR_PUSH * call_s) / self._tx_block
            both_ways_s = self._push_s / self._tx_block + sample_s + call_s / self._rx_block
            # Recent pushes show a link that has slowed since.
            link_share = max(both_ways_s, self._pushes_s.typical() / self._tx_block) * rate_hz
        return self._device.details | {
            "tx_gain_db": self._gain.actual_db,
            "headroom": self._headroom(queue / rate_hz, link_share),
        }

    def _at_level(self, samples: Samples, level_db: float) -> Samples:
        scale = self._gain.scale(level_db, idle=self._clock.now() > self._queued_until)
        return samples * np.float32(scale)

    def _take_in(self, received: Received) -> Block:
        """Turn what the board gave into the block at index `_next`, and report any clipping."""
        block = Block(self._next, self._rx_shifter.to_air(received.samples))
        with self._lock:
            if received.clipped:
                self._report_clipping(block, received.samples)
            self._next = block.stop
        return block

    def _push(self, first: int, bursts: Iterable[Burst], stamp: int = 0) -> None:
        """Give the board the block at TX position `first`."""
        samples = self._tx_shifter.to_board(first, bursts)
        began_s = self._pump.now()
        self._device.transmit(samples, stamp)
        took_s = self._pump.now() - began_s
        self._pushes_s.add(took_s)
        self._push_s = min(self._push_s or took_s, took_s)

    def _book(self, start: int, stop: int) -> None:
        self._own_bursts.append((start - _FILTER_SAMPLES, stop + _FILTER_SAMPLES))
        self._queued_until = max(self._queued_until, stop)

    def _report_clipping(self, block: Block, raw: Samples) -> None:
        """Report clipping from the `raw` samples, since our filter hides it from the decoder.

        A board may well clip on its own bursts, during which nothing else is listened for.
        """
        rails = abs(raw.view(np.float32))
        hits = block.start + np.flatnonzero(rails >= rails.max() * 0.999) // (2 * self._factor)
        while self._own_bursts and self._own_bursts[0][1] < block.start:
            self._own_bursts.popleft()
        for start, stop in self._own_bursts:
            if start < block.stop:
                hits = hits[(hits < start) | (hits >= stop)]
        for run in np.split(hits, np.flatnonzero(np.diff(hits) > _CLIPPING_GAP_SAMPLES) + 1):
            if len(run):
                detail = "the Pluto's input is at full scale. Lower rx_gain_db."
                self._report(Trouble.CLIPPING, int(run[0]), int(run[-1]) + _FILTER_SAMPLES, detail)
