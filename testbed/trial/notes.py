"""What a trial's result says in words. The true cause of what went wrong comes first."""

from collections import Counter, defaultdict

from basestation.lab.lab import Lab
from testbed.control.reasons import Reason
from testbed.fit.codebooks import why_unfittable
from testbed.models.results import Trial
from testbed.prose import listed
from testbed.rounds.live import LiveRound
from testbed.rounds.plan import Plan
from testbed.trial.answers import LongReplies, Rehearsal
from testbed.trial.losses import delivery_notes
from testbed.trial.receipts import who_has_it, why_not

_LATE = "Some ACKs were not ready in time and were left out. Raise air.turnaround."
_UNMEASURED = "The joint fit cannot read this code, so links are neither measured nor steered."
_PLAIN_AIR = "These boards were emulated in real time, on plain air: exact clocks and no echoes."
_TRACEBACKS_SHOWN = 3


class Notes:
    """Gathers from the rounds what the totals do not hold."""

    def __init__(self, lab: Lab, plan: Plan) -> None:
        self._lab = lab
        self._plan = plan
        self._first_errors: dict[str, str] = {}
        self._rehearsal = Rehearsal()
        self._long_replies = LongReplies(lab.config.air.symbol_rate)
        self._silences: Counter[str] = Counter()
        self._longest_turnaround_s = 0.0

    def add(self, live: LiveRound) -> None:
        """Take in a scored round."""
        self._first_errors = live.result.errors | self._first_errors
        self._silences.update(live.result.silent.values() if live.names else ())
        if self._plan.users_experiment:
            self._long_replies.add(live)
            if not self._lab.abilities.real_time:
                self._rehearsal.add(live)
        turnaround_s = live.frame.turnaround_symbols / self._lab.config.air.symbol_rate
        self._longest_turnaround_s = max(self._longest_turnaround_s, turnaround_s)

    def on(self, trial: Trial, others: list[str]) -> list[str]:
        """All of them, with those `others` in their place."""
        notes = (
            self._answers()
            + self._delivery(trial)
            + others
            + [_LATE] * (Reason.LATE in self._silences)
        )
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

    def _delivery(self, trial: Trial) -> list[str]:
        outcome, decoder = trial.outcome, self._plan.named_decoder
        if trial.kind == "send":
            # Lost ACKs are a send's daily work, and a node that has the file needs no advice.
            if outcome is None:
                return delivery_notes({k: n for k, n in trial.nodes.items() if not n.delivered})
            causes = why_not(outcome, trial.nodes)
            return [who_has_it(outcome), *causes] if causes else []
        unaligned = decoder.needs_alignment and not self._plan.request.coherent
        notes = delivery_notes(trial.nodes, unaligned)
        if unaligned and trial.summary.false_acks + trial.summary.missed_acks:
            notes.insert(
                0, f"The {decoder.name} decoder needs aligned ACKs. Try --coherent, or joint."
            )
        if self._plan.users_experiment and trial.summary.frames and not trial.summary.due:
            declined, alone = self._silences[Reason.DECLINED], self._silences[Reason.SYMBOLS_ONLY]
            notes.append(f"{declined} answers were silence, and {alone} were symbols with no ACK.")
        if trial.kind == "relay" and outcome:
            checked = min(outcome["bits_checked"].values())
            notes += [
                f"Only {checked} of the {outcome['bits']} bits could be checked for errors, since "
                "a node did not report the rest. See `testbed logs`."
            ] * (checked < outcome["bits"])
        return notes

    def _timing(self) -> list[str]:
        abilities, stated_s = self._lab.abilities, self._lab.config.air.turnaround
        notes, turnaround_ms = [], f"{1e3 * self._longest_turnaround_s:.0f} ms"
        if self._longest_turnaround_s > stated_s + 1e-3:
            notes.append(f"Rounds this long took a turnaround of up to {turnaround_ms}.")
        elif 0 < self._longest_turnaround_s < stated_s - 1e-3:
            notes.append(f"To hold their phase, rounds took a turnaround of {turnaround_ms}.")
        return notes + [_PLAIN_AIR] * (abilities.emulates and abilities.real_time)
