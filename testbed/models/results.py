"""What a trial gives: its rounds and its totals."""

from datetime import datetime
from typing import Any, Generic, Literal, TypeVar

from pydantic import (
    BaseModel,
    Field,
)

from testbed.config.abilities import Radios as Radios
from testbed.experiments.values import from_typed
from testbed.models.requests import Kind

State = Literal["queued", "running", "done", "failed", "cancelled"]
ENDED = ("done", "failed", "cancelled")
NULL_IN_OLD_TRIALS = (
    "due",
    "delivered",
    "decoded",
    "vetoed",
    "decoder_false_acks",
    "decoder_missed_acks",
)
"""The counts of a summary that some earlier release did not keep."""
Item = TypeVar("Item")


class Reading(BaseModel):
    """One node's ACK as the basestation measured it."""

    snr_db: float
    timing_error_symbols: float
    frequency_error_hz: float
    phase_rad: float


class Fault(BaseModel):
    """Trouble between a host and its radio."""

    radio: str
    kind: str
    detail: str


class Round(BaseModel):
    """One frame and its ACKs. Version 0.1.0 stored no `due` and no `decoder_said`."""

    sequence: int = Field(description="Its number, from 0.")
    addressed: list[str] | None = Field(None, description="Null for all the trial's receivers.")
    addressing: Literal["list", "range"] | None = Field(
        None, description="How the frame named them. Null for none, and before version 0.4.0."
    )
    is_call: bool = Field(False, description="An open call, which has symbols and no ACKs.")
    due: list[str] | None = Field(None, description="Addressed, and not silent on purpose.")
    acknowledged: list[str] = Field(description="From the samples alone.")
    decoder_said: list[str] | None = Field(None, description="The same, before any veto.")
    uncertain: list[str] = Field(description="Not acknowledged, but not surely silent either.")
    replied: list[str] = Field(description="What the nodes say they sent.")
    unknown: list[str] = Field([], description="Nodes that gave no account, and are not scored.")
    reason: str | None = Field(None, description="What spoiled the window.")
    silent: dict[str, str] = Field({}, description="Why each silent node says it was silent.")
    unlisted: dict[str, int] = Field(
        {}, description="In a call to a crowd, how many more were `declined` or `not_heard`."
    )
    nodes: dict[str, Reading] = Field({}, description="Every acknowledged node, by the joint fit.")
    faults: list[Fault] = Field([], description="Trouble between a host and its radio.")
    errors: dict[str, str] = Field({}, description="What went wrong in each node's `answer`.")
    values: dict[str, Any] = Field(
        {}, description="What the experiment has recorded, as plain JSON."
    )
    typed_values: dict[str, Any] = Field(
        {}, description="The typed form of each that plain JSON does not give back."
    )

    def values_as_recorded(self) -> dict[str, Any]:
        """With their arrays, complex numbers, bytes and infinities."""
        return self.values | {name: from_typed(form) for name, form in self.typed_values.items()}


class Summary(BaseModel):
    """A trial's totals. Those that may be null are so if an earlier release stored the trial."""

    due: int | None = Field(None, description="ACKs asked for: not those muted on purpose.")
    delivered: int | None = Field(None, description="Those that were sent and acknowledged.")
    frames: int = Field(0, description="Rounds so far.")
    decoded: int | None = Field(
        None,
        description="The rounds that `exact`, `uncertain` and the false ACKs cover: all of them, "
        "but for calls, and for those of a fast trial in which no ACK was sent and at which nobody "
        "looked.",
    )
    exact: int = Field(
        0,
        description="Rounds with no false or missed ACK, no uncertain receiver, and none that "
        "heard the frame and failed to reply. Receivers that gave no account are not judged, "
        "but one at least must have given one.",
    )
    false_acks: int = Field(0, description="Acknowledged, and not sent.")
    missed_acks: int = Field(
        0, description="Sent, and not acknowledged. Lost samples make no miss."
    )
    air_seconds: float = Field(
        0.0, description="On the radio's clock, from the first calibration to the last window."
    )
    uncertain: int = Field(0, description="Rounds with an uncertain receiver.")
    unknown: int = Field(0, description="Rounds in which some receiver gave no account.")
    vetoed: int | None = Field(None, description="Rounds whose verdict the joint fit vetoed.")
    decoder_false_acks: int | None = Field(None, description="False ACKs before any veto.")
    decoder_missed_acks: int | None = Field(None, description="Missed ACKs before any veto.")
    calibration_rounds: int = Field(
        0, description="Uncounted rounds that measured delays or levels."
    )
    alignment_rounds: int = Field(0, description="Uncounted rounds that aligned phases.")
    realignments: int = Field(0, description="How often alignment had to be done again.")
    faults: dict[str, int] = Field({}, description="How many there were of each kind.")
    values: dict[str, float | None] = Field(
        {}, description="Each name that rounds have recorded, with the mean of its finite numbers."
    )
    left_out: dict[str, dict[str, int]] | None = Field(
        None,
        description="By name, how many values its mean leaves out: `inf`, `-inf`, `nan`, `null`, "
        "and `other` for arrays, text and so on. Null if a release up to 0.3.0 stored the trial.",
    )


class NodeSummary(BaseModel):
    """One receiver over a trial. SNR is a mean, and the errors are RMS values."""

    due: int | None = None
    delivered: int | None = None
    lost: dict[str, int] | None = Field(None, description="The rest of those due, by cause.")
    acknowledged: int = 0
    uncertain: int = 0
    replied: int = 0
    unknown: int = 0
    false_acks: int = 0
    missed_acks: int = 0
    snr_db: float | None = None
    timing_error_symbols: float | None = None
    frequency_error_hz: float | None = None


class TrialBrief(BaseModel):
    """A trial as lists show it."""

    id: str
    kind: Kind
    state: State = "queued"
    label: str | None = None
    user: str | None = Field(None, description="Who started it through a service.")
    rerun_of: str | None = Field(None, description="The trial that it repeats.")
    simulated: bool = Field(description="True unless physical boards were used.")
    radios: Radios = Field(description="`simulated`, `emulated` or `real`.")
    seed: int
    request: dict[str, Any] = Field(description="The options, as they took effect.")
    receivers: list[str]
    code: str
    decoder: str
    ack_symbols: int
    summary: Summary = Summary()
    error: str | None = None
    queue_position: int | None = Field(None, description="1 for the next to run.")
    created_at: datetime
    started_at: datetime | None = None
    ended_at: datetime | None = None


class Trial(TrialBrief):
    """A trial with all that is needed to repeat it."""

    nodes: dict[str, NodeSummary] = Field(
        {}, description="The totals of each receiver, and its lost ACKs by cause."
    )
    notes: list[str] = Field([], description="What went wrong, the worst first, with remedies.")
    outcome: dict[str, Any] | None = Field(None, description="What its experiment achieved.")
    typed_outcome: dict[str, Any] | None = Field(
        None, description="Its typed form, if plain JSON does not give it back."
    )
    lab: dict[str, Any] = Field(description="Every setting of the lab.")
    versions: dict[str, str] = Field(
        description="The software. `code`, `imports` and the lab's `files` are hashes."
    )

    def outcome_as_returned(self) -> dict[Any, Any] | None:
        """With its arrays, complex numbers, bytes and infinities."""
        return from_typed(self.typed_outcome) if self.typed_outcome else self.outcome


class Page(BaseModel, Generic[Item]):
    """Some of `total` items."""

    items: list[Item]
    total: int
