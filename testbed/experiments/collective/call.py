"""One broadcast or sum on the basestation: who is still in it, and what they say of themselves."""

from collections.abc import Callable, Iterable, Sequence, Set

from testbed.experiments.collective import frames, slots
from testbed.experiments.collective.frames import State, Step
from testbed.experiments.interface import Collision, Rounds
from testbed.experiments.send import PATIENCE_S, Patience

UNHEARD = "it was not heard. See `testbed nodes`, and run `testbed doctor`."
_CAUSES = {
    State.FAILED: "its {method} failed, as another note shows.",
    State.TOO_SLOW: "its {method} took too long. Raise patience_s.",
    State.LACKS_MESSAGE: "it did not receive the last broadcast, and its numbers could be stale.",
}
_SLOTS_SYMBOLS = 16_384
"""The most that one round of slots takes."""
_MOST_REPEATS = 64
"""An ACK of 128 symbols is read at -4 dB, and a slot with so many repeats has 14 dB there."""
_MOST_BYTES = 256
_FRAMES_FOR_THE_ABSENT = 16
_PAUSE_SHARE, _LONGEST_PAUSE_S = 0.1, 0.5
"""Between two polls, as a share of the time that has been waited."""


class Call:
    """`left_out` has the cause for each node that is no longer among its `members`."""

    def __init__(self, air: Rounds, number: int) -> None:
        self.number, self.members = number, list(air.receivers)
        self.left_out: dict[str, str] = {}
        self.gains: dict[str, complex] = {}
        """Each node's, when it last said something whose CRC passed."""
        self._air = air
        self._waits: dict[str, Patience] = {}
        self._repeats = 1

    def ask(self, step: Step, body: bytes, symbols: int, names: Sequence[str]) -> Collision:
        """One round."""
        return self._air.round(frames.pack(self.number, step, body), symbols, names)

    def leave_out(self, name: str, cause: str) -> None:
        """From now on."""
        self.members.remove(name)
        self.left_out[name] = cause

    def count(self, asked: Iterable[str], heard: Set[str], uncertain: Sequence[str]) -> None:
        """Count a round, and leave out those that have been silent for too long."""
        now_s = self._air.seconds
        for name in list(asked):
            if name in heard:
                self._waits.pop(name, None)
                continue
            wait = self._waits.setdefault(name, Patience(now_s, PATIENCE_S))
            if wait.runs_out(name in uncertain, now_s):
                self.leave_out(name, UNHEARD)

    def call_the_roll(self, absent: Set[str]) -> None:
        """Those that the last call did not hear get only a few frames to say that they are back."""
        away = [name for name in self.members if name in absent]
        for _ in range(_FRAMES_FOR_THE_ABSENT):
            if not away:
                return
            back = self.ask(Step.ROLL, b"", 0, away).acknowledged
            away = [name for name in away if name not in back]
        for name in away:
            self.leave_out(name, UNHEARD)

    def silent_frames(self, name: str) -> int:
        """How many in a row."""
        return self._waits[name].frames if name in self._waits else 0

    def read(self, step: Step, body: bytes, size: int, names: Sequence[str]) -> dict[str, bytes]:
        """Ask each of those once for that many bytes, and return those that come."""
        found: dict[str, bytes] = {}
        repeats, is_too_weak = self._repeats, False
        each = slots.slot_symbols(size, repeats)
        at_once = max(1, _SLOTS_SYMBOLS // each)
        for group in (names[at : at + at_once] for at in range(0, len(names), at_once)):
            whole = frames.SLOTS.pack(size, repeats) + body
            collision = self.ask(step, whole, each * len(group), group)
            said = zip(group, slots.read(collision.symbols, len(group), repeats), strict=True)
            heard = {name: data for name, data in said if data is not None}
            is_too_weak |= not heard.keys() >= set(collision.acknowledged)
            self.gains |= {n: gain for n, gain in collision.gains.items() if n in heard}
            self.count(group, heard.keys(), collision.uncertain)
            found |= heard
        self._repeats = min(2 * repeats, _MOST_REPEATS) if is_too_weak else repeats
        return found

    def read_all(self, sizes: dict[str, int]) -> dict[str, bytes]:
        """So many bytes of each member's outliers. One that is left out meanwhile lacks some."""
        found = {name: bytearray() for name in sizes}
        while lacking := [n for n in self.members if len(found[n]) < sizes[n]]:
            first = min(len(found[name]) for name in lacking)
            names = [name for name in lacking if len(found[name]) == first]
            most = min(_MOST_BYTES, slots.most_bytes(_SLOTS_SYMBOLS, self._repeats))
            size = min(most, max(sizes[name] for name in names) - first)
            for name, data in self.read(
                Step.OUTLIERS, frames.OUTLIERS.pack(first), size, names
            ).items():
                found[name] += data
        return {name: bytes(data[: sizes[name]]) for name, data in found.items()}

    def have_run(
        self, step: Step, body: bytes, size: int, stand_still: Callable[[], None]
    ) -> dict[str, bytes]:
        """Poll until each member's method has returned, and give what it then says.

        The first poll that a node hears starts its method.
        """
        found: dict[str, bytes] = {}
        began_s, was_working = self._air.seconds, False
        while waiting := [name for name in self.members if name not in found]:
            said = self.read(step, body, size, waiting)
            for name, data in said.items():
                if data[0] == State.DONE:
                    found[name] = data
                elif data[0] != State.WORKING:
                    self.leave_out(name, _CAUSES[State(data[0])].format(method=step.name.lower()))
            stand_still()
            is_working = any(data[0] == State.WORKING for data in said.values())
            if is_working and was_working:
                self._air.wait(min(_PAUSE_SHARE * (self._air.seconds - began_s), _LONGEST_PAUSE_S))
            was_working = is_working
        return found
