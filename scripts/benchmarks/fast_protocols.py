"""Experiments whose own code costs next to nothing, so that the lab is what is timed."""

import os
from pathlib import Path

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
