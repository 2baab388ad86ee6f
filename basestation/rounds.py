"""The round runner: send frames, and gather the samples in which their ACKs are due.

It is the same code on every radio, and any number of rounds may be in flight.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from basestation.schedule import Footprint, Schedule
from testbed.config.air import AirConfig
from testbed.dsp import Samples, add_into
from testbed.errors import RadioError
from testbed.phy.frame import Frame, Kind
from testbed.phy.modem import frame_symbols
from testbed.phy.pulse import lead_samples, modulate
from testbed.phy.quality import quiet_noise_power
from testbed.phy.window import GUARD_SYMBOLS, AckWindow
from testbed.radio.protocol import Block, BurstRefused, Fault, Radio, Trouble

_SLOT_FAILURES = 20
_NO_SAMPLES_S = 30.0
_NOISE_SYMBOLS = 4096


@dataclass(eq=False)
class Capture:
    """A span of the received stream, filled in as it passes."""

    start: int
    samples: Samples
    fault: Trouble | None = None

    @property
    def stop(self) -> int:
        """The index after its last sample."""
        return self.start + len(self.samples)


@dataclass(eq=False)
class Exchange:
    """A frame that was sent at `start`. The ACKs' first symbol is `due` within `capture`."""

    frame: Frame
    start: int
    due: int
    capture: Capture = field(repr=False)


class RoundRunner:
    """Owns the basestation's radio. `now` is the index up to which it has heard."""

    def __init__(self, radio: Radio, air: AirConfig, slot_s: float = 0.0) -> None:
        self._radio = radio
        self._air = air
        self._slot = air.samples(slot_s)
        self.turnaround_symbols = round(air.turnaround * air.symbol_rate)
        self.now = self._block = 0
        self._schedule = Schedule()
        self._open: list[tuple[int, Capture]] = []
        self._faults: list[Fault] = []
        self._last_start = 0
        self.noise_power: float | None = None
        self.margin_symbols = 0.0
        """How much later than its index a frame may be heard, through the radio's pipeline."""
        self.spacing = 1.0
        """How many times further apart than they need be that pipelined frames are sent."""

    def reset(self) -> None:
        """Let earlier rounds end, and measure the noise on quiet air."""
        self.step()
        self.wait(self._schedule.clear_from)
        per_symbol = self._air.samples_per_symbol
        quiet = self._capture(self.now, self.now, _NOISE_SYMBOLS * per_symbol)
        self.wait(quiet.stop)
        noise = quiet_noise_power(quiet.samples, per_symbol)
        self.noise_power = noise if noise and not quiet.fault else None
        self._faults.clear()
        self.margin_symbols, self.spacing = 0.0, 1.0

    def send(
        self,
        frame: Frame,
        guard_symbols: int = GUARD_SYMBOLS,
        check: Callable[[], object] = bool,
        tail_symbols: int = 0,
    ) -> Exchange:
        """Send the frame as soon as the air has room. `check` may raise to end a long wait."""
        per_symbol = self._air.samples_per_symbol
        symbols = frame_symbols(frame)
        burst = modulate(symbols, per_symbol)
        due = lead_samples(per_symbol) + (len(symbols) - 1 + frame.turnaround_symbols) * per_symbol
        ack, guard = (frame.ack_symbols + tail_symbols) * per_symbol, guard_symbols * per_symbol
        margin = int(self.margin_symbols * per_symbol)
        footprint = Footprint(len(burst) + margin, (due - guard, due + ack + guard))
        period = footprint.period * self.spacing if self._open and frame.kind != Kind.SLOT else 0
        if duty := self._air.max_duty_cycle:
            # Nodes hold themselves to the limit too, and need some of it for their markers.
            period = max(period, 1.5 * (ack + 2 * guard) / duty * (frame.kind != Kind.SLOT))
        start = self._hand_over(burst, footprint, self._last_start + int(period), check)
        self._schedule.take(start, footprint)
        self._last_start = start
        if frame.kind == Kind.SLOT:
            self._radio.offer_slot(start + due, ack)
        capture = self._capture(start, start + due - guard, ack + 2 * guard)
        return Exchange(frame, start, guard, capture)

    def is_over(self, exchange: Exchange) -> bool:
        """Whether its window has been heard."""
        return self.now >= exchange.capture.stop

    def window(self, exchange: Exchange) -> AckWindow:
        """Wait for the window, and return it as a decoder takes it."""
        capture = exchange.capture
        self.wait(capture.stop)
        return AckWindow(
            samples=capture.samples,
            first_symbol=exchange.due,
            samples_per_symbol=self._air.samples_per_symbol,
            sample_rate_hz=self._air.sample_rate,
            noise_power=self.noise_power,
            fault=capture.fault.value if capture.fault else None,
        )

    def take_faults(self) -> list[Fault]:
        """What has gone wrong with the radio since the last call."""
        faults, self._faults = self._faults, []
        return faults

    def wait(self, index: int) -> None:
        """Listen until that index has been heard."""
        while self.now < index:
            self.step()

    def step(self) -> None:
        """Hear one more block."""
        deadline = time.monotonic() + _NO_SAMPLES_S
        while not len(self._read().samples):
            if time.monotonic() > deadline:
                cause = f": {self._faults[-1].detail}" if self._faults else ". Check its cable."
                raise RadioError(f"the basestation's radio gave no samples for 30 s{cause}")

    def idle(self) -> None:
        """Keep the radio streaming between trials, when its faults matter to nobody."""
        self._read()
        self._faults.clear()

    def _capture(self, sent_at: int, start: int, count: int) -> Capture:
        capture = Capture(start, np.zeros(count, np.complex64))
        self._open.append((sent_at, capture))
        return capture

    def _read(self) -> Block:
        block = self._radio.read()
        for fault in self._radio.faults():
            self._faults.append(fault)
            on_receive = fault.kind in (Trouble.GAP, Trouble.CLIPPING)
            for sent_at, capture in self._open:
                if fault.touches(capture.start if on_receive else sent_at, capture.stop):
                    capture.fault = capture.fault or fault.kind
        if len(block.samples):
            for _, capture in self._open:
                add_into(capture.samples, capture.start, block.samples, block.start)
                if (
                    self.now < block.start
                    and self.now < capture.stop
                    and capture.start < block.start
                ):
                    capture.fault = capture.fault or Trouble.GAP
            self.now, self._block = block.stop, len(block.samples)
            self._open = [entry for entry in self._open if entry[1].stop > self.now]
        return block

    def _hand_over(
        self, burst: Samples, footprint: Footprint, not_before: int, check: Callable[[], object]
    ) -> int:
        slots = 0
        while True:
            start = self._schedule.first_fit(max(not_before, self._radio.earliest()), footprint)
            # Radios have little room to queue, so a frame goes just before its last chance.
            if start - self._radio.earliest() <= 1.5 * self._block:
                try:
                    self._radio.send(start, burst)
                except BurstRefused as refusal:
                    if refusal.kind == Trouble.SLIP:
                        slots += 1
                        self._own_slot(slots)
                else:
                    return start
            check()
            self.step()

    def _own_slot(self, attempt: int) -> None:
        """A radio that has lost its timing cannot announce a slot, so it waits for quiet air."""
        if attempt > _SLOT_FAILURES:
            cause = self._faults[-1].detail if self._faults else "Run `testbed doctor`."
            raise RadioError(f"the basestation's radio cannot time its frames: {cause}")
        start = max(self._schedule.clear_from, self._radio.earliest())
        self._radio.offer_slot(start, self._slot)
        self.wait(start + self._slot)
