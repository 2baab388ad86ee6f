"""Deployed nodes get their `files` and their `requirements`."""

import hashlib
import io
import sys
import tracemalloc
import zipfile

import numpy as np
import pytest

from nodes.deploy.cargo import Cargo
from nodes.deploy.host import AGENTS_OWN
from nodes.deploy.host.commands import Failure
from nodes.deploy.host.delivery import Delivery, incoming, stage_all
from testbed.errors import TestbedError
from tests.support.labs import ROOT, cli, cli_json

ODD = 'd/it\'s "é" $(x)\n.npz'


def put(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)


def held(folder):
    paths = {path.relative_to(folder).as_posix(): path for path in folder.rglob("*")}
    return {n: p.read_text() for n, p in paths.items() if p.is_file() and n not in AGENTS_OWN}


@pytest.fixture
def deliver(tmp_path, monkeypatch):
    """The host's side alone. It gives a node those files, from a stream that may be `damaged`."""

    def to_the_node(files, damaged=lambda stream: stream):
        listed = [
            {"name": name, "digest": hashlib.sha256(text.encode()).hexdigest(), "size": len(text)}
            for name, text in files.items()
        ]
        (tmp_path / "node").mkdir(exist_ok=True)
        (tmp_path / "node/pid").touch()
        delivery = Delivery(tmp_path / "node", listed)
        stream = "".join(dict.fromkeys(files[name] for name in delivery.missing)).encode()
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(damaged(stream))))
        delivery.refuse_obstacles()
        with incoming(tmp_path) as staging:
            stage_all([delivery], staging)
            delivery.finish()
        return delivery.summary()["sent"], delivery.summary()["removed"]

    return to_the_node


def test_only_changes_are_sent_and_what_the_node_wrote_is_never_removed(deliver, tmp_path):
    node, files = tmp_path / "node", {"a": "1", "twin": "1", "d/b": "2", "d/c": "3", "e/f/g": ""}
    assert (deliver(files), deliver(files), held(node)) == ((5, 0), (0, 0), files)
    put(node, {"d/c": "edited", "d/own": "result", "twin": "spoilt"})
    assert deliver({"a": "4", "twin": "1"}) == (2, 2)
    assert held(node) == {"a": "4", "twin": "1", "d/c": "edited", "d/own": "result"}
    assert not (node / "e").exists()


def test_a_file_and_a_folder_may_change_places_unless_the_node_has_written_there(deliver, tmp_path):
    for files in ({"x": "1"}, {"x/y": "2"}, {"x": "3"}, {"x/y": "4"}):
        deliver(files)
        assert held(tmp_path / "node") == files
    put(tmp_path / "node", {"x/own": "result"})
    (tmp_path / "node/link").symlink_to(tmp_path)
    for name in ("x", "x/own/z", "link/z"):
        with pytest.raises(Failure, match=f"is in the way of '{name}'"):
            deliver({name: "5"})


@pytest.mark.parametrize(
    ("stream", "said"), [(b"345", "ended in the middle of 'b'"), (b"3457", "'b' changed while")]
)
def test_a_broken_transfer_changes_nothing(deliver, tmp_path, stream, said):
    deliver({"a": "1", "dropped": "2"})
    with pytest.raises(Failure, match=said):
        deliver({"a": "34", "b": "56"}, lambda _: stream)
    assert held(tmp_path / "node") == {"a": "1", "dropped": "2"}
    assert not (tmp_path / ".incoming").exists()


def test_files_that_the_disk_cannot_hold_are_refused_before_they_are_sent(tmp_path):
    delivery = Delivery(tmp_path, [{"name": "vast", "digest": "0", "size": 10**18}])
    with pytest.raises(Failure, match=r"'vast' and the other .* MB free"):
        stage_all([delivery], tmp_path)


def test_a_large_file_is_read_a_block_at_a_time(tmp_path):
    with (tmp_path / "large").open("wb") as sparse:
        sparse.truncate(40 << 20)
    cargo = Cargo()
    tracemalloc.start()
    digest = cargo.offer(tmp_path, "large")["digest"]
    sent = sum(map(len, cargo.blocks(digest)))
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert (sent, peak < 5 << 20) == (40 << 20, True)
    (tmp_path / "large").write_text("shorter")
    with pytest.raises(TestbedError, match="changed while it was being sent"):
        list(cargo.blocks(digest))


