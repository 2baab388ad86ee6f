"""Measure the tones and pulses that the fit removed from a round.

They are looked for in the misfit, which is the received symbols less the fitted ACKs, so no ACK is
counted in. What is neither a sum of steady tones nor a pulse gets no figure.
"""

import numpy as np

from basestation.models import Pulse, Tone
from testbed.decoders import Decoding
from testbed.dsp.kernels import (
    Complexes,
    Floats,
    Mask,
    decibels,
    padded,
    peak_offset,
    power,
    windows,
)
from testbed.dsp.pulse import matched_filter
from testbed.fit.model import ACK, MARGIN
from testbed.fit.whitening import LOWER_QUARTILE, ORDER, PULSE, SPAN

MAX_PULSES = 100
_CLEAR_PEAK = 25.0
"""A bin's power over the mean of all. Noise gives that once in exp(25) = 7e10 bins."""
_DYNAMIC_RANGE = 10 ** (-25 / 10)
"""Further under the strongest tone lie its own phase noise and its IQ image."""
_RESOLUTION_BINS = 2.0
"""Two peaks that are closer than this cannot be told from one tone whose level changes."""
_ZOOM = 8
"""The FFT has so many points to a bin."""
_TOLERANCE = 0.25
"""How far an amplitude may be from what a steady tone would give: about 2 dB."""
_SPLASH_SYMBOLS = 24
"""Keying splashes over the whole spectrum, in which the noise is measured, and so spoils about so
much of each lull. A pulse gets a level only if half of the ACK is left."""
_ONLY_NOISE = 2.0
"""Up to so many times what the fit left unexplained, the misfit holds nothing else."""
_REMOVED = 0.25
"""The fit has removed something if it lets less than this share of the power pass."""


def measure(decoding: Decoding, noise: float) -> tuple[list[Tone], list[Pulse]]:
    """The tones, the strongest first, and the pulses in order. `noise` is that of one symbol."""
    if decoding.misfit is None:
        return [], []
    misfit = decoding.misfit.astype(complex)
    cycles, amplitudes, rest = _tones_in(misfit)
    floor = max(decoding.left_power, _DYNAMIC_RANGE * float(power(amplitudes).sum()))
    if not _are_steady(cycles, amplitudes, misfit, rest, floor):
        cycles, amplitudes, rest, floor = cycles[:0], amplitudes[:0], misfit, decoding.left_power
    found = (_tone(decoding, *each, noise) for each in zip(cycles, amplitudes, strict=True))
    tones = sorted(filter(None, found), key=lambda tone: -tone.level_db)
    return tones, _pulses(decoding, rest, floor, noise)


def _tones_in(misfit: Complexes) -> tuple[Floats, Complexes, Complexes]:
    """Each tone's cycles a symbol and its amplitude, and the misfit without them.

    The highest peak is taken out, and then the next (Hogbom's CLEAN), with the pulses left aside.
    A filter of some order cannot have removed more tones than that.
    """
    cycles: list[float] = []
    amplitudes, rest = np.zeros(0, complex), misfit
    while len(cycles) < ORDER:
        is_calm = ~_stands_out(rest)
        peak, strength, mean = _highest_peak(rest, is_calm)
        is_lost_beside_another = strength < _DYNAMIC_RANGE * power(amplitudes).max(initial=0)
        if strength * is_calm.sum() < _CLEAR_PEAK * mean or is_lost_beside_another:
            break
        cycles.append(peak)
        amplitudes, rest = _fitted(misfit, cycles, is_calm)
        # A tone's sidelobes pull the others' peaks, so each is found again without the others.
        for index, wave in enumerate(_waves(cycles, len(misfit))):
            is_calm = ~_stands_out(rest)
            cycles[index], _, _ = _highest_peak(rest + amplitudes[index] * wave, is_calm)
            amplitudes, rest = _fitted(misfit, cycles, is_calm)
    return np.array(cycles), amplitudes, rest


def _highest_peak(symbols: Complexes, used: Mask) -> tuple[float, float, float]:
    """Its cycles a symbol and its power, and the mean power of the symbols that are used."""
    size = _ZOOM << (len(symbols) - 1).bit_length()
    heights = abs(np.fft.fft(symbols * used, size)) / used.sum()
    top = int(heights.argmax())
    peak = (top + peak_offset(*heights.take([top - 1, top, top + 1], mode="wrap"))) / size
    return peak - round(peak), float(heights[top] ** 2), float(power(symbols[used]).mean())


def _waves(cycles: list[float] | Floats, count: int) -> Complexes:
    """(tones, count), each of amplitude 1."""
    return np.exp(2j * np.pi * np.outer(cycles, np.arange(count)))


def _fitted(misfit: Complexes, cycles: list[float], used: Mask) -> tuple[Complexes, Complexes]:
    """The amplitudes by least squares, and what they leave."""
    waves = _waves(cycles, len(misfit))
    amplitudes = np.linalg.lstsq(waves[:, used].T, misfit[used], rcond=None)[0].astype(complex)
    return amplitudes, misfit - amplitudes @ waves


def _local_power(symbols: Complexes) -> Floats:
    return np.convolve(power(symbols), np.ones(SPAN) / SPAN, "same")


