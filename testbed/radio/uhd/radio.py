"""Continuous timestamped reception and timed bursts on a USRP."""

import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

from testbed.config.air import AirConfig
from testbed.config.radio.uhd import USB_PACKET_SAMPLES, UhdSettings, packet_samples
from testbed.dsp.kernels import Samples, cut
from testbed.errors import RadioError
from testbed.radio.gain import TxGain
from testbed.radio.protocol import Block, BurstRefused, Trouble
from testbed.radio.pump import Pump, Task
from testbed.radio.streaming import ADVICE, Streaming
from testbed.radio.uhd import setup, transport
from testbed.radio.uhd.binding import driver_versions as driver_versions
from testbed.radio.uhd.binding import import_uhd
from testbed.radio.uhd.bursts import Burst, Bursts
from testbed.radio.uhd.families import family_of

_PAD_SAMPLES = 200
"""Zeros at both ends of a burst, which the board's filters would otherwise cut."""
_REST_SAMPLES = 8
"""The least gap between bursts. The FPGA drops one that starts as the last ends
(new_tx_control.v)."""
_LONGEST_BLOCK_S = 0.03
_GATHER_S, _UNHURRIED_S = 0.02, 0.07
"""A burst with 70 ms to spare waits up to 20 ms, and goes to the driver with its neighbours.
Waking the transmitting thread for each one would interrupt the caller's work every round."""
_READ_TIMEOUT_S = 0.1
_DEAD_TIMEOUTS = 30
_SEND_TIMEOUT_S = 2.5
_POLL_INTERVAL_S = 0.05
_TIMED_CALLS = 8
_REPORT_S, _REPORT_PATIENCE_S = 0.02, 1.0
"""How long a report on a burst takes to reach the driver, and after a stall. Assumptions."""


