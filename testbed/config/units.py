"""Numbers with or without units, and the field types built on them."""

import math
import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Annotated, Any, get_args

from pydantic import BeforeValidator
from pydantic.fields import FieldInfo

_PREFIXES = {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9}
_NUMBER = re.compile(r"([+-]?[\d.,][\d.,_' ]*(?:e[+-]?\d+)?) ?(.*)", re.ASCII)
_GROUPED = re.compile(r"[+-]?(\d*|[1-9]\d{0,2}( \d{3})+)([.,](\d*|(\d{3} )+\d{1,3}))? ?(e.*)?")
"""Digits with spaces between them, which join only in groups of three."""
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}((,\d{3}){2,}|(\.\d{3}){2,})")
_MARK_OF_EITHER_KIND = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_COMMA_OF_EITHER_KIND = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")


@dataclass(frozen=True, eq=False)
class Unit:
    """Lower-case spellings with their scales, and the units that messages use, smallest first."""

    spellings: Mapping[str, float]
    shown: Mapping[str, float]

    def show(self, value: float) -> str:
        """Write a value in the unit that suits its size."""
        fitting = [name for name, scale in self.shown.items() if abs(value) >= scale]
        name = fitting[-1] if fitting else next(iter(self.shown))
        return f"{value / self.shown[name]:.10g} {name}".strip()

    def parse(self, value: object) -> tuple[float, str]:
        """Return the value in base units, and the unit as it was typed."""
        if isinstance(value, bool) or not isinstance(value, int | float | str):
            raise ValueError("must be a single number. Remove any brackets or nested keys.")
        # Normalising would turn a raised digit into a plain one, and so 10 cubed into 103.
        text = "".join("^" if unicodedata.category(c) == "No" else c for c in str(value))
        text = unicodedata.normalize("NFKC", text).strip().casefold()
        text = text.replace("\N{MINUS SIGN}", "-").replace("\N{EN DASH}", "-")
        if re.fullmatch(r"0x[0-9a-f]{1,13}", text):
            return float(int(text, 16)), ""
        example = self.show(2 * list(self.shown.values())[-1])
        not_a_number = ValueError(f"'{value}' is not a number. Write it like {example}.")
        if not (match := _NUMBER.fullmatch(text)):
            raise not_a_number
        spaced, unit = re.sub(r"[_']", " ", match[1].strip()), match[2].replace(" ", "")
        if " " in spaced and not _GROUPED.fullmatch(spaced):
            raise ValueError(
                f"'{value}' is not one number: digits join only in groups of three. Write one "
                "number, with no gaps."
            )
        digits = spaced.replace(" ", "")
        if _COMMA_OF_EITHER_KIND.fullmatch(digits):
            both = f"{digits.replace(',', '')} or {digits.replace(',', '.')}"
            raise ValueError(f"the comma in '{value}' is ambiguous. Write {both}.")
        digits = re.sub(r"[.,]", "", digits) if _THOUSANDS.fullmatch(digits) else digits
        if unit and unit not in self.spellings:
            units = ", ".join(name for name in self.shown if name)
            remedy = f"Use {units}, or a plain number." if units else "Use a plain number."
            raise ValueError(f"'{value}' has a unit that does not fit here. {remedy}")
        try:
            number = float(digits.replace(",", ".")) * self.spellings.get(unit, 1.0)
        except ValueError:
            raise not_a_number from None
        if not math.isfinite(number):
            raise not_a_number
        return (float(f"{number:.15g}") if unit else number), unit


def _prefixed(*names: str) -> dict[str, float]:
    return {prefix + name: scale for prefix, scale in _PREFIXES.items() for name in names}


