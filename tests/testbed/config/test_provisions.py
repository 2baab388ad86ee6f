"""`files` and `requirements`, as a lab is read and checked."""

import os

import pytest

from testbed.config import node_files
from testbed.config.abilities import Abilities
from testbed.config.lab import Mode
from testbed.config.loading import load_lab
from testbed.config.requirements import unmet
from testbed.errors import InputError
from testbed.models.requests import TrialRequest
from testbed.rounds.plan import blank_trial
from tests.support.labs import refusal, write_lab

ODD = 'd/it\'s "é" $(x)\n[1].npz'


@pytest.fixture
def folder(tmp_path):
    lab = tmp_path / "lab"
    data = ("run/keys/basestation.json", "run/token")
    for name in ("test.npz", "d/a.npz", "d/b.npz", ODD, "d/.env", ".git/x.npz", *data):
        (lab / name).parent.mkdir(parents=True, exist_ok=True)
        (lab / name).write_text("12345")
    (tmp_path / "outside").write_text("secret")
    return lab


def lab_with(folder, common=(), **own):
    nodes = {name: {"files": files} for name, files in (own or {"a": []}).items()}
    return load_lab(write_lab(folder, {"files": common, "nodes": nodes}))


def shares(folder, common=(), **own):
    return {name: set(of) for name, of in lab_with(folder, common, **own).files_by_node().items()}


@pytest.mark.parametrize(
    ("entry", "meant"),
    [
        ("d\\a.npz", {"d/a.npz"}),
        ("./d/", {"d/a.npz", "d/b.npz", ODD}),
        (ODD, {ODD}),
        ("d/[ab].*", {"d/a.npz", "d/b.npz"}),
        ("**/*.npz", {"test.npz", "d/a.npz", "d/b.npz", ODD}),
        ("d/.e*", {"d/.env"}),
        (".", {"hardware.yaml", "test.npz", "d/a.npz", "d/b.npz", ODD}),
        ("*", {"hardware.yaml", "test.npz", "d/a.npz", "d/b.npz", ODD}),
    ],
)
def test_what_an_entry_stands_for(folder, entry, meant):
    assert shares(folder, entry) == {"a": meant}


@pytest.mark.parametrize("wide", [".", "d", "d/*.npz", "**/*.npz"])
def test_a_folder_or_a_pattern_leaves_out_the_files_of_other_nodes(folder, wide):
    got = shares(folder, [wide], a=["d/a.npz"], b=["d/b.npz"], c=[wide])
    shards = {name: files & {"d/a.npz", "d/b.npz"} for name, files in got.items()}
    assert shards == {"a": {"d/a.npz"}, "b": {"d/b.npz"}, "c": set()}
    assert all(ODD in files for files in got.values())


def test_lists_that_name_a_file_alike_share_it(folder):
    got = shares(folder, ["test.npz"], a=["test.npz", "d/a.npz"], b=["d/a.npz"], c=[])
    assert got == {"a": {"test.npz", "d/a.npz"}, "b": {"test.npz", "d/a.npz"}, "c": {"test.npz"}}


def test_links_are_followed_inside_the_lab_but_not_to_its_keys_or_in_a_circle(folder):
    (folder / "links").mkdir()
    for name, target in {"t": "../test.npz", "k": "../run/token", "again": "."}.items():
        (folder / "links" / name).symlink_to(target)
    os.mkfifo(folder / "links/pipe")
    assert shares(folder, "links") == {"a": {"links/t"}}


def test_a_lab_that_is_its_own_data_folder_keeps_its_secrets(folder):
    assert shares(folder / "run", ".") == {"a": {"hardware.yaml"}}


