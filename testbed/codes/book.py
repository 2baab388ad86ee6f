"""A code in its on-air form: repeated, permuted and covered."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, wraps
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import ArrayLike, NDArray

from testbed.arguments import vector, whole
from testbed.codes.constellations import bits_per_symbol, map_bits
from testbed.codes.keystream import permutation, signs
from testbed.errors import InputError

MAX_ACK_SYMBOLS = 32_768
MAX_COVER = 2**64 - 1
MAX_RECEIVERS = 511
UNNAMED = "unnamed"
_MAX_TABLE_SYMBOLS = 2**22
_LEAST_DEFAULT_SYMBOLS = 128
Fact = TypeVar("Fact")


@dataclass(frozen=True)
class Layout:
    """How codewords go on the air.

    An ACK has `symbols_each` for every receiver by default. If `slots`, columns stay in order
    and a zero is silence. Otherwise bits go, in their permuted order, onto the `constellation`.
    """

    symbols_each: int = 4
    slots: bool = False
    constellation: str = "BPSK"

    def default_symbols(self, receivers: int) -> int:
        """The length of an ACK, unless one is asked for."""
        return max(_LEAST_DEFAULT_SYMBOLS, self.symbols_each * receivers)


@dataclass(frozen=True, eq=False)
class Codebook:
    """What each of N receivers sends. Identifier i takes row i - 1.

    `codewords` is (N, V) bits. They are repeated to fill an ACK of L symbols, in a fixed
    pseudorandom order: bit k on air is column `columns[k]`. For BPSK the (N, L) `rows` are

        rows[i, k] = 2 codewords[i, columns[k]] - 1

    The arrays are read-only. Bits and signs are 64-bit integers, so their products do not overflow.

    >>> book = Codebook.from_codewords([[1, 1, 0], [1, 0, 1]], ack_symbols=6)
    >>> book.receivers, book.ack_symbols, book.rows.sum(axis=1).tolist()
    (2, 6, [2, 2])
    """

    code: str
    codewords: NDArray[np.int64]
    columns: NDArray[np.intp]
    rows: NDArray[Any]

    def __post_init__(self) -> None:
        for name in ("codewords", "columns", "rows"):
            given = np.asarray(getattr(self, name))
            own = given.astype(np.int64 if given.dtype.kind in "biu" else given.dtype, order="C")
            own.setflags(write=False)
            object.__setattr__(self, name, own)

    @staticmethod
    def from_codewords(codewords: ArrayLike, ack_symbols: int | None = None) -> "Codebook":
        """The codebook of (N, V) bits. `ack_symbols` is as for `codebook`."""
        return lay_out(UNNAMED, checked_bits(codewords, "the codewords"), Layout(), ack_symbols)

    @property
    def receivers(self) -> int:
        """N, the number of rows."""
        return len(self.rows)

    @property
    def ack_symbols(self) -> int:
        """L, the length of an ACK."""
        return int(self.rows.shape[1])

    @cached_property
    def checksum(self) -> int:
        """Lets a node and the basestation see that they mean the same codebook."""
        form = f"{self.codewords.shape} {self.rows.shape} {len(self.columns)}".encode()
        return zlib.crc32(form + (self.codewords != 0).tobytes() + (self.rows != 0).tobytes())

    def cover(self, cover: int) -> NDArray[np.int64]:
        """The (L,) pseudorandom signs that multiply every row. Each frame has its own."""
        return signs("cover", checked_cover(cover), self.ack_symbols).astype(np.int64)

    def symbols(self, cover: int) -> NDArray[Any]:
        """The (N, L) symbols as they are sent."""
        return np.asarray(self.rows * self.cover(cover), self.rows.dtype)

    def fold(self, received: NDArray[Any], cover: int) -> NDArray[np.float64]:
        """From (L,) BPSK or QPSK symbols at phase 0 to the (V,) mean level of each column."""
        if (symbols := vector(received)).shape != (self.ack_symbols,):
            raise InputError(f"fold() takes {self.ack_symbols} symbols, not {symbols.shape}.")
        uncovered = symbols * self.cover(cover)
        levels = uncovered.real
        if np.iscomplexobj(self.rows):
            levels = np.sqrt(2) * np.stack([uncovered.real, uncovered.imag], axis=-1).ravel()
        return np.asarray(np.bincount(self.columns, levels) / np.bincount(self.columns))


def kept_with_book(find: Callable[[Codebook], Fact]) -> Callable[[Codebook], Fact]:
    """Remember what a function makes of each codebook, for just as long as that codebook lives."""
    known: WeakKeyDictionary[Codebook, Fact] = WeakKeyDictionary()

    @wraps(find)
    def recall(book: Codebook) -> Fact:
        if book not in known:
            known[book] = find(book)
        return known[book]

    return recall


def checked_cover(cover: object) -> int:
    """The number of a cover, or an InputError."""
    if not 0 <= (number := whole("cover", cover)) <= MAX_COVER:
        raise InputError(f"cover {number} is out of range. Use 0 to {MAX_COVER}.", "cover")
    return number


def require_book(book: object) -> Codebook:
    """Return a user's argument if it is a Codebook, or else raise InputError."""
    if not isinstance(book, Codebook):
        raise InputError(
            f"a Codebook is needed, not {type(book).__name__}. Make one with testbed.codebook, or "
            "with testbed.Codebook.from_codewords."
        )
    return book


