"""The one record of a round while a trial runs. Each stage adds to it."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal, Protocol

from testbed.control.messages import REPLIED, Account, Action
from testbed.control.reasons import Reason
from testbed.decoders import Decoding, RoundDecoder
from testbed.decoders.verdict import Measurement, Verdict
from testbed.dsp.kernels import Samples
from testbed.experiments.values import Kept
from testbed.link.coding import CODINGS
from testbed.link.frame import Frame, packed_bytes
from testbed.link.window import AckWindow
from testbed.models.results import Fault, Round
from testbed.radio.protocol import Trouble
from testbed.rounds.outline import Outline, reading

_NO_VERDICT = Verdict()


@dataclass(eq=False)
class Span:
    """The indices of the received stream from `start` up to `stop`, and what has spoiled them."""

    start: int
    stop: int
    fault: Trouble | None = None


class Reception(Protocol):
    """What the basestation has heard of one round's replies."""

    @property
    def is_blank(self) -> bool:
        """Whether a model knows that it holds no ACK, so that it need be decoded only if asked."""

    @property
    def acks(self) -> AckWindow:
        """For the decoder: without the symbols that follow, which must not sway a verdict."""

    @property
    def window(self) -> AckWindow:
        """With those symbols."""

    @property
    def has_clipped_symbols(self) -> bool:
        """Whether the converter reached full scale in a round that has them."""

    def symbols(self, decoding: Decoding | None) -> Samples:
        """After the matched filter, and free of DC."""

    def noise_power(self, decoding: Decoding | None) -> float:
        """All that a symbol holds besides the nodes' signals. Call it once, round by round."""


@dataclass(eq=False, repr=False)
class LiveRound:
    """A field is there once its stage has been reached."""

    # Addressed, by Upkeep.
    frame: Frame
    names: tuple[str, ...] = ()
    """Its receivers, in the order of their identifiers. An announcement and a call have none."""
    decoder: RoundDecoder | None = None
    reply_symbols: int = 0
    """Those that follow the ACK, after `pause_symbols`."""
    pause_symbols: int = 0
    briefings: tuple[Frame, ...] = ()
    """Frames that go ahead of it, with the corrections for which it has no room."""
    needs_quiet: bool = False
    """Whether it must wait until no earlier ACK is queued."""
    follows_upkeep: bool = False
    """Whether a frame that is not counted has gone out since the last round's."""
    sessions: dict[str, str | None] = field(default_factory=dict)
    """The control plane's session of each node that will be asked about it."""
    is_to_all: bool = False
    muted: frozenset[str] = frozenset()
    """The receivers that are told to stay silent on purpose."""
    held: frozenset[str] = frozenset()
    """Those that were to reply, and are muted only because they are not calibrated yet."""

    # Sent, by the Transceiver.
    start: int = field(init=False)
    capture: Span = field(init=False)
    due: int = field(init=False)
    """Where in the capture the ACKs' first symbol should be."""
    mistimed: Trouble | None = None
    """Why the frame may not have gone out at `start`. That can come to light after its window."""

    # Received and decoded, by the Runner, from the samples alone.
    is_received: bool = False
    reception: Reception | None = None
    other_antennas: Samples | None = None
    """(antennas - 1, reply_symbols), if the basestation has more than the reception's one."""
    decoding: Decoding | None = None
    faults: list[Fault] = field(init=False)

    # Accounted for, by the Crew.
    accounts: dict[str, Account] = field(init=False)
    unlisted: dict[str, int] = field(default_factory=dict)
    """How many of a crowd gave each reason for silence, and have no entry in `accounts`."""
    is_scored: bool = False

    # Whenever the experiment records them.
    values: dict[str, Kept] = field(default_factory=dict)

    @cached_property
    def frame_bytes(self) -> int:
        """The frame's length, before it is coded."""
        return packed_bytes(self.frame)

    @cached_property
    def frame_symbols(self) -> int:
        """The frame's length."""
        return CODINGS[self.frame.frame_code].symbol_count(self.frame_bytes)

    @cached_property
    def addressing(self) -> Literal["list", "range"] | None:
        """How the frame names its receivers, if it has any."""
        if not self.names:
            return None
        return "range" if self.frame.standing else "list"

    @property
    def is_call(self) -> bool:
        """Whether it is an open call: any node may send symbols, and there are no ACKs."""
        return bool(self.reply_symbols) and not self.names

    @cached_property
    def noise_power(self) -> float:
        """In one symbol, as it is known when the experiment is given this round."""
        return self.reception.noise_power(self.decoding) if self.reception else 0.0

    @property
    def answer_symbols(self) -> int:
        """From the first symbol of the ACK to the last of the reply."""
        return self.frame.ack_symbols + self.pause_symbols + self.reply_symbols

    @property
    def window(self) -> AckWindow | None:
        """Its samples. An announcement has none."""
        return self.reception.window if self.reception else None

    def decode(self) -> Verdict:
        """By the trial's decoder, unless that has been done."""
        if self.decoding is None and self.reception and self.decoder:
            self.decoding = self.decoder.decode(self.reception.acks)
        return self.decoding.verdict if self.decoding else _NO_VERDICT

    def named(self, identifiers: tuple[int, ...]) -> list[str]:
        """The receivers that had those identifiers in this round."""
        return [self.names[identifier - 1] for identifier in identifiers]

    def measurements(self) -> dict[str, Measurement]:
        """The joint fit's, of each node that has acknowledged."""
        if not (self.decoding and (measured := self.decoding.links.measurements)):
            return {}
        return {self.names[i - 1]: measured[i] for i in self.decoding.verdict.acknowledged}

    def all_faults(self) -> list[Fault]:
        """The basestation's, and those in the nodes' accounts."""
        return self.faults + [
            Fault(radio=name, kind=fault.kind, detail=fault.detail)
            for name, account in self.accounts.items()
            for fault in account.faults
        ]

    def outline(self) -> Outline:
        """Once its accounts have come."""
        decoding = self.decoding
        verdict = decoding.verdict if decoding else _NO_VERDICT
        lost_in_a_slip = Trouble.SLIP if self.capture.fault == Trouble.SLIP else None
        asked = tuple(self.accounts if self.unlisted else self.sessions)
        return Outline(
            self.names,
            self.is_to_all,
            self.is_call,
            self.muted,
            asked,
            tuple(map(self._action, asked)),
            tuple(self.unlisted.items()),
            decoding is not None or self.reception is None,
            verdict.acknowledged,
            decoding.decoder_said if decoding else (),
            verdict.uncertain,
            verdict.reason,
            self.mistimed or lost_in_a_slip,
        )

    @property
    def result(self) -> Round:
        """As users see it. It is made anew each time, with the values recorded so far."""
        values = self.values.items()
        return self.outline().as_round(
            sequence=self.frame.sequence,
            addressing=self.addressing,
            nodes={name: reading(measured) for name, measured in self.measurements().items()},
            faults=self.all_faults(),
            errors={name: each.error for name, each in self.accounts.items() if each.error},
            values={name: kept.plain for name, kept in values},
            typed_values={name: kept.typed for name, kept in values if kept.typed is not None},
        )

    def _action(self, name: str) -> Action:
        """What a node did, by its account and by what only the basestation knows."""
        if (account := self.accounts.get(name)) is None:
            return Reason.UNKNOWN
        action = account.action
        if action == REPLIED:
            is_ours = not self.decoder or account.checksum == self.decoder.book.checksum
            return action if is_ours else Reason.OTHER_CODEWORDS
        return Reason.NOT_CALIBRATED if name in self.held and action == Reason.MUTED else action
