"""Use the simulated lab in your own CI. Copy this file, and point LAB at your hardware.yaml."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

from basestation.client import Client

LAB = Path(__file__).with_name("mixed-lab.yaml")


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    """A client of that lab, with every board simulated and every agent on this host."""
    command = [sys.executable, "-m", "basestation", "serve", "--simulate", "--config", LAB]
    command += ["--port", "0", "--data", tmp_path_factory.mktemp("data"), "--json"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as service:
        try:
            with Client(json.loads(service.stdout.readline())["url"]) as client:
                yield client
        finally:
            service.terminate()


def test_a_muted_node_is_never_acknowledged(lab):
    silent, *others = (node.name for node in lab.nodes())
    trial = lab.start(frames=20, seed=1, mute=[silent])
    assert [result.acknowledged for result in lab.rounds(trial.id)] == [others] * 20
