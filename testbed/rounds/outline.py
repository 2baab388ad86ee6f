"""A verdict beside the nodes' own accounts. No verdict is changed by them."""

from typing import Any, NamedTuple

from testbed.control.messages import REPLIED, Action
from testbed.control.reasons import Reason
from testbed.decoders.verdict import Measurement
from testbed.models.results import Reading, Round
from testbed.radio.protocol import Trouble

_ON_PURPOSE = (Reason.DECLINED, Reason.SYMBOLS_ONLY)


class Outline(NamedTuple):
    """All that a round's score depends on. Most rounds of a trial have one of a few outlines.

    `asked` are the nodes that gave their `actions`: the receivers, or all if there are none.
    The verdict's identifiers count from 1 among the `names`.
    """

    names: tuple[str, ...]
    is_to_all: bool
    is_call: bool
    muted: frozenset[str]
    asked: tuple[str, ...]
    actions: tuple[Action, ...]
    unlisted: tuple[tuple[str, int], ...]
    is_decoded: bool
    acknowledged: tuple[int, ...]
    decoder_said: tuple[int, ...]
    uncertain: tuple[int, ...]
    reason: str | None
    mistimed: Trouble | None

    def as_round(self, **others: Any) -> Round:
        """With those other fields."""
        names, actions = self.names, dict(zip(self.asked, self.actions, strict=True))
        acknowledged = self._named(self.acknowledged)
        uncertain, reason = self._named(self.uncertain), self.reason
        if self.mistimed:
            # A node that timed its ACK off that frame cannot know that it missed the window.
            uncertain, reason = [n for n in names if n not in acknowledged], self.mistimed.value
            actions |= {name: Reason.UNKNOWN for name in uncertain if actions[name] == REPLIED}
        return Round(
            addressed=None if self.is_to_all else list(names),
            is_call=self.is_call,
            due=[n for n in names if n not in self.muted and actions[n] not in _ON_PURPOSE],
            acknowledged=acknowledged,
            decoder_said=self._named(self.decoder_said),
            uncertain=uncertain,
            replied=[name for name, action in actions.items() if action == REPLIED],
            unknown=[name for name, action in actions.items() if action == Reason.UNKNOWN],
            reason=reason,
            silent={n: str(a) for n, a in actions.items() if a not in (REPLIED, Reason.UNKNOWN)},
            unlisted=dict(self.unlisted),
            **others,
        )

    def _named(self, identifiers: tuple[int, ...]) -> list[str]:
        return [self.names[identifier - 1] for identifier in identifiers]


def reading(measurement: Measurement) -> Reading:
    """A measurement, rounded to the digits that mean something."""
    assert measurement.frequency_error_hz is not None
    return Reading(
        snr_db=round(measurement.snr_db, 2),
        timing_error_symbols=round(measurement.timing_error_symbols, 4),
        frequency_error_hz=round(measurement.frequency_error_hz, 2),
        phase_rad=round(measurement.phase_rad, 3),
    )
