"""The terms of the model. Each gives its columns and its prior, and says when it is needed."""

from functools import lru_cache

import numpy as np

from testbed.dsp.kernels import Complexes, Floats, Mask, energy, padded, power, windows
from testbed.dsp.pulse import delay_slope, raised_cosine, root_raised_cosine
from testbed.fit.codebooks import middles
from testbed.fit.model import MARGIN, Model, Observation
from testbed.fit.solve import Solution, Term

REACH = 7
LAGS = np.arange(REACH, -REACH - 1, -1.0)
"""The symbols that one raised cosine reaches."""
STRONG, PROMISING = 20.0, 6.0
"""Strengths that earn a delay and a drift. The lower holds while leakage still swells the noise."""
OFFSET_VARIANCE = 0.3**2
"""The prior on a delay in symbols, and on a drift in cycles."""
ECHO_SHAPES, MOST_ECHOING, MOST_USED_SHARE = 5, 16, 0.85
ECHO_SHARE, ECHO_DEVIATIONS = 0.15, 3.0
"""Echoes must explain this share of the misfit, and this much more than chance does."""
HARMLESS_RISE = 4.0
"""Echoes that raise a known noise by less than this cost too little to be worth fitting."""
BEND_REACH, BEND_STEPS, FILTER_REACH = 4, 3, 2
LOSS_AT_PEAK, COMPRESSION_VARIANCE = 0.11, 6.0
"""Compression's coefficient is 1 for a loss of 1 dB at the highest peak, and 2.6 for 3 dB."""
COMPRESSIBLE = 1000.0
"""With strengths that sum to less, products of compression stay far under any threshold."""


def gain_term(seen: Observation, model: Model) -> Term:
    """g_i w_i, where w_i[k] = exp(2 pi j d_i t_k) sum_m s_i[m] rc(k - m - tau_i)."""
    waves, strong = seen.lagged[:, REACH].astype(complex), model.strong
    waves[strong] = _shaped(seen, model, strong, _pulses(seen, model, strong))[:, 0]
    return Term(_with_any_phase(waves))


def dc_term(seen: Observation) -> Term:
    """The receiver's DC."""
    return Term(_with_any_phase(seen.dc_shape))


def offset_term(seen: Observation, model: Model, which: Mask) -> Term:
    """Gauss-Newton: g_i dw_i/dtau_i and g_i dw_i/dd_i, whose coefficients are steps in the two."""
    slopes = delay_slope(LAGS - model.offsets[which, :1, None], seen.rolloff)
    columns = _shaped(seen, model, which, np.hstack([slopes, _pulses(seen, model, which)]))
    columns[:, 1] *= 2j * np.pi * _times(seen, which)
    columns = (columns * model.gains[which, None, None]).reshape(-1, len(seen.received))
    return Term(columns, model.noise / 2 / OFFSET_VARIANCE, -model.offsets[which].ravel())


def echo_term(seen: Observation, model: Model) -> Term:
    """Five more pulse shapes for a node, with gains of their own."""
    echoing = model.echo_powers > 0
    stiffness = (model.noise / model.echo_powers[echoing]).repeat(2 * ECHO_SHAPES)
    return Term(_with_any_phase(_echoes(seen, model, echoing)), stiffness)


