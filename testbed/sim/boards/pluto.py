"""A Pluto with stock firmware: two free-running sample queues, and no timestamps."""

import errno
import socket
import socketserver
import zlib
from collections import deque
from io import BufferedReader

import numpy as np

from testbed.dsp import Samples
from testbed.radio.settings import RadioSettings
from testbed.sim.air import Air, Port
from testbed.sim.boards import ad9361, iiod
from testbed.sim.boards.ad9361 import ADC, DAC, Key
from testbed.sim.boards.board import Board
from testbed.sim.frontend import FULL_SCALE
from testbed.sim.world import Tuning

_STATUS_REGISTER = 0x80000088
_FLAG = {DAC: 0x1, ADC: 0x4}
_DC_TRACKING_SAMPLES = 1024
_BURST_GAP_SAMPLES = 64


class PlutoBoard(Board):
    """The board's time moves on a block whenever its host has to wait for it."""

    def __init__(self, air: Air, name: str, stated: RadioSettings) -> None:
        super().__init__(air, name, stated)
        self.xml = ad9361.context_xml(
            {
                "hw_model": "PlutoSDR (emulated)",
                "hw_serial": f"{zlib.crc32(name.encode()):034x}",
                "fw_version": "v0.39" if self._config.stuck_underflow_flag else "v0.38",
            }
        )
        self._pipeline_delay_s = self._quirks.uniform(20e-6, 60e-6)
        self._on_unplug()
        server = self._listen(socketserver.TCPServer, ("127.0.0.1", 0))
        self.address = f"ip:127.0.0.1:{server.server_address[1]}"

    @property
    def transmitter_on(self) -> bool:
        return not self._attributes.number(ad9361.TX_POWERDOWN)

    def read_attribute(self, key: Key) -> str:
        if key[1] != "DEBUG":
            return self._attributes.read(key)
        raised = key[0] in self._flags or (key[0] == DAC and self._config.stuck_underflow_flag)
        return hex(_FLAG[key[0]] if raised and self._register == _STATUS_REGISTER else 0)

    def write_attribute(self, key: Key, text: str) -> None:
        with self._lock:
            if key[1] == "DEBUG":
                self._register, *value = (int(word, 0) for word in text.split())
                if value and self._register == _STATUS_REGISTER and value[0] & _FLAG[key[0]]:
                    self._flags.discard(key[0])
                return
            self._attributes.write(key, text)
            if key == ad9361.RATE:
                self._leave_air()
            self._retune()

    def set_kernel_buffers(self, device: str, count: int) -> None:
        if device in self._open:
            raise OSError(errno.EBUSY, "the buffer is open")
        self._kernel_buffers[device] = count

    def open_buffer(self, device: str, samples: int) -> None:
        with self._lock:
            if device in self._open:
                raise OSError(errno.EBUSY, "the buffer is open")
            self._open[device] = samples
            self._flags.add(device)  # An idle stream has been raising it all along.

    def close_buffer(self, device: str) -> None:
        with self._lock:
            self._open.pop(device, None)
            self._queues[device].clear()
            if device == ADC:
                self._leave_air()

    def refill(self) -> bytes:
        with self._lock:
            block_s = self._open[ADC] / self._attributes.number(ad9361.RATE)
            for _ in range(int(np.ceil(self._strikes("late") / block_s))):
                self._tick()  # The host is busy elsewhere.
            for _ in range(int(np.ceil(self._strikes("overflow") / block_s))):
                self._tick(keep=False)
            while not self._queues[ADC]:
                self._tick()
            rails = self._queues[ADC].popleft().view(np.float32) * FULL_SCALE
        return np.rint(rails).astype("<i2").tobytes()

    def push(self, data: bytes) -> None:
        # The converter takes the upper 12 of the 16 bits.
        rails = (np.frombuffer(data, "<i2") >> 4) * np.float32(1 / FULL_SCALE)
        with self._lock:
            while len(self._queues[DAC]) >= self._kernel_buffers[DAC]:
                self._tick()
            self._queues[DAC].append(rails.view(np.complex64))

    def _converse(self, incoming: BufferedReader, connection: socket.socket) -> None:
        iiod.converse(self, incoming, connection)

    def _on_unplug(self) -> None:
        self._attributes = ad9361.Attributes()
        self._kernel_buffers = {ADC: 4, DAC: 4}
        self._open: dict[str, int] = {}
        self._queues: dict[str, deque[Samples]] = {ADC: deque(), DAC: deque()}
        self._flags: set[str] = set()
        self._register = self._played = 0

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
        )

    def _tick(self, keep: bool = True) -> None:
        count = self._open.get(ADC) or self._open[DAC]
        if (port := self._port) is None:
            # Transfers take an unknown share of a block, and a new one each time streams start.
            block_s = count / self._attributes.number(ad9361.RATE)
            port = self._join_air(self._quirks.uniform(0.3, 1.5) * block_s)
            self._played = port.earliest
            self._flags |= {ADC, DAC}
        self._play(port, port.position + count + port.lead)
        while not len((block := self._listen_for(port, count, 0.2)).samples):
            pass
        if keep and ADC in self._open and len(self._queues[ADC]) < self._kernel_buffers[ADC]:
            self._queues[ADC].append(_track_dc(block.samples))
        else:
            self._flags.add(ADC)

    def _play(self, port: Port, until: int) -> None:
        """An underflow plays zeros, and what was queued comes that much later."""
        queue = self._queues[DAC]
        if pause_s := self._strikes("underflow"):
            self._played += round(pause_s * port.tuning.sample_rate_hz)
            self._flags.add(DAC)
        while self._played < until and queue:
            samples = queue.popleft()
            if len(samples) > until - self._played:
                queue.appendleft(samples[until - self._played :])
                samples = samples[: until - self._played]
            live = np.flatnonzero(samples.view(np.uint64)) if self.transmitter_on else np.zeros(0)
            for run in np.split(live, np.flatnonzero(np.diff(live) > _BURST_GAP_SAMPLES) + 1):
                if len(run):
                    port.transmit(self._played + int(run[0]), samples[run[0] : run[-1] + 1])
            self._played += len(samples)
        if self._played < until:
            self._played = until
            self._flags.add(DAC)


def _track_dc(samples: Samples) -> Samples:
    """The chip's DC loop, which also removes whatever of a signal lies at DC."""
    pieces = samples[: len(samples) // _DC_TRACKING_SAMPLES * _DC_TRACKING_SAMPLES]
    pieces = pieces.reshape(-1, _DC_TRACKING_SAMPLES)
    pieces -= pieces.mean(axis=1, keepdims=True)
    rails = samples.view(np.float32)
    rails.clip(-1, 1 - 1 / FULL_SCALE, out=rails)
    return samples
