"""Lists, ranges and calls, as an experiment meets them."""

import numpy as np
import pytest

import testbed
from testbed.fast.lab import FastLab
from testbed.link.memory import Memory
from tests.support.labs import configure, run_trial, sim_lab


def uneven(count, **common):
    """Every node needs an advance, and most a level."""
    rng = np.random.default_rng(1)
    drawn = zip(rng.uniform(20, 45, count), rng.uniform(10e-6, 100e-6, count), strict=True)
    return sim_lab([{"snr_db": float(s), "pipeline_delay": float(d), **common} for s, d in drawn])


class Coin:
    def __init__(self, rounds: int = 40, share: float = 0.5):
        self.rounds, self.share = rounds, share

    def answer(self, frame):
        return testbed.Reply() if frame.rng.random() < self.share else None

    def run(self, air):
        for collision in air.rounds([b""] * self.rounds):
            collision.record(frame_ms=1e3 * collision.frame_s)


@pytest.mark.slow
@pytest.mark.parametrize(("share", "probability"), [(1.0, 1.0), (0.5, 1.0), (1.0, 0.5)])
def test_a_frame_to_255_receivers_takes_at_most_4_ms(share, probability):
    """Half may decline by themselves, or be muted, which takes a bitmap."""
    settings = {"reply_probability": probability, "false_ack_probability": 1e-8}
    result = testbed.simulate(Coin, {"share": share}, lab=uneven(255), seed=1, **settings)
    assert result.values["frame_ms"].mean() <= 4
    assert result.summary.false_acks == 0
    assert result.summary.delivered > 0.98 * result.summary.due > 4000


@pytest.mark.parametrize(
    ("nodes", "addressing", "frame_bytes"),
    [(16, "auto", 36 + 32), (17, "auto", 36 + 7), (17, "list", 36 + 34), (5, "range", 36 + 7)],
)
def test_auto_keeps_the_list_for_16_receivers(nodes, addressing, frame_bytes):
    settings = {"nodes": nodes, "sim": {"ideal": True}, "addressing": addressing}
    result = testbed.simulate(Coin, {"rounds": 2}, **settings)
    assert result.values["frame_ms"] == pytest.approx((129 + 8 * frame_bytes) / 250)


def test_a_node_that_misses_every_sending_of_a_change_is_brought_down_all_the_same(monkeypatch):
    """Power control then turns it down twice over, and must come back from there."""
    take, lost = Memory.take, []

    def lose_the_first_change(memory, frame):
        entry = frame.standing.by_address.get(memory._address)
        if entry and entry.level_db and entry.level_db == (lost or [entry.level_db])[0]:
            lost.append(entry.level_db)
            if len(lost) <= 4:
                return memory._held
        return take(memory, frame)

    monkeypatch.setattr(Memory, "take", lose_the_first_change)
    lab = FastLab(configure(sim_lab([{"snr_db": 25}] * 39 + [{"snr_db": 45}])), False)
    trial, rounds = run_trial(lab, frames=40)
    levels_db = [result.nodes["n40"].snr_db for result in rounds]
    assert min(levels_db[:3]) > 40 > 20 > min(levels_db)
    assert levels_db[-10:] == pytest.approx([30] * 10, abs=2.5)
    assert trial.summary.false_acks == 0


class Places:
    """Nodes send their identifier's number as a report."""

    def answer(self, frame):
        return testbed.Reply(report=frame.identifier) if frame.identifier % 3 else None

    def run(self, air):
        everyone = air.receivers
        for names in (everyone[::2], everyone[5:30], everyone[::-1]):
            collision = air.round(b"", receivers=names)
            places = {name: place for place, name in enumerate(names, 1) if place % 3}
            assert (collision.reports(), collision.acknowledged) == (places, list(places))
            collision.record(frame_s=collision.frame_s)


@pytest.mark.parametrize("addressing", ["auto", "range"])
def test_identifiers_are_a_lists_whoever_is_left_out_and_in_any_order(addressing):
    ranged = testbed.simulate(Places, lab=uneven(40), seed=1, addressing=addressing)
    listed = testbed.simulate(Places, lab=uneven(40), seed=1, addressing="list")
    assert (ranged.values["frame_s"] < listed.values["frame_s"]).tolist() == [True, True, False]
    assert any("lab's order" in note for note in ranged.notes) == (addressing == "range")


class Chorus:
    """All send the same symbols, which add up only if they are timed, levelled and aligned."""

    SYMBOLS = np.random.default_rng(1).choice([-1.0, 1.0], 200)

    def answer(self, frame):
        return testbed.Reply(self.SYMBOLS)

    def run(self, air):
        gains = air.round(bytes(32), 200).gains
        for _ in range(12):
            symbols = (call := air.call(bytes(32), 200)).symbols
            total = symbols @ self.SYMBOLS / 200
            rest = np.mean(abs(symbols - total * self.SYMBOLS) ** 2) / abs(total) ** 2
            call.record(share=abs(total) / sum(map(abs, gains.values())), rest=rest)
        return len(gains)


@pytest.mark.parametrize(("count", "addressing"), [(7, "auto"), (24, "auto"), (24, "list")])
def test_a_call_is_timed_levelled_and_aligned(count, addressing):
    settings = {"coherent": True, "addressing": addressing, "mute": ["n2"]}
    result = testbed.simulate(Chorus, lab=uneven(count), seed=1, **settings)
    assert result.outcome == {"value": count - 1}
    assert result.values["share"] == pytest.approx(1, abs=0.04)
    assert result.values["rest"].max() < 0.01


def test_a_call_cannot_mute_at_random():
    with pytest.raises(testbed.InputError, match="let answer decide"):
        testbed.simulate(Chorus, reply_probability=0.5)


def test_a_call_that_clips_says_what_to_do():
    settings = {"nodes": 7, "sim": {"snr_db": 60}, "seed": 1, "power_control": False}
    (note,) = testbed.simulate(Shout, **settings).notes
    assert note.startswith("In 1 round, the replies reached full scale. Lower rx_gain_db")


class Shout:
    def answer(self, frame):
        return testbed.Reply(np.ones(50))

    def run(self, air):
        air.call(b"", 50)
