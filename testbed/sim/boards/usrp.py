"""A USRP of any model in usrp_models.py. libuhd reaches it through SoapySDR and soapy_shim.cpp.

The shim has a connection for each of four kinds of line, so that none waits for another:

    set KEY VALUE        no answer
    read COUNT 0         `data INDEX COUNT` and the samples, or `overflow`, `late` or `timeout 0 0`
    write INDEX COUNT    with the samples, answered by `taken 0 0` once they have found room
    status 0 0           any `EVENT INDEX 0`, and then `none 0 0`

`write` begins a burst, `more` continues one, and a COUNT below 0 ends it. Each line closes with
the time of the shim's making and the number of settings that it has sent, which must take
effect first.
"""

import math
import os
import socket
import threading
from collections import defaultdict, deque
from io import BufferedReader
from pathlib import Path

import numpy as np

from testbed.config.radio import uhd_arguments
from testbed.config.radio.common import RadioSettings
from testbed.config.radio.uhd import UhdSettings
from testbed.dsp.kernels import Samples, phasor
from testbed.radio.protocol import Block, BurstRefused
from testbed.sim.boards.board import AnyPort, Board, Unplugged
from testbed.sim.boards.usrp_models import choose_model
from testbed.sim.medium import Medium
from testbed.sim.wall import WallAir
from testbed.sim.world import Tuning

_LATENCY_S = 2e-3
_PACKET_SAMPLES = 2040
_FPGA_SAMPLES = 27_000
"""Buffered on the board each way. With the host's 16 frames, that is 60 ms at 1 MS/s."""
_WIRE_BYTES = 4
_CUT_SAMPLES = 60
"""What the filters lose from each end of a burst."""
_PASS_S = 0.02
"""Samples that nobody has asked for are worked out this many at a time."""
_SETTINGS_WAIT_S = 2.0
_RESTART_S = 0.05
"""OVERRUN_RESTART_DELAY in radio_control_impl.cpp."""
_READ_TIMEOUT_S = 0.1
_BARE_PORT_DB = -100.0
"""What gets through a port with nothing on it."""
_USUAL_PORTS = {"tx/rx": 0, "rx2": 1}


