"""What each release offered still works, and what it stored still opens whole.

Each folder here holds files as that release wrote them, and under `printed` its own output.
0.2.0+021621a is that commit, between two releases, whose trial database had version 3.
"""

import csv
import json
import re
import shutil
from pathlib import Path

import pytest

from basestation.cli import execute
from basestation.client import Client
from nodes.credentials import Credentials
from testbed.version import __version__
from tests.support.browser import browser_page
from tests.support.labs import cli, cli_json, cli_lines
from tests.support.service import Service
from tests.support.surface import surface

RELEASES = ["0.1.0", "0.2.0", "0.3.0"]
BETWEEN_RELEASES = pytest.param("0.2.0+021621a", marks=pytest.mark.slow)


def only(*names):
    return pytest.mark.parametrize("release", names, indirect=True)


@pytest.fixture(params=RELEASES)
def release(request):
    return Path(__file__).with_name(request.param)


@pytest.fixture
def folder(release, tmp_path):
    return shutil.copytree(release, tmp_path / "copy")


def printed(release, name):
    return json.loads((release / f"printed/{name}.json").read_text())


def differences(old, new, same=lambda old, new: old == new, place=""):
    """The places at which `new` lacks what `old` has. It may have more."""
    if isinstance(old, dict) and isinstance(new, dict):
        for key, value in old.items():
            yield from differences(value, new.get(key, KeyError), same, f"{place}.{key}")
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        for index, pair in enumerate(zip(old, new, strict=True)):
            yield from differences(*pair, same, f"{place}[{index}]")
    elif not same(old, new):
        yield place, old, new


def same_type(old, new):
    return type(old) is type(new) or {type(old), type(new)} == {int, float}


def test_the_comparison_sees_a_lost_field_and_a_changed_one():
    old, new = {"a": [{"b": 1, "c": None}]}, {"a": [{"b": 2}], "more": 3}
    assert [place for place, *_ in differences(old, new)] == [".a[0].b", ".a[0].c"]


def test_its_flags_routes_and_fields_are_all_there(release):
    assert len(printed(release, "surface")) > 300
    assert set(printed(release, "surface")) - set(surface()) == set()


@pytest.mark.parametrize(
    "words", ["run --frames 2 --seed 1", "check", "codebook --receivers 3 --ack-symbols 3"]
)
def test_commands_print_its_fields(words, folder, release):
    now = cli_json(*words.split(), cwd=folder)
    assert list(differences(printed(release, words.split()[0]), now, same_type)) == []


@only(*RELEASES, BETWEEN_RELEASES)
def test_its_data_folder_opens_whole_and_keeps_its_figures(folder, release):
    with Service(folder) as service:
        for path, body in printed(release, "rest").items():
            response = service.http.get(path)
            if path.endswith("csv"):
                now, body = (list(csv.DictReader(t.splitlines())) for t in (response.text, body))
            else:
                now = response.json()
            assert list(differences(body, now)) == [], path
        stored = service.http.get("/api/v1/trials").json()["items"]
        assert {trial["kind"] for trial in stored} == {"trial", "send", "relay"}
        first = stored[-1]["id"]
        assert service.http.get(f"/api/v1/trials/{first}/capture").status_code == 200
        assert service.client.start(idempotency_key="first", frames=3, seed=1).id == first
        assert service.run(frames=2, seed=2)["summary"]["delivered"] == 4


@only(*RELEASES, "0.2.0+021621a")
def test_each_of_its_trials_is_shown_as_it_went(folder, capsys):
    def shown(*words):
        assert execute(["trials", *words, "--data", str(folder / "testbed-data")]) == 0
        return capsys.readouterr().out

    trials = json.loads(shown("list", "--json"))["items"]
    by_kind = {trial["kind"]: " ".join(shown("show", trial["id"]).split()) for trial in trials}
    assert "note.txt reached alpha and beta." in by_kind["send"]
    assert re.search(r"5 bytes in 1 chunk took 1 frame\.( Goodput .*)?$", by_kind["send"])
    assert "Bit errors: 0 at alpha and 0 at beta." in by_kind["relay"]
    for text in by_kind.values():
        assert ("alpha yes" in text, "muted" in text, "No ACK" in text) == (True, False, False)


@pytest.mark.slow
def test_the_console_shows_each_of_its_trials(folder):
    with Service(folder) as service, browser_page(service.url) as (page, problems):
        for trial in service.http.get("/api/v1/trials").json()["items"]:
            page.evaluate("place => { location.hash = place; }", f"trials/{trial['id']}/0/")
            page.locator("#trial").get_by_text(trial["id"]).first.wait_for()
            page.get_by_role("heading", name="Round 0").wait_for()
            text = page.locator("#page").inner_text()
            assert f"{trial['summary']['exact']} / {trial['summary']['frames']}" in text
            assert not re.search("undefined|null|NaN", text), text
        assert problems == []


