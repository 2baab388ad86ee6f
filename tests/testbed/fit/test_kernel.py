"""The compiled fit, held to the reference."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest

import testbed
from testbed.fit import reference
from testbed.fit.joint import compiled_fit
from tests.support import air
from tests.support.modulator import collide

pytestmark = [pytest.mark.numba, pytest.mark.numpy1]
BOOKS = [
    testbed.codebook(*each)
    for each in (("collision", 3), ("collision", 7), ("collision-qpsk", 7), ("slotted", 5))
] + [testbed.codebook("walsh", receivers) for receivers in (1, 15)]
MOST_DECLINED = 2
"""Of 36 clean windows. The kernel declines 1 in 1,000, so three come once in 100,000 runs."""


def is_taken(window, book, deviations=0.005):
    """If the kernel takes that window, it must be within so many of the gains' own deviations."""
    if (fit := compiled_fit()(window, book)) is None:
        return False
    expected = reference.fit(window, book)
    assert not expected.whitener
    assert (abs(fit.gains - expected.gains) <= deviations * expected.gain_variances**0.5).all()
    roots = fit.statistics**0.5, expected.statistics**0.5
    assert roots[0] == pytest.approx(roots[1], rel=deviations / 5, abs=deviations)
    for name in ("gain_variances", "noise_power", "model_error_power", "compression_power"):
        assert getattr(fit, name) == pytest.approx(getattr(expected, name), rel=deviations, abs=0)
    assert fit.freedom == pytest.approx(expected.freedom, rel=1e-3)
    assert fit.delays_symbols == pytest.approx(expected.delays_symbols, abs=deviations)
    assert fit.drifts_cycles == pytest.approx(expected.drifts_cycles, abs=deviations)
    for name in ("dc", "received", "residual"):
        apart = abs(getattr(fit, name) - getattr(expected, name))
        assert np.max(apart) <= 5 * deviations * expected.noise_power**0.5
    return True


def test_near_and_far_late_and_drifting(rng):
    declined = 0
    for book, sps, is_compressed in product(BOOKS, [2, 4, 5], [False, True]):
        collision = collide(rng, book, (5, rng.uniform(5, 55)), 0.25, 0.15, sps=sps)
        window = collision.window(is_compressed * air.compression(collision.samples))
        declined += not is_taken(window, book)
    assert declined <= MOST_DECLINED


def test_at_any_scale_frequency_and_fraction_of_a_sample(rng):
    declined = 0
    for decades, offset, fraction in product([-12, 0, 12], [-0.1, 0, 0.037, 0.1], [0, 0.21, 0.5]):
        window = collide(rng, BOOKS[1], (20, 40), 0.1, 0.1).window()
        turn = np.exp(2j * np.pi * offset * np.arange(len(window.samples)))
        # DC is the receiver's own. Turned with the ACKs, it would be a tone, which is declined.
        dc = testbed.joint_fit(window, BOOKS[1]).dc
        moved = replace(
            window,
            samples=((window.samples - dc) * turn + dc) * 10.0**decades,
            offset_hz=offset * window.sample_rate_hz,
            first_symbol=window.first_symbol + fraction,
        )
        declined += not is_taken(moved, BOOKS[1])
    assert declined <= MOST_DECLINED


@pytest.mark.parametrize(("receivers", "windows"), [(31, 30), (63, 10), (127, 6)])
def test_large_codes_by_iteration(receivers, windows, rng):
    """Now and then, a node on the very edge of being refitted falls the other way."""
    book, deviations = testbed.codebook("walsh", receivers), []
    for _ in range(windows):
        window = collide(rng, book, (22, 42), 0.1, 0.15).window()
        fit, expected = compiled_fit()(window, book), reference.fit(window, book)
        deviations.append(max(abs(fit.gains - expected.gains) / expected.gain_variances**0.5))
        heard, wanted = (each.statistics > each.thresholds(1e-5) for each in (fit, expected))
        assert heard.tolist() == wanted.tolist()
        assert fit.gain_variances == pytest.approx(expected.gain_variances, rel=0.05, abs=0)
    assert np.median(deviations) < 0.05
    assert max(deviations) < 1


def test_it_takes_no_window_that_the_reference_would_revise(rng):
    """It takes a fifth of those with a burst or echoes, so none of 40 once in 7,000 runs."""
    taken, book = 0, BOOKS[1]
    for interferer in [air.tones, air.pulse, air.ism_burst, None] * 20:
        collision = collide(rng, book, (25, 50), 0.1, path=None if interferer else air.etu_on_time)
        extra = interferer(rng, len(collision.samples)) if interferer else 0
        taken += is_taken(collision.window(extra), book)
    assert taken > 0


def test_it_takes_nearly_all_clean_windows(rng):
    windows = [collide(rng, BOOKS[1], (22, 52), 0.25, 0.15).window() for _ in range(200)]
    assert sum(compiled_fit()(window, BOOKS[1]) is not None for window in windows) >= 196
