"""A short linear equaliser for a frame that echoes have smeared, which follows them as they move.

Its taps are half a symbol apart, so it also takes out any error of timing (Proakis and Salehi,
Digital Communications, sections 9.4 and 10.4). BPSK is real, so I and Q each get real taps of their
own: where echoes cancel a frequency, its mirror image still has the same symbols.
"""

import numpy as np
from numpy.typing import NDArray

from testbed.dsp.kernels import Floats, Samples, windows

LOOKS_PER_SYMBOL = 2
REACH_SYMBOLS = 3
_STEP_SYMBOLS, _FIRST_SYMBOLS = 32, 128
_MEMORY = 0.6
"""The forgetting factor of each step. It remembers about 80 symbols, or three for each tap."""
_LOADING = 1e-4
"""Diagonal loading. Half-symbol samples are nearly dependent, so without it the taps would grow."""


def equalise(looks: Samples, known: NDArray[np.int8]) -> Floats:
    """Each symbol's value. It learns from those that are `known`, and from its own decisions.

    `looks` are the matched filter's output twice a symbol, with the reach to spare each side.
    """
    taps = 2 * (2 * REACH_SYMBOLS * LOOKS_PER_SYMBOL + 1)
    rows = windows(looks.astype(complex).view(float), taps)[:: 2 * LOOKS_PER_SYMBOL]
    values = np.zeros(len(known))
    normal, pull, weights = np.zeros((taps, taps)), np.zeros(taps), np.zeros(taps)
    for first in range(0, len(known), _STEP_SYMBOLS):
        step = slice(first, first + _STEP_SYMBOLS)
        seen = rows[step].copy()
        decided = np.where(known[step], known[step], np.sign(seen @ weights))
        kept = _MEMORY if first >= _FIRST_SYMBOLS else 1.0
        normal, pull = kept * normal + seen.T @ seen, kept * pull + decided @ seen
        loading = np.eye(taps) * (_LOADING * normal.trace() / taps + 1e-300)
        values[step] = seen @ weights if first >= _FIRST_SYMBOLS else decided
        weights = np.linalg.solve(normal + loading, pull)
    return values
