"""Sweeps on Windows, with their worker processes."""

import csv

import pytest

from tests.support.labs import cli, eventually
from tests.windows.wine import TESTBED

WAITING = """
import time
from pathlib import Path
import testbed

@testbed.register_experiment("waiting")
class Waiting:
    def __init__(self, wait_s: int = 0, rounds: int = 1):
        self.wait_s, self.rounds = wait_s, rounds

    def answer(self, frame):
        return testbed.Reply() if frame.rng.random() < 0.5 else None

    def run(self, air):
        print("λ = waiting", flush=True)
        time.sleep(self.wait_s)
        heard = sum(len(c.acknowledged) for c in air.rounds([b""] * self.rounds))
        return {"heard": heard * int(Path(__file__).with_name("weight.txt").read_text())}
"""
OURS = ("sweep", "--import", "waiting.py", "--experiment", "waiting", "--workers", 2)


@pytest.fixture
def windows(windows):
    windows.write("waiting.py", WAITING)
    (windows.folder / "weight.txt").write_text("1")
    return windows


def column(path, name):
    with path.open(encoding="utf-8", newline="") as file:
        return [row[name] for row in csv.DictReader(file)]


@pytest.mark.parametrize("numpy", [2, 1])
def test_acks_on_two_workers_count_as_on_linux(windows, numpy):
    if numpy == 1:
        windows.use_numpy_1()
    words = ("sweep", "--snr", "-12,10", "--rounds", 100, "--workers", 2, "--out")
    windows.testbed(*words, "here")
    cli(*words, "linux", cwd=windows.folder)
    here, linux = windows.folder / "here", windows.folder / "linux"
    assert {path.name for path in here.iterdir()} == {path.name for path in linux.iterdir()}
    for name in ("rounds", "missed_acks", "false_acks"):
        assert column(here / "results.csv", name) == column(linux / "results.csv", name)
    assert not windows.processes()


def test_an_experiment_is_swept_drawn_resumed_and_measured_afresh(windows):
    words = (*OURS, "--vary", "rounds=1,2", "--out", "µ")
    out = windows.folder / "µ"
    assert "λ = waiting" in windows.testbed(*words, "--seeds", 2)[1]
    written = {path.name for path in out.iterdir()}
    assert written >= {"trials.csv", "results.csv", "heard.png", "heard.svg", "heard.pdf"}
    assert len(first := column(out / "trials.csv", "heard")) == 4
    assert not any(b"\r\r" in (out / name).read_bytes() for name in ("trials.csv", "results.csv"))

    assert windows.testbed(*words, "--seeds", 3)[1].count("λ = waiting") == 2

    (windows.folder / "weight.txt").write_text("10")
    assert "weight.txt has changed" in windows.testbed(*words, "--seeds", 2)[1]
    assert [float(n) / 10 for n in column(out / "trials.csv", "heard")] == list(map(float, first))


def test_a_trial_that_hangs_is_ended(windows):
    words = (*OURS, "--vary", "wait_s=0,100000", "--seeds", 2, "--timeout", 5, "--out", "out")
    windows.testbed(*words, code=1)
    assert column(windows.folder / "out/trials.csv", "state") == ["done"] * 2 + ["failed"] * 2
    assert not windows.processes()


def test_ctrl_c_ends_it_while_every_worker_is_busy(windows):
    words = (*OURS, "--vary", "wait_s=100000,100001", "--out", "out")
    code, shown = windows.in_console(TESTBED, *words, ctrl_c_after="λ")
    assert (code, "Traceback" in shown) == (1, False), shown
    eventually(lambda: not windows.processes())


def test_whole_labs_are_refused_in_one_line(windows):
    printed, said = windows.testbed("sweep", "--full-trials", "--out", "out", code=1)
    assert (printed, said.count("\n"), "WSL" in said) == ("", 1, True), said
