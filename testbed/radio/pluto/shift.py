"""Move the signal away from DC, where the Pluto's tracking loops would eat it."""

import numpy as np

from testbed.dsp import SINC_REACH, Samples, phasor, resampler, windowed_sinc

_BANDWIDTH = 0.82
"""Of the air's rate. The board's DC lies at the band's very edge, and must be filtered out."""


class Shifter:
    """Between the air's samples and the board's, which are `factor` times as many.

    The board is tuned half the air's rate below the carrier. Blocks hold an even number of the
    air's samples, so each begins at the same phase of the shift.
    """

    def __init__(self, factor: int, block_samples: int) -> None:
        self._factor = factor
        self.shift = 0.5 if factor > 1 else 0.0
        """In cycles per sample of the air."""
        self._up = phasor(np.arange(block_samples * factor) * (self.shift / factor))
        self._down = self._up.conj()
        reach = int(SINC_REACH / _BANDWIDTH) * factor if factor > 1 else 0
        taps = windowed_sinc(np.arange(-reach, reach + 1) * (_BANDWIDTH / factor))
        self._taps = (taps / taps.sum()).astype(np.complex64)
        self._history = np.zeros(2 * reach, np.complex64)

    def to_air(self, block: Samples) -> Samples:
        """Shift down, filter and decimate the next received block."""
        joined = np.concatenate([self._history, block * self._down])
        self._history = joined[len(block) :]
        out = np.zeros(len(block) // self._factor, np.complex64)
        for phase in range(self._factor):
            taps = self._taps[phase :: self._factor]
            out += np.correlate(joined[phase :: self._factor], taps)[: len(out)]
        return out

    def upsample(self, burst: Samples, position: float) -> tuple[int, Samples]:
        """A burst due at `position`, in the air's samples, as the board's index and samples."""
        first = int(np.floor((position - SINC_REACH) * self._factor))
        indices = first + np.arange((len(burst) + 2 * SINC_REACH) * self._factor)
        return first, resampler(1.0).at(burst, indices / self._factor - position)

    def to_board(self, block: Samples) -> Samples:
        """Shift up the next block to be sent."""
        return block * self._up
