"""Users' own protocols on whole labs."""

import csv
import json
import re
import shutil

import numpy as np
import pytest

from basestation.cli import execute
from basestation.client import ServiceError
from tests.support.labs import (
    PLUTO,
    PROTOCOLS,
    USRP,
    board_lab,
    cli,
    cli_json,
    cli_lines,
    eventually,
    sim_lab,
    write_lab,
)
from tests.support.service import Service

ACK = "testbed.Reply()"


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    with Service(tmp_path_factory.mktemp("protocols"), sim_lab(3), "--import", PROTOCOLS) as up:
        yield up


def run(service, experiment, options=None, **more):
    client = service.client
    trial = client.start(experiment=experiment, options=options or {}, **{"seed": 1} | more)
    return client.wait(trial.id, 120), list(client.rounds(trial.id))


def script(service, *steps, then="None", **more):
    return run(service, "script", {"steps": steps, "then": then}, **more)


def test_an_average_is_stored_exported_and_repeated_by_its_seed(service):
    options = {"values": np.int64(128), "rounds": 8}
    trial, rounds = run(service, "average", options, coherent=True)
    errors = [result.values["error"] for result in rounds]
    assert (trial.kind, trial.outcome, trial.summary.exact) == ("trial", {"values": 1024}, 8)
    assert max(errors) < 0.02 / 9  # The mean of three readings has a power of 1/9.
    assert trial.summary.values == {"error": pytest.approx(np.mean(errors))}
    assert run(service, "average", options, coherent=True)[1] == rounds

    path = f"/api/v1/trials/{trial.id}"
    assert service.http.get(f"{path}/values?name=error").json()["values"] == errors
    table = csv.DictReader(service.http.get(f"{path}/csv").text.splitlines())
    assert [float(row["error"]) for row in table if row["node"] == "n2"] == errors
    (service.folder / "kept.sigmf").write_bytes(service.http.get(f"{path}/capture").content)
    lines = cli_lines("decode", service.folder / "kept.sigmf")
    assert [line["acknowledged"] for line in lines] == [[1, 2, 3]] * 8


def test_symbols_are_received_as_the_gains_and_the_noise_foretell(service):
    """Phase noise and timing, which the ACK has too, add about as much again as the noise."""
    trial, rounds = run(service, "sums", level_db=-10, power_control=False)
    assert trial.summary.exact == 20
    assert 0.9 < np.median([result.values["over_noise"] for result in rounds]) < 3


@pytest.mark.slow
def test_seven_aligned_nodes_add_up_to_within_15_db(tmp_path):
    flags = ("--import", PROTOCOLS, "--experiment", "sums", "--coherent", "--seed", 1)
    rounds = cli_json("run", *flags, cwd=tmp_path)["frames"]
    assert 10 * np.log10(np.median([result["values"]["error"] for result in rounds])) < -15


@pytest.mark.parametrize(
    ("request_", "says"),
    [
        ({"experiment": "avrage"}, "Did you mean 'average'"),
        ({"experiment": "average", "options": {"value": 1}}, "Did you mean 'values'"),
        ({"experiment": "average", "options": {"values": "many"}}, "valid integer"),
        ({"experiment": "script"}, "needs the option 'steps'"),
        ({"experiment": "roll-call", "options": {"numbers": 0}}, "1 or more"),
        ({"experiment": "average", "frames": 5}, "for a plain trial"),
        ({"options": {"values": 1}}, "for an experiment"),
    ],
)
def test_options_are_checked_before_anything_is_queued(service, request_, says):
    with pytest.raises(ServiceError, match=says) as refusal:
        service.client.start(**request_)
    assert refusal.value.status == 422


def test_the_lab_and_the_api_page_describe_the_options(service):
    described = service.http.get("/api/v1/lab").json()["experiments"]["average"]
    assert described["properties"]["values"] == {"type": "integer", "default": 64}
    assert "Options.average" in service.http.get("/openapi.json").json()["components"]["schemas"]


@pytest.mark.parametrize(
    ("step", "reason", "says"),
    [("hang()", "too_slow", "in hang"), ("leave()", "answer_failed", "ended")],
)
def test_an_answer_that_hangs_or_exits_does_not_cost_the_next_trial(service, step, reason, says):
    _, rounds = script(service, ACK, step, ACK)
    assert [result.silent.get("n1") for result in rounds] == [None, reason, reason]
    assert (says in rounds[1].errors["n1"], rounds[2].acknowledged) == (True, ["n2", "n3"])
    assert script(service, ACK)[0].summary.delivered == 3


def test_an_answer_that_boards_would_not_wait_for_is_pointed_out(service):
    trial, _ = script(service, ACK, ACK, f"time.sleep(0.2) or {ACK}", ACK, ACK)
    assert (trial.summary.delivered, "too slow for a turnaround" in str(trial.notes)) == (15, True)
    assert "on n1 in round 2" in str(trial.notes)


