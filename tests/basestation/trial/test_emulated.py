"""Whole trials through the real drivers, on emulated boards."""

import os
import signal
from itertools import pairwise, product
from pathlib import Path

import pytest

from basestation.lab.lab import Lab
from testbed.config.lab import Mode
from testbed.config.loading import load_lab
from tests.support.labs import PLUTO, USRP, board_lab, bring_up, eventually, run_trial
from tests.support.marks import slow
from tests.support.taps import agent_pid, rounds_sent

uhd = pytest.mark.uhd


def every_victim(quick):
    """Each board in each role. All but the `quick` ones are marked slow."""
    cases = []
    for radio, victim in product((PLUTO, USRP), ("n1", "basestation")):
        name = f"{radio['driver']}-{victim}"
        marks = [uhd] * (radio is USRP) + [pytest.mark.slow] * (name not in quick)
        cases.append(pytest.param(radio, victim, id=name, marks=marks))
    return pytest.mark.parametrize(("radio", "victim"), cases)


@pytest.mark.parametrize(
    ("station", "radios"),
    [
        pytest.param(PLUTO, [PLUTO] * 4, id="plutos", marks=pytest.mark.slow),
        pytest.param(USRP, [USRP] * 4, id="usrps", marks=uhd),
        pytest.param(USRP, [PLUTO, PLUTO, USRP, USRP], id="mixed", marks=uhd),
    ],
)
def test_four_nodes(station, radios):
    ppms = {"n1": 25, "n2": -25} if radios[0] is PLUTO else {}
    sims = {f"n{i}": {"frame_loss": 0.1, "ppm": ppms.get(f"n{i}")} for i in range(1, 5)}
    with bring_up(board_lab(station, radios, sims, turnaround=0.08), Mode.EMULATE) as lab:
        trial, _ = run_trial(lab, frames=100)
    assert (trial.radios, trial.simulated, trial.summary.faults) == ("emulated", True, {})
    assert trial.summary.exact >= 99
    for node in trial.nodes.values():
        assert node.acknowledged > 75
        assert node.timing_error_symbols < 0.1
    assert not any(board.transmitter_on for board in lab.bench.boards.values())


FAULTS = {
    "pluto": {"underflow": "slip", "overflow": "slip", "late": "slip", "unplug": "unplugged"},
    "uhd": {"underflow": "slip", "overflow": "gap", "late": "late", "unplug": "unplugged"},
}


@every_victim(quick=("pluto-n1", "uhd-basestation"))
def test_faults_cause_no_false_ack_and_heal_within_a_second(radio, victim, monkeypatch):
    """The other radios are simulated ones, so that a trial is quick enough for all four faults.

    A board is opened again on the wall clock, so its second counts from when it is back on the air.
    """
    kinds, sim = FAULTS[radio["driver"]], {"driver": "sim"}
    starts = [0.5 + 1.3 * number for number in range(4)]
    faults = [{"kind": k, "at": at, "duration": 0.1} for k, at in zip(kinds, starts, strict=True)]
    station, node = (sim, radio) if victim == "n1" else (radio, sim)
    air = {"sample_rate": 1e6, "turnaround": 0.1 if radio is PLUTO else 0.02}
    data = board_lab(station, [node, sim], {victim: {"faults": faults}}, **air)
    seen = []
    with bring_up(data, Mode.EMULATE) as lab:
        began_s, attach, joined_s = lab.air.now_s, lab.air.attach, []

        def join(*arguments):
            joined_s.append(lab.air.now_s - began_s)
            return attach(*arguments)

        monkeypatch.setattr(lab.air, "attach", join)
        trial, _ = run_trial(
            lab,
            frames=55 if radio is PLUTO else 170,
            mute=["n2"],
            pipeline=False,
            on_round=lambda result: seen.append((lab.air.now_s - began_s, result)),
        )
        back_s = joined_s[-1]
    assert (trial.state, trial.summary.false_acks) == ("done", 0)
    for start, cause in zip(starts, kinds.values(), strict=True):
        over = back_s if cause == "unplugged" else start + 0.1
        during = [result for at, result in seen if start < at < over + 1.2]
        assert (victim, cause) in {(f.radio, f.kind) for result in during for f in result.faults}
        healed = [result for at, result in seen if over < at < over + 1][-1]
        assert (healed.acknowledged, healed.replied, healed.uncertain) == (["n1"], ["n1"], [])
    assert not lab.bench.boards[victim].transmitter_on


@pytest.mark.slow
def test_markers_keep_clear_of_frames_and_acks():
    with bring_up(board_lab(PLUTO, [PLUTO]), Mode.EMULATE) as lab:
        trial, rounds = run_trial(lab, frames=200)
    assert trial.summary.air_seconds > 1
    for result in rounds:
        assert (result.acknowledged, result.reason) == (["n1"], None)
        assert result.nodes["n1"].snr_db == pytest.approx(trial.nodes["n1"].snr_db, abs=1.5)


