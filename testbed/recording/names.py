"""What a file's name states: the type of its samples, their rate, and the receiver's centre."""

import re
from decimal import Decimal

from testbed.config.air import FREQUENCY_RANGE_HZ
from testbed.config.units import HERTZ, RATE
from testbed.recording.advice import Advice
from testbed.recording.layout import FROM_NAME, SAMPLE_RATE_RANGE_HZ, Layout

EXTENSIONS = {
    extension: datatype
    for datatype, extensions in {
        "cu8": "cu8 uc8 complex16u",
        "ci8": "cs8 sc8 c8 complex16s",
        "ci16_le": "cs16 sc16 c16 complex32s",
        "cu16_le": "cu16 complex32u",
        "ci32_le": "cs32 sc32 c32",
        "cf32_le": "cf32 fc32 cfile complex",
        "cf64_le": "cf64 fc64",
    }.items()
    for extension in extensions.split()
}
"""From inspectrum's README and URH's IQArray.py. URH counts the bits of I and Q together."""

_NUMBER = r"\d+(?:[._,]\d+)?"
_GQRX = r"gqrx_\d+_\d+_(\d+)_(\d+)_fc"
_PROGRAMS = (
    _GQRX,
    rf"-({_NUMBER}[kmg]?)hz-({_NUMBER}[kmg]?)sps",  # URH, whose decimal point is an underscore
    r"_(\d+(?:\.\d+)?m)_(\d+(?:\.\d+)?k)(?![a-z])",  # rtl_433
    r"-f(\d\.\d+e\+\d\d)-s(\d\.\d+e\+\d\d)",  # osmocom_fft
)
"""Names that hold a centre and then a rate."""
_SCALES = {"k": "e3", "m": "e6", "g": "e9"}


def datatype_of(name: str) -> str | None:
    """SigMF's name for the type of the samples."""
    name = name.lower()
    if re.search(rf"{_GQRX}.*\.raw$", name):
        return "cf32_le"
    return EXTENSIONS.get(name.rpartition(".")[2]) if "." in name else None


def complete(layout: Layout, name: str, advice: Advice) -> None:
    """Take from the name the centre and the rate that the header leaves out."""
    name = name.lower()
    pair = next(filter(None, (re.search(pattern, name) for pattern in _PROGRAMS)), None)
    centres, rates = ([pair[1]], [pair[2]]) if pair else (_with("hz", name), _with("sps", name))
    for what, flag, texts, unit, (low, high) in (
        ("centre", "--centre", centres, HERTZ, FREQUENCY_RANGE_HZ),
        ("rate", "--sample-rate", rates, RATE, SAMPLE_RATE_RANGE_HZ),
    ):
        steps = {value: step for value, step in map(_value_and_step, texts) if low <= value <= high}
        values = sorted(steps)
        named, stated = " or ".join(map(unit.show, values)), getattr(layout, f"{what}_hz")
        if stated and values and all(abs(value - stated) >= steps[value] for value in values):
            layout.warnings.append(
                f"its header gives the {what} as {unit.show(stated)}, and its name as {named}. "
                + advice.name_contradicts_header.format(flag=flag)
            )
        elif not stated and len(values) > 1:
            layout.warnings.append(
                f"by its name the {what} may be {named}, so the name does not count. "
                + advice.name_is_ambiguous.format(flag=flag)
            )
        elif not stated and values:
            setattr(layout, f"{what}_hz", values[0])
            layout.origins[what] = FROM_NAME


def _with(unit: str, name: str) -> list[str]:
    """The numbers that have that unit. `433_92MHz` may mean 92 MHz or 433.92, so both count."""
    plain = re.findall(rf"(?<![\d.])(\d+(?:\.\d+)?[kmg]?){unit}(?![a-z])", name)
    return plain + re.findall(rf"(?<![\d.])(\d{{1,3}}[_,]\d{{1,3}}[mg]){unit}(?![a-z])", name)


def _value_and_step(text: str) -> tuple[float, float]:
    """A name rounds its numbers, so each is good only to the step of its last digit."""
    value = Decimal(re.sub("[_,]", ".", text).translate(str.maketrans(_SCALES)))
    return float(value), 10.0 ** int(value.as_tuple().exponent)
