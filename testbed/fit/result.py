"""What the joint fit finds."""

from dataclasses import dataclass

import numpy as np

from testbed.arguments import real
from testbed.dsp.kernels import Complexes, Floats, Samples
from testbed.fit.whitening import Whitener


@dataclass(frozen=True, eq=False)
class Fit:
    """What `joint_fit` found. In its (N,) arrays, identifier i is at index i - 1.

    Each receiver has an entry in `gains`, `gain_variances`, `delays_symbols` and `drifts_cycles`.
    If it is silent, its entry in `statistics` follows F(2, `freedom`).

    `received`, less DC, and `residual` are (L,) symbols that still wear their cover. The residual
    has been through the `whitener`, which takes out tones and pulses, and is false if there were
    none. If there were, `misfit` is the residual with them still in it. `noise_power` is what the
    fit left unexplained in each symbol.

    >>> import testbed
    >>> book = testbed.codebook("walsh", 3)
    >>> fit = testbed.joint_fit(testbed.collide(book, replying=[2], seed=1), book)
    >>> (fit.statistics > fit.thresholds(1e-5)).tolist()
    [False, True, False]
    """

    gains: Complexes
    delays_symbols: Floats
    drifts_cycles: Floats
    statistics: Floats
    freedom: Floats
    gain_variances: Floats
    whitener: Whitener
    dc: complex
    received: Samples
    residual: Samples
    noise_power: float
    model_error_power: float
    compression_power: float
    misfit: Samples | None = None

    def thresholds(self, false_ack_probability: float) -> Floats:
        """What each statistic passes with that probability, if its receiver is silent."""
        return f_thresholds(self.freedom, real("false_ack_probability", false_ack_probability))


def f_thresholds(freedom: Floats, probability: float) -> Floats:
    """The x at which P(F(2, v) > x) = (1 + 2x/v)^(-v/2) is that probability."""
    half = freedom / 2
    return np.asarray(half * (probability ** (-1 / half) - 1))
