"""Whole labs in virtual time, in which a node's host takes time over each ACK."""

import threading
from contextlib import contextmanager

import numpy as np
import pytest

from basestation.lab.crew import Agents
from basestation.lab.lab import Lab
from nodes import agent
from testbed.radio.opening import open_radio
from testbed.radio.protocol import BurstRefused, Trouble
from tests.basestation.lab.test_opening import far_lab
from tests.support.labs import configure, run_trial
from tests.support.taps import rounds_sent

RATE = 1e6


class BusyHost:
    """A radio whose host spends `cost_s(n)` of the radio's time on its nth ACK."""

    def __init__(self, radio, cost_s):
        self._radio, self._cost_s = radio, cost_s
        self._free_at = self._acks = 0

    def __getattr__(self, name):
        return getattr(self._radio, name)

    def earliest(self):
        return max(self._radio.earliest(), self._free_at)

    def send(self, start, samples, level_db):
        self._free_at = self.earliest() + round(RATE * self._cost_s(self._acks))
        self._acks += 1
        if start < self._free_at:
            raise BurstRefused(Trouble.LATE)
        self._radio.send(start, samples, level_db)


@contextmanager
def lab_with(cost_s, folder, monkeypatch):
    """Gives the lab, and what stops the node with that host. Another node takes no time.

    Virtual time stands still until each round's accounts have come, so the wall clock has no say.
    """
    ask = Agents.ask
    monkeypatch.setattr(Agents, "ask", lambda crew, live: ask(crew, live) or crew.wait())
    monkeypatch.setattr(agent, "open_radio", lambda *given: BusyHost(open_radio(*given), cost_s))
    (settings, credentials), stop = far_lab(folder), threading.Event()
    settings["nodes"]["near"], settings["air"] = None, {"turnaround": 0.1}
    thread = threading.Thread(target=agent.Agent("far", credentials, stop).run)
    thread.start()
    try:
        with Lab(configure(settings), data=folder / "testbed-data") as lab:
            assert lab.wait_for(["far"], 60) == []
            yield lab, stop
    finally:
        stop.set()
        thread.join()


def spacing_s(lives):
    return np.diff([live.start for live in lives]).mean() / RATE


@pytest.mark.slow
def test_a_slow_host_gets_its_time_and_costs_none_once_it_has_left(tmp_path, monkeypatch):
    with lab_with(lambda _: 0.02, tmp_path, monkeypatch) as (lab, stop):
        lives = rounds_sent(lab)
        _, rounds = run_trial(lab, frames=260, on_round=lambda r: r.sequence == 130 and stop.set())
    assert all(result.acknowledged == ["far", "near"] for result in rounds[70:130])
    assert 0.02 < spacing_s(lives[70:130]) < 0.05
    assert spacing_s(lives[-40:]) < 0.005


@pytest.mark.slow
def test_a_freeze_costs_the_acks_that_were_due_in_it_and_little_more(tmp_path, monkeypatch):
    with lab_with(lambda n: 0.3 if n == 60 else 0.003, tmp_path, monkeypatch) as (lab, _):
        lives = rounds_sent(lab)
        trial, rounds = run_trial(lab, frames=500)
    late_s = [live.start / RATE for live, r in zip(lives, rounds, strict=True) if r.silent]
    assert (trial.nodes["far"].lost.keys(), trial.summary.false_acks) == ({"late"}, 0)
    assert 0.2 < np.ptp(late_s) < 1
    assert spacing_s(lives[-50:]) < 1.1 * spacing_s(lives[20:50])
