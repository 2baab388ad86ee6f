"""What the fast lab models, and what it refuses."""

import numpy as np
import pytest
from scipy import stats

import testbed
from testbed.steering.power import CEILING_DB
from tests.support.labs import sim_lab


class Ones:
    """Constant replies. Each round records what came of them."""

    def __init__(self, rounds: int = 20, symbols: int = 16, size: float = 1, ack: bool = True):
        self.rounds, self.symbols, self.size, self.ack = rounds, symbols, size, ack

    def answer(self, frame):
        return testbed.Reply(np.full(frame.reply_symbols, self.size), self.ack, report=True)

    def run(self, air):
        for _ in range(self.rounds):
            collision = air.round(b"", self.symbols)
            collision.record(
                heard=[name in collision.reports() for name in air.receivers],
                snrs=[
                    abs(collision.gains.get(name, 0)) ** 2 / collision.noise_power
                    for name in air.receivers
                ],
                symbols=collision.symbols,
            )


class Halves:
    """Each of two nodes fills its half of the reply. Rounds record their gains over the noise."""

    def answer(self, frame):
        return testbed.Reply(np.repeat(np.eye(2)[frame.identifier - 1], 16), ack=False)

    def run(self, air):
        for collision in air.rounds([b""] * 2000, 32):
            means = collision.symbols.reshape(2, 16)[:, 4:12].mean(axis=1)
            collision.record(gains=means / np.sqrt(collision.noise_power))


@pytest.mark.parametrize(
    ("lab", "says"),
    [
        (sim_lab(1, sim={"interference": [{"kind": "tone"}]}), "sim.interference"),
        (sim_lab([{}, {"environment": "campus"}]), "campus environment, which n2 has"),
        (sim_lab([{}, {"doppler": 5}]), "doppler, which n2 has"),
        (sim_lab([{"max_echo_delay": 1e-6}]), "echoes .* n1's"),
        (sim_lab([{"environment": "indoor"}], air={"sample_rate": 10e6}), "echoes .* n1's"),
        (sim_lab([{"ppm": -150}]), "a carrier as far off as n1's"),
        (sim_lab(1, air={"frequency": 5.8e9}), "a carrier as far off as n1's"),
        (sim_lab([{"latency": 0.015}], air={"turnaround": 0.02}), "late ACKs"),
    ],
)
def test_what_is_not_modelled_is_refused_with_the_lab_that_has_it(lab, says):
    with pytest.raises(testbed.InputError, match=f"does not model .*{says}.*whole lab does"):
        testbed.simulate(None, lab=lab)


@pytest.mark.parametrize(
    "sim",
    [{"max_echo_delay": 390e-9}, {"ppm": -135}, {"latency": 0.01}, {"ideal": True, "doppler": 5}],
    ids=str,
)
def test_a_lab_just_within_those_limits_runs(sim):
    lab = sim_lab([sim], air={"turnaround": 0.02})
    assert testbed.simulate(None, lab=lab, frames=10, seed=1).summary.delivered == 10


def test_rayleigh_gains_are_independent_and_exponential_in_power():
    """Of 2,000 rounds, a mean or a correlation is known to 0.022. The bounds are four of those."""
    sim = {"environment": "rayleigh", "snr_db": 25}
    gains = testbed.simulate(Halves, nodes=2, sim=sim, seed=1).values["gains"] / 10 ** (25 / 20)
    for own in gains.T:
        assert np.mean(abs(own) ** 2) == pytest.approx(1, abs=0.09)
        assert stats.kstest(abs(own) ** 2, "expon").pvalue > 1e-3
        assert stats.kstest(np.angle(own), "uniform", (-np.pi, 2 * np.pi)).pvalue > 1e-3
    two_rounds = np.hstack([gains[1:], gains[:-1]]).T
    for each in (two_rounds, abs(two_rounds) ** 2):
        assert abs(np.corrcoef(each) - np.eye(4)).max() < 0.09


def test_rayleigh_gains_cannot_be_aligned():
    with pytest.raises(testbed.InputError, match=r"rayleigh.*Leave out coherent"):
        testbed.simulate(None, nodes=2, sim={"environment": "rayleigh"}, coherent=True)


def test_each_node_loses_its_own_share_of_the_frames():
    """Of 600 rounds, a share is known to 0.02 and a correlation to 0.04."""
    lab = sim_lab([{"frame_loss": share} for share in (0.3, 0.3, 0, 1)])
    result = testbed.simulate(Ones, {"rounds": 600}, lab=lab, seed=1)
    heard = result.values["heard"]
    assert heard.mean(axis=0)[:2] == pytest.approx([0.7, 0.7], abs=0.07)
    assert (heard[:, 2].all(), heard[:, 3].any()) == (True, False)
    assert abs(np.corrcoef(heard[:, :2].T)[0, 1]) < 0.15
    assert np.array_equal(result.values["snrs"] > 0, heard)
    assert result.nodes["n4"].lost == {"not_heard": 600}


def test_a_coded_frame_is_heard_where_a_plain_one_is_not():
    def delivered(code):
        result = testbed.simulate(
            None, nodes=1, sim={"snr_db": 1}, frame_code=code, seed=1, frames=30
        )
        return result.summary.delivered

    assert (delivered("plain"), delivered("robust")) == (0, 30)


def test_a_duty_cycle_stretches_the_time_on_the_air():
    class Long:
        def answer(self, frame):
            return None

        def run(self, air):
            return sum(each.frame_s for each in air.rounds([bytes(1000)] * 200)) / air.seconds

    def share_on(**air):
        return testbed.simulate(Long, lab=sim_lab(1, air=air), seed=1).outcome["value"]

    assert share_on() > 0.8
    assert share_on(max_duty_cycle=0.05) == pytest.approx(0.05, rel=0.1)


@pytest.mark.parametrize("late", [{"pipeline_delay": 37e-6}, {"distance": 2000}], ids=str)
def test_a_late_node_is_brought_into_line(late):
    result = testbed.simulate(None, lab=sim_lab([{}, late, {}]), frames=30, seed=1)
    assert (result.summary.exact, result.summary.delivered) == (30, 90)
    assert result.summary.calibration_rounds > 0
    assert result.nodes["n2"].timing_error_symbols < 0.1


def test_replies_that_clip_the_receiver_are_reported():
    def run(snr_db):
        options = {"rounds": 3, "ack": False}
        lab = sim_lab([{"snr_db": snr_db}])
        result = testbed.simulate(Ones, options, lab=lab, seed=1, power_control=False)
        return result.summary.faults, abs(result.values["symbols"]).mean()

    (faults, size), (strong_faults, strong_size) = run(40), run(80)
    assert (faults, strong_faults) == ({}, {"clipping": 3})
    assert strong_size < 2 < 100 * size


def test_symbols_that_are_too_strong_for_a_transmitter_get_a_note():
    result = testbed.simulate(Ones, {"rounds": 3, "size": 5}, nodes=2, seed=1)
    assert result.notes[0].startswith("On n1 and n2, its symbols are too large")
    assert result.nodes["n1"].lost == {"answer_failed": 3}


def test_power_control_closes_the_gap_between_near_and_far():
    def gap_db(**settings):
        lab = sim_lab([{"snr_db": 45}, {"snr_db": 18}])
        near, far = testbed.simulate(Ones, lab=lab, seed=1, **settings).values["snrs"][-5:].T
        return 10 * np.log10(near.mean() / far.mean())

    assert gap_db(power_control=False) == pytest.approx(27, abs=2)
    assert gap_db() == pytest.approx(CEILING_DB - 18, abs=2)
