"""What users ask for: a trial of each kind, a label, an export or a lease."""

import base64
import json
import unicodedata
from functools import cached_property
from typing import Annotated, Any, ClassVar, Literal

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    JsonValue,
    WithJsonSchema,
    field_validator,
)

from testbed import defaults
from testbed.config.units import DURATION, AnyCase, read
from testbed.errors import InputError
from testbed.experiments.payload import COHERENT_PAYLOAD_BYTES
from testbed.experiments.transfer import MAX_FILE_BYTES, MAX_NAME_BYTES

MAX_FRAMES = 10_000_000
MAX_SEED = 2**53 - 1
"""The largest whole number that every JSON reader keeps exact."""
MAX_LABEL, MAX_EXPORTED, MAX_LEASE_S = 200, 4000, 30 * 86400.0
_NEWER_FIELDS = {
    "veto",
    "experiment",
    "options",
    "feedback",
    "frame_code",
    "label",
    "active",
    "fast",
    "addressing",
    "set",
}

Kind = Literal["trial", "send", "relay"]
_NO_TEXT = ("Cc", "Cs", "Zl", "Zp")
_Word = Annotated[str, Field(max_length=64)]
_Names = Annotated[list[_Word], Field(max_length=1000)]


def one_line(label: str | None) -> str | None:
    """A label as it is stored. A control character in one could steer a terminal."""
    label = unicodedata.normalize("NFC", label or "").strip()
    if len(label) > MAX_LABEL or any(unicodedata.category(c) in _NO_TEXT for c in label):
        raise ValueError(f"must be one line of up to {MAX_LABEL} characters. Shorten or retype it.")
    return label or None


Label = Annotated[str | None, AfterValidator(one_line)]


class RoundOptions(BaseModel):
    """How rounds are run, whatever they carry."""

    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False)
    kind: ClassVar[Kind] = "trial"

    label: Label = Field(None, description="Your name for the trial.")
    seed: int | None = Field(
        None, ge=0, le=MAX_SEED, description="Makes a simulated run repeatable. Default: random."
    )
    receivers: _Names | None = Field(None, description="Nodes to address. Default: all.")
    mute: _Names = Field([], description="Receivers that are addressed and told to stay silent.")
    code: _Word = Field(
        defaults.CODE, description="`auto` is `collision` up to 15 receivers, and then `walsh`."
    )
    decoder: _Word = Field(defaults.DECODER, description="What turns a window into a verdict.")
    frame_code: Annotated[defaults.FrameCode, AnyCase] | None = Field(
        None, description="Coded frames are longer, and heard at less SNR. Default: the lab's."
    )
    addressing: Annotated[Literal["auto", "list", "range"], AnyCase] = Field(
        "auto", description="How frames name receivers. `auto` lists up to 16, else is the shorter."
    )
    ack_symbols: int | None = Field(None, description="Least ACK length. Default: max(128, 4N).")
    false_ack_probability: float = Field(
        defaults.FALSE_ACK_PROBABILITY, description="For each silent receiver, each round."
    )
    coherent: bool = Field(False, description="Align the ACKs in phase and power first.")
    veto: bool = Field(
        True, description="If coherent, a verdict that the joint fit disputes is made uncertain."
    )
    power_control: bool = Field(True, description="Tell nodes to raise or lower their level.")
    level_db: int = Field(
        0,
        ge=-90,
        le=60,
        description="Each node's first level, in dB from its stated gain, up to its limit.",
    )
    reply_probability: float = Field(
        1.0, ge=0, le=1, description="Below 1, receivers are muted at random."
    )
    pipeline: bool = Field(True, description="Send further frames during the turnaround.")
    save: bool = Field(True, description="Keep the ACK windows as SigMF.")
    fast: bool = Field(False, description="Run it on the fast lab, which models the radios.")

    def built_in(self) -> tuple[str, tuple[Any, ...]]:
        """The name of our own experiment for it, and the arguments that make that."""
        raise NotImplementedError

    def check(self, receivers: list[str]) -> list[str]:
        """Raise InputError unless this kind of trial can run. Returns the receivers to use."""
        return receivers

    def stored(self) -> str:
        """As the queue keeps it. A field that an earlier release lacked is left out at its default,
        so that a repeat still matches an idempotency key which that release stored."""
        fields = type(self).model_fields
        usual = {n for n in _NEWER_FIELDS & fields.keys() if getattr(self, n) == fields[n].default}
        return self.model_dump_json(exclude=usual)


