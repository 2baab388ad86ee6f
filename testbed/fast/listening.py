"""What the nodes measure of a frame."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from testbed.config.air import AirConfig
from testbed.fast.carriers import KNOT_SYMBOLS, Carriers, Doubles
from testbed.fast.hearing import chance_of_hearing
from testbed.fast.links import Link
from testbed.link.coding import Coding
from testbed.link.measure import PHASE_SPANS, TIMING_SHARPNESS
from testbed.sim.oscillator import JITTER_HOLD_S


class Readings(NamedTuple):
    """What each node makes of one frame, if it hears it. The phase is that at its last knot."""

    is_heard: NDArray[np.bool_]
    cfo_hz: Doubles
    phase_cycles: Doubles
    late_symbols: Doubles
    snr_db: Doubles


class Listening:
    """To frames of one code and length. Each error has the variance of its Cramer-Rao bound."""

    def __init__(self, links: Link, air: AirConfig, coding: Coding, frame_bytes: int) -> None:
        symbols = coding.symbol_count(frame_bytes)
        snrs, distortions = links.down_snr, links.distortion
        self._chances = np.array(
            [chance_of_hearing(coding, frame_bytes, db) for db in (10 * np.log10(snrs)).tolist()]
        )
        self._snrs_db = -10 * np.log10(1 / snrs + distortions)
        # Jitter holds for some symbols, so that over a frame it counts as that much more noise.
        held = 1.5 * JITTER_HOLD_S * air.symbol_rate
        phase_noise = (1 / (2 * snrs) + held * links.frame_jitter_rad**2) / math.tau**2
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

    def read(self, carriers: Carriers, first: int, rng: np.random.Generator) -> Readings:
        """Of a frame that begins at that knot."""
        found = rng.standard_normal(self._deviations.shape)
        found *= self._deviations
        found[:2] += carriers.in_frame(first, self._weights)
        found[1] += self._last_s * found[0]
        found[3] += self._snrs_db
        return Readings(rng.random(len(self._chances)) < self._chances, *found)


@lru_cache(maxsize=32)
def _weights(knots: int, last_knots: int, knot_s: float) -> Doubles:
    """(2, knots): for the slope of the line through all of them, and for the mean of the last."""
    centred = np.arange(knots) - (knots - 1) / 2
    is_last = np.arange(knots) >= knots - last_knots
    return np.array([centred / (centred @ centred) / knot_s, is_last / last_knots])
