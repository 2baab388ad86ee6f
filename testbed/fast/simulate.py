"""One trial on the fast lab, for a script, a notebook or a test."""

import base64
import logging
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pydantic import ValidationError

from testbed.arguments import as_whole, plain, raw_bytes, whole
from testbed.config import document, edits
from testbed.config.lab import BASESTATION, PACKAGED_LAB, LabConfig, Mode
from testbed.config.loading import find_imports, lab_of, load_lab, unused_settings
from testbed.config.sim import LabSimConfig
from testbed.config.stations import MAX_NODES
from testbed.errors import InputError, suggest, unblamed
from testbed.experiments.named import EXPERIMENTS, NamedExperiment
from testbed.experiments.sending import sendable
from testbed.fast.lab import FastLab
from testbed.models.requests import OUR_EXPERIMENTS, RoundOptions, TrialRequest
from testbed.models.results import NodeSummary, Summary, Trial
from testbed.plugins import imports, seeding
from testbed.rounds.live import LiveRound
from testbed.rounds.plan import Plan, choose_seed, resolve
from testbed.trial.run import TrialRun

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Simulation:
    """What `simulate` and `replay` return.

    `outcome` is what `run` returned, under the key `value` unless that is a dict. `values` has, by
    name, an array with an item for each round that recorded it. `summary`, `nodes` and `notes` are
    as in any trial, and `seed` repeats it.

    >>> import testbed
    >>> result = testbed.simulate(None, frames=10, seed=1)
    >>> result.summary.delivered, result.nodes["alpha"].delivered, result.notes
    (70, 10, [])
    """

    outcome: dict[Any, Any] | None
    values: dict[str, NDArray[Any]]
    summary: Summary
    nodes: dict[str, NodeSummary]
    notes: list[str]
    seed: int


def simulate(
    experiment: type | str | None,
    options: Mapping[str, Any] | None = None,
    *,
    lab: str | PathLike[str] | Mapping[str, Any] | None = None,
    nodes: int | None = None,
    sim: Mapping[str, Any] | None = None,
    seed: int | None = None,
    **settings: Any,
) -> Simulation:
    """Run one trial in this process, on a model of the lab. Exceptions pass out as they are.

    `experiment` is a class, a registered name, "send", "relay", or None for a plain trial. `lab` is
    a hardware.yaml or such a dict, and by default the packaged lab. `nodes` is a count in its
    place, of nodes named n1, n2 and so on. `sim` is as that top-level section. `settings` are a
    trial's REST fields, such as `coherent`.

    >>> import testbed
    >>> class Coins:
    ...     def answer(self, frame):
    ...         return testbed.Reply() if frame.rng.random() < 0.5 else None
    ...     def run(self, air):
    ...         for collision in air.rounds([b"toss"] * 100):
    ...             collision.record(heads=len(collision.acknowledged))
    >>> heads = testbed.simulate(Coins, nodes=10, seed=1).values["heads"]
    >>> len(heads), bool(4.5 < heads.mean() < 5.5)
    (100, True)
    """
    options, sim = as_dict("options", options), as_dict("sim", sim)
    seed = choose_seed(_validated(RoundOptions, {"seed": seed}))
    with unblamed(), seeding.borrowed():
        seeding.seed_for_files(seed, BASESTATION)
        is_ours = isinstance(experiment, str) and experiment in OUR_EXPERIMENTS
        coherent = (settings | options if is_ours else settings).get("coherent")
        config = _lab(lab, nodes, sim, bool(coherent))
        named = NamedExperiment.of(experiment) if isinstance(experiment, type) else None
        request = _request(named or experiment, options, {"seed": seed, "fast": True} | settings)
        seed = choose_seed(request)
        seeding.seed_for_trial(seed, BASESTATION)
        return _run(resolve(request, config, seed, named), config)


class Values:
    """Gathers what rounds have recorded."""

    def __init__(self) -> None:
        self._by_name: dict[str, dict[int, Any]] = defaultdict(dict)

    def keep(self, live: LiveRound) -> None:
        """In place of any earlier form of that round."""
        for name, kept in live.values.items():
            self._by_name[name][live.frame.sequence] = kept.value

    def beside(self, trial: Trial) -> Simulation:
        """The result of the trial that those rounds were of."""
        named = self._by_name.items()
        values = {name: _as_array([by[n] for n in sorted(by)]) for name, by in named}
        outcome = trial.outcome_as_returned()
        return Simulation(outcome, values, trial.summary, trial.nodes, trial.notes, trial.seed)


def _run(plan: Plan, config: LabConfig) -> Simulation:
    fast, values = FastLab(config, plan.request.coherent), Values()
    record = plan.new_trial(config, fast.abilities)
    run = TrialRun(fast, plan, record, values.keep, on_amended=values.keep, wants_verdicts=False)
    return values.beside(run.run_or_raise())


