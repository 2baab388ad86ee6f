"""What the basestation's converter makes of a round's streams."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np

from testbed.config.air import AirConfig
from testbed.decoders import Decoding
from testbed.decoders.quality import is_clipped
from testbed.dsp.kernels import Samples, add_into
from testbed.dsp.pulse import HIGHEST_PEAK, lead_samples, modulate
from testbed.fast.fastest import fastest_mixer
from testbed.fast.mixing import DELAY_STEPS, pulse_taps
from testbed.link.background import DC_SYMBOLS
from testbed.link.frame import Frame
from testbed.link.window import AckWindow
from testbed.rounds.live import LiveRound
from testbed.sim.fastest import fastest_steps
from testbed.sim.frontend import FrontEnd

_NOISE_PEAK = 5
"""In deviations. One sample in a million goes further."""


class Streams(NamedTuple):
    """Of the nodes that share a delay, in whole `steps`, and a filter."""

    streams: Samples
    steps: int
    filter_size: float

    def shaped(self, first: int, count: int, per_symbol: int) -> Samples:
        """So many symbols' worth of samples, in which these are due `first` symbols in."""
        whole, step = divmod(self.steps, DELAY_STEPS)
        taps = pulse_taps(step, self.filter_size, per_symbol)
        return fastest_mixer().shape(self.streams, taps, first + whole, count)


@dataclass(frozen=True, eq=False)
class Receiver:
    """The basestation's. `rng` gives the noise of the symbols that follow the ACKs."""

    front_end: FrontEnd
    air: AirConfig
    rng: np.random.Generator

    @cached_property
    def noise_power(self) -> float:
        """In one symbol."""
        return self.front_end.noise_power / self.air.samples_per_symbol

    @cached_property
    def safe_amplitude(self) -> float:
        """Up to which no sum of symbols can reach full scale."""
        own = abs(self.front_end.dc) + _NOISE_PEAK * math.sqrt(self.front_end.noise_power / 2)
        return float(1 - own) / HIGHEST_PEAK

    def noise(self, count: int, frame: Frame, *rows: int) -> Samples:
        """(*rows, count): the symbols of a reply to that frame, if no node sends any."""
        noise = self.rng.standard_normal((*rows, 2 * count + 2), np.float32).view(np.complex64)
        noise *= np.float32(math.sqrt(self.noise_power / 2))
        # What is left of DC is the mean of the noise in the symbols on which it was measured.
        return noise[..., 1:] + noise[..., :1] / np.float32(math.sqrt(_dc_symbols(frame)))


def _dc_symbols(frame: Frame) -> int:
    return frame.ack_symbols or DC_SYMBOLS


class Modelled:
    """`testbed.rounds.live.Reception` says what each name means.

    The symbols are made at once, and samples only when they are asked for. A sample's noise
    depends on its index alone, so no number depends on who looks.
    """

    def __init__(
        self,
        receiver: Receiver,
        live: LiveRound,
        acks: Sequence[Streams],
        replies: Sequence[Streams],
        may_be_blank: bool,
    ) -> None:
        self._receiver, self._frame, self._start = receiver, live.frame, live.capture.start
        self._acks, self._replies = acks, replies
        self._guard = live.due // receiver.air.samples_per_symbol
        self._reply = range(live.answer_symbols - live.reply_symbols, live.answer_symbols)
        self.is_blank = may_be_blank and not acks
        self._is_sampled = False
        """Whether the symbols were taken from clipped samples."""
        self._symbols = self._receive_symbols() if self._reply else np.zeros(0, np.complex64)
        self.has_clipped_symbols = self._is_sampled

    @cached_property
    def acks(self) -> AckWindow:
        return self._window_of(self._sampled(self._frame.ack_symbols, ()))

    @cached_property
    def window(self) -> AckWindow:
        """Its noise is moved, within the signal's band, to just what the symbols have."""
        if not self._reply:
            return self.acks
        per_symbol = self._receiver.air.samples_per_symbol
        samples = self._sampled(self._reply.stop, self._replies)
        if not self._is_sampled:
            moved = modulate(self._symbols - self._filtered(samples), per_symbol)
            first = (self._guard + self._reply.start) * per_symbol - lead_samples(per_symbol)
            add_into(samples, 0, moved, first)
        return self._window_of(samples)

    def symbols(self, _decoding: Decoding | None) -> Samples:
        return self._symbols

    def noise_power(self, _decoding: Decoding | None) -> float:
        return self._receiver.noise_power * (1 + 1 / _dc_symbols(self._frame))

    def _receive_symbols(self) -> Samples:
        receiver, count = self._receiver, len(self._reply)
        front_end, symbols = receiver.front_end, receiver.noise(count, self._frame)
        if not self._replies:
            return symbols
        arriving = reduce(np.add, [each.shaped(0, count, 1) for each in self._replies])
        arriving *= np.float32(front_end.gain)
        if abs(arriving).max() > receiver.safe_amplitude:
            samples = self._sampled(self._reply.stop, self._replies)
            if is_clipped(samples):
                self._is_sampled = True
                return self._filtered(samples)
        symbols += arriving + front_end.rx_image * arriving.conj()
        return symbols

    def _filtered(self, samples: Samples) -> Samples:
        numbers = np.arange(self._reply.start, self._reply.stop, dtype=float)
        symbols, _ = self._window_of(samples).filtered(numbers)
        return np.asarray(symbols - self._receiver.front_end.dc)

    def _sampled(self, sent_symbols: int, replies: Sequence[Streams]) -> Samples:
        """So many symbols between two guards, as the converter gives them."""
        receiver, guard = self._receiver, self._guard
        count, per_symbol = sent_symbols + 2 * guard, receiver.air.samples_per_symbol
        signal = None
        for first, parts in ((guard, self._acks), (guard + self._reply.start, replies)):
            for part in parts:
                samples = part.shaped(first, count, per_symbol)
                signal = samples if signal is None else signal + samples
        samples_count, steps = count * per_symbol, fastest_steps()
        return receiver.front_end.receive(signal, self._start, samples_count, 1.0, 1.0, steps)

    def _window_of(self, samples: Samples) -> AckWindow:
        receiver, per_symbol = self._receiver, self._receiver.air.samples_per_symbol
        return AckWindow(
            samples,
            first_symbol=self._guard * per_symbol,
            samples_per_symbol=per_symbol,
            cover=self._frame.cover,
            sample_rate_hz=receiver.air.sample_rate,
            noise_power=receiver.noise_power,
        )
