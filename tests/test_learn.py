"""examples/learn.py, on the fast lab, on the whole one and on emulated Plutos."""

import subprocess
import sys

import pytest

from tests.support.labs import PLUTO, ROOT, board_lab, cli_json, sim_lab, write_lab
from tests.support.service import Service

EXAMPLE = ROOT / "examples/learn.py"
RUN = ("run", "--import", EXAMPLE, "--experiment", "learn", "--coherent", "--seed", 1)
pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("learn")
    for names in (("n1", "n2"), ()):
        subprocess.run(
            [sys.executable, ROOT / "examples/shards.py", *names], cwd=folder, check=True
        )
    return folder


@pytest.mark.criterion
def test_it_ends_within_two_points_of_error_free_accuracy(folder, target):
    (folder / "hardware.yaml").unlink(missing_ok=True)
    flags = ("--vary", "steps=30", "--x", "average", "--seeds", target.size(3, 10))
    by_air, in_turns = cli_json("sweep", ROOT / "examples/learn.yaml", *flags, cwd=folder)["items"]
    for row in (by_air, in_turns):
        ends = f"{row['accuracy_low']:.3f} to {row['accuracy_high']:.3f}"
        target.record(f"accuracy by {row['average']}", f"{row['accuracy']:.3f} ({ends})")
    assert in_turns["accuracy"] > 0.9
    assert by_air["accuracy"] > in_turns["accuracy"] - 0.02


def test_with_nothing_heard_it_learns_nothing(folder):
    write_lab(folder, sim_lab(2, sim={"frame_loss": 1}))
    assert cli_json(*RUN, "--fast", "--set", "steps=2", cwd=folder)["outcome"]["accuracy"] < 0.3


def test_the_whole_lab_agrees_and_its_time_stands_while_nodes_train(folder):
    """Training outlasts the 10 s after which the simulated air gives up on a silent radio."""
    write_lab(folder, sim_lab(2))
    fast = cli_json(*RUN, "--set", "steps=1", "--fast", cwd=folder)
    with Service(folder, None, "--import", EXAMPLE) as service:
        request = {"experiment": "learn", "coherent": True, "seed": 1}
        quick = service.run(**request, options={"steps": 1})
        slow = service.run(**request, options={"steps": 1, "training_s": 11})
    assert (slow["outcome"], slow["summary"]) == (quick["outcome"], quick["summary"])
    assert slow["outcome"]["accuracy"] == pytest.approx(fast["outcome"]["accuracy"], abs=0.05)
    (note,) = slow["notes"]
    assert note.startswith("Virtual time stood still")


def test_on_plutos_in_real_time_with_5_s_of_training_a_step(folder):
    write_lab(folder, board_lab(PLUTO, [PLUTO] * 2, sample_rate=500e3))
    flags = ("--emulate", "--real-time", "--set", "steps=2", "--set", "training_s=5")
    trial = cli_json(*RUN, *flags, cwd=folder)
    assert not [note for note in trial["notes"] if "left out of" in note or "stood still" in note]
    assert (trial["summary"]["air_seconds"] > 10, trial["outcome"]["accuracy"] > 0.45) == (
        True,
        True,
    )
