"""Our own experiments, by their names on the control plane. No user's has a slash in its name."""

from dataclasses import dataclass
from pathlib import Path

from testbed.experiments.ack import Ack
from testbed.experiments.baselines import BlockAck, Nack, Poll
from testbed.experiments.interface import Experiment
from testbed.experiments.probe import Probe
from testbed.experiments.relay import Relay
from testbed.experiments.send import Send
from testbed.link.frame import Kind


@dataclass(frozen=True)
class BuiltIn:
    """One with a `kind` of frame to itself needs nothing but such a frame to be answered.

    It may need the joint fit's gains, or be unable to live with a decoder that invents ACKs.
    """

    maker: type[Experiment]
    kind: Kind = Kind.EXPERIMENT
    needs_gains: bool = False
    needs_true_acks: bool = False

    def for_a_node(self, inbox: Path | None) -> Experiment:
        """The options are all the basestation's."""
        return self.maker(folder=inbox) if issubclass(self.maker, Send) else self.maker()


BUILT_IN = {
    "trial/plain": BuiltIn(Ack, Kind.ROUND),
    "relay/xor": BuiltIn(Relay, Kind.RELAY, needs_gains=True),
    "send/collision": BuiltIn(Send, Kind.FILE, needs_true_acks=True),
    "send/poll": BuiltIn(Poll, needs_true_acks=True),
    "send/block": BuiltIn(BlockAck, needs_true_acks=True),
    "send/nack": BuiltIn(Nack, needs_true_acks=True),
    "doctor/probe": BuiltIn(Probe),
}
BY_KIND: dict[Kind, BuiltIn] = {
    each.kind: each for each in BUILT_IN.values() if each.kind != Kind.EXPERIMENT
}
