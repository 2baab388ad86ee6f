"""What a sweep varies. docs/reference/sweeps.md describes the file."""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from itertools import product
from typing import Annotated, Any, Literal

from pydantic import ValidationInfo, model_validator
from typing_extensions import Self

from basestation.models import MAX_FRAMES, MAX_SEED
from basestation.sweep.axis import MAX_POINTS, axis, show_axis
from testbed import defaults
from testbed.codes import Codebook
from testbed.codes.named import CODES
from testbed.config import units
from testbed.config.air import AirConfig
from testbed.config.section import KeyProblem, Section, plain_key
from testbed.config.units import AnyCase, quantity, whole
from testbed.decoders import DECODERS
from testbed.decoders.named import FALSE_ACK_PROBABILITY_RANGE
from testbed.decoders.verdict import Decoder
from testbed.dsp.kernels import Floats
from testbed.errors import InputError
from testbed.prose import plural
from testbed.study.rates import BOTH_GIVEN, checked_activity, spread_snrs_db

VERSION = 2
"""Of sweep files. Version 1 lacks `active` and `reply_probability`, and is otherwise the same."""
NEEDS_TRIALS = ("ppm", "turnaround", "allan_deviation")
"""These act through the frame, which the fast path does not send."""
SIMULATED_ONLY = ("snr_db", "power_spread_db", "timing_error", *NEEDS_TRIALS)


_Decibels = Annotated[float, quantity(units.DECIBELS, -40, 60)]
_Word = Annotated[str, AnyCase]


@dataclass(frozen=True)
class Point:
    """One setting of every axis. None leaves it as the lab has it."""

    receivers: int = 7
    code: str = defaults.CODE
    decoder: str = defaults.DECODER
    ack_symbols: int | None = None
    phases: Literal["random", "aligned"] = "random"
    power_spread_db: float = 0.0
    timing_error: float = 0.0
    ppm: float | None = None
    allan_deviation: float | None = None
    turnaround: float | None = None
    active: int | None = None
    reply_probability: float | None = None
    tx_gain_db: int = 0
    snr_db: float = defaults.SWEEP_SNR_DB

    def book(self) -> Codebook:
        """Raises InputError if its code does not serve that many receivers."""
        return DECODERS.find(self.decoder).book(self.code, self.receivers, self.ack_symbols)

    def make_decoder(self, false_ack_probability: float) -> Decoder:
        """Raises InputError if its code and decoder do not go together."""
        return DECODERS.find(self.decoder).make(self.book(), false_ack_probability)

    def activity(self) -> tuple[int | None, float | None]:
        """`active` and `reply_probability` as they apply. Raises InputError if they cannot."""
        return checked_activity(self.active, self.reply_probability, self.receivers)

    def node_snrs_db(self) -> Floats:
        """Evenly spread, from `snr_db` up."""
        return spread_snrs_db(self.snr_db, self.power_spread_db, self.receivers)


AXES = tuple(field.name for field in fields(Point))


