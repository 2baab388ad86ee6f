"""The collision that an experiment is given. interface.py says what each name means."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from testbed.dsp.kernels import Samples
from testbed.link.window import AckWindow


@dataclass(frozen=True, eq=False)
class Received:
    """What the samples of one round gave. The `reply` symbols count from the ACK's first."""

    sequence: int
    acknowledged: list[str]
    uncertain: list[str]
    seconds: float
    frame_s: float
    reply_s: float
    gains: dict[str, complex]
    noise_power: float
    window: AckWindow | None
    reply: range
    dc: complex


class Books(Protocol):
    """Where a round's reports are found, and its values are kept."""

    def reports(self) -> dict[str, Any]:
        """By the nodes' names."""

    def record(self, values: dict[str, Any]) -> None:
        """Add those to the round."""


class SampledCollision:
    """Its symbols are filtered out of the window only if they are asked for."""

    def __init__(self, received: Received, books: Books) -> None:
        self.received, self._books = received, books
        self.sequence, self.window = received.sequence, received.window
        self.acknowledged, self.uncertain = received.acknowledged, received.uncertain
        self.gains, self.noise_power = received.gains, received.noise_power
        self.seconds = received.seconds
        self.frame_s, self.reply_s = received.frame_s, received.reply_s

    def __repr__(self) -> str:
        return f"Collision(sequence={self.sequence}, acknowledged={self.acknowledged})"

    @cached_property
    def symbols(self) -> Samples:
        received = self.received
        if not (received.reply and received.window):
            return np.zeros(0, np.complex128)
        numbers = np.arange(received.reply.start, received.reply.stop, dtype=float)
        symbols, _ = received.window.filtered(numbers)
        return np.asarray(symbols - received.dc, np.complex128)

    def reports(self) -> dict[str, Any]:
        return self._books.reports()

    def record(self, /, **values: Any) -> None:
        self._books.record(values)
