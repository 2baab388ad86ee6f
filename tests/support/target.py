"""Monte Carlo tests: how many rounds they take, and what their counts must be."""

from collections import Counter
from math import log

from scipy.special import bdtr

ODDS = 100
"""A run stops once its count is this much likelier at a fifth of the limit than at the limit.

However often it looks, a rate at or over the limit then passes early at most once in so many
runs (Wald, Sequential Analysis, 1947).
"""


def log_odds(count, total, rate, against):
    """How much likelier that count is at `rate` than at `against`."""
    return count * log(rate / against) + (total - count) * log((1 - rate) / (1 - against))


def is_kept(count, total, limit):
    return log_odds(count, total, limit / 5, limit) > log(ODDS)


def is_broken(count, total, limit):
    """Stricter, so that a rate just under its limit is not failed for an unlucky start."""
    return log_odds(count, total, 3 * limit, limit) > log(ODDS**2)


class Target:
    """Sizes a Monte Carlo test, and holds its counts against their limits."""

    def __init__(self, full, record, stops_early=True):
        self.full = full
        self.record = record
        self.stops_early = stops_early

    def size(self, short, full):
        return full if self.full else short

    def run(self, sample, short, full, step=50, **limits):
        """Add up `sample(rounds)`, a dict of counts, until they decide, and hold them.

        Each limit is as in `missed=("sent", 0.01)`. The count of "rounds" is kept here.
        """
        counts, most = Counter(), self.size(short, full)
        while (rounds := min(step, most - counts["rounds"])) > 0:
            counts.update({**sample(rounds), "rounds": rounds})
            so_far = [(counts[what], counts[of], rate) for what, (of, rate) in limits.items()]
            decided = all(is_kept(*s) for s in so_far) or any(is_broken(*s) for s in so_far)
            if decided and self.full and self.stops_early:
                break
        for what, (of, rate) in limits.items():
            self.at_most(what, counts[what], counts[of], rate)
        return counts

    def at_most(self, what, count, total, rate):
        """At full size the rate is a hard limit. A short run fails if it refutes it at 99 %.

        A few rounds refute little, so it also fails with more than one error in twenty,
        unless the rate itself is near that.
        """
        self.record(what, f"{count} of {total}")
        assert total > 0
        if self.full:
            assert count <= rate * total
        else:
            assert count <= total * max(1 / 20, 1.5 * rate)
            assert count == 0 or bdtr(count - 1, total, rate) < 0.99
