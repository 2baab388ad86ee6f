"""A trial's totals, in memory that does not grow with its rounds."""

import math
from collections import Counter, defaultdict
from dataclasses import dataclass, field, replace
from typing import Any

from testbed.codes.book import MAX_RECEIVERS
from testbed.control.reasons import Reason
from testbed.decoders import MISALIGNED
from testbed.decoders.verdict import Measurement
from testbed.models.results import NULL_IN_OLD_TRIALS, NodeSummary, Reading, Round, Summary
from testbed.radio.protocol import Trouble
from testbed.rounds.live import LiveRound
from testbed.rounds.outline import Outline
from testbed.study.score import Score, score
from testbed.trial.losses import cause_of_loss
from testbed.trial.means import Means

_NO_SAMPLES = {Trouble.GAP, Trouble.UNPLUGGED}
_OUTLINES_KEPT = 256
_COUNTED_LISTS = ("acknowledged", "uncertain", "replied", "unknown")


def score_round(result: Round, before_veto: bool = False) -> Score[str]:
    """Judge a round by the nodes' accounts."""
    judged = score(
        (result.decoder_said or ()) if before_veto else result.acknowledged,
        result.uncertain,
        result.replied,
        failed=(name for name, why in result.silent.items() if not Reason(why).stays_exact),
        unknown=result.unknown,
        anyone_known=bool(result.replied or result.silent or result.unlisted),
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

    def measure(self, ack: Measurement | Reading) -> None:
        self.measured += 1
        self.snr_db += ack.snr_db
        self.timing_squared += ack.timing_error_symbols**2
        self.frequency_squared += (ack.frequency_error_hz or 0.0) ** 2

    def summary(self) -> NodeSummary:
        node = NodeSummary.model_validate({**self.counts, "lost": dict(self.lost)})
        if heard := self.measured:
            node.snr_db = round(self.snr_db / heard, 2)
            node.timing_error_symbols = round(math.sqrt(self.timing_squared / heard), 4)
            node.frequency_error_hz = round(math.sqrt(self.frequency_squared / heard), 2)
        return node


class Tally:
    """Counts scored rounds, for the trial and for each receiver. A crowd's count once named."""

    def __init__(self, receivers: tuple[str, ...]) -> None:
        self._totals = Counter(dict.fromkeys(NULL_IN_OLD_TRIALS, 0))
        self._faults: Counter[str] = Counter()
        self.means = Means()
        listed = receivers if len(receivers) <= MAX_RECEIVERS else ()
        self._nodes = defaultdict(_NodeTotals, {name: _NodeTotals() for name in listed})
        self._outlines: Counter[Outline] = Counter()
        """Those of the rounds that are yet to be scored. Each is scored once, however common."""
        self._silences: Counter[str] = Counter()

    def count(self, live: LiveRound) -> None:
        """Count a round of a trial."""
        self._outlines[live.outline()] += 1
        if len(self._outlines) > _OUTLINES_KEPT:
            self._score_outlines()
        for fault in live.all_faults():
            self._faults[fault.kind] += 1
        for name, measured in live.measurements().items():
            self._nodes[name].measure(measured)

    def add(self, result: Round, times: int = 1, is_decoded: bool = True) -> None:
        """Count so many rounds with that result. One that was not decoded is not judged."""
        judged, due = score_round(result), set(result.due or ())
        unvetoed = score_round(result, before_veto=True)
        delivered = due.intersection(result.replied, result.acknowledged)
        by_node = {
            "due": due,
            "delivered": delivered,
            "false_acks": judged.false_acks,
            "missed_acks": judged.missed_acks,
        }
        totals = {key: len(names) for key, names in by_node.items()} | {
            "frames": 1,
            "decoded": is_decoded,
            "exact": judged.exact and is_decoded,
            "uncertain": bool(result.uncertain),
            "unknown": bool(result.unknown),
            "vetoed": result.reason == MISALIGNED,
            "decoder_false_acks": len(unvetoed.false_acks),
            "decoder_missed_acks": len(unvetoed.missed_acks),
        }
        self._totals.update({key: times * count for key, count in totals.items()})
        for fault in result.faults:
            self._faults[fault.kind] += times
        if result.addressed != [] or result.is_call:
            for why, count in (Counter(result.silent.values()) + Counter(result.unlisted)).items():
                self._silences[why] += times * count
        for key, names in (by_node | {k: getattr(result, k) for k in _COUNTED_LISTS}).items():
            for name in names:
                self._nodes[name].counts[key] += times
        for name in due - delivered:
            self._nodes[name].lost[cause_of_loss(result, name)] += times
        for name, measured in result.nodes.items():
            self._nodes[name].measure(measured)

    def silences(self) -> Counter[str]:
        """How often receivers gave each reason for sending no ACK."""
        self._score_outlines()
        return self._silences

    def summary(self, **others: Any) -> Summary:
        """The trial so far."""
        self._score_outlines()
        others |= {"values": self.means.values(), "left_out": self.means.left_out()}
        others |= {"faults": dict(self._faults)}
        return Summary.model_validate({**self._totals, **others})

    def nodes(self) -> dict[str, NodeSummary]:
        """Each receiver so far."""
        self._score_outlines()
        return {name: totals.summary() for name, totals in self._nodes.items()}

    def _score_outlines(self) -> None:
        for outline, times in self._outlines.items():
            self.add(outline.as_round(sequence=0), times, outline.is_decoded)
        self._outlines.clear()
