"""What the fit knows of a codebook beforehand, and which ones it can read."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from testbed.codes import Codebook
from testbed.codes.book import Layout, kept_with_book
from testbed.dsp.kernels import Complexes, Floats, power
from testbed.errors import InputError

_MIN_SYMBOLS = 12
_SPARE_SYMBOLS = 8
_MAX_CONDITION = 1e6
"""Rows whose Gram matrix is worse than this cannot be told apart in single precision."""
_LARGE_RECEIVERS, _ROOMY_SYMBOLS_EACH = 100, 4


@dataclass(frozen=True, eq=False)
class Leverage:
    """When gain i is sum_k w[i, k] z[k].

    `variance` (N,) is sum_k |w|^2. `shares` (N, L) is |w|^2 over that, and `squares` is w^2 over
    that. `symbols` (N,) is the effective number of symbols, 1 / sum_k shares^2.
    """

    variance: Floats
    shares: Floats
    squares: Floats | Complexes
    symbols: Floats

    @staticmethod
    def of(weights: NDArray[Any]) -> "Leverage":
        """From the (N, L) weights w."""
        variance = power(weights).sum(axis=1)
        shares, squares = power(weights) / variance[:, None], weights**2 / variance[:, None]
        return Leverage(variance, shares, squares, 1 / (shares**2).sum(axis=1))


@kept_with_book
def middles(book: Codebook) -> Floats:
    """(N,) the symbol in the middle of what each node sends. Slotted turns have their own."""
    return np.asarray((book.rows != 0) @ np.arange(book.ack_symbols) / (book.rows != 0).sum(axis=1))


@kept_with_book
def plain_leverage(book: Codebook) -> Leverage:
    """In white noise, with no node refitted."""
    return Leverage.of(np.linalg.solve(_gram(book), book.rows).conj())


@kept_with_book
def is_roomy_and_orthogonal(book: Codebook) -> bool:
    """Whether it is like a Walsh code, with no silence and with symbols to spare."""
    count, length = book.rows.shape
    is_orthogonal = np.array_equal(_gram(book), length * np.eye(count)) and book.rows.all()
    return bool(is_orthogonal) and length >= _ROOMY_SYMBOLS_EACH * count


def is_large_and_orthogonal(book: Codebook) -> bool:
    """Whether it is like a Walsh code, and so large that each variance is near its mean."""
    return book.receivers >= _LARGE_RECEIVERS and is_roomy_and_orthogonal(book)


def require_fittable(book: Codebook) -> None:
    """Raise InputError unless the joint fit can read that codebook."""
    if why := why_unfittable(book):
        raise InputError(*why)


@kept_with_book
def why_unfittable(book: Codebook) -> tuple[str, str] | None:
    """A message, and the option at fault. The fit takes four real numbers for each node."""
    eigenvalues = np.linalg.eigvalsh(_gram(book))
    if eigenvalues[0] * _MAX_CONDITION <= eigenvalues[-1]:
        return (
            f"the {book.receivers} codewords of the {book.code} code are linearly dependent, so "
            "the joint fit cannot tell them apart. Use fewer receivers, or a decoder of your own.",
            "decoder",
        )
    too_short = book.ack_symbols < 2 * book.receivers + _SPARE_SYMBOLS
    if too_short or plain_leverage(book).symbols.min() < _MIN_SYMBOLS:
        return (
            f"{book.ack_symbols} symbols leave no room to measure the noise under "
            f"{book.receivers} receivers of the {book.code} code. Use a longer ACK, such as "
            f"{_roomy_length(book)} symbols.",
            "ack_symbols",
        )
    return None


def _roomy_length(book: Codebook) -> int:
    """The symbols that each estimate draws on grow in proportion to the ACK."""
    stretch = 2 * _MIN_SYMBOLS / float(plain_leverage(book).symbols.min())
    return max(Layout().default_symbols(book.receivers), int(stretch * book.ack_symbols))


def _gram(book: Codebook) -> NDArray[Any]:
    rows = book.rows.astype(np.result_type(book.rows, np.float64))
    return np.asarray(rows @ rows.conj().T)
