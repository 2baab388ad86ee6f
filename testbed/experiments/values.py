"""An experiment's values as JSON. Nothing is pickled: a report comes from another host.

A value has two forms. The plain one is for any reader of JSON: it has lists for arrays, [I, Q] for
complex numbers, hex for bytes, and null for NaN and infinities. The typed one gives the value back
as it was. docs/reference/results.md describes both.
"""

import base64
import json
import math
from collections.abc import Callable, Mapping, Set
from enum import Enum
from typing import Any, NamedTuple

import numpy as np

from testbed.arguments import from_tensor, has_masked_items
from testbed.errors import InputError

MAX_BYTES = 1_000_000
"""Of one report, one round's values, or an outcome, as text."""
MAX_SAFE_INTEGER = 2**53
"""A double, which is all that many readers have, holds every integer up to this."""
_MAX_DEPTH = 60
"""The typed form nests three times as deeply, and pydantic reads 200 levels of JSON."""
_TOO_MANY_DIGITS = 10**4000
"""Python and pydantic read no integer of over 4,300 digits."""
_REMEDY = "Use numbers, text, arrays, lists and dicts."
_MAKERS: dict[str, Callable[[Any], Any]] = {
    "bytes": base64.b64decode,
    "complex": lambda parts: complex(*parts),
    "dict": dict,
    "float": float,
    "int": int,
    "set": set,
    "tuple": tuple,
}


class Kept(NamedTuple):
    """A user's value as it was at one moment, with what results store of it."""

    value: Any
    """A copy, in which tensors are arrays and NumPy's scalars are Python's."""
    plain: Any
    typed: Any
    """None if the plain form loses nothing."""
    size: int
    """The length of the plain form's text."""


class _Unfit(Exception):
    """Its arguments are what cannot be held, and the remedy."""


def keep(given: Any, what: str) -> Kept:
    """A recorded value or an outcome. Raises InputError, about `what`, if it would not read back.

    >>> keep(1 + 2j, "a gain")
    Kept(value=(1+2j), plain=[1.0, 2.0], typed={'complex': [1.0, 2.0]}, size=10)
    """
    number = given.item() if isinstance(given, np.generic) else given
    # Nearly all are plain numbers, and the rest is slow.
    if type(number) in (float, int, bool) and _is_plain(number):
        return Kept(number, number, None, len(repr(number)))
    value = unpack(to_text(given, what))
    if isinstance(value, np.ndarray) and not value.ndim:
        return keep(value[()], what)
    plain = _explained(_storable, value, what)
    size = len(json.dumps(plain))
    require_small(size, what)
    return Kept(value, plain, None if _is_plain(value) else to_typed(value), size)


def to_typed(value: Any) -> Any:
    """The typed form of a value that has been kept. It is strict JSON, exact in any reader."""

    def integer(digits: str) -> object:
        return int(digits) if _is_plain(int(digits)) else {"int": digits}

    text = _tagged_text(value)
    return json.loads(text, parse_int=integer, parse_constant=lambda word: {"float": word})


def from_typed(typed: Any) -> Any:
    """The inverse of `to_typed`."""
    return unpack(json.dumps(typed))


def to_plain(value: Any, only_finite: bool = True) -> Any:
    """The plain form. Unless `only_finite`, NaN and infinities stay, as JSON does not allow."""

    def plain(value: Any) -> Any:
        match value:
            case np.ndarray() | np.generic():
                return plain(_listed(value))
            case Enum():
                return plain(value.value)
            case str():
                return value.encode(errors="replace").decode()
            case None | int():
                return value
            case float():
                return None if only_finite and not math.isfinite(value) else value
            case complex():
                return [plain(value.real), plain(value.imag)]
            case bytes() | bytearray():
                return value.hex()
            case Mapping():
                return {str(to_plain(key, False)): plain(item) for key, item in value.items()}
            case Set():
                return [plain(item) for item in _in_order(value)]
            case list() | tuple() | range():
                return [plain(item) for item in value]
        return plain(_as_numpy(value))

    return plain(value)


def pack(report: Any) -> str:
    """So that `unpack` gives the same arrays, bytes, complex numbers and keys back."""
    text = to_text(report, "a report")
    require_small(len(text), "a report")
    return text


def to_text(value: Any, what: str) -> str:
    """The same for a value of any size. Raises InputError, about `what`, if it has no such form."""
    return str(_explained(_tagged_text, value, what))


def unpack(text: str) -> Any:
    """The inverse of `pack`."""
    return json.loads(text, object_hook=_untagged)


