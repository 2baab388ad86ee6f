"""The basestation's radio during a trial: frames go out on time, and windows are gathered."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from basestation.lab.bench import Bench
from basestation.lab.reception import Sampled
from basestation.models import Fault
from testbed.config.lab import BASESTATION
from testbed.decoders.quality import quiet_noise_power
from testbed.dsp.kernels import Samples, add_into
from testbed.dsp.pulse import modulate
from testbed.errors import RadioError
from testbed.link.background import Background
from testbed.link.coding import frame_symbols
from testbed.link.frame import Kind
from testbed.link.window import GUARD_SYMBOLS, AckWindow
from testbed.radio.protocol import Block, BurstRefused, Incident, Radio, Trouble
from testbed.rounds.bookings import Footprint
from testbed.rounds.lab import QUIET_SYMBOLS
from testbed.rounds.live import LiveRound, Span
from testbed.rounds.scheduler import Scheduler

_ON_RECEIVE = (Trouble.GAP, Trouble.CLIPPING)
_SLOT_FAILURES = 20
_NO_SAMPLES_S = 30.0
_QUIET_LEAD_SHARE = 0.2
"""With no other round in flight a host has little to do, and needs less of its lead."""
_CATCH_UP_S = 0.04
"""Longer than any board's block, so that a read after this long does not wait."""


@dataclass(eq=False)
class Capture(Span):
    """Its samples are filled in as they pass."""

    samples: Samples = field(init=False)

    def __post_init__(self) -> None:
        self.samples = np.zeros(self.stop - self.start, np.complex64)


