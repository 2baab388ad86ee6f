"""The sum of many nodes' symbols, each on its own carrier and with its own small delay.

A pulse p that is late by a small d is, by Taylor's series,

    p(t - d) = p(t) - d p'(t) + d^2 p''(t) / 2

So the nodes are summed at the symbol rate into three *streams*, weighted by 1, d and d^2, and only
those three are shaped. With |d| up to an eighth of a symbol, the rest is 50 dB down.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from testbed.dsp.kernels import Floats, Samples, cut, phasor, power, windows
from testbed.dsp.pulse import REACH_SYMBOLS, ROLLOFF, raised_cosine, root_raised_cosine
from testbed.fast.carriers import KNOT_SYMBOLS, Doubles
from testbed.sim.paths import FILTER_DELAYS_SYMBOLS, filter_of_size

TERMS = 3
DELAY_STEPS = 4
"""A delay is split into whole steps, so many to a symbol, and the small rest."""
FILTERED_REACH_SYMBOLS = 5
"""Of the pulse after the matched filter, which falls much faster than the one that is sent."""
_SYMBOLS_AT_ONCE = 1 << 18
"""Of all the nodes that `spread` takes in one step, which bounds its memory."""


class Burst(NamedTuple):
    """How one node's symbols arrive. As a row of numbers, it is what `Mixer.mix` takes."""

    carrier: int
    """Its row among the carriers."""
    amplitude: float
    cycles: float
    cycles_a_symbol: float
    """The carrier that it sends on, from the first symbol of the ACK."""
    rest: float
    bend: float
    """The real and imaginary parts of d."""
    jitter_cycles: float
    jitter_at: int
    """Where its own jitter begins, in the series that all share."""
    limit: float
    """Its transmitter's full scale, in symbols' units."""


class Mixer:
    """`testbed.fast.compiled` has the same, as kernels."""

    def mix(
        self,
        symbols: Samples,
        bursts: Doubles,
        first: int,
        carriers: Doubles,
        first_knot: float,
        jitter: NDArray[np.float32],
        common_cycles: NDArray[np.float32],
    ) -> Samples:
        """The (L, 3) streams of the (M, L) `symbols`, which begin `first` symbols into the bursts.

        A burst's own first symbol lies at `first_knot` of the `carriers`. `common_cycles` is the
        basestation's jitter, and `jitter` a series with an RMS of 1.
        """
        turned = _turned(symbols, bursts, first, carriers, first_knot, jitter, common_cycles)
        return np.asarray(turned.T @ _weights(bursts), np.complex64)

    def spread(self, gains: Samples, symbols: Samples, bursts: Doubles, *timing: Any) -> Samples:
        """(antennas, L, 3): `mix` for each antenna, with the (M, antennas) `gains` on top."""
        count, antennas = symbols.shape[1], gains.shape[1]
        streams = np.zeros((TERMS * antennas, count), np.complex64)
        at_once = max(_SYMBOLS_AT_ONCE // count, 1)
        for rows in (slice(at, at + at_once) for at in range(0, len(bursts), at_once)):
            weights = gains[rows, None] * _weights(bursts[rows])[..., None].astype(np.complex64)
            turned = _turned(symbols[rows], bursts[rows], *timing).astype(np.complex64)
            streams += weights.reshape(len(turned), -1).T @ turned
        return streams.reshape(TERMS, antennas, count).transpose(1, 2, 0)

    def shape(self, streams: Samples, taps: NDArray[np.float32], first: int, count: int) -> Samples:
        """So many symbols of the (3, lags, P) `taps`, with the streams `first` symbols in."""
        lags = taps.shape[1]
        padded = cut(streams.T, -first - lags // 2, count + lags - 1)
        return np.asarray((windows(padded, lags) @ taps).sum(axis=0)).ravel()

    def crests(self, symbols: Samples) -> Floats:
        """For each row, its power where its energy is: sum |x|^4 / sum |x|^2."""
        powers = power(symbols).astype(float)
        return np.asarray(np.square(powers).sum(axis=1) / (powers.sum(axis=1) + 1e-300))


def _turned(
    symbols: Samples,
    bursts: Doubles,
    first: int,
    carriers: Doubles,
    first_knot: float,
    jitter: NDArray[np.float32],
    common_cycles: NDArray[np.float32],
) -> Samples:
    """Each row as it is sent, and then turned by both radios' oscillators."""
    burst = Burst(*bursts.T[..., None])
    numbers = first + np.arange(symbols.shape[1])
    own = phasor(burst.cycles + burst.cycles_a_symbol * numbers)
    sent = symbols * own
    sent = sent.view(np.float32).clip(-burst.limit, burst.limit).view(complex)
    knots, shares = np.divmod(first_knot + numbers / KNOT_SYMBOLS, 1)
    before, after = (carriers[bursts[:, :1].astype(int), knots.astype(int) + n] for n in (0, 1))
    cycles = burst.jitter_cycles * jitter[np.asarray(burst.jitter_at, int) + numbers]
    cycles += common_cycles[numbers] - (before + shares * (after - before))
    return np.asarray(sent * phasor(cycles))


def _weights(bursts: Doubles) -> NDArray[np.complex128]:
    """(M, 3): each burst's share in the three streams."""
    burst = Burst(*bursts.T[..., None])
    delays = burst.rest + 1j * np.asarray(burst.bend)
    return np.asarray(burst.amplitude * np.asarray(delays) ** np.arange(TERMS))


@lru_cache(maxsize=64)
def pulse_taps(step: int, filter_size: float, per_symbol: int) -> NDArray[np.float32]:
    """(3, lags, per_symbol): the series' pulses, so many steps late, through both radios' filters.

    With `per_symbol` at 1 they have also been through the matched filter.
    """
    pulse: Callable[[Floats, float], Floats] = root_raised_cosine
    reach = REACH_SYMBOLS
    if per_symbol == 1:
        pulse, reach = raised_cosine, FILTERED_REACH_SYMBOLS
    lags = np.arange(reach, -reach - 1, -1)[:, None] + np.arange(per_symbol) / per_symbol
    times = lags[..., None] - step / DELAY_STEPS - FILTER_DELAYS_SYMBOLS
    small = 1e-3
    early, on_time, late = (
        pulse(times - delay, ROLLOFF) @ filter_of_size(filter_size) for delay in (-small, 0, small)
    )
    terms = on_time, (late - early) / (2 * small), (late - 2 * on_time + early) / (2 * small**2)
    return np.array(terms, np.float32)
