"""The lines of a transcript: all that `run` was given, besides the samples.

docs/reference/collision.sigmf-ext.md is the specification.
"""

from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field

from testbed.codes.book import Layout
from testbed.config.abilities import Abilities
from testbed.config.air import AirConfig
from testbed.control.messages import Account
from testbed.decoders.verdict import Measurement
from testbed.models.results import Fault, Trial
from testbed.radio.protocol import Trouble
from testbed.trial.generators import Name, Twister

Moment = Literal["begun", "next", "given", "waited", "stood"]
_Seconds = Annotated[float, Field(allow_inf_nan=False)]


class _Line(BaseModel):
    model_config = ConfigDict(
        frozen=True,
        defer_build=True,  # A trial that saves nothing need not wait for these.
        ser_json_bytes="base64",
        val_json_bytes="base64",
        ser_json_inf_nan="constants",
    )


class Head(_Line):
    """The trial's record before it ran, with the air alone for its lab."""

    line: Literal["head"] = "head"
    trial: Trial
    air: AirConfig
    abilities: Abilities


class Book(_Line):
    """The codebook for one number of receivers. Each codeword is a text of 0 and 1."""

    line: Literal["book"] = "book"
    code: str
    codewords: list[str]
    layout: Layout
    ack_symbols: int


class Asked(_Line):
    """A request, as it was taken. These lines count the rounds, from 0.

    A call has `reply_symbols` and no `receivers`.
    """

    line: Literal["asked"] = "asked"
    payload: bytes
    reply_symbols: int
    receivers: tuple[str, ...]


class Step(_Line):
    """A moment at which `run`, or an iterable of its requests, got to go on.

    `generators` are those from which nodes had drawn since the last such moment.
    """

    line: Literal["step"] = "step"
    moment: Moment
    seconds: _Seconds
    generators: dict[Name, Twister] | None = None
    length_s: _Seconds | None = None
    """Of the wait that was asked for, or for which the clock stood."""
    sequence: int | None = None
    """Of the round that was given."""
    noise_power: float | None = None
    ahead: int | None = None
    """How often its iterable had been asked for a later request by then."""


class Heard(_Line):
    """A scored round. Its arrays are little-endian complex numbers.

    They and the verdict are kept because another host would compute other last digits.
    """

    line: Literal["heard"] = "heard"
    sequence: int
    start_s: _Seconds
    frame_symbols: int
    addressing: Literal["list", "range"] | None = None
    turnaround_symbols: int
    muted: list[str]
    accounts: dict[str, Account]
    unlisted: dict[str, int] | None = None
    faults: list[Fault]
    mistimed: Trouble | None = None
    acknowledged: tuple[int, ...]
    decoder_said: tuple[int, ...]
    uncertain: tuple[int, ...]
    reason: str | None = None
    measurements: dict[int, Measurement]
    gains: bytes
    symbols: bytes
    other_antennas: list[bytes] | None = None
    acks_end: bytes
    """The last samples that the decoder was given, from the first that the window has otherwise."""


class End(_Line):
    """`why` the rounds stop here, unless `run` had returned. The rest is of the lab's upkeep."""

    line: Literal["end"] = "end"
    why: str | None = None
    air_seconds: _Seconds = 0.0
    counts: dict[str, int] = {}
    notes: list[str] = []


Line = Annotated[Head | Book | Asked | Step | Heard | End, Field(discriminator="line")]
