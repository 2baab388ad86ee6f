"""A code in its on-air form: repeated, permuted and covered."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from testbed.codes import collision, energy, slotted, walsh
from testbed.codes.constellations import bits_per_symbol, map_bits
from testbed.codes.keystream import permutation, signs
from testbed.errors import InputError, suggest

MAX_ACK_SYMBOLS = 32_768
MAX_COVER = 2**64 - 1
MAX_RECEIVERS = walsh.MAX_RECEIVERS
_MAX_TABLE_SYMBOLS = 2**22


@dataclass(frozen=True)
class Code:
    """A family of codewords. `number` stands for it in a frame's header.

    An ACK has `symbols_each` for every receiver by default. If `slots`, columns stay in order
    and a zero is silence. Otherwise bits go, in their permuted order, onto the `constellation`.
    """

    number: int
    max_receivers: int
    codewords: Callable[[int], NDArray[np.uint8]]
    symbols_each: int = 4
    slots: bool = False
    constellation: str = "BPSK"


CODES = {
    "collision": Code(1, collision.MAX_RECEIVERS, collision.codewords),
    "walsh": Code(2, walsh.MAX_RECEIVERS, walsh.codewords),
    "energy": Code(3, energy.MAX_RECEIVERS, energy.codewords, energy.SYMBOLS_EACH),
    "slotted": Code(4, slotted.MAX_RECEIVERS, slotted.codewords, slotted.SLOT_SYMBOLS, slots=True),
    "collision-qpsk": Code(5, collision.MAX_RECEIVERS, collision.codewords, constellation="QPSK"),
    "collision-8psk": Code(6, collision.MAX_RECEIVERS, collision.codewords, constellation="8-PSK"),
    "collision-4pam": Code(7, collision.MAX_RECEIVERS, collision.codewords, constellation="4-PAM"),
    "collision-16qam": Code(
        8, collision.MAX_RECEIVERS, collision.codewords, constellation="16-QAM"
    ),
}


@dataclass(frozen=True, eq=False)
class Codebook:
    """What each of N receivers sends. Identifier i takes row i - 1.

    `codewords` is (N, V) bits. `columns` says which of the V columns each bit on air carries, and
    `rows` is the resulting (N, L) symbols before the cover: whole numbers, or complex past BPSK.
    """

    code: str
    codewords: NDArray[np.uint8]
    columns: NDArray[np.intp]
    rows: NDArray[Any]

    @property
    def receivers(self) -> int:
        """N, the number of rows."""
        return len(self.rows)

    @property
    def ack_symbols(self) -> int:
        """L, the length of an ACK."""
        return int(self.rows.shape[1])

    def cover(self, cover: int) -> NDArray[np.int8]:
        """The (L,) signs that multiply every row."""
        if not 0 <= cover <= MAX_COVER:
            raise InputError(f"cover {cover} is out of range. Use 0 to {MAX_COVER}.", "cover")
        return signs("cover", cover, self.ack_symbols)

    def symbols(self, cover: int) -> NDArray[Any]:
        """The (N, L) symbols as they are sent."""
        return np.asarray(self.rows * self.cover(cover))

    def fold(self, received: NDArray[Any], cover: int) -> NDArray[np.float64]:
        """From (L,) BPSK or QPSK symbols at phase 0 to the (V,) mean level of each column."""
        uncovered = received * self.cover(cover)
        levels = uncovered.real
        if np.iscomplexobj(self.rows):
            levels = np.sqrt(2) * np.stack([uncovered.real, uncovered.imag], axis=-1).ravel()
        return np.asarray(np.bincount(self.columns, levels) / np.bincount(self.columns))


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
    family = CODES[code]
    words, per_symbol = family.codewords(receivers), bits_per_symbol(family.constellation)
    width = words.shape[1]
    default = max(128, family.symbols_each * receivers)
    wanted = default if ack_symbols is None else ack_symbols
    most_bits = min(MAX_ACK_SYMBOLS, _MAX_TABLE_SYMBOLS // receivers) * per_symbol // width * width
    longest = -(-most_bits // per_symbol)
    if not 1 <= wanted <= longest:
        message = f"an ACK of {wanted} symbols is out of range for this code. Use 1 to {longest}."
        raise InputError(message, "ack_symbols")
    repeats = -(-((wanted - 1) * per_symbol + 1) // width)
    bits = -(-repeats * width // per_symbol) * per_symbol
    rows: NDArray[Any]
    if family.slots:
        columns = np.arange(bits) // repeats
        rows = np.ascontiguousarray(words[:, columns], np.int8)
    else:
        columns = permutation(bits) % width
        rows = np.ascontiguousarray(2 * words[:, columns].astype(np.int8) - 1, np.int8)
    if per_symbol > 1:
        points = map_bits(words[:, columns], family.constellation)
        rows = (points / np.sqrt(np.mean(abs(points) ** 2))).astype(np.complex64)
    for shared in (words, columns, rows):
        shared.setflags(write=False)
    return Codebook(code, words, columns, rows)
