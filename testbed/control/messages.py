"""The messages between agents and basestation. None of them times an ACK.

An agent says Hello until it is welcomed, and then both sides send a heartbeat. After a round has
been decoded the basestation asks each receiver what it did, to score the decoder.
"""

from pathlib import Path
from typing import Annotated, Any, Final, Literal

from pydantic import BaseModel, ConfigDict, Field, TypeAdapter

from testbed.config.air import AirConfig
from testbed.config.radio.drivers import AnyRadio
from testbed.config.radio.gains import GainRanges
from testbed.control.reasons import Reason
from testbed.errors import MAX_TRACEBACK
from testbed.radio.headroom import Headroom

CONTROL_VERSION = 3
HEARTBEAT_S = 0.5
SILENCE_S = 5.0
"""After this long without a message, either side takes the other for gone."""
OPENING_S = 300.0
"""The longest that a node is waited for while it opens its radio, behind others on its host."""
MAX_MESSAGE_BYTES = 1 << 22
MAX_TEXT = 1000
MAX_FAULTS = 16

Text = Annotated[str, Field(max_length=MAX_TEXT)]
_Traceback = Annotated[str, Field(max_length=MAX_TRACEBACK)]

REPLIED: Final = "replied"
Action = Reason | Literal["replied"]
WITH_A_REPORT = (REPLIED, Reason.SYMBOLS_ONLY, Reason.DECLINED, Reason.UNKNOWN)
"""A report goes with its reply, so one that was muted or late has none."""


class _Message(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False)


class Hello(_Message):
    """`session` is new each time, and `code` identifies the agent's code by its content.

    These fields stay the same in every protocol version.
    """

    type: Literal["hello"] = "hello"
    protocol: int = CONTROL_VERSION
    version: Text
    name: Text
    session: Text
    code: Text = "unknown"


class Status(_Message):
    """The agent's heartbeat. `error` says why its radio is not open.

    While it is `opening`, the radio is not open either, but is worth waiting for.
    `core_share` is the processor time that the agent takes, beside its board's streams.
    `priority` is the real-time priority that those streams got: 0 for none, None with no streams.
    `gain_ranges` are its board's. A simulated radio has none.
    It `is_computing` while a user's `receive` or `contribute` runs. In this trial, those have taken
    `computed_s`.
    """

    type: Literal["status"] = "status"
    error: Text | None = None
    opening: bool = False
    headroom: Headroom | None = None
    core_share: float = 0.0
    dead_flags: Annotated[tuple[Text, ...], Field(max_length=4)] = ()
    priority: int | None = None
    gain_ranges: GainRanges | None = None
    is_computing: bool = False
    computed_s: float = 0.0


class RadioFault(_Message):
    """Something that went wrong between an agent and its radio."""

    kind: Text
    detail: Text


class Account(_Message):
    """What a node did about one frame: `replied`, or the reason for its silence.

    It heard the frame at `level_db` against its converter's full scale.
    By its radio's clock, the frame kept it busy for `work_s`, and its ACK had `spare_s` to spare.
    `checksum` is that of the codebook from which it took the ACK. A user's experiment took
    `answer_s` on the wall clock, of the `allowed_s` that a board would wait, and gave a `report` or
    an `error`. If its symbols outlasted its phase, it expects that to hold for `phase_holds_s`.
    """

    type: Literal["account"] = "account"
    nonce: int
    sequence: int
    action: Action
    snr_db: float | None = None
    level_db: float | None = None
    cfo_hz: float | None = None
    work_s: Annotated[float, Field(ge=0)] | None = None
    spare_s: float | None = None
    checksum: int | None = None
    report: str | None = None
    error: _Traceback | None = None
    answer_s: float | None = None
    allowed_s: float | None = None
    phase_holds_s: float | None = None
    faults: Annotated[tuple[RadioFault, ...], Field(max_length=MAX_FAULTS)] = ()


class Ready(_Message):
    """The node has begun the experiment with that token, unless there is an `error`."""

    type: Literal["ready"] = "ready"
    token: Text
    error: _Traceback | None = None


class Goodbye(_Message):
    """The agent is stopping."""

    type: Literal["goodbye"] = "goodbye"


class Welcome(_Message):
    """Everything that a node needs.

    `air_port` serves the simulated air, and `timekeeper` an emulated board's virtual time.
    The lab has so many `nodes`. A node on the basestation's host is given the lab's `folder`.
    `stabilities` are the Allan deviations that the lab states, the basestation's and the node's.
    """

    type: Literal["welcome"] = "welcome"
    session: Text
    address: int
    air: AirConfig
    radio: AnyRadio
    air_port: int | None
    timekeeper: Text | None = None
    nodes: int = 1
    folder: Path | None = None
    stabilities: tuple[float | None, float | None] = (None, None)


class Dismiss(_Message):
    """The session is over or was refused. The agent closes its radio and starts again."""

    type: Literal["dismiss"] = "dismiss"
    reason: Text


class Beat(_Message):
    """The basestation's heartbeat."""

    type: Literal["beat"] = "beat"


class Ask(_Message):
    """A request for an Account."""

    type: Literal["ask"] = "ask"
    nonce: int
    sequence: int


class Begin(_Message):
    """Make that experiment, for the frames with that nonce. This names code, and never carries it.

    `source` identifies the files that must define it. `token` is new for each trial.
    `typed` has the options that are given as text.
    """

    type: Literal["begin"] = "begin"
    token: Text
    nonce: int
    seed: int
    experiment: Text
    source: Text = ""
    options: dict[str, Any] = {}
    typed: dict[str, str] = {}


class End(_Message):
    """The experiment is over."""

    type: Literal["end"] = "end"


FromAgent = Hello | Status | Account | Ready | Goodbye
ToAgent = Welcome | Dismiss | Beat | Ask | Begin | End
FROM_AGENT: TypeAdapter[FromAgent] = TypeAdapter(Annotated[FromAgent, Field(discriminator="type")])
TO_AGENT: TypeAdapter[ToAgent] = TypeAdapter(Annotated[ToAgent, Field(discriminator="type")])
