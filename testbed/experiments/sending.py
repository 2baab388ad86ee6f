"""A Python caller's options, in the two forms that a request has for them."""

import json
import os
from collections.abc import Mapping, Set
from enum import Enum
from typing import Any

from testbed.errors import InputError


def sendable(given: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, str]]:
    """Those that JSON holds, and as Python's own text the others, such as bytes and infinity."""
    exact, typed = {}, {}
    for name, original in given.items():
        value = _builtin(original)
        try:
            is_exact = json.loads(json.dumps(value, allow_nan=False)) == value
        except (TypeError, ValueError):
            is_exact = False
        if is_exact:
            exact[str(name)] = value
        else:
            typed[str(name)] = repr(value)
    return exact, typed


def _builtin(value: Any) -> Any:
    """In the types that Python can read back from their text. Raises InputError for others."""
    match value:
        case Enum():
            return _builtin(value.value)
        case Mapping():
            return {_builtin(key): _builtin(item) for key, item in value.items()}
        case Set():
            return sorted(map(_builtin, value))
        case list() | tuple() | range():
            return [_builtin(item) for item in value]
        case _ if hasattr(value, "tolist"):  # NumPy's arrays and numbers, and tensors.
            return _builtin(value.tolist())
        case None | int() | float() | complex() | str() | bytes():
            return value
        case bytearray():
            return bytes(value)
        case os.PathLike():
            return os.fspath(value)
    kind = type(value).__name__
    raise InputError(f"options cannot hold a {kind}. Use numbers, text, arrays, lists and dicts.")
