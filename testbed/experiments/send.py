"""Reliable multicast. The collided ACKs alone say who lacks what."""

import math
from array import array
from collections import Counter, deque
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, count
from pathlib import Path
from typing import Any, TypeVar

from testbed.control.reasons import Reason
from testbed.experiments import transfer
from testbed.experiments.inbox import Inbox
from testbed.experiments.interface import Air, Collision, HeardFrame, Reply, Request, Stream
from testbed.experiments.repair import Repair

_PATIENCE_FRAMES, PATIENCE_S = 100, 3.0
"""A receiver is given up on once it has surely been silent for this many frames, and this long."""
_LONGEST_DOUBT_S = 30.0
"""Frames that leave it uncertain do not count, until it has not acknowledged for this long."""
_FALSE_DELIVERY = 1e-9
_LEAST_FALSE_ACK = 1e-5
"""Rarer false ACKs than this have not been measured, and so are not relied on."""
_FEW = 32
"""Up to so many receivers, a request is short, and its ACK is no shorter if it names fewer."""

Tag = TypeVar("Tag")


@dataclass
class Patience:
    """The wait for one receiver, which began at `since_s` of air time."""

    since_s: float
    least_s: float
    silent_frames: int = 0
    frames: int = 0

    def runs_out(self, uncertain: bool, now_s: float) -> bool:
        """Count one more frame that it did not acknowledge."""
        self.frames += 1
        self.silent_frames += not uncertain
        waited_s = now_s - self.since_s
        if self.silent_frames >= _PATIENCE_FRAMES:
            return waited_s >= self.least_s
        return self.frames >= _PATIENCE_FRAMES and waited_s >= _LONGEST_DOUBT_S