def _usual_power(symbols: Complexes) -> float:
    """That between any pulses."""
    return float(np.sort(_local_power(symbols))[len(symbols) // 4]) / LOWER_QUARTILE


def _stands_out(symbols: Complexes, floor: float = 0.0) -> Mask:
    """The symbols in and beside a pulse, by the fit's own rule for one."""
    return _local_power(symbols) > PULSE * max(_usual_power(symbols), floor)


def _are_steady(
    cycles: Floats, amplitudes: Complexes, misfit: Complexes, rest: Complexes, floor: float
) -> bool:
    """Whether these are tones, and not the lines in the spectrum of a keyed or modulated signal."""
    if not len(cycles):
        return False
    count, is_pulse = len(misfit), _stands_out(rest, floor)
    leave_only_noise = _usual_power(rest) < _ONLY_NOISE * floor
    are_apart = np.all(np.diff(np.sort(cycles)) * count > _RESOLUTION_BINS)
    # A carrier that is keyed evenly for a while has several lines, and a pulse where that ends.
    may_be_keyed = len(cycles) > 1 and is_pulse.any()
    # Where a carrier is keyed off, taking it out adds power.
    have_gaps = np.any(is_pulse & (_local_power(misfit) < _REMOVED * _local_power(rest)))
    # Noise spreads a tone's amplitude and its phase alike, and keying spreads only the amplitude.
    turned = rest * ~is_pulse * _waves(-cycles, count) * np.exp(-1j * np.angle(amplitudes))[:, None]
    spreads = np.mean(windows(turned, SPAN).mean(axis=-1) ** 2, axis=-1).real
    keep_their_level = np.all(spreads < power(_TOLERANCE * amplitudes))
    return bool(
        leave_only_noise and are_apart and keep_their_level and not (have_gaps or may_be_keyed)
    )


def _tone(decoding: Decoding, cycles: float, amplitude: complex, noise: float) -> Tone | None:
    """The tone on the air that gave this one in the symbols, if the fit removed it.

    Symbols cannot tell frequencies a symbol rate apart, and the matched filter lowers those at the
    band's edge. So the samples are asked which of those frequencies it is.
    """
    window, taps, count = decoding.window, decoding.whitener.taps, len(decoding.received)
    assert window.sample_rate_hz
    assert decoding.misfit is not None
    if taps is None or power(_waves([-cycles], len(taps)) @ taps)[0] > _REMOVED:
        return None
    if abs(cycles) * count < 1:
        return None  # The fit may have taken part of it for the receiver's own DC.
    per_symbol = window.samples_per_symbol
    times = (np.arange(len(window.samples)) - window.first_symbol) / per_symbol
    in_ack = (times >= 0) & (times < count)
    samples = window.baseband() - (decoding.dc or 0)
    acks = decoding.received * np.sqrt(decoding.noise_power) - decoding.misfit
    of_acks = (_waves([-cycles], count) @ acks)[0] / count

    def weigh(frequency: float) -> tuple[float, float, float]:
        """How much of `amplitude` that frequency leaves unexplained, itself, and its gain."""
        wave = np.exp(2j * np.pi * frequency * times).astype(np.complex64)
        middle = np.array([window.first_symbol + count // 2 * per_symbol])
        gain = abs(matched_filter(wave, middle, per_symbol, window.rolloff)[0])
        on_air = (samples * wave.conj())[in_ack].mean() - gain * of_acks
        return abs(gain * on_air / amplitude - 1), frequency, gain

    unexplained, frequency, gain = min(map(weigh, (cycles, cycles - np.sign(cycles))))
    if unexplained > _TOLERANCE:
        return None
    return Tone(
        offset_hz=round(frequency * window.sample_rate_hz / per_symbol),
        level_db=round(decibels(abs(amplitude / gain) ** 2 / noise), 1),
    )


def _pulses(decoding: Decoding, rest: Complexes, floor: float, noise: float) -> list[Pulse]:
    """The stretches that stand out of the misfit, and no longer do once it is whitened."""
    if _usual_power(rest) > _ONLY_NOISE * floor:
        return []  # The air is never quiet, as when two close tones beat.
    powers = power(rest)
    passed = power(decoding.whitener(padded(rest, MARGIN))[ACK])
    edges = np.flatnonzero(np.diff(_stands_out(rest, floor), prepend=False, append=False))
    lulls = np.diff(edges, prepend=0, append=len(rest))[::2]
    is_noise_known = np.maximum(lulls - _SPLASH_SYMBOLS, 0).sum() > len(rest) / 2
    pulses = []
    for start, stop in edges.reshape(-1, 2).tolist():
        # The local power is a mean over several symbols, and so widens a pulse.
        loud = start + np.flatnonzero(powers[start:stop] >= powers[start:stop].mean() / 2)
        first, last = int(loud[0]), int(loud[-1])
        level = float(powers[loud].mean()) - floor
        is_clear = len(loud) > SPAN // 2 and level > PULSE * floor
        if is_clear and passed[loud].mean() < _REMOVED * level:
            level_db = round(decibels(level / noise), 1) if is_noise_known else None
            pulses.append(Pulse(first_symbol=first + 1, last_symbol=last + 1, level_db=level_db))
    return pulses[:MAX_PULSES]
