"""How kernels are compiled and kept, each time in a new process."""

import json
import os
import subprocess
import sys

import pytest

from tests.support.labs import ROOT, cli_json, sim_lab, write_lab

PARTS = """
from testbed.runtime.jit import part
from numbers_of_ours import GAIN

@part
def amplified(x):
    return GAIN * x + {offset}
"""
KERNEL = """
from parts import amplified
from testbed.runtime.jit import kernel

@kernel("f8")
def entry(x):
    return amplified(x)
"""


def write(folder, gain=2, offset=0):
    (folder / "numbers_of_ours.py").write_text(f"GAIN = {gain}\n")
    (folder / "parts.py").write_text(PARTS.format(offset=offset))
    if not (folder / "ours.py").exists():
        (folder / "ours.py").write_text(KERNEL)


def run(folder, script="import ours; print(ours.entry(1))", **variables):
    """What it prints, and what it logs."""
    env = {k: v for k, v in os.environ.items() if not k.startswith("NUMBA_")} | variables
    env["PYTHONPATH"] = os.pathsep.join([str(folder), str(ROOT)])
    done = subprocess.run([sys.executable, "-Bc", script], env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip(), done.stderr


@pytest.mark.numba
def test_it_compiles_once_and_again_after_any_change_or_damage(tmp_path):
    write(tmp_path)
    printed, said = run(tmp_path)
    assert (printed, said.count("Compiling")) == ("2.0", 1)
    # The rest of the compiler takes longer to load than a short recording does to decode.
    loads_the_rest = "import ours, sys; print(ours.entry(1), 'numba.np.linalg' in sys.modules)"
    assert run(tmp_path, loads_the_rest) == ("2.0 False", "")
    write(tmp_path, gain=3)
    assert run(tmp_path)[0] == "3.0"
    write(tmp_path, gain=3, offset=1)
    assert run(tmp_path)[0] == "4.0"
    for kept in (tmp_path / "__pycache__").glob("*.nb?"):
        kept.write_bytes(kept.read_bytes()[:40])
    assert run(tmp_path)[0] == "4.0"
    assert run(tmp_path) == ("4.0", "")


@pytest.mark.numba
def test_zeros_inside_the_machine_code_are_never_run(tmp_path):
    write(tmp_path)
    run(tmp_path)
    (kept,) = (tmp_path / "__pycache__").glob("*.nbc")
    content = bytearray(kept.read_bytes())
    after_the_header = content.index(b"\x7fELF") + 64
    content[after_the_header : after_the_header + 512] = bytes(512)
    kept.write_bytes(content)
    printed, said = run(tmp_path)
    assert (printed, said.count("Compiling")) == ("2.0", 1)


@pytest.mark.numba
@pytest.mark.slow
def test_unlike_processors_never_write_to_the_same_file(tmp_path):
    """Each starts from an empty cache, as two do that compile at once."""
    write(tmp_path)
    files = []
    for processor in ({}, {"NUMBA_CPU_NAME": "generic"}):
        run(tmp_path, **processor)
        files.append({kept: kept.read_bytes() for kept in tmp_path.glob("__pycache__/*.nb?")})
        for kept in files[-1]:
            kept.unlink()
    assert all(files)
    assert not files[0].keys() & files[1].keys()
    for kept, content in (files[0] | files[1]).items():
        kept.write_bytes(content)
    assert run(tmp_path) == run(tmp_path, NUMBA_CPU_NAME="generic") == ("2.0", "")


@pytest.mark.numba
@pytest.mark.slow
def test_a_read_only_install_keeps_its_kernels_in_the_users_cache_or_says_what_to_set(tmp_path):
    """A file in a folder's place stops root too."""
    write(tmp_path)
    (tmp_path / "__pycache__").touch()
    home = {"HOME": str(tmp_path / "home"), "XDG_CACHE_HOME": str(tmp_path / "home/.cache")}
    assert "Compiling" in run(tmp_path, **home)[1]
    assert run(tmp_path, **home) == ("2.0", "")
    printed, said = run(tmp_path, **dict.fromkeys(home, str(tmp_path / "ours.py")))
    assert printed == "2.0"
    assert "Set NUMBA_CACHE_DIR" in said


@pytest.mark.numba
def test_a_lab_loads_its_kernels_before_a_radio_opens_and_compiles_none_later(tmp_path):
    script = """
import json, sys
from basestation.lab.bench import Bench
from basestation.cli import main
from numba.core import dispatcher

events, opened, compiled = [], Bench.open, dispatcher.Dispatcher.compile
Bench.open = lambda *given: events.append("open") or opened(*given)
dispatcher.Dispatcher.compile = lambda *given: events.append("compile") or compiled(*given)
sys.argv = ["testbed", "run", "--frames", "3", "--json", "-c", LAB]
try:
    main()
finally:
    print(json.dumps(events))
""".replace("LAB", repr(str(write_lab(tmp_path, sim_lab(2)))))
    events = json.loads(run(tmp_path, script)[0].splitlines()[-1])
    assert (set(events[:-1]), events[-1]) == ({"compile"}, "open")


def test_help_and_agents_load_no_numba(tmp_path):
    script = "import sys, basestation.cli, nodes.cli, nodes.agent; print('numba' in sys.modules)"
    assert run(tmp_path, script)[0] == "False"


def test_with_a_numba_that_cannot_load_the_doctor_says_so_and_the_lab_works(tmp_path):
    (tmp_path / "numba.py").write_text("raise ImportError('Numba needs NumPy 2.5 or less.')")
    env = {k: v for k, v in os.environ.items() if k != "NUMBA_DISABLE_JIT"}
    env["PYTHONPATH"] = os.pathsep.join([str(tmp_path), str(ROOT)])
    report = cli_json("doctor", "-c", write_lab(tmp_path, sim_lab(2)), env=env)
    (finding,) = (each for each in report["checks"] if each["check"] == "kernels")
    assert report["ok"]
    assert finding["data"] == {"compiled": False}
    assert "needs NumPy 2.5" in finding["detail"]