def test_a_reply_that_outlasts_the_phases_gets_a_note_with_a_length_that_holds(service):
    trial, rounds = run(service, "ones", {"symbols": 32_768, "rounds": 3})
    held = re.search(r"hold 18 degrees for about ([\d,]+) symbols", str(trial.notes))
    assert max(abs(result.values["turned"]) for result in rounds) > 0.1
    trial, rounds = run(
        service, "ones", {"symbols": int(held[1].replace(",", "")) // 10 * 9, "rounds": 12}
    )
    assert "outlasted" not in str(trial.notes)
    assert np.sqrt(np.mean([result.values["turned"] ** 2 for result in rounds])) < 18 / 360


@pytest.mark.slow
def test_the_noise_that_is_stated_is_all_that_the_symbols_hold_beside_a_tone(tmp_path):
    tone = {"kind": "tone", "offset": "40 kHz", "inr_db": 10}
    write_lab(tmp_path, sim_lab([{"snr_db": 25}], sim={"interference": [tone]}))
    flags = ("--experiment", "ones", "--set", "symbols=2048", "--set", "size=0", "--seed", 1)
    trial = cli_json("run", "--import", PROTOCOLS, *flags, cwd=tmp_path)
    assert trial["summary"]["values"]["said_over_seen"] == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize(
    ("then", "says"),
    [
        ("{}['absent']", "KeyError"),
        ("air.round('text')", "a payload is bytes"),
        ("air.round(b'', receivers=['n9'])", "'n9' is no receiver"),
        ("collisions[0].record(what=open)", "cannot hold"),
    ],
)
def test_a_run_that_raises_fails_the_trial_and_keeps_its_rounds(service, then, says):
    trial, rounds = script(service, ACK, ACK, then=then)
    assert (trial.state, len(rounds)) == ("failed", 2)
    assert (says in trial.error, 'protocols.py", line' in trial.error) == (True, True)


def test_values_that_are_recorded_long_after_their_round_are_kept(service, tmp_path):
    then = "[c.reports() and c.record(gain=c.gains, n=np.int8(c.sequence)) for c in collisions]"
    trial, rounds = script(service, ACK, ACK, ACK, then=then)
    assert ([r.values["n"] for r in rounds], trial.summary.values["n"]) == ([0, 1, 2], 1)
    write_lab(tmp_path, sim_lab(2))
    flags = ("--set", f"steps={json.dumps([ACK] * 3)}", "--set", f"then={then}", "--fast")
    printed = cli_json("run", "--import", PROTOCOLS, "--experiment", "script", *flags, cwd=tmp_path)
    assert [result["values"]["n"] for result in printed["frames"]] == [0, 1, 2]


def test_values_and_an_outcome_come_back_through_the_service(service, tmp_path, capsys):
    given = "dict(delay=np.inf, word=b'\\x1e\\x05', gain=1+2j, taps=np.ones(1), seed=10**400)"
    then = f"collisions[0].record(**{given}) or {{'worst': -np.inf, 'words': 'a  b'}}"
    (trial, (result,)), recorded = script(service, ACK, then=then), eval(given)
    assert repr(result.values_as_recorded()) == repr(recorded)
    assert (trial.outcome["worst"], trial.outcome_as_returned()["worst"]) == (None, -np.inf)
    row = service.client.table(trial.id, as_recorded=True)[0]
    assert repr(list(row.values())[-5:]) == repr(list(recorded.values()))

    # Released clients get strict JSON, with the cells that they know.
    flat = ["1e05", "[1.0, 2.0]", "[1.0]", 10**400]
    assert list(service.client.table(trial.id)[0].values())[-5:] == [np.inf, *flat]
    lines = service.http.post("/api/v1/exports", json={"ids": [trial.id], "format": "jsonl"}).text
    head, first, *_ = (json.loads(line, parse_constant=pytest.fail) for line in lines.splitlines())
    assert (first[-6:-1], len(first)) == ([None, *flat], len(head["columns"]))
    for name in ("delay", "seed"):
        series = service.http.get(f"/api/v1/trials/{trial.id}/values?name={name}").json()
        assert (series["values"], series["left_out"]) == ([], [0])

    assert execute(["trials", "show", trial.id, "--url", service.url]) == 0
    assert 'Outcome: {"worst": -Infinity, "words": "a  b"}' in capsys.readouterr().out
    out = tmp_path / "t.npz"
    assert execute(["trials", "export", trial.id, "--url", service.url, "--out", str(out)]) == 0
    assert "'seed' is named 'value_seed'" in capsys.readouterr().err
    assert (np.load(out)["gain"][0], np.load(out)["taps"].shape) == (1 + 2j, (3, 1))


def test_an_outcome_that_is_only_an_infinity_is_not_lost(service):
    assert script(service, ACK, then="np.inf")[0].outcome_as_returned() == {"value": np.inf}


def test_a_cancel_ends_a_run_that_catches_every_exception(service):
    then = "exec('while True:\\n try: air.round(b\"None\")\\n except Exception: pass')"
    trial = service.client.start(experiment="script", options={"steps": [], "then": then})
    eventually(lambda: service.client.trial(trial.id).summary.frames)
    cancelled = service.client.cancel(trial.id)
    assert (cancelled.state, "could end in order" in str(cancelled.notes)) == ("cancelled", False)


def test_announcements_and_polls_are_pipelined_with_little_air_to_spare(service):
    trial, rounds = run(service, "roll-call")
    assert trial.outcome == {"said": [number for number in range(10) for _ in range(3)]}
    assert [result.addressed for result in rounds[:3]] == [[], ["n1"], ["n2"]]
    assert (trial.summary.exact, trial.summary.due) == (40, 30)
    assert (
        trial.summary.air_seconds < 0.25 * 40 * 0.02 + 0.15
    )  # One at a time takes over 40 turnarounds.
    for sequence, evidence in ((0, []), (2, ["n2"])):
        detail = service.http.get(f"/api/v1/trials/{trial.id}/frames/{sequence}").json()
        assert list(detail["evidence"]) == evidence


@pytest.mark.slow
def test_nodes_in_one_process_share_nothing(tmp_path):
    write_lab(tmp_path, sim_lab(17))
    flags = ("--set", f"steps={ACK},{ACK}", "--set", "then=collisions[1].reports()")
    trial = cli_json("run", "--import", PROTOCOLS, "--experiment", "script", *flags, cwd=tmp_path)
    assert all(report["seen"] == [name] * 2 for name, report in trial["outcome"].items())
    assert len({report["draw"] for report in trial["outcome"].values()}) == 16


@pytest.mark.parametrize(
    "radio",
    [
        pytest.param(PLUTO, id="pluto", marks=pytest.mark.slow),
        pytest.param(USRP, id="uhd", marks=pytest.mark.uhd),
    ],
)
def test_on_emulated_boards(radio, tmp_path):
    shutil.copy(PROTOCOLS, tmp_path / "mine.py")
    # No seed fixes a trial on boards. At 30 dB, noise is far too weak to change a roll call.
    quiet = {"sim": {"allan_deviation": 1e-10, "snr_db": 30}, "imports": ["mine.py"]}
    write_lab(tmp_path, board_lab(radio, [radio] * 2) | quiet)
    flags = ("--experiment", "average", "--set", "rounds=8", "--coherent")
    trial = cli_json("run", "--emulate", *flags, cwd=tmp_path)
    assert trial["summary"]["delivered"] == 16
    assert trial["summary"]["values"]["error"] < 0.03 / 6
    trial = cli_json("run", "--emulate", "--experiment", "roll-call", cwd=tmp_path)
    assert trial["outcome"] == {"said": [number for number in range(10) for _ in range(2)]}


@pytest.mark.parametrize(
    ("radio", "mode"),
    [
        pytest.param(USRP, "--simulate", id="simulated", marks=pytest.mark.slow),
        pytest.param(PLUTO, "--emulate", id="pluto", marks=pytest.mark.slow),
        pytest.param(USRP, "--emulate", id="uhd", marks=pytest.mark.uhd),
    ],
)
def test_a_call_is_timed_levelled_and_aligned(radio, mode, tmp_path):
    """The nodes are 12 dB and two symbols apart. Either would leave an error of over a quarter."""
    sims = {"n1": {"snr_db": 28, "distance": 10}, "n2": {"snr_db": 40, "distance": 1200}}
    write_lab(tmp_path, board_lab(radio, [radio] * 2, sims) | {"sim": {"allan_deviation": 1e-10}})
    flags = ("--import", PROTOCOLS, "--experiment", "chorus", "--coherent")
    trial = cli_json("run", mode, *flags, cwd=tmp_path)
    assert trial["summary"]["values"]["nodes"] == 2
    assert trial["summary"]["values"]["error"] < 0.05


@pytest.mark.slow
def test_in_real_time_a_hang_is_too_slow_and_the_radio_streams_on(tmp_path):
    write_lab(tmp_path, board_lab(PLUTO, [PLUTO], turnaround=0.4))
    flags = ("--import", PROTOCOLS, "--experiment", "script", "--set", f"steps={ACK},hang(),{ACK}")
    trial = cli_json("run", "--emulate", "--real-time", *flags, cwd=tmp_path)
    assert [result["silent"].get("n1") for result in trial["frames"]][1:] == ["too_slow"] * 2
    assert "in hang" in trial["notes"][0]


def test_the_terminal_says_last_that_answers_failed(tmp_path):
    write_lab(tmp_path, sim_lab(1))
    flags = ("--import", PROTOCOLS, "--experiment", "script", "--set", "steps=oops")
    printed = cli("run", "--fast", *flags, cwd=tmp_path).stdout
    assert "NameError" in printed
    assert printed.splitlines()[-1].startswith("But 1 answer failed")


def test_a_flag_with_no_value_is_refused(tmp_path):
    flags = ("--import", PROTOCOLS, "--experiment", "average", "--set", "values")
    assert "values=VALUE" in cli("run", *flags, cwd=tmp_path, code=2).stderr
