"""What differs between versions of Python. `scripts/test --all` runs this from the wheel."""

import importlib
import json
import pkgutil
import subprocess
import sys
from pathlib import Path

from basestation.client import local_lab
from testbed.experiments import transfer
from testbed.radio.protocol import Trouble
from testbed.runtime.jit import why_not_compiled
from tests.support.labs import ROOT, sim_lab, write_lab


def test_the_installed_command_runs_a_trial_in_an_empty_folder(tmp_path):
    command = [Path(sys.executable).with_name("testbed"), "run", "--frames", "3", "--mute", "beta"]
    trial = json.loads(subprocess.check_output([*command, "--seed", "1", "--json"], cwd=tmp_path))
    assert [len(frame["acknowledged"]) for frame in trial["frames"]] == [6, 6, 6]
    assert trial["summary"]["exact"] == 3


def test_every_module_imports():
    names = [
        module.name
        for package in ("testbed", "nodes", "basestation")
        for module in pkgutil.walk_packages([str(ROOT / package)], f"{package}.")
        if not module.name.endswith("__main__")
    ]
    if why_not_compiled():
        of_numba = ("kernel", "loops", "compiled", "kept_code")
        names = [name for name in names if not name.endswith(of_numba)]
    assert len(list(map(importlib.import_module, names))) > 200


def test_a_service_runs_beside_folders_that_are_named_like_our_packages(tmp_path, monkeypatch):
    for decoy in ("nodes", "basestation"):
        (tmp_path / decoy).mkdir()
        (tmp_path / decoy / "__init__.py").write_text("raise SystemExit('a decoy was loaded')")
    monkeypatch.chdir(tmp_path)
    with local_lab(write_lab(tmp_path, sim_lab(2))) as client:
        trial = client.wait(client.start(frames=3, seed=1).id)
    assert (trial.state, trial.summary.delivered) == ("done", 6)
    assert trial.ended_at.utcoffset().total_seconds() == 0


def test_members_print_as_their_values_and_bytes_keep_their_order():
    assert (str(Trouble.GAP), f"{Trouble.GAP}", json.dumps(Trouble.GAP)) == ("gap", "gap", '"gap"')
    assert transfer.xor([b"\0\1\2", b"\0\3\0"]) == b"\0\2\2"
