"""What the loops that steer level, timing and phase may believe. None trusts one verdict."""

from collections.abc import Sequence
from typing import Generic, TypeVar

from testbed.decoders.verdict import Verdict

Value = TypeVar("Value", float, complex)
_SURE_STATISTIC = 25.0
"""A silent node's statistic is about exponential with a mean of 1, so it passes this 1e-11 of the
time. A true ACK of 128 symbols has it from -7 dB."""


class Witness:
    """Tells the ACKs that surely were sent, whatever false-ACK probability a trial has chosen.

    One that is strong counts at once. A faint one counts when, with those that came in the rounds
    just before it, it is as unlikely to be noise as a strong one.
    """

    def __init__(self) -> None:
        self._evidence: dict[str, float] = {}

    def sure_of(self, names: Sequence[str], verdict: Verdict) -> Verdict:
        """The same verdict, without the other ACKs."""
        sure, acknowledged = [], set(verdict.acknowledged)
        for identifier, name in enumerate(names, 1):
            earlier = self._evidence.pop(name, 0.0)
            if identifier in acknowledged:
                measured = verdict.measurements[identifier]
                self._evidence[name] = evidence = earlier + measured.statistic
                # With few symbols the noise is poorly known, and the threshold shows by how much.
                if evidence >= max(_SURE_STATISTIC, 2 * measured.threshold):
                    sure.append(identifier)
        if len(sure) == len(acknowledged):
            return verdict
        return Verdict(sure, verdict.uncertain, verdict.reason, verdict.measurements)


class Estimate(Generic[Value]):
    """Follows readings: at first as their mean, and later by a share of each, the `gain`.

    A reading that is further off than the `gate` moves nothing by itself. If the next one agrees
    with it, the quantity has jumped, and the estimate starts again from those two.
    """

    def __init__(self, first: Value, gate: float, gain: float, readings: int = 1) -> None:
        self.value: Value = first
        self.readings = readings
        """How many it rests on."""
        self._gate = gate
        self._gain = gain
        self._outlier: Value | None = None

    @property
    def is_confirmed(self) -> bool:
        """Whether two readings have agreed, and the last was no outlier."""
        return self.readings > 1 and self._outlier is None

    def add(self, reading: Value) -> None:
        """Take in one more."""
        outlier, self._outlier = self._outlier, None
        if abs(reading - self.value) <= self._gate:
            self.readings += 1
            self.value += max(1 / self.readings, self._gain) * (reading - self.value)
        elif outlier is not None and abs(reading - outlier) <= self._gate:
            self.value, self.readings = (outlier + reading) / 2, 2
        else:
            self._outlier = reading
