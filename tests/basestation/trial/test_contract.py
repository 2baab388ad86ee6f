"""What `Air` and `Collision` promise, on the whole lab, on the fast one, and in a replay.

Radios are ideal. What is replayed is the service's capture, as it is downloaded.
"""

import json
import subprocess
from functools import cache, partial

import numpy as np
import pytest

from basestation.models import Round, Trial
from tests.support.labs import PROTOCOLS, ROOT, TESTBED, cli_json, refusal, sim_lab
from tests.support.service import Service

ACK = "testbed.Reply()"
NAMES = ["n1", "n2", "n3"]
IMPORTS = ("--import", PROTOCOLS, "--import", ROOT / "tests/support/contract.py")


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    folder = tmp_path_factory.mktemp("contract")
    with Service(folder, sim_lab(3, sim={"ideal": True}), *IMPORTS) as up:
        yield up


@pytest.fixture(scope="module")
def run_on(service):
    """Gives a trial and its rounds. One that several tests look at runs only once."""

    @cache
    def once(request):
        trial = service.client.start(**json.loads(request))
        return service.client.wait(trial.id, 120), list(service.client.rounds(trial.id))

    @cache
    def replayed(trial_id):
        capture = service.client.capture(trial_id, service.folder)
        command = [*TESTBED, "replay", capture, *IMPORTS, "--json"]
        done = subprocess.run(command, capture_output=True, text=True, check=False)
        assert done.stdout, done.stderr
        printed = json.loads(done.stdout)
        assert done.returncode == (printed["state"] != "done")
        return Trial.model_validate(printed), [Round(**each) for each in printed["frames"]]

    def run_on(lab, experiment, options=None, **settings):
        if lab.endswith("replay"):
            live, _ = run_on("fast" if "fast" in lab else "whole", experiment, options, **settings)
            return replayed(live.id)
        request = {"experiment": experiment, "options": options or {}, "seed": 1, **settings}
        return once(json.dumps(request | {"fast": lab == "fast"}))

    return run_on


@pytest.fixture(params=["whole", "fast", pytest.param("replay", marks=pytest.mark.slow)])
def run(request, run_on):
    return partial(run_on, request.param)


@pytest.fixture
def on_both(run_on):
    return lambda *what, **settings: [run_on(lab, *what, **settings) for lab in ("whole", "fast")]


def recorded(rounds, name):
    return [result.values_as_recorded()[name] for result in rounds]


def test_a_seed_gives_both_labs_the_same_reports_and_verdicts(on_both):
    (whole, wholes), (fast, fasts) = on_both("witness")
    assert (whole.summary.exact, fast.summary.exact) == (12, 12)
    assert len({tuple(result.acknowledged) for result in wholes}) > 3
    for name in ("reports", "verdict"):
        np.testing.assert_equal(recorded(fasts, name), recorded(wholes, name))
    assert [(r.addressed, r.replied, r.silent) for r in fasts] == [
        (r.addressed, r.replied, r.silent) for r in wholes
    ]
    assert fast.notes == whole.notes


def test_the_two_labs_symbols_differ_only_by_their_noise(on_both):
    """Of 3,072 symbols, the mean power of two noises is known to 2 %."""
    (_, wholes), (_, fasts) = on_both("witness")
    noise = np.mean(recorded(wholes, "noise"))
    apart = np.subtract(recorded(fasts, "symbols"), recorded(wholes, "symbols"))
    assert np.mean(abs(apart) ** 2) == pytest.approx(2 * noise, rel=0.15)
    assert np.mean(recorded(fasts, "noise")) == pytest.approx(noise, rel=0.1)
    for ours, theirs in zip(recorded(fasts, "gains"), recorded(wholes, "gains"), strict=True):
        assert ours == pytest.approx(theirs, rel=0.05)


def test_rounds_take_the_same_time_on_both_labs(on_both):
    (whole, wholes), (fast, fasts) = on_both("witness")
    assert recorded(fasts, "times") == recorded(wholes, "times")
    assert fast.summary.air_seconds == whole.summary.air_seconds > 0


@pytest.mark.parametrize(
    ("options", "settings"),
    [
        pytest.param({"sizes": [100] * 24}, {}, id="alike"),
        pytest.param({"sizes": [10, 300] * 12, "announce": True}, {}, id="mixed"),
        pytest.param({"sizes": [20] * 24, "symbols": 900}, {}, id="long", marks=pytest.mark.slow),
        pytest.param({"sizes": [100] * 6}, {"pipeline": False}, id="one", marks=pytest.mark.slow),
        pytest.param({"sizes": [100] * 6}, {"coherent": True}, id="coherent"),
    ],
)
def test_both_labs_take_requests_equally_far_ahead(on_both, options, settings):
    (_, wholes), (_, fasts) = on_both("ahead", options, **settings)
    for name in ("taken", "seconds"):
        assert recorded(fasts, name) == recorded(wholes, name)
    ahead = max(taken - number for number, taken in enumerate(recorded(wholes, "taken"), 1))
    assert ahead == 0 if settings else ahead > 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("lab", "experiment", "options"),
    [
        ("whole", "witness", {}),
        ("fast", "witness", {}),
        ("whole", "caller", {}),
        ("whole", "ahead", {"sizes": [10, 300] * 12, "announce": True}),
        ("whole", "script", {"steps": [ACK], "then": "[np.random.random(), air.rng.random()]"}),
        ("fast", "script", {"steps": [ACK], "then": "[np.random.random(), air.rng.random()]"}),
    ],
)
def test_a_replay_gives_all_that_the_lab_gave_bit_for_bit(run_on, lab, experiment, options):
    (live, lives), (again, agains) = (
        run_on(air, experiment, options) for air in (lab, f"{lab} replay")
    )
    assert agains == lives
    same = {"state", "outcome", "typed_outcome", "summary", "nodes", "notes", "request"}
    assert again.model_dump(include=same) == live.model_dump(include=same)


