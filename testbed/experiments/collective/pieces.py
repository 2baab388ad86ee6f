"""The analogue part of a sum: the members' symbols, added by the air a piece at a time."""

import math
from collections import defaultdict, deque
from statistics import median
from typing import NamedTuple

import numpy as np

from testbed.dsp.kernels import Samples
from testbed.experiments.collective import frames
from testbed.experiments.collective.call import Call
from testbed.experiments.collective.contribution import Wide
from testbed.experiments.collective.frames import Step, Summary

_RMS = 0.9
"""Of the strongest node's symbols. Its full scale of 2 is then 3.1 deviations of each rail away."""
_HOLD_SHARE = 1 / 6
"""Of the time in which a phase drifts by 18 degrees, or 0.1 rad squared. A random walk then adds
a mean square error of at most 0.1 / 6 / 2, or -21 dB, and an error of frequency far less."""
_LEAST_SYMBOLS = 256
_USUAL_MISMATCH, _ALIGNMENT_TRIES, _MISMATCHES_KEPT = 0.02, 3, 32
"""A piece whose gains differ by more, and by twice the median, is asked for again."""
_LEAST_GAIN = 0.3
"""Against the node's own earlier gain. A false ACK has far less."""
_TRIES_TOGETHER = 8
"""After so many, in which now one node and now another is missing, a group is asked in halves."""


class _Heard(NamedTuple):
    """A group's sum over one piece, and each node's gain, both over the group's common gain."""

    symbols: Samples
    weights: dict[str, complex]
    mismatch: float


class Analogue(NamedTuple):
    """The `symbols` are in units of `scale`.

    `bias` is the power, in one of them, of the error that the gains leave in every piece alike.
    That stays with its own value when the symbols are unspread. Any other falls on all equally.
    """

    symbols: Wide
    scale: float
    bias: float


class Pieces:
    """Keeps, from one sum to the next, how well this lab's gains usually agree."""

    def __init__(self) -> None:
        self._mismatches: deque[float] = deque(maxlen=_MISMATCHES_KEPT)

    @property
    def are_unequal(self) -> bool:
        """Whether the gains usually differ by enough to spoil a sum."""
        return bool(self._mismatches) and median(self._mismatches) > _USUAL_MISMATCH

    def add_up(self, call: Call, summaries: dict[str, Summary], count: int) -> Analogue | None:
        """So many symbols, from all who are members at the end. None if they have only zeros.

        A node that leaves cannot be taken out of the earlier pieces, so those are asked for again.
        """
        while senders := {n: summaries[n] for n in call.members if summaries[n].rms}:
            if found := self._without_loss(call, senders, count):
                return found
        return None

    def _without_loss(self, call: Call, senders: dict[str, Summary], count: int) -> Analogue | None:
        scale = max(each.rms for each in senders.values()) / _RMS
        powers = {name: (each.rms / scale) ** 2 for name, each in senders.items()}
        longest = max(_HOLD_SHARE * min(s.holds_symbols for s in senders.values()), _LEAST_SYMBOLS)
        pieces = math.ceil(count / longest)
        total, groups = np.zeros(count, np.complex128), [list(senders)]
        mean_weights: dict[str, complex] = defaultdict(complex)
        for number in range(pieces):
            first, stop = number * count // pieces, (number + 1) * count // pieces
            body, waiting, groups = frames.PIECE.pack(first, scale), groups, []
            while waiting:
                group = waiting.pop()
                heard = self._best(call, {name: powers[name] for name in group}, body, stop - first)
                if not senders.keys().isdisjoint(call.left_out):
                    return None
                if not heard:
                    waiting += [group[::2], group[1::2]]
                    continue
                groups.append(group)
                total[first:stop] += heard.symbols
                for name, weight in heard.weights.items():
                    mean_weights[name] += weight * (stop - first) / count
        bias = sum(powers[name] * abs(weight - 1) ** 2 for name, weight in mean_weights.items())
        return Analogue(total, scale, bias)

    def _best(self, call: Call, powers: dict[str, float], body: bytes, count: int) -> _Heard | None:
        """The first that is as well aligned as is usual, or else the best of a few."""
        tries: list[_Heard] = []
        while len(tries) < _ALIGNMENT_TRIES:
            if not (heard := _with_everyone(call, powers, body, count)):
                return None
            tries.append(heard)
            is_known = len(self._mismatches) >= _ALIGNMENT_TRIES
            usual = max(_USUAL_MISMATCH, 2 * median(self._mismatches) if is_known else 0.0)
            self._mismatches.append(heard.mismatch)
            if heard.mismatch <= usual:
                break
        return min(tries, key=lambda each: each.mismatch)


def _with_everyone(call: Call, powers: dict[str, float], body: bytes, count: int) -> _Heard | None:
    """None if a node has been left out meanwhile, or if the group had better be halved."""
    names, tries = list(powers), 0
    while not call.left_out.keys() & powers.keys():
        collision, tries = call.ask(Step.PIECE, body, count, names), tries + 1
        gains = {
            name: gain
            for name, gain in collision.gains.items()
            if abs(gain) > _LEAST_GAIN * abs(call.gains.get(name, 0))
        }
        call.count(names, gains.keys(), collision.uncertain)
        if len(gains) == len(names):
            weights = np.array([powers[name] for name in gains]) + np.finfo(float).tiny
            common = complex(np.average(list(gains.values()), weights=weights))
            relative = {name: gain / common for name, gain in gains.items()}
            mismatch = np.average([abs(w - 1) ** 2 for w in relative.values()], weights=weights)
            return _Heard(collision.symbols / common, relative, float(mismatch))
        is_one_away = max(map(call.silent_frames, names)) >= _TRIES_TOGETHER
        if tries >= _TRIES_TOGETHER and not is_one_away:
            break
    return None
