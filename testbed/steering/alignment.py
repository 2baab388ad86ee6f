"""Bring every node's ACK to the same phase at the basestation."""

import cmath
import math
from collections import Counter, deque
from collections.abc import Sequence

from testbed.decoders.verdict import Verdict
from testbed.link.frame import Receiver
from testbed.steering.belief import Estimate

_MEASUREMENTS = 3
_TRACKING_GAIN = 0.25
_GATE = 1.0
"""The distance between two points on the unit circle that are 60 degrees apart."""
_ROUNDS_JUDGED = 10
_DISPUTES = 2
"""One disputed verdict may be a false ACK. So many among the rounds judged mean lost phases."""


class Alignment:
    """A node sends on the phase at which it hears the frame, so its round trip is a constant."""

    def __init__(self) -> None:
        self._round_trips: dict[str, Estimate[complex]] = {}
        self._counts: Counter[str] = Counter()
        self._disputed: deque[bool] = deque(maxlen=_ROUNDS_JUDGED)

    @property
    def is_lost(self) -> bool:
        """Whether the recent verdicts say that the phases are no longer aligned."""
        return sum(self._disputed) >= _DISPUTES

    @property
    def should_realign(self) -> bool:
        """Not after every round: where alignment cannot be held, the trial must still get on."""
        return self.is_lost and len(self._disputed) == _ROUNDS_JUDGED

    def correction_cycles(self, name: str) -> float:
        """What that node must add to its phase."""
        round_trip = self._round_trips[name].value if name in self._round_trips else 1
        return -cmath.phase(round_trip) / math.tau % 1

    def is_measured(self, name: str) -> bool:
        """Whether it has been heard often enough since the last `forget`."""
        return self._counts[name] >= _MEASUREMENTS

    def forget(self) -> None:
        """Let the next measurements replace the old ones."""
        self._counts.clear()
        self._disputed.clear()

    def judge(self, is_disputed: bool) -> None:
        """Note whether the trial's decoder and the joint fit differed on a counted round."""
        self._disputed.append(is_disputed)

    def learn(self, names: Sequence[str], sent: Sequence[Receiver], verdict: Verdict) -> None:
        """Take in the phases that the joint fit found."""
        for identifier in verdict.acknowledged:
            name, told = names[identifier - 1], sent[identifier - 1]
            turn = verdict.measurements[identifier].phase_rad - math.tau * told.phase_cycles
            if self._counts[name]:
                self._round_trips[name].add(cmath.rect(1, turn))
            else:
                self._round_trips[name] = Estimate(cmath.rect(1, turn), _GATE, _TRACKING_GAIN)
            self._counts[name] += 1
