"""What a user's answers would meet on boards, and in the symbols that they send."""

import math
from collections import defaultdict

from testbed.link.carrier import HELD_CYCLES
from testbed.prose import plural
from testbed.rounds.live import LiveRound


class Rehearsal:
    """Virtual time waits for every answer, and boards would not."""

    def __init__(self) -> None:
        self._too_slow = 0
        self._slowest: tuple[float, float, str, int] = (0.0, 0.0, "", 0)
        """How long it took, how long it was allowed, its node and its round."""
        self._busy_s: defaultdict[str, float] = defaultdict(float)

    def add(self, live: LiveRound) -> None:
        """Take in a scored round."""
        for name, account in live.accounts.items():
            took_s, allowed_s = account.answer_s, account.allowed_s
            if took_s is None or allowed_s is None:
                continue
            self._busy_s[name] += took_s
            if took_s > allowed_s:
                self._too_slow += 1
                self._slowest = max(self._slowest, (took_s, allowed_s, name, live.frame.sequence))

    def notes(self, air_s: float) -> list[str]:
        """For a trial that has taken so long on the air."""
        if self._too_slow:
            took_s, allowed_s, name, sequence = self._slowest
            return [
                f"Virtual time waited for {plural(self._too_slow, 'answer')} that boards would "
                f"have lost, as too slow for a turnaround that leaves {1e3 * allowed_s:.0f} ms. "
                f"The slowest took {1e3 * took_s:.0f} ms, on {name} in round {sequence}. Do that "
                "work in setup, or raise air.turnaround."
            ]
        busiest, busy_s = max(self._busy_s.items(), key=lambda item: item[1], default=("", 0.0))
        if busy_s <= air_s:
            return []
        return [
            f"On boards these rounds would take at least {busy_s:.2f} s, and not {air_s:.2f} s, "
            f"since {busiest} spent that long in its answers."
        ]


class LongReplies:
    """A reply's gains are measured on its ACK, and free-running phases drift from there."""

    def __init__(self, symbol_rate: float) -> None:
        self._symbol_rate = symbol_rate
        self._count = self._longest = 0
        self._held_symbols = math.inf

    def add(self, live: LiveRound) -> None:
        """Take in a scored round."""
        holds_s = [each.phase_holds_s for each in live.accounts.values() if each.phase_holds_s]
        if holds_s:
            self._count += 1
            self._longest = max(self._longest, live.reply_symbols)
            self._held_symbols = min(self._held_symbols, min(holds_s) * self._symbol_rate)

    def notes(self) -> list[str]:
        """If any reply has outlasted its phase."""
        if not self._count:
            return []
        held = float(f"{self._held_symbols:.2g}")
        return [
            f"In {plural(self._count, 'round')}, replies of up to {self._longest:,} symbols "
            "outlasted the nodes' phases, so the later symbols have turned away from "
            f"collision.gains. By their own estimates these radios hold {360 * HELD_CYCLES:.0f} "
            f"degrees for about {held:,.0f} symbols. Split the reply among more rounds, or put "
            "pilots in it."
        ]
