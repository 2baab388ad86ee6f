"""The study of an experiment: a trial for each point and seed, and the numbers that it gives."""

import base64
import sys
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from itertools import islice
from typing import Any, get_args

from pydantic import ValidationError

from basestation.lab.bench import require_runnable
from basestation.models import MAX_SEED, RoundOptions, Summary, Trial
from basestation.sweep import arrange
from basestation.sweep.axis import show_axis
from basestation.sweep.grid import AXES, MAX_SEEDS, OPTION, Settings, Sweep, short_name
from basestation.sweep.site import Site
from basestation.sweep.study import Job, Point, Result, RunTrial, key_of
from testbed.config import document, units
from testbed.config.lab import PACKAGED_LAB, LabConfig
from testbed.config.loading import unused_settings
from testbed.errors import InputError, suggest
from testbed.experiments.named import EXPERIMENTS
from testbed.experiments.transfer import MAX_FILE_BYTES
from testbed.fast.limits import require_modelled
from testbed.models.requests import OUR_EXPERIMENTS, SendRequest, TrialRequest
from testbed.plugins.seeding import named_rng
from testbed.prose import listed, plural
from testbed.rounds.plan import make_plan

MAX_NUMBERS = 2000
"""The most numbers that are kept of one trial's outcome."""
_FILE_BYTES = 10_000
"""The size of the random file that `send` multicasts, unless its option `bytes` says otherwise."""
_THE_SWEEPS_OWN = {
    "seed",
    "label",
    "save",
    "fast",
    "experiment",
    "options",
    "set",
    "name",
    "content",
}
_COUNTS = ("frames", "exact", "uncertain", "due", "delivered", "false_acks", "missed_acks")


@dataclass(frozen=True)
class _Lab:
    """With what identifies it, and why each `sim` key that has no effect has none."""

    config: LabConfig | None
    key: str
    unused: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class _Setup:
    """All that a trial takes but its seed."""

    lab: LabConfig | None
    request: RoundOptions
    file_bytes: int | None

    def measure(self, seed: int, run: RunTrial) -> Result:
        update: dict[str, Any] = {"seed": seed}
        if self.file_bytes is not None:
            content = named_rng(seed, "file").bytes(self.file_bytes)
            update["content"] = base64.b64encode(content).decode()
        given = self.request.model_dump() | update
        return result_of(run(type(self.request).model_validate(given), self.lab))


