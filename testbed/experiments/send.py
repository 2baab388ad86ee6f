"""Reliable multicast. The collided ACKs alone say who lacks what."""

import math
from array import array
from collections import Counter, deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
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

    The baselines differ from this only in `answer`, `_deliver` and `_confirm`.
    """

    passes = 2
    """A receiver that has acknowledged every chunk, but not the file, gets it all once more."""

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
        self._question = transfer.Parcel(self._id, len(self._chunks)).pack()
        self._confirmed: dict[str, Collision] = {}
        self._ends_s = array("d")
        """When each frame ended."""
        self._requests = self._data_frames = 0
        self._began_s = self._chunks_s = self._sending_s = 0.0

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
            "goodput_bps": 8 * self._bytes / max(completed_s.values()) if is_whole else 0.0,
            "feedback_share": 1 - self._chunks_s / self._sending_s,
        }

    def _deliver(self) -> None:
        """Send chunks until every receiver has acknowledged them all, or is given up on."""
        repair, waits = self._begin_repair(), self._begin_waiting(PATIENCE_S)
        while repair.has_work:
            parcels = ((Request(self._parcel(n)), n) for n in iter(repair.next, ()))
            for collision, numbers in self._exchange(parcels):
                repair.settle(numbers, self._mask(collision.acknowledged))
                for name in list(self._served):
                    heard, unsure = name in collision.acknowledged, name in collision.uncertain
                    self._await(repair, waits, name, heard, unsure)

    def _confirm(self) -> None:
        """Ask who has written the file. It takes more ACKs than could all be false."""
        # Silence here only brings on another pass, so it need not be waited out for long.
        waits = self._begin_waiting(least_s=0.0)
        acks: Counter[str] = Counter()

        def questions() -> Iterator[tuple[Request, None]]:
            while waits:
                yield Request(self._question), None

        for asked, (collision, _) in enumerate(self._exchange(questions()), 1):
            acks.update(collision.acknowledged)
            for name, wait in list(waits.items()):
                if name not in collision.acknowledged:
                    if wait.runs_out(name in collision.uncertain, self._air.seconds):
                        del waits[name]
                elif _are_convincing(acks[name], asked, self._false_ack):
                    self._confirmed[name] = collision
                    del waits[name]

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
            self._chunks_s += collision.frame_s * (len(request.payload) > transfer.CHUNK_BYTES)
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


def _are_convincing(acks: int, questions: int, false_ack_probability: float) -> bool:
    """Whether k ACKs to n questions are too many to be all false. That has P <= C(n, k) p^k."""
    ways = math.comb(max(questions, _PATIENCE_FRAMES), acks)
    return math.log(ways) + acks * math.log(false_ack_probability) < math.log(_FALSE_DELIVERY)
