"""The usual kinds of feedback for a multicast, to measure collided ACKs against.

They have the same chunks and the same repair. A chunk goes as an announcement, so it pays for no
list of receivers and no window. Every request is pipelined, and only those who lacked something
are asked about it. A payload's first byte says what it is.
"""

import struct
from collections import Counter, defaultdict, deque
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from itertools import compress
from typing import Any

import numpy as np

from testbed.control.reasons import Reason
from testbed.experiments import bitmaps
from testbed.experiments.interface import MAX_REPLY_SYMBOLS, Collision, HeardFrame, Reply, Request
from testbed.experiments.repair import Repair
from testbed.experiments.send import PATIENCE_S, Send

_CHUNK, _QUESTION, _ASK, _PROTECT = b"C", b"Q", b"A", b"P"
_COUNT = struct.Struct(">H")
_SPAN = struct.Struct(">IB")
"""What a request asks about: the first of some frames or chunks, and how many."""
BLOCK = 64
"""The length of a bitmap in IEEE 802.11aa's block ACK."""
_TRIES = 16
"""For a bitmap. Asking again costs far less than taking a whole block for lost."""
_PILOT_SYMBOLS, _GAP_SYMBOLS = 14, 2
_CODED_PILOT_FACTOR = 2
"""Each copy then adds 28 symbols of pilot. At the code's 1 dB, that misses 1 NACK in 1,000."""
_MOST_NACK_SYMBOLS = MAX_REPLY_SYMBOLS * 3 // 4
"""That holds 256 plain turns."""
_QUIET_ASKS = 2
"""One silence may be a lost request. After two, it is left to the last poll."""
_FRUITLESS_PASSES = 30
"""A node that loses half its frames goes this long without its last chunk once in 1e9."""

_Turns = dict[str, int]
"""The receivers of one request for NACKs, in order, each with the copies that it is asked for."""


class _Baseline(Send):
    """Chunks are announced, and a last poll asks each receiver whether it has the file.

    A receiver's bits go plain until one of its replies shows that they need a code.
    """

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._used: set[int] = set()
        """On a node: the sequences of the frames whose chunks it holds."""
        self._copies: defaultdict[str, int] = defaultdict(int)
        """On the basestation: the protection that each receiver is asked for, as in `bitmaps`."""

    def answer(self, frame: HeardFrame) -> Reply | Reason | None:
        payload, copies = frame.payload, bytes(frame.identifier)
        if payload.startswith(_PROTECT):
            (count,), rest = _COUNT.unpack_from(payload, 1), payload[1 + _COUNT.size :]
            copies, payload = rest[:count], rest[count:]
        kind, body = payload[:1], payload[1:]
        if kind == _ASK:
            first, count = _SPAN.unpack(body)
            return self._feedback(range(first, first + count), copies[: frame.identifier])
        refusal = self._inbox.take(body, frame.sequence)
        if kind == _QUESTION:
            report = {"lacks": refusal} if refusal else {"completed_by": self._inbox.completed_by}
            return Reply(bitmaps.to_symbols([not refusal], copies[0]), report=report)
        if not refusal:
            self._used.add(frame.sequence)
        return None

    def _feedback(self, span: range, copies: bytes) -> Reply | None:
        """`copies` has an entry for each receiver of the request, up to this one."""
        raise NotImplementedError

    def _announce(self, numbers: tuple[int, ...]) -> Request:
        return Request(_CHUNK + self._parcel(numbers), receivers=[])

    def _ask_for_bits(self, payload: bytes, bit_count: int, name: str) -> tuple[Request, int]:
        """A request to one receiver, and the copies that it asks for."""
        copies = self._copies[name]
        reply_symbols = bitmaps.symbol_count(bit_count, copies)
        return Request(_protected(payload, [copies]), reply_symbols, [name]), copies

    def _read_bits(self, collision: Collision, name: str, copies: int) -> list[bool] | None:
        """The reply to such a request, or None if there is none or it cannot be read."""
        if not (gain := collision.gains.get(name)):
            return None
        bits = bitmaps.to_bits(collision.symbols, copies, gain)
        self._copies[name] = bitmaps.next_copies(copies, bool(bits), gain, collision.noise_power)
        return bits

    def _confirm(self) -> None:
        waits = self._begin_waiting(PATIENCE_S)
        while waits:
            polls = []
            for name in waits:
                request, copies = self._ask_for_bits(_QUESTION + self._question, 1, name)
                polls.append((request, (name, copies)))
            for collision, (name, copies) in self._exchange(polls):
                if (said := self._read_bits(collision, name, copies)) is None:
                    if waits[name].runs_out(bool(collision.uncertain), self._air.seconds):
                        del waits[name]
                        self._served.remove(name)
                    continue
                del waits[name]
                if said[0]:
                    self._confirmed[name] = collision


