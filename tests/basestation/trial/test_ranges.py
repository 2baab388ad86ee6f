"""Frames with a range on whole labs: as right as lists, and never with another trial's settings."""

import os
import signal

import numpy as np
import pytest

from testbed.config.lab import Mode
from testbed.steering import addressing, ledger, soundings
from testbed.trial.tally import score_round
from tests.support.labs import PLUTO, USRP, board_lab, bring_up, eventually, run_trial, sim_lab
from tests.support.taps import agent_pid, rounds_sent

BOARDS = [
    pytest.param(PLUTO, id="plutos", marks=pytest.mark.slow),
    pytest.param(USRP, id="usrps", marks=pytest.mark.uhd),
]


@pytest.fixture
def little_room(monkeypatch):
    """One correction a frame, so that a few nodes must rely on what they hold."""
    monkeypatch.setattr(ledger, "IN_TURN", 1)
    monkeypatch.setattr(ledger, "CHANGED", 0)


@pytest.mark.slow
@pytest.mark.criterion
@pytest.mark.parametrize(("count", "short", "full"), [(64, 4, 100), (255, 2, 30)])
def test_as_many_rounds_are_exact_as_with_lists(count, short, full, target):
    """Every node has a level to hold, and half are muted at random. No false ACK is likely."""
    frames, exact, frame_ms = target.size(short, full), {}, {}
    settings = {"payload_bytes": 0, "reply_probability": 0.5, "false_ack_probability": 1e-8}
    settings |= {"level_db": -1}
    with bring_up(sim_lab(count)) as lab:
        lives = rounds_sent(lab)
        for kind in ("list", "range"):
            lives.clear()
            trial, rounds = run_trial(lab, frames=frames, addressing=kind, **settings)
            assert {result.addressing for result in rounds} == {kind}
            assert trial.summary.delivered > 0.4 * count * frames
            exact[kind] = trial.summary.exact
            frame_ms[kind] = np.mean([live.frame_symbols for live in lives if live.names]) / 250
            target.record(f"inexact with a {kind}", f"{frames - exact[kind]} of {frames}")
            target.record(f"frame with a {kind}", f"{frame_ms[kind]:.1f} ms")
    assert exact["range"] >= exact["list"] >= 0.9 * frames
    assert frame_ms["range"] <= 4 < frame_ms["list"]


@pytest.mark.parametrize("radio", [None, *BOARDS])
def test_a_rerun_with_the_same_seed_never_gets_the_last_trials_corrections(
    radio, little_room, monkeypatch
):
    """The second trial's briefings are all lost, and on simulated radios a third of all frames."""
    lossy = {"frame_loss": 1 / 3, "snr_db": 30}
    data, mode = sim_lab([lossy | {"pipeline_delay": 1e-5 * n} for n in range(3)]), Mode.AS_WRITTEN
    if radio:
        sims = {f"n{number}": {"snr_db": 30} for number in (1, 2, 3)}
        data, mode = board_lab(radio, [radio] * 3, sims, turnaround=0.08), Mode.EMULATE
    settings = {"addressing": "range", "power_control": False, "frames": 30}
    with bring_up(data, mode) as lab:
        loud, _ = run_trial(lab, level_db=-1, **settings)
        whole = addressing.Addressed
        monkeypatch.setattr(addressing, "Addressed", lambda frame, _=(): whole(frame))
        trial, rounds = run_trial(lab, level_db=-13, **settings)
    assert sum(node.lost.get("no_corrections", 0) for node in trial.nodes.values()) > 0
    assert any("for want of its corrections" in note for note in trial.notes)
    assert (trial.summary.false_acks, trial.summary.missed_acks) == (0, 0)
    for name, node in trial.nodes.items():
        levels_db = [result.nodes[name].snr_db for result in rounds if name in result.nodes]
        assert max(levels_db) < loud.nodes[name].snr_db - 6
        assert node.timing_error_symbols < 0.1


@pytest.mark.parametrize("when", ["before the trial", "during it"])
@pytest.mark.slow
def test_a_node_that_restarts_is_silent_until_its_turn_and_then_on_time(
    when, little_room, monkeypatch
):
    """One that joins late must be sounded first. It gets thirty tries in this short trial."""
    monkeypatch.setattr(soundings, "_INTERVAL_S", 0.05)
    sims = [{"frame_loss": 1 / 3, "pipeline_delay": 4e-5 * number} for number in range(1, 5)]
    seen = []
    with bring_up(sim_lab(sims), apart=True) as lab:

        def restart(result):
            seen.append(result)
            if len(seen) == 10 and when == "during it":
                os.kill(agent_pid("n2"), signal.SIGKILL)
            if len(seen) == 40:  # Simulated time would not wait for the new agent.
                eventually(lambda: not lab.wait_for(["n2"]))

        if when == "before the trial":
            os.kill(agent_pid("n2"), signal.SIGKILL)
        trial, rounds = run_trial(lab, frames=400, addressing="range", on_round=restart)
    assert any("n2" in result.unknown for result in rounds)
    assert sum("n2" in result.acknowledged for result in rounds[-60:]) > 25
    for result in rounds:
        judged = score_round(result)
        assert not judged.false_acks | judged.missed_acks
        assert all(abs(ack.timing_error_symbols) < 0.1 for ack in result.nodes.values())
    assert trial.state == "done"


@pytest.mark.parametrize("radio", BOARDS)
def test_boards_deliver_as_they_do_with_lists(radio, little_room):
    sims = {
        f"n{number}": {"snr_db": 16 + 8 * number, "distance": 600 * number + 900}
        for number in (1, 2, 3)
    }
    with bring_up(board_lab(radio, [radio] * 3, sims, turnaround=0.08), Mode.EMULATE) as lab:
        lives = rounds_sent(lab)
        listed, _ = run_trial(lab, frames=40, addressing="list")
        ranged, _ = run_trial(lab, frames=40, addressing="range")
    *_, last = (live.frame for live in lives if live.names)
    assert len(last.standing.entries) == 1
    assert min(told.advance_symbols for told in last.receivers) > 1
    assert ranged.summary.delivered >= listed.summary.delivered - 1 >= 117
    assert all(node.timing_error_symbols < 0.1 for node in ranged.nodes.values())
