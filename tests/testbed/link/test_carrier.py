"""The tracker, on frames whose own estimates are 3 Hz off and whose phases are 0.005 cycle off."""

import numpy as np

from testbed.link.carrier import CarrierTracker
from testbed.link.finder import Heard

RATE_HZ, PERIOD_S = 1e6, 0.025


def errors_hz(rng, offsets_hz, tracker=None):
    tracker, errors = tracker or CarrierTracker(RATE_HZ, 915e6), []
    phases = np.cumsum(offsets_hz) * PERIOD_S + rng.normal(0, 0.005, len(offsets_hz))
    for number, (offset_hz, phase) in enumerate(zip(offsets_hz, phases, strict=True)):
        end, measured_hz = round(number * PERIOD_S * RATE_HZ), offset_hz + rng.normal(0, 3)
        heard = Heard(None, 1000, end, 0.0, 4.0, measured_hz, phase % 1, 10.0)
        errors.append(tracker.refine(heard).cfo_hz - offset_hz)
    return np.array(errors)


def rms(values):
    return np.sqrt(np.mean(values**2))


def test_the_phase_between_frames_sharpens_the_frequency(rng):
    """Two such phases 25 ms apart give 0.28 Hz."""
    assert rms(errors_hz(rng, np.full(200, 18_321.7))[5:]) < 0.35


def test_it_follows_a_drift(rng):
    assert rms(errors_hz(rng, -9000 + 0.25 * np.arange(200))[5:]) < 0.5


def test_a_jump_is_believed_at_once(rng):
    errors = errors_hz(rng, np.repeat([500.0, 913.0], 30))
    assert abs(errors[30]) < 10
    assert rms(errors[35:]) < 0.35


def test_after_a_reset_a_frame_stands_alone(rng):
    tracker = CarrierTracker(RATE_HZ, 915e6)
    errors_hz(rng, np.full(10, 500.0), tracker)
    tracker.reset()
    assert tracker.refine(Heard(None, 1000, 250_000, 0.0, 4.0, 502.0, 0.5, 10.0)).cfo_hz == 502


def held_s(stabilities):
    """After twenty frames that are just as predicted, 10 ms apart."""
    tracker = CarrierTracker(RATE_HZ, 915e6, stabilities)
    for number in range(20):
        tracker.follow(0.0, 0.0, 1e5, 0.004, 0.01 if number else None)
    return tracker.holds_less_than(1.0)


def test_a_known_stability_takes_the_place_of_the_cautious_one():
    assert held_s((None, None)) == held_s((5e-10, None))
    assert held_s((0, 0)) > held_s((4e-11, None)) > held_s((None, None)) > held_s((None, 5e-9))


def test_it_learns_that_oscillators_are_worse_than_was_stated(rng):
    """Each frame's frequency is 30 Hz off, where 1.3 Hz is expected."""
    tracker = CarrierTracker(RATE_HZ, 915e6, (4e-11, 4e-11))
    for number in range(64):
        tracker.follow(rng.normal(0, 30), rng.random(), 1e4, 0.003, 0.01 if number else None)
    assert tracker.holds_less_than(1.0) < held_s((4e-11, 4e-11)) / 5