class Transceiver:
    """`testbed.rounds.lab.Transceiver`, on a radio of that bench."""

    def __init__(
        self, radio: Radio, bench: Bench, scheduler: Scheduler, check: Callable[[], None]
    ) -> None:
        self._radio = radio
        self._medium = bench.air
        self._air = bench.config.air
        self._settings = bench.settings[BASESTATION]
        simulated_lead_s = bench.config.impairments(BASESTATION).frame_lead
        self._simulated_lead_s = 0.0 if self._settings.is_real else simulated_lead_s
        self.scheduler = scheduler
        self.check = check
        self.now = self._began = self._earliest_when_read = 0
        self._open: list[Capture] = []
        self._unsettled: list[LiveRound] = []
        self._faults: list[Incident] = []
        self._noise_power: float | None = None

    def begin(self) -> None:
        """Measure the noise, while the air is still quiet."""
        self.step()
        per_symbol = self._air.samples_per_symbol
        quiet = self._capture(self.now, QUIET_SYMBOLS * per_symbol)
        self.wait(quiet.stop)
        noise = quiet_noise_power(quiet.samples, per_symbol)
        self._noise_power = noise if noise and not quiet.fault else None
        self._background = Background(quiet.samples[: 0 if quiet.fault else None], per_symbol)
        self._faults.clear()
        self._began = self.now

    def seconds(self, index: int | None = None) -> float:
        """The time from the trial's start to that index, or else to the radio's present."""
        index = self._radio.earliest() if index is None else index
        return (index - self._began) / self._air.sample_rate

    def send(self, live: LiveRound, guard_symbols: int = GUARD_SYMBOLS) -> LiveRound:
        """Send its frame as soon as the air has room, and begin to gather its window."""
        per_symbol = self._air.samples_per_symbol
        turnaround = self.scheduler.turnaround_symbols
        frame = live.frame = replace(live.frame, turnaround_symbols=turnaround)
        symbols, is_slot = frame_symbols(frame), frame.kind == Kind.SLOT
        reply_symbols = live.answer_symbols
        footprint = self.scheduler.footprint(len(symbols), reply_symbols, guard_symbols)
        live.start = self._hand_over(modulate(symbols, per_symbol), footprint, is_slot)
        opens, closes = footprint.window
        live.capture = self._capture(live.start + opens, closes - opens)
        live.due = guard_symbols * per_symbol
        if is_slot:
            self._radio.offer_slot(live.capture.start + live.due, reply_symbols * per_symbol)
        self._unsettled.append(live)
        return live

    def is_over(self, live: LiveRound) -> bool:
        """Whether its window has been heard."""
        return self.now >= live.capture.stop

    def is_settled(self, live: LiveRound) -> bool:
        """Whether the radio has reported every fault that could touch it."""
        return live not in self._unsettled

    def receive(self, live: LiveRound) -> Sampled | None:
        """Wait until its window has been heard."""
        self._keep_up()
        self.wait(live.capture.stop)
        if not (live.decoder or live.is_call):
            return None
        reply = range(live.answer_symbols - live.reply_symbols, live.answer_symbols)
        book, background = live.decoder.book if live.decoder else None, self._background
        return Sampled(self.window(live), book, reply, background, background.dc)

    def window(self, live: LiveRound) -> AckWindow:
        """The same, and return that as a decoder takes it."""
        self.wait(live.capture.stop)
        assert isinstance(live.capture, Capture)
        return AckWindow(
            samples=live.capture.samples,
            first_symbol=live.due,
            samples_per_symbol=self._air.samples_per_symbol,
            cover=live.frame.cover,
            sample_rate_hz=self._air.sample_rate,
            noise_power=self._noise_power,
            fault=live.capture.fault.value if live.capture.fault else None,
        )

    def take_faults(self) -> list[Fault]:
        """What has gone wrong with the radio since the last call."""
        faults, self._faults = self._faults, []
        return [Fault(radio=BASESTATION, kind=f.kind.value, detail=f.detail) for f in faults]

    def wait(self, index: int) -> None:
        """Listen until that index has been heard."""
        while self.now < index:
            self.step()

    def step(self) -> None:
        """Hear one more block. Virtual time may be as slow as it likes, so long as it advances."""
        virtual, since_s = self._medium, time.monotonic()
        while not len(self._read().samples):
            if absence := self._radio.absence():
                self.check()
            elif virtual:
                since_s = max(since_s, virtual.moved_at_s)
            if time.monotonic() - since_s > _NO_SAMPLES_S:
                cause = absence or "check its cable."
                if virtual and not absence:
                    held_by = ", ".join(virtual.holding_up()[:5]) or "a radio"
                    cause = f"simulated time is waiting for {held_by}. See any error above."
                raise RadioError(f"the basestation's radio gave no samples for 30 s: {cause}")

    def _keep_up(self) -> None:
        """Take the samples that have come while this host was busy."""
        if self._radio.earliest() - self._earliest_when_read > self._air.samples(_CATCH_UP_S):
            self.step()

    def _capture(self, start: int, count: int) -> Capture:
        capture = Capture(start, start + count)
        self._open.append(capture)
        return capture

    def _read(self) -> Block:
        block = self._radio.read()
        for fault in self._radio.faults():
            self._faults.append(fault)
            self._spoil(fault)
        settled, self._earliest_when_read = self._radio.settled(), self._radio.earliest()
        self._unsettled = [
            live for live in self._unsettled if live.capture.stop > settled and not live.mistimed
        ]
        if len(block.samples):
            for capture in self._open:
                add_into(capture.samples, capture.start, block.samples, block.start)
                if max(self.now, capture.start) < block.start:
                    capture.fault = capture.fault or Trouble.GAP
            self.now = block.stop
            self._open = [capture for capture in self._open if capture.stop > self.now]
        return block

    def _spoil(self, fault: Incident) -> None:
        for capture in self._open if fault.kind != Trouble.LATE else ():
            if fault.touches(capture.start, capture.stop):
                capture.fault = capture.fault or fault.kind
        for live in self._unsettled if fault.kind not in _ON_RECEIVE else ():
            # A late burst spoils only its own round. A slip moves a frame against its window.
            stop = live.start + 1 if fault.kind == Trouble.LATE else live.capture.stop
            if fault.touches(live.start, stop):
                live.mistimed = live.mistimed or fault.kind
                live.capture.fault = live.capture.fault or fault.kind

    def _hand_over(self, burst: Samples, footprint: Footprint, is_slot: bool) -> int:
        """A frame that the radio holds cannot be corrected, so it goes within the horizon only."""
        slots = 0
        self._keep_up()
        while True:
            self.check()
            earliest = self.earliest()
            start = self.scheduler.next_start(footprint, earliest, is_slot)
            if start - earliest <= self._air.samples(self._settings.horizon_s):
                try:
                    self._radio.send(start, burst)
                except BurstRefused as refusal:
                    if refusal.kind == Trouble.SLIP:
                        slots += 1
                        self._own_slot(slots)
                else:
                    self.scheduler.book(start, footprint, is_slot)
                    return start
            self.step()

    def earliest(self) -> int:
        """The first index at which a frame is sure to go out."""
        lead_s = self._settings.lead_s * (1 if self._open else _QUIET_LEAD_SHARE)
        return self._radio.earliest() + self._air.samples(lead_s + self._simulated_lead_s)

    def _own_slot(self, attempt: int) -> None:
        """A radio that has lost its timing cannot announce a slot, so it waits for quiet air."""
        if attempt > _SLOT_FAILURES:
            cause = self._faults[-1].detail if self._faults else "Run `testbed doctor`."
            raise RadioError(f"the basestation's radio cannot time its frames: {cause}")
        start = max(self.scheduler.clear_from, self.earliest())
        length = self._air.samples(self._settings.slot_s)
        self._radio.offer_slot(start, length)
        self.wait(start + length)
