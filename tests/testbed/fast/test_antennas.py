"""A basestation with many antennas."""

import numpy as np
import pytest
from scipy import stats

import testbed

ANTENNAS = 256
SENT = 1j ** np.random.default_rng(0).integers(4, size=400)


def listened(rounds=2, size=1, first_look=0, **sim):
    """One node sends `size` times SENT. The values' `all` has each antenna, over the noise."""
    looked_at = []

    class Listen:
        def answer(self, frame):
            return testbed.Reply(size * SENT) if frame.identifier == 1 else None

        def run(self, air):
            for number in range(rounds):
                collision = air.round(b"", len(SENT))
                collision.record(first=collision.symbols, acks=len(collision.acknowledged))
                if number >= first_look:
                    looked_at.append(collision.antennas / np.sqrt(collision.noise_power))

    sim = {"antennas": ANTENNAS, "snr_db": 20} | sim
    result = testbed.simulate(Listen, nodes=2, sim=sim, seed=1, power_control=False)
    result.values["all"] = np.array(looked_at)
    return result


def gains_and_errors(**sim):
    """(rounds, antennas) gains, and what they leave of the symbols."""
    received = listened(**sim).values["all"]
    gains = (received * SENT.conj()).mean(axis=2)
    return gains, received - gains[..., None] * SENT


@pytest.mark.parametrize("environment", ["room", "rayleigh"])
def test_the_first_antenna_is_as_it_would_be_alone(environment):
    one, many = (listened(antennas=count, environment=environment).values for count in (1, 8))
    assert (one["all"].shape, many["all"].shape) == ((2, 1, 400), (2, 8, 400))
    for name in ("first", "acks"):
        np.testing.assert_array_equal(one[name], many[name])
    np.testing.assert_array_equal(one["all"][:, 0], many["all"][:, 0])
    assert np.ptp(many["first"] / many["all"][:, 0]) == pytest.approx(0, abs=1e-12)


def test_no_number_depends_on_who_looks():
    seen, unseen = (listened(first_look=number, environment="rayleigh") for number in (0, 1))
    np.testing.assert_array_equal(seen.values["all"][1], unseen.values["all"][0])


def test_each_antenna_has_the_stated_noise_and_none_of_anothers():
    noise = listened(size=0, rounds=10, antennas=16).values["all"]
    noise = noise.swapaxes(0, 1).reshape(16, -1)
    covariance = noise @ noise.conj().T / noise.shape[1]
    assert abs(covariance - np.eye(16)).max() < 4 / np.sqrt(noise.shape[1])


def test_in_a_room_each_antenna_has_a_phase_of_its_own_which_stays():
    gains, _ = gains_and_errors()
    assert abs(gains) == pytest.approx(abs(gains[0, 0]), rel=0.025)
    against_the_first = gains / gains[:, :1]
    assert abs(against_the_first[1] - against_the_first[0]).max() < 0.04
    assert stats.kstest(np.angle(gains[0]) / (2 * np.pi) + 0.5, "uniform").pvalue > 1e-3


@pytest.mark.parametrize(("environment", "likeness"), [("rayleigh", 0), ("indoor", 1)])
def test_each_antenna_fades_by_itself_about_the_mean_snr(environment, likeness):
    """With `rayleigh` the fades are new in each round, and indoors they last."""
    gains, _ = gains_and_errors(environment=environment, downlink_gain_db=30)
    assert stats.kstest(abs(gains[0]) ** 2 / 100, "expon").pvalue > 1e-3
    first, second = gains / np.linalg.norm(gains, axis=1, keepdims=True)
    assert abs(np.vdot(first, second)) == pytest.approx(likeness, abs=3 / np.sqrt(ANTENNAS))


@pytest.mark.parametrize(
    "flaw", [{}, {"jitter_deg": 6}, {"filter_db": -20}, {"timing_jitter": 1.5e-6}], ids=str
)
def test_each_antenna_has_the_first_ones_distortion(flaw):
    """At 40 dB that outweighs the noise. A radio's IQ image has either sign."""
    gains, errors = gains_and_errors(snr_db=40, antennas=8, **flaw)
    shares = np.mean(abs(errors) ** 2, axis=2) / abs(gains) ** 2
    assert shares.min() > 3e-4
    assert shares / shares[:, :1] == pytest.approx(1, abs=0.2)


def test_each_antenna_has_an_iq_image():
    gains, errors = gains_and_errors(snr_db=40, antennas=8, iq_gain_db=1, iq_phase_deg=0)
    # The sender's own image is 0.06 radians of jitter, which 400 symbols average to 0.003.
    images = abs((errors * SENT).mean(axis=2) / gains)
    assert images == pytest.approx((10**0.05 - 1) / (10**0.05 + 1), abs=0.012)


def test_an_antenna_that_clips_is_a_fault_though_the_first_does_not():
    """Full scale is 64 dB over the noise, so only the strongest of many fades reach it."""
    sim = {"snr_db": 55, "environment": "rayleigh", "downlink_gain_db": -30}
    alone, many = listened(antennas=1, **sim), listened(**sim)
    assert (alone.summary.faults, many.summary.faults) == ({}, {"clipping": 2})
    sim["snr_db"] = 80
    assert abs(listened(**sim).values["all"]).max() < 2 * 10 ** (64 / 20)
