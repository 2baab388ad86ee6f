"""The fast path: an ACK window alone, with what the full simulator leaves in one.

Frames and turnarounds are skipped. Their effect is a small error of timing and of frequency,
which is drawn here in their place.
"""

import numpy as np
from numpy.typing import NDArray

from basestation.sweep.grid import Point
from testbed.codes import Codebook
from testbed.config.air import AirConfig
from testbed.config.sim import SimConfig
from testbed.dsp import phasor
from testbed.phy.pulse import modulate_rows
from testbed.phy.window import GUARD_SYMBOLS, AckWindow
from testbed.sim.channel import received_rms
from testbed.sim.frontend import NOISE_RMS, FrontEnd

_NEAREST_S, _FARTHEST_S = 7e-9, 100e-9
"""There and back, over 1 to 15 m."""
_FREQUENCY_ERROR = 1.7e-9
"""RMS, as a share of the carrier: what phase noise leaves in an estimate from one frame."""
_JITTER_HOLD_S = 10e-6


class WindowMaker:
    """Collisions at one point of a sweep."""

    def __init__(
        self, point: Point, book: Codebook, air: AirConfig, rng: np.random.Generator
    ) -> None:
        self._point = point
        self._book = book
        self._air = air
        self._rng = rng
        config = SimConfig()
        self._front_end = FrontEnd(config, rng)
        self._jitter_cycles = np.sqrt(2) * config.jitter_deg / 360
        self._sizes = received_rms(np.array(point.node_snrs_db()) + point.tx_gain_db, air)
        self._count = (book.ack_symbols + 2 * GUARD_SYMBOLS) * air.samples_per_symbol
        self._hold = max(1, air.samples(_JITTER_HOLD_S))
        knots = np.arange(0, self._count, self._hold) - self._count / 2
        self._knots_s = knots / air.sample_rate

    def make(self, replying: NDArray[np.bool_]) -> tuple[AckWindow, int]:
        """A window in which those receivers reply, and its cover."""
        rng, air, point = self._rng, self._air, self._point
        cover, count = int(rng.integers(2**32)), int(replying.sum())
        path, error, phase = rng.random((3, count))
        delays = (_NEAREST_S + path * (_FARTHEST_S - _NEAREST_S)) * air.symbol_rate
        delays += (2 * error - 1) * point.timing_error
        cycles = rng.standard_normal((count, len(self._knots_s) + 1))
        cycles = self._jitter_cycles * cycles[:, 1:] + np.outer(
            cycles[:, 0] * _FREQUENCY_ERROR * air.frequency, self._knots_s
        )
        cycles += rng.random() if point.phases == "aligned" else phase[:, None]
        gains = (phasor(cycles) * self._sizes[replying, None].astype(np.float32)).repeat(
            self._hold, axis=1
        )
        symbols = self._book.rows[replying] * self._book.cover(cover)
        waves = modulate_rows(symbols, air.samples_per_symbol, GUARD_SYMBOLS, delays)
        signal = (waves * gains[:, : self._count]).sum(axis=0)
        window = AckWindow(
            samples=self._front_end.receive(signal, self._count, 1.0, 1.0),
            first_symbol=GUARD_SYMBOLS * air.samples_per_symbol,
            samples_per_symbol=air.samples_per_symbol,
            sample_rate_hz=air.sample_rate,
            noise_power=NOISE_RMS**2 / air.samples_per_symbol,
        )
        return window, cover
