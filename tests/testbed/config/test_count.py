"""`count` on a node, and the basestation's `antennas`."""

import json

import pytest

from testbed.config import edits
from testbed.config.lab import Mode
from testbed.config.loading import lab_of, load_lab
from testbed.errors import InputError


@pytest.fixture
def read(tmp_path):
    def read(text):
        (path := tmp_path / "lab.yaml").write_text(text)
        return load_lab(path, Mode.SIMULATE)

    return read


def test_a_count_is_so_many_nodes_written_out(read):
    counted = read("nodes: {a: {}, user: {Count: 2, sim: {snr_db: 9}}, z: {count: 1}}")
    each = "user-1: {sim: {snr_db: 9}}, user-2: {sim: {snr_db: 9}}"
    assert list(counted.nodes) == ["a", "user-1", "user-2", "z-1"]
    assert counted.normalised() == read(f"nodes: {{a: {{}}, {each}, z-1: {{}}}}").normalised()


def test_a_node_may_still_be_called_count(read):
    assert list(read("nodes: {count: {}, other: {}}").nodes) == ["count", "other"]


@pytest.mark.parametrize(
    ("nodes", "said"),
    [
        ("a: {count: 0}", "a.count: 0 is outside 1 to 50000"),
        ("a: {count: 50001}", "a.count: 50001 is outside 1 to 50000"),
        ("a: {count: 2.5}", "not a whole number"),
        ("a: {count: many}", "not a number"),
        ("a: {count: 50000}, b: {}", "has 50001 nodes. Give 1 to 50000"),
        ("a: {}, count: 3", "is a setting, not a node"),
        ("a: {count: 3}, A-2: {}", "a.count: makes a node a-2, whose name clashes with A-2"),
        ("a: {count: 2, host: pi}", "a.count: is for simulated nodes, and this one has a host"),
        ("a: {count: 2, radio: {driver: uhd, tx_gain_db: 9}}", "this one names a board"),
        ("x" * 62 + ": {count: 10}", "over 64 characters"),
        ("a: {sim: {antennas: 2}}", "a.sim.antennas: is the basestation's"),
    ],
)
def test_a_mistake_is_named_with_its_line(nodes, said, read):
    with pytest.raises(InputError, match=f"lab.yaml:2: nodes.*{said}"):
        read(f"air: {{}}\nnodes: {{{nodes}}}")


@pytest.mark.parametrize("place", ["sim: {antennas: %d}", "basestation: {sim: {antennas: %d}}"])
def test_the_basestation_alone_has_up_to_256_antennas(place, read, caplog):
    lab = read(f"nodes: {{a: {{}}}}\n{place % 256}")
    assert [lab.impairments(name).antennas for name in ("basestation", "a")] == [256, 1]
    assert caplog.messages == []
    with pytest.raises(InputError, match="257 is outside 1 to 256"):
        read(f"nodes: {{a: {{}}}}\n{place % 257}")


def test_a_count_is_warned_of_once_where_it_is_written(read, caplog):
    read("nodes:\n  a: {}\n  b: {count: 30, sim: {rician_k_db: 3}}")
    (warning,) = caplog.messages
    assert "lab.yaml:3: nodes.b.sim.rician_k_db: has no effect" in warning


def test_the_settings_of_a_crowd_are_shown_once():
    nodes = edits.numbered_nodes(2000) | {"far": {"sim": {"snr_db": 3}}, "near": {"count": 47_000}}
    shown = lab_of({"nodes": nodes}, Mode.SIMULATE, False).normalised()
    counts = {name: node.get("count") for name, node in shown["nodes"].items()}
    assert counts == {"n1 to n2000": 2000, "far": None, "near-1 to near-47000": 47_000}
    assert shown["nodes"]["far"]["sim"]["snr_db"] == 3
    assert len(json.dumps(shown)) < 10_000


def test_a_count_can_be_written_out_for_an_edit():
    written = {"a-1-1": None, "a": {"Count": "2", "sim": {"ppm": 3}}}
    names = lab_of({"nodes": written}, Mode.SIMULATE, False).nodes
    own = {"sim": {"ppm": 3}}
    assert edits.one_by_one(written, names) == {"a-1-1": None, "a-1": own, "a-2": own}
