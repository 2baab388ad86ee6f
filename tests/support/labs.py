"""Labs and commands, as users run them."""

import io
import json
import subprocess
import sys
import time
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path

import pytest
import yaml

from basestation.cli import execute
from basestation.lab.lab import Lab
from basestation.models import TrialRequest
from testbed.config.lab import LabConfig, Mode
from testbed.rounds.plan import make_plan
from testbed.trial.run import TrialRun

ROOT = Path(__file__).parents[2]
TESTBED = [sys.executable, "-m", "basestation"]
PLUTO = {"driver": "pluto", "uri": "ip:127.0.0.1:1", "tx_gain_db": -30}
USRP = {"driver": "uhd", "args": "addr=127.0.0.1", "tx_gain_db": 40}


def sim_lab(sims, **sections):
    """A lab with nodes n1, n2, ... A number stands for that many with the default impairments."""
    sims = [{}] * sims if isinstance(sims, int) else sims
    return {"nodes": {f"n{i}": {"sim": sim} for i, sim in enumerate(sims, 1)}, **sections}


def board_lab(basestation, radios, sims=None, **air):
    """A lab of boards, for emulation. `sims` has `sim` sections by name."""
    sims = sims or {}
    nodes = {
        f"n{i}": {"host": f"host{i}", "radio": radio, "sim": sims.get(f"n{i}")}
        for i, radio in enumerate(radios, 1)
    }
    station = {"radio": basestation, "sim": sims.get("basestation")}
    return {"air": {"frequency": 915e6, **air}, "basestation": station, "nodes": nodes}


def configure(data, mode=Mode.AS_WRITTEN):
    return LabConfig.model_validate(data, context={"mode": mode})


def bring_up(data, mode=Mode.AS_WRITTEN, apart=False):
    """Unless `apart`, simulated nodes share a process, since each takes half a second to start."""
    shared = mode == Mode.AS_WRITTEN and not apart
    return Lab(configure(data, mode), mode, seed=1, share_processes=shared)


def write_lab(folder, data):
    path = folder / "hardware.yaml"
    path.write_text(yaml.safe_dump(data, sort_keys=False))
    return path


def run_trial(lab, model=TrialRequest, recording=None, on_round=None, **options):
    """Returns the trial and its rounds.

    No seed fixes a trial on boards, and among all the tests' silent decisions the usual setting
    would now and then give a false ACK by chance. With this one, a false ACK is a fault.
    """
    if lab.abilities.has_boards:
        options = {"false_ack_probability": 1e-9} | options
    plan = make_plan(model(**{"seed": 1} | options), lab.config)
    rounds = []

    def keep(live):
        rounds.append(live.result)
        if on_round:
            on_round(live.result)

    return TrialRun(
        lab, plan, plan.new_trial(lab.config, lab.abilities), keep, recording
    ).run(), rounds


def cli(*arguments, cwd=None, code=0, **options):
    command = [*TESTBED, *map(str, arguments)]
    done = subprocess.run(command, cwd=cwd, capture_output=True, text=True, check=False, **options)
    assert done.returncode == code, done.stderr
    assert "Traceback" not in done.stderr, done.stderr
    return done


def refusal(*arguments, cwd):
    """The one line with which a command refuses bad input, before it starts anything.

    It runs in this process, so it must not import a user's file: those names would stay.
    """
    out, err = io.StringIO(), io.StringIO()
    with pytest.MonkeyPatch.context() as patch, redirect_stdout(out), redirect_stderr(err):
        patch.chdir(cwd)
        code = execute(list(map(str, arguments)))
    assert (code, out.getvalue(), len(err.getvalue().splitlines())) == (2, "", 1), err.getvalue()
    return err.getvalue()


def cli_json(*arguments, **options):
    return json.loads(cli(*arguments, "--json", **options).stdout)


def cli_lines(*arguments, **options):
    return [json.loads(line) for line in cli(*arguments, **options).stdout.splitlines()]


def eventually(probe, timeout_s=60):
    """The first truthy result of `probe`."""
    deadline = time.monotonic() + timeout_s
    while not (result := probe()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.05)
    return result


def descendants(pid):
    """The process ids below that one."""
    listing = subprocess.run(["pgrep", "-P", str(pid)], capture_output=True, text=True, check=False)
    children = [int(word) for word in listing.stdout.split()]
    return children + [below for child in children for below in descendants(child)]


def is_alive(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2][0] != "Z"
    except OSError:
        return False


def command_line(pid):
    return Path(f"/proc/{pid}/cmdline").read_text().replace("\0", " ")


def round_seconds(trial, payload_bytes):
    """Frame plus ACK, for the shortest frame that could address those receivers."""
    frame_bytes = 32 + 2 * len(trial["receivers"]) + payload_bytes
    air = trial["lab"]["air"]
    symbols = 129 + 8 * frame_bytes + trial["ack_symbols"]
    return symbols * air["samples_per_symbol"] / air["sample_rate"]


PROTOCOLS = ROOT / "tests/support/protocols.py"