def test_a_node_is_told_the_frame_and_its_place_in_it(run):
    _, rounds = run("witness")
    for result, reports in zip(rounds, recorded(rounds, "reports"), strict=True):
        addressed = [NAMES, ["n3", "n1"], ["n2"]][result.sequence % 3]
        assert sorted(reports) == sorted(addressed)
        told = [reports[name]["frame"] for name in addressed]
        assert [each[1:] for each in told] == [
            [result.sequence, identifier, name] for identifier, name in enumerate(addressed, 1)
        ]
        assert {(len(each[0]), each[0]) for each in told} == {(40, told[0][0])}


def test_symbols_add_up_on_the_air_with_or_without_an_ack(run):
    """Ideal nodes all have one gain, at 25 dB."""
    _, rounds = run("witness")
    gain = np.mean([gain for gains in recorded(rounds, "gains") for gain in gains.values()])
    sent = [sum(each["sent"] for each in by.values()) for by in recorded(rounds, "reports")]
    rest = np.array(recorded(rounds, "symbols")) - gain * np.array(sent)
    noise = np.mean(recorded(rounds, "noise"))
    assert np.mean(abs(rest) ** 2) == pytest.approx(noise, rel=0.15)
    assert 10 * np.log10(abs(gain) ** 2 / noise) == pytest.approx(25, abs=0.5)
    assert {"symbols_only", "declined"} == {why for r in rounds for why in r.silent.values()}
    assert not any(set(result.silent) & set(result.acknowledged) for result in rounds)


def test_setup_is_called_once_on_each_node_with_its_place_in_the_lab(run, service):
    trial, _ = run("prepared", receivers=["n3", "n1"])
    reports = trial.outcome["reports"]
    assert {name: [call[:4] for call in each["calls"]] for name, each in reports.items()} == {
        "n1": [["n1", 0, 3, str(service.folder)]],
        "n3": [["n3", 2, 3, str(service.folder)]],
    }
    assert [each["one_rng"] for each in reports.values()] == [True, True]
    assert trial.outcome["calls_here"] == []


def test_setup_draws_the_same_on_both_labs(on_both):
    (whole, _), (fast, _) = on_both("prepared", receivers=["n3", "n1"])
    assert fast.outcome == whole.outcome
    assert len({each["calls"][0][4] for each in whole.outcome["reports"].values()}) == 2


@pytest.mark.parametrize("run", ["whole", "fast"], indirect=True)  # With no round, no recording.
def test_a_setup_that_raises_fails_the_trial_and_names_the_node(run):
    trial, rounds = run("prepared", {"fail": True})
    assert (trial.state, rounds) == ("failed", [])
    for says in (
        "n2 cannot take part",
        "the setup of prepared raised KeyError",
        'contract.py", line',
    ):
        assert says in trial.error


def test_a_helper_that_is_named_setup_is_not_called(run):
    assert run("helped")[0].outcome == dict.fromkeys(NAMES, 0)


def test_silence_on_purpose_is_exact_and_a_bad_answer_costs_one_reply(run):
    steps = {
        "None": ("declined", None),
        "testbed.Reply([1] * 8, ack=False)": ("symbols_only", None),
        "1 / 0": ("answer_failed", 'protocols.py", line'),
        "[1, 2]": ("answer_failed", "Return testbed.Reply"),
        "testbed.Reply([np.nan])": ("answer_failed", "NaN"),
        "testbed.Reply([1] * 9)": ("answer_failed", "asked for 8"),
        "testbed.Reply([100] * 8)": ("answer_failed", "too large"),
        "testbed.Reply([1e30] * 8)": ("answer_failed", "too large"),
        "testbed.Reply(report=open)": ("answer_failed", "cannot hold"),
        "exit()": ("answer_failed", "SystemExit"),
        ACK: (None, None),
    }
    trial, rounds = run("script", {"steps": list(steps)})
    for result, (reason, says) in zip(rounds, steps.values(), strict=True):
        assert (result.silent.get("n1"), "n1" in result.errors) == (reason, bool(says))
        assert (says or "") in result.errors.get("n1", "")
        assert result.acknowledged == NAMES[bool(reason) :]
    assert (trial.state, trial.summary.exact, trial.nodes["n1"].due) == ("done", 3, 9)
    assert trial.notes[0].startswith("On n1, the answer of script raised ZeroDivisionError")
    assert "nodes/" not in trial.notes[0]