class UhdRadio(Streaming):
    """Indices are the board's own timestamps, in samples.

    The binding releases Python's lock only in `recv`, `send` and `recv_async_msg`
    (stream_python.hpp). Any other call pauses all three tasks until the board has answered, so
    while they run, one is made only to change the gain or to restart the stream.
    """

    def __init__(self, settings: UhdSettings, air: AirConfig, pump: Pump) -> None:
        super().__init__(air, pump)
        self._uhd = uhd = import_uhd()
        self._args, self._channel = settings.args, settings.channel
        self._lead = air.samples(settings.latency)
        self._bursts = Bursts(air.samples(_REPORT_S), air.samples(_REPORT_PATIENCE_S))
        self._next: int | None = None
        self._empty_reads = self._tick_phase = 0
        self._overflowed = False
        self._rx: Any = None
        self._tx: Any = None
        self._usrp: Any = None
        try:
            with self._errors():
                self._usrp = setup.find(uhd, settings, air)
                self._details, self._phase = setup.configure(uhd, self._usrp, settings, air)
                self._family = family_of(self._details["model"])
                self._clock_hz = self._details["master_clock_rate"]
                self._ticks = round(self._clock_hz / air.sample_rate)
                tx_range_db = self._details["gain_ranges"]["tx_db"]
                self._gain = TxGain(settings, tx_range_db, self._set_tx_gain)
                self._time_calls()
                packet = self._open_streams()
            wanted = air.samples(min(max(air.turnaround / 5, 1e-3), _LONGEST_BLOCK_S))
            self._block = max(1, round(wanted / packet)) * packet
            self._queue = transport.queue_samples(settings, self._family, packet)
            self._start()
        except BaseException:
            self.close()
            raise

    def earliest(self) -> int:
        return self._clock.now() + self._lead + _PAD_SAMPLES

    def send(self, start: int, samples: Samples, level_db: float = 0.0) -> None:
        # Close behind another burst, half the leading zeros must do.
        first = max(start - _PAD_SAMPLES, self._bursts.queued_until + _REST_SAMPLES)
        with self._errors():  # A change of gain takes time, so lateness is judged after it.
            scale = self._gain.scale(level_db, idle=self._clock.now() > self._bursts.queued_until)
        # Time has moved on since the caller asked for `earliest`, so half the lead is slack.
        if first < self._clock.now() + self._lead // 2 or start - first < _PAD_SAMPLES // 2:
            raise BurstRefused(Trouble.LATE)
        burst = cut(samples, first - start, start - first + len(samples) + _PAD_SAMPLES)
        burst *= np.float32(scale)
        with self._lock:
            self._bursts.add(Burst(first, burst))
        if first < self.earliest() + self._air.samples(_UNHURRIED_S):
            self._pump.wake(Task.TRANSMIT)

    def offer_slot(self, start: int, count: int) -> None:
        """A USRP has timestamps, and needs no slot."""

    def settled(self) -> int:
        with self._lock:
            return self._bursts.settled

    def details(self) -> dict[str, Any]:
        return self._details | {
            "tx_gain_db": self._gain.actual_db,
            "headroom": self._headroom(self._queue / self._air.sample_rate),
        }

    def close(self) -> None:
        self._pump.stop()
        if self._usrp is not None:
            with suppress(RuntimeError, LookupError, OSError):
                self._set_tx_gain(self._usrp.get_tx_gain_range(self._channel).start())
                if self._rx is not None:
                    types = self._uhd.types
                    self._rx.issue_stream_cmd(types.StreamCMD(types.StreamMode.stop_cont))
        # A streamer that outlives its device crashes the process.
        self._rx = self._tx = None
        self._usrp = None

    def _receive(self) -> Block | None:
        samples, metadata = np.empty(self._block, np.complex64), self._uhd.types.RXMetadata()
        with self._errors():
            count = self._rx.recv(samples, metadata, _READ_TIMEOUT_S)
        problem = metadata.error_code.name
        was_overflowed, self._overflowed = self._overflowed, problem == "overflow"
        self._empty_reads = 0 if count else self._empty_reads + 1
        if not count:
            if problem not in ("timeout", "overflow", "late") or self._empty_reads > _DEAD_TIMEOUTS:
                raise self._error(f"it reports {problem}")
            # After an overflow the driver restarts the stream, and the next timestamp shows the
            # gap. On RFNoC boards its command is timed 50 ms ahead, and a busy host can make it
            # `late` (radio_control_impl.cpp). UHD 4.0 and 4.1 may send none.
            if problem == "late" or (was_overflowed and problem == "timeout"):
                with self._errors():
                    self._start_receiving()
            return None
        # A stream starts on any tick of the master clock, and bursts must keep to its grid.
        start, self._tick_phase = divmod(metadata.time_spec.to_ticks(self._clock_hz), self._ticks)
        if self._next is not None and start != self._next:
            if start < self._next:
                raise self._error("its clock went back")
            self._report(Trouble.GAP, self._next, start, f"overflow on the USRP. {ADVICE}")
        self._next = start + count
        self._stalls_s.add((self._clock.now() - self._next) / self._air.sample_rate)
        return Block(start, samples[:count])

    def _transmit(self) -> float:
        with self._lock:
            if (burst := self._bursts.take_next()) is None:
                return _GATHER_S
            if burst.start < self._clock.now():
                self._bursts.drop(burst)
                detail = f"the host stalled, and a burst for the USRP was left out. {ADVICE}"
                self._report(Trouble.LATE, burst.start, burst.stop, detail)
                return 0.0
        metadata = self._uhd.types.TXMetadata()
        metadata.has_time_spec = metadata.start_of_burst = metadata.end_of_burst = True
        ticks = burst.start * self._ticks + self._tick_phase
        metadata.time_spec = self._uhd.types.TimeSpec.from_ticks(ticks, self._clock_hz)
        samples = burst.samples * np.complex64(self._phase.rotation(ticks))
        with self._errors():
            count = self._tx.send(samples, metadata, _SEND_TIMEOUT_S)
        if count < len(burst.samples):
            raise self._error("it stopped taking samples")
        burst.handed_at = self._clock.now()
        return 0.0

    def _watch(self) -> float:
        """Read the board's reports on bursts. `send` returns its full count even for a late one."""
        polled_at, report = self._clock.now(), self._uhd.types.TXAsyncMetadata()
        with self._errors():
            while self._tx.recv_async_msg(report, 0.0):
                if (event := report.event_code.name) == "user_payload":
                    break  # SoapySDR's way to say that there are no reports.
                index = report.time_spec.to_ticks(self._clock_hz) // self._ticks
                with self._lock:
                    if event != "burst_ack":
                        self._blame(event, index if report.has_time_spec else self.earliest())
                    elif report.has_time_spec:
                        self._bursts.acknowledged(index)
        with self._lock:
            self._bursts.polled(polled_at)
        return _POLL_INTERVAL_S

    def _blame(self, event: str, index: int) -> None:
        suspects = self._bursts.suspects(index)
        if event == "time_error" and self._family.drops_late_bursts and len(suspects) == 1:
            kind, detail = Trouble.LATE, "a burst reached the USRP late. Raise its latency."
        else:
            kind, detail = Trouble.SLIP, f"{event} cut a burst on the USRP. {ADVICE}"
        if suspects:
            self._report(kind, suspects[0].start, suspects[-1].stop, detail)
        for burst in suspects:
            self._bursts.drop(burst)

    def _time_calls(self) -> None:
        for _ in range(_TIMED_CALLS):
            began_s = self._pump.now()
            self._usrp.get_time_now()
            self._calls_s.add(self._pump.now() - began_s)

    def _open_streams(self) -> int:
        """Open both streams and start receiving. Returns the samples in a received packet."""
        uhd = self._uhd
        arguments = uhd.usrp.StreamArgs("fc32", "sc16")
        arguments.channels = [self._channel]
        if (packet := packet_samples(self._air)) != USB_PACKET_SAMPLES:
            arguments.args = uhd.types.DeviceAddr(f"spp={packet}")
        self._rx = self._usrp.get_rx_stream(arguments)
        # Without this, a late burst of several packets would still send its tail.
        arguments.args = uhd.types.DeviceAddr("underflow_policy=next_burst")
        self._tx = self._usrp.get_tx_stream(arguments)
        self._start_receiving()
        return int(self._rx.get_max_num_samps())

    def _start_receiving(self) -> None:
        command = self._uhd.types.StreamCMD(self._uhd.types.StreamMode.start_cont)
        command.stream_now = True
        self._rx.issue_stream_cmd(command)

    def _set_tx_gain(self, gain_db: float) -> float:
        self._usrp.set_tx_gain(gain_db, self._channel)
        return float(self._usrp.get_tx_gain(self._channel))

    @contextmanager
    def _errors(self) -> Iterator[None]:
        try:
            yield
        except RadioError as error:
            traceback.clear_frames(error.__traceback__)  # They would keep the device open.
            raise
        except (RuntimeError, LookupError, ValueError, OSError) as error:
            traceback.clear_frames(error.__traceback__)
            raise self._error(" ".join(str(error).split())) from None

    def _error(self, cause: str) -> RadioError:
        return RadioError(f"the USRP '{self._args}' failed: {cause}. Check its cable and power.")


def open_board(settings: UhdSettings, air: AirConfig, pump: Pump) -> UhdRadio:
    """What testbed.radio.backends calls."""
    return UhdRadio(settings, air, pump)