@pytest.fixture
def more_wheels(wheels, tmp_path):
    """The agent's, and a package `tiny` that only deployed nodes have."""
    folder = tmp_path / "wheels"
    folder.mkdir()
    for wheel in wheels.iterdir():
        (folder / wheel.name).symlink_to(wheel)
    with zipfile.ZipFile(folder / "tiny-1.0-py3-none-any.whl", "w") as wheel:
        wheel.writestr("tiny.py", "ANSWER = 42\n")
        for name, text in {
            "METADATA": "Metadata-Version: 2.1\nName: tiny\nVersion: 1.0\n",
            "WHEEL": "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n",
            "RECORD": "",
        }.items():
            wheel.writestr(f"tiny-1.0.dist-info/{name}", text)
    return folder


@pytest.mark.slow
def test_each_node_gets_its_own_and_a_failure_leaves_it_as_it_was(
    start_host, seed, wheels, tmp_path
):
    host = start_host()
    seed(host.prefix)
    put(tmp_path, {"d/a": "A", "d/b": "B", ODD: "common"})
    nodes, deploy = (
        {name: {"files": [f"d/{name}"]} for name in "ab"},
        ("deploy", "--wheels", wheels),
    )

    def on_nodes():
        return [held(next(host.prefix.glob(f"nodes/*/{name}"))) for name in "ab"]

    def outcome(*flags):
        rows = host.rows(*deploy, *flags)
        return [(row["state"], row["files"]["sent"], row["files"]["removed"]) for row in rows]

    host.write_lab(nodes, files=["d"])
    assert outcome() == [("started", 2, 0)] * 2
    assert on_nodes() == [{"d/a": "A", ODD: "common"}, {"d/b": "B", ODD: "common"}]
    before = host.processes(), on_nodes()

    put(tmp_path, {"d/a": "new"})
    host.write_lab(nodes, requirements=["numpy<1"])
    assert outcome("--dry-run") == [("would upgrade", 1, 1), ("would upgrade", 0, 1)]
    for row in host.rows(*deploy, code=1):
        assert "numpy<1" in row["error"]
        assert "The old agent is still running" in row["error"]
    host.write_lab(nodes, files=["lost.npz"])
    refused = cli(*deploy, "--ssh-config", host.config, cwd=tmp_path, code=2)
    assert "there is no 'lost.npz'" in refused.stderr
    assert (host.processes(), on_nodes()) == before

    host.write_lab(nodes)
    assert outcome() == [("unchanged", 1, 1), ("unchanged", 0, 1)]
    assert (host.processes(), on_nodes()) == (before[0], [{"d/a": "new"}, {"d/b": "B"}])


@pytest.mark.slow
@pytest.mark.timeout(600)
def test_deployed_nodes_learn_from_their_own_shards(start_host, more_wheels, tmp_path):
    """Each node has half of the ten classes, so neither alone could get much over half right."""
    rng = np.random.default_rng(1)
    centres = rng.normal(0, 0.3, (10, 64))
    (tmp_path / "shards").mkdir()
    for name, classes in {"a": range(5), "b": range(5, 10), "test": range(10)}.items():
        y = np.repeat(classes, 20)
        np.savez(tmp_path / "shards" / name, x=rng.normal(centres[y], 0.1), y=y)
    host = start_host()
    host.write_lab(
        {name: {"files": [f"shards/{name}.npz"]} for name in "ab"},
        requirements=["tiny>=1,<2", "absent; python_version < '3'"],
    )
    learn = ("--import", ROOT / "examples/learn.py")
    put(tmp_path, {"needs_tiny.py": "import tiny"})  # No agent can start without it.
    host.rows("deploy", "--wheels", more_wheels, *learn, "--import", "needs_tiny.py")
    shards = host.prefix.glob("nodes/*/*/shards/*")
    assert sorted((path.parts[-3], path.name) for path in shards) == [
        ("a", "a.npz"),
        ("b", "b.npz"),
    ]

    for name in "ab":
        (tmp_path / f"shards/{name}.npz").unlink()
    flags = ("--experiment", "learn", "--set", "steps=4", "--coherent", "--seed", 1)
    trial = cli_json("run", *learn, *flags, cwd=tmp_path)
    assert trial["outcome"]["accuracy"] > 0.8, trial["notes"]
