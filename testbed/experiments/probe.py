"""Long replies of known symbols, from which `doctor --twin` measures each link.

Two nodes take short turns throughout one reply, so that both are heard against the same stretch of
the basestation's oscillator. A pause follows each turn, in which only noise is heard.
"""

from dataclasses import dataclass

import numpy as np

from testbed.codes.keystream import signs
from testbed.dsp.kernels import Samples
from testbed.experiments.interface import Air, HeardFrame, Reply, Request

TURN_SYMBOLS, PAUSE_SYMBOLS, CYCLES = 48, 16, 64
CYCLE_SYMBOLS = 2 * (TURN_SYMBOLS + PAUSE_SYMBOLS)
REPLY_SYMBOLS = CYCLES * CYCLE_SYMBOLS
_MOST_SPARE_SYMBOLS = 4096
"""Windows are up to this much longer than the replies. A radio works in blocks, so rounds of one
length would all end at one place in a block, and give a false idea of the usual wait."""
_GOLDEN_RATIO = (1 + 5**0.5) / 2
"""Its multiples spread evenly over a unit, however few are taken."""
_WAITS_EVERY = 3
"""One round in so many waits for the nodes' reports, to show how long those take."""


def known_symbols(identifier: int) -> Samples:
    """The (REPLY_SYMBOLS,) that the first or the second of a pair sends: QPSK, or 0 out of turn."""
    symbols = signs("probe", identifier, 2 * REPLY_SYMBOLS).reshape(-1, 2) @ [1, 1j] / np.sqrt(2)
    into_turn = (np.arange(REPLY_SYMBOLS) - (identifier - 1) * CYCLE_SYMBOLS // 2) % CYCLE_SYMBOLS
    return np.asarray(symbols * (into_turn < TURN_SYMBOLS), np.complex64)


@dataclass
class Probe:
    """In each of its `passes`, every receiver replies with the one before it and the one after."""

    passes: int = 0

    def __post_init__(self) -> None:
        self._replies = {identifier: Reply(known_symbols(identifier)) for identifier in (1, 2)}

    def answer(self, frame: HeardFrame) -> Reply | None:
        return self._replies.get(frame.identifier)

    def run(self, air: Air) -> None:
        names = air.receivers
        pairs = list(zip(names, names[1:] + names[:1], strict=True))
        groups = pairs if len(names) > 1 else [names, names]
        spares = np.arange(len(groups) * self.passes) * _GOLDEN_RATIO % 1 * _MOST_SPARE_SYMBOLS
        requests = [
            Request(b"", REPLY_SYMBOLS + int(spare), group)
            for group, spare in zip(groups * self.passes, spares, strict=True)
        ]
        for number, collision in enumerate(air.rounds(requests)):
            if number % _WAITS_EVERY == 1:
                collision.reports()
                collision.record(waited=True)
