"""What one node's known symbols show of its link, in one reply."""

import math
from dataclasses import dataclass

import numpy as np

from testbed.dsp.kernels import Floats, Samples, energy, phasor
from testbed.dsp.pulse import ROLLOFF, raised_cosine
from testbed.experiments.probe import CYCLE_SYMBOLS, CYCLES, PAUSE_SYMBOLS, TURN_SYMBOLS

_REACH_SYMBOLS = 4
"""Pulses and filters have died down this far to each side of a symbol."""
_LAGS = np.arange(-_REACH_SYMBOLS, _REACH_SYMBOLS + 1)
_DELAYS_SYMBOLS = np.linspace(-1, 1, 2001)
_PULSES = raised_cosine(_LAGS - _DELAYS_SYMBOLS[:, None], ROLLOFF)
"""(delays, lags): what a link with perfect filters gives, at each of those delays."""
_PULSE_ENERGIES = (_PULSES**2).sum(axis=1)


@dataclass(frozen=True, eq=False)
class Fitted:
    """Powers are against that of the node's symbols as they arrive."""

    noise: float
    """What the pauses hold, against the symbols as they would be if they came on time."""
    error: float
    """What the turns hold beyond that, and beyond the filters' share."""
    filtering: float
    """What the filters and echoes add to neighbouring symbols."""
    late_symbols: float
    cycles_a_symbol: float
    """The carrier's offset."""
    phases_cycles: Floats
    """(CYCLES,): each turn's phase, without that offset."""


def fit_reply(received: Samples, sent: Samples) -> Fitted:
    """Fit r[n] = exp(j phase[n]) sum_k h[k] s[n - k] to the (REPLY_SYMBOLS,) of both.

    The phase is a line, plus a constant for each turn. It and the taps h are fitted by least
    squares in turn, and twice, since each disturbs the first estimate of the other.
    """
    pauses = received.reshape(2 * CYCLES, -1)[:, TURN_SYMBOLS:]
    quiet = pauses[:, _REACH_SYMBOLS : PAUSE_SYMBOLS - _REACH_SYMBOLS].astype(complex)
    numbers = np.flatnonzero(sent).reshape(CYCLES, TURN_SYMBOLS)
    seen = received[numbers] - quiet.mean()
    shifted = np.stack([np.roll(sent, lag)[numbers].ravel() for lag in _LAGS], axis=1)

    expected = sent[numbers]
    slope = np.polyfit(CYCLE_SYMBOLS * np.arange(CYCLES), _phases_cycles(seen, expected), 1)[0]
    seen = seen * phasor(-slope * numbers)
    for _ in range(2):
        phases_cycles = _phases_cycles(seen, expected)
        steady = (seen * phasor(-phases_cycles)[:, None]).ravel()
        taps = np.linalg.lstsq(shifted.astype(complex), steady, rcond=None)[0]
        expected = (shifted @ taps).reshape(seen.shape)

    # Each real number that is fitted takes half of one symbol's error with it.
    left = energy(steady - expected.ravel()) / (seen.size - len(_LAGS) - CYCLES / 2)
    matches = abs(_PULSES @ taps) ** 2 / _PULSE_ENERGIES
    best = int(matches.argmax())
    power = float(matches[best]) or math.inf
    noise_in_taps = (len(_LAGS) - 1.5) * left / seen.size
    return Fitted(
        noise=float(quiet.var() * _PULSE_ENERGIES[best]) / power,
        error=(left - float(quiet.var())) / power,
        filtering=(energy(taps) - float(matches[best]) - noise_in_taps) / power,
        late_symbols=float(_DELAYS_SYMBOLS[best]),
        cycles_a_symbol=float(slope),
        phases_cycles=phases_cycles,
    )


def _phases_cycles(seen: Samples, expected: Samples) -> Floats:
    """Of each row, unwrapped."""
    turns = (seen * expected.conj()).sum(axis=1, dtype=complex)
    return np.asarray(np.unwrap(np.angle(turns)) / math.tau)
