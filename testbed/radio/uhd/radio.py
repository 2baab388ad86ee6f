"""Continuous timestamped reception and timed bursts on a USRP."""

import time
import traceback
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

from testbed.config.air import AirConfig
from testbed.dsp import Samples, cut
from testbed.errors import RadioError
from testbed.radio.gain import TxGain
from testbed.radio.protocol import Block, BurstRefused, Fault, Trouble
from testbed.radio.uhd import setup
from testbed.radio.uhd.binding import import_uhd
from testbed.radio.uhd.settings import UhdSettings

_PAD_SAMPLES = 200
"""Zeros at both ends of a burst, which the board's filters would otherwise cut."""
_READ_TIMEOUT_S = 0.1
_DEAD_S = 3.0
_SEND_TIMEOUT_S = 2.5


class UhdRadio:
    """Indices are the board's own timestamps, in samples."""

    def __init__(self, settings: UhdSettings, air: AirConfig) -> None:
        self._uhd = uhd = import_uhd()
        self._args = settings.args
        self._block = air.samples(min(max(air.turnaround / 5, 1e-3), 0.01))
        self._lead = air.samples(settings.latency)
        self._faults: list[Fault] = []
        self._sent: deque[tuple[int, int]] = deque(maxlen=1024)
        self._next: int | None = None
        self._heard_at = time.monotonic()
        self._overflowed = False
        self._tick_phase = 0
        self._rx: Any = None
        self._tx: Any = None
        self._usrp = setup.find(uhd, settings)
        try:
            with self._errors():
                self._details = setup.configure(uhd, self._usrp, settings, air)
                self._clock_hz = self._details["master_clock_rate"]
                self._ticks = round(self._clock_hz / air.sample_rate)
                self._gain = TxGain(settings, self._set_tx_gain)
                self._start_streams()
        except BaseException:
            self.close()
            raise

    def read(self) -> Block:
        samples, metadata = np.empty(self._block, np.complex64), self._uhd.types.RXMetadata()
        with self._errors():
            count = self._rx.recv(samples, metadata, _READ_TIMEOUT_S)
            self._collect_tx_reports()
        problem = metadata.error_code.name
        if not count:
            # After an overflow the stream goes on by itself, and the next timestamp shows the gap.
            if (
                problem not in ("timeout", "overflow")
                or time.monotonic() - self._heard_at > _DEAD_S
            ):
                raise self._error(f"it reports {problem}")
            if self._overflowed and problem == "timeout":  # UHD 4.0 and 4.1 may not restart it.
                with self._errors():
                    self._start_receiving()
            self._overflowed = problem == "overflow"
            return Block.empty(self._next or 0)
        self._heard_at, self._overflowed = time.monotonic(), problem == "overflow"
        # A stream starts on any tick of the master clock, and bursts must keep to its grid.
        start, self._tick_phase = divmod(metadata.time_spec.to_ticks(self._clock_hz), self._ticks)
        if self._next is not None and start != self._next:
            if start < self._next:
                raise self._error("its clock went back")
            detail = "overflow on the USRP. Use a faster host or USB port, or a lower sample rate."
            self._faults.append(Fault(Trouble.GAP, self._next, start, detail))
        self._next = start + count
        return Block(start, samples[:count])

    def earliest(self) -> int:
        return self._now() + self._lead + _PAD_SAMPLES

    def send(self, start: int, samples: Samples, level_db: float = 0.0) -> None:
        first = start - _PAD_SAMPLES
        # Time has moved on since the caller asked for `earliest`, so half the lead is slack.
        if first < self._now() + self._lead // 2 or (self._sent and start < self._sent[-1][1]):
            raise BurstRefused(Trouble.LATE)
        first = max(first, self._sent[-1][1]) if self._sent else first
        burst = cut(samples, first - start, start - first + len(samples) + _PAD_SAMPLES)
        metadata = self._uhd.types.TXMetadata()
        metadata.has_time_spec = metadata.start_of_burst = metadata.end_of_burst = True
        ticks = first * self._ticks + self._tick_phase
        metadata.time_spec = self._uhd.types.TimeSpec.from_ticks(ticks, self._clock_hz)
        with self._errors():
            burst *= np.float32(self._gain.scale(level_db))
            count = self._tx.send(burst, metadata, _SEND_TIMEOUT_S)
        if count < len(burst):
            raise self._error("it stopped taking samples")
        self._sent.append((first, first + len(burst)))

    def offer_slot(self, start: int, count: int) -> None:
        """A USRP has timestamps, and needs no slot."""

    def faults(self) -> list[Fault]:
        faults, self._faults = self._faults, []
        return faults

    def details(self) -> dict[str, Any]:
        return self._details | {"tx_gain_db": self._gain.actual_db}

    def close(self) -> None:
        if self._usrp is not None:
            with suppress(RuntimeError, OSError):
                self._usrp.set_tx_gain(self._usrp.get_tx_gain_range().start())
                if self._rx is not None:
                    types = self._uhd.types
                    self._rx.issue_stream_cmd(types.StreamCMD(types.StreamMode.stop_cont))
        # A streamer that outlives its device crashes the process.
        self._rx = self._tx = None
        self._usrp = None

    def _start_streams(self) -> None:
        uhd = self._uhd
        arguments = uhd.usrp.StreamArgs("fc32", "sc16")
        arguments.channels = [0]
        self._rx = self._usrp.get_rx_stream(arguments)
        # Without this, a late burst of several packets would still send its tail.
        arguments.args = uhd.types.DeviceAddr("underflow_policy=next_burst")
        self._tx = self._usrp.get_tx_stream(arguments)
        self._start_receiving()
        self._heard_at = time.monotonic()

    def _start_receiving(self) -> None:
        command = self._uhd.types.StreamCMD(self._uhd.types.StreamMode.start_cont)
        command.stream_now = True
        self._rx.issue_stream_cmd(command)

    def _now(self) -> int:
        """The board's time, which is ahead of the samples read whenever the host lags."""
        with self._errors():
            ticks = self._usrp.get_time_now().to_ticks(self._clock_hz)
        return max(int(ticks) // self._ticks, self._next or 0)

    def _set_tx_gain(self, gain_db: float) -> float:
        self._usrp.set_tx_gain(gain_db)
        return float(self._usrp.get_tx_gain())

    def _collect_tx_reports(self) -> None:
        """A late `send` returns its full count. Only these messages tell what became of it."""
        report = self._uhd.types.TXAsyncMetadata()
        while self._tx.recv_async_msg(report, 0.0):
            event = report.event_code.name
            if event == "user_payload":
                return
            if event == "burst_ack" or not self._sent:
                continue
            ticks = report.time_spec.to_ticks(self._clock_hz) if report.has_time_spec else None
            when = self._now() if ticks is None else ticks // self._ticks
            # The report bears the time at which the board noticed, not the burst's own.
            span = next((s for s in reversed(self._sent) if s[0] <= when), self._sent[0])
            if event == "time_error":
                kind, detail = Trouble.LATE, "a burst reached the USRP late. Raise its latency."
            else:
                kind, detail = Trouble.SLIP, f"{event} cut a burst on the USRP. Use a faster host."
            if not self._faults or self._faults[-1] != Fault(kind, *span, detail):
                self._faults.append(Fault(kind, *span, detail))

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
