"""What our own protocols do about lost frames and wrong verdicts, which needs no whole lab."""

import base64
from dataclasses import replace

import numpy as np
import pytest

import testbed
from testbed.fast.lab import FastLab, FastTransceiver
from testbed.models.requests import SendRequest
from tests.support.labs import configure, run_trial, sim_lab
from tests.support.modulator import noise


def send(data, inbox, content, **options):
    """Unlike `simulate`, it has the nodes write their copies."""
    lab, encoded = FastLab(configure(data), False, inbox), base64.b64encode(content).decode()
    return run_trial(lab, SendRequest, name="data.bin", content=encoded, **options)[0]


@pytest.mark.parametrize("during", ["the chunks", "the last questions"])
def test_send_rides_out_interference_for_longer_than_it_waits_for_silence(
    during, tmp_path, rng, monkeypatch
):
    """A jammer is put into the basestation's windows for 4 s of air."""
    content, receive, chunks, ends = rng.bytes(3000), FastTransceiver.receive, [], []

    def jammed(transceiver, live):
        reception, is_chunk = receive(transceiver, live), len(live.frame.payload) >= 100
        chunks.append(is_chunk)
        # The rounds that set the levels, before the first chunk, are as short as a question.
        if any(chunks) and is_chunk == (during == "the chunks"):
            ends.append(live.start + 4e6)
        if ends and live.start <= ends[0]:
            clean = reception.acks
            jam = noise(rng, len(clean.samples), 0.15).astype(np.complex64)
            reception.acks = replace(clean, samples=clean.samples + jam)
        return reception

    monkeypatch.setattr(FastTransceiver, "receive", jammed)
    trial = send(sim_lab(1, air={"turnaround": 0.012}), tmp_path, content, pipeline=False)
    assert (trial.outcome["delivered"], trial.summary.uncertain > 100) == (["n1"], True)
    assert (tmp_path / "n1/data.bin").read_bytes() == content


def test_a_false_ack_costs_a_second_pass_and_not_the_file(tmp_path, rng):
    content = rng.bytes(20_000)
    trial = send(sim_lab([{"frame_loss": 0.5}]), tmp_path, content, false_ack_probability=0.03)
    assert trial.summary.false_acks > 0
    assert (tmp_path / "n1/data.bin").read_bytes() == content


@pytest.mark.parametrize("feedback", ["poll", "block", "nack"])
def test_a_deaf_node_is_given_up_on_and_several_blocks_reach_a_very_lossy_one(feedback):
    lab = sim_lab([{"frame_loss": 0.4}, {"frame_loss": 1}])
    options = {"content": bytes(70_000), "feedback": feedback}
    result = testbed.simulate("send", options, lab=lab, seed=1, code="walsh")
    outcome = result.outcome
    assert (outcome["delivered"], outcome["gave_up"], outcome["goodput_bps"]) == (["n1"], ["n2"], 0)
    assert "For n2, the node does not hear" in result.notes[1]


def test_the_relays_audit_counts_errors_when_there_are_some():
    sim = {"snr_db": 25, "allan_deviation": 5e-8}
    result = testbed.simulate("relay", {"bits": 5000}, nodes=2, sim=sim, seed=1)
    assert result.outcome["bit_errors"]["n1"] > 0


def test_a_level_that_the_nodes_do_not_keep_gets_a_note():
    class Once:
        def answer(self, frame):
            return testbed.Reply()

        def run(self, air):
            air.round(b"", 8)

    def notes(**more):
        return str(testbed.simulate(Once, nodes=3, seed=1, **more).notes)

    assert "add --no-power-control" in notes(level_db=-20)
    assert "n1, n2 and n3 could not go up by --level-db 10" in notes(level_db=10)
    assert "--level-db" not in notes(level_db=-20, power_control=False)
