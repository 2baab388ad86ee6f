"""Follow the basestation's carrier from frame to frame.

One frame is too short to tell the frequency well enough to predict the phase a turnaround later.
The phase gained since the last frame is a far longer baseline, once it can be unwrapped.
"""

import math
from collections import deque
from dataclasses import dataclass, replace

from testbed.link.finder import Heard

_TIME_WALK = 2 * 5e-10**2 * 0.02
"""Variance of time error a second, for two oscillators with 5e-10 Allan deviation at 20 ms."""
_DRIFT_PER_S = 2e-8
"""Of the two oscillators' frequencies together, at 0.01 ppm a second each."""
_UNWRAP_LIMIT_CYCLES = 0.12
"""A predicted phase with this deviation is over four deviations from the wrong cycle."""
_GATE_DEVIATIONS = 5
"""A measurement further than this from its prediction means that the carrier has jumped."""
HELD_CYCLES = 0.05
"""The RMS error up to which a phase counts as held. It leaves an error 10 dB under the symbols."""
_SURPRISES_REMEMBERED = 16


@dataclass(frozen=True)
class _Estimate:
    hz: float
    variance: float

    def surprise(self, other: "_Estimate") -> float:
        return (self.hz - other.hz) ** 2 / (self.variance + other.variance)

    def combined(self, other: "_Estimate") -> "_Estimate":
        """The mean, weighted by the inverse of each variance."""
        weight = self.variance / (self.variance + other.variance)
        return _Estimate(self.hz + weight * (other.hz - self.hz), self.variance * (1 - weight))


class CarrierTracker:
    """A Kalman filter on the carrier offset."""

    def __init__(self, sample_rate_hz: float, carrier_hz: float) -> None:
        self._sample_rate_hz = sample_rate_hz
        self._walk = _TIME_WALK * carrier_hz**2
        """The variance, in cycles squared, that the phase gains each second."""
        self._drift_hz_per_s = _DRIFT_PER_S * carrier_hz
        self._last: tuple[Heard, _Estimate] | None = None
        self._surprises: deque[float] = deque(maxlen=_SURPRISES_REMEMBERED)
        """Each frame's squared distance from its prediction, over the variance expected of that."""

    def reset(self) -> None:
        """Start afresh, as after a gap in the samples."""
        self._last = None

    def refine(self, heard: Heard) -> Heard:
        """The same frame with a better `cfo_hz`."""
        frame_s = heard.symbols * heard.period_samples / self._sample_rate_hz
        from_noise = _cramer_rao_bound(10 ** (heard.snr_db / 10), heard.symbols, frame_s)
        estimate = _Estimate(heard.cfo_hz, from_noise + _slope_variance(self._walk, frame_s))
        if self._last:
            last, known = self._last
            samples = heard.end_index - last.end_index + heard.end_fraction - last.end_fraction
            since_s = samples / self._sample_rate_hz
            aged = _Estimate(known.hz, known.variance + (self._drift_hz_per_s * since_s) ** 2)
            self._surprises.append(surprise := estimate.surprise(aged))
            if surprise < _GATE_DEVIATIONS**2:
                estimate = estimate.combined(aged)
            estimate = self._with_phase(estimate, heard.phase_cycles - last.phase_cycles, since_s)
        self._last = heard, estimate
        return replace(heard, cfo_hz=estimate.hz)

    def phase_holds_s(self) -> float:
        """How long a burst on the last frame's carrier keeps the phase that it began with.

        After t seconds that phase has the variance v t^2 + q t + (d t^2 / 2)^2, in cycles squared,
        from the variance v of the frequency, the random walk q and the drift d. Oscillators that
        are less steady than assumed show in the surprises, by whose mean that is multiplied.
        """
        assert self._last
        excess = max(sum(self._surprises) / max(len(self._surprises), 1), 1.0)
        drift, variance = (self._drift_hz_per_s / 2) ** 2, self._last[1].variance
        limit = HELD_CYCLES**2 / excess
        # Newton's method. The variance is convex in t, so from above it cannot overshoot.
        held_s = min(limit / self._walk, math.sqrt(limit / variance), (limit / drift) ** 0.25)
        for _ in range(4):
            over = variance * held_s**2 + self._walk * held_s + drift * held_s**4 - limit
            held_s -= over / (2 * variance * held_s + self._walk + 4 * drift * held_s**3)
        return held_s

    def _with_phase(self, estimate: _Estimate, gained_cycles: float, since_s: float) -> _Estimate:
        """Use the phase gained since the last frame, if its whole cycles can be counted."""
        innovation = (gained_cycles - estimate.hz * since_s + 0.5) % 1 - 0.5
        deviation = math.sqrt(estimate.variance * since_s**2 + self._walk * since_s)
        if deviation >= _UNWRAP_LIMIT_CYCLES or abs(innovation) >= _GATE_DEVIATIONS * deviation:
            return estimate
        return estimate.combined(
            _Estimate(estimate.hz + innovation / since_s, self._walk / since_s)
        )


def _cramer_rao_bound(snr: float, symbols: int, duration_s: float) -> float:
    """The least variance, in Hz squared, of a tone's frequency: 6 / ((2 pi T)^2 N SNR).

    Rife and Boorstyn, IEEE Transactions on Information Theory 20(5), 1974.
    """
    return 6 / ((2 * math.pi * duration_s) ** 2 * symbols * snr)


def _slope_variance(walk: float, duration_s: float) -> float:
    """The variance of a line's slope, fitted to a random walk of that rate q: 6 q / (5 T)."""
    return 6 * walk / (5 * duration_s)
