"""A replay of each example that is an experiment gives what it gave live."""

import numpy as np
import pytest

from tests.support.labs import ROOT, cli_json, sim_lab, write_lab

SMALL = {
    "activity": "--set share=0.5 --set length=8",
    "average": "--coherent --set rounds=3",
    "irsa": "--set slots=12 --set frames=2",
    "learn": "--coherent --set steps=2",
    "vote": "--set rounds=2",
}


def test_no_example_is_left_out():
    files = (ROOT / "examples").glob("*.py")
    assert {file.stem for file in files if "register_experiment(" in file.read_text()} == set(SMALL)


@pytest.mark.slow
@pytest.mark.parametrize("name", SMALL)
def test_its_replay_gives_its_live_outcome(name, tmp_path, rng):
    write_lab(tmp_path, sim_lab(3))
    (tmp_path / "shards").mkdir()
    for shard in ("n1", "n2", "n3", "test"):
        np.savez(tmp_path / "shards" / shard, x=rng.random((50, 64)), y=rng.integers(10, size=50))
    example = ("--import", ROOT / f"examples/{name}.py")
    words = f"run --fast --experiment {name} --save saved --seed 1 {SMALL[name]}"
    live = cli_json(*words.split(), *example, cwd=tmp_path)
    again = cli_json("replay", "saved", *example, cwd=tmp_path)
    assert live["outcome"]
    assert {key for key in live if again[key] != live[key]} <= {"started_at", "ended_at", "lab"}
