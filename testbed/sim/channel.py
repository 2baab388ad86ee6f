"""The paths between every two radios: gain, phase, delay, an echo, and slow fading."""

from collections.abc import Sequence

import numpy as np

from testbed.config.air import AirConfig
from testbed.config.sim import SimConfig
from testbed.dsp import SINC_REACH, Floats, Samples, phasor, windowed_sinc
from testbed.radio.protocol import TX_RMS
from testbed.sim.frontend import NOISE_RMS

_LIGHT_M_PER_S = 299_792_458.0
_SNR_RANGE_DB = (20.0, 30.0)
_IDEAL_SNR_DB = 25.0
_DISTANCE_RANGE_M = (1.0, 15.0)
_SCATTERERS = 8


def received_rms(snr_db: Floats | float, air: AirConfig) -> Floats:
    """The amplitude at a converter, at its stated gain, of a signal with that SNR per symbol."""
    return np.asarray(NOISE_RMS * 10 ** (snr_db / 20) / np.sqrt(air.samples_per_symbol))


class Channel:
    """Reciprocal paths. Radio 0 is the basestation, and each node's config sets its path to it."""

    def __init__(
        self, configs: Sequence[SimConfig], air: AirConfig, rng: np.random.Generator
    ) -> None:
        count = len(configs)

        def draw(low: float, high: float) -> Floats:
            upper = np.triu(rng.uniform(low, high, (count, count)))
            return np.asarray(upper + np.triu(upper, 1).T)

        snr_db, distance = draw(*_SNR_RANGE_DB), draw(*_DISTANCE_RANGE_M)
        phase, echo_phase, echo_delay = draw(0, 1), draw(0, 1), draw(0, 1)
        np.fill_diagonal(snr_db, [config.self_snr_db for config in configs])
        np.fill_diagonal(distance, 0)
        for node, config in enumerate(configs[1:], 1):
            link = ([0, node], [node, 0])
            if config.snr_db is not None or config.ideal:
                snr_db[link] = _IDEAL_SNR_DB if config.snr_db is None else config.snr_db
            if config.distance is not None:
                distance[link] = config.distance

        owner = np.maximum.outer(np.arange(count), np.arange(count))
        real = np.array([not config.ideal for config in configs])[owner]
        echo_size = np.array([10 ** (config.echo_db / 20) for config in configs])[owner]
        echo_delay *= np.array([config.max_echo_delay for config in configs])[owner]
        self._echo = real * echo_size * np.exp(2j * np.pi * echo_phase) * (distance > 0)
        size = received_rms(snr_db, air) / TX_RMS / abs(1 + self._echo)
        self._gain = size * np.exp(2j * np.pi * phase * real)
        self._delay = real * distance / _LIGHT_M_PER_S * air.sample_rate
        self._echo_delay = self._delay + echo_delay * air.sample_rate
        self.lags = np.arange(1 - SINC_REACH, SINC_REACH + 1 + int(self._echo_delay.max()))
        """The delays, in samples, of the columns that `taps` returns."""
        self._taps: dict[int, Samples] = {}

        self._configs = configs
        self._sample_rate = air.sample_rate
        self._arrivals, self._scatter_phases = rng.random((2, count, _SCATTERERS, 1))

    def taps(self, receiver: int) -> Samples:
        """The (radios, lags) impulse responses from every radio to this one."""
        if receiver not in self._taps:
            direct = windowed_sinc(self.lags - self._delay[receiver, :, None])
            echo = windowed_sinc(self.lags - self._echo_delay[receiver, :, None])
            response = direct + self._echo[receiver, :, None] * echo
            self._taps[receiver] = (self._gain[receiver, :, None] * response).astype(np.complex64)
        return self._taps[receiver]

    def fading(self, one: int, other: int, start: int, count: int) -> Samples | None:
        """Rician fading of unit mean power on a basestation path, by Clarke's sum of sines."""
        node = max(one, other)
        config = self._configs[node]
        if min(one, other) or not node or not config.doppler or config.ideal:
            return None
        knots = np.linspace(start, start + count, 2 + count // 256)
        shifts_hz = config.doppler * np.cos(2 * np.pi * self._arrivals[node])
        scatter = phasor(shifts_hz * knots / self._sample_rate + self._scatter_phases[node])
        k = 10 ** (config.rician_k_db / 10)
        gain = (np.sqrt(k) + scatter.sum(axis=0) / np.sqrt(_SCATTERERS)) / np.sqrt(k + 1)
        return np.asarray(np.interp(np.arange(start, start + count), knots, gain), np.complex64)
