"""Trials with more receivers than a round can name."""

import json

import numpy as np
import pytest

import testbed
from testbed.config.air import AirConfig
from testbed.config.sim import SimConfig
from testbed.fast import medium
from testbed.fast.carriers import SparseCarriers, UnbrokenCarriers
from testbed.fast.listening import Readings
from testbed.fast.trackers import Trackers
from testbed.link.carrier import CarrierTracker, assumed_walk
from testbed.sim.oscillator import Crystal
from tests.support.labs import cli_json, refusal, write_lab

CROWD = 1200
"""More than a whole lab has, so its links are drawn in bulk."""
QUIET = {"seed": 1, "power_control": False}
CALLER = """
import numpy as np, testbed

@testbed.register_experiment("caller")
class Caller:
    def answer(self, frame):
        if frame.identifier or frame.node.endswith("00"):
            return testbed.Reply(np.ones(frame.reply_symbols), report=frame.node)

    def run(self, air):
        call, named = air.call(b"", 8), air.round(b"", 0, air.receivers[-2:])
        heard = {"sum": call.antennas, "reports": call.reports(), "shape": named.antennas.shape}
        return heard | {"acknowledged": named.acknowledged}
"""


class Turns:
    """In each call one node sends ones. It records them, as multiples of the noise's amplitude."""

    def __init__(self, calls: int = 1, symbols: int = 32, stride: int = 1):
        self.calls, self.symbols, self.stride = calls, symbols, stride

    def setup(self, node):
        self.index = node.index

    def answer(self, frame):
        if self.index == frame.sequence * self.stride:
            return testbed.Reply(np.ones(self.symbols), report=True)
        return None

    def run(self, air):
        for _ in range(self.calls):
            call = air.call(b"", self.symbols)
            call.record(sent=len(call.reports()), symbols=call.symbols / np.sqrt(call.noise_power))


def doing(run):
    class Doing:
        def answer(self, frame):
            return testbed.Reply(np.ones(frame.reply_symbols))

    Doing.run = lambda _, air: run(air)
    return Doing


def snrs_db(result):
    symbols = result.values["symbols"][result.values["sent"] == 1]
    return 20 * np.log10(abs(symbols[:, 4:-4].mean(axis=1)))


