"""A few bits from each of many receivers, for one frame. This is how the baselines ask.

    |frame|  turnaround  |pilot|bits|gap|pilot|bits|gap| ...
                         '- receiver 1 -'- receiver 2 -'

Turns never collide. A receiver that is asked alone has its ACK for a pilot, which is heard at a
much lower SNR. Its bits go plain until one of its replies shows that they need a code.
"""

import struct
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from testbed.dsp.kernels import Samples
from testbed.experiments import bitmaps
from testbed.experiments.interface import MAX_REPLY_SYMBOLS, Collision, HeardFrame, Reply, Request

_PROTECT = b"P"
_COUNT = struct.Struct(">H")
_PILOT_SYMBOLS, _GAP_SYMBOLS = 14, 2
_CODED_PILOT_FACTOR = 2
"""Each copy then adds 28 symbols of pilot. At the code's 1 dB, that misses 1 turn in 1,000."""
_MOST_SYMBOLS = MAX_REPLY_SYMBOLS * 3 // 4
"""In one reply. That holds 256 plain turns of 64 bits."""
_SILENCES = 2
"""A receiver that misses so many turns running is asked alone, in case its link is too weak."""


def own_payload(frame: HeardFrame) -> bytes:
    """On a node: the payload that was given to `Turns.requests`, or that of any other frame."""
    return _split(frame.payload, 0)[1]


def reply(frame: HeardFrame, bits: Sequence[bool], report: Any = None) -> Reply:
    """On a node: those bits, in its turn."""
    *earlier, own = _split(frame.payload, frame.identifier)[0][: frame.identifier]
    symbols = bitmaps.to_symbols(bits, own)
    if frame.reply_symbols == len(symbols):  # It is asked alone.
        return Reply(symbols, report=report)
    before = np.zeros(sum(_turn_symbols(len(bits), copies) for copies in earlier))
    turn = np.concatenate([before, np.ones(_pilot_symbols(own)), symbols])
    return Reply(turn, ack=False, report=report)


class Turns:
    """The basestation's side, which learns how much protection each receiver's link needs."""

    def __init__(self) -> None:
        self._copies: defaultdict[str, int] = defaultdict(int)
        """As in `bitmaps`."""
        self._silences: Counter[str] = Counter()

    def requests(self, payload: bytes, bit_count: int, names: Iterable[str]) -> list[Request]:
        """As few as will give each of those a turn for so many bits."""
        groups: list[list[str]] = [[]]
        alone, symbols = [], 0
        for name in names:
            if self._silences[name] >= _SILENCES:
                alone.append([name])
                continue
            if symbols + (own := _turn_symbols(bit_count, self._copies[name])) > _MOST_SYMBOLS:
                groups, symbols = [*groups, []], 0
            groups[-1].append(name)
            symbols += own
        return [self._request(payload, bit_count, group) for group in groups + alone if group]

    def read(
        self, request: Request, bit_count: int, collision: Collision, all_reply: bool = True
    ) -> Iterator[tuple[str, list[bool] | None]]:
        """Each of its receivers, with its bits, or None if they are missing or cannot be read."""
        for name, copies, gain, symbols in _replies(request, bit_count, collision):
            self._silences[name] = 0 if gain else self._silences[name] + all_reply
            bits = bitmaps.to_bits(symbols, copies, gain) if gain else None
            if gain:
                noise = collision.noise_power
                self._copies[name] = bitmaps.next_copies(copies, bool(bits), gain, noise)
            yield name, bits

    def _request(self, payload: bytes, bit_count: int, names: list[str]) -> Request:
        """The copies that each is to send go in front, unless all are to send plain bits."""
        copies = bytes(self._copies[name] for name in names)
        if any(copies):
            payload = _PROTECT + _COUNT.pack(len(copies)) + copies + payload
        length = _turn_symbols if names[1:] else bitmaps.symbol_count
        return Request(payload, sum(length(bit_count, each) for each in copies), names)


def _split(payload: bytes, receivers: int) -> tuple[bytes, bytes]:
    """The copies that a request asks of each receiver, and its own payload."""
    if not payload.startswith(_PROTECT):
        return bytes(receivers), payload
    (count,), rest = _COUNT.unpack_from(payload, 1), payload[1 + _COUNT.size :]
    return rest[:count], rest[count:]


def _replies(
    request: Request, bit_count: int, collision: Collision
) -> Iterator[tuple[str, int, complex, Samples]]:
    """Each receiver's name, copies, gain and symbols. The gain is 0 if its pilot is not heard."""
    names, stop = request.receivers or (), 0
    for name, copies in zip(names, _split(request.payload, len(names))[0], strict=True):
        if len(names) == 1:
            yield name, copies, collision.gains.get(name, 0), collision.symbols
            return
        turn = collision.symbols[stop : (stop := stop + _turn_symbols(bit_count, copies))]
        pilot, symbols = np.split(turn[:-_GAP_SYMBOLS], [_pilot_symbols(copies)])
        gain = complex(pilot.mean())
        # The mean of n symbols of noise passes this test with a probability of exp(-14), or 1e-6.
        is_heard = len(pilot) * abs(gain) ** 2 > _PILOT_SYMBOLS * collision.noise_power
        yield name, copies, gain * is_heard, symbols


def _pilot_symbols(copies: int) -> int:
    """It has to show a turn at any SNR at which the bits can be read."""
    return _PILOT_SYMBOLS * (_CODED_PILOT_FACTOR * copies or 1)


def _turn_symbols(bit_count: int, copies: int) -> int:
    return _pilot_symbols(copies) + bitmaps.symbol_count(bit_count, copies) + _GAP_SYMBOLS
