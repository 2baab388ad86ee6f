"""How many receivers reply: `active` and `reply_probability`."""

import csv
from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest
from scipy.stats import binomtest, ncx2

import testbed
from basestation.sweep.acks import AckPoint, chunk_seed
from basestation.sweep.grid import Sweep
from testbed.study.counts import limits
from testbed.study.rates import who_replies
from tests.support.labs import PLUTO, board_lab, cli, cli_json, refusal, write_lab
from tests.support.sweeps import ack_counts

BOOK = testbed.codebook("walsh", 7)


def rates(snr_db=10, rounds=50, **options):
    return testbed.error_rates(BOOK, testbed.JointDecoder(BOOK), snr_db, rounds, 1, **options)[0]


@pytest.mark.parametrize("active", range(6))
def test_the_limit_is_the_mean_over_every_set_of_active_receivers(active):
    eacks_db, false = np.linspace(8, 16, 5), 0.01
    heard = ncx2.sf(-2 * np.log(false), 2, 2 * 10 ** (eacks_db / 10))
    right = np.mean([heard[list(some)].prod() for some in combinations(range(5), active)])
    wrong = 1 - right * (1 - false) ** (5 - active)
    assert limits(eacks_db, false, active)[0] == pytest.approx(wrong)
    if active in (0, 5):
        assert limits(eacks_db, false, None, active / 5)[0] == pytest.approx(wrong)


def test_every_receiver_is_as_often_among_the_active():
    replying = who_replies(np.random.default_rng(1).random((7000, 7)), 2, None)
    assert set(replying.sum(axis=1)) == {2}
    assert replying.sum(axis=0) == pytest.approx([2000] * 7, abs=4 * 38)  # Four sigmas.


@pytest.mark.parametrize("options", [{"active": 1}, {"active": 5}, {"reply_probability": 0.1}])
def test_the_joint_decoder_is_within_a_decibel_of_the_limit(options):
    found, weaker = rates(-7, 1000, **options), rates(-8, 1, **options)
    assert found.round_error_rate_limit < found.round_error_rate_high
    assert found.round_error_rate_low < weaker.round_error_rate_limit


def test_numpys_scalars_are_taken():
    assert rates(active=np.array([[2.0]])) == rates(active=np.uint8(2)) == rates(active=2)
    assert rates(reply_probability=np.float32(0.5)) == rates()
    assert type(rates(active=np.int64(2)).active) is int


@pytest.mark.parametrize(
    ("options", "says"),
    [
        ({"active": 8}, "Use 0 to 7"),
        ({"active": -1}, "Use 0 to 7"),
        ({"active": 1.5}, "whole number"),
        ({"reply_probability": float("nan")}, "Use 0 to 1"),
        ({"reply_probability": "half"}, "real number"),
        ({"active": 1, "reply_probability": 0.5}, "only one"),
    ],
)
def test_bad_arguments(options, says):
    with pytest.raises(testbed.InputError, match=says):
        rates(**options)


@pytest.mark.parametrize("full_trials", [False, True])
def test_so_many_reply(full_trials):
    counts = ack_counts(rounds=30, full_trials=full_trials, active=2)
    assert (counts.replies, counts.silences, counts.round_errors) == (60, 150, 0)
    replies = ack_counts(rounds=30, full_trials=full_trials, reply_probability=0.1).replies
    assert binomtest(replies, 210, 0.1).pvalue > 1e-3


def test_the_default_keeps_the_seed_that_it_had_before_these_axes():
    point = AckPoint(snr_db=-6.0)
    for same in (point, replace(point, reply_probability=0.5)):
        assert chunk_seed(Sweep(), same, 0) == 279691040


def test_other_points_keep_the_seeds_that_they_were_released_with():
    points = [
        AckPoint(3, "walsh", active=2, ppm=1.5),
        AckPoint(reply_probability=0.1, tx_gain_db=-3),
    ]
    assert [chunk_seed(Sweep(seed=2), point, 3) for point in points] == [3281263923, 2569767933]


@pytest.mark.slow
def test_a_sweep_has_their_columns_and_labels_and_a_flag_replaces_either_key(tmp_path):
    grid = ("--receivers", "2,4", "--active", "0,2,3", "--rounds", 20, "--workers", 1)
    done = cli("sweep", *grid, "--out", tmp_path, cwd=tmp_path)
    assert "Left out: active is 3, with 2 receivers" in done.stderr
    rows = list(csv.DictReader((tmp_path / "results.csv").read_text().splitlines()))
    assert [(row["active"], row["reply_probability"], row["replies"]) for row in rows] == [
        (str(active), "", str(20 * active)) for active in (0, 2, 0, 2, 3)
    ]
    assert "Receivers that reply" in (tmp_path / "errors.svg").read_text()
    assert "version: 3" in (tmp_path / "sweep.yaml").read_text()
    flags = ("--reply-probability", 1, "--workers", 1, "--out", "all")
    rows = cli_json("sweep", "sweep.yaml", *flags, cwd=tmp_path)["items"]
    assert [(row["active"], row["reply_probability"], row["silences"]) for row in rows] == [
        (None, 1, 0)
    ] * 2
    assert "reply probability 1" in (tmp_path / "all/errors.svg").read_text()


def test_a_points_counts_are_not_taken_for_those_of_other_replies():
    points = (AckPoint(), AckPoint(active=1), AckPoint(reply_probability=0.1))
    assert len({point.as_point().key for point in points}) == 3


@pytest.mark.parametrize(
    ("flags", "says"),
    [
        ("--active 1 --reply-probability 0.1", "Give only one"),
        ("--active 8", "active is 8, with 7 receivers"),
        ("--reply-probability -0.1", "--reply-probability"),
    ],
)
def test_bad_grids(flags, says, tmp_path):
    assert says in refusal("sweep", *flags.split(), cwd=tmp_path)
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_on_boards(tmp_path):
    links = {"n1": {"snr_db": 25}, "n2": {"snr_db": 25}}
    write_lab(tmp_path, board_lab({"driver": "sim"}, [PLUTO, PLUTO], links))
    (row,) = cli_json("sweep", "--emulate", "--active", 1, "--rounds", 20, cwd=tmp_path)["items"]
    assert (row["radios"], row["active"], row["due"]) == ("emulated", 1, 20)
    assert "2 receivers" in cli("sweep", "--emulate", "--active", 3, cwd=tmp_path, code=2).stderr
