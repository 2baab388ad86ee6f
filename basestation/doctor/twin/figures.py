"""From many replies to the figures of a link, and of the oscillators' random walks."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from basestation.doctor.twin.reply import Fitted
from testbed.dsp.kernels import Floats, decibels
from testbed.experiments.probe import CYCLE_SYMBOLS, CYCLES, TURN_SYMBOLS
from testbed.link.measure import TIMING_SHARPNESS

FEWEST_REPLIES = 4
"""From fewer, a scatter cannot be told."""
_SLOW_MODES, _FAST_MODES = 10, 20
"""At a Pluto's usual rate, half a period of the slow ones lasts 6 to 33 ms. A real oscillator's
noise is no pure walk, so it is taken from near the 20 ms at which it is stated."""
_REWEIGHTINGS = 4
_DISTORTION_DOUBT = 0.25
"""How far a frame's distortion is taken to differ from a reply's, as a share of it."""
_TIMING_DOUBT = 3.0
"""Of the variance that noise explains. Twenty replies pass it by chance once in 80,000 times."""


class Estimate(NamedTuple):
    """A mean, with its standard error."""

    value: float
    error: float

    @staticmethod
    def of(values: Sequence[float] | Floats) -> "Estimate":
        """From independent readings."""
        error = np.std(values, ddof=1) / math.sqrt(len(values))
        return Estimate(float(np.mean(values)), max(float(error), 1e-30))

    @property
    def is_resolved(self) -> bool:
        """Whether it stands out from 0."""
        return self.value > 2 * self.error

    @property
    def positive(self) -> float:
        """For a power. Nothing is claimed to be smaller than could have been seen."""
        return max(self.value, self.error)


@dataclass(frozen=True, eq=False)
class Sighting:
    """One reply, with what its frame told the node and what the node measured of that frame."""

    fitted: Fitted
    at_s: float
    level_db: float
    advance_symbols: float
    frame_symbols: int
    frame_snr_db: float
    cfo_hz: float


@dataclass(frozen=True)
class LinkFigures:
    """Both radios together, at the stated gains. Powers are against the signal's."""

    snr_db: float
    downlink_snr_db: float
    is_downlink_resolved: bool
    """If not, frames show little but distortion, and their SNR may be higher."""
    delay_s: float
    timing_spread_s: float
    cfo_hz: float
    """The basestation's carrier less the node's."""
    drift_hz_per_s: float
    walk: Estimate
    jitter: Estimate
    filtering: Estimate


def link_figures(sightings: Sequence[Sighting], symbol_rate: float) -> LinkFigures:
    """From at least FEWEST_REPLIES of one node."""
    fits = [each.fitted for each in sightings]
    noise = np.mean([each.fitted.noise * 10 ** (each.level_db / 10) for each in sightings])
    walk = random_walk([fit.phases_cycles for fit in fits], symbol_rate)
    # A walk of the rate q strays from its own mean over a time T with the variance q T / 6.
    strayed = math.tau**2 * max(walk.value, 0) * TURN_SYMBOLS / symbol_rate / 6
    jitter = Estimate.of([fit.error - strayed for fit in fits])
    filtering = Estimate.of([fit.filtering for fit in fits])

    # A node takes distortion for noise, and the same two radios distort both ways.
    distortion = jitter.positive + filtering.positive
    frame_error = float(np.mean([10 ** (-each.frame_snr_db / 10) for each in sightings]))
    frame_noise, least = frame_error - distortion, _DISTORTION_DOUBT * distortion
    is_resolved = frame_noise > least

    # What the node's own estimate was short of shows in its reply, so no tracker sways this.
    cfos_hz = [each.cfo_hz - each.fitted.cycles_a_symbol * symbol_rate for each in sightings]
    drift_hz_per_s = np.polyfit([each.at_s for each in sightings], cfos_hz, 1)[0]

    delays = [each.advance_symbols + each.fitted.late_symbols for each in sightings]
    from_noise = frame_error / (2 * sightings[0].frame_symbols * TIMING_SHARPNESS)
    from_noise += fits[0].noise / (2 * TURN_SYMBOLS * CYCLES * TIMING_SHARPNESS)
    variance = float(np.var(delays, ddof=1))
    spread = math.sqrt(variance - from_noise) if variance > _TIMING_DOUBT * from_noise else 0.0

    return LinkFigures(
        snr_db=-decibels(float(noise)),
        downlink_snr_db=-decibels(frame_noise if is_resolved else min(least, float(noise))),
        is_downlink_resolved=is_resolved,
        delay_s=float(np.mean(delays)) / symbol_rate,
        timing_spread_s=spread / symbol_rate,
        cfo_hz=float(np.mean(cfos_hz)),
        drift_hz_per_s=float(drift_hz_per_s),
        walk=walk,
        jitter=jitter,
        filtering=filtering,
    )


def random_walk(phases_cycles: Sequence[Floats], symbol_rate: float) -> Estimate:
    """The variance q, in cycles squared, that those replies' phases gain in a second.

    A walk with white noise of the variance s on top falls into independent modes, with the
    variances s + q g. The slow ones show mostly q, and the fast ones s. A variance v that is taken
    from n readings has the variance 2 v^2 / n, so least squares with those weights, repeated, gives
    the likeliest q. A steady drift is the same in every reply, and goes with their mean.
    """
    gains, shapes = _modes()
    variances = (np.array(phases_cycles) @ shapes).var(axis=0, ddof=1) + 1e-30
    shares = np.stack([np.ones(len(gains)), gains * CYCLE_SYMBOLS / symbol_rate], axis=1)
    expected = variances
    for _ in range(_REWEIGHTINGS):
        errors = expected * math.sqrt(2 / (len(phases_cycles) - 1))
        solver = np.linalg.pinv(shares / errors[:, None])
        white, walk = solver @ (variances / errors)
        expected = shares @ np.maximum([white, walk], 1e-30)
    return Estimate(float(walk), float(np.linalg.norm(solver[1])))


@cache
def _modes() -> tuple[Floats, Floats]:
    """The (M,) eigenvalues and (CYCLES, M) eigenvectors of a walk of unit steps, less its line.

    The line goes since a reply's own frequency and phase are unknown. That empties two modes.
    """
    steps = np.arange(CYCLES)
    line = np.vander(steps, 2)
    without_line = np.eye(CYCLES) - line @ np.linalg.pinv(line)
    gains, shapes = np.linalg.eigh(without_line @ np.minimum.outer(steps, steps) @ without_line)
    kept = np.r_[2 : 2 + _FAST_MODES, -_SLOW_MODES:0]
    return gains[kept], shapes[:, kept]
