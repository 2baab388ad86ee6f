"""The joint decoder's counts over a seeded run of windows, which several criteria share."""

from collections import Counter
from itertools import count, islice

import numpy as np

from testbed.decoders.joint import JointDecoder, decode_fitted
from testbed.fit.joint import joint_fit
from testbed.study.score import score


def counts_of(verdict, replied, receivers):
    """One round's."""
    judged = score(verdict.acknowledged, verdict.uncertain, replied)
    return {
        "rounds": 1,
        "inexact": not judged.exact,
        "incomplete": bool(judged.missed_acks or verdict.uncertain),
        "false": len(judged.false_acks),
        "silent": receivers - len(replied),
        "missed": len(judged.missed_acks),
        "unmarked": len(judged.missed_acks - set(verdict.uncertain)),
        "sent": len(replied),
    }


def added(rounds):
    """Counts of 0 are kept, which adding Counters would drop."""
    total = Counter()
    for counts in rounds:
        total.update(counts)
    return total


class Judged:
    """Windows from `draw(rng)`, which gives a collision and its window, at each of `settings`.

    The fit is nearly all of the cost, and does not depend on the false-ACK setting. So each window
    is fitted once, and a later test of another setting finds its counts ready.
    """

    def __init__(self, book, draw, settings):
        self._book, self._draw, self._rng = book, draw, np.random.default_rng(2026)
        self._decoders = {setting: JointDecoder(book, setting) for setting in settings}
        self._rounds = []

    def sampler(self, setting):
        """Gives the counts of so many more rounds. Every sampler begins at the first window."""
        rounds = (self._round(number)[setting] for number in count())
        return lambda more: added(islice(rounds, more))

    def _round(self, number):
        if number == len(self._rounds):
            collision, window = self._draw(self._rng)
            fit, counts = joint_fit(window, self._book), {}
            for setting, decoder in self._decoders.items():
                verdict = decode_fitted(decoder, window, self._book, fit)
                counts[setting] = counts_of(verdict, collision.replied, self._book.receivers)
            self._rounds.append(counts)
        return self._rounds[number]
