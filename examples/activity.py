"""Find the active nodes among thousands, from a few symbols at many antennas.

    testbed run --import examples/activity.py --experiment activity --set share=0.3
    testbed sweep examples/activity.yaml --out activity

The basestation makes an open call, and each active node answers with its signature of L symbols.
Each antenna then holds y = S g + noise, where S is (L, N) and g is zero for the silent nodes. Under
Rayleigh fading y is Gaussian, with the covariance S diag(p) S^H + I in units of the noise. The
detector finds the powers p that make the antennas' sample covariance most likely (A. Fengler,
S. Haghighatshoar, P. Jung and G. Caire, IEEE Transactions on Information Theory 67(5), 2021).
"""

import zlib

import numpy as np

import testbed

PASSES = 15


def signature(name, length):
    return np.exp(2j * np.pi * np.random.default_rng(zlib.crc32(name.encode())).random(length))


def likeliest_powers(signatures, received, rng):
    """The (N,) powers, from (N, L) signatures and (antennas, L) symbols whose noise has power 1.

    This is coordinate descent: each step sets one power to its best value, given all the others.
    """
    sample = received.T @ received.conj() / len(received)
    powers, inverse = np.zeros(len(signatures)), np.eye(len(sample), dtype=complex)

    def best_steps(rows):
        """For one signature a or many: inverse a, a^H inverse a, and its power's best change."""
        whitened = rows @ inverse.T
        expected = (rows.conj() * whitened).sum(axis=-1).real
        seen = (whitened.conj() * (whitened @ sample.T)).sum(axis=-1).real
        return whitened, expected, (seen - expected) / expected**2

    for _ in range(PASSES):
        # Most powers are zero and would stay so, and a pass leaves those out.
        movable = np.flatnonzero((powers > 0) | (best_steps(signatures)[2] > 0))
        for node in rng.permutation(movable):
            whitened, expected, step = best_steps(signatures[node])
            if step := max(step, -powers[node]):
                powers[node] += step
                inverse -= np.outer(whitened * (step / (1 + step * expected)), whitened.conj())
    return powers


def scores(powers, is_active, false_alarms):
    """Two shares of the active nodes, from the (calls, N) powers and the truth.

    `missed` are those under the threshold that lets that share of the silent nodes pass. `found`
    are those among each call's strongest, if the number that are active is known.
    """
    threshold = np.quantile(powers[~is_active], 1 - false_alarms)
    ranks = (-powers).argsort().argsort()
    is_found = (ranks < is_active.sum(axis=1, keepdims=True)) & (powers > 0)
    return {"missed": np.mean(powers[is_active] <= threshold), "found": is_found[is_active].mean()}


@testbed.register_experiment("activity")
class Activity:
    """Who is active, in each of some open `calls`. A node is so with the chance `share`."""

    def __init__(
        self, length: int = 40, share: float = 0.03, false_alarms: float = 0.01, calls: int = 5
    ):
        if not (length > 0 and calls > 0 and 0 < share < 1 and 0 < false_alarms < 1):
            raise ValueError("length and calls must be positive, and the shares between 0 and 1")
        self.length, self.share, self.false_alarms, self.calls = length, share, false_alarms, calls

    def answer(self, frame):
        if frame.rng.random() >= self.share:
            return None
        return testbed.Reply(signature(frame.node, self.length), ack=False, report=True)

    def run(self, air):
        signatures = np.array([signature(name, self.length) for name in air.receivers])
        powers, truth = [], []
        for _ in range(self.calls):
            collision = air.call(b"", self.length)
            received = collision.antennas / np.sqrt(collision.noise_power)
            powers.append(likeliest_powers(signatures, received, air.rng))
            reports = collision.reports()  # Only to score the detector.
            truth.append([name in reports for name in air.receivers])
        if np.all(truth) or not np.any(truth):
            return {"missed": None, "found": None}
        return scores(np.array(powers), np.array(truth), self.false_alarms)