@only(*RELEASES, BETWEEN_RELEASES)
def test_its_recording_decodes_as_it_did(folder, release):
    """Measurements may be made better, but only within their own noise."""
    tolerances = {"snr_db": 0.5, "phase_rad": 0.05, "timing_error_symbols": 0.02}
    tolerances |= {"frequency_error_hz": 30, "threshold": 1}
    lines = cli_lines("decode", folder / "testbed-data/captures")
    assert [line["acknowledged"] for line in lines] == [[1, 2]] * 3
    for place, old, new in differences(printed(release, "decode"), lines):
        # Release 0.1.0 let its compression term blur strong gains, which held statistics down.
        if (measure := place.rpartition(".")[2]) != "statistic":
            assert new == pytest.approx(old, abs=tolerances[measure]), place
    for node in (node for line in lines for node in line["nodes"].values()):
        assert 0.1 < node["statistic"] / (129 * 10 ** (node["snr_db"] / 10)) < 1.5


@pytest.mark.slow
@only(*RELEASES, BETWEEN_RELEASES)
def test_its_sweep_is_drawn_whole_and_is_kept_when_it_is_measured_again(folder, release):
    def table(path):
        return list(csv.DictReader((path / "results.csv").read_text().splitlines()))

    sweep, old = folder / "sweep", table(release / "sweep")
    cli("sweep", "--redraw", "--out", sweep, cwd=folder)
    assert list(differences(old, table(sweep))) == []
    assert [row["software"] for row in table(sweep)] == [row.get("software", "") for row in old]
    done = cli("sweep", sweep / "sweep.yaml", "--out", sweep, "--workers", 1, cwd=folder)
    assert "the code has changed" in done.stderr
    assert list(differences(old, table(sweep / "earlier-1"))) == []
    assert [row["snr_db"] for row in table(sweep)] == [row["snr_db"] for row in old]


def test_its_credentials_are_read(release):
    text = (release / "credentials.json").read_text()
    now = Credentials.model_validate_json(text).model_dump(mode="json")
    assert list(differences(json.loads(text), now)) == []


@only("0.2.0", "0.3.0")
def test_its_lab_of_boards_means_what_it_did(folder, release):
    now = cli_json("check", "-c", "boards.yaml", cwd=folder)
    assert list(differences(printed(release, "boards"), now)) == []


@only("0.2.0", pytest.param("0.3.0", marks=pytest.mark.slow))
@pytest.mark.parametrize("words", ["send note.txt", "relay --bits 100"])
def test_its_experiments_have_the_outcomes_that_they_had(words, folder, release):
    then, now = (
        printed(release, words.split()[0]),
        cli_json(*words.split(), "--seed", 1, cwd=folder),
    )
    if "feedback_share" in then["outcome"]:
        # A file of one chunk is now confirmed by fewer questions. It arrives just when it did.
        assert 0.4 < now["outcome"]["feedback_share"] < then["outcome"].pop("feedback_share")
    assert list(differences(then["outcome"], now["outcome"])) == []


@only("0.3.0")
@pytest.mark.slow
def test_its_users_keep_their_tokens_and_their_trials(folder, release):
    with Service(folder, None, "--import", "gauge.py") as service:
        with Client(service.url, printed(release, "token")) as alice:
            (hers,) = alice.trials(user="alice", label="Büro 5 µs")
            assert list(differences(printed(release, "table"), alice.table(hers.id))) == []
            again = alice.wait(alice.rerun(hers.id).id)
        assert (again.user, again.label, again.state) == ("alice", hers.label, "done")
        # What the same experiment records today has the JSON that it had then.
        for part, field in (("", "outcome"), ("", "summary"), ("/frames/1", "values")):
            then, now = (
                service.http.get(f"/api/v1/trials/{trial.id}{part}").json()[field]
                for trial in (hers, again)
            )
            assert now.get("values", now) == then.get("values", then) != {}


@only("0.3.0")
@pytest.mark.slow
def test_commands_print_its_users_and_its_recorded_values(folder, release):
    users = cli_json("token", "list", cwd=folder)
    assert list(differences(printed(release, "users"), users)) == []
    now = cli_json("run", "--import", "gauge.py", "--experiment", "gauge", "--seed", 1, cwd=folder)
    assert list(differences(printed(release, "gauge"), now, same_type)) == []


@only(*RELEASES, BETWEEN_RELEASES)
@pytest.mark.slow
def test_its_trials_are_exported_and_run_again(folder, release):
    ids = {each["kind"]: each["id"] for each in cli_json("trials", "list", cwd=folder)["items"]}
    assert cli_json("trials", "export", *ids.values(), "--out", "all.mat", cwd=folder)["rows"] > 6
    again = cli_json("trials", "rerun", ids["trial"], cwd=folder)
    assert (again["seed"], again["summary"]["delivered"]) == (1, 6)
    version = release.name.partition("+")[0]
    changed = "code of this version" if version == __version__ else f"has changed from {version}"
    assert any(changed in note for note in again["notes"])
    if version < "0.3.0":
        refused = cli("trials", "rerun", ids["send"], cwd=folder, code=1)
        assert "did not keep its file" in refused.stderr
    else:
        sent = cli_json("trials", "rerun", ids["send"], cwd=folder)
        assert sent["outcome"]["delivered"] == ["alpha", "beta"]
