"""The paths between every two radios: their rays, both radios' filters, and slow fading."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from testbed.config.air import AirConfig
from testbed.config.sim import SimConfig
from testbed.dsp.kernels import SINC_REACH, Floats, Samples, amplitude, phasor, windowed_sinc
from testbed.radio.protocol import TX_RMS
from testbed.sim.frontend import NOISE_RMS
from testbed.sim.paths import (
    FILTER_DELAYS_SYMBOLS,
    MOST_RAYS,
    draw_paths,
    filter_of_size,
    filter_size,
)

_SCATTERERS = 8


def received_rms(snr_db: Floats | float, air: AirConfig) -> Floats:
    """The amplitude at a converter, at its stated gain, of a signal with that SNR per symbol."""
    return np.asarray(NOISE_RMS * 10 ** (snr_db / 20) / np.sqrt(air.samples_per_symbol))


class Ray(NamedTuple):
    """A path whose echoes are close, as its gain at the carrier and its slope there.

    Near the carrier its response is gain exp(-2 pi j f delay), in which the delay is complex.
    `up` and `down` multiply the gain in each direction. `mean_gain` is its RMS over the fades that
    it could have had. Each field is a number, or an array for many paths.
    """

    gain: Any
    delay_samples: Any
    up: float
    down: float
    mean_gain: Any


def draw_rays(
    config: SimConfig,
    count: int,
    air: AirConfig,
    rng: np.random.Generator,
    snrs_db: tuple[float, float],
) -> Ray:
    """As `Channel.as_one_ray` for so many nodes that are alike, with no paths between them."""
    paths, scale = draw_paths(config, count, rng, stated=count), received_rms(0.0, air) / TX_RMS
    gains = paths.gains.sum(axis=1)
    delays = (paths.gains * paths.delays_s).sum(axis=1) / gains * air.sample_rate
    up, down = map(amplitude, snrs_db)
    return Ray(gains * scale, delays, up, down, paths.mean_gains * scale)


class Channel:
    """Reciprocal paths. Radio 0 is the basestation, and each node's config sets its path to it.

    A path between two nodes is drawn as the later one's environment says. One with a path loss is
    drawn at 0 dB, and gets its (up, down) entry of `snrs_db` on top.
    """

    def __init__(
        self,
        configs: Sequence[SimConfig],
        air: AirConfig,
        rng: np.random.Generator,
        snrs_db: Sequence[tuple[float, float]],
    ) -> None:
        count = len(configs)
        self._up, self._down = 10 ** (np.array(snrs_db).T / 20)

        # By the later radio, then the earlier one, then the ray.
        self._delays = np.zeros((count, count, MOST_RAYS), np.float32)
        self._gains = np.zeros((count, count, MOST_RAYS), np.complex64)
        self._mean_gains = np.full(count, received_rms(0.0, air) / TX_RMS)
        for node, config in enumerate(configs):
            self._gains[node, node, 0] = amplitude(config.self_snr_db) * np.exp(
                2j * np.pi * rng.random() * (not config.ideal)
            )
            if node:
                paths = draw_paths(config, node, rng)
                rays = paths.gains.shape[1]
                self._delays[node, :node, :rays] = paths.delays_s * air.sample_rate
                self._gains[node, :node, :rays] = paths.gains
                self._mean_gains[node] *= paths.mean_gains[0]
        self._gains *= np.float32(received_rms(0.0, air) / TX_RMS)
        self._filters = np.array([filter_of_size(filter_size(config)) for config in configs])
        self._filter_lags = FILTER_DELAYS_SYMBOLS * air.samples_per_symbol
        first, last = self._filter_lags[[0, -1]]
        self.lags = np.arange(
            first + 1 - SINC_REACH, last + SINC_REACH + 1 + int(self._delays.max())
        )
        """The delays, in samples, of the columns that `taps` returns."""
        self._taps: dict[int, Samples] = {}

        self._configs = configs
        self._fades = np.array([False] + [bool(c.doppler) and not c.ideal for c in configs[1:]])
        self._sample_rate = air.sample_rate
        self._arrivals, self._scatter_phases = rng.random((2, count, _SCATTERERS, 1))

    def taps(self, listener: int) -> Samples:
        """The (radios, lags) impulse responses from every radio to this one."""
        if listener not in self._taps:
            others = np.arange(len(self._configs))
            pairs = np.maximum(listener, others), np.minimum(listener, others)
            used = self._gains[pairs].any(axis=0)
            delays, gains = self._delays[pairs][:, used], self._gains[pairs][:, used]
            rays = (gains[:, None] @ windowed_sinc(self.lags - delays[..., None]))[:, 0]
            if listener:
                rays[0] *= self._down[listener]
            else:
                rays *= self._up[:, None]
            # Both filters are so nearly flat that the product of their errors can be left out.
            filters = self._filters + self._filters[listener] - (self._filter_lags == 0)
            shifted = np.stack([np.roll(rays, lag, axis=1) for lag in self._filter_lags], axis=1)
            self._taps[listener] = (filters[:, None] @ shifted)[:, 0].astype(np.complex64)
        return self._taps[listener]

    def as_one_ray(self, node: int) -> Ray:
        """That node's path to the basestation, without the filters."""
        gains, gain = self._gains[node, 0], complex(self._gains[node, 0].sum())
        delay = complex(gains @ self._delays[node, 0]) / gain
        up, down = float(self._up[node]), float(self._down[node])
        return Ray(gain, delay, up, down, self._mean_gains[node])

    def with_fading(
        self, sent: Samples, senders: NDArray[np.intp], listener: int, start: int
    ) -> Samples:
        """(senders, samples) from index `start`. Only a path to or from the basestation fades."""
        nodes = np.maximum(senders, listener)
        rows = np.flatnonzero(self._fades[nodes] & (np.minimum(senders, listener) == 0))
        faded = sent.copy() if len(rows) else sent
        for row in rows:
            faded[row] *= self.fading(nodes[row], start, sent.shape[1])
        return faded

    def fading(self, node: int, start: int, count: int) -> Samples:
        """Rician fading of unit mean power on that node's path, by Clarke's sum of sines."""
        config = self._configs[node]
        knots = np.linspace(start, start + count, 2 + count // 256)
        shifts_hz = config.doppler * np.cos(2 * np.pi * self._arrivals[node])
        scatter = phasor(shifts_hz * knots / self._sample_rate + self._scatter_phases[node])
        k = 10 ** (config.rician_k_db / 10)
        gain = (np.sqrt(k) + scatter.sum(axis=0) / np.sqrt(_SCATTERERS)) / np.sqrt(k + 1)
        return np.asarray(np.interp(np.arange(start, start + count), knots, gain), np.complex64)
