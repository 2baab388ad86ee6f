"""A mean is that of the finite numbers that are stored, and says what it left out."""

import sys

import numpy as np
import pytest

from basestation.cli.display import print_trial
from testbed import InputError
from testbed.trial.journal import Journal
from tests.support.stored import silent_round, store_trial


@pytest.fixture
def journal():
    return Journal(("n1",), on_round=id, on_amended=id)


@pytest.mark.parametrize("is_stored_between", [False, True])
@pytest.mark.parametrize("first", [1e30, np.inf, "text"])
def test_a_value_that_is_replaced_leaves_no_trace(journal, first, is_stored_between):
    rounds = [silent_round(0), silent_round(1)]
    for live, value in zip(rounds, (2, first), strict=True):
        journal.record(live, {"x": value})
        journal.add(live)
        journal.hold(live)
    if is_stored_between:
        journal.release()
    journal.record(rounds[1], {"x": 1})
    journal.release(everything=True)
    summary = journal.tally.summary()
    assert (summary.values, summary.left_out, journal.notes) == ({"x": 1.5}, {}, [])


def test_a_round_that_is_not_stored_yet_is_not_in_the_mean(journal):
    journal.record(silent_round(0), {"x": 1})
    assert journal.tally.summary().values == {}


@pytest.mark.parametrize(
    ("values", "mean"),
    [
        ([1e30, 3, -1e30], 1),
        ([sys.float_info.max] * 2, sys.float_info.max),
        ([5e-324] * 3, 5e-324),
        ([True, False], 0.5),
    ],
)
def test_a_mean_is_exact(tmp_path, values, mean):
    assert store_trial(tmp_path, [{"x": value} for value in values]).summary.values == {"x": mean}


def test_a_mean_says_what_it_left_out(tmp_path, capsys):
    delays, gaps = [1, np.inf, np.inf, 3], [None, 1, 1, 1]
    rounds = [{"delay": d, "gap": g, "bad": np.nan} for d, g in zip(delays, gaps, strict=True)]
    trial = store_trial(tmp_path, rounds)
    assert trial.notes == ["The mean of delay is of 2 of its 4 values. It leaves out 2 inf."]
    assert trial.summary.left_out == {"delay": {"inf": 2}, "gap": {"null": 1}, "bad": {"nan": 4}}
    print_trial(trial)
    shown = "delay 2 (without 2 inf), gap 1 (without 1 null), bad none (only 4 nan)"
    assert shown in capsys.readouterr().out


@pytest.mark.parametrize(
    ("values", "says"),
    [
        ({"more": "x" * 500_000}, "limit of 1 MB"),
        (dict.fromkeys(map(str, range(200)), 1), "200 names"),
        ({"\udc80": 1}, "not valid Unicode"),
        ({"fine": 1, "file": open}, "the value file cannot hold"),
    ],
)
def test_a_record_that_is_refused_changes_nothing(journal, values, says):
    journal.record(live := silent_round(0), {"text": "x" * 500_000})
    with pytest.raises(InputError, match=says):
        journal.record(live, values)
    journal.add(live)
    journal.release(everything=True)
    assert list(live.result.values) == list(journal.tally.summary().values) == ["text"]
