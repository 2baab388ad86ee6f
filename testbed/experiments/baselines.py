"""The usual kinds of feedback for a multicast, to measure collided ACKs against.

They have the same chunks and the same repair. A chunk goes as an announcement, so it pays for no
receivers and no window. Every request is pipelined, and only those who lacked something are asked
about it. A payload's first byte says what it is.
"""

import struct
from collections import Counter, deque
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from itertools import compress
from typing import Any

from testbed.control.reasons import Reason
from testbed.experiments import bitmaps, turns
from testbed.experiments.interface import Collision, HeardFrame, Reply, Request
from testbed.experiments.repair import Repair
from testbed.experiments.send import PATIENCE_S, Send, times_over

_CHUNK, _QUESTION, _ASK = b"C", b"Q", b"A"
_SPAN = struct.Struct(">IB")
"""What a request asks about: the first of some frames or chunks, and how many."""
BLOCK = 64
"""The length of a bitmap in IEEE 802.11aa's block ACK."""
_ANSWER_BITS = 5
"""A yes is so many ones. They are the fewest with which one yes convinces the sender."""
_TRIES = 16
"""For a bitmap. Asking again costs far less than taking a whole block for lost."""
_QUIET_ASKS = 2
"""One silence may be a lost request. After two, it is left to the last poll."""
_FRUITLESS_PASSES = 30
"""A node that loses half its frames goes this long without its last chunk once in 1e9."""


class _Baseline(Send):
    """Chunks are announced, and in a last poll each receiver says in its turn if it has the file.

    A message of one chunk has only that poll, so there the baselines do not differ.
    """

    can_deny = True

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._used: set[int] = set()
        """On a node: the sequences of the frames whose chunks it holds."""
        self._turns = turns.Turns()

    def answer(self, frame: HeardFrame) -> Reply | Reason | None:
        payload = turns.own_payload(frame)
        kind, body = payload[:1], payload[1:]
        if kind == _ASK:
            first, count = _SPAN.unpack(body)
            return self._feedback(frame, range(first, first + count))
        refusal = self._inbox.take(body, frame.sequence)
        if kind == _QUESTION:
            report = {"lacks": refusal} if refusal else {"completed_by": self._inbox.completed_by}
            return turns.reply(frame, [not refusal] * _ANSWER_BITS, report)
        if not refusal:
            self._used.add(frame.sequence)
        return None

    def _feedback(self, frame: HeardFrame, span: range) -> Reply | None:
        raise NotImplementedError

    def _chunk(self, numbers: tuple[int, ...], receivers: list[str] | None = None) -> Request:  # noqa: ARG002
        return Request(_CHUNK + self._parcel(numbers), receivers=[])

    def _questions(self, waiting: Collection[str]) -> Iterator[Request]:
        requests = self._turns.requests(_QUESTION + self._question, _ANSWER_BITS, waiting)
        return iter(requests * self._times_to_ask(len(waiting)))

    def _answers(
        self, question: Request, collision: Collision
    ) -> Iterator[tuple[str, bool | None]]:
        for name, bits in self._turns.read(question, _ANSWER_BITS, collision):
            yield name, all(bits) if bits else None

    @property
    def _false_yes(self) -> float:
        """Noise must pass for a pilot or an ACK, and then give every bit, in one of two signs."""
        return self._false_ack * 2 * 0.5 ** bitmaps.symbol_count(_ANSWER_BITS, copies=0)


@dataclass(eq=False)
class _Block:
    """Frames from the sequence `first` on, and who has been heard to hold each."""

    first: int
    frames: list[tuple[int, ...]] = field(default_factory=list)
    holders: Counter[int] = field(default_factory=Counter)
    awaited: list[str] = field(default_factory=list)
    tries: Counter[str] = field(default_factory=Counter)
    requests_in_flight: int = 0

    @property
    def question(self) -> bytes:
        return _ASK + _SPAN.pack(self.first, len(self.frames))


class BlockAck(_Baseline):
    """After a block, each receiver sends a bitmap with a CRC, as in 802.11aa.

    One request gives them all their turns, as 802.11ax's multi-user request does.
    """

    size = BLOCK

    def _feedback(self, frame: HeardFrame, span: range) -> Reply | None:
        return turns.reply(frame, [sequence in self._used for sequence in span])

    def _ask(self, block: _Block, is_last: bool) -> list[Request]:
        """Those that it awaits. If it `is_last`, no chunks can be sent while they answer."""
        requests = self._turns.requests(block.question, len(block.frames), block.awaited)
        return requests * times_over(len(block.awaited)) if is_last else requests

    def _read(
        self, block: _Block, request: Request, collision: Collision
    ) -> Iterator[tuple[str, list[bool] | None]]:
        """Which frames each receiver holds, or None if it should be asked again."""
        return self._turns.read(request, len(block.frames), collision)

    def _deliver(self) -> None:
        repair, waits = self._begin_repair(), self._begin_waiting(PATIENCE_S)
        to_ask: deque[_Block] = deque()
        while repair.has_work or to_ask:
            for collision, asked in self._exchange(self._requests_for(repair, to_ask)):
                if not asked:
                    continue
                block, request = asked
                for name, held in self._read(block, request, collision):
                    block.tries[name] += 1
                    if name not in block.awaited or (held is None and block.tries[name] < _TRIES):
                        continue
                    for place, holds in enumerate(held or [False] * len(block.frames)):
                        block.holders[place] += self._bits[name] * bool(holds)
                        self._await(repair, waits, name, holds, name in collision.uncertain)
                    block.awaited.remove(name)
                    for place, numbers in enumerate(() if block.awaited else block.frames):
                        repair.settle(numbers, block.holders[place])
                block.requests_in_flight -= 1
                if block.awaited and not block.requests_in_flight:
                    to_ask.append(block)

    def _requests_for(
        self, repair: Repair, to_ask: deque[_Block]
    ) -> Iterator[tuple[Request, tuple[_Block, Request] | None]]:
        while repair.has_work or to_ask:
            while to_ask:
                block = to_ask.popleft()
                requests = self._ask(block, is_last=not repair.has_work)
                block.requests_in_flight = len(requests)
                yield from ((request, (block, request)) for request in requests)
            block, wanting = _Block(self._requests), 0
            while len(block.frames) < self.size and (numbers := repair.next()):
                block.frames.append(numbers)
                wanting |= repair.wanted_by(numbers)
                yield self._chunk(numbers), None
            block.awaited = [name for name, bit in self._bits.items() if bit & wanting]
            if block.awaited:
                to_ask.append(block)


