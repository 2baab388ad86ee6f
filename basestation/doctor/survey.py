"""What else is on the air, from listening alone."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import maximum_filter, median_filter

from basestation.doctor.finding import Finding
from testbed.config.air import AirConfig
from testbed.config.units import HERTZ
from testbed.dsp.kernels import Floats, Samples, decibels, power
from testbed.dsp.pulse import ROLLOFF

MAX_SAMPLES = 1 << 21
_PIECE_SYMBOLS = 256
_FLAT_SHARE = 0.41
"""The share of the sample rate, to each side, beyond which a radio's filters hide what is there."""
_TONE_DB = 15.0
"""A tone stands this far over the noise in its bin. It then has a tenth of our band's noise."""
_BURST_DB = 6.0
_QUIETER_DB = 6.0
_TONES_LISTED = 4
_STEP_HZ = 5e3


@dataclass(frozen=True)
class _Spectrogram:
    """(pieces, bins) powers, in order of frequency. `floor` is the noise's, in one bin."""

    levels: Floats
    offsets_hz: Floats
    floor: float
    half_band_hz: float

    def in_band(self, centre_hz: float = 0.0) -> Floats:
        """Each piece's power in a band like ours, over that of the noise alone."""
        bins = abs(self.offsets_hz - centre_hz) <= self.half_band_hz
        return np.asarray(self.levels[:, bins].mean(axis=1) / self.floor)


def survey(name: str, samples: Samples, air: AirConfig, spur_remedy: str | None) -> Finding:
    """A busy band is no failure, since the links show whether it does harm."""
    seen = _spectrogram(samples, air)
    floor_dbfs = decibels(seen.floor / air.samples_per_symbol)
    tones, (burst_share, burst_db) = _tones(seen), _bursts(seen)
    quieter_hz = _quieter(seen, air)
    found = [f"noise floor {floor_dbfs:.0f} dBFS in our band"]
    found += [f"a tone {db:+.0f} dB over it at {hz / 1e3:+.0f} kHz" for hz, db in tones]
    if burst_share:
        found.append(f"bursts of up to {burst_db:+.0f} dB, {100 * burst_share:.2g} % of the time")
    if not tones and not burst_share:
        steady_db = decibels(float(np.median(seen.in_band())))
        quiet = steady_db < _BURST_DB
        found.append(
            "no tones or bursts" if quiet else f"a steady signal {steady_db:+.0f} dB over it"
        )
    advice = []
    if quieter_hz:
        advice.append(f"{HERTZ.show(quieter_hz)} is quieter: set air.frequency, if you may use it.")
    if spur_remedy and any(abs(hz) <= seen.half_band_hz for hz, _ in tones):
        advice.append(spur_remedy)
    data = {
        "noise_floor_dbfs": round(floor_dbfs, 1),
        "tones": [{"offset_hz": round(hz), "over_noise_db": round(db, 1)} for hz, db in tones],
        "burst_share": round(burst_share, 4),
        "burst_over_noise_db": round(burst_db, 1) if burst_share else None,
        "quieter_frequency_hz": quieter_hz,
    }
    return Finding("survey", name, True, " ".join(["; ".join(found) + ".", *advice]), data)


def _spectrogram(samples: Samples, air: AirConfig) -> _Spectrogram:
    size = _PIECE_SYMBOLS * air.samples_per_symbol
    pieces = samples[: len(samples) // size * size].reshape(-1, size)
    taper = np.blackman(size) / np.linalg.norm(np.blackman(size))
    levels = power(np.fft.fftshift(np.fft.fft((pieces - pieces.mean()) * taper), axes=1))
    offsets_hz = np.fft.fftshift(np.fft.fftfreq(size, 1 / air.sample_rate))
    flat = abs(offsets_hz) <= _FLAT_SHARE * air.sample_rate
    # A bin's power is exponential, so its median is ln 2 of its mean.
    floor = float(np.percentile(np.median(levels[:, flat], axis=0), 20)) / np.log(2)
    half_band_hz = (1 + ROLLOFF) / 2 * air.symbol_rate
    return _Spectrogram(levels[:, flat], offsets_hz[flat], max(floor, 1e-20), half_band_hz)


def _tones(seen: _Spectrogram) -> list[tuple[float, float]]:
    """The strongest steady peaks: each one's offset, and its power over the noise in our band."""
    steady = np.median(seen.levels, axis=0)
    around = np.maximum(median_filter(steady, 33), seen.floor)
    is_peak = steady == maximum_filter(steady, 11)
    peaks = np.flatnonzero(is_peak & (steady > around * 10 ** (_TONE_DB / 10)))
    strongest = sorted(peaks, key=lambda peak: -steady[peak])[:_TONES_LISTED]
    sums = (steady[max(peak - 3, 0) : peak + 4].sum() for peak in strongest)
    return [
        (float(seen.offsets_hz[peak]), decibels(float(total) / seen.floor / _PIECE_SYMBOLS))
        for peak, total in zip(strongest, sums, strict=True)
    ]


def _bursts(seen: _Spectrogram) -> tuple[float, float]:
    """The share of the time in which our band is louder than at its quietest, and its peak."""
    levels = seen.in_band()
    loud = levels > np.percentile(levels, 10) * 10 ** (_BURST_DB / 10)
    return float(loud.mean()), decibels(float(levels.max()))


def _quieter(seen: _Spectrogram, air: AirConfig) -> float | None:
    """The nearest carrier that is clearly better, among those whose whole band was heard."""
    steps = int((seen.offsets_hz[-1] - seen.half_band_hz) / _STEP_HZ)
    offsets_hz = sorted(_STEP_HZ * np.arange(-max(steps, 0), max(steps, 0) + 1), key=abs)
    levels_db = [decibels(float(seen.in_band(hz).mean())) for hz in offsets_hz]
    if levels_db[0] - min(levels_db) < _QUIETER_DB:
        return None
    near_best = (
        hz for hz, db in zip(offsets_hz, levels_db, strict=True) if db < min(levels_db) + 1
    )
    return air.frequency + float(next(near_best))
