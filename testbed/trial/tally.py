"""A trial's totals, in memory that does not grow with its rounds."""

import math
from collections import Counter
from dataclasses import dataclass, field, replace
from typing import Any

from testbed.control.reasons import Reason
from testbed.decoders import MISALIGNED
from testbed.models.results import NodeSummary, Round, Summary
from testbed.radio.protocol import Trouble
from testbed.study.score import Score, score
from testbed.trial.losses import cause_of_loss
from testbed.trial.means import Means

_NO_SAMPLES = {Trouble.GAP, Trouble.UNPLUGGED}
_ALWAYS_GIVEN = ("due", "delivered", "vetoed", "decoder_false_acks", "decoder_missed_acks")
_COUNTED_LISTS = ("acknowledged", "uncertain", "replied", "unknown")


def score_round(result: Round, before_veto: bool = False) -> Score[str]:
    """Judge a round by the nodes' accounts."""
    judged = score(
        (result.decoder_said or ()) if before_veto else result.acknowledged,
        result.uncertain,
        result.replied,
        failed=(name for name, why in result.silent.items() if not Reason(why).stays_exact),
        unknown=result.unknown,
        anyone_known=bool(result.replied or result.silent),
    )
    # No decoder can miss an ACK whose samples never reached it.
    return replace(judged, missed_acks=frozenset()) if result.reason in _NO_SAMPLES else judged


@dataclass
class _NodeTotals:
    counts: Counter[str] = field(default_factory=lambda: Counter(due=0, delivered=0))
    lost: Counter[str] = field(default_factory=Counter)
    measured: int = 0
    snr_db: float = 0.0
    timing_squared: float = 0.0
    frequency_squared: float = 0.0

    def summary(self) -> NodeSummary:
        node = NodeSummary.model_validate({**self.counts, "lost": dict(self.lost)})
        if heard := self.measured:
            node.snr_db = round(self.snr_db / heard, 2)
            node.timing_error_symbols = round(math.sqrt(self.timing_squared / heard), 4)
            node.frequency_error_hz = round(math.sqrt(self.frequency_squared / heard), 2)
        return node


class Tally:
    """Counts scored rounds, for the trial and for each receiver."""

    def __init__(self, receivers: tuple[str, ...]) -> None:
        self._totals = Counter(dict.fromkeys(_ALWAYS_GIVEN, 0))
        self._faults: Counter[str] = Counter()
        self.means = Means()
        self._nodes = {name: _NodeTotals() for name in receivers}

    def add(self, result: Round) -> None:
        """Count one round."""
        judged, due = score_round(result), set(result.due or ())
        unvetoed = score_round(result, before_veto=True)
        delivered = due.intersection(result.replied, result.acknowledged)
        by_node = {
            "due": due,
            "delivered": delivered,
            "false_acks": judged.false_acks,
            "missed_acks": judged.missed_acks,
        }
        self._totals.update({key: len(names) for key, names in by_node.items()})
        self._totals.update(
            frames=1,
            exact=int(judged.exact),
            uncertain=int(bool(result.uncertain)),
            unknown=int(bool(result.unknown)),
            vetoed=int(result.reason == MISALIGNED),
            decoder_false_acks=len(unvetoed.false_acks),
            decoder_missed_acks=len(unvetoed.missed_acks),
        )
        self._faults.update(fault.kind for fault in result.faults)
        for key, names in (by_node | {k: getattr(result, k) for k in _COUNTED_LISTS}).items():
            for name in names:
                self._nodes[name].counts[key] += 1
        for name in due - delivered:
            self._nodes[name].lost[cause_of_loss(result, name)] += 1
        for name, measured in result.nodes.items():
            node = self._nodes[name]
            node.measured += 1
            node.snr_db += measured.snr_db
            node.timing_squared += measured.timing_error_symbols**2
            node.frequency_squared += measured.frequency_error_hz**2

    def summary(self, **others: Any) -> Summary:
        """The trial so far."""
        others |= {"values": self.means.values(), "left_out": self.means.left_out()}
        others |= {"faults": dict(self._faults)}
        return Summary.model_validate({**self._totals, **others})

    def nodes(self) -> dict[str, NodeSummary]:
        """Each receiver so far."""
        return {name: totals.summary() for name, totals in self._nodes.items()}
