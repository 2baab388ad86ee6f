import doctest
import inspect
import shutil
import subprocess
import sys

import pytest

import testbed
from tests.support.labs import ROOT, cli

WITH_EXAMPLES = sorted(
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    for package in ("testbed", "nodes", "basestation")
    for path in (ROOT / package).rglob("*.py")
    if ">>> " in path.read_text()
)
COUNT = """
import testbed

@testbed.register_experiment("count")
class Count:
    def answer(self, frame):
        return testbed.Reply()

    def run(self, air):
        air.round(b"who is there?")
"""


@pytest.mark.parametrize("name", [name for name in testbed.__all__ if name != "__version__"])
def test_every_public_name_has_a_summary_and_an_example(name):
    """The manual's table shows the first paragraph alone, so that must end a sentence."""
    text = inspect.getdoc(getattr(testbed, name))
    assert text.partition("\n\n")[0].endswith(".")
    assert doctest.DocTestParser().get_examples(text)


def test_examples_in_docstrings(tmp_path):
    """In a process of their own, since some of them register names."""
    captures = ROOT / "tests/releases/0.1.0/testbed-data/captures"
    shutil.move(shutil.make_archive(tmp_path / "a", "tar", captures), tmp_path / "capture.sigmf")
    (tmp_path / "count.py").write_text(COUNT)
    words = "run --fast --import count.py --experiment count --save captures"
    cli(*words.split(), cwd=tmp_path)
    script = (
        "import doctest, importlib, sys\n"
        "for name in sys.argv[1:]:\n"
        "    failed, tried = doctest.testmod(importlib.import_module(name))\n"
        "    assert tried and not failed, name"
    )
    command = [sys.executable, "-c", script, *WITH_EXAMPLES]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert (done.returncode, len(WITH_EXAMPLES) > 15) == (0, True), done.stdout + done.stderr