@pytest.mark.parametrize(
    ("entry", "said"),
    [
        *[(way, "does not lead down") for way in ("../outside", "d/../..", "/etc", "~/x", "C:\\x")],
        ("", "names no file"),
        ("d/c.npz", "nodes.a.files: there is no 'd/c.npz' in"),
        ("d/a.npz, d/b.npz", "Write several as [a, b]"),
        ("d/*.csv", "'d/*.csv' matches no file"),
        ("d/**.npz", "has ** beside other text"),
        ("run/token", "the service's own data"),
        ("run/keys/*", "matches no file"),
        ("out", "'out' is a link out of the lab's folder"),
        ("up/outside", "is a link out of the lab's folder"),
        ("up/o*", "is a link out of the lab's folder"),
        ("broken", "broken': No such file"),
        ("circle", "circle': Too many levels"),
        ("state", "uses the name 'state'"),
        ("large", "over the limit of 100,000 files or 8 GB"),
    ],
)
def test_check_refuses_a_file_by_its_name(folder, entry, said):
    for name, target in {
        "out": "../outside",
        "up": "..",
        "broken": "x",
        "circle": "circle",
    }.items():
        (folder / name).symlink_to(target)
    (folder / "state").touch()
    with (folder / "large").open("wb") as sparse:
        sparse.truncate(node_files.MAX_BYTES + 1)
    write_lab(folder, {"nodes": {"a": {"host": "localhost", "files": [entry]}}})
    assert said in refusal("check", cwd=folder)


def test_a_node_may_still_be_called_files(folder):
    assert list(load_lab(write_lab(folder, {"nodes": {"files": None}})).nodes) == ["files"]
    with pytest.raises(InputError, match="Indent it under its node"):
        load_lab(write_lab(folder, {"nodes": {"a": None, "files": ["test.npz"]}}))


@pytest.mark.parametrize("hashed_bytes", [10**8, 0])
def test_the_version_of_the_files_follows_their_content(folder, monkeypatch, hashed_bytes):
    monkeypatch.setattr(node_files, "_HASHED_BYTES", hashed_bytes)
    assert lab_with(folder).files_version() == {}
    lab = lab_with(folder, a=["d/a.npz"])
    first = lab.files_version()
    (folder / "d/b.npz").write_text("no node has this")
    assert lab.files_version() == first
    (folder / "d/a.npz").write_text("other data")
    assert lab.files_version() != first
    (folder / "d/a.npz").unlink()
    assert lab.files_version() == {"files": "incomplete"}


@pytest.mark.parametrize(
    ("written", "said"),
    [
        ("[-r more.txt]", "is an option of pip"),
        ("[--index-url=x]", "is an option of pip"),
        ("[numpy>=1,<3]", "a comma ends an item"),
        ("numpy, scipy", "is not one package"),
        ("requirements.txt", "is not one package"),
        ("./mine", "is not one package"),
        ("numpy; touch ran", "is not one package"),
        ("x @ https://me:word@localhost/x.whl", "has a login in its URL"),
        ("[numpy, no-such-package]", "'no-such-package' is not installed in"),
        ("numpy<1", "'numpy<1' is not met by version"),
    ],
)
def test_check_refuses_a_requirement_by_its_name(tmp_path, written, said):
    (tmp_path / "hardware.yaml").write_text(f"requirements: {written}\nnodes:\n  a:\n")
    assert said in refusal("check", cwd=tmp_path)


def test_requirements_are_as_pip_takes_them(tmp_path):
    wanted = ["NumPy >=1.26, <9", "pydantic[email]", "no-such-package; python_version < '3'"]
    lab = load_lab(write_lab(tmp_path, {"requirements": wanted, "nodes": {"a": None}}))
    assert (list(lab.requirements), list(unmet(lab.requirements))) == (wanted, [])


@pytest.mark.parametrize("field", ["files", "requirements"])
def test_no_request_can_name_a_file_or_a_package(field):
    with pytest.raises(ValueError, match=field):
        TrialRequest.model_validate({field: ["x"]})


def test_a_trial_records_the_version_of_the_files(folder):
    lab = lab_with(folder, "test.npz")
    trial = blank_trial(TrialRequest(), ["a"], 1, lab, Abilities.of(lab, Mode.AS_WRITTEN))
    assert trial.versions["files"] == lab.files_version()["files"]
