"""The one record of a round while a trial runs. Each stage adds to it."""

from concurrent.futures import Future
from dataclasses import dataclass, field
from functools import cached_property

from testbed.control.messages import Account
from testbed.decoders import Decoding, RoundDecoder
from testbed.decoders.verdict import Verdict
from testbed.dsp.kernels import Samples
from testbed.experiments.values import Kept
from testbed.link.coding import CODINGS
from testbed.link.frame import Frame, pack
from testbed.link.window import AckWindow
from testbed.models.results import Fault, Round
from testbed.radio.protocol import Trouble


@dataclass(eq=False)
class Capture:
    """A span of the received stream, filled in as it passes."""

    start: int
    samples: Samples
    fault: Trouble | None = None

    @property
    def stop(self) -> int:
        """The index after its last sample."""
        return self.start + len(self.samples)


@dataclass(eq=False, repr=False)
class LiveRound:
    """A field is there once its stage has been reached."""

    # Addressed, by Upkeep.
    frame: Frame
    names: tuple[str, ...] = ()
    """Its receivers, in the order of their identifiers. An announcement has none."""
    decoder: RoundDecoder | None = None
    reply_symbols: int = 0
    """Those that follow the ACK, after `pause_symbols`."""
    pause_symbols: int = 0
    needs_quiet: bool = False
    """Whether it must wait until no earlier ACK is queued."""
    sessions: dict[str, str | None] = field(default_factory=dict)
    """The control plane's session of each node that will be asked about it."""
    held: frozenset[str] = frozenset()
    """Those that were to reply, and are muted only because they are not calibrated yet."""

    # Sent, by the Transceiver.
    start: int = field(init=False)
    capture: Capture = field(init=False)
    due: int = field(init=False)
    """Where in the capture the ACKs' first symbol should be."""
    mistimed: Trouble | None = None
    """Why the frame may not have gone out at `start`. That can come to light after its window."""

    # Decoded, by the Runner, from the samples alone.
    is_decoded: bool = False
    window: AckWindow | None = None
    decoding: Decoding | None = None
    faults: list[Fault] = field(init=False)

    # Scored, by the Scorer.
    answers: dict[str, Future[Account | None]] = field(init=False)
    accounts: dict[str, Account] = field(init=False)
    result: Round = field(init=False)
    is_scored: bool = False

    # Whenever the experiment records them.
    values: dict[str, Kept] = field(default_factory=dict)

    @cached_property
    def frame_symbols(self) -> int:
        """The frame's length."""
        return CODINGS[self.frame.frame_code].symbol_count(len(pack(self.frame)))

    @property
    def answer_symbols(self) -> int:
        """From the first symbol of the ACK to the last of the reply."""
        return self.frame.ack_symbols + self.pause_symbols + self.reply_symbols

    @property
    def verdict(self) -> Verdict:
        """Of the trial's decoder."""
        return self.decoding.verdict if self.decoding else Verdict()

    def named(self, identifiers: tuple[int, ...]) -> list[str]:
        """The receivers that had those identifiers in this round."""
        return [self.names[identifier - 1] for identifier in identifiers]
