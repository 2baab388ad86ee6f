"""The order in which a round reaches the recording and the trial's caller."""

import errno

import pytest

from testbed.recording.writer import AckWriter
from tests.support.labs import bring_up, run_trial, sim_lab


@pytest.fixture(scope="module")
def lab():
    with bring_up(sim_lab(1)) as up:
        yield up


def test_a_window_is_on_disk_before_its_round_is_handed_on(lab, tmp_path):
    """The caller may store the round at once, and the process be stopped right after."""
    windows = []

    def count_windows(_):
        windows.append((tmp_path / "t.journal").read_text().count('"ack"'))

    run_trial(lab, recording=tmp_path / "t", on_round=count_windows, frames=3)
    assert windows == [1, 2, 3]


def test_a_full_disk_costs_the_window_but_not_the_round(lab, tmp_path, monkeypatch):
    def refuse(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(AckWriter, "add", refuse)
    trial, rounds = run_trial(lab, recording=tmp_path / "t", frames=1)
    assert (trial.state, trial.summary.frames, len(rounds)) == ("failed", 1, 1)
    assert "Free some space" in trial.error
