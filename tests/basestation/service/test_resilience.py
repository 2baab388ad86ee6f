import os
import signal
import sqlite3
import subprocess
import sys
import threading
from contextlib import closing
from pathlib import Path

import pytest

from basestation.client import Client, ServiceError
from basestation.service.stored import schema, store
from testbed.errors import TestbedError
from tests.support.labs import cli_lines, command_line, descendants, eventually, sim_lab
from tests.support.marks import slow
from tests.support.service import Service


def kill(service, part):
    pid = next(pid for pid in descendants(service.process.pid) if part in command_line(pid))
    os.kill(pid, signal.SIGKILL)


@pytest.mark.parametrize("victim", ["everything", *slow("radio process", "service", "sigterm")])
def test_a_stop_in_mid_trial_loses_nothing(victim, tmp_path):
    service = Service(tmp_path, sim_lab(2))
    running, queued = service.start_and_see_rounds(), service.client.start(frames=3)
    path = f"/api/v1/trials/{running.id}"
    shown = service.http.get(f"{path}/frames?limit=1000").json()["items"]
    if victim in ("everything", "radio process"):
        service.process.send_signal(signal.SIGSTOP if victim == "everything" else 0)
        kill(service, "testbed-radio")
    if victim != "radio process":
        service.end(signal.SIGTERM if victim == "sigterm" else signal.SIGKILL)
        service = Service(tmp_path)
    with service:
        assert service.client.wait(queued.id, 60).summary.exact == 3
        trial = service.client.trial(running.id)
        assert (trial.state, "stopped during this trial" in trial.error) == ("failed", True)
        assert service.http.get(f"{path}/frames?limit={len(shown)}").json()["items"] == shown
        assert len(list(service.client.rounds(running.id))) == trial.summary.frames
        (tmp_path / "kept.sigmf").write_bytes(service.http.get(f"{path}/capture").content)
    assert len(cli_lines("decode", tmp_path / "kept.sigmf")) == trial.summary.frames


@pytest.mark.slow
def test_a_killed_agent_comes_back_in_the_same_trial(tmp_path):
    with Service(tmp_path, sim_lab(2)) as service:
        trial = service.start_and_see_rounds()
        kill(service, "testbed-agent=n2")
        rounds = service.client.rounds(trial.id)
        assert next(r for r in rounds if r.unknown).unknown == ["n2"]
        assert next(r for r in rounds if not r.unknown and "n2" in r.replied).acknowledged == [
            "n1",
            "n2",
        ]
        assert "n2 was off the control plane" in service.client.cancel(trial.id).notes[-1]


@pytest.mark.parametrize("save", [True, False])
@pytest.mark.slow
def test_a_full_disk_fails_the_trial_and_not_the_database(save, tmp_path):
    data = tmp_path / "data"
    data.mkdir()
    mount = 'mount -t tmpfs -o size=64m none data && exec "$@"'
    wrapper = [
        "unshare",
        "--mount",
        *["--map-root-user"] * (os.geteuid() != 0),
        "sh",
        "-c",
        mount,
        "sh",
    ]
    with Service(tmp_path, sim_lab(1), "--data", "data", wrapper=wrapper) as service:
        earlier = service.run(frames=3)["id"]
        trial = service.start_and_see_rounds(save=save)
        # The metadata of so many windows does not fit into the space that the service keeps back.
        eventually(lambda: not save or service.client.trial(trial.id).summary.frames > 3000, 200)
        filler = Path(f"/proc/{service.process.pid}/root{data}/filler")
        with pytest.raises(OSError, match="No space"):
            filler.write_bytes(bytes(65 << 20))
        assert "is full" in service.await_health(503)
        failed = service.client.wait(trial.id, 120)
        assert (failed.state, "Free some space" in failed.error) == ("failed", True)
        assert len(list(service.client.rounds(trial.id))) == failed.summary.frames > 3
        assert len(list(service.client.rounds(earlier))) == 3
        filler.unlink()
        if save:
            assert len(cli_lines("decode", service.client.capture(trial.id, tmp_path))) > 3000
        assert service.run(frames=2)["state"] == "done"


def test_the_recording_quota_stops_the_recording_and_not_the_trial(tmp_path):
    with Service(tmp_path, sim_lab(1), "--recording-quota", "20 kB") as service:
        first, second = service.run(frames=10), service.run(frames=2)
        assert (first["summary"]["exact"], second["summary"]["exact"]) == (10, 2)
        assert "Recording stopped at round 4" in first["notes"][0]
        captures = [service.http.get(f"/api/v1/trials/{t['id']}/capture") for t in (first, second)]
        assert [response.status_code for response in captures] == [200, 404]


def test_off_loopback_the_api_needs_the_token(tmp_path):
    with Service(tmp_path, sim_lab(1), "--host", "0.0.0.0") as service:
        token = (tmp_path / "testbed-data/token").read_text().strip()
        for wrong in (None, "guess", token[:-1]):
            with Client(service.url, wrong) as client, pytest.raises(ServiceError) as refusal:
                client.start()
            assert refusal.value.status == 401
        with Client(service.url, token) as client:
            assert client.wait(client.start(frames=1).id).state == "done"


@pytest.mark.slow
def test_schemathesis_finds_no_server_error(tmp_path):
    with Service(tmp_path, sim_lab(2)) as service:
        known, done = service.run(frames=2)["id"], threading.Event()

        def cancel_whatever_it_starts():
            while not done.wait(0.1):
                for state in ("queued", "running"):
                    for trial in service.http.get(f"/api/v1/trials?state={state}").json()["items"]:
                        service.client.cancel(trial["id"])

        (tmp_path / "schemathesis.toml").write_text(f'[parameters]\n"path.trial_id" = "{known}"\n')
        canceller = threading.Thread(target=cancel_whatever_it_starts)
        canceller.start()
        command = [
            Path(sys.executable).with_name("schemathesis"),
            "run",
            f"{service.url}/openapi.json",
        ]
        command += [
            "--checks=not_a_server_error",
            "--exclude-path=/healthz",  # It takes no input, and rightly gives 503 during a reload.
            "--max-examples=15",
            "--seed=1",
            "--phases=coverage,fuzzing",
        ]
        report = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
        done.set()
        canceller.join()
    assert report.returncode == 0, report.stdout


def test_the_schema_is_versioned_and_migrates(tmp_path, monkeypatch):
    store.Store(tmp_path)
    later = [*schema.MIGRATIONS, "ALTER TABLE trials ADD COLUMN label TEXT;"]
    with monkeypatch.context() as patch:
        patch.setattr(schema, "MIGRATIONS", later)
        store.Store(tmp_path)
    with closing(sqlite3.connect(tmp_path / "trials.sqlite3")) as db:
        pragmas = [
            db.execute(f"PRAGMA {name}").fetchone()[0] for name in ("user_version", "journal_mode")
        ]
    assert pragmas == [len(later), "wal"]
    with pytest.raises(TestbedError, match="newer"):
        store.Store(tmp_path)


def test_a_damaged_database_is_left_as_it_is(tmp_path):
    (tmp_path / "trials.sqlite3").write_bytes(b"not a database" * 100)
    with pytest.raises(TestbedError, match="Restore it"):
        store.Store(tmp_path)
    assert (tmp_path / "trials.sqlite3").read_bytes() == b"not a database" * 100
