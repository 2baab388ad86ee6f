"""Emulated boards whose impairments no program is told of, as on a real bench.

As a command, this makes a bench's twin and runs coherent sums on the boards. It has a process of
its own, since it must register the experiment.
"""

import json
import sys
from pathlib import Path

from basestation.doctor.twin.file import TwinFile
from basestation.doctor.twin.listen import measure
from basestation.doctor.twin.make import write_twin
from basestation.lab.lab import Lab
from testbed.config.lab import Mode
from testbed.config.loading import load_lab
from testbed.plugins import imports
from tests.support import sums
from tests.support.labs import run_trial

SYMBOLS = (200, 6000)


def boards(truth, told, seed):
    """The boards and their air follow one file. The basestation and its nodes get the other."""
    lab = Lab(load_lab(truth, Mode.EMULATE, coherent=True), Mode.EMULATE, seed=seed)
    lab.config = load_lab(told, Mode.EMULATE, coherent=True)
    return lab


def twin_and_errors(folder, seed, passes, rounds):
    """Write twin-SEED.yaml, and run the boards by that file, as its user would.

    Returns the error of every sum, for each of SYMBOLS.
    """
    truth, blind, twin = (folder / f"{name}.yaml" for name in ("truth", "blind", f"twin-{seed}"))
    with boards(truth, blind, seed) as lab:
        measured = measure(lab, passes)
    write_twin(measured, load_lab(blind, Mode.EMULATE), Mode.EMULATE, TwinFile(twin, blind))
    errors = []
    with boards(truth, twin, seed) as lab:
        for symbols in SYMBOLS:
            options = {"symbols": symbols, "rounds": rounds}
            _, done = run_trial(lab, experiment="sums", options=options, coherent=True, seed=seed)
            errors.append([each.values["error"] for each in done])
    return errors


if __name__ == "__main__":
    folder, (seeds, *sizes) = Path(sys.argv[1]), map(int, sys.argv[2:])
    named = folder / "named.py"
    named.write_text(Path(sums.__file__).read_text() + "testbed.register_experiment('sums')(Sums)")
    imports.load(str(named))
    for seed in range(seeds):
        errors = twin_and_errors(folder, seed, *sizes)
        (folder / f"errors-{seed}.json").write_text(json.dumps(errors))
