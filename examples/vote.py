"""A majority vote on signs, as in signSGD, that needs no aligned phase and no pilot.

    testbed run --import examples/vote.py --experiment vote
    testbed sweep examples/vote.yaml --out vote

Each sign has two positions of L symbols. A node sends Gaussian noise in one of them, and the
position with more energy wins. If K of N equally strong nodes are in the majority, both energies
are gamma-distributed, and with the regularised incomplete beta function I,

    P(the majority wins) = I_p(L, L),  where p = (K SNR + 1) / (N SNR + 2)
"""

import numpy as np
from scipy.special import betainc

import testbed

RMS = 0.5
"""Of a vote's symbols. Gaussian ones have peaks, which must not clip."""


@testbed.register_experiment("vote")
class Vote:
    """The majority of the nodes' signs, from the energy in two positions of `length` symbols.

    With `margin`, every majority has so many votes more than its minority. Without, all occur.
    """

    def __init__(
        self, signs: int = 128, length: int = 4, rounds: int = 10, margin: int | None = None
    ):
        self.signs, self.length, self.rounds, self.margin = signs, length, rounds, margin

    def answer(self, frame):
        if self.margin is None:
            plus = frame.rng.random(self.signs) < np.linspace(0, 1, self.signs)
        else:  # The nodes take turns in the minority, and plus wins every other vote.
            count, vote = int(frame.payload), np.arange(self.signs)
            in_minority = (frame.identifier + vote) % count < (count - self.margin) // 2
            plus = in_minority ^ (vote % 2 == 0)
        noise = frame.rng.normal(0, RMS / np.sqrt(2), (self.signs, 2, self.length, 2)) @ [1, 1j]
        symbols = noise * np.column_stack([plus, ~plus])[:, :, None]
        return testbed.Reply(symbols=symbols.ravel(), ack=False, report=np.where(plus, 1, -1))

    def run(self, air):
        count, rounds = len(air.receivers), []
        if self.margin not in (None, *range(count, 0, -2)):
            raise ValueError(f"{count} votes cannot have a margin of {self.margin}")
        for collision in air.rounds([b"%d" % count] * self.rounds, 2 * self.signs * self.length):
            power = np.mean(abs(collision.symbols.reshape(self.signs, 2, -1)) ** 2, axis=2)
            result = np.sign(power[:, 0] - power[:, 1])
            tally = sum(map(np.array, collision.reports().values()), np.zeros(self.signs, int))
            agrees = result * tally > 0  # A tie has no majority to agree with, nor has silence.
            collision.record(agreement=agrees.mean())
            # The two positions hold N SNR + 2 times the power of the noise.
            snr = max(2 * power.mean() / collision.noise_power - 2, 0) / count
            p = ((count + abs(tally)) / 2 * snr + 1) / (count * snr + 2)
            rounds.append((agrees, betainc(self.length, self.length, p) * (tally != 0)))
        agreement, theory = np.mean(rounds, axis=(0, 2))
        return {"agreement": agreement, "agreement_theory": theory}
