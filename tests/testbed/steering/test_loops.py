"""Power control and alignment, each closed around a model of what it steers."""

import math

import numpy as np

from testbed.decoders.verdict import Measurement, Verdict
from testbed.link.frame import Receiver
from testbed.steering.alignment import Alignment
from testbed.steering.power import PowerControl


def verdict(snrs_db, phases_rad=None, reason=None):
    """An ACK under 0 dB is not found."""
    pairs = zip(snrs_db, [0] * len(snrs_db) if phases_rad is None else phases_rad, strict=True)
    measured = {
        i: Measurement(db, 0, 0, rad, 10 ** (db / 10), 1) for i, (db, rad) in enumerate(pairs, 1)
    }
    heard = () if reason else [i for i, db in enumerate(snrs_db, 1) if db > 0]
    return Verdict(heard, reason=reason, measurements=measured)


def steer(natural_db, headroom_db, rounds=6, clips_db=99, **options):
    """Returns the SNRs that the nodes arrive with at the end, and whether those still change."""
    names = [str(index) for index in range(len(natural_db))]
    control = PowerControl(dict(zip(names, headroom_db, strict=True)), **options)
    for _ in range(rounds):
        levels = [control.levels[name] for name in names]
        snrs_db = np.add(natural_db, levels).tolist()
        reason = "clipping" if max(snrs_db) > clips_db else None
        settling = control.learn(names, levels, verdict(snrs_db, reason=reason))
    return snrs_db, settling


def test_the_strong_come_down_and_the_weak_go_up_as_far_as_they_may():
    assert steer([55, 24, 8, 8], [0, 20, 20, 3]) == ([30, 24, 18, 11], False)


def test_equal_levels_are_those_of_the_weakest():
    assert steer([41, 22, 29], [0, 0, 0], equal=True) == ([22, 22, 22], False)


def test_a_node_that_is_never_heard_is_raised_until_it_is():
    assert steer([-8], [40], rounds=11)[0] == [-8]
    assert steer([-8], [40], rounds=30)[0] == [18]


def test_clipping_lowers_the_ceiling():
    assert steer([28, 20], [0, 0], clips_db=25) == ([22, 20], False)


def test_alignment_cancels_each_round_trip_and_follows_a_change(rng):
    names, alignment = ["a", "b", "c"], Alignment()
    round_trips = np.array([0.1, 0.49, 0.93])

    def run(rounds):
        for _ in range(rounds):
            sent = [Receiver(1, phase_cycles=alignment.correction_cycles(n)) for n in names]
            cycles = round_trips + [receiver.phase_cycles for receiver in sent]
            measured = math.tau * cycles + rng.normal(0, 0.02, 3)
            alignment.learn(names, sent, verdict([20] * 3, measured))
        return abs((cycles + 0.5) % 1 - 0.5).max()

    assert (run(1) > 0.4, alignment.is_measured("a")) == (True, False)
    assert (run(2) < 0.01, alignment.is_measured("a")) == (True, True)
    round_trips += 0.2
    assert run(15) < 0.01
    alignment.forget()
    round_trips += 0.45
    assert run(2) < 0.01


def run_levels(control, natural_db, rounds, reason=None):
    """Returns the SNRs of the last round. A node of None has gone."""
    for _ in range(rounds):
        levels = list(control.levels.values())
        snrs_db = [
            -20 if db is None else db + up for db, up in zip(natural_db, levels, strict=True)
        ]
        control.learn(list(control.levels), levels, verdict(snrs_db, reason=reason))
    return snrs_db


def test_a_ceiling_that_a_burst_brought_down_goes_up_again():
    control = PowerControl({"a": 0})
    run_levels(control, [28], 3)
    run_levels(control, [28], 2, "clipping")
    assert (run_levels(control, [28], 60), run_levels(control, [28], 400)) == ([22], [28])


def test_a_true_ceiling_is_tried_ever_more_seldom():
    control, clipped = PowerControl({"a": 0}), 0
    for _ in range(10_000):
        clips = 28 + control.levels["a"] > 25
        run_levels(control, [28], 1, "clipping" if clips else None)
        clipped += clips
    assert clipped <= 2 * math.log2(10_000 / 256) + 2


def test_a_weak_node_that_has_gone_holds_no_other_down():
    control = PowerControl({"a": 0, "b": 0}, equal=True)
    assert run_levels(control, [28, 10], 4) == [10, 10]
    assert run_levels(control, [28, None], 14)[0] == 28


def test_a_first_reading_that_hid_its_node_is_given_up_while_levels_still_settle():
    control = PowerControl({"a": 0})
    settling = [control.learn(["a"], [0], verdict([70]))]
    for _ in range(3):
        level = control.levels["a"]
        settling.append(control.learn(["a"], [level], verdict([22 + level])))
    assert (control.levels, settling) == ({"a": 0}, [True, True, True, False])
