"""Find the few active nodes among many, from fewer symbols than there are nodes.

    testbed run --import examples/sparse.py --experiment sparse --set active=2
    testbed sweep examples/sparse.yaml --out sparse

An active node sends its signature of L random symbols, and no ACK. A turn then holds
y = S g + noise, where S is (L, N) and g is zero for the silent nodes. Orthogonal least squares
adds, one at a time, the signature that explains most of what is left.
"""

import numpy as np

import testbed

FALSE_ALARM = 1e-5
"""For each silent node, as for an ACK."""
DISTORTION = 0.002
"""The share of the received power that mistiming and the radios' flaws turn into noise."""


def signature(identifier, length):
    return np.exp(2j * np.pi * np.random.default_rng(identifier).random(length))


def recover(signatures, received, noise_power):
    """The columns of the (L, N) signatures that are in the (L,) received symbols."""
    noise_power += DISTORTION * np.mean(abs(received) ** 2)
    threshold, found = -np.log(FALSE_ALARM) * noise_power, []

    def explained(others):
        """The energy that each signature would explain, beyond what those others do."""
        basis = np.linalg.qr(signatures[:, others])[0]
        new = signatures - basis @ (basis.conj().T @ signatures)
        return abs(new.conj().T @ received) ** 2 / (np.sum(abs(new) ** 2, axis=0) + 1e-9)

    while len(found) < len(received) - 1 and (energies := explained(found)).max() > threshold:
        found.append(int(energies.argmax()))
    for column in list(found):  # An early choice may prove needless once the rest are known.
        if explained([other for other in found if other != column])[column] <= threshold:
            found.remove(column)
    return set(found)


@testbed.register_experiment("sparse")
class Sparse:
    """Who is active, in each of a reply's `turns`.

    Exactly `active` nodes are. If that is no whole number, it is their mean.
    """

    def __init__(self, length: int = 24, active: float = 4, turns: int = 50, rounds: int = 4):
        self.length, self.active, self.turns, self.rounds = length, active, turns, rounds

    def answer(self, frame):
        # Every node draws the same queue for each turn, and those at its head wake.
        count, seed = map(int, frame.payload.split())
        queues = np.random.default_rng(seed).random((self.turns, count)).argsort()
        awake = frame.rng.random(self.turns) < self.active - queues[:, frame.identifier - 1]
        symbols = np.outer(awake, signature(frame.identifier, self.length))
        return testbed.Reply(symbols=symbols.ravel(), ack=False, report=awake)

    def run(self, air):
        count, exact = len(air.receivers), []
        signatures = np.column_stack([signature(i + 1, self.length) for i in range(count)])
        payloads = [b"%d %d" % (count, seed) for seed in air.rng.integers(2**32, size=self.rounds)]
        for collision in air.rounds(payloads, self.turns * self.length):
            reports = collision.reports()
            awake = np.array([reports.get(name, [False] * self.turns) for name in air.receivers])
            for turn, received in enumerate(collision.symbols.reshape(self.turns, -1)):
                # Empty turns are left out, or a dead lab would be perfect.
                if truth := set(np.flatnonzero(awake[:, turn])):
                    exact.append(recover(signatures, received, collision.noise_power) == truth)
        return {"share": np.mean(exact) if exact else 0.0}
