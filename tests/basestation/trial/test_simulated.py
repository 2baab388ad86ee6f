"""Whole trials: agent processes, ZeroMQ, and IQ samples on the simulated air."""

import os
import signal
import time
from itertools import combinations

import numpy as np
import pytest

from testbed.runtime.wire import Listener
from testbed.sim.frontend import NOISE_RMS
from testbed.trial.tally import score_round
from tests.support.labs import bring_up, eventually, run_trial, sim_lab
from tests.support.marks import slow
from tests.support.taps import agent_pid, rounds_sent
from tests.support.truth import Truth


def spread(count, **common):
    """Nodes over the whole range of clock errors and SNRs, at up to 15 m."""
    ppms, snrs = np.linspace(-25, 25, count), np.roll(np.linspace(18, 28, count), count // 2)
    return [
        {"ppm": float(ppm), "snr_db": float(snr), "distance": 15 - index % 8} | common
        for index, (ppm, snr) in enumerate(zip(ppms, snrs, strict=True))
    ]


def inexact(rounds):
    return sum(not score_round(result).exact for result in rounds)


def hold_inexact(target, trial, short, full=1000):
    """At most 1 % of the rounds that `trial(frames, seed)` gives. 600 right ones decide that."""
    seeds = iter(range(1, full))

    def sample(frames):
        return {"inexact": inexact(trial(frames, next(seeds)))}

    target.run(sample, short, full, step=600, inexact=("rounds", 0.01))


@pytest.mark.criterion
@pytest.mark.parametrize(
    ("count", "short"),
    [(7, 60), *(pytest.param(*c, marks=pytest.mark.slow) for c in ((2, 60), (15, 6)))],
)
def test_free_running_radios_with_lost_frames(count, short, target):
    def checked(frames, seed):
        truth = Truth(lab)
        trial, rounds = run_trial(lab, frames=frames, seed=seed)
        assert trial.summary.exact == frames - inexact(rounds)
        decisions = count * frames
        assert len(truth.acks) == sum(len(result.replied) for result in rounds)
        assert len(truth.acks) == pytest.approx(0.7 * decisions, abs=4 * np.sqrt(0.21 * decisions))
        rms = np.sqrt(np.mean(truth.timing_errors_symbols() ** 2))
        target.record("timing RMS in symbols", round(rms, 4))
        assert rms < 0.05
        return rounds

    with bring_up(sim_lab(spread(count, frame_loss=0.3), air={"turnaround": 0.08})) as lab:
        hold_inexact(target, checked, short)


@pytest.mark.criterion
def test_nobody_replies(target):
    def checked(frames, seed):
        trial, rounds = run_trial(lab, frames=frames, seed=seed)
        assert not any(result.replied or result.uncertain for result in rounds)
        assert (trial.summary.due, trial.summary.delivered) == (7 * frames, 0)
        return rounds

    with bring_up(sim_lab(spread(7, frame_loss=1), air={"turnaround": 0.08})) as lab:
        hold_inexact(target, checked, 60)


@pytest.mark.parametrize("count", [3, *slow(4, 7)])
def test_majority_is_exact_for_every_subset_on_the_ideal_channel(count):
    with bring_up(sim_lab([{"ideal": True}] * count)) as lab:
        names = list(lab.config.nodes)
        subsets = [list(c) for size in range(count + 1) for c in combinations(names, size)]
        for subset in subsets:
            mute = [name for name in names if name not in subset]
            _, (result,) = run_trial(lab, frames=1, mute=mute, decoder="majority")
            assert (result.acknowledged, result.replied, result.uncertain) == (subset, subset, [])


@pytest.mark.criterion
def test_majority_fails_on_free_running_radios(target):
    with bring_up(sim_lab(spread(7, frame_loss=0.3))) as lab:
        trial, _ = run_trial(lab, frames=target.size(30, 1000), decoder="majority")
    summary = trial.summary
    target.record("inexact", f"{summary.frames - summary.exact} of {summary.frames}")
    target.record("false and missed", (summary.false_acks, summary.missed_acks))
    assert summary.exact < summary.frames / 2
    assert summary.false_acks > 0


def test_timing_comes_from_the_air_and_the_seed_fixes_the_result(monkeypatch):
    def observe(origins, seed=5, apart=False):
        sims = [
            s | {"clock_origin": o} for s, o in zip(spread(3, frame_loss=0.2), origins, strict=True)
        ]
        with bring_up(sim_lab(sims), apart=apart) as lab:
            truth = Truth(lab)
            _, rounds = run_trial(lab, frames=8, seed=seed)
            assert run_trial(lab, frames=8, seed=seed)[1] == rounds
        return rounds, sorted((b.start, b.sender, b.samples.tobytes()) for b in truth.bursts)

    reference = observe([0, 0, 0])
    assert sum(len(result.acknowledged) for result in reference[0]) > 12
    assert observe([1e9, 0.123456, 86_400]) == reference
    assert observe([0, 0, 0], seed=6) != reference

    send, rng = Listener.send, np.random.default_rng(0)

    def slowly(self, peer, parts):
        time.sleep(0.04 * rng.random() ** 4)
        return send(self, peer, parts)

    monkeypatch.setattr(Listener, "send", slowly)
    assert observe([0, 0, 0], apart=True) == reference


def test_identifiers_come_from_the_frame():
    with bring_up(sim_lab(20)) as lab:
        trial, rounds = run_trial(lab, frames=3, receivers=["n19", "N2", "n11"], mute=["n2"])
    assert (trial.code, trial.receivers) == ("collision", ["n19", "n2", "n11"])
    assert [(r.acknowledged, r.silent) for r in rounds] == [(["n19", "n11"], {"n2": "muted"})] * 3


@pytest.mark.criterion
def test_64_nodes(target):
    with bring_up(sim_lab(64, sim={"frame_loss": 0.3})) as lab:
        trial, rounds = run_trial(lab, frames=target.size(4, 300))
    assert trial.code == "walsh"
    assert all(25 < len(result.replied) < 60 for result in rounds)
    target.at_most("inexact", inexact(rounds), len(rounds), 0.01)


@pytest.mark.criterion
@pytest.mark.parametrize("loss", [0.3, *slow(0)])
def test_power_control_brings_14_to_62_db_into_range(loss, target):
    sims = [{"snr_db": snr_db, "frame_loss": loss} for snr_db in range(14, 63, 8)]

    def after_10_rounds(frames, seed):
        trial, rounds = run_trial(lab, frames=10 + frames, seed=seed)
        assert trial.summary.delivered > 0.8 * (1 - loss) * trial.summary.due
        assert trial.summary.false_acks == 0
        return rounds[10:]

    with bring_up(sim_lab(sims, air={"turnaround": 0.08})) as lab:
        hold_inexact(target, after_10_rounds, 30)
        assert inexact(run_trial(lab, frames=10, power_control=False)[1]) > 3


def test_power_control_raises_a_weak_node_only_within_its_limit():
    lab = sim_lab([{"snr_db": 11}] * 3)
    for name, limit_db in (("n2", 3), ("n3", 20)):
        lab["nodes"][name]["radio"] = {"driver": "sim", "max_tx_gain_db": limit_db}
    with bring_up(lab) as up:
        trial, _ = run_trial(up, frames=40)
    assert [node.snr_db for node in trial.nodes.values()] == pytest.approx([11, 14, 18], abs=1)


@pytest.mark.criterion
@pytest.mark.parametrize("kind", ["lab", *slow("bursts", "tone")])
def test_interference_on_the_air_invents_no_acks(kind, target):
    """Real ACKs must be read through it. A decoder that accepted none would invent none either."""
    heard_by = "all" if kind == "lab" else "basestation"
    source = {"kind": kind, "inr_db": 30, "offset": 7e3, "period": 0.005, "heard_by": heard_by}
    count = target.size(4, 10)
    with bring_up(sim_lab(count, sim={"interference": [source], "snr_db": 28})) as lab:
        mute, lives = list(lab.config.nodes)[2:], rounds_sent(lab)
        trial, rounds = run_trial(lab, frames=target.size(50, 2500), mute=mute, payload_bytes=0)
    silent = sum(count - len(r.replied) for r in rounds if r.reason in (None, "interference"))
    target.at_most("false", trial.summary.false_acks, silent, 1e-4)
    sent = sum(len(result.replied) for result in rounds)
    target.record("delivered", f"{trial.summary.delivered} of {sent} sent, {trial.summary.due} due")
    assert trial.summary.delivered > 0.9 * sent > 0.1 * trial.summary.due
    assert max(live.capture.samples[:32].std() for live in lives) > 5 * NOISE_RMS


def test_fixed_delays_are_calibrated_over_the_air():
    sims = [{"pipeline_delay": delay} for delay in (0, 47.3e-6, 400e-6)]
    with bring_up(sim_lab(sims, basestation={"sim": {"pipeline_delay": 120e-6}})) as lab:
        trial, rounds = run_trial(lab, frames=20)
    assert (trial.summary.delivered, inexact(rounds), trial.summary.calibration_rounds) == (
        60,
        0,
        3,
    )
    assert all(node.timing_error_symbols < 0.03 for node in trial.nodes.values())


def test_a_turnaround_too_short_means_silence_and_says_so():
    with bring_up(sim_lab(2, air={"turnaround": 0.003})) as lab:
        trial, rounds = run_trial(lab, frames=3)
    assert [(r.acknowledged, r.silent) for r in rounds] == [([], {"n1": "late", "n2": "late"})] * 3
    assert (trial.summary.exact, "Raise air.turnaround" in trial.notes[0]) == (0, True)


def test_every_transmitter_keeps_to_the_duty_cycle():
    with bring_up(sim_lab(2, air={"max_duty_cycle": 0.05})) as lab:
        truth = Truth(lab)
        trial, rounds = run_trial(lab, frames=12, ack_symbols=1500)
    assert all(result.acknowledged == ["n1", "n2"] for result in rounds)
    for name in ("basestation", "n1"):
        on_s = sum(len(b.samples) for b in truth.bursts if b.sender == name) / 1e6
        assert on_s < 0.05 * (trial.summary.air_seconds + 0.1) + 0.007


def test_frames_are_sent_during_the_turnaround():
    with bring_up(sim_lab(2, air={"turnaround": 0.08})) as lab:
        trial, rounds = run_trial(lab, frames=200)
    share = 200 * (129 + 8 * (28 + 4 + 64 + 4) + 129) / 250e3 / trial.summary.air_seconds
    assert (trial.summary.delivered, inexact(rounds)) == (400, 0)
    assert share > 0.7


def test_a_killed_agent_is_unknown_and_the_trial_goes_on():
    with bring_up(sim_lab(3), apart=True) as lab:

        def kill(result):
            if result.sequence == 5:
                os.kill(agent_pid("n2"), signal.SIGKILL)

        trial, rounds = run_trial(lab, frames=40, on_round=kill)
        lab.agents.deaths += 100  # However many there have been, the lab carries on.
        eventually(lambda: not lab.wait_for(["n2"]))
    assert (trial.state, trial.summary.false_acks, trial.summary.missed_acks) == ("done", 0, 0)
    assert {"n1", "n3"} <= set(rounds[-1].acknowledged)
    assert trial.nodes["n2"].unknown == sum("n2" in result.unknown for result in rounds) > 0
    assert any("n2 was off the control plane" in note for note in trial.notes)


TONE = {"kind": "tone", "inr_db": 45, "offset": 37e3}
FAR = [{"distance": metres} for metres in np.linspace(100, 2000, 7).tolist()]


@pytest.mark.criterion
@pytest.mark.parametrize(
    "source", [TONE, {"kind": "neighbour", "inr_db": 52}], ids=lambda s: s["kind"]
)
def test_a_lab_works_beside_a_much_stronger_signal_that_all_hear(source, target):
    seeds = iter(range(1, 1000))

    def sample(frames):
        summary = run_trial(lab, frames=frames, seed=next(seeds))[0].summary
        return {"due": summary.due, "undelivered": summary.due - summary.delivered}

    with bring_up(sim_lab(7, sim={"snr_db": 25, "interference": [source]})) as lab:
        target.run(sample, 25, 1000, step=200, undelivered=("due", 0.01))


@pytest.mark.criterion
@pytest.mark.parametrize(("environment", "sims"), [("indoor", 7), ("campus", FAR)])
def test_a_lab_under_multipath(environment, sims, target):
    """Each seed is another set of places."""
    with bring_up(sim_lab(sims, sim={"environment": environment})) as lab:
        seeds = range(target.size(1, 10))
        summaries = [run_trial(lab, frames=target.size(20, 100), seed=s)[0].summary for s in seeds]
    due, delivered, missed, false = (
        sum(getattr(summary, key) for summary in summaries)
        for key in ("due", "delivered", "missed_acks", "false_acks")
    )
    target.record("undelivered", f"{due - delivered} of {due}")
    target.at_most("missed", missed, delivered + missed, 0.01)
    assert (delivered > 0.8 * due, false) == (True, 0)


def test_a_path_of_3_km_is_calibrated_out():
    with bring_up(sim_lab([{"distance": "3 km"}, {"distance": 2}])) as lab:
        trial, _ = run_trial(lab, frames=10)
    assert (trial.summary.delivered, trial.nodes["n1"].timing_error_symbols < 0.05) == (20, True)
