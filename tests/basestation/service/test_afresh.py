"""Every node and every trial starts as a new Python would, in a service that two users share."""

import json
import re

import pytest

from basestation.client import ServiceError, local_lab
from tests.support.labs import cli, cli_json, eventually, sim_lab, write_lab
from tests.support.service import Service

PROTOCOL = """
import pathlib, random, sys, threading, time
import numpy as np, testbed, utils

HERE = pathlib.Path(__file__).parent
sys.path.append(str(HERE.parent / "libraries"))
import torch

OWN_RNG, FIRST_WEIGHTS, TRIALS = np.random.default_rng(), [np.random.rand(), torch.rand()], []
WORKER = threading.Thread(target=time.sleep, args=[1e6], name="NAME", daemon=True)
WORKER.start()
np.marks = [*getattr(np, "marks", []), "NAME"]

def state():
    import utils as late
    TRIALS.append(None)
    return {
        "calls": len(TRIALS), "marks": np.marks, "step": [utils.STEP, late.STEP],
        "threads": [t.name for t in threading.enumerate() if t.name in ("ann", "bob")],
        "works": WORKER.is_alive(), "data": (HERE / "data.txt").read_text(),
        "seeded": [*FIRST_WEIGHTS, random.random(), np.random.rand(), torch.rand()],
        "unseeded": OWN_RNG.random(),
    }

@testbed.register_experiment("NAME")
class Proto:
    def __init__(self, schedule: list[int] = [8, 4, 2], then: str = "None", anything=None):
        self.first, self.then, self.anything = schedule.pop(0), then, anything
    def answer(self, frame):
        return testbed.Reply(report=state() if frame.payload == b"state" else None)
    def run(self, air):
        nodes = air.round(b"state").reports()
        then = eval(self.then, globals() | {"air": air, "self": self})
        return {"first": self.first, "then": then, "basestation": state(), **nodes}

@testbed.register_decoder("NAME")
class Counting(testbed.JointDecoder):
    def decode(self, window):
        TRIALS.append(None)
        return super().decode(window)

def in_threads(air):
    from concurrent.futures import ThreadPoolExecutor
    def ask(name):
        return all(air.round(b"", receivers=[name]).acknowledged == [name] for _ in range(10))
    with ThreadPoolExecutor() as pool:
        return list(pool.map(ask, air.receivers * 2))

def caught(air):
    def payloads():
        yield b""
        raise KeyError("mine")
    try:
        list(air.rounds(payloads()))
    except KeyError as error:
        return error.args[0]

def left_open():
    global LOG
    LOG = open(HERE / "log.txt", "w")
    LOG.write("kept")
"""
TORCH = """
import random
_own = random.Random()
manual_seed, rand = _own.seed, _own.random
"""
RADIOS = ("basestation", "n1", "n2")


def write_files(folder):
    """Two users have files of the same names. PyTorch is stood in for by its two functions."""
    for step, name in enumerate(("ann", "bob"), 1):
        (folder / name).mkdir()
        (folder / name / "proto.py").write_text(PROTOCOL.replace("NAME", name))
        (folder / name / "utils.py").write_text(f"STEP = {step}")
        (folder / name / "data.txt").write_text(name)
    (folder / "libraries").mkdir()
    (folder / "libraries/torch.py").write_text(TORCH)
    return sim_lab(2, imports=["ann/proto.py", "bob/proto.py"])


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    folder = tmp_path_factory.mktemp("afresh")
    with Service(folder, write_files(folder)) as up:
        yield up


def run(service, name="bob", seed=1, **more):
    trial = service.run(experiment=name, seed=seed, **more)
    assert trial["state"] == "done", trial["error"]
    return trial


def each(trial, key):
    return [trial["outcome"][radio][key] for radio in RADIOS]


def test_nothing_is_left_of_an_earlier_trial_or_of_another_user(service):
    for name, step in (("ann", 1), ("bob", 2), ("bob", 2), ("ann", 1)):
        trial = run(service, name)
        assert (trial["outcome"]["first"], trial["request"]["options"]["schedule"]) == (
            8,
            [8, 4, 2],
        )
        assert each(trial, "calls") == [1] * 3
        assert each(trial, "marks") == each(trial, "threads") == [[name]] * 3
        assert each(trial, "step") == [[step, step]] * 3
        assert each(trial, "works") == [True] * 3


def test_a_decoder_shares_its_file_with_the_experiment_of_its_trial_alone(service):
    first, second = (run(service, decoder="bob") for _ in range(2))
    assert each(first, "calls") == each(second, "calls")
    assert each(first, "calls")[0] == first["summary"]["calibration_rounds"] + 2


def test_each_radio_draws_its_own_numbers_and_the_global_ones_follow_the_seed(service):
    first, again, other = (run(service, seed=seed) for seed in (1, 1, 2))
    assert each(first, "seeded") == each(again, "seeded")
    draws = [*sum(each(first, "seeded") + each(other, "seeded"), [])]  # noqa: RUF017
    draws += each(first, "unseeded") + each(again, "unseeded")
    assert len(set(draws)) == len(draws) == 36


