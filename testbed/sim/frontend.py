"""A radio's converters and mixers: IQ imbalance, DC, noise, 12 bits and clipping."""

import math
from functools import cache
from statistics import NormalDist

import numpy as np
from numpy.typing import NDArray

from testbed.config.sim import SimConfig
from testbed.dsp.kernels import Samples, amplitude
from testbed.sim.steps import FULL_SCALE, PLAIN, Steps, quantise

NOISE_RMS = 2.5 / FULL_SCALE
"""Thermal noise per complex sample at the stated RX gain: 58 dB below full scale."""
ROUNDING_POWER = 2 / 12 / FULL_SCALE**2
"""What 12 bits add to a complex sample: a twelfth of a step squared, on each of I and Q."""


class FrontEnd:
    """Both directions of one radio. With a `shape` of (B, 1) it is B radios, for (B, n) samples.

    `gain_db` raises all that it receives, the noise too.
    """

    def __init__(
        self,
        config: SimConfig,
        rng: np.random.Generator,
        shape: tuple[int, ...] = (),
        gain_db: float = 0.0,
    ) -> None:
        real = 0.0 if config.ideal else 1.0
        gain = 10 ** (real * _signs(rng, shape) * config.iq_gain_db / 20)
        skew = gain * np.exp(1j * np.radians(real * _signs(rng, shape) * config.iq_phase_deg))
        self.tx_image, self.rx_image = ((1 - skew) / (1 + skew)).astype(np.complex64)
        dc = real * NOISE_RMS * amplitude(config.dc_db) * np.exp(2j * np.pi * rng.random(shape))
        self.dc = np.asarray(dc, np.complex64)
        self._radios = shape[:-1]
        self._bits = np.random.PCG64(int(rng.integers(2**63)))
        self._drawn = 0
        self.gain = amplitude(gain_db)

    @property
    def noise_power(self) -> float:
        """In a sample that it delivers at the stated gain."""
        return (NOISE_RMS * self.gain) ** 2 + ROUNDING_POWER

    def transmit(self, samples: Samples) -> Samples:
        """What leaves the mixer for these converter samples."""
        analogue = quantise(samples.astype(np.complex64))
        return np.asarray(analogue + self.tx_image * analogue.conj())

    def receive(
        self,
        signal: Samples | None,
        start: int,
        count: int,
        gain: float,
        noise_gain: float,
        steps: Steps = PLAIN,
    ) -> Samples:
        """What the converter delivers. `gain` is the amplitude over the stated RX gain.

        The noise depends on each sample's index alone, and not on what was read before.
        """
        first, stop = start // 2, -(-(start + count) // 2)  # One draw serves two samples.
        self._bits.advance((first - self._drawn) % 2**128)
        self._drawn = first + (stop - first) * math.prod(self._radios)
        draws = self._bits.random_raw((*self._radios, stop - first)).view(np.uint16)
        draws = draws[..., 2 * (start % 2) :][..., : 2 * count]
        gain *= self.gain
        noise_rms = NOISE_RMS * 0.5**0.5 * gain * noise_gain
        return steps.digitise(
            signal, gain, self.rx_image, self.dc, draws, _normal_quantiles(), noise_rms
        )


@cache
def _normal_quantiles() -> NDArray[np.float32]:
    """Looking up 16 random bits is five times as fast as drawing, and finer than 12 bits show."""
    upper = [NormalDist().inv_cdf(0.5 + (step + 0.5) / 65536) for step in range(32768)]
    return np.array([-value for value in upper] + upper, np.float32)


def _signs(rng: np.random.Generator, shape: tuple[int, ...]) -> NDArray[np.int64]:
    """One for each direction."""
    return np.asarray(2 * rng.integers(2, size=(2, *shape)) - 1)