@pytest.mark.parametrize("level_db", [0, -6])
def test_each_run_of_nodes_has_its_own_links_and_takes_its_level(level_db):
    near, far = ({"count": CROWD // 2, "sim": {"snr_db": db}} for db in (36, 26))
    lab, turns = {"nodes": {"near": near, "far": far}}, {"calls": 12, "stride": CROWD // 12}
    result = testbed.simulate(Turns, turns, lab=lab, level_db=level_db, **QUIET)
    # The filters make a constant run read 0.2 dB high, and noise moves its mean by 0.13 dB at most.
    assert snrs_db(result) == pytest.approx(np.repeat([36.2, 26.2], 6) + level_db, abs=0.5)
    assert result.notes == []


def test_links_drawn_in_bulk_are_like_those_of_a_whole_lab():
    """Indoors, SNRs spread by 7 dB, so two means of 150 differ by 0.8 dB at random."""
    sim = {"environment": "indoor", "downlink_gain_db": 30, "frame_loss": 0.25}
    few, many = (
        snrs_db(testbed.simulate(Turns, {"calls": 200}, nodes=nodes, sim=sim, **QUIET))
        for nodes in (200, CROWD)
    )
    assert len(many) == pytest.approx(150, abs=3 * np.sqrt(200 * 0.25 * 0.75))
    assert many.mean() == pytest.approx(few.mean(), abs=2.4)
    assert many.std() == pytest.approx(few.std(), rel=0.25)


@pytest.mark.parametrize("nodes", [600, CROWD])
def test_up_to_511_of_a_crowd_can_be_named_and_only_they_are_listed(nodes):
    def run(air):
        return [air.round(b"", 0, air.receivers[-n:]).acknowledged for n in (3, 40)]

    result = testbed.simulate(doing(run), nodes=nodes, seed=1)
    names = [f"n{number}" for number in range(nodes - 39, nodes + 1)]
    assert result.outcome["value"] == [names[-3:], names]
    assert set(result.nodes) == set(names)
    (note,) = result.notes
    assert "stayed at their first level" in note


@pytest.mark.parametrize(
    ("run", "says"),
    [
        (lambda air: air.round(b""), "511 receivers, and not of 1200. Name fewer .* air.call"),
        (lambda air: list(air.rounds([b""])), "not of 1200"),
        (lambda air: air.round(b"", 0, air.receivers[:512]), "not of 512"),
        (lambda air: air.broadcast(b"x"), "air.broadcast can have the ACKs of 511"),
        (lambda air: air.call(b"", 9), "1,200 nodes have answered .* limit of 10,000"),
    ],
)
def test_what_a_crowd_cannot_be_asked_is_refused(run, says, monkeypatch):
    monkeypatch.setattr(medium, "MAX_SYMBOLS_AT_ONCE", 10_000)
    with pytest.raises(testbed.InputError, match=says):
        testbed.simulate(doing(run), nodes=CROWD, seed=1)


@pytest.mark.parametrize(
    ("experiment", "given", "says"),
    [
        (None, {}, "1200 receivers are more than the 511 .* --experiment"),
        (Turns, {"coherent": True}, "cannot be aligned. Leave out coherent"),
        (Turns, {"sim": {"distance": 100}}, "delay cannot be calibrated"),
        (Turns, {"nodes": 50_001}, "Use 1 to 50000"),
        (Turns, {"save": True}, "simulate writes no files.*--save"),
    ],
)
def test_a_trial_that_cannot_run_is_refused(experiment, given, says):
    with pytest.raises(testbed.InputError, match=says):
        testbed.simulate(experiment, **{"nodes": CROWD} | given)


@pytest.mark.parametrize(
    ("lab", "flags", "says"),
    [
        ({"nodes": {"n": {"count": 50_000}}}, (), "50000 receivers"),
        ({"nodes": {"n": {"count": 1001}}}, ("--receivers", "n-1"), "1001 nodes"),
        ({"nodes": {"n": {}}, "basestation": {"sim": {"antennas": 2}}}, (), "2 antennas"),
    ],
)
def test_a_whole_lab_refuses_what_it_cannot_run(lab, flags, says, tmp_path):
    write_lab(tmp_path, lab)
    said = refusal("run", *flags, cwd=tmp_path)
    assert says in said
    assert "--fast" in said


@pytest.mark.slow
def test_a_count_runs_on_a_whole_lab_whose_one_antenna_is_a_row(tmp_path):
    write_lab(tmp_path, {"nodes": {"n": {"count": 2}}})
    (tmp_path / "caller.py").write_text(CALLER)
    words = "run --import caller.py --experiment caller --seed 1"
    outcome = cli_json(*words.split(), cwd=tmp_path)["outcome"]
    assert (outcome["acknowledged"], outcome["shape"]) == (["n-1", "n-2"], [1, 0])
    assert np.shape(outcome["sum"])[:2] == (1, 8)


@pytest.mark.slow
def test_the_largest_lab_is_stored_in_brief_and_replayed(tmp_path):
    write_lab(tmp_path, {"nodes": {"n": {"count": 50_000}}, "sim": {"antennas": 3, "snr_db": 15}})
    (tmp_path / "caller.py").write_text(CALLER)
    words = "run --fast --import caller.py --experiment caller --seed 1 --save saved"
    live = cli_json(*words.split(), cwd=tmp_path)
    outcome, call = live["outcome"], live["frames"][0]
    assert (outcome["acknowledged"], outcome["shape"]) == (["n-49999", "n-50000"], [3, 0])
    assert (len(outcome["reports"]), len(call["silent"])) == (500, 500)
    assert call["unlisted"] == {"declined": 49_500}
    assert len(json.dumps(live | {"receivers": None})) < 100_000
    again = cli_json("replay", "saved", "--import", "caller.py", cwd=tmp_path)
    assert {key for key in live if again[key] != live[key]} <= {"started_at", "ended_at", "lab"}


def test_sparse_carriers_have_the_statistics_of_unbroken_ones(rng):
    """Over 4,000 nodes a covariance is good to 2.2 % of its two deviations' product."""
    air, weights = AirConfig(), rng.standard_normal((2, 5))
    crystals = Crystal(*np.broadcast_arrays(*Crystal.drawn(SimConfig(), 915e6, rng, 4001)))

    def phases(kind, walks):
        own = crystals._replace(walk_per_s=crystals.walk_per_s * walks * (np.arange(4001) > 0))
        carriers = kind(own, air, rng)
        frames = [carriers.in_frame(first, weights) for first in (20, 60)]
        return np.vstack([*frames, carriers.in_reply(range(4000), 140, 150)[:, ::9].T])

    steady = phases(UnbrokenCarriers, False)
    # The two fit their parabolas to the drift over different spans.
    np.testing.assert_allclose(phases(SparseCarriers, False), steady, atol=1e-3)
    unbroken, sparse = (
        np.cov(phases(k, True) - steady) for k in (UnbrokenCarriers, SparseCarriers)
    )
    deviations = np.sqrt(np.diag(unbroken))
    assert np.all(abs(sparse - unbroken) < 0.12 * np.outer(deviations, deviations))


def test_trackers_follow_as_each_nodes_own_would(rng):
    """The carriers range from steady to wild, and a third of the frames are lost."""
    nodes, stabilities, end_s = 12, (1e-10, None), 0.0
    singles = [CarrierTracker(1e6, 915e6, stabilities) for _ in range(nodes)]
    together = Trackers(np.full(nodes, assumed_walk(stabilities, 915e6)), 915e6)
    true_hz, heard_at_s = rng.uniform(-2e4, 2e4, nodes), {}
    for _ in range(100):
        end_s += rng.choice([0.002, 0.02, 1.0])
        hz = true_hz + rng.normal(0, np.geomspace(1, 100, nodes))
        cycles, is_heard = true_hz * end_s + rng.normal(0, 0.01, nodes), rng.random(nodes) > 1 / 3
        readings = Readings(is_heard, hz.copy(), cycles, np.zeros(nodes), np.full(nodes, 20.0))
        together.follow(readings, 250, 1e-3, end_s)
        for node in np.flatnonzero(is_heard):
            since_s, heard_at_s[node] = end_s - heard_at_s.get(node, end_s), end_s
            expected = singles[node].follow(hz[node], cycles[node], 25_000, 1e-3, since_s)
            assert readings.cfo_hz[node] == pytest.approx(expected, abs=1e-6)
            holds_s = singles[node].holds_less_than(1)
            assert together.holds_less_than(node, 1) == pytest.approx(holds_s)
