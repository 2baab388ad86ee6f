"""The four kinds of feedback, on labs of lossy nodes."""

import base64

import numpy as np
import pytest

import testbed
from basestation.lab.lab import Lab
from basestation.models import SendRequest
from testbed.experiments import turns
from tests.support.labs import bring_up, configure, run_trial, sim_lab
from tests.support.taps import rounds_sent

KINDS = ("collision", "poll", "block", "nack")
CONTENT = np.random.default_rng(0).bytes(8000)
SYMBOL_RATE = 250e3


def send(lab, kind, content=CONTENT, **options):
    options |= {"name": kind, "content": base64.b64encode(content).decode(), "code": "walsh"}
    return run_trial(lab, SendRequest, feedback=kind, **options)


def test_each_repairs_what_three_nodes_lose(tmp_path):
    config, content = configure(sim_lab(3, sim={"frame_loss": 0.3})), CONTENT[:2000]
    with Lab(config, inbox=tmp_path, share_processes=True) as lab:
        for kind in KINDS:
            outcome = send(lab, kind, content)[0].outcome
            assert outcome["data_frames"] > outcome["chunks"]
            assert [(tmp_path / name / kind).read_bytes() for name in config.nodes] == [content] * 3


@pytest.mark.slow
def test_each_delivers_whole_copies_and_polling_takes_what_its_frames_add_up_to(tmp_path):
    config, outcomes = configure(sim_lab(12, sim={"frame_loss": 0.1})), {}
    with Lab(config, inbox=tmp_path, share_processes=True) as lab:
        lives = rounds_sent(lab)
        for kind in KINDS:
            lives.clear()
            trial, rounds = send(lab, kind)
            outcome = outcomes[kind] = trial.outcome
            assert [(tmp_path / name / kind).read_bytes() for name in config.nodes] == [
                CONTENT
            ] * 12
            assert (outcome["gave_up"], trial.summary.exact) == ([], len(rounds))
            assert outcome["goodput_bps"] == 64_000 / max(outcome["completed_s"].values())
            # No node can have 16 chunks sooner than they take on the air.
            assert min(outcome["completed_s"].values()) > 16 * 512 * 8 / SYMBOL_RATE
            if kind == "poll":
                check_polling(outcome, lives[-len(rounds) :])
    shares = {kind: outcome["feedback_share"] for kind, outcome in outcomes.items()}
    assert shares["poll"] > 2 * max(shares["collision"], shares["block"], shares["nack"]) > 0
    assert outcomes["poll"]["goodput_bps"] < 0.6 * outcomes["block"]["goodput_bps"]


def check_polling(outcome, lives):
    """From the air interface's page: 129 symbols, 32 bytes, 2 for an address and 1 for a level."""
    last = max(n for n, live in enumerate(lives) if not live.names)
    polls = sum(bool(live.names) for live in lives[:last])
    chunk = 129 + 8 * (32 + 4 + 1 + 20 + 512)
    poll = 129 + 8 * (32 + 3 + 4 + 6)
    # A burst has 8 symbols of pulse at each end, and a window 16 of guard.
    calculated_s = (outcome["data_frames"] * (chunk + 16) + polls * (poll + 16 + 160)) / SYMBOL_RATE
    assert polls > 12 * 16
    assert max(outcome["completed_s"].values()) == pytest.approx(calculated_s, rel=0.1)


@pytest.mark.slow
def test_a_weak_node_gets_the_code_that_it_needs_and_a_strong_one_none():
    """At -2 dB a plain bit is wrong once in 8 times."""
    content, options = CONTENT[:3000], {"frame_code": "robust", "ack_symbols": 256, "seed": 1}
    with bring_up(sim_lab([{"snr_db": 25}, {"snr_db": -2, "frame_loss": 0.3}])) as lab:
        lives = rounds_sent(lab)
        for kind in KINDS[1:]:
            lives.clear()
            outcome = send(lab, kind, content, **options)[0].outcome
            assert outcome["delivered"] == ["n1", "n2"]
            assert outcome["data_frames"] > outcome["chunks"]
            copies = {"n1": [], "n2": []}
            for live in (live for live in lives if live.reply_symbols):
                asked, _ = turns._split(live.frame.payload[4:], len(live.names))
                for name, count in zip(live.names, asked, strict=True):
                    copies[name].append(count)
            assert max(copies["n1"]) == 0 < max(copies["n2"])
            assert len(copies["n2"]) < 30


@pytest.mark.criterion
@pytest.mark.slow
@pytest.mark.timeout(1200)
def test_collided_acks_have_the_best_goodput_with_64_lossy_receivers(target):
    """Polling is far behind these. A trial on the whole lab takes half a minute."""
    data, content = sim_lab(64, sim={"frame_loss": 0.1}), np.random.default_rng(0).bytes(32_000)

    def hold(where, run, seeds):
        means = {
            kind: np.mean([run(kind, seed).outcome["goodput_bps"] for seed in range(1, seeds + 1)])
            for kind in ("collision", "block", "nack")
        }
        target.record(f"{where} seeds", str(seeds))
        for kind, mean in means.items():
            target.record(f"{where} {kind}", f"{mean / 1e3:.1f}")
        assert means["collision"] >= max(means.values())
        assert min(means.values()) > 0

    def fast(kind, seed):
        options = {"name": kind, "content": content, "feedback": kind}
        return testbed.simulate("send", options, lab=data, seed=seed, code="walsh")

    hold("fast", fast, target.size(2, 10))
    if target.full:
        with bring_up(data) as lab:
            hold("whole", lambda kind, seed: send(lab, kind, content, seed=seed)[0], 2)