def test_a_command_draws_what_the_service_does(service, tmp_path):
    write_lab(tmp_path, sim_lab(2, imports=str(service.folder / "bob/proto.py")))
    trial = cli_json("run", "--experiment", "bob", "--seed", 1, cwd=tmp_path)
    assert each(trial, "seeded") == each(run(service), "seeded")


@pytest.mark.parametrize(
    ("then", "gives"), [("in_threads(air)", [True] * 4), ("caught(air)", "mine")]
)
def test_threads_take_turns_on_the_air_and_an_iterables_error_comes_back(service, then, gives):
    trial = run(service, options={"then": then})
    assert (trial["outcome"]["then"], trial["summary"]["false_acks"]) == (gives, 0)


def test_a_file_that_is_left_open_is_written_out(service):
    run(service, options={"then": "left_open()"})
    assert eventually((service.folder / "bob/log.txt").read_text) == "kept"


def test_a_run_that_crashes_is_named_and_costs_no_more_than_its_trial(service):
    radio = service.pid_of("radio")
    trial = service.run(experiment="bob", options={"then": "__import__('os').abort()"})
    assert trial["error"] == "the process of the bob experiment ended: it was killed by SIGABRT."
    assert (trial["summary"]["frames"], service.pid_of("radio")) == (1, radio)


def test_options_arrive_over_rest_as_they_were_meant(service):
    def arrived(*flags, **options):
        echo = "repr(self.anything)"
        if flags:
            flags = ("--url", service.url, "--experiment", "bob", "--set", f"then={echo}", *flags)
            return cli_json("run", *flags)["outcome"]["then"]
        trial = service.client.start(experiment="bob", options=options | {"then": echo})
        return service.client.wait(service.client.rerun(trial.id).id).outcome["then"]

    assert arrived("--set", "anything=False") == "False"
    assert arrived(anything="1.10") == "'1.10'"
    assert arrived(anything={1: [b"\xff", 2j]}) == "{1: [b'\\xff', 2j]}"


@pytest.mark.parametrize("field", ["options", "set"])
def test_text_that_is_no_unicode_is_refused(service, field):
    body = json.dumps({"experiment": "bob", field: {"anything": "\ud800"}})
    headers = {"Content-Type": "application/json"}
    assert service.http.post("/api/v1/trials", content=body, headers=headers).status_code == 422
    with pytest.raises(ServiceError, match="Unicode"):
        service.client.start(experiment="bob", **{field: {"anything": "\ud800"}})


def test_an_escape_in_an_error_or_a_name_does_not_reach_another_users_terminal(service):
    then = "air.round(b'').record(**{self.anything: 1}) or getattr(air, self.anything)"
    trial = service.run(experiment="bob", options={"then": then, "anything": "\x1b[2J\x9b2J"})
    for flags in ((), ("--json",)):
        shown = cli("trials", "show", trial["id"], "--url", service.url, *flags)
        assert "\\u001b[2J\\u009b2J" in shown.stdout
        assert not re.search("[\x1b\x9b]", shown.stdout + shown.stderr)


def test_an_edit_counts_only_after_a_reload_and_changes_no_accepted_default(service):
    client, file = service.client, service.folder / "ann/proto.py"
    first = run(service, "ann")
    file.write_text(file.read_text().replace("[8, 4, 2]", "[9]"))
    (service.folder / "ann/utils.py").write_text("STEP = 3")
    stale = run(service, "ann")
    assert (each(stale, "step"), each(stale, "data")) == ([[1, 1]] * 3, ["ann"] * 3)
    assert f"{file} has changed" in stale["notes"][0]
    assert "testbed reload" in stale["notes"][0]
    assert "has changed" not in str(run(service, "bob")["notes"])

    ahead = service.start_and_see_rounds()
    queued = client.start(experiment="ann")
    client.reload()
    client.cancel(ahead.id)
    waited, rerun = client.wait(queued.id), client.wait(client.rerun(first["id"]).id)
    assert (waited.outcome["first"], rerun.outcome["first"]) == (8, 8)
    assert "files have changed since this trial was accepted" in waited.notes[0]
    new = run(service, "ann")
    assert (new["outcome"]["first"], each(new, "step")) == (9, [[3, 3]] * 3)


@pytest.mark.slow
def test_a_local_lab_runs_a_file_as_it_is_now(tmp_path):
    with local_lab(write_lab(tmp_path, write_files(tmp_path))) as client:
        for step in (7, 8):
            (tmp_path / "bob/utils.py").write_text(f"STEP = {step}")
            trial = client.wait(client.start(experiment="bob").id)
            assert each(trial.model_dump(), "step") == [[step, step]] * 3
            assert "changed" not in str(trial.notes)


@pytest.mark.slow
def test_only_a_new_process_may_refuse_options(tmp_path):
    once = PROTOCOL.replace("schedule.pop(0)", "schedule.pop(schedule.index(8))")
    lab = write_files(tmp_path)
    (tmp_path / "bob/proto.py").write_text(once.replace("NAME", "bob"))
    with Service(tmp_path, lab) as service:
        assert [run(service)["outcome"]["first"] for _ in range(2)] == [8, 8]
