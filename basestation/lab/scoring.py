"""Hold the decoder's verdicts against the nodes' own accounts. No verdict is changed by them."""

import time
from collections import Counter, deque
from collections.abc import Callable
from concurrent import futures
from datetime import datetime, timezone

from basestation.lab.lab import Lab
from basestation.lab.transceiver import Transceiver
from basestation.models import Fault, Reading, Round
from testbed.control.messages import REPLIED, Action
from testbed.control.reasons import Reason
from testbed.decoders.verdict import Measurement, Verdict
from testbed.radio.protocol import Trouble
from testbed.rounds.live import LiveRound
from testbed.trial.losses import cause_of_loss, explain_cause

_PATIENCE_S, _PATIENCE_AIR_S = 15.0, 2.0
"""For an account. Both must pass, since virtual time may be far slower or faster than the wall."""
_STANDING_S = 5.0
"""Simulated nodes answer at once, unless one of them is further behind than a turnaround."""
_ON_PURPOSE = (Reason.DECLINED, Reason.SYMBOLS_ONLY)
_TROUBLING_LOSSES = 3
_ASKING_S = 0.015
"""Questions wait up to this much air time. Waking every agent for each round would cost more."""


class Scorer:
    """Decoded rounds wait here, in order, and then go to each of `listeners` with their result.

    They wait until every receiver has answered or is known to be gone, and until the
    basestation's radio is sure of their frame. `pass_time` lets one block of air go by.
    """

    def __init__(
        self,
        lab: Lab,
        transceiver: Transceiver,
        names: tuple[str, ...],
        pass_time: Callable[[], None],
    ) -> None:
        self._hub = lab.hub
        self._time_may_stand = not lab.abilities.has_boards
        self._transceiver = transceiver
        self._names = names
        self._pass_time = pass_time
        self._waiting: deque[tuple[LiveRound, float]] = deque()
        self._asked_at_s = 0.0
        self._lost: Counter[str] = Counter()
        self.listeners: list[Callable[[LiveRound], None]] = []

    def add(self, live: LiveRound) -> None:
        """Ask its receivers what they did, and score whatever is ready."""
        live.answers = self._hub.ask(live.sessions, live.frame.nonce, live.frame.sequence)
        self._waiting.append((live, time.monotonic()))
        if (now_s := self._transceiver.seconds()) - self._asked_at_s >= _ASKING_S:
            self._asked_at_s = now_s
            self._hub.flush()
        self._score_ready()

    def wait(self, last: LiveRound | None = None) -> None:
        """Score all that were added, or those up to `last`.

        A board is sure of an ACK only some time later, so its time must go on. Simulated time
        stands still, or the next round's would depend on how long this took.
        """
        self._hub.flush()
        while self._score_ready() and not (last and last.is_scored):
            if not self._time_may_stand:
                self._pass_time()
                continue
            oldest, _ = self._waiting[0]
            late = futures.wait(oldest.answers.values(), _STANDING_S).not_done
            self._time_may_stand = not late and self._transceiver.is_settled(oldest)

    def give_up(self) -> None:
        """Score them with the accounts that have come."""
        while self._waiting:
            self._score_next()

    def _score_ready(self) -> bool:
        """Returns whether any still wait."""
        while self._waiting and self._is_ready(*self._waiting[0]):
            self._score_next()
        return bool(self._waiting)

    def _is_ready(self, live: LiveRound, since_s: float) -> bool:
        transceiver = self._transceiver
        if all(answer.done() for answer in live.answers.values()) and transceiver.is_settled(live):
            return True
        air_s = transceiver.seconds() - transceiver.seconds(live.capture.stop)
        return time.monotonic() - since_s > _PATIENCE_S and air_s > _PATIENCE_AIR_S

    def _score_next(self) -> None:
        live, _ = self._waiting.popleft()
        given = {name: answer.result() for name, answer in live.answers.items() if answer.done()}
        live.accounts = {name: account for name, account in given.items() if account}
        live.result = _result(live, self._names)
        live.is_scored = True
        self._tell_hub(live)
        for listener in self.listeners:
            listener(live)

    def _tell_hub(self, live: LiveRound) -> None:
        """Keep each node's status true, by the joint fit: a trial's decoder may be a bad one."""
        result, now = live.result, datetime.now(timezone.utc)
        links = live.decoding.links if live.decoding else Verdict()
        heard = set(live.named(links.acknowledged) if links.measurements else result.acknowledged)
        for name in (heard & result.nodes.keys()) - result.silent.keys():
            figures = result.nodes[name].model_dump(include={"snr_db", "timing_error_symbols"})
            self._hub.observe(name, **figures, measured_at=now, trouble=None, trouble_at=None)
        for name in result.due or ():
            lost = self._lost[name] = 0 if name in heard else self._lost[name] + 1
            if lost >= _TROUBLING_LOSSES:
                why = explain_cause(cause_of_loss(result, name))
                self._hub.observe(name, trouble=f"{lost} ACKs lost in a row: {why}", trouble_at=now)


