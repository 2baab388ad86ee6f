"""The basestation's account of the corrections that stand on the nodes.

A frame with a range has room for only a few: those that have changed, and the others in turn.
"""

import math
from collections.abc import Iterable, Iterator

from testbed.link.frame import MAX_CORRECTIONS, Receiver, Standing, as_heard

IN_TURN, CHANGED = 4, 8
"""The entries of each sort in one frame. A node's turn comes in every ceil(N / IN_TURN) frames."""
_SENDINGS = 4
"""Of a large change. A node that loses a third of the frames misses them all 1 time in 81."""
_ADVANCE_SYMBOLS, _PHASE_CYCLES = 1 / 64, 1 / 128
"""The least changes that are sent. Either leaves an error some 26 dB under the reply."""
_LARGE = 8
"""In least changes: an eighth of a symbol, or 22 degrees."""


class Ledger:
    """For the trial whose frames bear that `mark`. Nodes are known by their addresses.

    A node that misses every frame with a change goes on with what it had. Its turn mends that, or
    else the loop that made the change, which sees the error remain and sends another.
    """

    def __init__(self, mark: int) -> None:
        self._mark = mark
        self._wanted: dict[int, Receiver] = {}
        self._addresses: list[int] = []
        self._are_all_zero = True
        self._owed: dict[int, int] = {}
        """How many more frames are to carry each change."""
        self._turn = 0
        self.sent: dict[int, Receiver] = {}
        """The corrections that each node was last sent."""

    def want(self, corrections: Iterable[Receiver]) -> None:
        """Those that every receiver of the trial should have now."""
        for wanted in corrections:
            address = wanted.address
            change = _change(self.sent[address], wanted) if address in self.sent else math.inf
            if change >= 1:
                sendings = _SENDINGS if change >= _LARGE else 1
                self._owed[address] = max(self._owed.get(address, 0), sendings)
            self._wanted[address] = as_heard(wanted) if change >= 1 else self.sent[address]
        self._addresses = list(self._wanted)
        self._are_all_zero = all(map(_is_zero, self._wanted.values()))

    def next(self, to_all: bool = False) -> Standing:
        """What the next frame would carry. `record` it, if that frame is sent."""
        if self._are_all_zero:
            return Standing(self._mark)
        addresses = self._addresses
        if to_all:
            return self._standing(addresses)
        in_turn = (addresses[(self._turn + n) % len(addresses)] for n in range(IN_TURN))
        return self._standing([*self._most_owed(CHANGED), *in_turn])

    def backlog(self) -> Iterator[Standing]:
        """What must go ahead of the next frame, if it has no room for all the large changes."""
        large = sum(sendings > 1 for sendings in self._owed.values())
        while large > CHANGED and self._owed and not self._are_all_zero:
            yield (standing := self._standing(self._most_owed(MAX_CORRECTIONS)))
            self._note_sent(standing.entries)

    def record(self, standing: Standing) -> None:
        """The next frame carries it."""
        self._turn += IN_TURN
        self._note_sent(standing.entries or [self._wanted[address] for address in self._owed])

    def _most_owed(self, count: int) -> list[int]:
        return sorted(self._owed, key=self._owed.__getitem__, reverse=True)[:count]

    def _standing(self, addresses: Iterable[int]) -> Standing:
        return Standing(self._mark, tuple(self._wanted[each] for each in dict.fromkeys(addresses)))

    def _note_sent(self, entries: Iterable[Receiver]) -> None:
        for entry in entries:
            self.sent[entry.address] = entry
            if sendings := self._owed.pop(entry.address, 1) - 1:
                self._owed[entry.address] = sendings


def _is_zero(told: Receiver) -> bool:
    return not (told.mute or told.advance_symbols or told.level_db or told.phase_cycles)


def _change(old: Receiver, new: Receiver) -> float:
    """In least changes. Any in a level is large, since power control makes no small ones."""
    if (old.mute, old.level_db) != (new.mute, new.level_db):
        return math.inf
    cycles = abs((new.phase_cycles - old.phase_cycles + 0.5) % 1 - 0.5)
    symbols = abs(new.advance_symbols - old.advance_symbols)
    return max(cycles / _PHASE_CYCLES, symbols / _ADVANCE_SYMBOLS)
