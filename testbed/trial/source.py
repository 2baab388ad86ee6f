"""Where an `air` gets its rounds and its time: from a lab, or else from a recording."""

from collections.abc import Callable, Iterable, Iterator
from typing import Protocol

from testbed.experiments.interface import Request
from testbed.rounds.lab import Crew, Transceiver
from testbed.rounds.live import LiveRound
from testbed.rounds.runner import Runner


class Source(Protocol):
    """Its requests have been checked."""

    @property
    def seconds(self) -> float:
        """As `Air.seconds`."""

    def round(self, request: Request, /) -> LiveRound:
        """One round by itself."""

    def rounds(self, requests: Iterable[Request], /) -> Iterator[LiveRound]:
        """Each in order. Later requests may be taken before an earlier round is given."""

    def wait(self, seconds: float, /) -> None:
        """As `Air.wait`."""

    def stand_still(self) -> float:
        """As `Crew.stand_still`."""

    def score(self, live: LiveRound, /) -> None:
        """Wait until that round has its accounts."""

    def start_s(self, live: LiveRound, /) -> float:
        """When its frame began."""


class OnAir:
    """The `Source` that any lab is."""

    def __init__(
        self, runner: Runner, transceiver: Transceiver, crew: Crew, wait: Callable[[float], None]
    ) -> None:
        self._runner, self._transceiver = runner, transceiver
        self.round, self.rounds, self.wait = runner.round, runner.rounds, wait
        self.stand_still, self.score = crew.stand_still, crew.wait

    @property
    def seconds(self) -> float:
        return self._runner.seconds

    def start_s(self, live: LiveRound) -> float:
        return self._transceiver.seconds(live.start)