class Send:
    """The basestation's has the file, and a node's has the `folder` to write it in.

    The baselines differ from this only in how they ask, and in how their nodes answer.
    """

    passes = 2
    """A receiver that has acknowledged every chunk, but not the file, gets it all once more."""
    can_deny = False
    """Whether a receiver that lacks the file says so. If not, its silence has to mean that."""

    def __init__(
        self,
        name: str = "",
        content: bytes = b"",
        combine: bool = True,
        false_ack_probability: float = 0.0,
        folder: Path | None = None,
    ) -> None:
        self._inbox = Inbox(folder)
        self._name, self._bytes, self._combine = name, len(content), combine
        self._false_ack = max(false_ack_probability, _LEAST_FALSE_ACK)
        self._id, self._chunks = transfer.split(name, content)
        self._is_short = len(self._chunks) == 1
        self._is_silence_final = self._is_short or self.can_deny
        """If not, silence to the questions only brings on another pass, and is not waited out."""
        self._question = transfer.Parcel(self._id, len(self._chunks)).pack()
        self._asked: Counter[str] = Counter()
        self._yeses: Counter[str] = Counter()
        self._confirmed: dict[str, Collision] = {}
        self._ends_s = array("d")
        """When each frame ended."""
        self._requests = self._data_frames = 0
        self._began_s = self._confirmed_s = self._chunks_s = self._sending_s = 0.0

    def answer(self, frame: HeardFrame) -> Reply | Reason | None:
        if refusal := self._inbox.take(frame.payload, frame.sequence):
            return refusal
        is_question = len(frame.payload) < transfer.CHUNK_BYTES
        return Reply(report={"completed_by": self._inbox.completed_by} if is_question else None)

    def transfer(self, air: Stream) -> list[str]:
        """Returns the receivers that have confirmed the whole file."""
        self._air = air
        self._bits = {name: 1 << index for index, name in enumerate(air.receivers)}
        self._served = list(air.receivers)
        """The receivers that have neither confirmed the file nor been given up on."""
        for _ in range(self.passes):
            if not self._is_short:
                self._deliver()
            self._confirm()
            self._served = [name for name in self._served if name not in self._confirmed]
        return [name for name in air.receivers if name in self._confirmed]

    def run(self, air: Air) -> dict[str, Any]:
        delivered = self.transfer(air)
        completed_s = {name: round(self._completed_s(name), 6) for name in delivered}
        is_whole = len(delivered) == len(air.receivers)
        return {
            "name": self._name,
            "bytes": self._bytes,
            "chunks": len(self._chunks),
            "data_frames": self._data_frames,
            "delivered": delivered,
            "gave_up": [name for name in air.receivers if name not in delivered],
            "completed_s": completed_s,
            "confirmed_s": round(self._confirmed_s - self._began_s, 6) if is_whole else None,
            "goodput_bps": 8 * self._bytes / max(completed_s.values()) if is_whole else 0.0,
            "feedback_share": 1 - self._chunks_s / self._sending_s,
        }

    def _deliver(self) -> None:
        """Send chunks until every receiver has acknowledged them all, or is given up on."""
        repair, waits = self._begin_repair(), self._begin_waiting(PATIENCE_S)
        while repair.has_work:
            parcels = ((self._chunk(n), n) for n in iter(repair.next, ()))
            for collision, numbers in self._exchange(parcels):
                repair.settle(numbers, self._mask(collision.acknowledged))
                for name in list(self._served):
                    heard, unsure = name in collision.acknowledged, name in collision.uncertain
                    self._await(repair, waits, name, heard, unsure)

    def _confirm(self) -> None:
        """Ask who has written the file, until each has convinced the sender or is ruled out.

        A message of one chunk needs no other feedback. Its chunk goes just ahead of the questions,
        and again for as long as someone has said yes to none of them.
        """
        waits = self._begin_waiting(PATIENCE_S if self._is_silence_final else 0.0)
        said_yes: set[str] = set()
        while waits:
            is_lacking = self._is_short and not said_yes.issuperset(waits)
            chunk = [(self._chunk((0,), self._named(waits)), None)] if is_lacking else []
            questions = ((request, request) for request in self._questions(waits))
            said_yes = self._hear(self._exchange(chain(chunk, questions)), waits)

    def _hear(
        self, rounds: Iterable[tuple[Collision, Request | None]], waits: dict[str, Patience]
    ) -> set[str]:
        """Take in the answers to those that are questions. Returns who has said yes."""
        said_yes = set()
        for collision, question in rounds:
            for name, has_it in self._answers(question, collision) if question else ():
                if name not in waits:
                    continue
                self._asked[name] += 1
                if has_it:
                    said_yes.add(name)
                    if self._is_convinced(name, collision):
                        del waits[name]
                elif has_it is False and not self._is_short:
                    del waits[name]
                elif waits[name].runs_out(name in collision.uncertain, self._air.seconds):
                    del waits[name]
                    if self._is_silence_final:
                        self._served.remove(name)
        return said_yes

    def _questions(self, waiting: Collection[str]) -> Iterator[Request]:
        """Those that go before the sender stops to hear them. After a long file it need not."""
        question = Request(self._question, receivers=self._named(waiting))
        if self._is_short:
            yield from [question] * self._times_to_ask(len(waiting))
        else:
            while waiting:
                yield question

    def _answers(
        self, question: Request, collision: Collision
    ) -> Iterator[tuple[str, bool | None]]:
        """Each receiver of a question, and whether it says that it has the file, or None."""
        heard = set(collision.acknowledged)
        return ((name, name in heard or None) for name in question.receivers or self._bits)

    @property
    def _false_yes(self) -> float:
        """The probability that one question gets a yes from a receiver that did not send it."""
        return self._false_ack

    def _is_convinced(self, name: str, collision: Collision) -> bool:
        """Count its yes. It takes more of them than could all be false."""
        self._yeses[name] += 1
        if _are_convincing(self._yeses[name], self._asked[name], self._false_yes):
            self._confirmed[name], self._confirmed_s = collision, self._air.seconds
        return name in self._confirmed

    def _times_to_ask(self, receivers: int) -> int:
        needed = next(n for n in count(1) if _are_convincing(n, n, self._false_yes))
        return needed * times_over(receivers)

    def _named(self, waiting: Collection[str]) -> list[str] | None:
        """Only those, where that makes the ACK shorter. Otherwise all."""
        return list(waiting) if len(self._bits) > _FEW else None

    def _chunk(self, numbers: tuple[int, ...], receivers: list[str] | None = None) -> Request:
        return Request(self._parcel(numbers), receivers=receivers)

    def _exchange(self, tagged: Iterable[tuple[Request, Tag]]) -> Iterator[tuple[Collision, Tag]]:
        """Pipelined rounds, each with the tag of its request. Their airtime is counted."""
        sent: deque[tuple[Request, Tag]] = deque()

        def requests() -> Iterator[Request]:
            for request, tag in tagged:
                sent.append((request, tag))
                self._requests += 1
                yield request

        for collision in self._air.rounds(requests()):
            request, tag = sent.popleft()
            if not self._ends_s:
                self._began_s = collision.seconds - collision.frame_s
            self._ends_s.append(collision.seconds)
            self._sending_s += collision.frame_s + collision.reply_s
            is_chunk = len(request.payload) > transfer.CHUNK_BYTES and not request.reply_symbols
            self._chunks_s += collision.frame_s * is_chunk
            yield collision, tag

    def _parcel(self, numbers: tuple[int, ...]) -> bytes:
        self._data_frames += 1
        data = transfer.xor(self._chunks[number] for number in numbers)
        return transfer.Parcel(self._id, len(self._chunks), numbers, data).pack()

    def _await(
        self, repair: Repair, waits: dict[str, Patience], name: str, heard: bool, uncertain: bool
    ) -> None:
        """Count a frame for that receiver, and give up on one that has had none for too long."""
        if heard:
            waits[name] = Patience(self._air.seconds, PATIENCE_S)
        elif name in self._served and waits[name].runs_out(uncertain, self._air.seconds):
            self._give_up(repair, name)

    def _give_up(self, repair: Repair, name: str) -> None:
        self._served.remove(name)
        repair.give_up(self._bits[name])

    def _begin_repair(self) -> Repair:
        return Repair(len(self._chunks), self._mask(self._served), self._combine)

    def _begin_waiting(self, least_s: float) -> dict[str, Patience]:
        return {name: Patience(self._air.seconds, least_s) for name in self._served}

    def _mask(self, names: Iterable[str]) -> int:
        return sum(self._bits[name] for name in names)

    def _completed_s(self, name: str) -> float:
        """Until the end of the frame that completed its copy. Reports serve only to score this.

        Without one, it is the frame at which the sender became sure.
        """
        collision = self._confirmed[name]
        sequence = collision.reports().get(name, {}).get("completed_by", collision.sequence)
        return float(self._ends_s[sequence] - self._began_s)


def times_over(receivers: int) -> int:
    """How often a request goes if the sender must wait for it. A second costs less than a loss."""
    return 2 if receivers <= _FEW else 1


def _are_convincing(yeses: int, questions: int, false_yes_probability: float) -> bool:
    """Whether k yeses to n questions are too many to be all false. That has P <= C(n, k) p^k."""
    ways = math.comb(max(questions, _PATIENCE_FRAMES), yeses)
    return math.log(ways) + yeses * math.log(false_yes_probability) < math.log(_FALSE_DELIVERY)
