"""The basestation's side of a trial's broadcasts and sums."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from testbed import defaults
from testbed.arguments import raw_bytes, real, whole
from testbed.dsp.kernels import Floats
from testbed.errors import InputError
from testbed.experiments.collective import frames
from testbed.experiments.collective.call import UNHEARD, Call
from testbed.experiments.collective.contribution import OUTLIER, PILOTS, recover, symbol_count
from testbed.experiments.collective.frames import Step, Summary
from testbed.experiments.collective.pieces import Pieces
from testbed.experiments.interface import Collision, Request, Rounds, Sum, checked_dtype
from testbed.experiments.send import Send
from testbed.experiments.transfer import MAX_FILE_BYTES
from testbed.prose import listed, plural

MAX_LENGTH = 10_000_000
MAX_PATIENCE_S = 86_400.0
_POOR = 0.1
"""A sum gets a note if its error has this share of the power of the nodes' numbers."""
_UNEQUAL = (
    "The nodes arrived at unequal phases or levels. Shorten air.turnaround, use steadier clocks, "
    "or have power control on."
)
_NOISY = "Their phases and levels agreed, so raise the weakest node's gain."
_NOTICEABLE_S = 0.1
"""A method that takes this long gets a note in virtual time."""


class Collectives:
    """`stand_still` waits, with the air's clock stopped, for the methods that nodes have begun.

    It returns how long the slowest took, and 0 where that time passes on the air's own clock.
    """

    def __init__(
        self, air: Rounds, coherent: bool, stand_still: Callable[[], float] = float
    ) -> None:
        self._air, self._coherent, self._stand_still = air, coherent, stand_still
        self._pieces = Pieces()
        self._calls: Counter[str] = Counter()
        self._last_broadcast = 0
        self._absent: set[str] = set()
        self._left_out: dict[tuple[str, str], Counter[str]] = defaultdict(Counter)
        """By the kind of call and the cause, how often each node was."""
        self._stood_s = self._longest_stand_s = 0.0
        self._poor_sums = 0

    def broadcast(self, message: bytes, patience_s: float = defaults.PATIENCE_S) -> list[str]:
        """As `Air` has it."""
        content, body = raw_bytes("a message", message), frames.RECEIVE.pack(_checked(patience_s))
        if len(content) > MAX_FILE_BYTES:
            raise InputError(
                f"a message of {len(content):,} bytes is over the limit of 32 MB. Split it."
            )
        call = self._begin("broadcast")
        self._last_broadcast = call.number
        have_it = Send(content=content).transfer(_Parcels(self._air, call)) if call.members else []
        for name in set(call.members).difference(have_it):
            call.leave_out(name, UNHEARD)
        call.have_run(Step.RECEIVE, body, 1, self._stand)
        return self._end("broadcast", call)

    def sum(
        self, length: int, dtype: DTypeLike = float, patience_s: float = defaults.PATIENCE_S
    ) -> Sum:
        """As `Air` has it."""
        length, kind = self._checked_sum(length, dtype)
        is_complex, patience_s = kind.kind == "c", _checked(patience_s)
        call, reals = self._begin("sum"), length * (1 + is_complex)
        body = frames.CONTRIBUTE.pack(patience_s, length, is_complex, self._last_broadcast)
        said = call.have_run(Step.CONTRIBUTE, body, frames.SUMMARY.size, self._stand)
        summaries = {name: Summary(*frames.SUMMARY.unpack(data)) for name, data in said.items()}
        outliers = call.read_all({n: s.outliers * OUTLIER.itemsize for n, s in summaries.items()})
        total, error_power = self._analogue(call, summaries, reals)
        for name in call.members:
            own = np.frombuffer(outliers[name], OUTLIER)
            total[own["index"]] += own["share"].astype(float) * summaries[name].peak
        values = (total.view(np.complex128) if is_complex else total).astype(kind)
        return Sum(values, self._end("sum", call), error_power * (1 + is_complex))

    def notes(self) -> list[str]:
        """On the nodes that were left out, on poor sums, and on time that stood still."""
        notes = []
        for (kind, cause), counts in self._left_out.items():
            for times in sorted(set(counts.values()), reverse=True):
                names = [name for name in self._air.receivers if counts[name] == times]
                share = f"{times} of {plural(self._calls[kind], kind)}"
                who = f"Each of {listed(names)}" if names[1:] else names[0]
                notes.append(f"{who} was left out of {share}, since {cause}")
        if self._poor_sums:
            notes.append(
                f"The error of {plural(self._poor_sums, 'sum')} had over a tenth of the power of "
                f"the nodes' numbers. {_UNEQUAL if self._pieces.are_unequal else _NOISY}"
            )
        if self._longest_stand_s >= _NOTICEABLE_S:
            notes.append(
                f"Virtual time stood still for receive and contribute. Boards would have waited "
                f"{self._stood_s:.1f} s longer in all."
            )
        return notes

    def _checked_sum(self, length: object, dtype: Any) -> tuple[int, np.dtype[Any]]:
        if not self._coherent:
            raise InputError("air.sum needs aligned phases. Add --coherent, or coherent=True.")
        if not 1 <= (count := whole("length", length)) <= MAX_LENGTH:
            raise InputError(
                f"length is {count:,}. Use 1 to {MAX_LENGTH:,}, and split a longer sum."
            )
        return count, checked_dtype(dtype)

    def _analogue(
        self, call: Call, summaries: dict[str, Summary], reals: int
    ) -> tuple[Floats, float]:
        """The sum of all but the outliers, and the mean square error of each real number."""
        count = symbol_count(reals)
        if not (found := self._pieces.add_up(call, summaries, count)):
            return np.zeros(reals), 0.0
        sizes = [summaries[name].rms / found.scale for name in call.members]
        total, error = recover(found.symbols, reals, sum(sizes))
        # The nodes' powers are those of all symbols but the pilots.
        apart, per_real = sum(size**2 for size in sizes), (count - PILOTS) / reals
        together = float(np.mean(total**2)) / per_real
        error += found.bias * per_real * _unlike(together, apart, sum(sizes) ** 2)
        self._poor_sums += error > _POOR * max(apart, together) * per_real
        return total * found.scale, error * found.scale * found.scale

    def _begin(self, kind: str) -> Call:
        self._calls[kind] += 1
        call = Call(self._air, self._calls.total())
        call.call_the_roll(self._absent)
        return call

    def _end(self, kind: str, call: Call) -> list[str]:
        self._absent = {name for name, cause in call.left_out.items() if cause == UNHEARD}
        for name, cause in call.left_out.items():
            self._left_out[kind, cause][name] += 1
        return list(call.members)

    def _stand(self) -> None:
        seconds = self._stand_still()
        self._stood_s += seconds
        self._longest_stand_s = max(self._longest_stand_s, seconds)


class _Parcels:
    """The air as `Send` is to see it: its frames are parcels, to the call's members."""

    def __init__(self, air: Rounds, call: Call) -> None:
        self._air, self._number, self.receivers = air, call.number, list(call.members)

    @property
    def seconds(self) -> float:
        return self._air.seconds

    def rounds(self, payloads: Iterable[Request], /) -> Iterator[Collision]:
        return self._air.rounds(
            Request(frames.pack(self._number, Step.PARCEL, each.payload), 0, self.receivers)
            for each in payloads
        )


def _unlike(power: float, if_independent: float, if_alike: float) -> float:
    """The share of the nodes' numbers that they do not have in common, by the power of their sum.

    On a common part their gains' errors cancel, since the pilots have set the mean gain.
    """
    room = if_alike - if_independent
    return min(max((if_alike - power) / room, 0.0), 1.0) if room > 0 else 1.0


def _checked(patience_s: object) -> float:
    if not 0 < (seconds := real("patience_s", patience_s)) <= MAX_PATIENCE_S:
        raise InputError(
            f"patience_s is {seconds}. Give more than 0, and up to {MAX_PATIENCE_S:,.0f}."
        )
    return seconds
