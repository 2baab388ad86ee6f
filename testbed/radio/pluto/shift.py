"""Move the signal away from DC, where the Pluto's tracking loops would eat it."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from testbed.dsp.kernels import SINC_REACH, Samples, phasor, resampler, windowed_sinc, windows

_BANDWIDTH = 0.82
"""The filter's width over the air's rate. It must stop the board's DC, at the band's very edge."""
_ROW_SAMPLES = 32


@dataclass(frozen=True, eq=False)
class Burst:
    """Samples at their final scale, due at a TX position."""

    position: float
    samples: Samples


class Shifter:
    """Between the air's samples and the board's, which are `factor` times as many.

    The board is tuned half the air's rate below the carrier, or with `separate_los` its
    transmitter that far above. Blocks hold an even number of the air's samples, so each begins
    at the same phase of the shift.
    """

    def __init__(self, factor: int, block_samples: int, separate_los: bool = False) -> None:
        self._factor = factor
        self._block = block_samples
        self.rx_shift = 0.5 if factor > 1 else 0.0
        self.tx_shift = -self.rx_shift if separate_los else self.rx_shift
        """Where the carrier lies from each synthesiser, in cycles per sample of the air."""
        times = np.arange(block_samples * factor) / factor
        self._up, self._down = phasor(times * self.tx_shift), phasor(-times * self.rx_shift)
        reach = int(SINC_REACH / _BANDWIDTH) * factor if factor > 1 else 0
        taps = windowed_sinc(np.arange(-reach, reach + 1) * (_BANDWIDTH / factor))
        # As a banded matrix, the filter makes a row of outputs at a time: five times as fast.
        self._band = np.zeros((_ROW_SAMPLES * factor + 2 * reach, _ROW_SAMPLES), np.complex64)
        for column in range(_ROW_SAMPLES):
            self._band[column * factor :, column][: len(taps)] = taps / taps.sum()
        rows = math.ceil(block_samples / _ROW_SAMPLES)
        self._kept = 2 * reach
        self._line = np.zeros(self._kept + rows * _ROW_SAMPLES * factor, np.complex64)
        """The end of the last block, then this one, then zeros up to a whole row."""

    def to_air(self, block: Samples) -> Samples:
        """Shift down, filter and decimate the next received block."""
        line, kept = self._line, self._kept
        line[:kept] = line[len(block) : len(block) + kept]
        np.multiply(block, self._down, out=line[kept : kept + len(block)])
        rows = windows(line, len(self._band))[:: _ROW_SAMPLES * self._factor]
        return np.asarray((np.ascontiguousarray(rows) @ self._band).ravel()[: self._block])

    def to_board(self, first: int, bursts: Iterable[Burst]) -> Samples:
        """Interpolate and shift up what those bursts put into the block at TX position `first`."""
        block = np.zeros(len(self._up), np.complex64)
        for burst in bursts:
            begins = burst.position - first
            low = max(0, math.floor((begins - SINC_REACH) * self._factor))
            high = math.ceil((begins + len(burst.samples) + SINC_REACH) * self._factor)
            part = slice(low, max(low, min(high, len(block))))
            positions = np.arange(part.start, part.stop) / self._factor - begins
            block[part] += resampler(1.0).at(burst.samples, positions) * self._up[part]
        return block
