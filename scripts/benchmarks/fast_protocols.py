"""Experiments whose own code costs next to nothing, so that the lab is what is timed."""

import os
import time
from pathlib import Path
from types import SimpleNamespace

import numpy as np

import testbed

BUSY_SYMBOLS = 200
"""A longer reply is silent after so many, as in random access, and is made only once."""


@testbed.register_experiment("timed")
class Timed:
    """With no `symbols`, ACKs whose verdict is read each round. Otherwise symbols and no ACK."""

    def __init__(self, symbols: int, rounds: int):
        self.symbols, self.rounds = symbols, rounds
        self.sent = 0.7 * (np.arange(symbols) < BUSY_SYMBOLS)
        self.made_once = testbed.Reply(self.sent, ack=False) if symbols > BUSY_SYMBOLS else None

    def answer(self, frame):
        if not frame.reply_symbols:
            return testbed.Reply()
        return self.made_once or testbed.Reply(self.sent, ack=False)

    def run(self, air):
        for _ in range(self.rounds):
            collision = air.round(b"q", self.symbols)
            len(collision.symbols if self.symbols else collision.acknowledged)


class Resident(Timed):
    """It records the process's size ten times."""

    def __init__(self, rounds: int):
        super().__init__(8, rounds)

    def run(self, air):
        for number in range(1, self.rounds + 1):
            collision = air.round(b"q", self.symbols)
            if number % (self.rounds // 10) == 0:
                pages = int(Path("/proc/self/statm").read_text().split()[1])
                collision.record(megabytes=pages * os.sysconf("SC_PAGE_SIZE") / 1e6)


class Called:
    """`active` nodes answer each call, and the others decline.

    Each call records the CPU time that it took, and what the same answers take with no lab.
    """

    def __init__(self, active: int, symbols: int, calls: int):
        self.active, self.symbols, self.calls = active, symbols, calls

    def setup(self, node):
        self.turn, self.turns = node.index, node.count // self.active
        _CALLED.append(self)

    def answer(self, frame):
        if frame.sequence % self.turns != self.turn % self.turns:
            return None
        return testbed.Reply(np.exp(2j * np.pi * frame.rng.random(self.symbols)), ack=False)

    def run(self, air):
        for sequence in range(self.calls):
            began_s = time.process_time()
            collision = air.call(b"q", self.symbols)
            len(collision.antennas)
            called_s, frame = time.process_time(), SimpleNamespace(sequence=sequence, rng=air.rng)
            for node in _CALLED:
                node.answer(frame)
            collision.record(call_s=called_s - began_s, answers_s=time.process_time() - called_s)
        _CALLED.clear()


_CALLED = []
"""The nodes' objects, which on the fast lab are in this process."""
