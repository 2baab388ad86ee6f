"""What a trial's result says in words. The true cause of what went wrong comes first."""

from collections import Counter, defaultdict

from testbed.config.abilities import Abilities
from testbed.config.air import AirConfig
from testbed.control.reasons import Reason
from testbed.decoders.quality import CLIPPING
from testbed.fit.codebooks import why_unfittable
from testbed.models.results import Trial
from testbed.prose import listed, plural
from testbed.rounds.live import LiveRound
from testbed.rounds.plan import Plan
from testbed.rounds.runner import CLIPPED_REPLIES
from testbed.trial.answers import LongReplies, Rehearsal

_LATE = "Some ACKs were not ready in time and were left out. Raise air.turnaround."
_UNMEASURED = "The joint fit cannot read this code, so links are neither measured nor steered."
_PLAIN_AIR = "These boards were emulated in real time, on plain air: exact clocks and no echoes."
_TRACEBACKS_SHOWN = 3


class Notes:
    """Gathers from the rounds what the totals do not hold."""

    def __init__(self, air: AirConfig, abilities: Abilities, plan: Plan) -> None:
        self._air, self._abilities = air, abilities
        self._plan = plan
        self._first_errors: dict[str, str] = {}
        self._rehearsal = Rehearsal()
        self._long_replies = LongReplies(air.symbol_rate)
        self._longest_turnaround_s = 0.0
        self._clipped_replies = 0

    def add(self, live: LiveRound) -> None:
        """Take in a scored round."""
        if self._plan.users_experiment:
            for name, account in live.accounts.items():
                if account.error:
                    self._first_errors.setdefault(name, account.error)
            self._long_replies.add(live)
            has_clipped = any(fault.kind == CLIPPING for fault in live.faults)
            self._clipped_replies += has_clipped and live.reply_symbols > 0
            if not self._abilities.real_time:
                self._rehearsal.add(live)
        turnaround_s = live.frame.turnaround_symbols / self._air.symbol_rate
        self._longest_turnaround_s = max(self._longest_turnaround_s, turnaround_s)

    def on(
        self, trial: Trial, silences: Counter[str], delivery: list[str], others: list[str]
    ) -> list[str]:
        """All of them, with those on `delivery` and the `others` in their places."""
        notes = self._answers() + delivery + self._nothing_due(trial, silences) + others
        notes += [_LATE] * (Reason.LATE in silences)
        if lacked := silences[Reason.NO_CORRECTIONS]:
            notes.append(f"In {plural(lacked, 'case')}, {Reason.NO_CORRECTIONS.advice}")
        if clipped := self._clipped_replies:
            notes.append(f"In {plural(clipped, 'round')}, {CLIPPED_REPLIES}")
        if named := self._plan.users_experiment:
            notes += named.notes(self._plan.options)
        notes += self._long_replies.notes() + self._rehearsal.notes(trial.summary.air_seconds)
        notes += self._timing() + [_UNMEASURED] * bool(why_unfittable(self._plan.book))
        return notes + [
            f"{name} was off the control plane or unsure of its radio in {node.unknown} rounds, "
            "and is not scored in those."
            for name, node in trial.nodes.items()
            if node.unknown
        ]

    def _answers(self) -> list[str]:
        cases = defaultdict(list)
        for name in (name for name in self._plan.receivers if name in self._first_errors):
            cases[self._first_errors[name]].append(name)
        return [f"On {listed(names)}, {text}" for text, names in cases.items()][:_TRACEBACKS_SHOWN]

    def _nothing_due(self, trial: Trial, silences: Counter[str]) -> list[str]:
        if not (self._plan.users_experiment and trial.summary.frames) or trial.summary.due:
            return []
        if silences[Reason.SYMBOLS_ONLY] or not silences[Reason.DECLINED]:
            return []
        return [f"No node sent anything: {silences[Reason.DECLINED]} answers were silence."]

    def _timing(self) -> list[str]:
        abilities, stated_s = self._abilities, self._air.turnaround
        notes, turnaround_ms = [], f"{1e3 * self._longest_turnaround_s:.0f} ms"
        if self._longest_turnaround_s > stated_s + 1e-3:
            notes.append(f"Rounds this long took a turnaround of up to {turnaround_ms}.")
        elif 0 < self._longest_turnaround_s < stated_s - 1e-3:
            notes.append(f"To hold their phase, rounds took a turnaround of {turnaround_ms}.")
        return notes + [_PLAIN_AIR] * (abilities.emulates and abilities.real_time)
