"""Tokens, ownership, leases and reloads, route by route."""

import time

import pytest

from basestation.client import Client, ServiceError
from basestation.service.stored.folder import DataFolder
from basestation.service.stored.users import Users
from testbed.errors import InputError
from tests.support.labs import cli_json, cli_lines, sim_lab, write_lab
from tests.support.service import Service

NEW_ROUTES = [
    ("PATCH", "/trials/{}", {"label": "x"}),
    ("DELETE", "/trials/{}", None),
    ("POST", "/trials/{}/rerun", None),
    ("POST", "/exports", {"ids": ["x"]}),
    ("GET", "/lab/settings", None),
    ("GET", "/lease", None),
    ("POST", "/lease", {"duration": 60}),
    ("DELETE", "/lease", None),
    ("POST", "/reload", None),
]


def users_of(service):
    return Users(DataFolder(service.folder / "testbed-data"))


def call(service, method, path, token=None, body=None):
    headers = {"Authorization": f"Bearer {token}"} if token else {}
    return service.http.request(method, f"/api/v1{path}", json=body, headers=headers)


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    """Its public address makes it ask for a token, while it listens on loopback alone."""
    flags = ("--public-url", "https://lab.example.test/")
    with Service(tmp_path_factory.mktemp("users"), sim_lab(2), *flags) as up:
        up.tokens = {name: users_of(up).add(name) for name in ("alice", "bob", "gone")}
        up.tokens["owner"] = (up.folder / "testbed-data/token").read_text().strip()
        with Client(up.url, up.tokens["alice"]) as up.alice:
            up.trial = up.alice.wait(up.alice.start(frames=2, label="first").id)
            assert call(up, "GET", "/lab", up.tokens["gone"]).json()["user"] == "gone"
            users_of(up).remove("gone")
            yield up


@pytest.mark.parametrize(("method", "path", "body"), NEW_ROUTES)
def test_a_missing_wrong_or_removed_token_is_refused(service, method, path, body):
    for token in (None, "wrong", service.tokens["gone"]):
        assert call(service, method, path.format(service.trial.id), token, body).status_code == 401
    assert service.alice.trial(service.trial.id).label == "first"


@pytest.mark.parametrize(
    ("method", "path", "body", "status"),
    [
        ("POST", "/trials/{}/cancel", None, 200),
        ("PATCH", "/trials/{}", {"label": "x"}, 200),
        ("DELETE", "/trials/{}/capture", None, 204),
        ("DELETE", "/trials/{}", None, 204),
    ],
)
def test_only_its_user_and_the_owner_change_a_trial(service, method, path, body, status):
    for name in ("alice", "owner"):
        own = path.format(service.alice.wait(service.alice.start(frames=1).id).id)
        assert call(service, method, own, service.tokens["bob"], body).status_code == 403
        assert call(service, method, own, service.tokens[name], body).status_code == status


def test_the_client_works_from_the_history(service, tmp_path):
    with Client(service.url, service.tokens["bob"]) as bob:
        sent = bob.wait(bob.send("f", b"abc", label="a file").id)
        again = bob.wait(bob.rerun(sent.id).id)
        assert (again.outcome, again.rerun_of, again.label) == (sent.outcome, sent.id, "a file")
        assert [each.id for each in bob.trials(kind="send", user="bob")] == [again.id, sent.id]
        rows = bob.table(service.trial.id, sent.id)
        assert rows[0] | {"trial": service.trial.id, "node": "n1", "acknowledged": 1} == rows[0]
        assert (rows[0]["name"], rows[-1]["name"], rows[0]["frames"]) == (None, "f", 2)
        assert len(cli_lines("decode", bob.capture(service.trial.id, tmp_path))) == 2
        bob.delete(sent.id)
        with pytest.raises(ServiceError, match="no such trial"):
            bob.table(sent.id)


def test_a_label_that_is_given_while_a_trial_runs_stays(service):
    trial = service.alice.start(frames=10**6)
    assert service.alice.label(trial.id, " naïve ").label == "naïve"
    with pytest.raises(ServiceError, match="Wait for it, or cancel it"):
        service.alice.delete(trial.id)
    assert service.alice.cancel(trial.id).label == "naïve"
    for bad in ("two\nlines", "\x1b[2J", "x" * 201):
        with pytest.raises(ServiceError, match="one line"):
            service.alice.label(trial.id, bad)


@pytest.mark.parametrize("duration", ["soon", 0, "31 days", True, None, "1,000"])
def test_a_bad_duration_is_refused(service, duration):
    response = call(service, "POST", "/lease", service.tokens["bob"], {"duration": duration})
    assert (response.status_code, response.json()["error"]["field"]) == (422, "duration")


def test_a_lease_expires_by_itself(service):
    began = time.time()
    call(service, "POST", "/lease", service.tokens["bob"], {"duration": "2 s"})
    trial = service.alice.wait(service.alice.start(frames=1).id)
    assert trial.started_at.timestamp() > began + 2
    assert call(service, "GET", "/lease", service.tokens["bob"]).json()["user"] is None


@pytest.mark.parametrize("name", ["Owner", "", "a b", "-x", "x" * 65, "ALICE"])
def test_a_name_is_plain_and_new(service, name):
    with pytest.raises(InputError):
        users_of(service).add(name)


@pytest.mark.slow
def test_on_loopback_and_across_a_restart_and_a_reload_that_fails(tmp_path):
    with Service(tmp_path, sim_lab(1)) as service:
        assert call(service, "GET", "/trials", "stray").status_code == 200
        for method, path, body in NEW_ROUTES:
            assert call(service, method, path.format("x"), "stray", body).status_code == 401
        token = users_of(service).add("alice")
        assert call(service, "GET", "/trials", "stray").status_code == 401
        lease = call(service, "POST", "/lease", token, {"duration": "2h"}).json()
    with Service(tmp_path) as service:
        assert cli_json("lease", "show", cwd=tmp_path) == lease
        waiting = service.client.start(frames=1)
        assert "alice holds the lab" in waiting.notes[0]
        # Only the radio's process reads a recording.
        write_lab(tmp_path, sim_lab(2, sim={"interference": [{"kind": "recording", "path": "no"}]}))
        refused = call(service, "POST", "/reload")
        assert (refused.status_code, "the old one goes on" in refused.text) == (422, True)
        assert call(service, "DELETE", "/lease").status_code == 204
        assert service.client.wait(waiting.id).summary.delivered == 1
        assert service.run(frames=1)["receivers"] == ["n1"]