class TrialStudy:
    """A `Study`. Every point is checked at once, and an InputError names the first that fails."""

    def __init__(self, sweep: Sweep, site: Site) -> None:
        self.sweep, self._site, self.most = sweep, site, sweep.seeds
        self.is_fast = not (site.lends_radios or sweep.full_trials)
        name = sweep.experiment
        ours = None if name in EXPERIMENTS.entries else OUR_EXPERIMENTS.get(name or "")
        self._is_ours, self._model = bool(ours) or name is None, ours or TrialRequest
        if name and not (self._is_ours or site.service):
            EXPERIMENTS.find(name)
        arrange.require_possible(list(map(self._as_field, sweep.fixed | sweep.axes)), site)
        self._labs: dict[str, _Lab] = {}
        self._setups: dict[str, _Setup] = {}
        points = map(self._checked, sweep.grid())
        self.points = list({key_of(point.key, point.columns): point for point in points}.values())
        self._require_an_effect()

    def job(self, point: Point, number: int) -> Job:
        seed = seed_of(self.sweep, number)
        return Job(seed, partial(self._setups[point.key].measure, seed))

    def describe(self) -> str:
        sweep, site = self.sweep, self._site
        size = f"{plural(len(self.points), 'point')} of {plural(sweep.seeds, 'seed')} each"
        lines = [f"Sweeping {sweep.experiment or 'the plain trial'}, {size}:"]
        lines += [f"  {short_name(n)}: {show_axis(values)}" for n, values in sweep.axes.items()]
        if site.lends_radios:
            return "\n".join([*lines, site.in_words()])
        taken = "`air` and `sim`" if sweep.receivers else "nodes"
        where = "the fast lab" if self.is_fast else "whole simulated labs"
        return "\n".join([*lines, f"On {where}, with the {taken} of {site.source}.", *self._kept()])

    def _kept(self) -> Iterator[str]:
        """A node's own `sim` stands over the lab's, and so over an axis."""
        for key in self._sim_keys():
            if names := self._stating(key):
                yield f"sim.{key} leaves {listed(names)} as they are, since they state their own."

    def _sim_keys(self) -> list[str]:
        return list(arrange.within("sim", self.sweep.fixed | self.sweep.axes))

    def _stating(self, key: str) -> list[str]:
        config = next(iter(self._labs.values())).config
        nodes = config.nodes if config and self._site.file != PACKAGED_LAB else {}
        return [name for name, node in nodes.items() if key in node.sim.model_fields_set]

    def _require_an_effect(self) -> None:
        for key in self._sim_keys():
            if all(reasons := [lab.unused.get(key) for lab in self._labs.values()]):
                theirs = "has no effect, since every node states its own. Remove it from the nodes."
                raise InputError(f"sim.{key} {theirs if self._stating(key) else reasons[0]}")

    def _as_field(self, name: str) -> str:
        is_a_field = self._is_ours and name.startswith(OPTION)
        return f"trial.{short_name(name)}" if is_a_field else name

    def _checked(self, given: Settings) -> Point:
        """Its key is that of what would run, so a value is one point however it is spelt."""
        point = {self._as_field(name): value for name, value in given.items()}
        try:
            request, file_bytes = self._request(arrange.fields_at(point, self._site), point)
            lab = self._lab(point, request.coherent)
            taken = self._as_taken(request, lab.config) | {"bytes": file_bytes}
        except InputError as error:
            hint = _hint(str(error), given)
            place = ", ".join(f"{short_name(name)}={given[name]}" for name in self.sweep.axes)
            raise InputError(f"{f'at {place}: ' * bool(place)}{error}{hint}") from None
        key = key_of(lab.key, {name: value for name, value in taken.items() if name != "seed"})
        self._setups[key] = _Setup(lab.config, request, file_bytes)
        columns = {n: _value(self._as_field(n), given[n], taken, lab.config) for n in given}
        return Point(key, columns)

    def _request(self, fields: Settings, point: Settings) -> tuple[RoundOptions, int | None]:
        model, own = self._model, {"seed": seed_of(self.sweep, 0), "save": False}
        known, file_bytes = model.model_fields.keys() - _THE_SWEEPS_OWN, None
        if model is SendRequest:
            known.add("bytes")
            file_bytes = _file_bytes(fields.pop("bytes", _FILE_BYTES))
            fields_of_kind: Settings = {"name": "file", "content": ""}
        elif self._is_ours:
            fields_of_kind = {}
        else:
            options = arrange.within("options", point)
            fields_of_kind = {"experiment": self.sweep.experiment, "set": options}
        for name in fields.keys() - known:
            hint = "" if self.sweep.experiment else " For your own, add --experiment."
            raise InputError(
                f"a trial has no '{name}' to sweep. {suggest(name, sorted(known))}{hint}"
            )
        if "false_ack_probability" in self.sweep.model_fields_set:
            fields = {"false_ack_probability": self.sweep.false_ack_probability} | fields
        values = {name: _as_its_type(model, name, value) for name, value in fields.items()}
        try:
            whole = values | fields_of_kind | own | {"fast": self.is_fast}
            return model.model_validate(whole, strict=False), file_bytes
        except ValidationError as invalid:
            keys, problem = document.first_problem(invalid)
            raise InputError(f"{keys[0]} {problem}") from None

    def _lab(self, point: Settings, coherent: bool) -> _Lab:
        site, settings = self._site, arrange.of_the_lab(point)
        if site.service:
            return self._labs.setdefault("", _Lab(None, key_of(site.settings.lab)))
        if (known := key_of(settings, coherent)) not in self._labs:
            air = self.sweep.air.model_dump(exclude_unset=True) if self.sweep.air else {}
            config = arrange.lab_at(settings, site, air, coherent)
            if self.is_fast:
                require_modelled(config, coherent)
            else:
                require_runnable(config, site.radios == "real", "Sweep it there")
            remarks = unused_settings(site.mode, config)
            unused = {keys[1]: remark for keys, remark in remarks if keys[0] == "sim"}
            key = key_of(config.normalised(), config.coherent_turnaround_s)
            self._labs[known] = _Lab(config, key, unused)
        return self._labs[known]

    def _as_taken(self, request: RoundOptions, lab: LabConfig | None) -> dict[str, Any]:
        """The request's fields, with the experiment's options as it will get them."""
        if lab:
            given, typed = make_plan(request, lab).options
            return request.model_dump(mode="json") | {"options": given, "set": typed}
        assert self._site.service
        return self._site.service.check(request).request


