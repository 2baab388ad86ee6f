"""The fast lab against the whole one. Everything runs on one core, and the two take turns."""

import multiprocessing
import os
import re
import runpy
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import testbed
from basestation.client import local_lab
from scripts.benchmarks import fast_protocols
from scripts.benchmarks.bench import figure
from tests.support.labs import ROOT, sim_lab, write_lab

_TURNS = 3


@contextmanager
def _on_one_core():
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {max(cores)})
    try:
        yield
    finally:
        os.sched_setaffinity(0, cores)


def _seconds(run, rounds):
    began = time.perf_counter()
    run(rounds)
    return time.perf_counter() - began


def _rates(*runs):
    """Rounds a second for each (run, rounds), at its best turn. Starting a trial is left out."""
    turns = [
        [[_seconds(run, n) for n in (1, 1 + rounds)] for run, rounds in runs] for _ in range(_TURNS)
    ]
    best = [[min(times) for times in zip(*own, strict=True)] for own in zip(*turns, strict=True)]
    return [rounds / (long - short) for (_, rounds), (short, long) in zip(runs, best, strict=True)]


def against_whole(symbols, whole_rounds, fast_rounds, bench, nodes=7):
    """With `symbols` at None, the plain trial. The whole lab stores no windows."""
    lab = write_lab(bench.folder, sim_lab(nodes, sim={"snr_db": 20}))

    def request(rounds):
        if symbols is None:
            return {"experiment": None, "frames": rounds}
        return {"experiment": "timed", "options": {"symbols": symbols, "rounds": rounds}}

    def fast(rounds):
        testbed.simulate(**request(rounds), lab=lab, seed=1)

    with _on_one_core(), local_lab(lab, imports=Path(fast_protocols.__file__)) as client:

        def whole(rounds):
            trial = client.wait(client.start(**request(rounds), seed=1, save=False).id, 300)
            assert trial.summary.frames == rounds, trial.error

        slow, quick = _rates((whole, bench.size(whole_rounds)), (fast, bench.size(fast_rounds)))
    return {
        "Whole lab, rounds a second": figure(slow),
        "Fast lab": figure(quick),
        "Ratio": figure(quick / slow),
    }


def second_start(_bench):
    run = lambda rounds: testbed.simulate(None, frames=rounds)  # noqa: E731
    return {"Time": figure(1e3 * sorted(_seconds(run, 1) for _ in range(11))[5], "ms")}


def irsa(load, bench):
    frames, protocol = bench.size(100), runpy.run_path(ROOT / "examples/irsa.py")["Irsa"]
    run = partial(testbed.simulate, protocol, nodes=round(200 * load), sim={"snr_db": 20}, seed=1)
    with _on_one_core():
        (rate,) = _rates((lambda count: run({"frames": count}), frames))
    return {"Time": figure(100_000 / rate / 60, "min")}


def crowd(nodes, calls, bench):
    """In a new process, for its memory. Times are of the CPU, and leave out the nodes' `answer`."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(_crowd, nodes, 1 + bench.size(calls)).result()


def _crowd(nodes, calls):
    options = {"active": 100, "symbols": 100, "calls": calls}
    sim = {"antennas": 64, "environment": "rayleigh"}
    run = partial(testbed.simulate, fast_protocols.Called, sim=sim, seed=1)
    run(options | {"calls": 1}, nodes=100)  # This loads the kernels.
    began_s = time.process_time()
    values = run(options, nodes=nodes).values
    in_calls_s = (values["call_s"] + values["answers_s"])[1:].sum()
    most_kb = int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1])
    return {
        "A call": figure(1e3 * float((values["call_s"] - values["answers_s"])[1:].mean()), "ms"),
        "Starting, with the first call": figure(
            float(time.process_time() - began_s - in_calls_s), "s"
        ),
        "Peak memory": figure(most_kb / 1e3, "MB"),
    }


def memory(bench):
    """What the process holds, from the first tenth of the rounds to the last."""
    rounds = bench.size(200_000)
    held = testbed.simulate(fast_protocols.Resident, {"rounds": rounds}, seed=1).values["megabytes"]
    return {"Growth": figure(float(held[-1] - held[0]), "MB")}
