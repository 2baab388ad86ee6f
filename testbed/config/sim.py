"""The `sim` sections: what is wrong with each simulated radio, and what else is on the air."""

import re
from pathlib import Path
from typing import Annotated, Literal

from pydantic import BeforeValidator, ValidationInfo, field_validator, model_validator
from typing_extensions import Self

from testbed.config.section import KeyProblem, Section
from testbed.config.units import (
    BYTE_RATE,
    DECIBELS,
    DEGREES,
    HERTZ,
    METRES,
    PLAIN,
    PPM,
    SECONDS,
    AnyCase,
    Share,
    quantity,
    whole,
)

_NEXT_CHANNEL_SYMBOL_RATES = 1.52
_Level = Annotated[float, quantity(DECIBELS, -100, 80)]
_UsrpModel = Annotated[Literal["b200", "b210", "n210", "x310", "n310", "n320", "x410"], AnyCase]


def _not_bits(value: object) -> object:
    """Units may be in any letter case, but these capitals mean bits."""
    if re.search(r"[KMG]b/s", str(value)):
        raise ValueError(f"'{value}' is in bits. Divide by 8, and write it like 20 MB/s.")
    return value


class BoardFault(Section):
    """Something that befalls an emulated board, or its host."""

    kind: Annotated[Literal["underflow", "overflow", "late", "unplug", "stall"], AnyCase]
    """On a Pluto with timestamps, an `underflow` holds up the link, as `late` does."""
    at: Annotated[float, quantity(SECONDS, 0, 1e6)]
    """From each trial's start."""
    duration: Annotated[float, quantity(SECONDS, 1e-5, 10)] = 0.05
    """How long it lasts."""
    part: Annotated[Literal["all", "receive", "transmit", "status", "processing"], AnyCase] = "all"
    """What a `stall` stops: a streaming thread, or the processing of samples. Stalls need virtual
    time."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.part != "all" and self.kind != "stall":
            raise KeyProblem("goes only with 'kind: stall'. Remove it.", "part")
        return self


class SimConfig(Section):
    """One radio and its link to the basestation. What is left out is drawn from the seed."""

    ideal: bool = False
    """The paper's channel: no offsets, equal phase, and 25 dB unless stated. If all nodes are
    ideal, so is the basestation."""
    ppm: Annotated[float, quantity(PPM, -200, 200)] | None = None
    """Clock error, on carrier and sample rate together."""
    ppm_range: Annotated[float, quantity(PPM, 0, 200)] = 25.0
    """Otherwise it is drawn within this: the vendors' 25, or 2 for a USRP."""
    drift_ppm_per_second: Annotated[float, quantity(PPM, 0, 1)] = 0.01
    """The most that the clock drifts. A warm Pluto measures under 0.0004 [1]."""
    jitter_deg: Annotated[float, quantity(DEGREES, 0, 30)] = 1.0
    """RMS phase jitter, about 50 kHz wide. Two Plutos together measure 0.5 [1]."""
    allan_deviation: Annotated[float, quantity(PLAIN, 0, 1e-7)] = 5e-10
    """White frequency noise, at 20 ms. Plutos measure 4e-11 each, and USRPs up to 1.6e-10 [2]. If
    it is stated, nodes track the carrier by it, on boards too."""
    clock_origin: Annotated[float, quantity(SECONDS, 0, 1e9)] | None = None
    """What its clock reads at the start. By default it is drawn within 1,000 s."""
    snr_db: _Level | None = None
    """Per symbol, both ways, at the stated gains. Where paths fade, it is their mean."""
    path_loss_db: Annotated[float, quantity(DECIBELS, 0, 200)] | None = None
    """In place of `snr_db`, so that the SNR follows the gains."""
    downlink_gain_db: Annotated[float, quantity(DECIBELS, -80, 80)] = 0.0
    """Added to the SNR of frames alone, for a link whose two ways differ."""
    frame_loss: Share = 0.0
    """The chance that a frame fades out at this node."""
    distance: Annotated[float, quantity(METRES, 0, 3000)] | None = None
    """To the basestation. Past 30 m, trials calibrate."""
    environment: Annotated[Literal["room", "indoor", "campus", "rayleigh"], AnyCase] = "room"
    """What the paths are drawn from. With `rayleigh`, each reply has a new gain: fast lab only."""
    filter_db: Annotated[float, quantity(DECIBELS, -100, -15)] = -40.0
    """What its filters add to neighbouring symbols. Two Plutos together measure -34 dB [1]."""
    echo_db: Annotated[float, quantity(DECIBELS, -100, -1)] = -15.0
    """The level of a `room`'s one echo."""
    max_echo_delay: Annotated[float, quantity(SECONDS, 0, 5e-6)] = 200e-9
    """The most that it is late by."""
    doppler: Annotated[float, quantity(HERTZ, 0, 100)] = 0.0
    """Of slow, flat fading."""
    rician_k_db: _Level = 6.0
    """That fading's steady part, over the rest."""
    antennas: Annotated[int, whole(1, 256)] = 1
    """The basestation's, each with its own fading and noise. More than one: fast lab only."""
    dc_db: _Level = 0.0
    """DC, over the noise."""
    iq_gain_db: Annotated[float, quantity(DECIBELS, 0, 3)] = 0.1
    """IQ imbalance of gain, in TX and in RX."""
    iq_phase_deg: Annotated[float, quantity(DEGREES, 0, 20)] = 0.5
    """IQ imbalance of phase, in TX and in RX."""
    latency: Annotated[float, quantity(SECONDS, 1e-3, 1)] = 5e-3
    """A burst that is due sooner than this is refused."""
    frame_lead: Annotated[float, quantity(SECONDS, 0, 2)] = 0.0
    """A simulated basestation needs each frame this much earlier again, as a board's queue does."""
    max_block: Annotated[float, quantity(SECONDS, 1e-3, 0.02)] = 0.02
    """A simulated basestation gets its samples in blocks of up to this length."""
    report_delay: Annotated[float, quantity(SECONDS, 0, 10)] = 0.0
    """A simulated basestation that waits for a round's reports waits this long past its window."""
    slot: Annotated[float, quantity(SECONDS, 0, 0.1)] = 0.0
    """A simulated basestation announces slots of this length, as stock Plutos need. Their frames
    help nodes to follow the carrier."""
    pipeline_delay: Annotated[float, quantity(SECONDS, 0, 5e-4)] = 0.0
    """A fixed delay, which calibration must find."""
    timing_jitter: Annotated[float, quantity(SECONDS, 0, 4e-4)] = 0.0
    """Each burst is off by up to this time."""
    self_snr_db: _Level = 35.0
    """How well a radio hears itself. From 60, it clips on its own bursts."""
    firmware: Annotated[Literal["stock", "timestamps", "timestamps-v0.37"], AnyCase] | None = None
    """A Pluto's. By default, what its `timing` needs. With `two_channels`, v0.37 counts each sample
    twice."""
    stuck_underflow_flag: bool = False
    """A Pluto that always raises it."""
    dead_underflow_flag: bool = False
    """A Pluto that never does, as with firmware 0.32 and 0.33."""
    two_channels: bool = False
    """A Pluto with a second TX gain, and eight tone generators."""
    no_fpga_filters: bool = False
    """A Pluto without a decimator, as with Maia SDR's firmware."""
    lo_spurs: bool = False
    """A Pluto with a tone in the band while its two synthesisers are equal."""
    usrp: _UsrpModel | None = None
    """The model. By default `product` or `type` in `args` chooses it, or else it is a B2xx."""
    call_time: Annotated[float, quantity(SECONDS, 0, 0.1)] = 0.5e-3
    """In real time, a round trip to the board. Making a Pluto's buffer takes 40 of them."""
    link_rate: Annotated[float, quantity(BYTE_RATE, 100e3, 10e9), BeforeValidator(_not_bits)] = 20e6
    """In real time, for both directions together. A sample is 4 bytes."""
    open_time: Annotated[float, quantity(SECONDS, 0, 60)] = 0.5
    """In real time, to open the board. libiio gives a Pluto 5 s."""
    faults: tuple[BoardFault, ...] = ()
    """A list, with the keys below."""

    @property
    def stated_stability(self) -> float | None:
        """The Allan deviation, if the lab gives one. The simulator's default is no measurement."""
        is_stated = "allan_deviation" in self.model_fields_set and not self.ideal
        return self.allan_deviation if is_stated else None

    @model_validator(mode="after")
    def _one_way_to_set_the_level(self) -> Self:
        if self.snr_db is not None and self.path_loss_db is not None:
            message = "makes the SNR follow the gains, and snr_db fixes it. Remove one of the two."
            raise KeyProblem(message, "path_loss_db")
        return self