def seed_of(sweep: Sweep, number: int) -> int:
    """The seed of any point's trial of that number. Sweeps with different seeds share none."""
    return (sweep.seed * MAX_SEEDS + number) % (MAX_SEED + 1)


def _hint(refusal: str, point: Settings) -> str:
    """For an option that the experiment lacks, and that is named like one of our own axes."""
    names = [name for name in arrange.within("options", point) if f"no option '{name}'" in refusal]
    ours = [axis for name in names for axis in AXES if axis in (name, f"{name}_db")]
    return f" For ours, write --{ours[0].removesuffix('_db').replace('_', '-')}." if ours else ""


def _file_bytes(typed: object) -> int:
    try:
        return round(units.read(typed, units.BYTES, 0, MAX_FILE_BYTES))
    except ValueError as error:
        raise InputError(f"bytes: {error}") from None


def _as_its_type(model: type[RoundOptions], name: str, value: Any) -> Any:
    """pydantic reads numbers, words and switches from text, but neither a list nor None."""
    if not isinstance(value, str):
        return value
    kind = model.model_fields[name].annotation
    if value.lower() in ("none", "null") and type(None) in get_args(kind):
        return None
    if "list[" in str(kind):
        return [item.strip(" '\"") for item in value.strip("[]").split(",") if item.strip()]
    return value.lower()


def _value(name: str, given: Any, taken: dict[str, Any], lab: LabConfig | None) -> Any:
    """A setting as it takes effect, and not as it was typed."""
    section, _, key = name.partition(".")
    if section == "options":
        return taken["options"].get(key, given)
    if section == "trial":
        return taken.get(key, given)
    return getattr(lab, section).model_dump(mode="json")[key] if key else given


def result_of(trial: Trial) -> Result:
    """Each number's name begins with where it is from: outcome, values or summary."""
    if trial.state != "done":
        return Result(state="failed", notes=[trial.error or "", *trial.notes])
    summary, notes = trial.summary, list(trial.notes)
    numbers = dict(islice(_numbers_in(trial.outcome or {}, "outcome"), MAX_NUMBERS + 1))
    if len(numbers) > MAX_NUMBERS:
        numbers.popitem()
        notes.append(f"Only the first {MAX_NUMBERS} numbers of its outcome are kept. Return fewer.")
    for name, mean in summary.values.items():
        if mean is not None or "other" not in (summary.left_out or {}).get(name, {}):
            numbers[f"values.{name}"] = mean
    return Result(numbers | dict(_numbers_in(_of_acks(summary), "summary")), notes=notes)


def _numbers_in(value: Any, name: str) -> Iterator[tuple[str, float | None]]:
    """None stands for NaN and the infinities too. True and False count as 1 and 0."""
    if isinstance(value, Mapping):
        for key, item in value.items():
            yield from _numbers_in(item, f"{name}.{key}")
    elif value is None:
        yield name, None
    elif isinstance(value, int | float):
        yield name, +value if abs(value) <= sys.float_info.max else None


def _of_acks(summary: Summary) -> dict[str, float | None]:
    def share(count: int | None, total: int | None) -> float | None:
        return (count or 0) / total if total else None

    return {name: getattr(summary, name) for name in _COUNTS} | {
        "delivery_rate": share(summary.delivered, summary.due),
        "round_error_rate": share((summary.decoded or 0) - summary.exact, summary.decoded),
        "air_seconds": summary.air_seconds,
    }
