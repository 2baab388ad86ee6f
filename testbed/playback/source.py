"""Give `run` the recorded rounds, each at the moment at which it had them live."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import NoReturn

from testbed.decoders import RoundDecoder
from testbed.errors import TestbedError
from testbed.experiments import payload
from testbed.experiments.interface import Call, Request
from testbed.link.frame import Kind
from testbed.playback.rounds import decode_anew, receive, revived
from testbed.playback.tape import Tape
from testbed.prose import plural
from testbed.rounds.live import LiveRound
from testbed.trial import generators
from testbed.trial.transcript import Asked, Moment, Step

_BYTES_SHOWN = 8
_REMEDY = "Only what went on the air can be replayed: ask for the same, or record it anew."


class Playback:
    """`testbed.trial.source.Source`, from a tape. `hand_on` gets each round that is asked for.

    `decoders` gives the decoder for so many receivers. Without it, the recorded verdicts stand.
    """

    def __init__(
        self,
        tape: Tape,
        hand_on: Callable[[LiveRound], None],
        decoders: Callable[[int], RoundDecoder] | None,
    ) -> None:
        self._tape, self._hand_on, self._decoders = tape, hand_on, decoders
        self._receivers = tuple(tape.head.trial.receivers)
        self.seconds = self._noise_power = 0.0
        self.taken = 0
        """How many requests there have been."""
        self.failure: TestbedError | None = None
        """Why the replay has stopped. It stays stopped, even if `run` catches that."""
        self._starts_s: dict[int, float] = {}
        self._other_waits = 0

    def begin(self) -> None:
        """Just before `run`."""
        self._reach("begun")

    def round(self, request: Request) -> LiveRound:
        return self._give(*self._take(request))

    def rounds(self, requests: Iterable[Request]) -> Iterator[LiveRound]:
        pending = iter(requests)
        waiting: deque[tuple[int, LiveRound | None]] = deque()
        while True:
            self._reach("next")
            if (request := next(pending, None)) is None:
                break
            waiting.append(self._take(request))
            while waiting and len(waiting) > self._taken_ahead(waiting[0][0]):
                yield self._give(*waiting.popleft())
        for each in waiting:
            yield self._give(*each)

    def wait(self, seconds: float) -> None:
        step = self._reach("waited")
        self._other_waits += step is None or step.length_s != seconds
        if step is None:
            self.seconds += seconds

    def stand_still(self) -> float:
        step = self._reach("stood")
        return (step.length_s or 0.0) if step else 0.0

    def score(self, live: LiveRound) -> None:
        """Each round has had its accounts since it was asked for."""

    def start_s(self, live: LiveRound) -> float:
        return self._starts_s.pop(live.frame.sequence)

    def notes(self) -> list[str]:
        """Where `run` has done otherwise than it did live, and could still be served."""
        notes, recorded = [], len(self._tape.asked)
        if self.taken < recorded and not self.failure:
            notes.append(f"This replay asked for {self.taken} of the {recorded} recorded rounds.")
        if self._other_waits:
            notes.append(
                f"In {plural(self._other_waits, 'call')}, air.wait was not as it was live. The "
                "collisions and their times are still the recorded ones."
            )
        return notes

    def _taken_ahead(self, sequence: int) -> int:
        step = self._tape.given.get(sequence)
        return (step.ahead or 0) if step else 0

    def _reach(self, moment: Moment) -> Step | None:
        """The next such step before any further request, if there was one."""
        steps = self._tape.steps.get((moment, self.taken))
        return self._go_to(steps.popleft()) if steps else None

    def _go_to(self, step: Step) -> Step:
        self.seconds = max(self.seconds, step.seconds)
        generators.restore(step.generators or {})
        return step

    def _take(self, request: Request) -> tuple[int, LiveRound | None]:
        """Its sequence and its round. One that was taken ahead may never have been sent."""
        if self.failure:
            raise self.failure
        payload.wrap(Kind.EXPERIMENT, request.payload, request.reply_symbols, False)  # May refuse.
        if (sequence := self.taken) == len(self._tape.asked):
            self._run_out(sequence)
        named = () if isinstance(request, Call) else request.receivers
        names = self._receivers if named is None else tuple(named)
        if difference := _difference(request, names, self._tape.asked[sequence]):
            self._stop(f"round {sequence} was not recorded as run asks for it: {difference}.")
        self.taken += 1
        try:
            live = self._read(sequence)
            if live and live.names and self._decoders:
                decode_anew(live, self._decoders(len(live.names)))
        except TestbedError as error:
            self.failure = error
            raise
        if live:
            self._hand_on(live)
        return sequence, live

    def _read(self, sequence: int) -> LiveRound | None:
        tape, asked = self._tape, self._tape.asked[sequence]
        if (heard := tape.next_heard()) is None:
            return None
        book = tape.book(len(asked.receivers)) if asked.receivers else None
        with tape.checking(f"round {sequence}"):
            if heard.sequence != sequence:
                raise ValueError(f"round {heard.sequence} stands in its place")
            live = revived(asked, heard, self._receivers, book.ack_symbols if book else 0)
            if book or live.is_call:
                if (window := tape.window(sequence)) is None:
                    return None
                # Noise is measured as a round is given. One that never was takes the last figure.
                if step := tape.given.get(sequence):
                    self._noise_power = step.noise_power or 0.0
                receive(live, heard, window, book, self._noise_power)
        self._starts_s[sequence] = heard.start_s
        return live

    def _give(self, sequence: int, live: LiveRound | None) -> LiveRound:
        if self.failure:
            raise self.failure
        if live is None:
            self._run_out(sequence)
        if step := self._tape.given.get(sequence):
            self._go_to(step)
        else:
            air = self._tape.head.air
            symbols = live.frame_symbols + live.frame.turnaround_symbols + live.answer_symbols
            self.seconds = max(self.seconds, self._starts_s[sequence] + symbols / air.symbol_rate)
        return live

    def _run_out(self, sequence: int) -> NoReturn:
        why = self._tape.end.why or "live, the trial or its samples ended there"
        self._stop(f"run asks for round {sequence}, but the recording stops before it: {why}.")

    def _stop(self, problem: str) -> NoReturn:
        self.failure = TestbedError(f"{problem} {_REMEDY}")
        raise self.failure


def _difference(request: Request, names: tuple[str, ...], asked: Asked) -> str:
    """In words, or empty if there is none."""
    new, old, found = request.payload, asked.payload, []
    if names != asked.receivers:
        found.append(f"its receivers are {list(names)}, and were {list(asked.receivers)}")
    if request.reply_symbols != asked.reply_symbols:
        found.append(f"reply_symbols is {request.reply_symbols}, and was {asked.reply_symbols}")
    if len(new) != len(old):
        found.append(f"its payload has {plural(len(new), 'byte')}, and had {len(old)}")
    elif new != old:
        at = next(place for place in range(len(new)) if new[place] != old[place])
        now, then = (each[at : at + _BYTES_SHOWN] for each in (new, old))
        found.append(f"from byte {at} its payload has {now!r}, and had {then!r}")
    return "; ".join(found)
