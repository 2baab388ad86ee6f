"""An experiment's options: their types from its signature, and their values from JSON or text.

A JSON value is taken as it is. Text that was typed, as after --set, is read as Python would read
it, as far as the option's type allows. pydantic does all the converting.
"""

import ast
import inspect
import json
import pathlib
import re
import sys
import types
import typing
from collections import ChainMap
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from typing import Annotated, Any, NamedTuple, Optional, Union, get_args, get_origin

import numpy as np
from numpy.typing import NDArray
from pydantic import (
    PlainValidator,
    PydanticUserError,
    TypeAdapter,
    ValidationError,
    WithJsonSchema,
)
from pydantic_core import to_jsonable_python

_PLAIN = (bool, int, float, str)
_WORDS = {"true": True, "false": False, "null": None}
_INFINITY_OR_NAN = re.compile(r"[+-]?(inf|infinity|nan)", re.IGNORECASE)
_THOUSANDS = re.compile(r"[+-]?\d{1,3}(,\d{3})*,0\d\d(,\d{3})*")
_CLOSING = {"[": "]", "(": ")"}
_FOR_TYPE_CHECKERS = {"NDArray": NDArray, **vars(typing), **vars(pathlib)}
"""What files most often import under `if TYPE_CHECKING`."""


class Unreadable(ValueError):
    """Its message is a clause that says why, and may add a remedy."""


class _Type(NamedTuple):
    kind: Any
    is_annotated: bool
    adapter: TypeAdapter[Any]


class Option:
    """One parameter of an experiment's class. Without an annotation, its default gives its type.

    `default_json` is taken before any object can change the default. It is None if there is none,
    or none that JSON can hold.
    """

    def __init__(self, parameter: inspect.Parameter, maker: type) -> None:
        self._parameter, self._maker = parameter, maker
        self.default, self.is_required = parameter.default, parameter.default is parameter.empty
        self.has_changeable_default = type(self.default) in (list, dict, set, np.ndarray)
        self.default_json: str | None = None
        with suppress(ValueError):
            self.default_json = None if self.is_required else json.dumps(as_json(parameter.default))

    @cached_property
    def _type(self) -> _Type:
        """Found only when it is needed, which on a node it is not for an option at its default."""
        annotation = _resolved(self._parameter.annotation, self._maker)
        return _type_for(annotation, self._parameter.default)

    def schema(self) -> dict[str, Any]:
        """As JSON Schema, with its default."""
        schema = self._type.adapter.json_schema()
        default = {"default": json.loads(self.default_json)} if self.default_json else {}
        return ({} if "$defs" in schema else schema) | default  # Its references would dangle.

    def from_json(self, value: Any) -> Any:
        """Text where the type takes none is read as if it was typed. Raises Unreadable."""
        annotation, default = self._parameter.annotation, self._parameter.default
        stated = type(default) if annotation is self._parameter.empty else annotation
        if type(value) in _PLAIN and stated in (type(value), type(value).__name__):
            return value  # Building pydantic's validator would cost each node over 1 MB.
        try:
            return self._first_valid([value])
        except Unreadable:
            if not isinstance(value, str):
                raise
        return self.from_text(value)

    def from_text(self, text: str) -> Any:
        """Raises Unreadable, also if the text could well mean two things."""
        if self._type.kind is str and not self._type.is_annotated and text == "None":
            raise Unreadable("that could be None or a word. Annotate it as str | None, or as str")
        if self._type.kind is str:
            return self._first_valid([text])
        value = self._first_valid(list(_readings(text)))
        if _THOUSANDS.fullmatch(text) and (self._type.kind is Any or value != text):
            raise Unreadable("that could be one number or a list. Leave out the commas, or add [ ]")
        if self._type.kind is Any and text.startswith(("[", "{")) and value == text:
            raise Unreadable("that could be text or a list. Put quotes round the text or the items")
        return value

    def exact_json(self, value: Any) -> Any:
        """The JSON that `from_json` turns into that value again. Raises ValueError if none does."""
        stored = as_json(value)
        if repr(self.from_json(stored)) != repr(value):
            raise ValueError(value)
        return stored

    def may_mean_a_value(self, given: Any) -> bool:
        """Whether that JSON is text such as "False", which no type tells from what it spells."""
        is_text = self._type.kind is Any and isinstance(given, str)
        return is_text and not isinstance(next(_literal(given), given), str)

    def _first_valid(self, readings: list[Any]) -> Any:
        problems = []
        for reading in readings:
            try:
                value = self._type.adapter.validate_python(reading)
            except ValidationError as invalid:
                problem = invalid.errors()[0]["msg"].removeprefix("Value error, ")
                problems.append(problem.partition(", unable")[0])
                continue
            if _holds_nan(value):
                raise Unreadable("NaN is no value for an option. Give a number")
            return value
        raise Unreadable(problems[0][0].lower() + problems[0][1:])


def options_of(maker: type) -> dict[str, Option]:
    """By name, in the order of its signature."""
    return {
        name: Option(parameter, maker)
        for name, parameter in inspect.signature(maker).parameters.items()
        if parameter.kind in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY)
    }


