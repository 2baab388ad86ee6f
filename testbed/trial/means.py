"""The means of recorded values, and what each leaves out."""

import sys
from collections import Counter, defaultdict
from dataclasses import dataclass, field

_FRACTION_BITS = 1074
"""Every double is a whole multiple of 2 ** -1074, the least that IEEE 754 has."""


@dataclass
class _Mean:
    count: int = 0
    total: int = 0
    """In units of the least double. So the sum is exact, and a number can be taken out again."""
    left_out: Counter[str] = field(default_factory=Counter)


class Means:
    """A mean is that of the finite real numbers under its name."""

    def __init__(self) -> None:
        self._by_name: dict[str, _Mean] = defaultdict(_Mean)

    def count(self, name: str, value: object, times: int = 1) -> None:
        """With `times` of -1, a value that has been counted is taken out."""
        mean = self._by_name[name]
        if isinstance(value, int | float) and abs(value) <= sys.float_info.max:
            numerator, power_of_two = value.as_integer_ratio()
            mean.total += times * numerator << (_FRACTION_BITS + 1 - power_of_two.bit_length())
            mean.count += times
        elif value is None:
            mean.left_out["null"] += times
        else:
            mean.left_out[str(value) if isinstance(value, float) else "other"] += times

    def values(self) -> dict[str, float | None]:
        """Each name's mean, or None if it has no such number."""
        return {
            name: mean.total / (mean.count << _FRACTION_BITS) if mean.count else None
            for name, mean in self._by_name.items()
        }

    def left_out(self) -> dict[str, dict[str, int]]:
        """For each name that has any, how many values were inf, -inf, nan, null and other."""
        counts = {name: dict(+mean.left_out) for name, mean in self._by_name.items()}
        return {name: kinds for name, kinds in counts.items() if kinds}

    def notes(self) -> list[str]:
        """One for each mean that leaves out more than None, which a user records for "none"."""
        return [
            f"The mean of {name} is of {count} of its {count + sum(kinds.values())} values. It "
            f"leaves out {', '.join(f'{n} {kind}' for kind, n in kinds.items())}."
            for name, kinds in self.left_out().items()
            if (count := self._by_name[name].count) and kinds.keys() != {"null"}
        ]
