"""The rays between two radios, in each environment. Sources: docs/reference/simulator.md."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from testbed.config.sim import SimConfig
from testbed.dsp.kernels import Floats

FILTER_DELAYS_SYMBOLS = np.array([-1, 0, 1, 2])
_FILTER_SHAPE = np.array([0.016, 0, 0.010, -0.006]) / np.sqrt(0.016**2 + 0.010**2 + 0.006**2)
"""What the filters of a link between two Plutos add to a symbol's neighbours, at unit power."""
_LIGHT_M_PER_S = 299_792_458.0
_IDEAL_SNR_DB = 25.0
_ROOM_SNR_DB, _CAMPUS_SNR_DB = (20.0, 30.0), (25.0, 35.0)
_ROOM_M, _CAMPUS_M = (1.0, 15.0), (100.0, 2000.0)
_INDOOR_SNR_DB, _INDOOR_SHADOWING_DB = 30.0, 4.5
"""With Rayleigh fades, that deviation spreads seven nodes over a median of 19 dB."""
_INDOOR_DELAY_SPREAD_S = (8e-9, 14e-9)
_INDOOR_RAYS = np.arange(12) * 0.45
"""Delays, in units of the decay. Such rays leave the strongest 1.5 dB under all the others."""
_ETU_DELAYS_S = np.array([0, 0.05, 0.12, 0.2, 0.23, 0.5, 1.6, 2.3, 5]) * 1e-6
_ETU_POWERS_DB = np.array([-1, -1, -1, 0, 0, 0, -3, -5, -7])
"""3GPP TS 36.101, table B.2.1-4: the extended typical urban profile."""
MOST_RAYS = max(len(_ETU_DELAYS_S), len(_INDOOR_RAYS))


@dataclass(frozen=True, eq=False)
class Paths:
    """(paths, rays) delays and gains. A gain of 1 would give an SNR of 0 dB."""

    delays_s: Floats
    gains: NDArray[np.complex128]
    mean_gains: Floats
    """Each path's RMS gain, over the fades that its rays could have had."""


def draw_paths(config: SimConfig, count: int, rng: np.random.Generator, stated: int = 1) -> Paths:
    """That many paths. The `snr_db` and `distance` in `config` apply to the first `stated`."""
    outdoors = config.environment == "campus"
    distance_m = rng.uniform(*(_CAMPUS_M if outdoors else _ROOM_M), count)
    snr_db = rng.uniform(*(_CAMPUS_SNR_DB if outdoors else _ROOM_SNR_DB), count)
    if config.environment == "indoor":
        snr_db = rng.normal(_INDOOR_SNR_DB, _INDOOR_SHADOWING_DB, count)
    if config.snr_db is not None or config.ideal:
        snr_db[:stated] = _IDEAL_SNR_DB if config.snr_db is None else config.snr_db
    if config.path_loss_db is not None:
        snr_db[:stated] = 0.0
    if config.distance is not None:
        distance_m[:stated] = config.distance
    size = 10 ** (snr_db[:, None] / 20)
    if config.ideal:
        return Paths(np.zeros((count, 1)), size.astype(complex), size[:, 0])
    if outdoors:
        rays = _faded(np.tile(_ETU_DELAYS_S, (count, 1)), 10 ** (_ETU_POWERS_DB / 10), rng)
    elif config.environment == "indoor":
        decay_s = rng.uniform(*_INDOOR_DELAY_SPREAD_S, (count, 1))
        rays = _faded(decay_s * _INDOOR_RAYS, np.exp(-_INDOOR_RAYS), rng)
    else:
        rays = _one_echo(config, count, rng)
    delays_s = rays.delays_s + distance_m[:, None] / _LIGHT_M_PER_S
    return Paths(delays_s, rays.gains * size, size[:, 0])


def filter_size(config: SimConfig) -> float:
    """The amplitude of what one radio's filters add to a symbol's neighbours."""
    return 0.0 if config.ideal else float(10 ** (config.filter_db / 20))


def filter_of_size(size: float) -> Floats:
    """As gains at FILTER_DELAYS_SYMBOLS. The sizes of two nearly flat filters in a row add up."""
    return np.asarray((FILTER_DELAYS_SYMBOLS == 0) + size * _FILTER_SHAPE)


def _faded(delays_s: Floats, powers: Floats, rng: np.random.Generator) -> Paths:
    """Each ray is Rayleigh, and together they have a mean power of 1."""
    real, imaginary = rng.standard_normal((2, *delays_s.shape))
    return Paths(
        delays_s,
        (real + 1j * imaginary) * np.sqrt(powers / powers.sum() / 2),
        np.ones(len(delays_s)),
    )


def _one_echo(config: SimConfig, count: int, rng: np.random.Generator) -> Paths:
    """A direct ray and a weak one, which together have a gain of 1 at the carrier."""
    phase, echo_phase, delay = rng.random((3, count))
    echo = 10 ** (config.echo_db / 20) * np.exp(2j * np.pi * echo_phase)
    direct = np.exp(2j * np.pi * phase) / abs(1 + echo)
    delays_s = np.stack([np.zeros(count), delay * config.max_echo_delay], axis=1)
    return Paths(delays_s, np.stack([direct, direct * echo], axis=1), np.ones(count))