class Interference(Section):
    """A signal that is not ours."""

    kind: Annotated[Literal["tone", "bursts", "recording", "lab", "neighbour"], AnyCase]
    """`bursts` are an on-off keyed carrier. A `neighbour` is like our signal, and never stops. A
    `lab` sends frames to our addresses, with their ACKs."""
    inr_db: _Level = 20.0
    """Its power while on, on the scale of `snr_db`."""
    offset: Annotated[float, quantity(HERTZ, -10e6, 10e6)] = 0.0
    """From the carrier. A `neighbour` lies at 1.52 symbol rates by default, just outside our
    band."""
    length: Annotated[float, quantity(SECONDS, 1e-5, 1)] = 2e-3
    """Of `bursts`."""
    period: Annotated[float, quantity(SECONDS, 1e-4, 100)] = 20e-3
    """`bursts`, a `recording` or a `lab` come once in this time, at a random moment."""
    path: Path | None = None
    """Of a `recording`, which is resampled to the air's rate: up to 20 million samples."""
    network_id: Annotated[int, whole(0, 0xFFFF)] | None = None
    """Of a `lab`. By default, one more than ours."""
    heard_by: Annotated[Literal["all", "basestation"], AnyCase] = "all"
    """Which radios it reaches."""

    def offset_hz(self, symbol_rate: float) -> float:
        """As stated. Otherwise a neighbour is in the next channel, and the rest are in ours."""
        is_next_door = self.kind == "neighbour" and "offset" not in self.model_fields_set
        return _NEXT_CHANNEL_SYMBOL_RATES * symbol_rate if is_next_door else self.offset

    @field_validator("path")
    @classmethod
    def _beside_the_file(cls, path: Path | None, info: ValidationInfo) -> Path | None:
        folder = Path((info.context or {}).get("folder", "."))
        return path and (folder / path.expanduser()).absolute()

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.kind == "recording") != (self.path is not None):
            raise KeyProblem("goes with 'kind: recording', which needs it. Give both.", "path")
        return self


class LabSimConfig(SimConfig):
    """The top-level `sim`: defaults for every radio, and the interference."""

    interference: tuple[Interference, ...] = ()

    @field_validator("interference")
    @classmethod
    def _few(cls, sources: tuple[Interference, ...]) -> tuple[Interference, ...]:
        if len(sources) > 32:
            raise ValueError("has more than 32 sources. Remove some.")
        return sources