def require_small(size: int, what: str) -> None:
    """Raise InputError if text of that size is too much to keep."""
    if size > MAX_BYTES:
        raise InputError(f"{what} takes {size:,} bytes, over the limit of 1 MB. Keep less.")


def _explained(convert: Callable[[Any], Any], value: Any, what: str) -> Any:
    try:
        return convert(value)
    except _Unfit as error:
        thing, remedy = error.args
        raise InputError(f"{what} cannot hold {thing}. {remedy}") from None
    except RecursionError:
        raise InputError(f"{what} holds itself, or nests too deeply. {_REMEDY}") from None


def _is_plain(value: Any) -> bool:
    """Whether the plain form gives it back, even in a reader whose numbers are all doubles."""
    match value:
        case float():
            return math.isfinite(value)
        case int():
            return abs(value) <= MAX_SAFE_INTEGER
        case list():
            return all(map(_is_plain, value))
        case dict():
            return all(isinstance(key, str) and _is_plain(item) for key, item in value.items())
    return value is None or isinstance(value, str)


def _storable(value: Any) -> Any:
    """The plain form, unless that would change text or drop an item."""
    _require_storable(value, 0)
    return to_plain(value)


def _require_storable(value: Any, depth: int) -> None:
    if depth > _MAX_DEPTH:
        raise _Unfit(f"more than {_MAX_DEPTH} levels of lists and dicts", "Flatten it.")
    if isinstance(value, str) and to_plain(value) != value:
        raise _Unfit("text that is not valid Unicode", "Give it as bytes.")
    if isinstance(value, dict):
        if len(to_plain(dict.fromkeys(value))) < len(value):
            raise _Unfit("keys that are the same as text, such as 1 and '1'", "Rename one.")
        value = [*value, *value.values()]
    if isinstance(value, list | tuple | set):
        for item in value:
            _require_storable(item, depth + 1)


def _in_order(items: Set[Any]) -> list[Any]:
    try:
        return sorted(to_plain(item, False) for item in items)
    except TypeError:
        raise _Unfit("a set whose items cannot be put in order", "Use a list.") from None


def _listed(value: Any) -> Any:
    """NumPy's array or scalar as Python's own. An item under a mask becomes None."""
    if value.dtype.type in (np.longdouble, np.clongdouble):
        raise _Unfit("a long double, which would be rounded", "Use .astype(float) or complex.")
    return value.tolist()


def _as_numpy(value: Any) -> Any:
    """The last resort for a type that is not known here: it may be a tensor."""
    if (array := from_tensor(value)) is value:
        raise _Unfit(f"a {type(value).__name__}", _REMEDY)
    return array if array.ndim else array[()]


def _tagged_text(value: Any) -> str:
    return json.dumps(_tagged(value))


def _tagged(value: Any) -> Any:
    """Every JSON object is a tag, with one key."""
    match value:
        case np.ndarray() if value.dtype.kind in "biufc" and not has_masked_items(value):
            return {"array": [value.dtype.str, value.shape, _text(value.tobytes())]}
        case np.ndarray() | np.generic():
            return _tagged(_listed(value))
        case Enum():
            return _tagged(value.value)
        case int() if abs(value) >= _TOO_MANY_DIGITS:
            raise _Unfit("an integer of over 4,000 digits", "Use its .to_bytes().")
        case None | int() | float() | str():
            return value
        case complex():
            return {"complex": [value.real, value.imag]}
        case bytes() | bytearray():
            return {"bytes": _text(value)}
        case Mapping():
            return {"dict": [[_tagged_key(key), _tagged(item)] for key, item in value.items()]}
        case tuple():
            return {"tuple": [_tagged(item) for item in value]}
        case Set():
            return {"set": [_tagged_key(item) for item in value]}
        case list() | range():
            return [_tagged(item) for item in value]
    return _tagged(_as_numpy(value))


def _tagged_key(key: Any) -> Any:
    """A key of a dict, or an item of a set, must still be hashable when it has been read back."""
    if isinstance(tagged := _tagged(key), dict | list):
        try:
            hash(from_typed(tagged))
        except TypeError:
            raise _Unfit(f"a {type(key).__name__} as a key, or in a set", "Use a tuple.") from None
    return tagged


def _untagged(tagged: dict[str, Any]) -> Any:
    ((tag, content),) = tagged.items()
    if tag == "array":
        dtype, shape, text = content
        return np.frombuffer(base64.b64decode(text), dtype).reshape(shape).copy()
    return _MAKERS[tag](content)


def _text(data: bytes | bytearray) -> str:
    return base64.b64encode(data).decode()
