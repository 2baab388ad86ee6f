"""What a sweep varies, by its file and its flags. docs/reference/sweeps.md describes both."""

import math
import re
from collections.abc import Iterator
from itertools import product
from typing import Annotated, Any, Literal

from pydantic import Field, ValidationInfo, field_validator, model_validator
from typing_extensions import Self

from basestation.models import MAX_FRAMES, MAX_SEED
from basestation.sweep.axis import MAX_POINTS, as_typed, axis, typed_axis
from testbed import defaults
from testbed.config import units
from testbed.config.air import AirConfig
from testbed.config.section import KeyProblem, Section, plain_key
from testbed.config.sim import SimConfig
from testbed.config.stations import MAX_NODES
from testbed.config.units import AnyCase, quantity, whole
from testbed.decoders.named import FALSE_ACK_PROBABILITY_RANGE
from testbed.errors import suggest
from testbed.study.rates import BOTH_GIVEN

VERSION = 3
"""Of sweep files. Each has only added keys: 2 for who replies, and 3 for experiments."""
MAX_SEEDS, MAX_TRIALS = 100_000, 1_000_000
AXES = (
    *("receivers", "code", "decoder", "ack_symbols", "phases", "power_spread_db", "timing_error"),
    *("ppm", "allan_deviation", "turnaround", "active", "reply_probability", "tx_gain_db"),
    "snr_db",
)
"""The axes that have a flag of their own."""
OPTION = "options."
"""Begins the name of an experiment's option, which may be spelt like any other axis."""
_SECTIONS: dict[str, type[Section]] = {"sim": SimConfig, "air": AirConfig}
_OF_EXPERIMENTS = ("experiment", "vary", "set", "seeds")

Settings = dict[str, Any]
"""A value for each axis, and for each name in `set`."""

_Word = Annotated[str, AnyCase]