def _protected(payload: bytes, copies: Collection[int]) -> bytes:
    """With the copies that each receiver is to send in front, unless all are to send plain bits."""
    return _PROTECT + _COUNT.pack(len(copies)) + bytes(copies) + payload if any(copies) else payload


@dataclass(eq=False)
class _Block:
    """Frames from the sequence `first` on, and who has been heard to hold each."""

    first: int
    frames: list[tuple[int, ...]] = field(default_factory=list)
    holders: Counter[int] = field(default_factory=Counter)
    awaited: set[str] = field(default_factory=set)
    tries: Counter[str] = field(default_factory=Counter)

    @property
    def question(self) -> bytes:
        return _ASK + _SPAN.pack(self.first, len(self.frames))


class BlockAck(_Baseline):
    """As in 802.11aa: after a block, each receiver is asked in turn for a bitmap with a CRC."""

    size = BLOCK

    def _feedback(self, span: range, copies: bytes) -> Reply | None:
        return Reply(bitmaps.to_symbols([sequence in self._used for sequence in span], copies[0]))

    def _ask(self, block: _Block, name: str) -> tuple[Request, int]:
        """The request, and the copies that it asks for."""
        return self._ask_for_bits(block.question, len(block.frames), name)

    def _read(self, collision: Collision, name: str, copies: int) -> list[bool] | None:
        """Which frames that receiver holds, or None if it should be asked again."""
        return self._read_bits(collision, name, copies)

    def _deliver(self) -> None:
        repair, waits = self._begin_repair(), self._begin_waiting(PATIENCE_S)
        to_ask: deque[tuple[_Block, str]] = deque()
        while repair.has_work or to_ask:
            for collision, asked in self._exchange(self._requests_for(repair, to_ask)):
                if not asked:
                    continue
                block, name, copies = asked
                block.tries[name] += 1
                held = self._read(collision, name, copies)
                if held is None and block.tries[name] < _TRIES:
                    to_ask.append((block, name))
                    continue
                for place, holds in enumerate(held or [False] * len(block.frames)):
                    block.holders[place] += self._bits[name] * bool(holds)
                    self._await(repair, waits, name, holds, bool(collision.uncertain))
                block.awaited.remove(name)
                for place, numbers in enumerate(() if block.awaited else block.frames):
                    repair.settle(numbers, block.holders[place])

    def _requests_for(
        self, repair: Repair, to_ask: deque[tuple[_Block, str]]
    ) -> Iterator[tuple[Request, tuple[_Block, str, int] | None]]:
        while repair.has_work or to_ask:
            while to_ask:
                block, name = to_ask.popleft()
                request, copies = self._ask(block, name)
                yield request, (block, name, copies)
            block, wanting = _Block(self._requests), 0
            while len(block.frames) < self.size and (numbers := repair.next()):
                block.frames.append(numbers)
                wanting |= repair.wanted_by(numbers)
                yield self._announce(numbers), None
            names = [name for name, bit in self._bits.items() if bit & wanting]
            block.awaited.update(names)
            to_ask.extend((block, name) for name in names)


class Poll(BlockAck):
    """After each chunk, a short request to each receiver in turn. It acknowledges if it has it."""

    size = 1

    def _feedback(self, span: range, copies: bytes) -> Reply | None:  # noqa: ARG002
        return Reply() if span[0] in self._used else None

    def _ask(self, block: _Block, name: str) -> tuple[Request, int]:
        return Request(block.question, receivers=[name]), 0

    def _read(self, collision: Collision, name: str, copies: int) -> list[bool]:  # noqa: ARG002
        return [name in collision.acknowledged]


