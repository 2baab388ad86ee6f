"""The basestation's carrier as each node sees it, and what a node measures of it in a frame."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from testbed.config.air import AirConfig
from testbed.fast.hearing import chance_of_hearing
from testbed.fast.links import Link
from testbed.link.coding import Coding
from testbed.link.measure import PHASE_SPANS, TIMING_SHARPNESS
from testbed.sim.oscillator import JITTER_HOLD_S, Oscillator

KNOT_SYMBOLS = 64
"""Phases are drawn this far apart. Between two knots the default walk strays by 0.2 degrees."""
_KNOTS_A_PAGE = 1024
Doubles = NDArray[np.float64]


class Carriers:
    """`cycles` is (nodes, knots), from the knot `first` on: a clock's error, drift and walk."""

    def __init__(
        self, oscillators: Sequence[Oscillator], air: AirConfig, rng: np.random.Generator
    ) -> None:
        self._oscillators, self._carrier_hz, self._rng = oscillators, air.frequency, rng
        self.knot_s = KNOT_SYMBOLS / air.symbol_rate
        self._steps = np.sqrt([[each.walk_per_s * self.knot_s] for each in oscillators])
        self._walked = np.zeros_like(self._steps)
        self.first = 0
        self.cycles: Doubles = np.zeros((len(oscillators) - 1, 0))

    def cover(self, first: int, stop: int) -> None:
        """Hold those knots, and forget earlier ones."""
        end = self.first + self.cycles.shape[1]
        if stop > end:
            pages = [self._page(at) for at in range(end, stop, _KNOTS_A_PAGE)]
            self.cycles = np.hstack([self.cycles, *pages])[:, first - self.first :].copy()
            self.first = first

    def _page(self, first: int) -> Doubles:
        """Over a page, drift bends each phase into a parabola, which three times fix."""
        shares = np.arange(_KNOTS_A_PAGE) / _KNOTS_A_PAGE
        times_s = [(first + share * _KNOTS_A_PAGE) * self.knot_s for share in (0, 0.5, 1)]
        errors_s = np.array([[each.time_error(t) for t in times_s] for each in self._oscillators])
        begin, middle, end = self._carrier_hz * errors_s.T[..., None]
        bend = 4 * middle - 2 * (begin + end)
        steps = self._rng.standard_normal((len(errors_s), _KNOTS_A_PAGE)) * self._steps
        walks = self._walked + steps.cumsum(axis=1)
        self._walked = walks[:, -1:]
        own = walks + begin + shares * (end - begin + bend * (1 - shares))
        return np.asarray(own[0] - own[1:])


class Readings(NamedTuple):
    """What each node makes of one frame, if it hears it. The phase is that at its last knot."""

    is_heard: list[bool]
    cfo_hz: list[float]
    phase_cycles: list[float]
    late_symbols: list[float]
    snr_db: list[float]


class Listening:
    """To frames of one code and length. Each error has the variance of its Cramer-Rao bound."""

    def __init__(
        self, links: Sequence[Link], air: AirConfig, coding: Coding, frame_bytes: int
    ) -> None:
        symbols = coding.symbol_count(frame_bytes)
        snrs, distortions = np.array([(link.down_snr, link.distortion) for link in links]).T
        self._chances = np.array(
            [chance_of_hearing(coding, frame_bytes, db) for db in (10 * np.log10(snrs)).tolist()]
        )
        self._snrs_db = -10 * np.log10(1 / snrs + distortions)
        # Jitter holds for some symbols, so that over a frame it counts as that much more noise.
        held = 1.5 * JITTER_HOLD_S * air.symbol_rate
        jitters = np.array([link.frame_jitter_rad for link in links])
        phase_noise = (1 / (2 * snrs) + held * jitters**2) / math.tau**2
        last_symbols = min(PHASE_SPANS * coding.tracking_symbols, symbols)
        self._deviations = np.sqrt(
            [
                12 * phase_noise / symbols * (air.symbol_rate / symbols) ** 2,
                phase_noise / last_symbols,
                1 / (2 * snrs * symbols * TIMING_SHARPNESS),
                (10 / math.log(10)) ** 2 * (1 + 2 / snrs) / symbols,
            ]
        )
        self.knots = round(symbols / KNOT_SYMBOLS) + 1
        last_knots = min(round(last_symbols / KNOT_SYMBOLS) + 1, self.knots)
        self._weights = _weights(self.knots, last_knots, KNOT_SYMBOLS / air.symbol_rate)
        self._last_s = (last_knots - 1) / 2 * KNOT_SYMBOLS / air.symbol_rate

    def read(self, cycles: Doubles, rng: np.random.Generator) -> Readings:
        """From the (nodes, knots) true phases over the frame."""
        found = rng.standard_normal(self._deviations.shape)
        found *= self._deviations
        found[:2] += self._weights @ cycles.T
        found[1] += self._last_s * found[0]
        found[3] += self._snrs_db
        return Readings((rng.random(len(cycles)) < self._chances).tolist(), *found.tolist())


@lru_cache(maxsize=32)
def _weights(knots: int, last_knots: int, knot_s: float) -> Doubles:
    """(2, knots): for the slope of the line through all of them, and for the mean of the last."""
    centred = np.arange(knots) - (knots - 1) / 2
    is_last = np.arange(knots) >= knots - last_knots
    return np.array([centred / (centred @ centred) / knot_s, is_last / last_knots])
