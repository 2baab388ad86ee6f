"""How the sender comes to know that everyone has a file, on the fast lab."""

import numpy as np
import pytest

import testbed
from testbed.experiments.baselines import BlockAck
from testbed.experiments.send import Send, _are_convincing
from testbed.fast.lab import FastTransceiver
from tests.support.labs import cli, sim_lab, write_lab

KINDS = ("collision", "poll", "block", "nack")
SYMBOL_RATE, TURNAROUND_S = 250e3, 0.02


@pytest.fixture
def sent(monkeypatch):
    """The counted rounds, as they are sent."""
    lives, send = [], FastTransceiver.send

    def note(transceiver, live, *more):
        if live.sessions:
            lives.append(live)
        return send(transceiver, live, *more)

    monkeypatch.setattr(FastTransceiver, "send", note)
    return lives


def send(kind, lab, size=100, **settings):
    options = {"content": np.random.default_rng(0).bytes(size), "feedback": kind}
    return testbed.simulate("send", options, lab=lab, **{"seed": 1} | settings).outcome


@pytest.mark.parametrize(("kind", "questions"), [("collision", 3), ("block", 1)])
def test_a_short_message_is_confirmed_within_one_turnaround_of_its_frames(kind, questions, sent):
    outcome = send(kind, sim_lab(4), code="walsh")
    needed = sent[: 1 + questions]
    symbols = sum(live.frame_symbols + 16 for live in needed) + needed[-1].answer_symbols
    assert outcome["confirmed_s"] == pytest.approx(symbols / SYMBOL_RATE + TURNAROUND_S, abs=1e-3)
    assert outcome["data_frames"] == 1


def test_the_baselines_do_not_differ_for_one_chunk():
    outcomes = [send(kind, sim_lab(5, sim={"frame_loss": 0.4})) for kind in KINDS[1:]]
    assert outcomes[0]["data_frames"] > 1
    assert outcomes[0] == outcomes[1] == outcomes[2]


@pytest.mark.parametrize("kind", KINDS)
def test_the_sender_knows_only_after_the_last_copy_is_complete(kind):
    outcome = send(kind, sim_lab(3, sim={"frame_loss": 0.3}), size=2000)
    assert outcome["confirmed_s"] > max(outcome["completed_s"].values()) + TURNAROUND_S


@pytest.mark.parametrize("kind", ["collision", "nack"])
def test_false_acks_confirm_no_deaf_node_and_there_is_then_no_time(kind):
    outcome = send(kind, sim_lab([{}, {"frame_loss": 1}]), false_ack_probability=0.1)
    assert (outcome["delivered"], outcome["gave_up"], outcome["refuted"]) == (["n1"], ["n2"], [])
    assert outcome["confirmed_s"] is None


@pytest.mark.parametrize("kind", [Send, BlockAck])
def test_no_kind_asks_more_often_than_its_certainty_needs(kind):
    """One in 1e9, over 100 questions. Noise gives a turn's 21 bits, in either sign, 1 in 2^20."""
    false_yes, needed = (1e-5, 3) if kind is Send else (1e-5 / 2**20, 1)
    assert (kind()._false_yes, kind()._times_to_ask(64)) == (pytest.approx(false_yes), needed)
    assert not _are_convincing(needed - 1, 100, false_yes)
    assert not _are_convincing(needed, 10_000, false_yes)


@pytest.mark.parametrize("kind", ["collision", "block"])
def test_many_receivers_are_asked_at_once_and_then_only_those_who_are_left(kind, sent):
    """With the default code, which by itself would give 15 receivers an ACK of 6,435 symbols."""
    outcome = send(kind, sim_lab(40, sim={"frame_loss": 0.2}))
    asked = [live for live in sent if live.names]
    assert len(outcome["delivered"]) == len(asked[0].names) == 40
    assert (asked[0].addressing, len(asked) < 40, len(asked[-1].names) < 8) == ("range", True, True)
    assert {live.frame.code for live in asked} == {"walsh"}


@pytest.mark.parametrize("size", [100, 2000])
def test_a_link_that_is_too_weak_for_a_plain_turn_is_found_by_asking_it_alone(size):
    lab = sim_lab([{"snr_db": 25}, {"snr_db": 25}, {"snr_db": -3, "frame_loss": 0.3}])
    outcome = send("nack", lab, size, frame_code="robust", ack_symbols=256, code="walsh")
    assert outcome["delivered"] == ["n1", "n2", "n3"]


def test_longer_repairs_for_many_receivers_leave_no_place_out(sent):
    send("collision", sim_lab(64, sim={"frame_loss": 0.1}), size=32_000)
    repairs = sent[63:73]  # The first of them follows 63 fresh chunks, which had a grid.
    assert len({live.frame_symbols for live in repairs}) > 1
    assert np.diff([live.start for live in repairs]).max() < 4 * 1.2 * repairs[0].frame_symbols


@pytest.mark.parametrize("kind", ["collision", "block"])
def test_no_kind_is_timed_with_the_first_corrections(kind, sent):
    """Nodes this strong are all turned down."""
    send(kind, sim_lab(24, sim={"snr_db": 40}), code="walsh")
    assert sent[0].briefings
    assert not any(live.briefings for live in sent[1:])


def test_the_command_shows_the_time(tmp_path):
    write_lab(tmp_path, sim_lab(2))
    (tmp_path / "note").write_text("hello")
    printed = " ".join(cli("send", "note", "--fast", cwd=tmp_path).stdout.split())
    assert "The sender knew after 0.04" in printed
