"""A frame as BPSK symbols, and the way back from samples once its preamble has been found."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from testbed.codes.keystream import signs
from testbed.dsp import Floats, Samples, cut, decibels, phasor, power
from testbed.phy.frame import Frame, pack
from testbed.phy.preamble import PREAMBLE
from testbed.phy.pulse import REACH_SYMBOLS, ROLLOFF, delay_slope, matched_filter

_FILTER_REACH_SYMBOLS = 4
"""Half the pulse's, which halves the work and leaves errors under the phase noise."""
_TRACKING_SYMBOLS = 32
_PHASE_SYMBOLS = 128
_DELAY_SLOPE = delay_slope(np.arange(-6.0, 7.0), ROLLOFF).astype(np.float32)


def frame_symbols(frame: Frame) -> NDArray[np.int8]:
    """The signs of the whole frame, preamble first."""
    bits = np.unpackbits(np.frombuffer(pack(frame), np.uint8)).astype(np.int8)
    return np.concatenate([PREAMBLE, (2 * bits - 1) * signs("whitening", 0, len(bits))])


def symbol_count(frame_bytes: int) -> int:
    """Symbols in a frame of that many bytes."""
    return len(PREAMBLE) + 8 * frame_bytes


@dataclass(frozen=True)
class Lock:
    """Where a frame lies in an array of samples.

    `first` is the first symbol's peak, `period` the samples between symbols, and `offset` the
    carrier offset in cycles a sample.
    """

    first: float
    period: float
    offset: float

    def stop(self, symbols: int) -> int:
        """The array length that holds that many symbols with the last one's tail."""
        return int(self.first + (symbols + REACH_SYMBOLS) * self.period) + 1


class Demodulation:
    """The first `frame_bytes` of the frame at `lock`, and what they tell about the link."""

    def __init__(
        self, samples: Samples, lock: Lock, samples_per_symbol: int, frame_bytes: int
    ) -> None:
        count = symbol_count(frame_bytes)
        start = max(0, int(lock.first) - REACH_SYMBOLS * samples_per_symbol)
        span = samples[start : lock.stop(count)]
        self._lock = lock
        baseband = (span - span.mean()) * phasor(-lock.offset * np.arange(len(span)))
        self._positions = lock.first - start + lock.period * np.arange(count)
        self._received = matched_filter(
            baseband, self._positions, samples_per_symbol, reach_symbols=_FILTER_REACH_SYMBOLS
        )
        self._decided = _decide(self._received)

    @property
    def data(self) -> bytes:
        """The bytes as decided, right or wrong."""
        whitened = self._decided[len(PREAMBLE) :]
        return np.packbits(whitened * signs("whitening", 0, len(whitened)) > 0).tobytes()

    def measure(self) -> tuple[float, float, float, float]:
        """Return the middle symbol's position, the offset, the last symbol's phase, and the SNR.

        Once the CRC has passed, every symbol is a pilot. The preamble alone is too short to
        measure the offset well enough for a long ACK.
        """
        count = len(self._decided)
        time = np.arange(count) - (count - 1) / 2
        pilots = self._received * self._decided
        smooth = _moving_sum(pilots)
        phase = _phase(smooth)
        clean = self._decided * phasor(phase / (2 * np.pi))
        phase += np.angle(pilots * smooth.conj())
        slope = float(phase @ time / (time @ time)) / (2 * np.pi)

        # A timing error adds a share of the waveform's slope to the symbols.
        size = np.vdot(clean, self._received).real / count
        error = self._received - size * clean
        slope_wave = np.convolve(clean, _DELAY_SLOPE, "same") * size
        late = np.vdot(slope_wave, error).real / np.vdot(slope_wave, slope_wave).real
        error -= late * slope_wave
        leftover_dc = phasor(-self._lock.offset * self._positions)
        error -= leftover_dc * (np.vdot(leftover_dc, error) / count)
        snr_db = decibels(size**2 / max(float(power(error).mean()), 1e-38))
        middle = self._lock.first + self._lock.period * (float(late) + (count - 1) / 2)
        # Phase wanders, so it is taken from the frame's end alone.
        recent = pilots[-_PHASE_SYMBOLS:] * phasor(slope * np.arange(_PHASE_SYMBOLS)[::-1])
        turned = self._lock.offset * self._positions[-1] + np.angle(recent.sum()) / (2 * np.pi)
        offset = self._lock.offset + slope / self._lock.period
        phase_cycles = float(turned + offset * late * self._lock.period) % 1
        return middle, offset, phase_cycles, snr_db


def _moving_sum(values: Samples) -> NDArray[np.complex128]:
    half = _TRACKING_SYMBOLS // 2
    totals = np.cumsum(cut(values, -half - 1, len(values) + 2 * half + 1), dtype=complex)
    return np.asarray(totals[2 * half + 1 :] - totals[: len(values)])


def _phase(values: NDArray[np.complex128]) -> Floats:
    """The unwrapped angle."""
    turns = np.angle(values)
    turns[1:] -= 2 * np.pi * np.cumsum(np.rint(np.diff(turns) / (2 * np.pi)))
    return np.asarray(turns)


def _decide(received: Samples) -> NDArray[np.int8]:
    """Follow the carrier phase on the squared symbols. The preamble settles the sign."""
    phase = _phase(_moving_sum(received**2)) / 2
    aligned = (received * phasor(-phase / (2 * np.pi))).real
    sign = np.sign(aligned[: len(PREAMBLE)] @ PREAMBLE)
    decided = np.where(sign * aligned > 0, 1, -1).astype(np.int8)
    decided[: len(PREAMBLE)] = PREAMBLE
    return decided
