"""What `testbed sweep` adds to the trials that it runs."""

import json
import time

import testbed
from scripts.benchmarks import fast_protocols
from scripts.benchmarks.bench import figure

_POINTS, _NODES, _ROUNDS = 10, 3, 5


def short_trials(trials, bench):
    """The whole command is timed, with its start, its tables and its figure."""
    seeds = bench.size(trials) // _POINTS
    words = ("sweep", "--import", fast_protocols.__file__, "--experiment", "timed")
    words += ("--set", f"rounds={_ROUNDS}", "--vary", f"symbols=0:{_POINTS - 1}:1")
    words += ("--receivers", _NODES, "--plot", "air_seconds")
    bench.output(*words, "--seeds", 1, "--out", "warm")
    walls_s = []
    for workers in (1, 2):
        began = time.perf_counter()
        bench.output(*words, "--seeds", seeds, "--workers", workers, "--out", f"on-{workers}")
        walls_s.append(time.perf_counter() - began)
    lines = (bench.folder / "on-2/progress.jsonl").read_text().splitlines()[1:]
    inside_s = sum(json.loads(line)["seconds"] for line in lines)
    return {
        "A trial, by `simulate`": figure(1e3 * (alone_s := _alone_s(seeds // 10 + 1)), "ms"),
        "One worker": figure(walls_s[0], "s"),
        "Two workers": figure(walls_s[1], "s"),
        "Ratio": figure(walls_s[0] / walls_s[1]),
        "Two workers' time outside trials": figure(100 - 50 * inside_s / walls_s[1], "%"),
        "One worker's time beyond `simulate`": figure(
            100 - 100 * alone_s * seeds * _POINTS / walls_s[0], "%"
        ),
    }


def _alone_s(seeds):
    """The mean time of the same trials in a plain loop, once that has run."""

    def loop(count):
        for seed in range(count):
            for symbols in range(_POINTS):
                options = {"symbols": symbols, "rounds": _ROUNDS}
                testbed.simulate("timed", options, nodes=_NODES, seed=seed)

    loop(1)
    began = time.perf_counter()
    loop(seeds)
    return (time.perf_counter() - began) / (seeds * _POINTS)
