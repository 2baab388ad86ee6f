"""What each kind of trial makes of its outcome, and what it has to say of its own."""

from collections.abc import Callable, Mapping
from typing import Any

from testbed.errors import InputError, TestbedError
from testbed.experiments.values import keep
from testbed.models.results import Trial
from testbed.rounds.live import LiveRound
from testbed.rounds.plan import Plan
from testbed.trial.losses import delivery_notes
from testbed.trial.receipts import Receipts, who_has_it, why_not


class Audit:
    """That of a plain trial, or of a user's experiment."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan

    def add(self, live: LiveRound) -> None:
        """Take in a scored round."""

    def conclude(self, returned: Any, trial: Trial, _await_scores: Callable[[], None]) -> None:
        """Set the outcome. Released clients take only a dict, so anything else goes in one."""
        is_whole = returned is None or isinstance(returned, Mapping)
        try:
            kept = keep(returned if is_whole else {"value": returned}, "an outcome")
        except InputError as error:
            raise TestbedError(f"what run returned cannot be kept: {error}") from None
        trial.outcome, trial.typed_outcome = kept.plain, kept.typed

    def notes(self, trial: Trial) -> list[str]:
        """On what was delivered."""
        decoder = self._plan.named_decoder
        unaligned = decoder.needs_alignment and not self._plan.request.coherent
        notes = delivery_notes(trial.nodes, unaligned)
        if unaligned and trial.summary.false_acks + trial.summary.missed_acks:
            advice = f"The {decoder.name} decoder needs aligned ACKs. Try --coherent, or joint."
            notes.insert(0, advice)
        return notes


class _SendAudit(Audit):
    """Holds what the ACKs say against the nodes' own accounts."""

    def __init__(self, plan: Plan) -> None:
        super().__init__(plan)
        self._receipts = Receipts()

    def add(self, live: LiveRound) -> None:
        self._receipts.add(live)

    def conclude(self, returned: Any, trial: Trial, await_scores: Callable[[], None]) -> None:
        await_scores()
        trial.outcome = self._receipts.audited(returned)
        self._receipts.require_true(trial.outcome, self._plan.named_decoder.name)

    def notes(self, trial: Trial) -> list[str]:
        """Lost ACKs are a send's daily work, and a node that has the file needs no advice."""
        if trial.outcome is None:
            return delivery_notes({k: n for k, n in trial.nodes.items() if not n.delivered})
        causes = why_not(trial.outcome, trial.nodes)
        return [who_has_it(trial.outcome), *causes] if causes else []


class _RelayAudit(Audit):
    def notes(self, trial: Trial) -> list[str]:
        notes, outcome = super().notes(trial), trial.outcome
        if outcome and (checked := min(outcome["bits_checked"].values())) < outcome["bits"]:
            notes.append(
                f"Only {checked} of the {outcome['bits']} bits could be checked for errors, since "
                "a node did not report the rest. See `testbed logs`."
            )
        return notes


AUDITS: dict[str, type[Audit]] = {"trial": Audit, "send": _SendAudit, "relay": _RelayAudit}