def as_dict(name: str, given: object) -> dict[str, Any]:
    """An argument that is a mapping or None, or else an InputError."""
    if not isinstance(given, Mapping | None):
        raise InputError(f"{name} is {given!r:.40}. Give a dict.", name)
    return dict(given or {})


def _lab(
    lab: str | PathLike[str] | Mapping[str, Any] | None,
    nodes: int | None,
    sim: Mapping[str, Any],
    coherent: bool,
) -> LabConfig:
    """With its imports loaded."""
    if nodes is not None:
        if lab is not None:
            raise InputError("nodes is a count in place of a lab. Give one of the two.", "nodes")
        if not 1 <= (count := whole("nodes", nodes)) <= MAX_NODES:
            raise InputError(f"nodes is {count}. Use 1 to {MAX_NODES}.", "nodes")
        lab = {"nodes": edits.numbered_nodes(count)}
    if not isinstance(lab, str | PathLike | Mapping | None):
        remedy = "Give a path or a dict, or else a count as `nodes`."
        raise InputError(f"lab is {lab!r:.40}. {remedy}", "lab")
    edit = partial(_with_sim, plain(sim), lab is None)
    if isinstance(lab, Mapping):
        path, config = None, lab_of(edit(plain(lab)), Mode.SIMULATE, coherent)
        for keys, remark in unused_settings(Mode.SIMULATE, config):
            log.warning("%s: %s", ".".join(keys), remark)
    else:
        path = PACKAGED_LAB if lab is None else Path(lab)
        try:
            config = load_lab(path, Mode.SIMULATE, coherent, edit)
        except InputError as error:
            load_lab(path, Mode.SIMULATE, coherent)  # If the file is sound, `sim` is at fault.
            raise InputError(f"with that `sim`, {str(error).split(': ', 1)[1]}", "sim") from None
    for each in find_imports(config, path or Path("hardware.yaml"), ()):
        imports.run(each)
    return config


def _with_sim(sim: dict[str, Any], is_packaged: bool, written: Any) -> Any:
    """The packaged lab's own figures give way to it. Those of a user's nodes stand."""
    return edits.with_keys(edits.giving_way(written, sim) if is_packaged else written, "sim", sim)


def _request(experiment: object, options: dict[str, Any], settings: dict[str, Any]) -> RoundOptions:
    """Our own experiments' options are fields of their requests."""
    if not isinstance(experiment, NamedExperiment | str | None):
        kind = type(experiment).__name__
        raise InputError(f"experiment is an object of {kind}. Give its class, or its name.")
    if isinstance(experiment, str) and experiment in OUR_EXPERIMENTS.keys() - EXPERIMENTS.entries:
        fields = ({"name": "file"} if experiment == "send" else {}) | settings | options
        if experiment == "send" and "content" in fields:
            fields["content"] = base64.b64encode(raw_bytes("content", fields["content"])).decode()
        return _validated(OUR_EXPERIMENTS[experiment], fields)
    named = EXPERIMENTS.find(experiment) if isinstance(experiment, str) else experiment
    given, typed = sendable(options)
    own = {"experiment": named and named.name, "options": given, "set": typed}
    if "set" in settings:
        raise InputError("set is for the command line. Give those in `options`.", "set")
    return _validated(TrialRequest, settings, own)


def _validated(
    model: type[RoundOptions], fields: dict[str, Any], as_they_are: Mapping[str, Any] = {}
) -> RoundOptions:
    fields = {key: as_whole(plain(value)) for key, value in fields.items()} | dict(as_they_are)
    if not fields.get("fast", True):
        raise InputError(
            "simulate always uses the fast lab. For a whole one, use local_lab.", "fast"
        )
    if fields.get("save"):
        remedy = "For a recording, use `testbed run --fast --save FOLDER`."
        raise InputError(f"simulate writes no files. {remedy}", "save")
    for key in fields.keys() - model.model_fields.keys():
        remedy = f"{suggest(key, model.model_fields)} An experiment's own go in `options`."
        remedy = "Give it in `sim`." if key in LabSimConfig.model_fields else remedy
        raise InputError(f"there is no setting '{key}'. {remedy}", key)
    try:
        return model.model_validate(fields)
    except ValidationError as invalid:
        keys, problem = document.first_problem(invalid)
        raise InputError(f"{keys[0]}: {problem}", keys[0]) from None


def _as_array(items: list[Any]) -> NDArray[Any]:
    """Numbers, texts, and arrays of one shape, are stacked. Anything else is kept as objects."""
    kinds = {type(item) for item in items}
    if kinds <= {bool, int, float, complex} or kinds == {str}:
        return np.array(items)
    if kinds <= {np.ndarray, list, tuple}:
        try:
            stacked = np.array(items)
        except ValueError:  # They differ in shape.
            stacked = np.zeros(0, object)
        if stacked.dtype.kind in "biufc":
            return stacked
    return np.fromiter(items, object, len(items))
