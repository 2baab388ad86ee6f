"""The physics of one seeded lab: what each radio hears of what all of them send.

Every burst is resampled once onto the air's own grid, which has true time and the exact carrier.
A listener sums the bursts there through its channel, and resamples the sum onto its own clock.
"""

import cmath
import math
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from testbed.config.air import AirConfig
from testbed.config.sim import SimConfig
from testbed.dsp.kernels import SINC_REACH, Samples, amplitude, phasor, resampler
from testbed.radio.protocol import TX_RMS
from testbed.sim.bursts import OnAir, Pile, Transmission
from testbed.sim.channel import Channel
from testbed.sim.frontend import FrontEnd
from testbed.sim.interference import Interferer
from testbed.sim.oscillator import Oscillator
from testbed.sim.steps import PLAIN, Steps


@dataclass(frozen=True)
class Scene:
    """What is on the air. The first radio is the basestation.

    A node with a path loss has its SNR (up, down) in `snrs_db`. At each end of such a path, the RX
    gain raises the noise by that radio's entry in `noise_rises_db`.
    """

    air: AirConfig
    radios: Mapping[str, SimConfig]
    interferers: tuple[Interferer, ...] = ()
    snrs_db: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    noise_rises_db: Mapping[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class Tuning:
    """How a radio is set. Offsets are from the air's carrier, and gains from the stated ones."""

    sample_rate_hz: float
    rx_offset_hz: float = 0.0
    tx_offset_hz: float = 0.0
    rx_gain_db: float = 0.0
    tx_gain_db: float = 0.0
    pipeline_delay_s: float = 0.0
    leak_offset_hz: float | None = None
    """Where its TX synthesiser leaks, while that is powered."""
    leak_db: float = -40.0
    """Against a burst."""


@dataclass(frozen=True)
class Audible:
    """The first index and the length of each part. If `unfinished`, no frame can end in them."""

    spans: list[tuple[int, int]]
    unfinished: bool


class Hardware:
    """What a seed draws for one radio, by its name."""

    def __init__(self, number: int, name: str, scene: Scene, seed: int) -> None:
        rng = np.random.default_rng([seed, zlib.crc32(name.encode())])
        self.number = number
        self.config = config = scene.radios[name]
        self.oscillator = Oscillator(config, scene.air.frequency, rng)
        self.front_end = FrontEnd(config, rng, gain_db=scene.noise_rises_db.get(name, 0.0))
        drawn_s = rng.uniform(0, 1000)
        self.origin_s = drawn_s if config.clock_origin is None else config.clock_origin
        self.losses, self.jitters = rng.spawn(2)


class World:
    """Sample indices here count from true time 0, on each radio's own clock."""

    def __init__(self, scene: Scene, seed: int, steps: Steps = PLAIN) -> None:
        self._scene = scene
        self._steps = steps
        self._seed = seed
        self._rate = scene.air.sample_rate
        self.radios = {
            name: Hardware(number, name, scene, seed) for number, name in enumerate(scene.radios)
        }
        rng = np.random.default_rng([seed])
        snrs_db = [scene.snrs_db.get(name, (0.0, 0.0)) for name in scene.radios]
        self.channel = Channel(list(scene.radios.values()), scene.air, rng, snrs_db)
        self._on_air = OnAir()
        self._has_strangers = any(not each.basestation_only for each in scene.interferers)
        self._broadcast: tuple[int, frozenset[str]] = (-1, frozenset())
        self.reach_s = 2 * (2 * SINC_REACH + len(self.channel.lags)) / self._rate
        self.reach_s += max(config.timing_jitter for config in scene.radios.values())
        """How far the resampling and the channel smear a sample in time."""

    def true_time(self, name: str, tuning: Tuning, index: float) -> float:
        """When that radio takes that sample."""
        return self.radios[name].oscillator.true_time(index / tuning.sample_rate_hz)

    def index_at(self, name: str, tuning: Tuning, true_s: float) -> float:
        """The inverse of `true_time`."""
        return self.radios[name].oscillator.clock(true_s) * tuning.sample_rate_hz

    def transmit(
        self, name: str, tuning: Tuning, start: int, samples: Samples, boost_db: float
    ) -> Transmission:
        """Put converter samples on the air."""
        radio = self.radios[name]
        delay_s = radio.config.pipeline_delay + tuning.pipeline_delay_s
        if jitter_s := radio.config.timing_jitter:
            delay_s += radio.jitters.uniform(-jitter_s, jitter_s)
        begin = start + delay_s * tuning.sample_rate_hz
        first_s, last_s = (self.true_time(name, tuning, begin + n) for n in (0, len(samples)))
        carrier = radio.oscillator.carrier(first_s, last_s, len(samples) + 1, tuning.tx_offset_hz)
        gain = cmath.rect(amplitude(tuning.tx_gain_db + boost_db), radio.oscillator.tx_phase_rad)
        mixed = radio.front_end.transmit(samples)
        self._steps.mix(mixed, carrier.positions, carrier.cycles, gain)
        low = int(first_s * self._rate) - SINC_REACH
        count = int(last_s * self._rate) + SINC_REACH + 1 - low
        step = len(samples) / (last_s - first_s) / self._rate
        kernel = resampler(tuning.sample_rate_hz / self._rate)
        on_grid = self._steps.resample(
            kernel, mixed, (low - first_s * self._rate) * step, step, count
        )
        faded = self.faded(name, start, len(samples))
        burst = Transmission(name, radio.number, low, on_grid, faded)
        self._on_air.add(burst)
        return burst

    def receive(
        self, name: str, tuning: Tuning, start: int, count: int, leaking: Mapping[str, Tuning]
    ) -> Samples:
        """What that radio's converter delivers. `leaking` has the radios whose carriers leak."""
        radio = self.radios[name]
        first_s, last_s = (self.true_time(name, tuning, start + n) for n in (0, count))
        first, step = first_s * self._rate, (last_s - first_s) * self._rate / count
        reach = int(SINC_REACH * max(1.0, step)) + 1
        signal = self._leakage(name, tuning, (first_s, last_s), count, leaking)
        for low, heard in self._heard(name, int(first) - reach, int(first + count * step) + reach):
            begin = max(0, int((low - reach - first) / step))
            end = min(count, int((low + len(heard) + reach - first) / step) + 1)
            if begin >= end:
                continue
            kernel = resampler(self._rate / tuning.sample_rate_hz)
            part = self._steps.resample(
                kernel, heard, first + step * begin - low, step, end - begin
            )
            from_s, to_s = ((first + step * n) / self._rate for n in (begin, end - 1))
            carrier = radio.oscillator.carrier(from_s, to_s, end - begin, tuning.rx_offset_hz)
            gain = cmath.rect(1, -radio.oscillator.rx_phase_rad)
            self._steps.mix(part, carrier.positions, -carrier.cycles, gain)
            signal = np.zeros(count, np.complex64) if signal is None else signal
            signal[begin:end] += part
        bandwidth = float(np.sqrt(tuning.sample_rate_hz / self._rate))
        return radio.front_end.receive(
            signal, start, count, amplitude(tuning.rx_gain_db), bandwidth, self._steps
        )

    def broadcasts(
        self, name: str, tuning: Tuning, start: int, count: int, leaking: Mapping[str, Tuning]
    ) -> Audible:
        """The parts of that span in which a node hears the basestation.

        Where it may hear anything but our own radios' bursts, that is all of it.
        """
        if self._has_strangers or leaking:
            return Audible([(start, count)], unfinished=False)
        first, last = (self.true_time(name, tuning, start + n) for n in (0, count))
        first, step = first * self._rate, (last - first) * self._rate / count
        early, late = self.channel.lags[[0, -1]].tolist()
        spans: list[tuple[int, int]] = []
        first_end = math.inf
        for burst in self._on_air.frames:
            begin = max(0, int((burst.start + early - SINC_REACH - first) / step))
            end = min(count, int((burst.stop + late + SINC_REACH - first) / step))
            if begin < end and name not in burst.faded:
                first_end = min(first_end, (burst.stop + early - SINC_REACH - first) / step)
                if spans and begin <= spans[-1][1]:
                    begin, end = spans[-1][0], max(end, spans.pop()[1])
                spans.append((begin, end))
        parts = [(start + begin, end - begin) for begin, end in spans]
        return Audible(parts, unfinished=bool(spans) and first_end > count)

    def forget_before(self, true_s: float) -> None:
        """Drop the bursts that every radio has read past."""
        horizon = (true_s - self.reach_s) * self._rate
        self._on_air.keep(lambda burst: burst.stop > horizon)

    def withdraw(self, name: str, true_s: float) -> None:
        """Drop what that radio had queued for after that time."""
        horizon = true_s * self._rate
        self._on_air.keep(lambda burst: burst.sender != name or burst.start < horizon)

    def amplify(self, name: str, true_s: float, gain_db: float) -> None:
        """Change the level of all that this radio has queued for after that time."""
        self._on_air.scale(name, int(true_s * self._rate), amplitude(gain_db))

    def path_gain(self, sender: str, listener: str) -> np.complex64:
        """The path between two radios at the carrier, with its echoes but without fading."""
        taps = self.channel.taps(self.radios[listener].number)[self.radios[sender].number]
        return np.complex64(taps.sum())

    def interference(self, name: str, low: int, high: int) -> list[tuple[int, Samples]]:
        """What that radio hears of each interferer, from `low` up to `high` on the air's grid."""
        stretches = []
        for index, interferer in enumerate(self._scene.interferers):
            if self.radios[name].number == 0 or not interferer.basestation_only:
                samples = interferer.render(low, high - low, [self._seed, index])
                stretches += [] if samples is None else [(low, samples)]
        return stretches

    def faded(self, sender: str, start: int, count: int) -> frozenset[str]:
        """Who misses a broadcast. A burst that continues the last one shares its fate."""
        if self.radios[sender].number:
            return frozenset()
        stop, faded = self._broadcast
        if start != stop:
            radios = self.radios.items()
            faded = frozenset(n for n, r in radios if r.losses.random() < r.config.frame_loss)
        self._broadcast = (start + count, faded)
        return faded

    def _heard(self, name: str, low: int, high: int) -> list[tuple[int, Samples]]:
        """The stretches of the grid between `low` and `high` in which this radio hears anything."""
        number, lags = self.radios[name].number, self.channel.lags
        stretches = self.interference(name, low, high)
        low, high = low - int(lags[-1]), high - int(lags[0])
        for pile in self._on_air.piles(name, low, high):
            start = max(low, pile.start)
            summed = self._sum(number, pile, start, min(high, pile.stop) - start)
            stretches.append((start + int(lags[0]), summed))
        return stretches

    def _sum(self, listener: int, pile: Pile, start: int, count: int) -> Samples:
        senders, sent = pile.rows(start, start + count)
        sent = self.channel.with_fading(sent, senders, listener, start)
        return self._steps.through_paths(sent, self.channel.taps(listener)[senders])

    def _leakage(
        self,
        name: str,
        own: Tuning,
        span_s: tuple[float, float],
        count: int,
        leaking: Mapping[str, Tuning],
    ) -> Samples | None:
        """The tones of every powered TX synthesiser within this radio's band."""
        radio, total = self.radios[name], None
        for other, tuning in leaking.items():
            offset_hz = tuning.leak_offset_hz
            if offset_hz is None or abs(offset_hz - own.rx_offset_hz) > 0.45 * own.sample_rate_hz:
                continue
            sender = self.radios[other]
            sent_cycles = sender.oscillator.carrier(*span_s, 2, offset_hz).at(2)
            first, last = sent_cycles - radio.oscillator.carrier(*span_s, 2, own.rx_offset_hz).at(2)
            path = self.path_gain(other, name)
            size = np.complex64(path * TX_RMS * amplitude(tuning.leak_db + tuning.tx_gain_db))
            tone = size * phasor(first + np.arange(count) * ((last - first) / count))
            total = tone if total is None else total + tone
        return total
