"""A Pluto with stock firmware: two free-running sample queues, and no timestamps."""

import errno
import math
import socket
import zlib
from collections import deque
from dataclasses import dataclass
from io import BufferedReader

import numpy as np

from testbed.config.radio.common import RadioSettings
from testbed.dsp.kernels import Samples, amplitude, phasor
from testbed.radio.protocol import Block, BurstRefused
from testbed.sim.boards import ad9361, iiod
from testbed.sim.boards.ad9361 import ADC, DAC, Key
from testbed.sim.boards.board import AnyPort, Board
from testbed.sim.frontend import NOISE_RMS
from testbed.sim.medium import Medium
from testbed.sim.steps import FULL_SCALE
from testbed.sim.wall import WallAir
from testbed.sim.world import Tuning

_STATUS_REGISTER = 0x80000088
_CONTROL_REGISTER = 0x800000BC
"""Each core's general-purpose outputs. Stock firmware reads back bits that it has no use for."""
_REGISTERS = "direct_reg_access"
_FLAG = {DAC: 0x1, ADC: 0x4}
_MAX_KERNEL_BUFFERS = 64
"""Linux's industrialio-buffer-dma.c gives no more."""
_LEFT_INTERVAL_WORDS = 960
"""Between the stamps that a killed program has left on: an LTE subframe at 1.92 MS/s."""
_DC_TRACKING_SAMPLES = 1024
_BURST_GAP_SAMPLES = 64
_SPUR_REACH_HZ = 100e3
_SPUR_CYCLES, _SPUR_SIZE = 0.27, 10 * NOISE_RMS
"""Assumed, for want of any measurement. It lies just above the air's carrier."""
_LEAK_DB = -32.0
_FIRST_IMAGE_DB, _IMAGE_FALL_DB, _IMAGE_BLOCKS = -26.0, 3.0, 8
"""The RX image of a new stream, as measured. How fast it falls, a block, is assumed."""


@dataclass
class _Buffer:
    samples: int
    cyclic: bool
    clients: int = 1


