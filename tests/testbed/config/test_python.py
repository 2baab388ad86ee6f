"""`nodes.NAME.python`."""

import pytest

from testbed.config.loading import load_lab
from testbed.errors import InputError


def nodes_of(text, folder):
    (folder / "lab.yaml").write_text(f"nodes:\n  {text}\n")
    return load_lab(folder / "lab.yaml").nodes


@pytest.mark.parametrize(
    ("typed", "meant"),
    [("3.10", "python3.10"), ("' python3 '", "python3"), ("~/My Env/python", "~/My Env/python")],
)
def test_it_is_a_command_a_path_or_a_version(typed, meant, tmp_path):
    assert nodes_of(f"a: {{host: pi, Python: {typed}}}", tmp_path)["a"].python == meant


@pytest.mark.parametrize(
    ("text", "says"),
    [
        ("a: {python: python3}", "is for a node with a host"),
        ("a: {host: pi, python: -c}", "is a command or a path"),
        ('a: {host: pi, python: "a\\nb"}', "on one line"),
        (f"a: {{host: pi, python: {'x' * 4097}}}", "1 to 4096"),
        ("a: {host: pi}\n  python: python3", "Indent it under its node"),
    ],
    ids=["no host", "a flag", "two lines", "too long", "not indented"],
)
def test_mistakes(text, says, tmp_path):
    with pytest.raises(InputError, match=says):
        nodes_of(text, tmp_path)


def test_a_node_may_still_be_called_python(tmp_path):
    assert list(nodes_of("cobra:\n  python:", tmp_path)) == ["cobra", "python"]
