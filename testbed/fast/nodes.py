"""A trial's nodes as objects in this process."""

from collections.abc import Callable, Iterable
from functools import lru_cache, partial
from pathlib import Path

import numpy as np

from testbed.codes import Codebook
from testbed.config.lab import BASESTATION, LabConfig
from testbed.control.messages import REPLIED, WITH_A_REPORT, Account, Action
from testbed.control.reasons import Reason, why_silent
from testbed.errors import TestbedError, is_blaming
from testbed.experiments import payload
from testbed.experiments.answer import DECLINED, Answer, Fields, NodeSide, Place, Question
from testbed.experiments.collective.member import Member, is_collective
from testbed.experiments.collective.tasks import Done, Task, perform
from testbed.experiments.ours import BUILT_IN
from testbed.fast.listening import Readings
from testbed.fast.medium import FastMedium, Sending
from testbed.fast.memories import Memories
from testbed.fast.reception import Modelled
from testbed.link.frame import Frame, Kind, Receiver
from testbed.radio.full_scale import TOO_STRONG
from testbed.rounds.lab import Transceiver
from testbed.rounds.live import LiveRound
from testbed.rounds.plan import Plan
from testbed.runtime.files import node_folder
from testbed.steering.calibration import SOUNDER

_ACK, _NOT_HEARD = Answer(), Answer(Reason.NOT_HEARD)
_NO_SYMBOLS = np.zeros((0, 0), np.complex64)


class _Worker:
    """`testbed.experiments.collective.tasks.Worker`, whose task waits until it is `run`."""

    def __init__(self, side: NodeSide) -> None:
        self._side = side
        self.task: Task | None = None
        self._done: Done | None = None

    def start(self, task: Task) -> None:
        self.task, self._done = task, None

    def done(self) -> Done | None:
        return self._done

    def run(self) -> float:
        """Returns the seconds that it took."""
        assert self.task
        self._done = perform(self._side, self.task)
        self.task = None
        return self._done.seconds


class Nodes:
    """They answer a frame as soon as it is sent, as `nodes/responder.py` does when it has come."""

    def __init__(
        self, config: LabConfig, plan: Plan, medium: FastMedium, inbox: Path | None
    ) -> None:
        self._config, self._plan, self._medium, self._inbox = config, plan, medium, inbox
        self._names = list(config.nodes)
        self._answering: dict[int, Callable[[Fields], Answer]] = {}
        self._workers: dict[int, _Worker] = {}
        self._members: dict[int, Member] = {}
        self._memories = Memories(len(self._names))
        # A user's decoder may have a memory, and is given every window.
        self._may_be_blank = plan.kind == Kind.EXPERIMENT and not plan.has_users_decoder

    def make(self) -> None:
        """Each receiver's object of the experiment. The first that cannot be made ends it."""
        receivers, folder = set(self._plan.receivers), self._config.folder
        for node, name in enumerate(self._names):
            if name not in receivers:
                continue
            try:
                self._answering[node] = self._answerer(Place(name, node, len(self._names), folder))
            except TestbedError as error:
                if not is_blaming():
                    raise
                raise TestbedError(f"{name} cannot take part: {error}") from None

    def _answerer(self, place: Place) -> Callable[[Fields], Answer]:
        plan = self._plan
        if not (named := plan.users_experiment):
            inbox = self._inbox and node_folder(self._inbox, place.name)
            ours = BUILT_IN[plan.experiment_name].for_a_node(inbox)
            return NodeSide(plan.experiment_name, ours, place, plan.nonce).answer
        side = NodeSide(named.name, named.make(*plan.options), place, plan.seed)
        side.set_up()
        self._workers[place.number] = worker = _Worker(side)
        self._members[place.number] = Member(worker)
        return side.safe_answer if is_blaming() else side.answer

    def compute(self) -> float:
        """Run the methods that have been asked for, and return how long the slowest took.

        A fault that every node has is one in the user's code, so `simulate` lets it pass out.
        """
        seconds = [worker.run() for worker in self._workers.values() if worker.task]
        faults = [done and done.exception for done in map(_Worker.done, self._workers.values())]
        if faults[0] and all(faults) and not is_blaming():
            raise faults[0]
        return max(seconds, default=0.0)

    def respond(self, live: LiveRound) -> Modelled | None:
        """Give that round its accounts, and return what arrives of the replies."""
        frame, book = live.frame, self._book(live)
        readings = self._medium.broadcast(live)
        self._memories.hear(frame, readings.is_heard)
        answers = self._answers(frame, readings)
        if self._plan.is_crowd and not frame.receivers:
            answers, live.unlisted = _without_the_silent(answers)
        willing = (node for node, answer in answers.items() if not answer.silence)
        told_by_node = {node: self._memories.told(node, frame) for node in willing}
        sendings = []
        for node, told in told_by_node.items():
            if told and not told.mute:
                row = frame.identifiers[node + 1] - 1 if answers[node].ack else None
                sendings.append(Sending(node, told, row, answers[node].symbols))
        symbols = _NO_SYMBOLS
        if with_symbols := [each for each in sendings if each.symbols is not None]:
            symbols, fits = self._medium.as_sent(with_symbols, live.reply_symbols)
            if not all(fits):
                failed = {
                    each.node for each, fit in zip(with_symbols, fits, strict=True) if not fit
                }
                answers |= dict.fromkeys(failed, Answer.failure(Reason.ANSWER_FAILED, TOO_STRONG))
                symbols, sendings = symbols[fits], [s for s in sendings if s.node not in failed]
        sent = {each.node for each in sendings}
        live.accounts = {
            self._names[node]: self._account(
                node, answer, node in sent, told_by_node.get(node), book
            )
            for node, answer in answers.items()
        }
        if not (frame.receivers or live.is_call):
            return None
        return self._medium.reply(live, book, sendings, symbols, self._may_be_blank)

    def _answers(self, frame: Frame, readings: Readings) -> dict[int, Answer]:
        """By node. An announcement or a call goes to all, with the identifier 0."""
        addressed = {told.address - 1: number for number, told in enumerate(frame.receivers, 1)}
        if frame.kind in (Kind.ROUND, Kind.SLOT):
            return {node: _ACK if readings.is_heard[node] else _NOT_HEARD for node in addressed}
        if not (fields := payload.unwrap(frame.kind, frame.payload)):
            raise TestbedError("a frame that no node could read. Please report it.")
        (own, count), sequence, answering = fields, frame.sequence, self._answering
        if self._members and is_collective(own):
            answering = {node: partial(self._as_member, node) for node in self._members}
        is_heard, snrs_db = readings.is_heard.tolist(), readings.snr_db.tolist()
        return {
            node: answering[node]((own, sequence, number, count, snrs_db[node]))
            if is_heard[node]
            else _NOT_HEARD
            for node, number in (addressed or dict.fromkeys(self._answering, 0)).items()
        }

    def _as_member(self, node: int, fields: Fields) -> Answer:
        held_symbols = partial(self._medium.held_symbols, node)
        return self._members[node].answer(Question(*fields), held_symbols)

    def _book(self, live: LiveRound) -> Codebook:
        """A round that has receivers but no names is a sounding."""
        if live.decoder or not live.names:
            return live.decoder.book if live.decoder else SOUNDER.book
        return self._plan.decoder(len(live.names)).book

    def _account(
        self, node: int, answer: Answer, was_sent: bool, told: Receiver | None, book: Codebook
    ) -> Account:
        action: Action = answer.silence or why_silent(told)
        holds_s = None
        if was_sent:
            action = REPLIED if answer.ack else Reason.SYMBOLS_ONLY
            if answer.symbols is not None and answer.needs_phase and self._plan.users_experiment:
                holds_s = self._medium.holds_less_than(node, len(answer.symbols))
        report = answer.report if action in WITH_A_REPORT else None
        if report is None and answer.error is None and holds_s is None:
            return _bare_account(action, book.checksum)
        return Account(
            nonce=0,
            sequence=0,
            action=action,
            checksum=book.checksum,
            report=report,
            error=answer.error,
            phase_holds_s=holds_s,
        )


