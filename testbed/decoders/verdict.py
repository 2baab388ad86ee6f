"""What a decoder is, and what it says of a window."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from testbed.arguments import as_whole, scalar, vector
from testbed.codes import Codebook
from testbed.errors import InputError
from testbed.link.window import AckWindow


@dataclass(frozen=True)
class Measurement:
    """One receiver's ACK as fitted. For a silent receiver these describe noise.

    `snr_db` is per symbol, `timing_error_symbols` is positive when late, and `phase_rad` is
    taken at the ACK's middle. `frequency_error_hz` is None if the window has no sample rate.
    The ACK is present if `statistic` exceeds `threshold`.

    >>> import testbed
    >>> book = testbed.codebook("walsh", 3)
    >>> window = testbed.collide(book, replying=[2], snr_db=20, seed=1)
    >>> measured = testbed.JointDecoder(book).decode(window).measurements
    >>> abs(measured[2].snr_db - 20) < 1, measured[1].statistic < measured[1].threshold
    (True, True)
    """

    snr_db: float
    timing_error_symbols: float
    frequency_error_hz: float | None
    phase_rad: float
    statistic: float
    threshold: float


@dataclass(frozen=True, init=False)
class Verdict:
    """Who `acknowledged`, by identifiers that count from 1. Every other field is optional.

    `uncertain` receivers did not acknowledge, but cannot be called silent, for that `reason`.
    `measurements` are by identifier. Identifiers may be given in any order and any container.

    >>> Verdict(acknowledged={3, 1}).acknowledged
    (1, 3)
    """

    acknowledged: tuple[int, ...]
    uncertain: tuple[int, ...]
    reason: str | None
    measurements: Mapping[int, Measurement]

    def __init__(
        self,
        acknowledged: Iterable[int] = (),
        uncertain: Iterable[int] = (),
        reason: str | None = None,
        measurements: Mapping[int, Measurement] | None = None,
    ) -> None:
        sure, unsure = (
            identifiers(acknowledged, "acknowledged"),
            identifiers(uncertain, "uncertain"),
        )
        if both := set(sure).intersection(unsure):
            raise InputError(f"receiver {min(both)} is acknowledged and uncertain. Choose one.")
        if measurements and not all(isinstance(m, Measurement) for m in measurements.values()):
            raise InputError("measurements maps identifiers to testbed.Measurement. Give those.")
        vars(self).update(
            acknowledged=sure,
            uncertain=unsure,
            reason=None if reason is None else str(scalar(reason)),
            measurements={scalar(key): each for key, each in (measurements or {}).items()},
        )

    def __repr__(self) -> str:
        doubt = f", uncertain={self.uncertain}, reason={self.reason!r}" if self.uncertain else ""
        return f"Verdict(acknowledged={self.acknowledged}{doubt})"


class Decoder(Protocol):
    """Anything with this one method. It need not inherit from this class.

    >>> class Deaf:
    ...     def decode(self, window):
    ...         return Verdict(acknowledged=())
    >>> decoder: Decoder = Deaf()
    """

    def decode(self, window: AckWindow) -> Verdict:
        """Say who acknowledged, from the window alone."""


def listed(given: Iterable[int]) -> list[int]:
    """Identifiers in the order given, out of any container, and not yet checked."""
    items = np.atleast_1d(vector(given)).tolist() if isinstance(given, np.ndarray) else given
    return [item if type(item) is int else as_whole(item) for item in items]


def identifiers(given: Iterable[int], what: str) -> tuple[int, ...]:
    """Receivers as sorted whole numbers. A mask or an index from 0 is refused."""
    if type(given) is tuple and not given:
        return given
    if not isinstance(given, Iterable):
        raise InputError(f"{what} is {given!r}. Give a list of identifiers, such as [1, 3].")
    values = listed(given)
    for value in values:
        if type(value) is bool or not isinstance(value, int) or value < 1:
            raise InputError(
                f"{what} holds {value}, and identifiers are whole numbers that count from 1. "
                "For a mask, give np.flatnonzero(mask) + 1."
            )
    if len(set(values)) < len(values):
        raise InputError(
            f"{what} repeats an identifier. Name each at most once, and for a mask give "
            "np.flatnonzero(mask) + 1."
        )
    return tuple(sorted(map(int, values)))


def checked_verdict(verdict: object, book: Codebook) -> Verdict:
    """What a decoder returned, if that is a verdict on this codebook's receivers."""
    if not isinstance(verdict, Verdict):
        raise InputError(
            f"decode() returned {type(verdict).__name__}. Return testbed.Verdict(acknowledged=...)."
        )
    if (last := max((0, *verdict.acknowledged, *verdict.uncertain))) > book.receivers:
        raise InputError(f"the verdict names receiver {last}. Use 1 to {book.receivers}.")
    return verdict


def all_uncertain(
    book: Codebook, reason: str, measurements: Mapping[int, Measurement] | None = None
) -> Verdict:
    """The verdict on a window from which nothing can be told."""
    return Verdict((), range(1, book.receivers + 1), reason, measurements)