class Nack(_Baseline):
    """After a block, one request goes to all, and only those who lack something answer.

    Each has a turn in the reply, for a pilot and a bitmap with a CRC, so NACKs never collide. The
    bitmap is of chunks and not of frames, so whatever a lost request hides is told at the next.
    """

    passes = 20
    """One that the last poll brings on sends only what is lacking."""
    _repair: Repair | None = None

    def _feedback(self, span: range, copies: bytes) -> Reply | None:
        if not any(lacking := [number not in self._inbox.chunks for number in span]):
            return None
        *earlier, own = copies
        bitmap = bitmaps.to_symbols(lacking + [False] * (BLOCK - len(lacking)), own)
        before = np.zeros(sum(map(_turn_symbols, earlier)))
        return Reply(np.concatenate([before, np.ones(_pilot_symbols(own)), bitmap]), ack=False)

    def _deliver(self) -> None:
        repair = self._repair = self._repair or self._begin_repair()
        quiet = dict.fromkeys(range(0, len(self._chunks), BLOCK), 0)
        """How often each block has been asked about since its last NACK."""
        least: dict[str, int] = {}
        fruitless: Counter[str] = Counter()
        while self._served and min(quiet.values()) < _QUIET_ASKS:
            lacking: Counter[str] = Counter()
            for collision, asked in self._exchange(self._pass(repair, quiet)):
                for name, number in self._nacks(collision, *asked) if asked else ():
                    repair.want(number, self._bits[name])
                    lacking[name] += 1
                    quiet[number - number % BLOCK] = 0
            for name in (name for name in lacking if name in self._served):
                fruitless[name] = (fruitless[name] + 1) * (lacking[name] >= least.get(name, 2**31))
                least[name] = min(lacking[name], least.get(name, 2**31))
                if fruitless[name] >= _FRUITLESS_PASSES:
                    self._give_up(repair, name)

    def _pass(
        self, repair: Repair, quiet: dict[int, int]
    ) -> Iterator[tuple[Request, tuple[int, _Turns] | None]]:
        """Chunks, with a request after each block of fresh ones, and then for the other blocks."""
        unasked = [first for first, count in quiet.items() if count < _QUIET_ASKS]

        def ask(first: int) -> Iterator[tuple[Request, tuple[int, _Turns]]]:
            unasked.remove(first)
            quiet[first] += 1
            span = _SPAN.pack(first, min(BLOCK, len(self._chunks) - first))
            for turns in self._share_out_turns():
                payload = _protected(_ASK + span, turns.values())
                reply_symbols = sum(map(_turn_symbols, turns.values()))
                yield Request(payload, reply_symbols, list(turns)), (first, turns)

        is_first = not self._data_frames
        while numbers := repair.next():
            repair.settle(numbers, self._mask(self._bits))
            yield self._announce(numbers), None
            if is_first and numbers[0] % BLOCK == BLOCK - 1 and numbers[0] + 1 - BLOCK in unasked:
                yield from ask(numbers[0] + 1 - BLOCK)
        for first in list(unasked):
            yield from ask(first)

    def _share_out_turns(self) -> Iterator[_Turns]:
        """Every receiver's turn, in as few replies as will hold them."""
        turns: _Turns = {}
        symbols = 0
        for name, copies in [(name, self._copies[name]) for name in self._served]:
            if symbols + _turn_symbols(copies) > _MOST_NACK_SYMBOLS:
                yield turns
                turns, symbols = {}, 0
            turns[name] = copies
            symbols += _turn_symbols(copies)
        if turns:
            yield turns

    def _nacks(self, collision: Collision, first: int, turns: _Turns) -> Iterator[tuple[str, int]]:
        """Each receiver that answered in its turn, with each chunk that it lacks.

        A plain NACK under the noise passes for silence. The last poll then measures that link.
        """
        noise, stop = collision.noise_power, 0
        for name, copies in turns.items():
            turn = collision.symbols[stop : (stop := stop + _turn_symbols(copies))]
            pilot, bitmap = np.split(turn[:-_GAP_SYMBOLS], [_pilot_symbols(copies)])
            gain = complex(pilot.mean())
            # The mean of n symbols of noise passes this test with a probability of exp(-14).
            is_heard = len(pilot) * abs(gain) ** 2 > _PILOT_SYMBOLS * noise
            if not is_heard:
                continue
            bits = bitmaps.to_bits(bitmap, copies, gain)
            self._copies[name] = bitmaps.next_copies(copies, bool(bits), gain, noise)
            numbers = range(first, len(self._chunks))
            yield from ((name, number) for number in compress(numbers, bits or ()))


def _pilot_symbols(copies: int) -> int:
    """It has to show a NACK at any SNR at which the bitmap can be read."""
    return _PILOT_SYMBOLS * (_CODED_PILOT_FACTOR * copies or 1)


def _turn_symbols(copies: int) -> int:
    return _pilot_symbols(copies) + bitmaps.symbol_count(BLOCK, copies) + _GAP_SYMBOLS
