"""Follow a frame's carrier, to give each symbol a value that grows with the odds of a +1."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from testbed.dsp.kernels import Complexes, Floats, Samples, padded, power
from testbed.link.coding import Coding, Signs

_TINY = 1e-100
"""Keeps a direction defined where a sum is exactly 0, or exactly on the negative axis."""
_PULSE_SYMBOLS, _PULSE = 16, 2.5
"""A pulse is a span of _PULSE_SYMBOLS with _PULSE times the lower quartile of such spans' power."""


def moving_sum(values: NDArray[Any], span: int) -> NDArray[Any]:
    """The sum of each value and its `span` nearest neighbours. `span` must be even."""
    wide = np.result_type(values, float)
    totals = padded(values, span // 2 + 1)[:-1].cumsum(dtype=wide)
    return np.asarray(totals[span + 1 :] - totals[: len(values)])


def by_squares(received: Samples, coding: Coding) -> Floats:
    """Soft values for a plain frame, which has no pilots. The preamble settles their sign.

    The carrier lies at half the phase of the squared symbols' sum s, and so does s + |s|. That
    turns by half a cycle whenever s passes the negative axis, which `flips` undoes.
    """
    squares = moving_sum(received**2, coding.tracking_symbols)
    carrier = _unit(squares + (abs(squares) + 1j * _TINY))
    flips = np.ones(len(received))
    flips[1:] = np.copysign(1.0, (carrier[1:] * carrier[:-1].conj()).real).cumprod()
    aligned = (received * carrier.conj()).real * flips
    return np.asarray(np.sign(aligned[: len(coding.preamble)] @ coding.preamble) * aligned)


def by_pilots(received: NDArray[Any], known: Signs, coding: Coding) -> tuple[Floats, Floats]:
    """Soft values and weights for a coded frame, whose squares would be mostly noise.

    A value is Re(z conj(g)) over the noise around it, which is in proportion to its log odds.
    """

    def smoothed(values: NDArray[Any]) -> NDArray[Any]:
        span = 2 * coding.tracking_symbols
        return moving_sum(moving_sum(values, span), span)

    pilots = known * _weights(power(received.astype(complex)))
    gains = smoothed(received * pilots) / (smoothed(abs(pilots)) + _TINY)
    aligned = (received * gains.conj()).real
    weights = _weights(power(received - gains * np.sign(aligned)))
    return aligned * weights, weights


def _weights(levels: Floats) -> Floats:
    """Each symbol's weight: 1, or less where the local level stands out, as under a pulse."""
    local = moving_sum(levels, _PULSE_SYMBOLS) + _TINY
    usual = np.partition(local, len(local) // 4)[len(local) // 4]
    return np.asarray(np.where(local > _PULSE * usual, usual / local, 1.0))


def _unit(values: Complexes) -> Complexes:
    return np.asarray(values * (1 / (abs(values) + _TINY)))
