"""A code in its on-air form: repeated, permuted and covered."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from testbed.codes import collision, walsh
from testbed.codes.keystream import permutation, signs
from testbed.errors import InputError, suggest

MAX_ACK_SYMBOLS = 32_768
MAX_COVER = 2**64 - 1
MAX_RECEIVERS = walsh.MAX_RECEIVERS
_MAX_TABLE_SYMBOLS = 2**22


@dataclass(frozen=True)
class Code:
    """A family of codewords. `number` stands for it in a frame's header."""

    number: int
    max_receivers: int
    codewords: Callable[[int], NDArray[np.uint8]]


CODES = {
    "collision": Code(1, collision.MAX_RECEIVERS, collision.codewords),
    "walsh": Code(2, walsh.MAX_RECEIVERS, walsh.codewords),
}


@dataclass(frozen=True, eq=False)
class Codebook:
    """What each of N receivers sends. Identifier i takes row i - 1.

    `codewords` is (N, V) bits. `columns` (L,) says which of the V columns each symbol carries,
    and `rows` is the resulting (N, L) signs before the cover.
    """

    code: str
    codewords: NDArray[np.uint8]
    columns: NDArray[np.intp]
    rows: NDArray[np.int8]

    @property
    def receivers(self) -> int:
        """N, the number of rows."""
        return len(self.rows)

    @property
    def ack_symbols(self) -> int:
        """L, the length of an ACK."""
        return len(self.columns)

    def cover(self, cover: int) -> NDArray[np.int8]:
        """The (L,) signs that multiply every row."""
        if not 0 <= cover <= MAX_COVER:
            raise InputError(f"cover {cover} is out of range. Use 0 to {MAX_COVER}.", "cover")
        return signs("cover", cover, self.ack_symbols)

    def symbols(self, cover: int) -> NDArray[np.int8]:
        """The (N, L) signs as they are sent."""
        return self.rows * self.cover(cover)

    def fold(self, received: NDArray[Any], cover: int) -> NDArray[Any]:
        """Undo cover and permutation on (L,) received symbols and average the repeats, to (V,)."""
        ordered = (received * self.cover(cover))[np.argsort(self.columns, kind="stable")]
        return np.asarray(ordered.reshape(self.codewords.shape[1], -1).mean(axis=1))


@lru_cache(maxsize=16)
def codebook(code: str, receivers: int, ack_symbols: int | None = None) -> Codebook:
    """Build the codebook whose ACK is the fewest whole codewords that fill `ack_symbols`.

    `auto` is `collision` as far as that goes, then `walsh`. The default length, max(128, 4N),
    leaves the joint decoder room to refit each node and to measure the noise.

    >>> codebook("auto", 7).ack_symbols
    140
    """
    if code == "auto":
        code = "collision" if receivers <= collision.MAX_RECEIVERS else "walsh"
    if code not in CODES:
        raise InputError(f"there is no code '{code}'. {suggest(code, ['auto', *CODES])}", "code")
    most = CODES[code].max_receivers
    if not 1 <= receivers <= most:
        remedy = "Use the walsh code." if most < receivers <= MAX_RECEIVERS else "Choose that many."
        message = f"the {code} code serves 1 to {most} receivers, not {receivers}. {remedy}"
        raise InputError(message, "receivers")
    words = CODES[code].codewords(receivers)
    width = words.shape[1]
    wanted = max(128, 4 * receivers) if ack_symbols is None else ack_symbols
    longest = min(MAX_ACK_SYMBOLS, _MAX_TABLE_SYMBOLS // receivers) // width * width
    if not 1 <= wanted <= longest:
        message = f"an ACK of {wanted} symbols is out of range for this code. Use 1 to {longest}."
        raise InputError(message, "ack_symbols")
    columns = permutation(-(-wanted // width) * width) % width
    rows = np.ascontiguousarray(2 * words[:, columns].astype(np.int8) - 1, np.int8)
    for shared in (words, columns, rows):
        shared.setflags(write=False)
    return Codebook(code, words, columns, rows)
