"""Users' values as lines of text. A browser's numbers would round them, and JSON has no inf."""

from collections.abc import Iterator, Mapping
from itertools import islice
from typing import Any

import numpy as np

from basestation.models import Line

MAX_LINES, MAX_CHARACTERS = 200, 400
_MAX_NAME = 100


def lines_of(values: Mapping[Any, Any]) -> list[Line]:
    """The first 200, each of up to 400 characters. What is cut says how much more there is."""
    named = flattened(values)
    lines = [
        Line(name=excerpt(name, 0, _MAX_NAME), text=excerpt(as_text(value)))
        for name, value in islice(named, MAX_LINES)
    ]
    if more := sum(1 for _ in named):
        lines.append(Line(name="…", text=f"and {more:,} more values"))
    return lines


def flattened(values: Mapping[Any, Any], path: str = "") -> Iterator[tuple[str, Any]]:
    """Each value under its path. A list is one value, unless it holds dicts."""
    for key, value in values.items():
        yield from _parts(value, f"{path}.{key}" if path else str(key))


def _parts(value: Any, path: str) -> Iterator[tuple[str, Any]]:
    if isinstance(value, dict) and value:
        yield from flattened(value, path)
    elif isinstance(value, list | tuple) and any(isinstance(item, dict) for item in value):
        for index, item in enumerate(value):
            yield from _parts(item, f"{path}[{index}]")
    else:
        yield path, value


def as_text(value: Any, is_item: bool = False) -> str:
    """A number has the fewest digits that give it back. Only an inner list has brackets."""
    match value:
        case np.ndarray(ndim=0):
            return as_text(value[()])
        case np.ndarray() | list() | tuple() | set():
            items = sorted(value, key=repr) if isinstance(value, set) else value
            text = ", ".join(as_text(item, is_item=True) for item in items)
            return f"[{text}]" if is_item or not len(value) else text
        case bytes():
            return f"hex:{value.hex()}"
        case complex() | np.complexfloating():
            return str(value).strip("()")
    return str(value)


def excerpt(text: str, first: int = 0, most: int = MAX_CHARACTERS) -> str:
    """So many characters from the `first`."""
    more = len(text) - first - most
    tail = f"… ({more:,} more characters)" if more > 0 else ""
    return "…" * (first > 0) + text[first : first + most] + tail
