"""A Pluto with the timestamping firmware, after the Verilog of pgreenland/plutosdr-hdl-quantulum.

util_cpack2_timestamp.v stamps what is received, and util_upack2_timestamp.v holds or drops what is
sent. A core whose interval is 0 streams as on stock firmware.
"""

import math
from collections import deque

from testbed.config.radio.common import RadioSettings
from testbed.config.radio.pluto import StampedPlutoSettings
from testbed.radio.protocol import Block
from testbed.sim.boards.ad9361 import ADC, DAC
from testbed.sim.boards.board import AnyPort
from testbed.sim.boards.pluto import PlutoBoard, converted
from testbed.sim.medium import Medium
from testbed.sim.wall import WallAir

_WORD_BYTES, _WORD_SAMPLES = 8, 2
_LIMIT_MULTIPLE = 16
"""A stamp may be ahead of the counter by this many samples for each word of the interval."""
_DROPPED_REGISTER = 0x800000B8


class StampedPlutoBoard(PlutoBoard):
    """Its counter is the index of its port."""

    _transfers_s = (2.5e-3, 4.5e-3)
    """Its host moves blocks that are a half and a quarter as long as on stock firmware."""

    def switch_on(self, used: bool) -> None:
        super().switch_on(used)
        self._buffers_end: deque[int] = deque()
        self._dropped = 2**32 - 1 if used else 0

    def push(self, data: bytes) -> None:
        if not (words := self._interval_words(DAC)):
            self._dropped += len(data) // _WORD_BYTES  # Each word is judged as if it were a stamp.
            super().push(data)
            return
        self._check_gate(DAC)
        size = (1 + words) * _WORD_BYTES
        with self._lock:
            port = self._on_air()
            for first in range(0, len(data), size):
                self._hold_or_drop(port, data[first : first + size], words)
            self._buffers_end.append(self._queued_until)
        while self._buffers_in_use(port) >= self.kernel_buffers[DAC]:
            self._await_room()

    def _installed_firmware(self) -> str:
        release = "v0.37" if self._config.firmware == "timestamps-v0.37" else "v0.38"
        return f"{release}_with_timestamping"

    def _hold_or_drop(self, port: AnyPort, block: bytes, words: int) -> None:
        """A block is judged when those before it have played."""
        stamp = int.from_bytes(block[:_WORD_BYTES], "little")
        judged_at = max(port.earliest, self._queued_until)
        if judged_at <= stamp <= judged_at + _LIMIT_MULTIPLE * words:
            samples = converted(block[_WORD_BYTES:])
            self._queued_until = stamp + len(samples)
            self._radiate(port, stamp, samples)
        else:
            self._dropped += 1

    def _read_register(self, core: str) -> int:
        if (core, self._register) == (DAC, _DROPPED_REGISTER):
            return self._dropped % 2**32
        return super()._read_register(core)

    def _buffers_in_use(self, port: AnyPort) -> int:
        with self._lock:
            while self._buffers_end and self._buffers_end[0] <= port.earliest:
                self._buffers_end.popleft()
            return len(self._buffers_end)

    def _interval_words(self, device: str) -> int:
        return self._control[device] >> 1

    @property
    def _block_samples(self) -> int:
        """A transfer starts on a stamp, so a buffer of the wrong size loses what does not fit."""
        buffer_samples = super()._block_samples
        if not (interval := self._interval_words(ADC) * _WORD_SAMPLES):
            return buffer_samples
        return math.ceil(buffer_samples / (interval + _WORD_SAMPLES)) * interval

    def _pack(self, block: Block) -> bytes:
        data = super()._pack(block)
        if not (size := self._interval_words(ADC) * _WORD_BYTES):
            return data
        sample_bytes = _WORD_BYTES // _WORD_SAMPLES
        # That build counts the interface's clock, which has a cycle for each channel's sample.
        # Only its stamps on received blocks are emulated.
        ticks = (
            2 if self._config.firmware == "timestamps-v0.37" and self._config.two_channels else 1
        )
        stamped = b"".join(
            (ticks * (block.start + first // sample_bytes)).to_bytes(_WORD_BYTES, "little")
            + data[first : first + size]
            for first in range(0, len(data), size)
        )
        return stamped[: super()._block_samples * sample_bytes]

    def _jam_s(self) -> float:
        """With stamps, running dry delays nothing. Only a link that is held up does harm."""
        dry_s = self._strikes("underflow") if self._interval_words(DAC) else 0.0
        return dry_s or super()._jam_s()

    def _flush(self, device: str) -> None:
        super()._flush(device)
        if device == DAC:
            self._buffers_end.clear()


def pluto_board(air: Medium | WallAir, name: str, stated: RadioSettings) -> PlutoBoard:
    """With the firmware that its `sim` section names, or else the one that its timing needs."""
    needed = "timestamps" if isinstance(stated, StampedPlutoSettings) else "stock"
    firmware = air.scene.radios[name].firmware or needed
    return (PlutoBoard if firmware == "stock" else StampedPlutoBoard)(air, name, stated)
