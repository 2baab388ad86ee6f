"""What a service works out for showing: a round opened, a plot, and trials side by side."""

from pydantic import BaseModel, Field

from testbed.models.results import Round


class Line(BaseModel):
    """One of a user's values as text, with every digit. Where a long one is cut, it says so."""

    name: str = Field(description="Its path among nested values, as in `model.weights[2]`.")
    text: str


class Evidence(BaseModel):
    """A receiver's fitted gain, in units of the noise's amplitude, and its test."""

    gain: tuple[float, float]
    statistic: float
    threshold: float
    snr_db: float = Field(description="The gain's power.")
    passed: bool = Field(description="Whether the statistic is over the threshold.")


class Tone(BaseModel):
    """A steady tone that the fit removed."""

    offset_hz: float = Field(description="From the basestation's own carrier.")
    level_db: float = Field(description="Over the noise, on the scale of a node's `snr_db`.")


class Pulse(BaseModel):
    """A stretch of the ACK in which the fit removed something that came and went."""

    first_symbol: int = Field(description="Counted from 1.")
    last_symbol: int
    level_db: float | None = Field(
        description="After the matched filter. Null where dense pulses hide the noise."
    )


class Spectrum(BaseModel):
    """A window's spectrum, in dB over the quiet noise floor, and what the fit removed."""

    offsets_hz: list[float]
    received_db: list[float]
    removed_db: list[float] = Field(description="How far a filter lowered each frequency.")
    weighted_db: list[float] = Field(description="How far each of the first symbols was lowered.")
    noise_rise_db: float | None = Field(None, description="Of all that the fit left unexplained.")
    tones: list[Tone] = Field([], description="Those that could be measured, the strongest first.")
    pulses: list[Pulse] = Field([], description="The first 100 that could be measured.")
    outside_db: float | None = Field(None, description="The power outside our band, if notable.")
    findings: list[str] = Field([], description="All this in sentences.")


class ServedRound(Round):
    """A round as a service stores it."""

    step: str | None = Field(
        None,
        description="Of a broadcast: `parcel` or `receive`. Of a sum: `contribute`, `outliers` or "
        "`piece`. Of either: `roll`. Other rounds have none.",
    )


class RoundDetail(ServedRound):
    """A round with what the decoder saw."""

    waveform: list[tuple[float, float]] = Field(description="I and Q of the first symbols.")
    ack_symbols: int | None = Field(None, description="Null if release 0.3.0 or earlier stored it.")
    evidence: dict[str, Evidence] = Field(description="Empty if the joint fit cannot be made.")
    threshold_db: float | None = Field(None, description="The median SNR that would just pass.")
    spectrum: Spectrum | None = Field(None, description="Null if version 0.1.0 stored the round.")
    lines: list[Line] = Field([], description="Its `values`, as text.")


class Series(BaseModel):
    """One recorded number over a trial, from every `step`th round."""

    step: int
    sequences: list[int]
    values: list[float]
    left_out: list[int] = Field(
        [], description="Rounds among those that recorded no finite number."
    )


class Envelope(BaseModel):
    """One recorded number over all of a trial's `rounds`, in columns of `step` rounds."""

    rounds: int
    step: int
    columns: list[tuple[int, float, float]] = Field(
        description="For each that has a finite number: its first round, its least and its most."
    )


class TrialView(BaseModel):
    """What a page needs beside the trial itself."""

    outcome: list[Line]
    refusal: str | None = Field(description="Why you may not cancel, label or delete it.")


class Compared(BaseModel):
    """One row of a comparison. A cell is null where that trial has no such thing."""

    name: str
    cells: list[str | None] = Field(description="Long ones are cut to where they first differ.")
    differs: bool


class Comparison(BaseModel):
    """Two trials side by side."""

    results: list[Compared]
    outcomes: list[Compared]
    settings: list[Compared]
    lab: list[Compared] = Field(description="The lab's settings and the versions that differ.")
