"""An experiment for both labs. It has no name, so a test's own process may import it."""

import numpy as np

import testbed


class Sums:
    """Each round records how far the sum of Gaussian symbols is from a perfectly aligned one."""

    def __init__(self, symbols: int, rounds: int):
        self.symbols, self.rounds = symbols, rounds

    def symbols_of(self, word):
        return np.random.default_rng(word).normal(size=(self.symbols, 2)) @ [1, 1j] / 2

    def answer(self, frame):
        word = int(frame.rng.integers(2**31))
        return testbed.Reply(self.symbols_of(word), report=word)

    def run(self, air):
        for collision in air.rounds([b""] * self.rounds, self.symbols):
            gain = np.mean(list(collision.gains.values()))
            aligned = gain * sum(map(self.symbols_of, collision.reports().values()))
            wrong = collision.symbols - aligned
            collision.record(error=np.vdot(wrong, wrong).real / np.vdot(aligned, aligned).real)