class Poll(BlockAck):
    """After each chunk, a short request to each receiver in turn. It acknowledges if it has it."""

    size = 1

    def _feedback(self, frame: HeardFrame, span: range) -> Reply | None:  # noqa: ARG002
        return Reply() if span[0] in self._used else None

    def _ask(self, block: _Block, is_last: bool) -> list[Request]:  # noqa: ARG002
        return [Request(block.question, receivers=[name]) for name in block.awaited]

    def _read(
        self,
        block: _Block,  # noqa: ARG002
        request: Request,
        collision: Collision,
    ) -> Iterator[tuple[str, list[bool] | None]]:
        return ((name, [name in collision.acknowledged]) for name in request.receivers or ())


class Nack(_Baseline):
    """After a block, one request goes to all, and only those who lack something answer.

    Each has a turn in the reply, for a pilot and a bitmap with a CRC, so NACKs never collide. The
    bitmap is of chunks and not of frames, so whatever a lost request hides is told at the next.
    """

    passes = 20
    """One that the last poll brings on sends only what is lacking."""
    _repair: Repair | None = None

    def _feedback(self, frame: HeardFrame, span: range) -> Reply | None:
        lacking = [number not in self._inbox.chunks for number in span]
        return turns.reply(frame, lacking) if any(lacking) else None

    def _deliver(self) -> None:
        repair = self._repair = self._repair or self._begin_repair()
        quiet = dict.fromkeys(range(0, len(self._chunks), BLOCK), 0)
        """How often each block has been asked about since its last NACK."""
        least: dict[str, int] = {}
        fruitless: Counter[str] = Counter()
        while self._served and min(quiet.values()) < _QUIET_ASKS:
            nacks: set[tuple[str, int]] = set()
            for collision, asked in self._exchange(self._pass(repair, quiet)):
                for name, number in self._nacks(collision, *asked) if asked else ():
                    repair.want(number, self._bits[name])
                    nacks.add((name, number))
                    quiet[number - number % BLOCK] = 0
            lacking = Counter(name for name, _ in nacks)
            for name in (name for name in lacking if name in self._served):
                fruitless[name] = (fruitless[name] + 1) * (lacking[name] >= least.get(name, 2**31))
                least[name] = min(lacking[name], least.get(name, 2**31))
                if fruitless[name] >= _FRUITLESS_PASSES:
                    self._give_up(repair, name)

    def _pass(
        self, repair: Repair, quiet: dict[int, int]
    ) -> Iterator[tuple[Request, tuple[range, Request] | None]]:
        """Chunks, with a request after each block of fresh ones, and then for the other blocks."""
        unasked = [first for first, count in quiet.items() if count < _QUIET_ASKS]

        def ask(first: int, times: int) -> Iterator[tuple[Request, tuple[range, Request]]]:
            unasked.remove(first)
            quiet[first] += times
            span = range(first, min(first + BLOCK, len(self._chunks)))
            payload = _ASK + _SPAN.pack(first, len(span))
            for request in self._turns.requests(payload, len(span), self._served) * times:
                yield request, (span, request)

        is_first = not self._data_frames
        while numbers := repair.next():
            repair.settle(numbers, self._mask(self._bits))
            yield self._chunk(numbers), None
            if is_first and numbers[0] % BLOCK == BLOCK - 1 and numbers[0] + 1 - BLOCK in unasked:
                yield from ask(numbers[0] + 1 - BLOCK, times=1)
        times = times_over(len(unasked) * len(self._served))
        for first in list(unasked):
            yield from ask(first, times)

    def _nacks(
        self, collision: Collision, span: range, request: Request
    ) -> Iterator[tuple[str, int]]:
        """Each receiver that answered in its turn, with each chunk that it lacks.

        A plain NACK under the noise passes for silence. The last poll then measures that link.
        """
        for name, bits in self._turns.read(request, len(span), collision, all_reply=False):
            yield from ((name, number) for number in compress(span, bits or ()))
