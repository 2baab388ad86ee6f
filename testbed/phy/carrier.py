"""Follow the basestation's carrier from frame to frame.

One frame is too short to tell the frequency well enough to predict the phase a turnaround later.
The phase gained since the last frame is a far longer baseline, once it can be unwrapped.
"""

from dataclasses import replace

from testbed.phy.receiver import Heard

_TIME_WALK = 2 * 5e-10**2 * 0.02
"""Variance of time error a second, for two oscillators with 5e-10 Allan deviation at 20 ms."""
_DRIFT_PER_S = 2e-8
_UNWRAP_LIMIT_CYCLES = 0.12


class CarrierTracker:
    """A Kalman filter on the carrier offset."""

    def __init__(self, sample_rate_hz: float, carrier_hz: float) -> None:
        self._sample_rate_hz = sample_rate_hz
        self._walk = _TIME_WALK * carrier_hz**2
        self._drift_hz_per_s = _DRIFT_PER_S * carrier_hz
        self._last: Heard | None = None
        self._variance = 0.0

    def reset(self) -> None:
        """Start afresh, as after a gap in the samples."""
        self._last = None

    def refine(self, heard: Heard) -> Heard:
        """The same frame with a better `cfo_hz`."""
        frame_s = heard.symbols * heard.period_samples / self._sample_rate_hz
        cramer_rao = 0.152 / (10 ** (heard.snr_db / 10) * heard.symbols * frame_s**2)
        cfo_hz, variance = heard.cfo_hz, 1.2 * self._walk / frame_s + cramer_rao
        if last := self._last:
            samples = heard.end_index - last.end_index + heard.end_fraction - last.end_fraction
            since_s = samples / self._sample_rate_hz
            aged = self._variance + (self._drift_hz_per_s * since_s) ** 2
            if (cfo_hz - last.cfo_hz) ** 2 < 25 * (variance + aged):
                cfo_hz, variance = _combine(cfo_hz, variance, last.cfo_hz, aged)
            surprise = (heard.phase_cycles - last.phase_cycles - cfo_hz * since_s + 0.5) % 1 - 0.5
            doubt = variance * since_s**2 + self._walk * since_s
            if doubt < _UNWRAP_LIMIT_CYCLES**2 and surprise**2 < 25 * doubt:
                slope_hz = cfo_hz + surprise / since_s
                cfo_hz, variance = _combine(cfo_hz, variance, slope_hz, self._walk / since_s)
        self._last, self._variance = replace(heard, cfo_hz=cfo_hz), variance
        return self._last


def _combine(
    one: float, variance: float, other: float, other_variance: float
) -> tuple[float, float]:
    weight = variance / (variance + other_variance)
    return one + weight * (other - one), variance * (1 - weight)