def test_both_labs_refuse_symbols_from_the_same_size_on(on_both):
    steps = [f"testbed.Reply([{size}] * 8)" for size in (1, 1.5, 1.8, 2.2, 3, 5, "1.5 + 1.5j")]
    wholes, fasts = (
        [result.silent.get("n1") for result in rounds]
        for _, rounds in on_both("script", {"steps": steps})
    )
    assert fasts == wholes
    assert (wholes[0], wholes[5]) == (None, "answer_failed")


def test_an_announcement_reaches_every_node_and_brings_nothing_back(run):
    trial, rounds = run("roll-call", {"numbers": 4})
    assert trial.outcome == {"said": [number for number in range(4) for _ in NAMES]}
    assert [result.addressed for result in rounds[:3]] == [[], ["n1"], ["n2"]]
    then = "[(c := air.round(b'None', receivers=[])).window, c.acknowledged, c.gains, c.reply_s]"
    steps = [ACK] * (run.args == ("replay",))  # A recording needs one window at least.
    assert run("script", {"steps": steps, "then": then})[0].outcome == {"value": [None, [], {}, 0]}


def test_a_basestation_with_one_antenna_has_its_symbols_as_one_row(run):
    _, (*calls, _) = run("caller")
    rows = np.array(recorded(calls, "antennas"))
    assert rows.shape == (4, 1, 400)
    np.testing.assert_array_equal(rows[:, 0], recorded(calls, "symbols"))


def test_a_call_brings_the_sum_of_the_symbols_and_keeps_no_air_for_acks(run):
    trial, (*calls, announcement) = run("caller")
    assert [(r.is_call, r.addressed, r.acknowledged) for r in calls] == [(True, [], [])] * 4
    assert calls[1].silent == {"n1": "declined", "n2": "symbols_only", "n3": "symbols_only"}
    assert (announcement.is_call, trial.outcome, trial.notes) == (False, None, [])
    assert (trial.summary.frames, trial.summary.decoded) == (5, 1)  # No call counts as exact.
    assert recorded(calls, "verdict") == [[[], [], {}]] * 4
    assert [times[2] for times in recorded(calls, "times")] == [400 / 250e3] * 4
    reports = [by.values() for by in recorded(calls, "reports")]
    assert [[each["identifier"] for each in by] for by in reports] == [[0], [0, 0], [], [0, 0, 0]]
    sent = np.array([sum((each["sent"] for each in by), np.zeros(400)) for by in reports])
    symbols, noise = np.array(recorded(calls, "symbols")), np.mean(recorded(calls, "noise"))
    gain = np.vdot(sent, symbols) / np.vdot(sent, sent)
    assert np.mean(abs(symbols - gain * sent) ** 2) == pytest.approx(noise, rel=0.15)
    assert 10 * np.log10(abs(gain) ** 2 / noise) == pytest.approx(25, abs=0.5)
    assert np.var(recorded(calls, "filtered_again") - symbols, axis=1).max() < 0.02 * noise


@pytest.mark.slow
def test_decode_says_what_reads_a_recording_of_calls(run_on, service):
    capture = service.client.capture(run_on("whole", "caller")[0].id, service.folder)
    assert "only open calls" in refusal("decode", capture, cwd=service.folder)


def test_calls_take_the_same_time_on_both_labs(on_both):
    (_, wholes), (_, fasts) = on_both("caller")
    assert recorded(fasts[:4], "times") == recorded(wholes[:4], "times")


def test_the_window_holds_the_acks_and_after_a_guard_the_symbols(run):
    _, rounds = run("witness")
    assert recorded(rounds, "decoded_again") == [result.acknowledged for result in rounds]
    apart = np.subtract(recorded(rounds, "filtered_again"), recorded(rounds, "symbols"))
    # The window still has its DC, which is constant.
    assert np.var(apart, axis=1).max() < 0.02 * np.mean(recorded(rounds, "noise"))


def test_a_muted_node_gives_no_report(run):
    then = "sorted(collisions[0].reports())"
    trial, (result,) = run("script", {"steps": [ACK], "then": then}, mute=["n2"])
    assert (trial.outcome, result.silent) == ({"value": ["n3"]}, {"n2": "muted"})


def test_a_run_that_raises_fails_the_trial_and_keeps_its_rounds(run):
    trial, rounds = run("script", {"steps": [ACK, ACK], "then": "{}['absent']"})
    assert (trial.state, len(rounds)) == ("failed", 2)
    assert ("KeyError" in trial.error, 'protocols.py", line' in trial.error) == (True, True)


@pytest.mark.slow
def test_what_a_command_saves_through_the_service_is_replayed(service, tmp_path):
    words = ("run", "--url", service.url, "--experiment", "helped", "--save", "saved")
    live = cli_json(*words, cwd=tmp_path)
    assert cli_json("replay", "saved", *IMPORTS, cwd=tmp_path)["frames"] == live["frames"]