def checked_bits(codewords: ArrayLike, what: str) -> NDArray[np.uint8]:
    """A copy of (N, V) bits, or an InputError about `what`."""
    try:
        bits = np.array(codewords)
    except ValueError:
        raise InputError(f"{what} differ in length. Give them all the same.", "code") from None
    if bits.ndim != 2 or not bits.size or len(bits) > MAX_RECEIVERS:
        raise InputError(
            f"{what} have the shape {bits.shape}. Give one row of bits for each of 1 to "
            f"{MAX_RECEIVERS} receivers.",
            "code",
        )
    if bits.dtype.kind not in "biuf" or not np.isin(bits, (0, 1)).all():
        raise InputError(f"{what} must be 0 and 1 alone. For signs, give `signs > 0`.", "code")
    return np.ascontiguousarray(bits, np.uint8)


def lay_out(
    code: str, words: NDArray[np.uint8], layout: Layout, ack_symbols: int | None
) -> Codebook:
    """The codebook whose ACK is the fewest whole codewords that fill `ack_symbols`."""
    (receivers, width), per_symbol = words.shape, bits_per_symbol(layout.constellation)
    usual = layout.default_symbols(receivers)
    wanted = usual if ack_symbols is None else whole("ack_symbols", ack_symbols)
    room_bits = min(MAX_ACK_SYMBOLS, _MAX_TABLE_SYMBOLS // receivers) * per_symbol
    if width > room_bits:
        message = f"codewords of {width} bits are too long. Keep them to {room_bits}."
        raise InputError(message, "code")
    longest = _divide_up(room_bits // width * width, per_symbol)
    if wanted not in range(1, longest + 1):
        message = f"an ACK of {wanted} symbols is out of range for this code. Use 1 to {longest}."
        raise InputError(message, "ack_symbols")
    repeats = _divide_up((wanted - 1) * per_symbol + 1, width)
    bits = _divide_up(repeats * width, per_symbol) * per_symbol
    columns = np.arange(bits) // repeats if layout.slots else permutation(bits) % width
    return Codebook(code, words.astype(np.int64), columns, _symbols(words[:, columns], layout))


def _symbols(bits: NDArray[np.uint8], layout: Layout) -> NDArray[Any]:
    if layout.slots:
        return bits
    if layout.constellation == "BPSK":
        return 2 * bits.astype(np.int8) - 1
    points = map_bits(bits, layout.constellation)
    return np.asarray(points / np.sqrt(np.mean(abs(points) ** 2)), np.complex64)


def _divide_up(count: int, size: int) -> int:
    return -(-count // size)
