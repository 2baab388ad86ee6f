"""The samples in which ACKs are due."""

import math
from dataclasses import KW_ONLY, dataclass, replace

import numpy as np

from testbed.arguments import real, scalar, vector
from testbed.codes import Codebook
from testbed.codes.book import checked_cover, require_book
from testbed.dsp.kernels import Floats, Samples, finite_single, phasor
from testbed.dsp.pulse import ROLLOFF, matched_filter
from testbed.errors import InputError

GUARD_SYMBOLS = 16
"""A window reaches at least this far before the first symbol and after the last."""
_PULSE_TAIL_SYMBOLS = 3
_LARGEST = 1e300
SAMPLES_PER_SYMBOL_RANGE = (1.5, 256)
ROLLOFF_RANGE = (0.1, 1)
_NUMBERS = (
    *("first_symbol", "samples_per_symbol", "sample_rate_hz"),
    *("rolloff", "offset_hz", "noise_power"),
)


@dataclass(frozen=True, eq=False)
class AckWindow:
    """All that a decoder may know of a round: complex samples, and where the ACKs are due.

    The first symbol is due to peak at sample `first_symbol`, and symbol k at

        first_symbol + k samples_per_symbol

    The ACKs wear the signs of `book.cover(cover)`, are shaped by a root raised cosine of that
    `rolloff`, and are centred on `offset_hz`. `noise_power` is the receiver's noise after the
    matched filter, if it was measured on quiet air. `fault` is what the radio reported.

    >>> import testbed
    >>> book = testbed.codebook("walsh", 3)
    >>> samples = testbed.collide(book, replying=[2], seed=1).samples
    >>> window = AckWindow(samples, first_symbol=64.0, samples_per_symbol=4)
    >>> int(abs(book.rows @ window.symbols(book)).argmax()) + 1
    2
    """

    samples: Samples
    first_symbol: float
    samples_per_symbol: float
    cover: int = 0
    _: KW_ONLY
    sample_rate_hz: float | None = None
    rolloff: float = ROLLOFF
    offset_hz: float = 0.0
    noise_power: float | None = None
    fault: str | None = None

    def __post_init__(self) -> None:
        own = vars(self)  # Frozen, but still under construction.
        own.update(samples=_checked_samples(self.samples), cover=checked_cover(self.cover))
        own.update({name: real(name, own[name]) for name in _NUMBERS if own[name] is not None})
        own.update(fault=scalar(self.fault))
        _check_range("samples_per_symbol", self.samples_per_symbol, *SAMPLES_PER_SYMBOL_RANGE)
        _check_range("rolloff", self.rolloff, *ROLLOFF_RANGE)
        _check_range("first_symbol", self.first_symbol, 0, math.inf)
        _check_range("sample_rate_hz", self.sample_rate_hz or 0, 0, _LARGEST)
        _check_range("noise_power", self.noise_power or 0, 0, _LARGEST)
        _check_range("offset_hz", self.offset_hz or 0, -_LARGEST, _LARGEST)
        if self.first_symbol >= len(self.samples):
            raise InputError(
                f"the window is too short: it has {len(self.samples)} samples, and its first "
                f"symbol is at {self.first_symbol:g}. Give the whole ACK."
            )
        if self.offset_hz and not self.sample_rate_hz:
            raise InputError("offset_hz needs the sample rate. Give sample_rate_hz too.")

    def symbols(self, book: Codebook) -> Samples:
        """The (L,) symbols after the matched filter, with DC and the cover taken off.

        They are sum_i g_i book.rows[i] plus noise, with a complex gain g_i for each ACK. DC is
        measured on the quiet samples to each side of the ACK, if there are any.
        """
        self.require(book)
        numbers = (np.arange(len(self.samples)) - self.first_symbol) / self.samples_per_symbol
        outside = np.maximum(-numbers, numbers - (book.ack_symbols - 1))
        quiet = self.samples[(outside > _PULSE_TAIL_SYMBOLS) & (outside <= GUARD_SYMBOLS)]
        centred = replace(self, samples=self.samples - quiet.mean()) if len(quiet) else self
        received, _ = centred.filtered(np.arange(book.ack_symbols, dtype=float))
        return np.asarray(received * book.cover(self.cover), np.complex64)

    def require(self, book: Codebook) -> None:
        """Raise InputError unless a whole ACK of that codebook lies in the samples."""
        require_book(book)
        needed = int(self.first_symbol + (book.ack_symbols - 1) * self.samples_per_symbol) + 1
        if len(self.samples) < needed:
            raise InputError(
                f"the window is too short: it has {len(self.samples)} samples, and an ACK of "
                f"{book.ack_symbols} symbols needs {needed}. Give more, or check the codebook."
            )

    def baseband(self) -> Samples:
        """The samples, with the ACKs moved to 0 Hz."""
        if not self.offset_hz:
            return self.samples.copy()
        return self.samples * self.rotation(np.arange(len(self.samples), dtype=float))

    def filtered(self, numbers: Floats) -> tuple[Samples, Samples]:
        """The matched filter's output at those symbol numbers, and the shape that DC has there."""
        positions = self.first_symbol + vector(numbers).astype(float) * self.samples_per_symbol
        received = matched_filter(self.baseband(), positions, self.samples_per_symbol, self.rolloff)
        return received, self.rotation(positions)

    def rotation(self, positions: Floats) -> Samples:
        """What moves the ACKs to 0 Hz, at those positions in samples."""
        if not (self.offset_hz and self.sample_rate_hz):
            return np.ones(len(positions), np.complex64)
        return phasor(-positions * (self.offset_hz / self.sample_rate_hz))


def ack_part(window: AckWindow, book: Codebook) -> AckWindow:
    """Cut off the symbols that follow the ACKs, since they must not sway a verdict."""
    stop = window.first_symbol + (book.ack_symbols + GUARD_SYMBOLS) * window.samples_per_symbol
    return replace(window, samples=window.samples[: round(stop)])


def require_window(window: object) -> AckWindow:
    """Return a user's argument if it is an AckWindow, or else raise InputError."""
    if not isinstance(window, AckWindow):
        raise InputError(
            f"a window is needed, not {type(window).__name__}. Wrap samples in testbed.AckWindow."
        )
    return window


def _checked_samples(given: object) -> Samples:
    """A read-only copy, so that no decoder can change what another one sees."""
    values = vector(given)
    if values.dtype.kind != "c":
        raise InputError(
            f"the samples are real-valued or no numbers ({values.dtype}). Give complex ones, as "
            "I + 1j * Q."
        )
    if values.ndim != 1:
        raise InputError(f"the samples have the shape {values.shape}. Give one row of them.")
    samples, wrong = finite_single(values)
    if wrong is not None:
        raise InputError(f"sample {wrong} is NaN or infinite. Mend or drop the window.")
    samples.setflags(write=False)
    return samples


def _check_range(name: str, value: float, low: float, high: float) -> None:
    if not low <= value <= high:
        raise InputError(f"{name} is {value}. Use a number from {low:g} to {high:g}.")
