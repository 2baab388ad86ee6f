"""A frame as BPSK symbols, and the way back from samples once its preamble has been found."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from testbed.codes.keystream import signs
from testbed.dsp import Samples, decibels, peak_offset, phasor, power
from testbed.phy.frame import Frame, pack
from testbed.phy.preamble import PREAMBLE
from testbed.phy.pulse import REACH_SYMBOLS, matched_filter

_TRACKING_SYMBOLS = 32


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
        self._samples_per_symbol = samples_per_symbol
        self._baseband = (span - span.mean()) * phasor(-lock.offset * np.arange(len(span)))
        self._positions = lock.first - start + lock.period * np.arange(count)
        self._received = self._read(0.0)
        self._decided = _decide(self._received)

    @property
    def data(self) -> bytes:
        """The bytes as decided, right or wrong."""
        whitened = self._decided[len(PREAMBLE) :]
        return np.packbits(whitened * signs("whitening", 0, len(whitened)) > 0).tobytes()

    def measure(self) -> tuple[float, float, float]:
        """Return the middle symbol's position, the carrier offset and the SNR in dB.

        Once the CRC has passed, every symbol is a pilot. The preamble alone is too short to
        measure the offset well enough for a long ACK.
        """
        count = len(self._decided)
        time = np.arange(count) - (count - 1) / 2
        pilots = self._received * self._decided
        smooth = _moving_sum(pilots)
        phase = np.unwrap(np.angle(smooth))
        phase += np.angle(pilots * smooth.conj())
        slope = float(phase @ time / (time @ time)) / (2 * np.pi)
        clean = self._decided * phasor(np.angle(smooth) / (2 * np.pi))

        step = self._samples_per_symbol / 8
        early, late = (abs(np.vdot(clean, self._read(shift))) for shift in (-step, step))
        prompt = abs(np.vdot(clean, self._received))
        shift = step * peak_offset(early, prompt, late)

        error = self._read(shift) - clean * (prompt / count)
        leftover_dc = phasor(-self._lock.offset * self._positions)
        error -= leftover_dc * (np.vdot(leftover_dc, error) / count)
        snr_db = decibels((prompt / count) ** 2 / max(float(power(error).mean()), 1e-38))
        middle = self._lock.first + shift + self._lock.period * (count - 1) / 2
        return middle, self._lock.offset + slope / self._lock.period, snr_db

    def _read(self, shift: float) -> Samples:
        return matched_filter(self._baseband, self._positions + shift, self._samples_per_symbol)


def _moving_sum(values: Samples) -> Samples:
    return np.convolve(values, np.ones(_TRACKING_SYMBOLS + 1, np.float32), "same")


def _decide(received: Samples) -> NDArray[np.int8]:
    """Follow the carrier phase on the squared symbols. The preamble settles the sign."""
    phase = np.unwrap(np.angle(_moving_sum(received**2))) / 2
    aligned = (received * phasor(-phase / (2 * np.pi))).real
    sign = np.sign(aligned[: len(PREAMBLE)] @ PREAMBLE)
    decided = np.where(sign * aligned > 0, 1, -1).astype(np.int8)
    decided[: len(PREAMBLE)] = PREAMBLE
    return decided
