"""Follow the basestation's carrier from frame to frame.

One frame is too short to tell the frequency well enough to predict the phase a turnaround later.
The phase gained since the last frame is a far longer baseline, once it can be unwrapped.
"""

import math
from collections import deque
from dataclasses import replace
from statistics import median
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from testbed.link.finder import Heard

Real = TypeVar("Real", float, NDArray[np.float64])
"""One node's number, or an array of many nodes' for the fast lab."""
Stabilities = tuple[float | None, float | None]
"""The Allan deviations of the basestation's oscillator and a node's, where they are known."""
ALLAN_TAU_S = 0.02
"""The averaging time of every Allan deviation here."""
_UNKNOWN_ALLAN_DEVIATION = 5e-10
"""For an oscillator that states none: three times the worst USRP's, and twelve times a Pluto's."""
DRIFT_PER_S = 2e-8
"""How fast two oscillators may drift apart, as a share of the carrier: 0.01 ppm a second each."""
UNWRAP_LIMIT_CYCLES = 0.12
"""A predicted phase with this deviation is over four deviations from the wrong cycle."""
GATE_DEVIATIONS = 5
"""A measurement further than this from its prediction means that the carrier has jumped."""
HELD_CYCLES = 0.05
"""The RMS error up to which a phase counts as held. It leaves an error 10 dB under the symbols."""
SURPRISES_REMEMBERED = 32
MEDIAN_SURPRISE = 0.455
"""The median of a squared normal variable. Unlike a mean, it ignores one jump of the carrier."""
REVIEW_FRAMES = 8


class CarrierTracker:
    """A Kalman filter on the carrier offset, which also learns how steady the oscillators are.

    It starts from their stated `stabilities`, and may find them less steady, but never steadier.
    """

    def __init__(
        self, sample_rate_hz: float, carrier_hz: float, stabilities: Stabilities = (None, None)
    ) -> None:
        self._sample_rate_hz = sample_rate_hz
        self._walk = assumed_walk(stabilities, carrier_hz)
        self._drift_hz_per_s = DRIFT_PER_S * carrier_hz
        self._last: Heard | None = None
        self._hz = self._variance = self._phase_cycles = 0.0
        self._surprises: deque[float] = deque(maxlen=SURPRISES_REMEMBERED)
        """Each frame's squared distance from its prediction, over the variance expected of that."""
        self._frames = 0
        self._excess = 1.0
        """How many times the assumed variances the true ones are found to be."""

    def reset(self) -> None:
        """Start afresh, as after a gap in the samples."""
        self._last = None

    def refine(self, heard: Heard) -> Heard:
        """Return that frame with a `cfo_hz` that also draws on the frames before it."""
        frame_s, since_s = heard.symbols * heard.period_samples / self._sample_rate_hz, None
        if last := self._last:
            samples = heard.end_index - last.end_index + heard.end_fraction - last.end_fraction
            since_s = samples / self._sample_rate_hz
        self._last, snr = heard, 10 ** (heard.snr_db / 10)
        hz = self.follow(heard.cfo_hz, heard.phase_cycles, snr * heard.symbols, frame_s, since_s)
        return replace(heard, cfo_hz=hz)

    def follow(
        self, hz: float, phase_cycles: float, energy: float, frame_s: float, since_s: float | None
    ) -> float:
        """Take in one frame's measurements, and return the carrier offset in Hz as now estimated.

        `phase_cycles` is the phase at the frame's end, and `energy` is over the noise density.
        `since_s` is the time since the last frame's end, if there was one.
        """
        variance = cramer_rao_bound(energy, frame_s) + slope_variance(self._walk, frame_s)
        if since_s:
            aged = self._variance + (self._drift_hz_per_s * since_s) ** 2
            surprise = (hz - self._hz) ** 2 / (variance + aged)
            if surprise < GATE_DEVIATIONS**2 * self._excess:
                hz, variance = combined(hz, variance, self._hz, aged)
            self._learn(surprise)
            # The phase gained since then is used too, if its whole cycles can be counted.
            innovation = (phase_cycles - self._phase_cycles - hz * since_s + 0.5) % 1 - 0.5
            deviation = math.sqrt(self._excess * (variance * since_s + self._walk) * since_s)
            if deviation < UNWRAP_LIMIT_CYCLES and abs(innovation) < GATE_DEVIATIONS * deviation:
                by_phase = hz + innovation / since_s
                hz, variance = combined(hz, variance, by_phase, self._walk / since_s)
        self._hz, self._variance, self._phase_cycles = hz, variance, phase_cycles
        return hz

    def holds_less_than(self, burst_s: float) -> float | None:
        """The seconds for which a burst keeps its phase, if under `burst_s`."""
        return holding_s(self._variance, self._walk, self._drift_hz_per_s, self._excess, burst_s)

    def held_symbols(self, symbol_rate: float) -> int:
        """The symbols for which a burst keeps its phase, up to a second's worth."""
        return round((self.holds_less_than(1.0) or 1.0) * symbol_rate)

    def _learn(self, surprise: float) -> None:
        self._surprises.append(surprise)
        self._frames += 1
        if self._frames % REVIEW_FRAMES == 0:
            self._excess = max(median(self._surprises) / MEDIAN_SURPRISE, 1.0)


def assumed_walk(stabilities: Stabilities, carrier_hz: float) -> float:
    """The variance, in cycles squared, that the phase between two oscillators gains each second."""
    deviations = [_UNKNOWN_ALLAN_DEVIATION if each is None else each for each in stabilities]
    # White frequency noise of the deviation a at tau adds a^2 tau to time's variance a second.
    return sum(each**2 for each in deviations) * ALLAN_TAU_S * carrier_hz**2


def holding_s(
    variance: float, walk: float, drift_hz_per_s: float, excess: float, burst_s: float
) -> float | None:
    """The seconds for which a phase holds, or None if it holds for all of `burst_s`.

    After t seconds the phase has the variance v t^2 + q t + (d t^2 / 2)^2, in cycles squared, from
    the variance v of the frequency, the random walk q and the drift d. `excess` multiplies that.
    """
    drift, limit, t = (drift_hz_per_s / 2) ** 2, HELD_CYCLES**2 / excess, burst_s
    # Newton's method. The variance is convex in t, so from above it cannot overshoot.
    while (over := variance * t**2 + walk * t + drift * t**4 - limit) > 0.01 * limit:
        t -= over / (2 * variance * t + walk + 4 * drift * t**3)
    return t if t < burst_s else None


def combined(hz: Real, variance: Real, other_hz: Real, other: Real) -> tuple[Real, Real]:
    """The mean of two estimates, weighted by the inverse of each variance, and its own variance."""
    weight = variance / (variance + other)
    return hz + weight * (other_hz - hz), variance * (1 - weight)


def cramer_rao_bound(energy: Real, duration_s: float) -> Real:
    """The least variance, in Hz squared, of a tone's frequency: 6 / ((2 pi T)^2 E/N0).

    Rife and Boorstyn, IEEE Transactions on Information Theory 20(5), 1974.
    """
    return 6 / ((2 * math.pi * duration_s) ** 2 * energy)


def slope_variance(walk: Real, duration_s: float) -> Real:
    """The variance of a line's slope, fitted to a random walk of that rate q: 6 q / (5 T)."""
    return 6 * walk / (5 * duration_s)