def may_echo(seen: Observation, model: Model) -> Mask:
    """The strongest nodes, as many as there are symbols for."""
    room = MOST_USED_SHARE * seen.book.ack_symbols - seen.book.receivers - model.strong.sum()
    ranks = np.argsort(-power(model.gains) * model.strong).argsort()
    return np.asarray(model.strong & (ranks < min(room // ECHO_SHAPES, MOST_ECHOING)))


def shows_echoes(seen: Observation, model: Model, solution: Solution) -> bool:
    """A score test: does the misfit lie along the echo shapes of the m strongest, for some m?"""
    if model.noise <= HARMLESS_RISE * seen.quiet_noise or model.strong.all():
        return False  # If every node is strong, there is nothing left for an echo to hide.
    chosen, misfit = may_echo(seen, model), solution.misfit
    shapes = solution.whitener(_echoes(seen, model, chosen))
    # In noise alone, each shape's score is exponential with a mean of 1.
    scores = power(shapes @ misfit.conj()) / power(shapes).sum(axis=2) / power(misfit).mean()
    totals = scores.sum(axis=1)[np.argsort(-power(model.gains[chosen]))].cumsum()
    chance = ECHO_SHAPES * np.arange(1, len(totals) + 1)
    needed = np.maximum(ECHO_DEVIATIONS * np.sqrt(chance), ECHO_SHARE * len(misfit))
    return bool((totals > chance + needed).any())


def could_mix(seen: Observation, model: Model) -> bool:
    """Whether compression could make another row of strong ones. With BPSK that takes three."""
    strengths = model.strengths[model.strengths > STRONG]
    fewest = 2 if np.iscomplexobj(seen.book.rows) else 3
    return len(strengths) >= fewest and bool(strengths.sum() > COMPRESSIBLE)


def compression_term(seen: Observation, model: Model, solution: Solution) -> tuple[Term, float]:
    """What y |y|^2 adds to the strong ACKs' waveform y. Also returns its energy.

    The column leaves out what a gain or a filter could do as well.
    """
    # The other rows are fitted to noise, and a column that held them would shrink them.
    sure = solution.coefficients.copy()
    sure[solution.layout["gain"]] *= (model.strengths > STRONG).repeat(2)
    sure[solution.layout["dc"]] = 0
    symbols, taps = sure @ solution.columns, bend_taps(seen.rolloff)
    waveform = taps @ windows(padded(symbols, BEND_REACH), len(symbols))
    bent = waveform * power(waveform) * (LOSS_AT_PEAK / BEND_STEPS / power(waveform).max())
    change = np.sum([np.convolve(bent[n], taps[n], "same") for n in range(BEND_STEPS)], axis=0)
    bend = change - symbols * np.vdot(symbols, change) / energy(symbols)
    shifted = windows(padded(symbols, FILTER_REACH), len(symbols))
    bend -= shifted.conj() @ bend / energy(symbols) @ shifted
    return Term(_with_any_phase(bend), model.noise / 2 / COMPRESSION_VARIANCE), energy(change)


@lru_cache(maxsize=4)
def bend_taps(rolloff: float) -> Floats:
    """(BEND_STEPS, taps): the transmitted pulse, at each step between two symbols."""
    steps = np.arange(BEND_STEPS)[:, None] / BEND_STEPS
    return root_raised_cosine(np.arange(BEND_REACH, -BEND_REACH - 1, -1) + steps, rolloff)


@lru_cache(maxsize=4)
def echo_taps(rolloff: float) -> Floats:
    """(ECHO_SHAPES, lags): the Karhunen-Loeve basis of echoes, each at the root of its share.

    Their power is taken to fall by e in 0.3 symbol before the main path, and in 0.5 after it.
    """
    delays = np.linspace(-2, 3, 101)[:, None]
    taps = raised_cosine(LAGS - delays, rolloff) * (LAGS != 0)
    covariance = taps.T @ (taps * np.exp(-abs(delays) / np.where(delays < 0, 0.3, 0.5)))
    powers, shapes = np.linalg.eigh(covariance)
    return np.asarray(shapes * np.sqrt(abs(powers) / powers.sum())).T[-ECHO_SHAPES:]


def _echoes(seen: Observation, model: Model, which: Mask) -> Complexes:
    """(M, ECHO_SHAPES, K). Each is orthogonal to the main path, and so takes none of its gain."""
    main, taps = _pulses(seen, model, which), echo_taps(seen.rolloff)
    overlap = taps @ main.swapaxes(1, 2) / (main**2).sum(axis=2, keepdims=True)
    return _shaped(seen, model, which, taps - overlap * main)


def _pulses(seen: Observation, model: Model, which: Mask) -> Floats:
    """(M, 1, lags): rc(lag - tau_i)."""
    return raised_cosine(LAGS - model.offsets[which, :1, None], seen.rolloff)


def _shaped(seen: Observation, model: Model, which: Mask, taps: Floats) -> Complexes:
    """(M, F, K): those nodes' symbols through each of their (M, F, lags) filters, as they drift."""
    # Each symbol turns by the same step, and a running product costs a tenth of an exponential.
    drifts, turns = model.offsets[which, 1], np.empty((len(taps), len(seen.received)), complex)
    turns[:] = np.exp(2j * np.pi * drifts / seen.book.ack_symbols)[:, None]
    turns[:, 0] = np.exp(2j * np.pi * drifts * _times(seen, which)[:, 0])
    return np.asarray(taps @ seen.lagged[which] * turns.cumprod(axis=1)[:, None])


def _times(seen: Observation, which: Mask) -> Floats:
    """(M, K): t_k, in lengths of the ACK."""
    numbers = np.arange(len(seen.received)) - MARGIN
    return np.asarray((numbers - middles(seen.book)[which, None]) / seen.book.ack_symbols)


def _with_any_phase(shapes: Complexes) -> Complexes:
    """Each of the (..., K) shapes and j times it, so that two coefficients are one complex gain."""
    return np.stack([shapes, 1j * shapes], axis=-2).reshape(-1, shapes.shape[-1])
