"""Which experiment a node's frames go to."""

from collections.abc import Callable
from pathlib import Path

from nodes.guest import Guest
from testbed.control.messages import Begin, Ready
from testbed.control.reasons import Reason
from testbed.experiments import ours, payload
from testbed.experiments.answer import Answer, NodeSide, Place, Question
from testbed.experiments.collective.member import Member, is_collective
from testbed.experiments.named import EXPERIMENTS
from testbed.link.finder import Heard
from testbed.link.frame import Kind

_VIRTUAL_PATIENCE_S = 3.0
"""Virtual time waits for an answer, so that a seed repeats on a busy host, but only this long."""
_DEPLOY = "Run `testbed deploy` with the same --import, and restart a service that is running."


class Answerer:
    """Our own experiments run here, and a user's runs in a Guest.

    `meanwhile` is called while a slow answer is waited for.
    """

    def __init__(
        self,
        place: Place,
        inbox: Path | None = None,
        real_time: bool = False,
        meanwhile: Callable[[], object] = bool,
    ) -> None:
        self._place = place
        self._inbox = inbox
        self._real_time = real_time
        self._meanwhile = meanwhile
        self._begun: Begin | None = None
        self._refusal: str | None = None
        self._owes_ready = False
        self._guest: Guest | None = None
        self._member: Member | None = None
        self._ours: dict[Kind, tuple[NodeSide, int, int]] = {}
        """For each kind of frame: the experiment, its nonce, and its last sequence."""

    def begin(self, begin: Begin) -> None:
        """`ready` will say how that went."""
        self.close()
        self._begun, self._owes_ready, name = begin, True, begin.experiment
        if name in ours.BUILT_IN:
            return
        if name not in EXPERIMENTS.entries:
            self._refusal = f"its agent does not have the experiment {name}. {_DEPLOY}"
        elif EXPERIMENTS.source(name) != begin.source:
            self._refusal = f"its agent has another version of the experiment {name}. {_DEPLOY}"
        else:
            self._guest = Guest(begin, self._place)
            self._member = Member(self._guest)

    def ready(self) -> Ready | None:
        """Once for each `begin`, when there is something to say."""
        if not (self._begun and self._owes_ready) or (self._guest and not self._guest.is_ready()):
            return None
        self._owes_ready = False
        error = self._guest.problem if self._guest else self._refusal
        return Ready(token=self._begun.token, error=error)

    def takes_part(self, nonce: int) -> bool:
        """Whether it has begun the experiment whose frames have that nonce."""
        return self._begun is not None and self._begun.nonce == nonce and not self._owes_ready

    def computing(self) -> tuple[bool, float]:
        """Whether `receive` or `contribute` is running, and the time that those have taken."""
        return (
            (self._member.is_computing(), self._member.computed_s) if self._member else (False, 0)
        )

    def answer(
        self, heard: Heard, identifier: int, left_s: float, held_symbols: Callable[[], int]
    ) -> Answer:
        """On the wall clock, an answer has `left_s`."""
        frame = heard.frame
        if not (fields := payload.unwrap(frame.kind, frame.payload)):
            return Answer(Reason.BAD_FRAME)
        if frame.kind == Kind.EXPERIMENT and (self._refusal or not self.takes_part(frame.nonce)):
            return Answer(Reason.NOT_BEGUN, error=self._refusal)
        own, reply_symbols = fields
        question = Question(own, frame.sequence, identifier, reply_symbols, heard.snr_db)
        if frame.kind != Kind.EXPERIMENT or not self._guest:
            return self._own(heard).answer(question)
        if self._member and is_collective(own):
            return self._member.answer(question, held_symbols)
        patience_s = left_s if self._real_time else _VIRTUAL_PATIENCE_S
        return self._guest.answer(question, patience_s, self._meanwhile)

    def close(self) -> None:
        """End any experiment that was begun."""
        if self._guest:
            self._guest.close()
        self._ours.pop(Kind.EXPERIMENT, None)
        self._begun = self._refusal = self._guest = self._member = None

    def _own(self, heard: Heard) -> NodeSide:
        """A trial is new if its nonce is, or if its sequence starts again under the same seed."""
        frame = heard.frame
        side, nonce, sequence = self._ours.get(frame.kind, (None, 0, 0))
        if not side or nonce != frame.nonce or frame.sequence <= sequence:
            name = self._begun.experiment if self._begun else ""
            built_in = ours.BY_KIND.get(frame.kind) or ours.BUILT_IN[name]
            side = NodeSide(name, built_in.for_a_node(self._inbox), self._place, frame.nonce)
        self._ours[frame.kind] = (side, frame.nonce, frame.sequence)
        return side