class PlutoBoard(Board):
    """A pushed block goes on the air at once, for the time at which its turn will come."""

    _transfers_s = (2.5e-3, 12.3e-3)
    """In virtual time, the range of what a transfer in each direction takes. An assumption."""
    _queued_until: int
    _blocks_sampled: int

    def __init__(self, air: Medium | WallAir, name: str, stated: RadioSettings) -> None:
        super().__init__(air, name, stated)
        self._pipeline_delay_s = self._quirks.uniform(20e-6, 60e-6)
        self.firmware = self._installed_firmware()
        """Its name, as the board gives it. Another takes effect at the next `switch_on`."""
        self.switch_on(used=True)
        self.address = f"ip:127.0.0.1:{self._listen().port}"

    @property
    def transmitter_on(self) -> bool:
        """Whether its TX synthesiser is powered, and so leaking."""
        return not self._attributes.number(ad9361.TX_POWERDOWN)

    def switch_on(self, used: bool) -> None:
        """A board starts out `used` by other programs, and is as new once it has lost power."""
        config = self._config
        self._attributes = ad9361.Attributes(
            self.firmware, config.two_channels, not config.no_fpga_filters
        )
        about = {
            "hw_model": "PlutoSDR (emulated)",
            "hw_serial": f"{zlib.crc32(self._name.encode()):034x}",
            "fw_version": self.firmware,
        }
        self.xml = ad9361.context_xml(about, self._attributes.keys())
        if used:
            self._attributes.use()
        self.kernel_buffers = dict.fromkeys((ADC, DAC), 1 if used else 4)
        self._open: dict[str, _Buffer] = {}
        self._received: deque[Block] = deque()
        self._control = dict.fromkeys((ADC, DAC), _LEFT_INTERVAL_WORDS << 1 if used else 0)
        self._flags: set[str] = set()
        self._register = self._queued_until = self._blocks_sampled = 0

    def read_attribute(self, key: Key) -> str:
        if key[3] != _REGISTERS:
            return self._attributes.read(key)
        with self._lock:
            return hex(self._read_register(key[0]))

    def write_attribute(self, key: Key, text: str) -> None:
        with self._lock:
            if key[3] == _REGISTERS:
                self._register, *value = (int(word, 0) for word in text.split())
                if value and self._register == _STATUS_REGISTER and value[0] & _FLAG[key[0]]:
                    self._flags.discard(key[0])
                if value and self._register == _CONTROL_REGISTER:
                    self._control[key[0]] = value[0]
                return
            self._attributes.write(key, text)
            if key == ad9361.RATE:
                self._leave_air()
            self._retune()

    def set_kernel_buffers(self, device: str, count: int) -> None:
        if device in self._open:
            raise OSError(errno.EBUSY, "the buffer is open")
        self.kernel_buffers[device] = min(count, _MAX_KERNEL_BUFFERS)

    def open_buffer(self, device: str, samples: int, cyclic: bool) -> None:
        """As in iiod's open_dev_helper, a second client restarts the stream, and then shares it."""
        with self._rx_lock, self._lock:
            if buffer := self._open.get(device):
                if cyclic or buffer.cyclic:
                    raise OSError(errno.EBUSY, "the buffer is open")
                buffer.clients += 1
            else:
                self._open[device] = _Buffer(samples, cyclic)
            self._flush(device)
            if not cyclic:
                port = self._on_air()
                if device == ADC:  # It receives from now on, and not from the first refill.
                    port.skip_to_present()

    def close_buffer(self, device: str) -> None:
        with self._rx_lock, self._lock:
            if buffer := self._open.get(device):
                buffer.clients -= 1
                if not buffer.clients:
                    del self._open[device]
                    self._flush(device)
            if not self._open:
                self._leave_air()

    def refill(self) -> bytes:
        self._check_gate(ADC)
        with self._rx_lock:
            self._catch_up()
            if busy_s := self._jam_s():
                with self._lock:  # The link is jammed both ways.
                    for _ in range(self._blocks_in(busy_s)):
                        self._sample()
            for _ in range(self._blocks_in(self._strikes("overflow"))):
                self._listen_for(self._on_air(), self._block_samples)
                self._flags.add(ADC)
            while not self._received:
                self._sample()
            return self._pack(self._received.popleft())

    def push(self, data: bytes) -> None:
        self._check_gate(DAC)
        samples = converted(data)
        with self._lock:
            port = self._on_air()
            # An underflow plays zeros, and what comes after is that much later.
            pause = round(self._strikes("underflow") * port.tuning.sample_rate_hz)
            start = max(self._queued_until, port.earliest) + pause
            if start > self._queued_until:
                self._flags.add(DAC)
            self._queued_until = start + len(samples)
            self._radiate(port, start, samples)
        # libiio's push returns once the kernel has a free block to give it.
        while self._queued_until - port.earliest > (self.kernel_buffers[DAC] - 1) * len(samples):
            self._await_room()

    def _converse(self, incoming: BufferedReader, connection: socket.socket) -> None:
        iiod.converse(self, incoming, connection)

    def _installed_firmware(self) -> str:
        return "v0.32" if self._config.dead_underflow_flag else "v0.39"

    def _check_gate(self, core: str) -> None:
        """A real board would first fill its kernel buffers, and wait out the timeout."""
        if self._attributes.holds(core):
            raise OSError(errno.ETIMEDOUT, "no transfer has started")

    def _read_register(self, core: str) -> int:
        if self._register == _CONTROL_REGISTER:
            return self._control[core]
        return _FLAG[core] if self._register == _STATUS_REGISTER and self._flag_is_up(core) else 0

    def _jam_s(self) -> float:
        """How long a fault that has just come due holds up the link."""
        return self._strikes("late")

    def _pack(self, block: Block) -> bytes:
        rails = np.rint(block.samples.view(np.float32) * FULL_SCALE)
        return rails.clip(-FULL_SCALE, FULL_SCALE - 1).astype("<i2").tobytes()

    def _on_unplug(self) -> None:
        self.switch_on(used=False)

    def _tuning(self) -> Tuning:
        number, carrier_hz = self._attributes.number, self._air.scene.air.frequency
        tx_offset_hz = number(ad9361.TX_LO) - carrier_hz
        return Tuning(
            sample_rate_hz=number(ad9361.RATE),
            rx_offset_hz=number(ad9361.RX_LO) - carrier_hz,
            tx_offset_hz=tx_offset_hz,
            rx_gain_db=number(ad9361.RX_GAIN) - self._stated_rx_db,
            tx_gain_db=number(ad9361.TX_GAIN) - self._stated_tx_db,
            pipeline_delay_s=self._pipeline_delay_s,
            leak_offset_hz=tx_offset_hz if self.transmitter_on else None,
            leak_db=_LEAK_DB,
        )

    @property
    def _block_samples(self) -> int:
        if (buffer := self._open.get(ADC) or self._open.get(DAC)) is None:
            raise OSError(errno.EBADF, "no buffer is open")
        return buffer.samples

    def _blocks_in(self, seconds: float) -> int:
        return math.ceil(seconds * self._attributes.number(ad9361.RATE) / self._block_samples)

    def _on_air(self) -> AnyPort:
        with self._lock:
            if port := self._port:
                return port
            self._queued_until = 0
            self._flags |= {ADC, DAC}
            return self._join_air(self._quirks.uniform(*self._transfers_s))

    def _flush(self, device: str) -> None:
        self._flags.add(device)  # An idle stream raises it.
        if device == ADC:
            self._received.clear()
            self._blocks_sampled = 0
        elif port := self._port:
            port.withdraw()
            self._queued_until = 0

    def _flag_is_up(self, device: str) -> bool:
        if device == ADC:
            return ADC in self._flags or ADC not in self._open
        if self._config.stuck_underflow_flag or self._config.dead_underflow_flag:
            return self._config.stuck_underflow_flag
        starved = (port := self._port) is None or self._queued_until < port.earliest
        return DAC in self._flags or starved

    def _catch_up(self) -> None:
        port = self._port
        while port and ADC in self._open and port.present - port.position >= self._block_samples:
            self._sample()

    def _sample(self) -> None:
        port = self._on_air()
        block = self._listen_for(port, self._block_samples)
        if ADC in self._open and len(self._received) < self.kernel_buffers[ADC]:
            samples = self._with_image(self._with_spur(block, port.tuning))
            if not self._attributes.reaches_antenna(ADC):
                samples = np.zeros_like(samples)
            elif self._attributes.number(ad9361.DC_TRACKING):
                samples = _track_dc(samples)
            self._received.append(Block(block.start, samples))
        else:
            self._flags.add(ADC)

    def _with_image(self, samples: Samples) -> Samples:
        """The chip's quadrature tracking takes a few blocks to settle."""
        number = self._blocks_sampled
        self._blocks_sampled += int(self._attributes.number(ad9361.IMAGE_TRACKING))
        if number >= _IMAGE_BLOCKS or self._config.ideal:
            return samples
        image = np.float32(amplitude(_FIRST_IMAGE_DB - _IMAGE_FALL_DB * number))
        return samples + image * samples.conj()

    def _with_spur(self, block: Block, tuning: Tuning) -> Samples:
        close = abs(tuning.tx_offset_hz - tuning.rx_offset_hz) < _SPUR_REACH_HZ
        if not (self._config.lo_spurs and close and self.transmitter_on):
            return block.samples
        spur = phasor(_SPUR_CYCLES * np.arange(block.start, block.stop))
        return block.samples + np.float32(_SPUR_SIZE) * spur

    def _radiate(self, port: AnyPort, start: int, samples: Samples) -> None:
        live = np.flatnonzero(samples.view(np.uint64) != 0)
        if not len(live) or not self._attributes.reaches_antenna(DAC):
            return
        for run in np.split(live, np.flatnonzero(np.diff(live) > _BURST_GAP_SAMPLES) + 1):
            try:
                port.transmit(start + int(run[0]), samples[run[0] : run[-1] + 1])
            except BurstRefused:  # The wall clock has passed it in the meantime.
                self._flags.add(DAC)


def converted(data: bytes) -> Samples:
    """What the DAC makes of pushed bytes. It takes the upper 12 of each 16 bits."""
    rails = (np.frombuffer(data, "<i2") >> 4) * np.float32(1 / FULL_SCALE)
    return np.asarray(rails.view(np.complex64))


def _track_dc(samples: Samples) -> Samples:
    """The chip's DC loop, which also removes whatever of a signal lies at DC."""
    pieces = samples[: len(samples) // _DC_TRACKING_SAMPLES * _DC_TRACKING_SAMPLES]
    pieces = pieces.reshape(-1, _DC_TRACKING_SAMPLES)
    pieces -= pieces.mean(axis=1, keepdims=True)
    return samples
