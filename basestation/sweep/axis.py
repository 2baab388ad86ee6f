"""The values of one axis of a sweep, as people type them."""

import re
from collections.abc import Sequence
from typing import Any

from pydantic import BeforeValidator

from testbed.config.units import PLAIN, Unit
from testbed.prose import plural

MAX_POINTS = 10_000
_VALUES_SHOWN = 24
_ROUNDING = 1e-9
_NUMERIC = re.compile(r"[-+\N{MINUS SIGN}\N{EN DASH}]?\.?\d")
_PIECE = re.compile(r"""(?<![^\s,:\[({])(?:"[^"]*"|'[^']*')|.""", re.DOTALL)
"""A character, or all of a value in quotes."""


def axis(unit: Unit | None = None) -> BeforeValidator:
    """A value, a list, or `a,b,c`. With a unit, any item may be a range, `first:last:step`."""

    def expand(value: Any) -> list[Any]:
        items = value if isinstance(value, list | tuple) else str(value).split(",")
        if unit is None:
            return list(items)
        return [
            number
            for place, item in enumerate(items)
            for number in (_numbers(item, place, unit) if isinstance(item, str) else [item])
        ]

    return BeforeValidator(expand)


def typed_axis(given: Any, unit: Unit = PLAIN) -> list[str]:
    """An axis of values of any type, as text. A comma in brackets or quotes splits nothing."""
    is_list = isinstance(given, list | tuple)
    values: list[str] = []
    for place, item in enumerate(map(as_typed, given) if is_list else _split(as_typed(given))):
        if not item:
            raise ValueError("has an empty value. Remove the spare comma, or give a value.")
        if _NUMERIC.match(item):
            numbers = _numbers(item, place, unit)
            is_whole = "." not in item and all(isinstance(n, float) and n % 1 == 0 for n in numbers)
            values += [str(int(number) if is_whole else number) for number in numbers]
        else:
            values.append(item[1:-1] if re.fullmatch(r"""("|').*\1""", item) else item)
    return values


def as_typed(value: Any) -> str:
    """A value of a file, in which every scalar is text, as it would be typed after --set."""
    if isinstance(value, dict):
        return f"{{{', '.join(f'{_literal(k)}: {_literal(v)}' for k, v in value.items())}}}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_literal, value))}]"
    return str(value).strip()


def _literal(item: Any) -> str:
    text = as_typed(item)
    if text.lower() in ("true", "false", "none"):
        return text.capitalize()
    try:
        complex(text)
    except ValueError:
        return repr(text) if isinstance(item, str) else text
    return text


def _split(text: str) -> list[str]:
    items, depth = [""], 0
    for piece in _PIECE.findall(text):
        depth += (piece in ("[", "(", "{")) - (piece in ("]", ")", "}"))
        if piece == "," and not depth:
            items.append("")
        else:
            items[-1] += piece
    if depth:
        raise ValueError(f"the brackets in '{text}' do not pair up. Close each one.")
    return [item.strip() for item in items]


def show_axis(values: Sequence[Any]) -> str:
    """Every value, or both ends of a long axis, and their number."""
    words = [f"{value:g}" if isinstance(value, float) else str(value) for value in values]
    if len(words) > _VALUES_SHOWN:
        words = [*words[:4], "...", *words[-2:]]
    return f"{', '.join(words)} ({plural(len(values), 'value')})"


def _numbers(item: str, place: int, unit: Unit) -> list[Any]:
    item = item.strip()
    # Elsewhere 1 500 is one number. In a list it could as well be two.
    if re.search(r"\d[\s;]+[-+.]?\d", item):
        listed = re.sub(r"(?<=\d)[\s;]+(?=[-+.]?\d)", ", ", item)
        raise ValueError(f"'{item}' is not one number. For several, write {listed}.")
    if place and re.fullmatch(r"0\d+\D*", item):
        raise ValueError(
            f"the comma before '{item}' starts another value. Write a number with no commas in "
            "it, and decimals with a point."
        )
    return _range(item, unit) if ":" in item else [item]


def _range(text: str, unit: Unit) -> list[float]:
    parts = [part.strip() for part in text.split(":")]
    if len(parts) != 3:
        raise ValueError(f"'{text}' is not a whole range. Write first:last:step.")
    (first, last, step), units = zip(*map(unit.parse, parts), strict=True)
    scaled = next((name for name in units if name and unit.spellings[name] != 1), None)
    if scaled and any(
        value and not name for value, name in zip((first, last, step), units, strict=True)
    ):
        meant = ":".join(
            part if name else part + scaled for part, name in zip(parts, units, strict=True)
        )
        raise ValueError(f"'{text}' has a unit on only some of its numbers. Write {meant}.")
    steps, steps_if_swapped = _steps(first, last, step), _steps(first, step, last)
    # MATLAB and Julia put the step in the middle.
    swapped = f"{parts[0]}:{parts[2]}:{parts[1]}"
    if first == last and steps_if_swapped < 1:
        return [first]
    if steps < 1:
        remedy = f", as in {swapped}" if steps_if_swapped >= 1 else ""
        raise ValueError(f"'{text}' does not step to its end. Write first:last:step{remedy}.")
    if steps >= MAX_POINTS:
        raise ValueError(f"'{text}' has over {MAX_POINTS} values. Take a larger step.")
    values = [float(f"{round(first + n * step, 18):.12g}") for n in range(int(steps) + 1)]
    values = [0.0 if abs(value) < _ROUNDING * abs(step) else value for value in values]
    is_odd = steps == 1 or not steps.is_integer()
    if is_odd and steps_if_swapped > 1 and steps_if_swapped.is_integer():
        raise ValueError(
            f"'{text}' is ambiguous. Ranges are first:last:step, so write {swapped}, or else list "
            f"the values: {','.join(f'{value:g}' for value in values[:_VALUES_SHOWN])}."
        )
    return values


def _steps(first: float, last: float, step: float) -> float:
    return round((last - first) / step, 9) if step else 0.0
