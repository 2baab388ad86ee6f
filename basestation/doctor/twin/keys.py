"""A measured value as a key of a `sim` section: within the key's range, and with its unit."""

from typing import NamedTuple, get_args, get_type_hints

from pydantic import BeforeValidator

from testbed.config.sim import SimConfig
from testbed.config.units import DECIBELS, PPM, Unit

_DIGITS = 3


class Key(NamedTuple):
    """`beyond` is what was measured, as text, if the key cannot hold that."""

    value: float
    text: str
    beyond: str | None


def as_key(name: str, measured: float) -> Key:
    """Rounded to the digits that mean something. A clock's error is known far better than most."""
    unit, low, high = _range_of(name)
    if unit is DECIBELS or name == "ppm":
        rounded = round(measured, 1 if unit is DECIBELS else _DIGITS) + 0.0
    else:
        rounded = float(f"{measured:.{_DIGITS}g}") + 0.0
    value = min(max(rounded, low), high)
    text = unit.show(value) + "/s" * (unit is PPM and name != "ppm")
    return Key(value, text, None if value == rounded else unit.show(rounded))


def _range_of(name: str) -> tuple[Unit, float, float]:
    """From the key's own validator, which `testbed.config.units.quantity` has made."""
    hint = get_type_hints(SimConfig, include_extras=True)[name]
    parts = [part for each in get_args(hint) for part in (each, *get_args(each))]
    reader = next(part.func for part in parts if isinstance(part, BeforeValidator))
    given = reader.keywords  # type: ignore[union-attr]
    return given["unit"], given["low"], given["high"]
