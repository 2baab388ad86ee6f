"""The mean of a number over a point's seeds, and its 95 % interval.

A seed is the unit, because the rounds of one trial share its radios and are not independent.
"""

import math
import statistics
from collections.abc import Sequence
from typing import NamedTuple

from testbed.study.counts import interval

_NORMAL_QUANTILE = statistics.NormalDist().inv_cdf(0.975)
_MANY_EVENTS = 1e6
"""From here on, the binomial interval is Student's to a thousandth of its width."""


class Span(NamedTuple):
    """The least and the greatest value that a number took, over the whole sweep."""

    least: float
    most: float
    may_be_a_rate: bool = True

    @property
    def is_rate(self) -> bool:
        """A user's number is taken for a rate if it never left 0 to 1."""
        return self.may_be_a_rate and 0 <= self.least <= self.most <= 1


class Estimate(NamedTuple):
    """With no value there is no mean, and with one there is no interval."""

    mean: float | None = None
    low: float | None = None
    high: float | None = None


def estimate(values: Sequence[float], span: Span) -> Estimate:
    """Student's t interval, but for a rate, and for a number that was 0 at every seed."""
    from scipy.special import stdtrit

    if (count := len(values)) < 2:
        return Estimate(*values)
    mean, deviation = float(statistics.mean(values)), statistics.stdev(values)
    # That many seeds could all be alike, even if up to this share of all seeds were otherwise.
    unseen = interval(0, count)[1]
    if mean == 0 == span.least:
        return Estimate(mean, 0.0, unseen * max(span.most, 1))
    if mean == 1 and span.is_rate:
        return Estimate(mean, 1 - unseen, 1.0)
    half = float(stdtrit(count - 1, 0.975)) * deviation / math.sqrt(count)
    if span.is_rate and half and (ends := _as_binomial(mean, half)):
        return Estimate(mean, *ends)
    low, high = mean - half, mean + half
    return Estimate(mean, max(low, 0.0) if span.least >= 0 else low, high)


def _as_binomial(mean: float, half: float) -> tuple[float, float] | None:
    """The exact interval of as many independent draws as would spread as these seeds do.

        draws = mean (1 - mean) (z / half)^2

    where `half` is that of Student's interval. Korn and Graubard, Survey Methodology 24(2), 1998.
    """
    per_spread = _NORMAL_QUANTILE / half
    draws = mean * per_spread * (1 - mean) * per_spread
    if draws * min(mean, 1 - mean) > _MANY_EVENTS:
        return None
    low, high = interval(mean * draws, draws)
    return (low, high) if low <= mean <= high else None  # SciPy gives NaN for tiny means.