def _result(live: LiveRound, everyone: tuple[str, ...]) -> Round:
    names, verdict = live.names, live.verdict
    actions = {name: _action(live, name) for name in live.sessions}
    acknowledged = live.named(verdict.acknowledged)
    uncertain, reason = live.named(verdict.uncertain), verdict.reason
    lost_in_a_slip = Trouble.SLIP if live.capture.fault == Trouble.SLIP else None
    if mistimed := live.mistimed or lost_in_a_slip:
        # A node that timed its ACK off that frame cannot know that it missed the window.
        uncertain, reason = [name for name in names if name not in acknowledged], mistimed.value
        actions |= {name: Reason.UNKNOWN for name in uncertain if actions[name] == REPLIED}
    told = zip(names, live.frame.receivers, strict=True)
    asked_for = (name for name, receiver in told if not receiver.mute or name in live.held)
    measurements = live.decoding.links.measurements if live.decoding else {}
    nodes_faults = [
        Fault(radio=name, kind=fault.kind, detail=fault.detail)
        for name, account in live.accounts.items()
        for fault in account.faults
    ]
    return Round(
        sequence=live.frame.sequence,
        addressed=None if names == everyone else list(names),
        due=[name for name in asked_for if actions[name] not in _ON_PURPOSE],
        acknowledged=acknowledged,
        decoder_said=live.named(live.decoding.decoder_said if live.decoding else ()),
        uncertain=uncertain,
        replied=[name for name, action in actions.items() if action == REPLIED],
        unknown=[name for name, action in actions.items() if action == Reason.UNKNOWN],
        reason=reason,
        silent={n: str(why) for n, why in actions.items() if why not in (REPLIED, Reason.UNKNOWN)},
        nodes={
            names[identifier - 1]: _reading(measurements[identifier])
            for identifier in verdict.acknowledged
            if identifier in measurements
        },
        faults=live.faults + nodes_faults,
        errors={name: account.error for name, account in live.accounts.items() if account.error},
    )


def _action(live: LiveRound, name: str) -> Action:
    """What a node did, by its account and by what only the basestation knows."""
    if (account := live.accounts.get(name)) is None:
        return Reason.UNKNOWN
    if account.action == Reason.MUTED and name in live.held:
        return Reason.NOT_CALIBRATED
    if (
        account.action == REPLIED
        and live.decoder
        and account.checksum != live.decoder.book.checksum
    ):
        return Reason.OTHER_CODEWORDS
    return account.action


def _reading(measurement: Measurement) -> Reading:
    """A measurement, rounded to the digits that mean something."""
    assert measurement.frequency_error_hz is not None
    return Reading(
        snr_db=round(measurement.snr_db, 2),
        timing_error_symbols=round(measurement.timing_error_symbols, 4),
        frequency_error_hz=round(measurement.frequency_error_hz, 2),
        phase_rad=round(measurement.phase_rad, 3),
    )
