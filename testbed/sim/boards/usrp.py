"""A B200-like USRP. libuhd reaches it through SoapySDR and soapy_shim.cpp.

The shim sends lines: `set KEY VALUE`, `read COUNT TIMEOUT`, and `write INDEX COUNT` followed by
the samples. Only `read` is answered, by any `event NAME INDEX` lines and then `data INDEX COUNT`
with the samples, or `timeout`, or `overflow`.
"""

import socket
import socketserver
import tempfile
from io import BufferedReader
from pathlib import Path

import numpy as np

from testbed.dsp import Samples, phasor
from testbed.radio.settings import RadioSettings
from testbed.sim.air import Air, Port
from testbed.sim.boards.board import Board
from testbed.sim.boards.shim import install_shim
from testbed.sim.world import Tuning

_LATENCY_S = 2e-3
_PACKET_SAMPLES = 2040
_CUT_SAMPLES = 60
"""What the filters lose from each end of a burst."""


class UsrpBoard(Board):
    """Timestamped blocks and timed bursts, behind a pipeline of unknown length."""

    def __init__(self, air: Air, name: str, stated: RadioSettings) -> None:
        super().__init__(air, name, stated)
        install_shim()
        self._pipeline_samples = self._quirks.uniform(46, 165)
        self._settings: dict[str, float] = {}
        self._events: list[tuple[str, int]] = []
        self._late_until_s = 0.0
        self._folder = tempfile.TemporaryDirectory(prefix="testbed-")
        path = Path(self._folder.name, "usrp")
        self._cable_out = path.with_suffix(".unplugged")
        self._listen(socketserver.UnixStreamServer, str(path))
        # `addr` keeps libuhd's own backends from searching the network.
        self.address = f"type=soapy,driver=collision,addr=127.0.0.1,board={path}"

    @property
    def transmitter_on(self) -> bool:
        return bool(self._settings.get("tx_stream"))

    def close(self) -> None:
        super().close()
        self._folder.cleanup()

    def _converse(self, incoming: BufferedReader, connection: socket.socket) -> None:
        settings: dict[str, float] = {}
        try:
            while line := incoming.readline(256):
                verb, first, second = line.decode().split()
                with self._lock:
                    self._settings = settings
                    if verb == "set":
                        settings[first] = float(second)
                        self._retune() if settings.get("rx_stream") else self._leave_air()
                    elif verb == "read":
                        connection.sendall(self._read(int(first), float(second)))
                    else:
                        samples = np.frombuffer(incoming.read(8 * int(second)), np.complex64)
                        self._write(int(first), samples)
        finally:
            with self._lock:
                if self._settings is settings:
                    self._settings, self._events = {}, []
                    self._leave_air()

    def _on_unplug(self) -> None:
        self._cable_out.touch()

    def _watch(self) -> None:
        super()._watch()
        if not self._is_unplugged():
            self._cable_out.unlink(missing_ok=True)

    def _tuning(self) -> Tuning:
        set_, carrier_hz = self._settings, self._air.scene.air.frequency
        return Tuning(
            sample_rate_hz=set_["rx_rate"],
            rx_offset_hz=set_["rx_RF"] - set_["rx_BB"] - carrier_hz,
            tx_offset_hz=set_["tx_RF"] + set_["tx_BB"] - carrier_hz,
            rx_gain_db=set_["rx_gain"] - self._stated_rx_db,
            tx_gain_db=set_["tx_gain"] - self._stated_tx_db,
            pipeline_delay_s=self._pipeline_samples / set_["rx_rate"],
            leak_offset_hz=set_["tx_RF"] - carrier_hz if self.transmitter_on else None,
        )

    def _on_air(self) -> Port:
        return self._port or self._join_air(_LATENCY_S)

    def _read(self, count: int, timeout_s: float) -> bytes:
        port = self._on_air()
        if lost_s := self._strikes("overflow"):
            until = port.position + lost_s * port.tuning.sample_rate_hz
            while port.position < until:
                self._listen_for(port, count, timeout_s)
            return b"overflow 0 0\n"
        block = self._listen_for(port, count, timeout_s)
        due = [event for event in self._events if event[1] <= block.stop]
        self._events = [event for event in self._events if event[1] > block.stop]
        reply = "".join(f"event {name} {index}\n" for name, index in due)
        reply += (
            f"data {block.start} {len(block.samples)}\n" if len(block.samples) else "timeout 0 0\n"
        )
        return reply.encode() + block.samples.tobytes()

    def _write(self, start: int, samples: Samples) -> None:
        port, now_s = self._on_air(), self._air.now_s
        self._late_until_s = max(self._late_until_s, now_s + self._strikes("late"))
        if start < port.earliest or now_s < self._late_until_s:
            self._events.append(("time_error", max(start + 1, port.position)))
            if self._settings["drop_late_bursts"]:
                return
            start, samples = port.earliest, samples[_PACKET_SAMPLES:]
        elif self._strikes("underflow"):
            samples = samples[: len(samples) // 2]
            self._events.append(("underflow", start + len(samples)))
        else:
            self._events.append(("burst_ack", start + len(samples)))
        if len(kept := samples[_CUT_SAMPLES:-_CUT_SAMPLES]):
            # The digital mixer begins every burst at phase 0.
            turns = self._settings["tx_BB"] / self._settings["tx_rate"] % 1 * start
            port.transmit(start + _CUT_SAMPLES, kept * phasor(np.array([-turns])))