class TrialRequest(RoundOptions):
    """A run of rounds with random payloads, or else a user's experiment."""

    frames: int = Field(defaults.FRAMES, ge=1, le=MAX_FRAMES, description="How many rounds to run.")
    payload_bytes: int = Field(
        defaults.PAYLOAD_BYTES, ge=0, le=4096, description="Random bytes in each frame."
    )
    active: int | None = Field(None, ge=0, le=511, description="Exactly so many reply each round.")
    experiment: _Word | None = Field(None, description="Your own protocol, once it is imported.")
    options: dict[_Word, JsonValue] = Field({}, description="The experiment's own.")
    set: dict[_Word, str] = Field({}, description="Options of the experiment, as text.")

    @field_validator("options", "set")
    @classmethod
    def _valid_text(cls, options: dict[str, JsonValue]) -> dict[str, JsonValue]:
        try:
            json.dumps(options, ensure_ascii=False).encode()
        except UnicodeEncodeError:
            raise ValueError("holds text that is not valid Unicode. Type it as UTF-8.") from None
        return options

    def built_in(self) -> tuple[str, tuple[Any, ...]]:
        return "trial/plain", (self.frames, self.payload_bytes)

    def check(self, receivers: list[str]) -> list[str]:
        if self.active is not None and (self.active > len(receivers) or self.reply_probability < 1):
            message = (
                f"active must be at most {len(receivers)}, and goes with no reply_probability."
            )
            raise InputError(message, "active")
        if (self.options or self.set) and not self.experiment:
            raise InputError(
                "options are for an experiment. Name it, or leave them out.", "options"
            )
        for name in ("frames", "payload_bytes") if self.experiment else ():
            if getattr(self, name) != TrialRequest.model_fields[name].default:
                message = f"{name} is for a plain trial. An experiment has its own options (--set)."
                raise InputError(message, name)
        if self.coherent and self.payload_bytes < COHERENT_PAYLOAD_BYTES:
            message = f"too short a frame to be coherent. Use {COHERENT_PAYLOAD_BYTES} or more."
            raise InputError(message, "payload_bytes")
        return receivers


class SendRequest(RoundOptions):
    """Reliable multicast of one file."""

    kind: ClassVar[Kind] = "send"

    name: str = Field(min_length=1, max_length=MAX_NAME_BYTES, description="The file's.")
    content: str = Field(description="The file, in base64.")
    repair: Literal["xor", "repeat"] = Field(
        "xor", description="The XOR of several chunks at once, or plain repeats."
    )
    feedback: Literal["collision", "poll", "block", "nack"] = Field(
        "collision", description="How the sender learns who lacks what."
    )
    false_ack_probability: float = Field(
        defaults.SEND_FALSE_ACK_PROBABILITY,
        description="For each silent receiver, each round. A false ACK costs a second pass.",
    )

    @cached_property
    def data(self) -> bytes:
        """The file."""
        return base64.b64decode("".join(self.content.split()), validate=True)

    def built_in(self) -> tuple[str, tuple[Any, ...]]:
        options = (self.data, self.repair == "xor", self.false_ack_probability)
        return f"send/{self.feedback}", (self.name, *options)

    def check(self, receivers: list[str]) -> list[str]:
        try:
            size = len(self.data)
        except ValueError:
            raise InputError("content is not base64. Encode the file.", "content") from None
        if size > MAX_FILE_BYTES:
            raise InputError("the file is over the limit of 32 MB. Split it.", "content")
        if not self.name.isprintable() or len(self.name.encode()) > MAX_NAME_BYTES:
            message = (
                f"a file's name must be plain text of up to {MAX_NAME_BYTES} bytes. Rename it."
            )
            raise InputError(message, "name")
        return receivers


class RelayRequest(RoundOptions):
    """Two nodes exchange bits through the basestation. By default they are the first two."""

    kind: ClassVar[Kind] = "relay"

    receivers: _Names | None = Field(None, description="A relay's two. Default: the first two.")
    coherent: bool = Field(False, description="Align phases, and use the paper's energy mapping.")
    bits: int = Field(defaults.RELAY_BITS, ge=1, le=100_000_000, description="Bits sent each way.")

    def built_in(self) -> tuple[str, tuple[Any, ...]]:
        return "relay/xor", (self.bits, self.coherent)

    def check(self, receivers: list[str]) -> list[str]:
        pair = receivers[:2] if self.receivers is None else receivers
        if len(pair) != 2:
            raise InputError(
                f"a relay is between two nodes, not {len(pair)}. Name two.", "receivers"
            )
        if self.mute:
            raise InputError("a relay needs both its nodes. Mute neither.", "mute")
        return pair


REQUESTS: dict[Kind, type[RoundOptions]] = {
    model.kind: model for model in (TrialRequest, SendRequest, RelayRequest)
}
OUR_EXPERIMENTS: dict[str, type[RoundOptions]] = {"send": SendRequest, "relay": RelayRequest}
"""`simulate` and sweeps take these names as experiments, whose options are the request's fields."""


class _Body(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True)


class LabelRequest(_Body):
    """A trial's new label."""

    label: Label


class ExportRequest(_Body):
    """`jsonl` keeps the cells' types: it has the columns' names, and then a list for each row."""

    ids: list[_Word] = Field(min_length=1, max_length=MAX_EXPORTED)
    format: Literal["csv", "jsonl"] = "csv"


class LeaseRequest(_Body):
    """How long to keep the lab."""

    duration: Annotated[
        float,
        BeforeValidator(lambda given: read(given, DURATION, 1, MAX_LEASE_S)),
        WithJsonSchema({"type": ["number", "string"]}),
        Field(description="Seconds, or text such as 90s, 10min or 2h."),
    ]
