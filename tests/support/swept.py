"""Experiments for the tests of sweeps."""

import os
import random
import signal
import time
from pathlib import Path

import numpy as np

import testbed

MODEL = np.random.random()  # noqa: NPY002
OWN_GENERATOR = np.random.default_rng(0)
"""A worker that kept this from one trial to the next would give other numbers than two do."""


@testbed.register_experiment("repeat")
class Repeat:
    """BPSK with repetition, from one node. Half of the symbols are pilots."""

    def __init__(self, repeats: int = 1, bits: int = 1000):
        if repeats < 1:
            raise ValueError("repeats must be at least 1")
        self.repeats, self.bits = repeats, bits

    def answer(self, frame):
        bits = frame.rng.choice([-1.0, 1.0], self.bits)
        return testbed.Reply(np.r_[np.ones(self.bits), np.repeat(bits, self.repeats)], report=bits)

    def run(self, air):
        collision = air.round(b"", self.bits * (1 + self.repeats), air.receivers[:1])
        pilots, data = np.split(collision.symbols, [self.bits])
        levels = (data / pilots.mean()).real.reshape(-1, self.repeats).sum(axis=1)
        (bits,) = collision.reports().values()
        return {"ber": np.mean(levels * bits <= 0)}


@testbed.register_experiment("moody")
class Moody:
    """A node is silent with a probability that it draws for the trial, from 0 to twice `mean`."""

    def __init__(self, mean: float = 0.2, rounds: int = 5):
        self.mean, self.rounds = mean, rounds

    def setup(self, node):
        self.silence = node.rng.uniform(0, 2 * self.mean)

    def answer(self, frame):
        return None if frame.rng.random() < self.silence else testbed.Reply()

    def run(self, air):
        with Path(os.environ.get("RUNS", os.devnull)).open("a") as runs:
            print(self.mean, random.random(), file=runs)
        for collision in air.rounds([b""] * self.rounds):
            collision.record(silence=1 - len(collision.acknowledged) / len(air.receivers))
        return {"model": MODEL, "draw": OWN_GENERATOR.random() + random.random()}


@testbed.register_experiment("trouble")
class Trouble:
    def __init__(self, kind: str = "none"):
        self.kind = kind

    def answer(self, frame):
        return testbed.Reply()

    def run(self, air):
        air.round(b"")
        if os.environ.get("MENDED"):
            return {"score": 2}
        if self.kind == "raise":
            raise KeyError("=oops")
        if self.kind == "crash":
            os.kill(os.getpid(), signal.SIGSEGV)
        while self.kind == "hang":
            time.sleep(0.01)
        return {"score": np.nan if self.kind == "nan" else 1}


@testbed.register_experiment("reader")
class Reader:
    """Each node reads its own file, and the basestation all those in a folder."""

    def setup(self, node):
        self.number = int((node.folder / f"{node.name}.txt").read_text())

    def answer(self, frame):
        return testbed.Reply(report=self.number)

    def run(self, air):
        Path("last.log").write_text(str(time.time()))
        assert Path("last.log").read_text()
        extra = len(list(Path("more").glob("*")))
        extra += sum(int(path.read_text()) for path in Path().glob("*.num"))
        extra += int(Path("maybe").read_text()) if Path("maybe").exists() else 0
        return {"total": sum(air.round(b"").reports().values()) + extra}
