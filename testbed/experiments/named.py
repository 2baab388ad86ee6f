"""Users' experiments by name, with the options that their signatures give them."""

import copy
import inspect
import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

from testbed.arguments import scalar
from testbed.errors import InputError, blame, suggest
from testbed.experiments.interface import Experiment
from testbed.experiments.options import Option, Unreadable, options_of
from testbed.plugins.registry import Registry

Maker = TypeVar("Maker", bound=type)
_NONE_TYPED: Mapping[str, str] = {}


class Options(NamedTuple):
    """Options are `given` as JSON values, or `typed` as text. A typed one overrides a given one."""

    given: dict[str, Any]
    typed: dict[str, str]


@dataclass(frozen=True, eq=False)
class NamedExperiment:
    """What `register_experiment` was told."""

    name: str
    maker: type[Experiment]

    @staticmethod
    def of(maker: type, name: str | None = None) -> "NamedExperiment":
        """By default it has its class's name. Raises InputError if that is no experiment."""
        needed = {"answer": "frame", "run": "air"}
        if hasattr(maker, "receive") or hasattr(maker, "contribute"):
            del needed["answer"]
        for method, parameter in needed.items():
            if not (isinstance(maker, type) and hasattr(maker, method)):
                raise InputError(
                    f"{maker.__name__} has no {method}(self, {parameter}). An experiment is a "
                    "class with that method: add it, or check its spelling."
                )
        return NamedExperiment(name or maker.__name__[:64], maker)

    def describe(self) -> dict[str, Any]:
        """A JSON Schema of its options, with the first line of its docstring."""
        return {
            "type": "object",
            "description": (inspect.getdoc(self.maker) or "").partition("\n")[0],
            "properties": {name: option.schema() for name, option in self._options.items()},
            "required": [name for name, option in self._options.items() if option.is_required],
        }

    def check(
        self, given: Mapping[str, Any], typed: Mapping[str, str] = _NONE_TYPED
    ) -> dict[str, Any]:
        """The options as the class takes them. Raises InputError if one is wrong or missing.

        One that is given at its default is left out, so that the class gets the very default.
        """
        both = {**given, **typed}
        for name in both.keys() - self._options.keys():
            remedy = suggest(name, self._options) if self._options else "It takes none."
            raise InputError(f"{self.name} has no option '{name}'. {remedy}", "options")
        checked = {}
        for name, option in self._options.items():
            if option.is_required and name not in both:
                message = f"{self.name} needs the option '{name}'. Give it, as in --set {name}=1."
                raise InputError(message, "options")
            try:
                if name in typed:
                    checked[name] = option.from_text(typed[name])
                elif name in given and json.dumps(given[name]) != option.default_json:
                    checked[name] = option.from_json(given[name])
            except Unreadable as why:
                message = f"{self.name}'s option '{name}' is {both[name]!r}, but {why}."
                raise InputError(message, "options") from None
        return checked

    def fixed(self, given: Mapping[str, Any], typed: Mapping[str, str] = _NONE_TYPED) -> Options:
        """The same options, to be given and typed again whatever becomes of the defaults.

        All are then among the given. Only those that JSON would change stay typed as well.
        """
        schema = self.describe()["properties"]
        full = {name: each["default"] for name, each in schema.items() if "default" in each}
        still_typed: dict[str, str] = {}
        for name, value in self.check(given, typed).items():
            try:
                full[name] = self._options[name].exact_json(value)
            except ValueError:
                full[name] = {**given, **typed}[name]
                still_typed |= {name: typed[name]} if name in typed else {}
        return Options(full, still_typed)

    def notes(self, options: Options) -> list[str]:
        """On text that came as JSON for an option of no type, and would read otherwise if typed."""
        return [
            f"The option {name} arrived as the text {value!r}. If the value was meant, send it "
            "without quotes. If the text was, annotate the option as str."
            for name, value in options.given.items()
            if name not in options.typed and self._options[name].may_mean_a_value(value)
        ]

    def make(self, given: Mapping[str, Any], typed: Mapping[str, str] = _NONE_TYPED) -> Experiment:
        """A new one. The class may refuse its options with a ValueError."""
        # On the fast lab all the objects are in one process, and must not share a list.
        changeable = {n: o.default for n, o in self._options.items() if o.has_changeable_default}
        options = copy.deepcopy(changeable | self.check(given, typed))
        with blame(f"the {self.name} experiment"):
            try:
                return self.maker(**options)
            except ValueError as refusal:
                raise InputError(f"{self.name} refuses its options: {refusal}", "options") from None

    @cached_property
    def _options(self) -> dict[str, Option]:
        return options_of(self.maker)


EXPERIMENTS: Registry[NamedExperiment] = Registry("experiment")


def register_experiment(name: str) -> Callable[[Maker], Maker]:
    """Give a name to a class with `answer(frame)` for nodes, and `run(air)` for the basestation.

    The parameters of its `__init__` are its options. For `air.broadcast` and `air.sum`, nodes have
    `receive(message)` and `contribute()` in place of `answer`.

    >>> import testbed
    >>> @register_experiment("coins")
    ... class Coins:
    ...     def answer(self, frame):
    ...         return testbed.Reply() if frame.rng.random() < 0.5 else None
    ...     def run(self, air):
    ...         return {"heads": air.round(b"toss").acknowledged}
    """
    name = EXPERIMENTS.checked_name(scalar(name))

    def register(maker: Maker) -> Maker:
        EXPERIMENTS.add(name, NamedExperiment.of(maker, name), maker.__module__)
        return maker

    return register
