"""The reference's steps for a clean window, as compiled loops. Importing this loads Numba.

It takes the same passes and reads the same constants. A window that shows interference or echoes
is left to the reference.
"""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from testbed.codes import Codebook
from testbed.codes.book import kept_with_book
from testbed.codes.keystream import signs
from testbed.dsp.kernels import Complexes, Floats, Samples
from testbed.dsp.loops import Rails
from testbed.dsp.pulse import delay_slope, matched_kernel, raised_cosine
from testbed.fit import codebooks, terms
from testbed.fit.kernel.clean import fit_clean
from testbed.fit.result import Fit
from testbed.fit.whitening import Whitener
from testbed.link.window import AckWindow

_DELAY_STEPS = 1024
"""From -1 to 1 symbol. Straight lines between them are true to -115 dB."""
_ITERATED_RECEIVERS = 24
"""From about so many orthogonal rows on, iterating is quicker than factoring in every pass."""


class CleanFits(NamedTuple):
    """Of B windows. One that is not clean has NaN for its powers, and nothing else."""

    gains: Complexes
    """(B, N + 1), with DC last."""
    found: Floats
    """(B, 5, N): the statistics, their freedom, the gains' variances, the delays and the drifts."""
    sampled: Samples
    """(B, 2, L): the received symbols, and the residual."""
    powers: Floats
    """(B, 3): the noise, the model's error, and the compression."""


def fit(window: AckWindow, book: Codebook) -> Fit | None:
    """What `reference.fit` gives, or None if the window is not clean."""
    baseband = window.baseband() if window.offset_hz else window.samples
    fits = fit_many(baseband[None], [window.cover], window, book)
    gains, found, sampled, powers = (field[0] for field in fits)
    if math.isnan(powers[0]):
        return None
    (statistics, freedom, variances, delays, drifts), (received, residual) = found, sampled
    by_node = gains[:-1], delays, drifts, statistics, freedom, variances
    return Fit(*by_node, Whitener(), gains.item(-1), received, residual, *powers.tolist())


def fit_many(
    basebands: Samples, covers: Sequence[int], like: AckWindow, book: Codebook
) -> CleanFits:
    """For the (B, n) samples of windows that differ from `like` only in those, and in the cover."""
    windows, (count, length) = len(covers), book.rows.shape
    fits = CleanFits(
        np.zeros((windows, count + 1), complex),
        np.ones((windows, 5, count)),
        np.zeros((windows, 2, length), np.complex64),
        np.full((windows, 3), np.nan),
    )
    tables = _pulse_tables(like.samples_per_symbol, like.rolloff) + _book_tables(book)
    fit_with: Callable[..., None] = fit_clean  # mypy cannot follow the tuples into it.
    fit_with(
        basebands,
        np.array([signs("cover", cover, length) for cover in covers]),
        float(like.first_symbol),
        float(like.samples_per_symbol),
        -like.offset_hz / like.sample_rate_hz if like.offset_hz and like.sample_rate_hz else 0.0,
        float(like.noise_power or 0),
        *tables,
        *fits,
    )
    return fits


@lru_cache(maxsize=4)
def _pulse_tables(samples_per_symbol: float, rolloff: float) -> tuple[Rails, Rails, Rails, Rails]:
    times = terms.LAGS - np.linspace(-1, 1, _DELAY_STEPS + 1)[:, None]
    pulses = np.stack([raised_cosine(times, rolloff), delay_slope(times, rolloff)], axis=1)
    bend = terms.bend_taps(rolloff)
    return (
        matched_kernel(samples_per_symbol, rolloff).table,
        _single(pulses),
        _single(terms.echo_taps(rolloff)),
        _single(np.stack([bend, bend[:, ::-1]])),
    )


@kept_with_book
def _book_tables(book: Codebook) -> tuple[Rails, NDArray[np.float64], Rails, Rails, bool, bool]:
    rows, leverage = book.rows, codebooks.plain_leverage(book)
    rails = [rows.real, rows.imag] if np.iscomplexobj(rows) else [rows]
    return (
        _single(np.stack(rails, axis=1)),
        np.array([codebooks.middles(book), leverage.variance, leverage.symbols], float),
        _single(leverage.shares),
        _single(np.stack([leverage.squares.real, -leverage.squares.imag], axis=1)),
        book.receivers >= _ITERATED_RECEIVERS and codebooks.is_roomy_and_orthogonal(book),
        codebooks.is_large_and_orthogonal(book),
    )


def _single(values: NDArray[Any]) -> Rails:
    return np.ascontiguousarray(values, np.float32)