class Sweep(Section):
    """A grid, and how long to measure each point. An empty axis keeps its default."""

    version: Annotated[Literal[1, 2, 3], whole(1, VERSION)] = 3
    imports: Annotated[tuple[str, ...], axis()] = ()
    config: str | None = None
    experiment: _Word | None = Field(
        None, description="Yours, or send or relay. Loaded: {experiments}."
    )
    vary: dict[str, tuple[str, ...]] = Field(
        {}, description="An axis: an option, trial.FIELD, sim.KEY or air.KEY, and its values."
    )
    set: dict[str, str] = Field({}, description="One value for such a name, at every point.")
    seeds: Annotated[int, whole(1, MAX_SEEDS)] = Field(
        defaults.SWEEP_SEEDS, description="An experiment's trials at each point."
    )
    snr_db: Annotated[
        tuple[Annotated[float, quantity(units.DECIBELS, -40, 60)], ...], axis(units.DECIBELS)
    ] = Field((), description="Of the weakest node's replies. For ACKs, 20 by default.")
    receivers: Annotated[tuple[Annotated[int, whole(1, MAX_NODES)], ...], axis(units.PLAIN)] = (
        Field((), description="How many. For ACKs, 7 by default.")
    )
    active: Annotated[tuple[Annotated[int, whole(0, 511)], ...], axis(units.PLAIN)] = Field(
        (), description="Exactly so many reply in each round."
    )
    reply_probability: Annotated[tuple[units.Share, ...], axis(units.SHARE)] = Field(
        (), description="Or each does, at random. For ACKs, 0.5 by default."
    )
    code: Annotated[tuple[_Word, ...], axis()] = Field((), description="Of: {codes}.")
    decoder: Annotated[tuple[_Word, ...], axis()] = Field((), description="Of: {decoders}.")
    ack_symbols: Annotated[tuple[Annotated[int, whole(1, 32768)], ...], axis(units.PLAIN)] = Field(
        (), description="Least ACK length."
    )
    phases: Annotated[tuple[Annotated[Literal["random", "aligned"], AnyCase], ...], axis()] = Field(
        (), description="random, or aligned as by --coherent."
    )
    power_spread_db: Annotated[
        tuple[Annotated[float, quantity(units.DECIBELS, 0, 60)], ...], axis(units.DECIBELS)
    ] = Field((), description="Strongest over weakest, dB.")
    timing_error: Annotated[
        tuple[Annotated[float, quantity(units.PLAIN, 0, 2)], ...], axis(units.PLAIN)
    ] = Field((), description="The largest, in symbols.")
    ppm: Annotated[tuple[Annotated[float, quantity(units.PPM, 0, 200)], ...], axis(units.PPM)] = (
        Field((), description="Clocks are drawn within this. Default: 25.")
    )
    allan_deviation: Annotated[
        tuple[Annotated[float, quantity(units.PLAIN, 0, 1e-7)], ...], axis(units.PLAIN)
    ] = Field((), description="Of each oscillator, at 20 ms.")
    turnaround: Annotated[
        tuple[Annotated[float, quantity(units.SECONDS, 1e-3, 2)], ...], axis(units.SECONDS)
    ] = Field((), description="As in 20ms,80ms.")
    tx_gain_db: Annotated[tuple[Annotated[int, whole(-45, 60)], ...], axis(units.DECIBELS)] = Field(
        (), description="dB from the nodes' stated gain."
    )
    rounds: Annotated[int, whole(1, MAX_FRAMES)] = Field(
        defaults.SWEEP_ROUNDS, description="For ACKs, the most at a point."
    )
    errors: Annotated[int, whole(1, MAX_FRAMES)] = Field(
        defaults.SWEEP_ERRORS, description="For ACKs, the wrong rounds that end a point."
    )
    seed: Annotated[int, whole(0, MAX_SEED)] = Field(
        defaults.SWEEP_SEED, description="Another gives an independent sweep."
    )
    false_ack_probability: Annotated[float, quantity(units.PLAIN, *FALSE_ACK_PROBABILITY_RANGE)] = (
        Field(defaults.FALSE_ACK_PROBABILITY, description="For each silent receiver, each round.")
    )
    full_trials: bool = Field(False, description="Simulate whole labs.")
    timeout: Annotated[float, quantity(units.DURATION, 0.1, 30 * 86400)] = Field(
        defaults.SWEEP_TIMEOUT_S, description="Ends a trial that hangs. Seconds, or as in 10min."
    )
    air: AirConfig | None = None
    x: str | None = Field(None, description="The figure's x. Default: the first axis given.")
    scale: Annotated[Literal["linear", "log"], AnyCase] | None = Field(
        None, description="Of an experiment's y axis: linear or log. Default: by its numbers."
    )
    plot: Annotated[tuple[str, ...], axis()] = Field(
        (), description="A number of the experiment's to draw. Default: the first few."
    )
    labels: dict[str, str] = Field({})

    @property
    def is_of_acks(self) -> bool:
        """Whether it counts wrong ACKs over many rounds. Any other runs trials, one for a seed."""
        return not self.model_fields_set.intersection(_OF_EXPERIMENTS)

    @property
    def axes(self) -> dict[str, tuple[Any, ...]]:
        """The axes that were given, without repeats."""
        given = {full_name(name): values for name, values in self.vary.items()}
        given |= {name: values for name in AXES if (values := getattr(self, name))}
        return {name: tuple(dict.fromkeys(values)) for name, values in given.items()}

    @property
    def fixed(self) -> Settings:
        """What `set` gives every point."""
        return {full_name(name): value for name, value in self.set.items()}

    def grid(self) -> Iterator[Settings]:
        """Every combination of the axes' values."""
        axes, fixed = self.axes, self.fixed
        return (dict(zip(axes, values, strict=True)) | fixed for values in product(*axes.values()))

    def changed(self, **values: Any) -> "Sweep":
        """With those settings in place of its own."""
        return Sweep.model_validate(self.model_dump(exclude_unset=True) | values)

    def written(self) -> dict[str, Any]:
        """As its folder keeps it, with the defaults that its numbers depend on."""
        kept = {"seed", "rounds", "errors", "false_ack_probability", "full_trials"}
        kept = (kept if self.is_of_acks else {"seed", "seeds"}) | self.model_fields_set
        values = self.model_dump(mode="json", include=kept, exclude={"version", "air"})
        if self.air:
            values["air"] = self.air.model_dump(mode="json", exclude_unset=not self.is_of_acks)
        given = {key: value for key, value in values.items() if value not in ([], {}, None)}
        return {"version": VERSION} | given

    @model_validator(mode="before")
    @classmethod
    def _no_empty_axis(cls, data: Any, info: ValidationInfo) -> Any:
        """Only in what a user typed. Older records list the axes that were not given."""
        for key, value in data.items() if info.context and isinstance(data, dict) else ():
            if plain_key(key) in AXES and value in (None, [], ""):
                raise KeyProblem("has no values. Give some, or remove the line.", key)
        return data

    @field_validator("vary", mode="before")
    @classmethod
    def _expand(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        axes = {}
        for typed, values in given.items():
            name = _checked_name(typed)
            if values in (None, [], ""):
                raise KeyProblem("has no values. Give some, or remove it.", typed)
            try:
                axes[name] = typed_axis(values, _unit_of(name))
            except ValueError as error:
                raise KeyProblem(str(error), typed) from None
        return axes

    @field_validator("set", mode="before")
    @classmethod
    def _as_text(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        return {_checked_name(name): as_typed(value) for name, value in given.items()}

    @model_validator(mode="after")
    def _one_of_each(self) -> Self:
        if self.active and self.reply_probability:
            raise KeyProblem(BOTH_GIVEN)
        if both := self.fixed.keys() & self.axes.keys():
            raise KeyProblem(f"{short_name(min(both))} is both set and varied. Remove one.")
        for name in () if self.is_of_acks else self.model_fields_set & {"rounds", "errors"}:
            remedy = "An experiment's length is its own option, and `seeds` counts its trials."
            raise KeyProblem(f"is for a sweep of ACKs. {remedy}", name)
        return self

    @model_validator(mode="after")
    def _not_too_many(self) -> Self:
        if (count := math.prod(map(len, self.axes.values()))) > MAX_POINTS:
            raise KeyProblem(f"the grid has {count} points. Keep it to {MAX_POINTS}.")
        if not self.is_of_acks and count * self.seeds > MAX_TRIALS:
            raise KeyProblem(f"the sweep has {count * self.seeds} trials. Keep it to {MAX_TRIALS}.")
        return self


def full_name(name: str) -> str:
    """A key of `vary` or `set` with its section: options.load for load."""
    return name if "." in name else OPTION + name


def short_name(name: str) -> str:
    """The inverse of `full_name`."""
    return name.removeprefix(OPTION)


def plain_name(typed: str) -> str:
    """An option's letter case is its own. Ours may be typed in any."""
    return short_name(plain_key(typed) if "." in typed else re.sub(r"[\s-]+", "_", typed.strip()))


def _checked_name(typed: str) -> str:
    section, dot, key = (name := plain_name(typed)).partition(".")
    if dot and section not in ("trial", *_SECTIONS):
        remedy = "Write an option's name alone, or trial.FIELD, sim.KEY or air.KEY."
        raise KeyProblem(f"is nothing that can be swept. {remedy}", typed)
    if dot and section in _SECTIONS and key not in (known := _SECTIONS[section].model_fields):
        raise KeyProblem(f"is not a key of {section}. {suggest(key, known)}", typed)
    return name


def _unit_of(name: str) -> units.Unit:
    """The unit in which a range of that setting may be typed."""
    section, dot, key = name.partition(".")
    if not (dot and section in _SECTIONS):
        return units.PLAIN
    unit, _low, _high = units.range_of(_SECTIONS[section].model_fields[key])
    return unit