@pytest.mark.slow
def test_calibration_reports_gains_that_are_wrong():
    sims = {"n1": {"snr_db": 70}, "n2": {"snr_db": 10.5}, "n3": {"snr_db": -20}}
    with bring_up(board_lab(PLUTO, [{"driver": "sim"}] * 3, sims), Mode.EMULATE) as lab:
        trial, rounds = run_trial(lab, frames=2)
    for expected in ("n1 clips", "n2 has only 1", "n3 did not answer"):
        assert any(note.startswith(expected) for note in trial.notes)
    assert "n3" not in rounds[-1].replied


@pytest.mark.parametrize("cause", ["signal", "basestation lost"])
def test_a_nodes_transmitter_goes_off(cause):
    with bring_up(board_lab({"driver": "sim"}, [PLUTO]), Mode.EMULATE) as lab:
        board = lab.bench.boards["n1"]
        assert board.transmitter_on
        if cause == "signal":
            os.kill(agent_pid("n1"), signal.SIGTERM)
        else:
            lab.hub._stopping = True  # It falls silent, as if its host had lost power.
        eventually(lambda: lab.idle() or not board.transmitter_on)


@pytest.mark.hardware
def test_a_trial_on_physical_boards(request):
    with Lab(
        load_lab(Path(request.config.getoption("--hardware"))), data=Path("testbed-data")
    ) as lab:
        assert lab.wait_for(list(lab.config.nodes)) == []
        trial, _ = run_trial(lab, frames=100)
    assert trial.summary.exact >= 99
    for node in trial.nodes.values():
        assert node.acknowledged >= 90
        assert node.timing_error_symbols < 0.1


def stalled_trial(radio, victim, sim, **options):
    """Returns the trial, and each round with the time of its frame from the trial's start."""
    with bring_up(board_lab(radio, [radio], {victim: sim}, sample_rate=500e3), Mode.EMULATE) as lab:
        lives, began = rounds_sent(lab), eventually(lambda: lab.radio.read().stop)
        trial, rounds = run_trial(lab, **options)
    starts = [live.start for live in lives if live.frame.payload]
    return trial, [((starts[r.sequence] - began) / 500e3, r) for r in rounds]


@every_victim(quick=("uhd-n1",))
def test_after_a_freeze_rounds_are_right_within_a_second_and_at_full_pace(radio, victim):
    freeze = {"faults": [{"kind": "stall", "at": 2.0, "duration": 0.3}]}
    trial, timed = stalled_trial(radio, victim, freeze, frames=430)
    assert (trial.summary.false_acks, trial.summary.missed_acks) == (0, 0)
    assert trial.summary.faults.get("slip", 0) <= 1
    assert any(not result.acknowledged for at, result in timed if 1.8 < at < 2.4) or any(
        later[0] - earlier[0] > 0.15 for earlier, later in pairwise(timed) if earlier[0] > 1.8
    ), "the freeze must have had some effect"
    after = [(at, result) for at, result in timed if at > 3.3]
    assert all(result.acknowledged == result.replied == ["n1"] for _, result in after)
    # A round takes 8.8 ms of air, and a Pluto's slots a tenth of the time.
    assert sum(at < 4.3 for at, _ in after) > 0.8 / 8.8e-3


@pytest.mark.parametrize("victim", ["basestation", *slow("n1")])
@pytest.mark.slow
def test_a_slip_that_no_flag_shows_is_not_scored_as_missed(victim):
    slip = {
        "dead_underflow_flag": True,
        "faults": [{"kind": "underflow", "at": 1.8, "duration": 2e-3}],
    }
    trial, timed = stalled_trial(PLUTO, victim, slip, frames=220)
    assert (trial.summary.false_acks, trial.summary.missed_acks) == (0, 0)
    assert trial.summary.faults == {"slip": 1}
    assert trial.nodes["n1"].unknown > 5
    assert timed[-1][1].acknowledged == timed[-1][1].replied == ["n1"]


@pytest.mark.slow
def test_power_control_raises_a_boards_gain_between_rounds():
    radio = PLUTO | {"max_tx_gain_db": -15}
    with bring_up(board_lab(PLUTO, [radio], {"n1": {"snr_db": 12}}), Mode.EMULATE) as lab:
        _, rounds = run_trial(lab, frames=40)
    assert [r.nodes["n1"].snr_db for r in rounds] == pytest.approx([18] * 40, abs=2)


@pytest.mark.parametrize(
    "radio", [pytest.param(PLUTO, id="pluto"), pytest.param(USRP, id="uhd", marks=uhd)]
)
@pytest.mark.slow
def test_long_frames_take_a_longer_turnaround_and_say_so(radio):
    with bring_up(board_lab(radio, [radio]), Mode.EMULATE) as lab:
        trial, _ = run_trial(lab, frames=5, payload_bytes=4096)
    assert (trial.nodes["n1"].acknowledged, trial.summary.faults) == (5, {})
    assert any(note.startswith("Rounds this long took a turnaround of") for note in trial.notes)


@pytest.mark.slow
def test_a_neighbours_louder_marker_is_no_slip():
    with bring_up(board_lab(PLUTO, [PLUTO], {"n1": {"snr_db": 48}}), Mode.EMULATE) as lab:
        trial, rounds = run_trial(lab, frames=120, power_control=False)
    # A first marker that is drowned leaves the timing unknown, and is sent again before round 0.
    assert (trial.summary.delivered, [r for r in rounds[1:] if r.faults]) == (120, [])
