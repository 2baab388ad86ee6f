"""The loops on a whole lab in virtual time, with wrong verdicts put among the true ones."""

from dataclasses import replace

import numpy as np
import pytest

from testbed.decoders import RoundDecoder
from testbed.decoders.verdict import Verdict
from testbed.steering import calibration
from tests.support.labs import bring_up, run_trial, sim_lab
from tests.support.taps import rounds_sent

WRONG_AT = 12
"""The number of the window, counting those that align."""


@pytest.fixture(scope="module")
def lab():
    sims = [{"snr_db": db, "pipeline_delay": 30e-6} for db in (45, 26, 22)]
    with bring_up(sim_lab(sims)) as up:
        yield up, rounds_sent(up)


def altered(verdict, acknowledged=None, reason=None, **wrong):
    """With those figures in the first node's measurement."""
    measured = {**verdict.measurements, 1: replace(verdict.measurements[1], **wrong)}
    return Verdict(
        verdict.acknowledged if acknowledged is None else acknowledged, (), reason, measured
    )


def false_ack(verdict):
    """As noise gives it: just over the threshold, at any time and phase."""
    faint = {"statistic": 1.1 * verdict.measurements[1].threshold, "snr_db": -10}
    return altered(verdict, timing_error_symbols=0.5, phase_rad=2.5, **faint)


FAULTS = {
    "a false ACK": false_ack,
    "a missed ACK": lambda verdict: altered(verdict, (2, 3)),
    "a low outlier": lambda verdict: altered(
        verdict, snr_db=2, timing_error_symbols=-0.9, phase_rad=2
    ),
    "a high outlier": lambda verdict: altered(
        verdict, snr_db=70, timing_error_symbols=0.9, phase_rad=-2
    ),
    "a clipped window": lambda verdict: altered(verdict, (), "clipping"),
}


def told(lab, monkeypatch, fault, at, frames=30, **options):
    """The trial, and the (rounds, nodes) levels, advances and phases that its frames carried."""
    (lab, lives), decode, numbers = lab, RoundDecoder.decode, iter(range(10**6))

    def wrongly(decoder, window):
        decoding = decode(decoder, window)
        return replace(decoding, links=fault(decoding.links)) if next(numbers) in at else decoding

    with monkeypatch.context() as patch:
        patch.setattr(RoundDecoder, "decode", wrongly)
        lives.clear()
        trial, _ = run_trial(lab, frames=frames, coherent=True, **options)
    counted = [live.frame.receivers for live in lives if live.decoder]
    fields = [[(r.level_db, r.advance_symbols, r.phase_cycles) for r in each] for each in counted]
    return trial, *np.moveaxis(fields, 2, 0)


@pytest.mark.parametrize("fault", FAULTS)
def test_one_wrong_verdict_moves_no_level_timing_or_phase(lab, monkeypatch, fault):
    trial, levels, advances, phases = told(lab, monkeypatch, FAULTS[fault], {WRONG_AT})
    assert (trial.summary.exact, trial.summary.realignments, trial.notes) == (30, 0, [])
    assert levels[0].tolist() == pytest.approx([-23, -4, 0], abs=1)
    assert np.ptp(levels, axis=0).max() <= 1
    assert np.ptp(advances, axis=0).max() < 0.03
    assert abs((phases - phases[0] + 0.5) % 1 - 0.5).max() < 0.04


def test_nor_do_false_acks_that_keep_coming_from_a_node_that_is_silent(lab, monkeypatch):
    def sparse(verdict):
        return false_ack(verdict) if next(turns) % 3 == 0 else altered(verdict, (2, 3))

    turns = iter(range(100))
    _, levels, advances, _ = told(lab, monkeypatch, sparse, range(WRONG_AT, WRONG_AT + 11))
    assert (np.ptp(levels, axis=0).max() <= 1, np.ptp(advances, axis=0).max() < 0.03) == (
        True,
        True,
    )


@pytest.mark.parametrize("fault", ["a low outlier", "a high outlier"])
def test_the_loops_come_back_from_a_run_of_wrong_verdicts(lab, monkeypatch, fault):
    wrong = range(WRONG_AT, WRONG_AT + 2)
    _, levels, advances, phases = told(lab, monkeypatch, FAULTS[fault], wrong, frames=120)
    assert np.ptp(levels, axis=0).max() > 10
    assert abs(levels[-1] - levels[0]).max() <= 1
    assert abs(advances[-1] - advances[0]).max() < 0.05
    assert abs((phases[-1] - phases[0] + 0.5) % 1 - 0.5).max() < 0.04


def test_a_node_whose_sounding_was_wrong_is_sounded_again(lab, monkeypatch):
    find_delay, errors = calibration.find_delay, iter([40])
    monkeypatch.setattr(calibration, "find_delay", lambda *a: find_delay(*a) + next(errors, 0))
    _, rounds = run_trial(lab[0], frames=40, pipeline=False)
    assert "n1" not in rounds[0].acknowledged
    assert all(result.acknowledged == ["n1", "n2", "n3"] for result in rounds[-5:])
