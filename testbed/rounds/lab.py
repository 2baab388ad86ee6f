"""What a trial needs of a lab. A whole lab has it from radios and agents, a fast one from a model.

Indices are those of the basestation's samples.
"""

from collections.abc import Callable, Iterable, Mapping
from typing import Protocol

from testbed.config.abilities import Abilities
from testbed.config.lab import LabConfig
from testbed.config.radio.common import RadioSettings
from testbed.link.window import GUARD_SYMBOLS, AckWindow
from testbed.models.results import Fault
from testbed.rounds.live import LiveRound, Reception
from testbed.rounds.plan import Plan
from testbed.rounds.scheduler import Scheduler

QUIET_SYMBOLS = 4096
"""Before a trial's first frame, the basestation listens for so long."""


class Transceiver(Protocol):
    """The basestation's radio. It has heard up to `now`. `check` may raise, to end a long wait."""

    scheduler: Scheduler
    check: Callable[[], None]
    now: int

    def begin(self) -> None:
        """Measure the noise, while the air is still quiet."""

    def seconds(self, index: int | None = None) -> float:
        """The time from the trial's start to that index, or else to the radio's present."""

    def earliest(self) -> int:
        """The first index at which a frame is sure to go out."""

    def send(self, live: LiveRound, guard_symbols: int = GUARD_SYMBOLS) -> LiveRound:
        """Send its frame as soon as the air has room, and begin to gather its window."""

    def is_over(self, live: LiveRound) -> bool:
        """Whether its window has been heard."""

    def receive(self, live: LiveRound) -> Reception | None:
        """Wait until it has, and return what came. An announcement brings nothing."""

    def window(self, live: LiveRound) -> AckWindow:
        """The same for a round that has only ACKs, as a decoder takes it."""

    def take_faults(self) -> list[Fault]:
        """What has gone wrong with the radio since the last call."""

    def wait(self, index: int) -> None:
        """Listen until that index has been heard."""

    def step(self) -> None:
        """Hear one more block."""


class Crew(Protocol):
    """The nodes, apart from the air. What they say serves to score a verdict, never to make one."""

    def brief(self) -> list[str]:
        """Have them make the experiment. Returns notes, and raises if the trial cannot begin."""

    def sessions(self, names: Iterable[str]) -> dict[str, str | None]:
        """For each, a token that is new whenever it has come back, or None while it is away."""

    def headroom_db(self, name: str) -> float:
        """How far that node may go up from its stated gain."""

    def ask(self, live: LiveRound) -> None:
        """Get the accounts of a decoded round, and then hand it on. Rounds keep their order."""

    def wait(self, last: LiveRound | None = None) -> None:
        """Until all that were asked about, or those up to `last`, have been handed on."""

    def stand_still(self) -> float:
        """Wait for the nodes that are computing, if the air's clock can stand meanwhile.

        Returns how long the slowest took, or 0 if it cannot.
        """

    def dismiss(self, dropped: Iterable[LiveRound]) -> None:
        """The trial is over, and those rounds were sent but never decoded."""


class Lab(Protocol):
    """A lab that is up."""

    config: LabConfig
    abilities: Abilities
    addresses: dict[str, int]

    @property
    def settings(self) -> Mapping[str, RadioSettings]:
        """Each radio's, as it was opened."""

    def is_waiting_for_a_board(self) -> bool:
        """Whether the basestation's radio has gone away."""

    def transceiver(
        self, plan: Plan, scheduler: Scheduler, check: Callable[[], None], /
    ) -> Transceiver:
        """For one trial."""

    def crew(
        self,
        plan: Plan,
        transceiver: Transceiver,
        hand_on: Callable[[LiveRound], None],
        pass_time: Callable[[], None],
        /,
    ) -> Crew:
        """For the same trial. `hand_on` gets each round with its accounts.

        `pass_time` lets one block of air go by.
        """
