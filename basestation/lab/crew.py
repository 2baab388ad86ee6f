"""A trial's nodes as the control plane has them: their briefing, and their accounts."""

import time
from collections import Counter, deque
from collections.abc import Callable, Iterable
from concurrent import futures
from datetime import datetime, timezone
from typing import NamedTuple

from basestation.lab.bench import Bench
from basestation.lab.hub import Answer, Hub
from basestation.lab.transceiver import Transceiver
from testbed.config.lab import BASESTATION
from testbed.control.messages import Status
from testbed.decoders.verdict import Verdict
from testbed.errors import TestbedError
from testbed.prose import listed
from testbed.rounds.live import LiveRound
from testbed.rounds.plan import Plan
from testbed.trial.losses import cause_of_loss, explain_cause

ABSENT = "its agent has not connected. Run `testbed deploy`, or look at `testbed logs`."
_BEGINNING_S = 3600.0
"""For nodes to run the user's file, `__init__` and `setup`, which may load a model and its data."""
_PATIENCE_S, _PATIENCE_AIR_S = 15.0, 2.0
"""For an account. Both must pass, since virtual time may be far slower or faster than the wall."""
_STANDING_S = 5.0
"""Simulated nodes answer at once, unless one of them is further behind than a turnaround."""
_TROUBLING_LOSSES = 3
_ASKING_S = 0.015
"""Questions wait up to this much air time. Waking every agent for each round would cost more."""


class _Asked(NamedTuple):
    live: LiveRound
    answers: dict[str, Answer]
    since_s: float


class Agents:
    """`testbed.rounds.lab.Crew` says what its methods do. `idle` passes a moment before a trial.

    A decoded round waits here until every receiver has answered or is known to be gone, and until
    the basestation's radio is sure of its frame.
    """

    def __init__(
        self,
        hub: Hub,
        bench: Bench,
        plan: Plan,
        transceiver: Transceiver,
        hand_on: Callable[[LiveRound], None],
        pass_time: Callable[[], None],
        idle: Callable[[], None],
    ) -> None:
        self._hub, self._bench, self._plan, self._transceiver = hub, bench, plan, transceiver
        self._hand_on, self._pass_time, self._idle = hand_on, pass_time, idle
        self._time_may_stand = not bench.abilities.has_boards
        delay_s = bench.config.impairments(BASESTATION).report_delay
        self._report_delay = 0 if bench.abilities.has_boards else bench.config.air.samples(delay_s)
        self._waiting: deque[_Asked] = deque()
        self._asked_at_s = 0.0
        self._lost: Counter[str] = Counter()
        self._computed_s: dict[str, float] = {}

    def brief(self) -> list[str]:
        receivers = [node for node in self._hub.nodes() if node.name in self._plan.receivers]
        offline = [f"{n.name} is offline: {n.error or ABSENT}" for n in receivers if not n.online]
        if len(offline) == len(receivers):
            raise TestbedError(f"no receiver is online. {offline[0]}")
        self._await_readiness()
        self._bench.begin(self._plan.seed)
        return offline

    def sessions(self, names: Iterable[str]) -> dict[str, str | None]:
        return {name: self._hub.session(name) for name in names}

    def headroom_db(self, name: str) -> float:
        """Up to its max_tx_gain_db, as far as its board has that gain."""
        settings, status = self._bench.settings[name], self._hub.status(name)
        if not (status and status.gain_ranges) or settings.tx_gain_db is None:
            return settings.headroom_db
        on_the_board_db = status.gain_ranges.tx_db[1] - settings.tx_gain_db
        return max(min(settings.headroom_db, on_the_board_db), 0.0)

    def ask(self, live: LiveRound) -> None:
        answers = self._hub.ask(live.sessions, live.frame.nonce, live.frame.sequence)
        self._waiting.append(_Asked(live, answers, time.monotonic()))
        if (now_s := self._transceiver.seconds()) - self._asked_at_s >= _ASKING_S:
            self._asked_at_s = now_s
            self._hub.flush()
        self._hand_on_ready()

    def wait(self, last: LiveRound | None = None) -> None:
        """A board is sure of an ACK only some time later, so its time must go on.

        Simulated time stands still, or the next round's would depend on how long this took.
        """
        self._hub.flush()
        if last and self._report_delay:
            while self._transceiver.now < last.capture.stop + self._report_delay:
                self._pass_time()
        while self._hand_on_ready() and not (last and last.is_scored):
            if not self._time_may_stand:
                self._pass_time()
                continue
            oldest = self._waiting[0]
            late = futures.wait(oldest.answers.values(), _STANDING_S).not_done
            self._time_may_stand = not late and self._transceiver.is_settled(oldest.live)

    def stand_still(self) -> float:
        """Boards must be read all the time, emulated ones too."""
        if self._bench.abilities.has_boards:
            return 0.0
        self.wait()
        while any(status.is_computing for status in self._statuses().values()):
            self._transceiver.check()
            self._idle()
        before = self._computed_s
        self._computed_s = {name: status.computed_s for name, status in self._statuses().items()}
        return max((s - before.get(name, 0.0) for name, s in self._computed_s.items()), default=0.0)

    def _statuses(self) -> dict[str, Status]:
        return {name: status for name in self._plan.receivers if (status := self._hub.status(name))}

    def dismiss(self, dropped: Iterable[LiveRound]) -> None:
        for live in dropped:  # Ask, so that nodes drop records which a rerun would match.
            self._hub.ask(live.sessions, live.frame.nonce, live.frame.sequence)
        self._hub.begin(None)
        while self._waiting:
            self._hand_on_next()

    def _await_readiness(self) -> None:
        """Have those that are online begin the experiment, or fail with why they cannot."""
        hub, names = self._hub, self._plan.receivers
        if not (begin := self._plan.begin()):
            return
        hub.begin(begin, names)
        deadline = time.monotonic() + _BEGINNING_S
        while waiting := [
            n.name
            for n in hub.nodes()
            if n.online and n.name in names and not hub.readiness(n.name)
        ]:
            self._transceiver.check()
            self._idle()
            if time.monotonic() > deadline:
                raise TestbedError(
                    f"{listed(waiting)} did not make {begin.experiment} in {_BEGINNING_S:g} s. Do "
                    "less in its __init__ and its setup."
                )
        errors = {n: ready.error for n in names if (ready := hub.readiness(n)) and ready.error}
        if errors:
            raise TestbedError(
                f"{listed(list(errors))} cannot take part: {next(iter(errors.values()))}"
            )

    def _hand_on_ready(self) -> bool:
        """Returns whether any still wait."""
        while self._waiting and self._is_ready(self._waiting[0]):
            self._hand_on_next()
        return bool(self._waiting)

    def _is_ready(self, asked: _Asked) -> bool:
        transceiver, has_all = self._transceiver, all(a.done() for a in asked.answers.values())
        if has_all and transceiver.is_settled(asked.live):
            return True
        air_s = transceiver.seconds() - transceiver.seconds(asked.live.capture.stop)
        return time.monotonic() - asked.since_s > _PATIENCE_S and air_s > _PATIENCE_AIR_S

    def _hand_on_next(self) -> None:
        """With the accounts that have come."""
        live, answers, _ = self._waiting.popleft()
        given = {name: answer.result() for name, answer in answers.items() if answer.done()}
        live.accounts = {name: account for name, account in given.items() if account}
        live.is_scored = True
        self._tell_hub(live)
        self._hand_on(live)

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
