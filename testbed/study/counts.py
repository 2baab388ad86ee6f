"""What is counted over many rounds, its confidence intervals, and the limit that theory sets."""

from dataclasses import astuple, dataclass
from operator import add

import numpy as np

from testbed.dsp.kernels import Floats

REPLY_PROBABILITY = 0.5
"""Unless a measurement says otherwise, each receiver replies with this probability."""


@dataclass(frozen=True)
class Counts:
    """Totals over rounds, in the order in which a sweep's progress file keeps them.

    `round_errors` are the rounds that are not exact, and `uncertain_rounds` are among them.
    `replies` and `silences` count receivers. `unsent_acks` were due, and no node says that it sent
    them. `snr_sum_db` is summed over the ACKs that were acknowledged and measured.
    """

    rounds: int = 0
    round_errors: int = 0
    replies: int = 0
    missed_acks: int = 0
    silences: int = 0
    false_acks: int = 0
    unsent_acks: int = 0
    snr_sum_db: float = 0.0
    uncertain_rounds: int = 0

    def __add__(self, other: "Counts") -> "Counts":
        return Counts(*map(add, astuple(self), astuple(other)))


def interval(count: float, total: float) -> tuple[float, float]:
    """The exact (Clopper-Pearson) 95 % interval of a binomial proportion."""
    from scipy.special import betaincinv  # A hundred times as fast as scipy.stats.binomtest.

    low = betaincinv(count, total - count + 1, 0.025) if count else 0.0
    high = betaincinv(count + 1, total - count, 0.975) if count < total else 1.0
    return float(low), float(high)


def limits(
    eack_db: Floats,
    false_ack_probability: float,
    active: int | None = None,
    reply_probability: float | None = None,
) -> tuple[float, float]:
    """The least round-error and missed-ACK rates for ACKs of those energies over N0.

    Each is detected alone, in known noise and at unknown phase, and is missed with probability
    1 - Q1(sqrt(2 Eack/N0), sqrt(-2 ln Pfa)): Kay, Detection Theory, section 7.6.2.

    Exactly `active` receivers reply, any set of them as likely as another. Or else each does with
    `reply_probability`.
    """
    from scipy.special import chndtr

    missed = chndtr(-2 * np.log(false_ack_probability), 2, 2 * 10 ** (np.array(eack_db) / 10))
    if active is not None:
        return _any_wrong(missed, false_ack_probability, active), float(missed.mean())
    share = REPLY_PROBABILITY if reply_probability is None else reply_probability
    wrong = share * missed + (1 - share) * false_ack_probability
    return float(-np.expm1(np.log1p(-wrong).sum())), float(missed.mean())


def _any_wrong(missed: Floats, false_ack_probability: float, active: int) -> float:
    """The chance of any error, as a mean over all sets of `active` receivers.

    wrong[k] is that chance among the first n receivers if k of them reply. The nth is one of those
    with probability k/n. Nothing is taken from 1, so that tiny rates keep their digits.
    """
    counts, wrong = np.arange(active + 1), np.zeros(active + 1)
    for n, miss in enumerate(missed.tolist(), 1):
        replies = np.minimum(counts / n, 1)
        if_replying = miss + (1 - miss) * np.roll(wrong, 1)
        if_silent = false_ack_probability + (1 - false_ack_probability) * wrong
        wrong = replies * if_replying + (1 - replies) * if_silent
    return float(wrong[active])
