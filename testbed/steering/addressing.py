"""How each frame names its receivers: by a list, or by a range whose corrections stand."""

import secrets
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import NamedTuple

from testbed.link.frame import Frame, Receiver, fits_a_range, packed_bytes
from testbed.rounds.lab import Lab
from testbed.rounds.plan import Plan
from testbed.steering.calibration import SOUNDER
from testbed.steering.frames import FrameMaker
from testbed.steering.ledger import Ledger

FEW_RECEIVERS = 16
"""Up to so many, `auto` keeps the list, and a call carries every node's corrections."""
_LISTED = (
    "Some frames listed their receivers in spite of --addressing range, which can name them only "
    "in the lab's order, and from among 511 nodes in a row."
)


class Addressed(NamedTuple):
    """A round's frame, and the `briefings` that go ahead of it with nothing but corrections."""

    frame: Frame
    briefings: tuple[Frame, ...] = ()


class Addressing:
    """`corrections` gives those that each of the trial's receivers should have now."""

    def __init__(
        self,
        lab: Lab,
        plan: Plan,
        frames: FrameMaker,
        corrections: Callable[[], Iterable[Receiver]],
    ) -> None:
        self._choice, self._is_small = plan.request.addressing, len(plan.receivers) <= FEW_RECEIVERS
        self._frames, self._corrections = frames, corrections
        # Trials with one seed share a nonce, so on boards the mark must be new. Simulated nodes
        # forget their corrections as the air begins again, and there a seed must repeat every bit.
        self._ledger = Ledger(secrets.randbits(32) if lab.abilities.has_boards else plan.nonce)
        self._is_outdated = True
        self.notes: list[str] = []

    def outdate(self) -> None:
        """The corrections may have changed."""
        self._is_outdated = True

    def shortened(self, listing: Frame) -> Addressed:
        """That frame, or the same with a range in place of its list."""
        is_free = self._choice == "auto"
        most_listed = FEW_RECEIVERS if is_free else 0
        if self._choice == "list":
            return Addressed(listing)
        if not (listing.receivers or listing.sequence or self._is_small):
            # A trial's first briefings go ahead of all its frames, so that no protocol is timed
            # with them only because it begins with an announcement.
            self._update()
            return Addressed(listing, self._briefings())
        if len(listing.receivers) <= most_listed:
            return Addressed(listing)
        if not fits_a_range(list(listing.identifiers)):
            self.notes = [] if is_free else [_LISTED]
            return Addressed(listing)
        self._update()
        ranged = replace(listing, standing=self._ledger.next())
        if is_free and packed_bytes(ranged) >= packed_bytes(listing):
            return Addressed(listing)
        return self._ranged(listing, to_all=False)

    def call(self, unnamed: Frame) -> Addressed:
        """That frame, as an open call."""
        self._update()
        return self._ranged(unnamed, to_all=self._is_small)

    def _update(self) -> None:
        if self._is_outdated:
            self._ledger.want(self._corrections())
        self._is_outdated = False

    def _briefings(self) -> tuple[Frame, ...]:
        return tuple(
            replace(self._frames.next(SOUNDER.book, (), upkeep=True), standing=standing)
            for standing in self._ledger.backlog()
        )

    def _ranged(self, frame: Frame, to_all: bool) -> Addressed:
        """Its receivers have the corrections that they were last sent, for the loops to go by."""
        ledger, briefings = self._ledger, () if to_all else self._briefings()
        ledger.record(standing := ledger.next(to_all))
        receivers = (told if told.mute else ledger.sent[told.address] for told in frame.receivers)
        return Addressed(replace(frame, receivers=tuple(receivers), standing=standing), briefings)
