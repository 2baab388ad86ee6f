"""A measured value as a key of a `sim` section: within the key's range, and with its unit."""

from typing import NamedTuple

from testbed.config.sim import SimConfig
from testbed.config.units import DECIBELS, PPM, range_of

_DIGITS = 3


class Key(NamedTuple):
    """`beyond` is what was measured, as text, if the key cannot hold that."""

    value: float
    text: str
    beyond: str | None


def as_key(name: str, measured: float) -> Key:
    """Rounded to the digits that mean something. A clock's error is known far better than most."""
    unit, low, high = range_of(SimConfig.model_fields[name])
    if unit is DECIBELS or name == "ppm":
        rounded = round(measured, 1 if unit is DECIBELS else _DIGITS) + 0.0
    else:
        rounded = float(f"{measured:.{_DIGITS}g}") + 0.0
    value = min(max(rounded, low), high)
    text = unit.show(value) + "/s" * (unit is PPM and name != "ppm")
    return Key(value, text, None if value == rounded else unit.show(rounded))
