"""Why an ACK that was due was not delivered, and what the user can do about it."""

from collections import defaultdict
from collections.abc import Mapping

from testbed.control.reasons import Reason
from testbed.decoders import MISALIGNED
from testbed.decoders.quality import CLIPPING, GAP, INTERFERENCE, NEAR_FAR
from testbed.models.results import NodeSummary, Round
from testbed.prose import listed

MISSED = "missed"
_UNALIGNED = "unaligned"
_LITTLE = 0.9
"""A node that delivers less than this share of its ACKs gets a note."""

_ADVICE = {reason.value: reason.advice for reason in Reason} | {
    MISSED: "the ACK was sent, and the decoder missed it. Raise the node's tx_gain_db or "
    "--ack-symbols, and look for interference.",
    _UNALIGNED: "the ACK was sent, and missed since the phases were not aligned.",
    INTERFERENCE: "interference spoiled the round. Choose a quieter air.frequency, or raise the "
    "TX gains.",
    NEAR_FAR: "much stronger nodes hid it, by their jitter or echoes. Leave power control on, or "
    "raise this node's max_tx_gain_db.",
    CLIPPING: "the basestation's input clipped. Lower its rx_gain_db, and look for interference.",
    MISALIGNED: "phase alignment was lost. Shorten air.turnaround, or use the joint decoder.",
    GAP: "the basestation lost samples. Run `testbed doctor` to see whether its host keeps up.",
}
"""For a node's own reasons, and for what may befall an ACK that was sent."""


def cause_of_loss(result: Round, name: str) -> str:
    """The node's own reason for its silence, else what spoiled the window, else `missed`."""
    if name in result.unknown:
        mistimed = result.reason in (Reason.SLIP, Reason.UNPLUGGED)
        return str(result.reason if mistimed else Reason.UNKNOWN)
    own = result.silent.get(name)
    return own or ((result.reason or "uncertain") if name in result.uncertain else MISSED)


def explain_cause(cause: str) -> str:
    """A clause that says what happened, and a sentence of remedy."""
    unheard_of = f"the decoder left it uncertain, as '{cause}'. Try joint, to compare."
    return _ADVICE.get(cause, unheard_of)


def delivery_notes(nodes: Mapping[str, NodeSummary], unaligned: bool = False) -> list[str]:
    """Notes on the nodes that deliver little, the worst first. Like cases share one.

    A decoder that needs aligned ACKs and has them `unaligned` misses them at any gain.
    """
    cases: dict[tuple[str, bool], list[str]] = defaultdict(list)
    for name, node in nodes.items():
        if node.lost and (node.delivered or 0) < _LITTLE * (node.due or 0):
            commonest = max(node.lost, key=node.lost.__getitem__)
            commonest = _UNALIGNED if unaligned and commonest == MISSED else commonest
            cases[commonest, bool(node.delivered)].append(name)
    notes = []
    for (cause, _), names in cases.items():
        delivered = sum(nodes[name].delivered or 0 for name in names)
        due = sum(nodes[name].due or 0 for name in names)
        text = f"{listed(names)} delivered {delivered} of {due} ACKs. Most often, "
        notes.append((delivered / due, text + explain_cause(cause)))
    return [text for _, text in sorted(notes)]
