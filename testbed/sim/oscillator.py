"""One crystal, which drives a radio's sample clock and its carrier alike."""

import math
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from testbed.config.sim import SimConfig
from testbed.dsp.kernels import Floats

_ALLAN_TAU_S = 0.02
_DRIFT_PERIOD_S = 200.0
JITTER_HOLD_S = 10e-6
"""Phase noise is drawn this far apart, which gives the PLL a bandwidth of about 50 kHz."""
_KNOTS_A_PAGE = 4096
_PAGES_KEPT = 8
_EDGES_KEPT = 512


class Phase(NamedTuple):
    """Straight lines between knots, whose `positions` are in samples and evenly spaced."""

    positions: Floats
    cycles: Floats

    def at(self, count: int) -> Floats:
        """The cycles at the samples from 0 up to `count`."""
        return np.asarray(np.interp(np.arange(count, dtype=float), self.positions, self.cycles))


def jitter_series(count: int, rate_hz: float, rng: np.random.Generator) -> NDArray[np.float32]:
    """So many values of an oscillator's jitter at that rate, with an RMS of 1."""
    positions = np.arange(count) / (rate_hz * JITTER_HOLD_S)
    knots = rng.standard_normal(int(positions[-1]) + 2)
    series = np.interp(positions, np.arange(len(knots)), knots)
    return np.asarray(series / series.std(), np.float32)


class Crystal(NamedTuple):
    """What is drawn once for an oscillator. Each field is a number, or an array for many."""

    ppm: Any
    drift_per_s: Any
    drift_phase_rad: Any
    tx_phase_rad: Any
    rx_phase_rad: Any
    jitter_cycles: Any
    """RMS."""
    walk_per_s: Any
    """The variance, in cycles squared, that its phase gains in a second."""

    @staticmethod
    def drawn(
        config: SimConfig, carrier_hz: float, rng: np.random.Generator, count: int | None = None
    ) -> "Crystal":
        """One, or else so many that are alike."""
        draws: Any = rng.uniform(-1, 1, (5, count)) if count else rng.uniform(-1, 1, 5).tolist()
        ppm, drift, drift_phase, tx_phase, rx_phase = draws
        real = 0.0 if config.ideal else 1.0
        return Crystal(
            ppm=real * (ppm * config.ppm_range if config.ppm is None else config.ppm),
            drift_per_s=real * drift * config.drift_ppm_per_second * 1e-6,
            drift_phase_rad=math.pi * drift_phase,
            tx_phase_rad=real * math.tau * tx_phase,
            rx_phase_rad=real * math.tau * rx_phase,
            jitter_cycles=real * config.jitter_deg / 360,
            # White frequency noise is a random walk in time, of variance (allan * tau)^2 at tau.
            walk_per_s=real * (carrier_hz * config.allan_deviation) ** 2 * _ALLAN_TAU_S,
        )

    def time_error(self, t: Any, maths: ModuleType = math) -> Any:
        """In seconds. The drift is a slow sine, so that it stays bounded however long the run.

        For arrays, `maths` must be NumPy.
        """
        w, phase = 2 * math.pi / _DRIFT_PERIOD_S, self.drift_phase_rad
        wander = (maths.cos(phase) - maths.cos(w * t + phase)) / w - t * maths.sin(phase)
        return self.ppm * 1e-6 * t + self.drift_per_s / w * wander


class Oscillator:
    """At true time t its clock reads t + x(t), and its carrier is 2 pi f x(t) ahead, plus noise."""

    def __init__(self, config: SimConfig, carrier_hz: float, rng: np.random.Generator) -> None:
        self.crystal = crystal = Crystal.drawn(config, carrier_hz, rng)
        self.ppm: float = crystal.ppm
        self.tx_phase_rad, self.rx_phase_rad = crystal.tx_phase_rad, crystal.rx_phase_rad
        self.time_error: Callable[[float], float] = crystal.time_error
        self._carrier_hz = carrier_hz
        self.jitter_cycles = crystal.jitter_cycles
        self.walk_per_s = crystal.walk_per_s
        self._walk_cycles = math.sqrt(crystal.walk_per_s * JITTER_HOLD_S)
        self._seed = int(rng.integers(2**63))
        self._edges = np.random.default_rng([self._seed, 0])
        self._edge_walks = [0.0]
        self._first_edge = 0
        self._pages: dict[int, Floats] = {}

    def clock(self, true_s: float) -> float:
        """What this radio's clock reads at that true time."""
        return true_s + self.time_error(true_s)

    def true_time(self, clock_s: float) -> float:
        """The inverse of `clock`."""
        guess = clock_s / (1 + self.ppm * 1e-6)
        for _ in range(2):
            guess = clock_s - self.time_error(guess)
        return guess

    def carrier(self, first_s: float, last_s: float, count: int, offset_hz: float) -> Phase:
        """The phase, against the air's exact carrier, of a synthesiser set `offset_hz` from it.

        It is given for `count` samples, at even steps from one true time to the other.
        """
        first, middle, last = (
            self._carrier_hz * self.time_error(t) + offset_hz * self.clock(t)
            for t in (first_s, (first_s + last_s) / 2, last_s)
        )
        low, high = math.floor(first_s / JITTER_HOLD_S), math.floor(last_s / JITTER_HOLD_S) + 2
        shares = (np.arange(low, high) * JITTER_HOLD_S - first_s) / (last_s - first_s or 1.0)
        # Drift bends the phase into a parabola, which those three times fix.
        bend = 4 * middle - 2 * (first + last)
        at_knots = first % 1 + shares * (last - first + bend * (1 - shares))
        if self.jitter_cycles or self._walk_cycles:
            at_knots[max(0, -low) :] += self._noise(max(0, low), max(0, high))
        return Phase(shares * max(count - 1, 1), at_knots)

    def _noise(self, low: int, high: int) -> Floats:
        """In cycles, at the knots from `low` up to `high`."""
        pages = range(low // _KNOTS_A_PAGE, high // _KNOTS_A_PAGE + 1)
        return np.concatenate(
            [
                self._page(n)[max(0, low - n * _KNOTS_A_PAGE) : high - n * _KNOTS_A_PAGE]
                for n in pages
            ]
        )

    def _page(self, number: int) -> Floats:
        """A stretch of noise that is the same whenever, and in whatever order, it is asked for.

        The walk is drawn at the pages' edges first, and bridged between them on demand.
        """
        if number not in self._pages:
            while self._first_edge + len(self._edge_walks) <= number + 1:
                step = self._edges.standard_normal() * math.sqrt(_KNOTS_A_PAGE)
                self._edge_walks.append(self._edge_walks[-1] + step)
            begin, end = self._edge_walks[number - self._first_edge :][:2]
            rng = np.random.Generator(np.random.SFC64([self._seed, number + 1]))
            steps, jitter = rng.standard_normal((2, _KNOTS_A_PAGE))
            walk = begin + np.cumsum(steps + (end - begin - steps.sum()) / _KNOTS_A_PAGE)
            # Straight lines between independent knots keep 2/3 of their variance.
            jitter *= self.jitter_cycles * math.sqrt(1.5)
            self._pages[number] = self._walk_cycles * walk + jitter
            if len(self._pages) > _PAGES_KEPT:
                del self._pages[min(self._pages.keys() - {number})]
            spent = max(0, len(self._edge_walks) - _EDGES_KEPT)
            del self._edge_walks[:spent]
            self._first_edge += spent
        return self._pages[number]
