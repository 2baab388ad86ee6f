"""Hold a send's outcome against the nodes' own accounts. Nothing flows back to the sender."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

from testbed.control.reasons import Reason
from testbed.errors import TestbedError
from testbed.experiments import values
from testbed.models.results import NodeSummary
from testbed.prose import listed
from testbed.rounds.live import LiveRound
from testbed.trial.losses import explain_cause

_DENIALS = (Reason.INCOMPLETE, Reason.BAD_HASH, Reason.CANNOT_WRITE)


class Receipts:
    """What each node last said of the file. Only a question about it brings a report."""

    def __init__(self) -> None:
        self._confirmed: set[str] = set()
        self._last_word: dict[str, str] = {}

    def add(self, live: LiveRound) -> None:
        """Take in a scored round."""
        for name in live.names:
            account = live.accounts.get(name)
            report = values.unpack(account.report) if account and account.report else {}
            said = report.get("lacks", account.action) if account else Reason.UNKNOWN
            if "completed_by" in report:
                self._confirmed.add(name)
            elif said in _DENIALS or self._last_word.get(name) not in _DENIALS:
                self._last_word[name] = str(said)

    def audited(self, outcome: dict[str, Any]) -> dict[str, Any]:
        """With those whose accounts deny it moved to `refuted`. One that gave none is believed."""
        unconfirmed = (name for name in outcome["delivered"] if name not in self._confirmed)
        refuted = [
            n for n in unconfirmed if self._last_word.get(n) in (*_DENIALS, Reason.NOT_HEARD)
        ]
        reasons = {name: self._last_word.get(name) for name in (*refuted, *outcome["gave_up"])}
        return outcome | {
            "delivered": [name for name in outcome["delivered"] if name not in refuted],
            "completed_s": {n: s for n, s in outcome["completed_s"].items() if n not in refuted},
            "confirmed_s": None if refuted else outcome["confirmed_s"],
            "goodput_bps": outcome["goodput_bps"] * (not refuted),
            "refuted": refuted,
            "denials": {name: said for name, said in reasons.items() if said in _DENIALS},
        }

    @staticmethod
    def require_true(audited: Mapping[str, Any], decoder: str) -> None:
        """Fail a send that the ACKs call delivered, and the nodes do not."""
        if audited["refuted"]:
            raise TestbedError(
                f"{listed(audited['refuted'])} did not get the file, by the nodes' own accounts, "
                f"although the {decoder} decoder acknowledged it. Use the joint decoder."
            )


def who_has_it(outcome: Mapping[str, Any]) -> str:
    """The first thing to say of a send."""
    reached = f"{outcome['name']} reached {listed(outcome['delivered'] or ['nobody'])}"
    lacking = _lacking(outcome)
    return f"{reached}, but not {listed(lacking)}." if lacking else f"{reached}."


def why_not(outcome: Mapping[str, Any], nodes: Mapping[str, NodeSummary]) -> list[str]:
    """Why the others lack the file, with the remedy. Like cases share a note."""
    cases = defaultdict(list)
    for name in _lacking(outcome):
        lost = nodes[name].lost
        commonest = max(lost, key=lost.__getitem__) if lost else Reason.MUTED
        cases[outcome["denials"].get(name, commonest)].append(name)
    return [f"For {listed(names)}, {explain_cause(cause)}" for cause, names in cases.items()]


def _lacking(outcome: Mapping[str, Any]) -> list[str]:
    """A send that an earlier release stored was not held against the accounts."""
    return [*outcome.get("refuted", ()), *outcome["gave_up"]]