HERTZ = Unit(_prefixed("hz", ""), {"Hz": 1, "kHz": 1e3, "MHz": 1e6, "GHz": 1e9})
RATE = Unit(
    _prefixed("s/s", "sps", "sa/s", "samples/s", "hz", ""), {"S/s": 1, "kS/s": 1e3, "MS/s": 1e6}
)
SYMBOL_RATE = Unit(
    _prefixed("bd", "baud", "sym/s", "symbols/s", "s/s", "sps", "hz", ""),
    {"Bd": 1, "kBd": 1e3, "MBd": 1e6},
)
SECONDS = Unit(
    {
        prefix + name: scale
        for prefix, scale in {"": 1.0, "m": 1e-3, "u": 1e-6, "μ": 1e-6, "n": 1e-9}.items()
        for name in ("s", "sec")
    }
    | {"second": 1.0, "seconds": 1.0, "milliseconds": 1e-3},
    {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1},
)
DURATION = Unit(
    dict.fromkeys(("s", "sec", "second", "seconds"), 1.0)
    | dict.fromkeys(("m", "min", "mins", "minute", "minutes"), 60.0)
    | dict.fromkeys(("h", "hr", "hour", "hours"), 3600.0)
    | dict.fromkeys(("d", "day", "days"), 86400.0),
    {"s": 1, "min": 60, "h": 3600},
)
DECIBELS = Unit({"db": 1.0}, {"dB": 1})
PPM = Unit({"ppm": 1.0, "ppb": 1e-3, "ppm/s": 1.0}, {"ppm": 1})
DEGREES = Unit({"deg": 1.0, "°": 1.0, "degrees": 1.0}, {"deg": 1})
METRES = Unit({"m": 1.0, "cm": 0.01, "km": 1e3}, {"m": 1})
SHARE = Unit({"%": 0.01}, {"": 1})
BYTES = Unit(_prefixed("b", "") | {"tb": 1e12}, {"B": 1, "kB": 1e3, "MB": 1e6, "GB": 1e9})
BYTE_RATE = Unit(_prefixed("b/s", ""), {"B/s": 1, "kB/s": 1e3, "MB/s": 1e6, "GB/s": 1e9})
PLAIN = Unit({}, {"": 1})


def read(value: object, unit: Unit, low: float, high: float) -> float:
    """Parse a value and check its range. A bare number out of range may have lost its unit."""
    number, typed_unit = unit.parse(value)
    if low <= number <= high:
        return number
    problem = f"{unit.show(number)} is outside {unit.show(low)} to {unit.show(high)}."
    scales = {"%": 0.01} if unit is SHARE else unit.shown
    meant = [name for name, scale in scales.items() if low <= number * scale <= high]
    if meant and not typed_unit:
        # Of two units that fit, a lab more likely means milliseconds or megahertz.
        name = next((name for name in meant if name[0] in "mM"), meant[-1])
        raise ValueError(f"{problem} Did you mean {number:.10g} {name}?")
    raise ValueError(f"{problem} Choose a value in that range.")


def quantity(unit: Unit, low: float, high: float) -> BeforeValidator:
    """A validator for a float field."""
    return BeforeValidator(partial(read, unit=unit, low=low, high=high))


def range_of(field: FieldInfo) -> tuple[Unit, float, float]:
    """The unit and the limits that `quantity` has given a field. Any other field is unlimited."""
    marks = [*field.metadata, *(m for kind in get_args(field.annotation) for m in get_args(kind))]
    for mark in marks:
        if "unit" in (given := getattr(getattr(mark, "func", None), "keywords", {})):
            return given["unit"], given["low"], given["high"]
    return PLAIN, -math.inf, math.inf


def whole(low: int, high: int) -> BeforeValidator:
    """A validator for an integer field."""
    return BeforeValidator(partial(_read_whole, low=low, high=high))


def _read_whole(value: object, low: int, high: int) -> int:
    if isinstance(value, str) and _MARK_OF_EITHER_KIND.fullmatch(value):
        mark, decimal = "comma" if "," in value else "point", value.replace(",", ".")
        both = f"{decimal.replace('.', '')} or {round(float(decimal))}"
        raise ValueError(f"the {mark} in '{value}' is ambiguous. Write {both}.")
    number = read(value, PLAIN, low, high)
    if not number.is_integer():
        raise ValueError(f"{value} is not a whole number. Round it.")
    return int(number)


def _fold(value: Any) -> Any:
    return value.strip().casefold() if isinstance(value, str) else value


AnyCase = BeforeValidator(_fold)
Share = Annotated[float, quantity(SHARE, 0, 1)]