def prepare_options() -> None:
    """Load the parts of pydantic that it leaves until their first use."""
    _type_for(list[float], None)


def as_json(value: Any) -> Any:
    """With infinity as the text "inf", which JSON lacks. Raises ValueError if there is none."""

    def plainer(item: Any) -> Any:
        if isinstance(item, Iterator):  # It may never end.
            raise TypeError
        is_numpys = isinstance(item, np.ndarray | np.generic)
        return item.tolist() if is_numpys else to_jsonable_python(item)

    try:
        text = json.dumps(value, default=plainer, ensure_ascii=False).encode()
    except (TypeError, RecursionError) as error:
        raise ValueError(error) from None
    return json.loads(text, parse_constant=lambda word: str(float(word)))


def _holds_nan(value: Any) -> bool:
    if isinstance(value, list | tuple | set | np.ndarray):
        return any(map(_holds_nan, value.flat if isinstance(value, np.ndarray) else value))
    return isinstance(value, float | np.floating) and bool(np.isnan(value))


def _resolved(annotation: Any, maker: type) -> Any:
    """Each by itself, so that one which cannot be resolved costs no other. That one gives None."""
    if annotation is inspect.Parameter.empty:
        return None
    # A dataclass's or a model's __init__ is generated, and knows nothing of the user's module.
    modules = [sys.modules.get(parent.__module__) for parent in maker.__mro__]
    own = getattr(inspect.unwrap(maker.__init__), "__globals__", {})  # type: ignore[misc]
    names = ChainMap(own, *map(vars, filter(None, modules)), _FOR_TYPE_CHECKERS)
    holder = types.SimpleNamespace(__annotations__={"it": annotation})
    with suppress(Exception):
        return typing.get_type_hints(holder, dict(names), dict(vars(maker)), True)["it"]
    return None


def _type_for(annotation: Any, default: Any) -> _Type:
    """A type that pydantic does not know counts as none, since Python would not enforce it."""
    for kind, is_annotated in ((annotation, True), (_type_of(default), False)):
        if kind is None:
            continue
        with suppress(PydanticUserError, TypeError):
            kind = _with_arrays(kind, default)
            kind = Optional[kind] if default is None and kind is not Any else kind  # noqa: UP045
            adapter = TypeAdapter(kind)
            adapter.json_schema()
            return _Type(kind, is_annotated, adapter)
    return _Type(Any, False, TypeAdapter(Any))


def _type_of(default: Any) -> Any:
    if default is None or default is inspect.Parameter.empty:
        return None
    if isinstance(default, list) and {type(item) for item in default} == {str}:
        return list[str]
    return type(default.item() if isinstance(default, np.generic) else default)


def _with_arrays(kind: Any, default: Any) -> Any:
    """That type, with NumPy's arrays in a form that pydantic can make."""
    origin = get_origin(kind) or kind
    if origin in (Union, types.UnionType):
        return Union[tuple(_with_arrays(each, default) for each in get_args(kind))]  # noqa: UP007
    if origin not in (np.ndarray, NDArray):
        return kind
    make = PlainValidator(lambda given: _array(given, default))
    return Annotated[Any, make, WithJsonSchema({"type": "array"})]


def _array(given: Any, default: Any) -> NDArray[Any]:
    """Whole numbers become floats where the default has floats."""
    array = np.array(_literal_items(given))
    if array.dtype.kind not in "biufc" or not array.ndim:
        raise ValueError("it should be a list of numbers")
    if isinstance(default, np.ndarray) and np.can_cast(array.dtype, default.dtype, "same_kind"):
        return array.astype(default.dtype) if default.dtype.kind in "fc" else array
    return array


def _literal_items(given: Any) -> Any:
    """JSON holds complex numbers and infinity as text."""
    if isinstance(given, list | tuple):
        return [_literal_items(item) for item in given]
    return next(_literal(given), given) if isinstance(given, str) else given


def _readings(text: str) -> Iterator[Any]:
    """What typed text may mean, the likeliest first."""
    is_bracketed = bool(text) and _CLOSING.get(text[0]) == text[-1]
    is_bare_list = "," in text and not is_bracketed
    for literal in _literal(text):
        yield list(literal) if is_bare_list and isinstance(literal, tuple) else literal
    yield text
    # A list whose brackets were left out, or whose quotes a shell has taken off.
    inside = text[1:-1] if is_bracketed else text
    items = [item.strip() for item in inside.split(",") if inside.strip()]
    if not any(item.startswith("[") for item in items):
        yield _literal_items(items)
        yield [item.strip("'\"") if is_bracketed else item for item in items]


def _literal(text: str) -> Iterator[Any]:
    """The one value that the text is in JSON or in Python, or nothing."""
    if text.lower() in _WORDS:
        yield _WORDS[text.lower()]
        return
    if _INFINITY_OR_NAN.fullmatch(text):
        yield float(text)
        return
    for read in (json.loads, ast.literal_eval):
        with suppress(ValueError, TypeError, SyntaxError, RecursionError, MemoryError):
            yield read(text)
            return