def _without_the_silent(answers: dict[int, Answer]) -> tuple[dict[int, Answer], dict[str, int]]:
    """The answers that have something to send or to report, and a count of the rest by reason."""
    rest = {node: answer for node, answer in answers.items() if answer is not DECLINED}
    kept = {node: answer for node, answer in rest.items() if answer is not _NOT_HEARD}
    counts = {Reason.DECLINED: len(answers) - len(rest), Reason.NOT_HEARD: len(rest) - len(kept)}
    return kept, {reason.value: count for reason, count in counts.items() if count}


@lru_cache(maxsize=256)
def _bare_account(action: Action, checksum: int) -> Account:
    return Account(nonce=0, sequence=0, action=action, checksum=checksum)


class FastCrew:
    """`testbed.rounds.lab.Crew`, for nodes that are never away and have always answered."""

    def __init__(
        self,
        config: LabConfig,
        nodes: Nodes,
        hand_on: Callable[[LiveRound], None],
        transceiver: Transceiver,
        pass_time: Callable[[], None],
    ) -> None:
        self._config, self._nodes, self._hand_on = config, nodes, hand_on
        self._transceiver, self._pass_time = transceiver, pass_time
        self._report_delay = config.air.samples(config.impairments(BASESTATION).report_delay)

    def brief(self) -> list[str]:
        self._nodes.make()
        return []

    def sessions(self, names: Iterable[str]) -> dict[str, str | None]:
        return dict.fromkeys(names, "here")

    def headroom_db(self, name: str) -> float:
        return max(0.0, self._config.nodes[name].radio.headroom_db)

    def ask(self, live: LiveRound) -> None:
        live.is_scored = True
        self._hand_on(live)

    def wait(self, last: LiveRound | None = None) -> None:
        """Each round was handed on as it was asked about, so only the stated time has to pass."""
        if last and self._report_delay:
            while self._transceiver.now < last.capture.stop + self._report_delay:
                self._pass_time()

    def stand_still(self) -> float:
        return self._nodes.compute()

    def dismiss(self, dropped: Iterable[LiveRound]) -> None:
        """These nodes keep no records."""
