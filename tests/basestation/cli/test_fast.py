"""`--fast` on the command line, and `fast` through a service."""

import json
import subprocess

import pytest

import testbed
from basestation.client import ServiceError
from tests.support.labs import (
    PLUTO,
    PROTOCOLS,
    TESTBED,
    USRP,
    board_lab,
    cli,
    cli_json,
    cli_lines,
    refusal,
    sim_lab,
    write_lab,
)
from tests.support.service import Service

SCRIPT = ("run", "--fast", "--import", PROTOCOLS, "--experiment", "script")


def test_a_run_has_the_usual_output_and_its_first_line_says_fast(tmp_path):
    first, *rest = cli(
        "run", "--fast", "--frames", 5, "--seed", 1, cwd=tmp_path
    ).stdout.splitlines()
    assert first.endswith("Simulated radios, on the fast lab.")
    assert "collision code (140 symbols), joint decoder, seed 1" in rest
    assert next(line for line in rest if "alpha" in line).split()[:2] == ["alpha", "yes"]
    assert list(tmp_path.iterdir()) == []


def test_a_lab_of_boards_is_simulated_and_its_recording_decodes_the_same(tmp_path):
    path = write_lab(tmp_path, board_lab(USRP, [PLUTO] * 3) | {"sim": {"frame_loss": 0.3}})
    trial = cli_json("run", "--fast", "--frames", 12, "--seed", 1, "--save", "out", cwd=tmp_path)
    assert (trial["radios"], trial["simulated"], trial["request"]["fast"]) == (
        "simulated",
        True,
        True,
    )
    assert 12 < trial["summary"]["delivered"] < 36
    lines = cli_lines("decode", tmp_path / "out")
    assert [[f"n{i}" for i in line["acknowledged"]] for line in lines] == [
        frame["replied"] for frame in trial["frames"]
    ]
    in_python = testbed.simulate(None, lab=path, frames=12, seed=1)
    assert {name: node.model_dump() for name, node in in_python.nodes.items()} == trial["nodes"]


def test_a_send_writes_the_file_for_each_node(tmp_path, rng):
    write_lab(tmp_path, sim_lab(2, sim={"frame_loss": 0.3}))
    (tmp_path / "data.bin").write_bytes(content := rng.bytes(9000))
    done = cli("send", "data.bin", "--fast", "--out", "out", "--seed", 1, cwd=tmp_path)
    assert done.stdout.splitlines()[0].endswith("on the fast lab.")
    received = {path.parent.name: path.read_bytes() for path in tmp_path.glob("out/*/data.bin")}
    assert received == {"n1": content, "n2": content}


def test_a_relay_exchanges_its_bits(tmp_path):
    trial = cli_json("relay", "--fast", "--bits", 900, "--seed", 1, cwd=tmp_path)
    assert (trial["kind"], trial["request"]["fast"]) == ("relay", True)
    assert trial["outcome"]["bits_checked"] == {"alpha": 900, "beta": 900}
    assert trial["outcome"]["bit_errors"] == {"alpha": 0, "beta": 0}


def test_exceptions_are_reported_as_in_any_trial_and_prints_spoil_no_json(tmp_path):
    write_lab(tmp_path, sim_lab(2))
    flags = ("--set", "steps=print('hello'),oops", "--set", "then={}['absent']")
    command = [*TESTBED, *map(str, SCRIPT), *flags, "--json"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    trial = json.loads(done.stdout)
    assert (done.returncode, "hello" in done.stderr) == (1, True)
    assert [frame["silent"]["n1"] for frame in trial["frames"]] == ["declined", "answer_failed"]
    assert trial["notes"][0].startswith("On n1, the answer of script raised NameError")
    assert (trial["state"], "KeyError: 'absent'" in trial["error"]) == ("failed", True)


@pytest.mark.parametrize(
    ("sim", "flags", "says"),
    [
        ({}, ["--fast", "--emulate"], "--fast and --emulate exclude each other"),
        ({}, ["--fast", "--real-time"], "--real-time"),
        ({"doppler": 5}, ["--fast"], "does not model doppler"),
        ({"environment": "rayleigh"}, ["--fast", "--coherent"], "Leave out coherent"),
        ({"environment": "rayleigh"}, [], "only the fast lab has. Add --fast"),
    ],
)
def test_what_a_lab_cannot_do_is_refused_in_one_line(tmp_path, sim, flags, says):
    write_lab(tmp_path, sim_lab(2, sim=sim))
    assert says in refusal("run", *flags, cwd=tmp_path)


@pytest.mark.slow
def test_a_service_stores_fast_trials_like_any_other(tmp_path):
    with Service(tmp_path, sim_lab(2)) as service:
        client = service.client
        trial = client.wait(client.start(fast=True, frames=6, mute=["n1"], seed=1).id)
        assert (trial.state, trial.radios, trial.request["fast"]) == ("done", "simulated", True)
        assert [result.acknowledged for result in client.rounds(trial.id)] == [["n2"]] * 6
        detail = service.http.get(f"/api/v1/trials/{trial.id}/frames/3").json()
        assert list(detail["evidence"]) == ["n1", "n2"]

        client.wait(client.send("note.txt", b"hello", fast=True).id)
        assert (tmp_path / "testbed-data/received/n2/note.txt").read_bytes() == b"hello"

        long = service.start_and_see_rounds(fast=True)
        assert client.cancel(long.id).state == "cancelled"
        assert client.wait(client.start(frames=2).id).summary.delivered == 4


@pytest.mark.slow
def test_a_service_refuses_what_the_fast_lab_does_not_model(tmp_path):
    with Service(tmp_path, sim_lab([{"doppler": 5}])) as service:
        with pytest.raises(ServiceError, match="does not model doppler") as refused:
            service.client.start(fast=True)
        assert refused.value.status == 422
