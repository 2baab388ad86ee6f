"""examples/activity.py on the fast lab, against its detector on a channel written in NumPy."""

import runpy

import numpy as np
import pytest

import testbed
from tests.support.labs import ROOT

NODES, LENGTH, SNR_DB, CALLS = 2000, 40, 10, 20
SIM = {"environment": "rayleigh", "snr_db": SNR_DB, "downlink_gain_db": 15}
INDEPENDENTLY = {1: 0.05, 16: 0.71, 64: 0.996}
"""The shares that a separate implementation of channel and detector finds, by antennas."""


@pytest.fixture
def example(monkeypatch):
    """The example's globals. Its name is not registered, since that would outlast the test."""
    monkeypatch.setattr(testbed, "register_experiment", lambda _: lambda made: made)
    return runpy.run_path(ROOT / "examples/activity.py")["scores"].__globals__


def gaussian(rng, *shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def on_both(example, antennas, calls, rng):
    """The scores on the fast lab, and on Y = G S + noise with the same nodes active."""
    scores, truths = example["scores"], []
    example["scores"] = lambda *given: truths.append(given[1]) or scores(*given)
    lab = {"nodes": NODES, "sim": SIM | {"antennas": antennas}, "seed": 1}
    on_the_lab = testbed.simulate(example["Activity"], {"calls": calls}, **lab).outcome
    signatures = np.array([example["signature"](f"n{n + 1}", LENGTH) for n in range(NODES)])
    powers, (truth,) = [], truths
    for is_active in truth:
        gains = 10 ** (SNR_DB / 20) * gaussian(rng, antennas, is_active.sum())
        received = gains @ signatures[is_active] + gaussian(rng, antennas, LENGTH)
        powers.append(example["likeliest_powers"](signatures, received, rng))
    return on_the_lab, scores(np.array(powers), truth, 0.01)


@pytest.mark.slow
@pytest.mark.parametrize(("antennas", "bound"), [(1, 0.03), (16, 0.06), (64, 0.01)])
def test_the_lab_finds_what_the_textbook_channel_does(antennas, bound, example, rng):
    """Each bound is about three deviations of a difference between two shares of 1,200 nodes."""
    on_the_lab, in_numpy = on_both(example, antennas, CALLS, rng)
    assert on_the_lab == pytest.approx(in_numpy, abs=bound)
    assert on_the_lab["found"] == pytest.approx(INDEPENDENTLY[antennas], abs=bound)


def test_the_detector_gives_the_powers_behind_an_exact_covariance(example, rng):
    """Eight symbols tell 30 powers apart, since their covariance has 64 real entries."""
    signatures, powers = gaussian(rng, 30, 8), np.zeros(30)
    powers[:5] = 1, 2, 4, 8, 16
    covariance = (signatures.T * powers) @ signatures.conj() + np.eye(8)
    received = np.sqrt(8) * np.linalg.cholesky(covariance).T
    assert example["likeliest_powers"](signatures, received, rng) == pytest.approx(powers, abs=0.02)


def test_replies_under_the_noise_are_found_only_by_chance(example):
    lab = {"nodes": 100, "sim": {"antennas": 8, "snr_db": 20}, "seed": 1, "power_control": False}
    loud, faint = (
        testbed.simulate(example["Activity"], {"share": 0.1}, level_db=level_db, **lab).outcome
        for level_db in (0, -60)
    )
    assert loud == {"missed": 0, "found": 1}
    assert faint["found"] < 0.3 < 0.8 < faint["missed"]
