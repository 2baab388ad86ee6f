"""Broadcasts and sums on a whole lab, whose nodes are processes that may hang or end."""

import pytest

from tests.support.labs import cli_json, sim_lab, write_lab

PROTOCOL = """
import os, time
import numpy as np
import testbed

def numbers(index):
    return np.random.default_rng(index).normal(size=100_000)

@testbed.register_experiment("adder")
class Adder:
    def __init__(self, trouble=False):
        self.trouble = trouble
    def setup(self, node):
        self.index = node.index
    def receive(self, message):
        time.sleep(600 * (self.trouble and self.index == 1))
    def contribute(self):
        if self.trouble and self.index == 2:
            os._exit(3)
        return numbers(self.index)
    def run(self, air):
        names = air.broadcast(bytes(2000), patience_s=3)
        began_s, total = air.seconds, air.sum(100_000)
        true = sum(numbers(air.receivers.index(name)) for name in total.nodes)
        error = np.mean((total.values - true) ** 2)
        return {
            "names": [names, total.nodes],
            "error_db": 10 * np.log10(error / np.mean(true**2)),
            "misjudged_db": 10 * np.log10(total.error_power / error),
            "rate": 100_000 / (air.seconds - began_s),
        }
"""
pytestmark = pytest.mark.slow


def run(folder, *flags):
    (folder / "adder.py").write_text(PROTOCOL)
    words = ("--import", "adder.py", "--experiment", "adder", "--coherent", "--seed", 1, *flags)
    trial = cli_json("run", *words, cwd=folder)
    assert trial["outcome"]["error_db"] < -17
    assert abs(trial["outcome"]["misjudged_db"]) < 2
    return trial["outcome"], " ".join(trial["notes"])


def test_the_default_lab_adds_50000_values_a_second(tmp_path):
    outcome, _ = run(tmp_path)
    assert (len(outcome["names"][1]), outcome["rate"] >= 50_000) == (7, True)


def test_a_node_that_hangs_and_one_that_ends_are_left_out(tmp_path):
    write_lab(tmp_path, sim_lab(4))
    outcome, notes = run(tmp_path, "--set", "trouble=true")
    assert outcome["names"] == [["n1", "n3", "n4"], ["n1", "n4"]]
    assert "n2 was left out of 1 of 1 broadcast, since its receive took too long" in notes
    assert "On n3, the process of adder has ended: it exited with status 3" in notes
