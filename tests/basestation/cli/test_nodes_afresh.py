"""A user's file under `testbed run`: its helpers, its libraries, and what it prints."""

import subprocess
import sys

import pytest

from tests.support.labs import cli, cli_json, refusal, sim_lab, write_lab

EXPERIMENT = """
import testbed
{top}

@testbed.register_experiment("mine")
class Mine:
    def answer(self, frame):
        return testbed.Reply(report={answer})
    def run(self, air):
        return {run}
"""
MINE = ("--experiment", "mine", "--seed", 1)


def write(folder, top="", answer="None", run="air.round(b'').reports()"):
    (folder / "mine.py").write_text(EXPERIMENT.format(top=top, answer=answer, run=run))
    write_lab(folder, sim_lab(2, imports="mine.py"))


def test_what_a_node_prints_carries_its_name_and_its_files_are_closed(tmp_path):
    top = "import logging, os\nLOG = open(f'{os.getpid()}.log', 'w')"
    says = "print('one\\ntwo', end='') or logging.warning('three') or LOG.write(frame.node)"
    write(tmp_path, top, says, "air.round(b'') and LOG.write('basestation')")
    lines = cli("run", *MINE, cwd=tmp_path).stderr.splitlines()
    for name in ("n1", "n2"):
        said = [line for line in lines if line.startswith(name)]
        assert said == [f"{name}: one", f"{name}: twoWARNING:root:three"]
    assert {"n1", "n2", "basestation"} <= {path.read_text() for path in tmp_path.glob("*.log")}


def test_threads_take_turns_on_the_air(tmp_path):
    ask = "lambda name: air.round(b'', receivers=[name]).acknowledged == [name]"
    top = "from concurrent.futures import ThreadPoolExecutor"
    write(tmp_path, top, run=f"list(ThreadPoolExecutor(4).map({ask}, air.receivers * 20))")
    trial = cli_json("run", *MINE, cwd=tmp_path)
    assert (trial["outcome"]["value"], trial["summary"]["exact"]) == ([True] * 40, 40)


@pytest.mark.slow
@pytest.mark.numba
def test_a_library_that_cannot_survive_a_fork_works_on_nodes(tmp_path):
    top = """
import numba, numpy as np
energy = numba.njit(parallel=True)(lambda x: (x * x).sum())
energy(np.ones(8))"""
    write(tmp_path, top, "energy(np.ones(8))")
    assert cli_json("run", *MINE, cwd=tmp_path)["outcome"] == {"n1": 8, "n2": 8}


def test_bytes_that_are_no_text_are_refused_after_set(tmp_path):
    latin_1 = "text=é".encode("latin-1").decode(errors="surrogateescape")
    assert "--set" in refusal("run", "--experiment", "mine", "--set", latin_1, cwd=tmp_path)


def test_three_users_with_files_of_the_same_names_each_get_their_own(tmp_path):
    for name in "abc":
        (tmp_path / name).mkdir()
        text = EXPERIMENT.format(top="import utils", answer="utils.WHO", run="__import__('utils')")
        (tmp_path / name / "proto.py").write_text(text.replace('"mine"', f'"{name}"'))
        (tmp_path / name / "utils.py").write_text(f"WHO = {name!r}")
    script = """
from testbed.experiments.named import EXPERIMENTS
from testbed.plugins import imports
for name in "abc":
    imports.load(f"{name}/proto.py")
made = [EXPERIMENTS.find(name).maker() for name in "abc"]
print(*(each.answer(None).report for each in made))
made[0].run(None)"""
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.stdout.split() == ["a", "b", "c"]
    assert f"utils could be {tmp_path}/a/utils.py or {tmp_path}/b/utils.py" in done.stderr