class UsrpBoard(Board):
    """Timestamped packets and timed bursts, behind a pipeline of unknown length.

    Its antennas are on the channel and ports that hardware.yaml states, and all others are bare.
    """

    def __init__(self, air: Medium | WallAir, name: str, stated: RadioSettings) -> None:
        super().__init__(air, name, stated)
        assert isinstance(stated, UhdSettings)
        self._model = model = choose_model(self._config.usrp, stated)
        self._cabled = {
            "rx": (stated.channel, _port_number(stated.rx_antenna, model.rx_antennas)),
            "tx": (stated.channel, _port_number(stated.tx_antenna or "TX/RX", model.tx_antennas)),
        }
        self._newest_shim = 0
        self._pipeline_samples = self._quirks.uniform(46, 165)
        self._late_until_s = 0.0
        self._settings_seen: dict[str, int] = defaultdict(int)
        self._setting_came = threading.Condition()
        self._reset({})
        path = Path(self._folder.name, "usrp")
        self._cable_out = path.with_suffix(".unplugged")
        self._listen(str(path))
        # `addr` keeps libuhd's own backends from searching the network.
        self.address = uhd_arguments.with_pairs(
            f"type=soapy,driver=collision,addr=127.0.0.1,board={path},cabled={stated.channel},"
            f"bus=collision-usb-{os.getpid()}-{id(air)},"
            f"call_us={self.link.call_s * 1e6:.0f},open_us={self.link.open_s * 1e6:.0f}",
            model.shim_arguments(),
        )

    @property
    def transmitter_on(self) -> bool:
        """Whether its TX synthesiser is powered, and so leaking."""
        return bool(self._settings.get("tx_stream"))

    def _reset(self, settings: dict[str, float]) -> None:
        self._leave_air()
        self._settings = settings
        self._received: deque[Block | None] = deque()
        """None stands where samples were lost."""
        self._events: list[tuple[str, int]] = []
        self._unplayed: deque[tuple[int, int]] = deque()
        self._burst_start = self._written_until = self._played_until = 0
        self._dropping = False
        self._stopped_by: str | None = None
        """The next read's answer, while RX waits for a command to start it again."""

    def _converse(self, incoming: BufferedReader, connection: socket.socket) -> None:
        settings: dict[str, float] = {}
        try:
            while line := incoming.readline(256):
                verb, first, second, shim, serial = line.decode().split()
                if verb == "set":
                    self._set(int(shim), settings, first, float(second))
                with self._setting_came:
                    if verb == "set":
                        self._settings_seen[shim] += 1
                        self._setting_came.notify_all()
                        continue
                    while self._settings_seen[shim] < int(serial):
                        if not self._setting_came.wait(_SETTINGS_WAIT_S):
                            raise Unplugged
                connection.sendall(self._answer(verb, int(first), int(second), incoming))
        finally:
            with self._lock:
                if self._settings is settings:
                    self._reset({})

    def _set(self, shim: int, settings: dict[str, float], key: str, value: float) -> None:
        with self._lock:
            if shim < self._newest_shim:  # A closed device's last words can come after the next's.
                return
            self._newest_shim = shim
            if self._settings is not settings:
                self._reset(settings)
            settings[key] = value
            if key == "rx_stream":
                self._stopped_by = None
            if settings.get("rx_stream"):
                self._on_air()
                self._retune()
            else:
                self._leave_air()

    def _answer(self, verb: str, first: int, second: int, incoming: BufferedReader) -> bytes:
        if verb == "read":
            return self._read(first)
        if verb == "status":
            return self._take_events()
        samples = np.frombuffer(incoming.read(8 * abs(second)), np.complex64)
        self.link.carry(_WIRE_BYTES * len(samples), calls=int(verb == "write"))
        self._write(first if verb == "write" else None, samples, is_last=second < 0)
        return b"taken 0 0\n"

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
            rx_gain_db=set_["rx_gain"] - self._stated_rx_db + self._port_db("rx"),
            tx_gain_db=set_["tx_gain"] - self._stated_tx_db + self._port_db("tx"),
            pipeline_delay_s=self._pipeline_samples / set_["rx_rate"],
            leak_offset_hz=set_["tx_RF"] - carrier_hz if self.transmitter_on else None,
        )

    def _port_db(self, side: str) -> float:
        in_use = (self._settings[f"{side}_channel"], self._settings[f"{side}_port"])
        return 0.0 if in_use == self._cabled[side] else _BARE_PORT_DB

    def _on_air(self) -> AnyPort:
        with self._lock:
            if not self._settings.get("rx_stream"):
                raise Unplugged
            return self._port or self._join_air(_LATENCY_S)

    def _setting(self, key: str) -> float:
        if (value := self._settings.get(key)) is None:
            raise Unplugged  # The driver has gone in the meantime.
        return value

    def _whole_packets(self, count: float) -> int:
        packet = int(self._setting("rx_spp"))
        return math.ceil(count / packet) * packet

    def _catch_up(self) -> None:
        while (port := self._port) and port.present - port.position >= self._pass_samples():
            self._sample()

    def _pass_samples(self) -> int:
        return self._whole_packets(_PASS_S * self._setting("rx_rate"))

    def _sample(self, count: int | None = None) -> None:
        block = self._listen_for(self._on_air(), count or self._pass_samples(), patient=not count)
        if not len(block.samples) or self._stopped_by:
            return
        in_frames = self._setting("rx_frames") * self._setting("rx_spp")
        room = _FPGA_SAMPLES + (self._setting("socket_bytes") // _WIRE_BYTES or in_frames)
        if sum(len(kept.samples) for kept in self._received if kept) < room:
            self._received.append(block)
        elif self._received[-1] is not None:
            self._received.append(None)

    def _read(self, count: int) -> bytes:
        with self._rx_lock:
            received = self._received
            self._catch_up()
            if answer := self._stopped_by:
                self._lose(_READ_TIMEOUT_S)
                self._stopped_by = "timeout"
                return f"{answer} 0 0\n".encode()
            if lost_s := self._strikes("overflow"):
                self._lose(lost_s)
                received.append(None)
            parts: list[Block] = []
            while (missing := count - sum(len(part.samples) for part in parts)) > 0:
                if not received:
                    self._sample(self._whole_packets(missing))
                if not received or (block := received[0]) is None:
                    break
                if parts and block.start != parts[-1].stop:
                    break
                parts.append(Block(block.start, block.samples[:missing]))
                received.popleft()
                if len(block.samples) > missing:
                    received.appendleft(Block(block.start + missing, block.samples[missing:]))
            if not parts:
                if not received:
                    return b"timeout 0 0\n"
                received.popleft()
                if self._model.rfnoc:
                    self._restart()
                return b"overflow 0 0\n"
        samples = b"".join(part.samples.tobytes() for part in parts)
        self.link.carry(_WIRE_BYTES * len(samples) // 8)
        return f"data {parts[0].start} {len(samples) // 8}\n".encode() + samples

    def _lose(self, seconds: float) -> None:
        """In pieces, since a paced air never grants a long read."""
        count, piece = math.ceil(seconds * self._setting("rx_rate")), self._pass_samples()
        for done in range(0, count, piece):
            self._listen_for(self._on_air(), min(piece, count - done))

    def _restart(self) -> None:
        """An RFNoC radio stops at an overflow, and its driver sends a timed command to go on."""
        self._received.clear()
        if self._is_late():
            self._stopped_by = "late"
        else:
            self._lose(_RESTART_S)

    def _is_late(self) -> bool:
        """Whether a `late` fault is holding up what the host sends."""
        with self._lock:
            now_s = self._air.now_s
            self._late_until_s = max(self._late_until_s, now_s + self._strikes("late"))
            return now_s < self._late_until_s

    def _take_events(self) -> bytes:
        with self._lock:
            now = self._port.present if self._port else 0
            due = [event for event in self._events if event[1] <= now]
            self._events = [event for event in self._events if event[1] > now]
        return "".join([*(f"{name} {index} 0\n" for name, index in due), "none 0 0\n"]).encode()

    def _write(self, start: int | None, samples: Samples, is_last: bool) -> None:
        """Take part of a burst, as new_tx_control.v does on a B200."""
        room = _FPGA_SAMPLES + self._setting("tx_frames") * _PACKET_SAMPLES
        while self._unplayed_samples() > room - len(samples):
            self._await_room()
        with self._lock:
            port, is_late = self._on_air(), self._is_late()
            begins = start is not None
            if start is None:
                start = self._written_until
            else:
                self._burst_start, self._dropping = start, False
            self._written_until = start + len(samples)
            if self._dropping:
                return
            # The FPGA spends a clock between bursts, so one that starts as the last ends is late.
            on_time_from = max(port.earliest, self._played_until + begins)
            if start < on_time_from or is_late:
                event = "time_error" if begins else "underflow"
                self._events.append((event, max(start + 1, port.present)))
                start, samples = self._after_lateness(start, samples, on_time_from)
            elif self._strikes("underflow"):
                samples, self._dropping = samples[: len(samples) // 2], True
                self._events.append(("underflow", start + len(samples)))
            if is_last and not self._dropping:
                self._events.append(("burst_ack", start + len(samples)))
            self._radiate(port, start, samples, begins, is_last)

    def _after_lateness(self, start: int, samples: Samples, now: int) -> tuple[int, Samples]:
        """What still goes out of samples whose first packet was late, and when."""
        if self._model.rfnoc:  # Each packet has its own timestamp, and is judged by that.
            late = math.ceil(max(now - start, 1) / _PACKET_SAMPLES) * _PACKET_SAMPLES
            return start + late, samples[late:]
        if self._setting("drop_late_bursts"):
            self._dropping = True
            return start, samples[:0]
        self._written_until = now + len(samples[_PACKET_SAMPLES:])
        return now, samples[_PACKET_SAMPLES:]

    def _unplayed_samples(self) -> int:
        with self._lock:
            now = self._on_air().present
            while self._unplayed and self._unplayed[0][1] <= now:
                self._unplayed.popleft()
            return sum(stop - max(start, now) for start, stop in self._unplayed)

    def _radiate(
        self, port: AnyPort, start: int, samples: Samples, begins: bool, ends: bool
    ) -> None:
        if len(samples):
            self._played_until = start + len(samples)
            self._unplayed.append((start, self._played_until))
        head, tail = _CUT_SAMPLES * begins, _CUT_SAMPLES * ends
        if len(kept := samples[head : max(0, len(samples) - tail)]):
            # The digital mixer begins every burst at phase 0.
            turns = self._setting("tx_BB") / self._setting("tx_rate") % 1 * self._burst_start
            try:
                port.transmit(start + head, kept * phasor(np.array([-turns])))
            except BurstRefused:  # The wall clock has passed it in the meantime.
                self._events.insert(0, ("underflow", start))


def _port_number(antenna: str, ports: tuple[str, ...]) -> int | None:
    """Every model also answers to the usual names of its two connectors."""
    numbers = _USUAL_PORTS | {name.casefold(): number for number, name in enumerate(ports)}
    return numbers.get(antenna.casefold())
