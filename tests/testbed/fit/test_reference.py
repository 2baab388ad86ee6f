"""The reference against exact algebra and theory."""

import numpy as np
import pytest

import testbed
from testbed.fit import reference, statistics
from testbed.fit.codebooks import is_large_and_orthogonal
from testbed.fit.solve import Solution, Term
from testbed.fit.whitening import Whitener
from tests.support.modulator import collide, noise

pytestmark = pytest.mark.numpy1


def test_a_solution_is_that_of_least_squares_with_the_prior_as_more_rows(rng):
    columns, received = noise(rng, 5 * 40).reshape(5, 40), noise(rng, 40)
    stiffness, centre, weights = np.array([3.0, 50.0]), np.array([1.0, -2.0]), rng.random(40)
    terms = {"free": Term(columns[:3]), "held": Term(columns[3:], stiffness, centre)}
    solution = Solution(received, terms, Whitener(weights=weights))
    rows, wanted = (columns * weights).T, received * weights
    rows = np.vstack([rows.real, rows.imag, np.eye(5)[3:] * np.sqrt(stiffness)[:, None]])
    wanted = np.concatenate([wanted.real, wanted.imag, np.sqrt(stiffness) * centre])
    expected = np.linalg.lstsq(rows, wanted, rcond=None)[0]
    assert solution["free"] == pytest.approx(expected[:3])
    assert solution["held"] == pytest.approx(expected[3:])


@pytest.mark.parametrize("is_extended", [False, True])
def test_a_solution_by_halves_has_the_covariance_of_a_plain_inverse(is_extended, rng):
    columns, received = noise(rng, 101 * 70).reshape(101, 70), noise(rng, 70)
    terms = {"first": Term(columns[:99], 0.5), "last": Term(columns[99:], 2.0, 1.0)}
    earlier = Solution(received, {"first": terms["first"]}, Whitener()) if is_extended else None
    solution = Solution(received, terms, Whitener(), earlier)
    design, stiffness = columns.view(float), np.array([0.5] * 99 + [2.0] * 2)
    exact = np.linalg.inv(design @ design.T + np.diag(stiffness))
    pulls = design @ received.view(float) + stiffness * (np.arange(101) >= 99)
    assert solution.coefficients == pytest.approx(exact @ pulls)
    assert solution.covariance("first") == pytest.approx(exact[:99])
    assert solution.covariance("first", "last") == pytest.approx(exact[:99, 99:])
    assert solution.variances == pytest.approx(exact.diagonal())
    assert solution.leverages() == pytest.approx((design.T @ exact @ design).diagonal(), abs=1e-5)


def test_a_large_codes_expected_variances_are_near_the_exact_ones(rng, monkeypatch):
    """The exact ones scatter 3 % about them."""
    book = testbed.codebook("walsh", 127)
    assert is_large_and_orthogonal(book)
    assert not any(
        is_large_and_orthogonal(testbed.codebook(*unlike))
        for unlike in (("walsh", 127, 384), ("walsh", 63))
    )
    collisions = [
        collide(rng, book, (22, 42), 0.1, 0.15, replied=rng.permutation(127)[:count] + 1)
        for count in (0, 30, 60, 100)
    ]
    expected = [reference.fit(collision.window(), book) for collision in collisions]
    monkeypatch.setattr(statistics, "is_large_and_orthogonal", lambda _: False)
    for collision, fit in zip(collisions, expected, strict=True):
        silent = ~np.isin(np.arange(1, 128), collision.replied)
        ratios = fit.gain_variances / reference.fit(collision.window(), book).gain_variances
        assert ratios[silent].mean() == pytest.approx(1, abs=0.02)
        assert ratios[silent].std() < 0.04


def test_a_lone_nodes_snr_is_as_steady_as_its_noise_allows():
    """A gain at 17 dB over 128 symbols has a deviation of 8.7 / sqrt(2 * 128 * 50) = 0.08 dB."""
    book = testbed.codebook("walsh", 1)
    fits = (reference.fit(testbed.collide(book, [1], 17, seed=n), book) for n in range(40))
    assert np.std([20 * np.log10(abs(fit.gains[0])) for fit in fits]) < 0.13
