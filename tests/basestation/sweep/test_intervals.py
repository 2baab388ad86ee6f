"""The intervals over seeds."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from basestation.sweep.intervals import Span, estimate

SWEEPS, SEEDS = 2000, 10
RATE = Span(0, 1)


def test_a_number_that_is_no_rate_has_students_interval():
    values = [3.0, -1.5, 8.0, 2.0]
    expected = stats.ttest_1samp(values, 0).confidence_interval()
    assert estimate(values, Span(-2, 8)) == pytest.approx((2.875, *expected))


@pytest.mark.parametrize(
    ("draw", "mean", "least", "most"),
    [
        (lambda rng, size: rng.normal(5, 3, size), 5, 0.95, 0.95),
        (lambda rng, size: rng.binomial(100, 0.2, size) / 100, 0.2, 0.95, 0.95),
        (lambda rng, size: rng.binomial(50, rng.uniform(0, 0.4, size)) / 50, 0.2, 0.95, 0.96),
        (lambda rng, size: rng.binomial(1000, 2e-3, size) / 1000, 2e-3, 0.95, 0.96),
        (lambda rng, size: rng.binomial(1000, 1e-4, size) / 1000, 1e-4, 0.95, 1),
        (lambda rng, size: 1.0 * (rng.random(size) < 0.9), 0.9, 0.95, 1),
        (lambda rng, size: rng.exponential(0.01, size), 0.01, 0.94, 0.95),
    ],
    ids=["normal", "rate", "by the radios", "rare", "mostly unseen", "all or nothing", "skewed"],
)
def test_they_hold_the_true_mean_95_times_in_100(draw, mean, least, most, rng):
    """Within three standard errors. Where errors are few, an exact interval holds it more often."""
    sweeps = draw(rng, (SWEEPS, SEEDS))
    span = Span(sweeps.min(), sweeps.max())
    held = np.mean([e.low <= mean <= e.high for e in (estimate(s, span) for s in sweeps.tolist())])
    margin = 3 * np.sqrt(0.95 * 0.05 / SWEEPS)
    assert least - margin <= held <= most + margin


@given(st.lists(st.floats(0, 1), min_size=2, max_size=12))
def test_a_rates_interval_holds_its_mean_and_stays_within_0_and_1(values):
    mean, low, high = estimate(values, RATE)
    assert 0 <= low <= mean <= high <= 1


@pytest.mark.parametrize(
    "values", [[1e-300, 3e-300], [5e-324, 0], [1 - 1e-16, 1], [0.5, 0.5 + 1e-15]]
)
def test_also_at_the_ends_of_what_a_double_holds(values):
    mean, low, high = estimate(values, RATE)
    assert 0 <= low <= mean <= high <= 1


def test_no_errors_seen_is_not_certainty():
    unseen = 1 - 0.025 ** (1 / 10)
    assert estimate([0] * 10, RATE) == pytest.approx((0, 0, unseen))
    assert estimate([1] * 10, RATE) == pytest.approx((1, 1 - unseen, 1))
    assert estimate([0] * 10, Span(0, 40)) == pytest.approx((0, 0, 40 * unseen))


def test_one_seed_gives_no_interval_and_none_gives_no_mean():
    assert (estimate([0.5], RATE), estimate([], RATE)) == ((0.5, None, None), (None, None, None))