class Sweep(Section):
    """A grid, and how long to measure each point. An empty axis keeps its default."""

    version: Annotated[Literal[1, 2], whole(1, VERSION)] = 2
    receivers: Annotated[tuple[Annotated[int, whole(1, 511)], ...], axis(units.PLAIN)] = ()
    code: Annotated[tuple[_Word, ...], axis()] = ()
    decoder: Annotated[tuple[_Word, ...], axis()] = ()
    ack_symbols: Annotated[tuple[Annotated[int, whole(1, 32768)], ...], axis(units.PLAIN)] = ()
    phases: Annotated[tuple[Annotated[Literal["random", "aligned"], AnyCase], ...], axis()] = ()
    power_spread_db: Annotated[
        tuple[Annotated[float, quantity(units.DECIBELS, 0, 60)], ...], axis(units.DECIBELS)
    ] = ()
    timing_error: Annotated[
        tuple[Annotated[float, quantity(units.PLAIN, 0, 2)], ...], axis(units.PLAIN)
    ] = ()
    ppm: Annotated[tuple[Annotated[float, quantity(units.PPM, 0, 200)], ...], axis(units.PPM)] = ()
    allan_deviation: Annotated[
        tuple[Annotated[float, quantity(units.PLAIN, 0, 1e-7)], ...], axis(units.PLAIN)
    ] = ()
    turnaround: Annotated[
        tuple[Annotated[float, quantity(units.SECONDS, 1e-3, 2)], ...], axis(units.SECONDS)
    ] = ()
    active: Annotated[tuple[Annotated[int, whole(0, 511)], ...], axis(units.PLAIN)] = ()
    reply_probability: Annotated[tuple[units.Share, ...], axis(units.SHARE)] = ()
    tx_gain_db: Annotated[tuple[Annotated[int, whole(-45, 60)], ...], axis(units.DECIBELS)] = ()
    snr_db: Annotated[tuple[_Decibels, ...], axis(units.DECIBELS)] = ()
    rounds: Annotated[int, whole(1, MAX_FRAMES)] = defaults.SWEEP_ROUNDS
    errors: Annotated[int, whole(1, MAX_FRAMES)] = defaults.SWEEP_ERRORS
    seed: Annotated[int, whole(0, MAX_SEED)] = defaults.SWEEP_SEED
    false_ack_probability: Annotated[float, quantity(units.PLAIN, *FALSE_ACK_PROBABILITY_RANGE)] = (
        defaults.FALSE_ACK_PROBABILITY
    )
    full_trials: bool = False
    air: AirConfig | None = None

    @property
    def axes(self) -> dict[str, tuple[Any, ...]]:
        """The axes that were given, without repeats."""
        return {
            name: tuple(dict.fromkeys(values)) for name in AXES if (values := getattr(self, name))
        }

    @property
    def runs_trials(self) -> bool:
        """Whether simulating the ACK window alone will not do."""
        return self.full_trials or any(name in self.axes for name in NEEDS_TRIALS)

    def describe(self, points: list[Point]) -> str:
        """The grid as it was understood, for the user to check."""
        lines = [f"  {name}: {show_axis(values)}" for name, values in self.axes.items()]
        count = plural(len(points), "point")
        each = f"up to {self.rounds} rounds or {self.errors} errors each"
        return "\n".join([f"Sweeping {count}, {each}:", *lines, *_unequal_lengths(points)])

    def points(self, skipped: Callable[[str], None] = lambda _: None) -> list[Point]:
        """Every combination in which the decoder can read the code, and enough receivers exist."""
        for name in set(self.code) - {"auto"}:
            CODES.find(name)
        for name in self.decoder:
            DECODERS.find(name)
        axes, points = self.axes, []
        refusals: dict[object, InputError | None] = {}
        for values in product(*axes.values()):
            point = Point(**dict(zip(axes, values, strict=True)))
            if not -60 <= point.snr_db + point.tx_gain_db <= 79 - point.power_spread_db:
                raise InputError(
                    "SNR, TX gain and spread add up to outside -60 to 79 dB. Narrow them."
                )
            pairing = (point.code, point.decoder, point.receivers, point.ack_symbols)
            if pairing not in refusals:
                refusals[pairing] = self._refusal(point)
            try:
                point.activity()
            except InputError as error:
                refusals[point.active, point.receivers] = error
                continue
            if refusals[pairing] is None:
                points.append(point)
        reasons = {str(error): error for error in refusals.values() if error}
        if not points:
            raise next(iter(reasons.values()))
        for reason in reasons:
            skipped(reason)
        return points

    def _refusal(self, point: Point) -> InputError | None:
        try:
            point.make_decoder(self.false_ack_probability)
        except InputError as error:
            return error
        return None

    @model_validator(mode="before")
    @classmethod
    def _no_empty_axis(cls, data: Any, info: ValidationInfo) -> Any:
        """Only in what a user typed. Our own records list the axes that were not given."""
        for key, value in data.items() if info.context and isinstance(data, dict) else ():
            if plain_key(key) in AXES and value in (None, [], ""):
                raise KeyProblem("has no values. Give some, or remove the line.", key)
        return data

    @model_validator(mode="after")
    def _one_activity(self) -> Self:
        if self.active and self.reply_probability:
            raise KeyProblem(BOTH_GIVEN)
        return self

    @model_validator(mode="after")
    def _not_too_many(self) -> Self:
        if (count := math.prod(map(len, self.axes.values()))) > MAX_POINTS:
            raise KeyProblem(f"the grid has {count} points. Keep it to {MAX_POINTS}.")
        return self


def _unequal_lengths(points: list[Point]) -> list[str]:
    """A longer ACK has more energy at the same SNR, which would pass for a better code."""
    alike = [point for point in points if replace(point, code=points[0].code) == points[0]]
    lengths = {point.code: point.book().ack_symbols for point in alike}
    if len(set(lengths.values())) < 2:
        return []
    listed = ", ".join(f"{code} {symbols}" for code, symbols in lengths.items())
    return [f"ACKs hold whole codewords, so they differ in symbols and in energy: {listed}."]


STANDARD = {"snr_db": "-10:10:2", "decoder": "majority,joint", "phases": "random,aligned"}
"""What a bare `testbed sweep` draws."""
STANDARD_ON_RADIOS = {"tx_gain_db": "-40:0:5"}
