"""What the fit is given, and what it holds true from one pass to the next."""

from dataclasses import dataclass

from testbed.codes import Codebook
from testbed.dsp.kernels import Complexes, Floats, Mask, power
from testbed.fit.whitening import Whitener

MARGIN = 4
"""Symbols modelled beyond each end of the ACK, where a late or early pulse spills."""
ACK = slice(MARGIN, -MARGIN)


@dataclass(frozen=True, eq=False)
class Observation:
    """K = L + 2 MARGIN symbols z, at a peak of 1, and what is known of them beforehand."""

    received: Complexes
    dc_shape: Complexes
    book: Codebook
    lagged: Floats | Complexes
    """(N, lags, K): s_i[k - lag], for each of the lags that a pulse reaches."""
    rolloff: float
    quiet_noise: float
    """As measured on quiet air, or 0."""


@dataclass(frozen=True, eq=False)
class Model:
    """The estimates so far, and which terms are on. Arrays have a row for each receiver."""

    gains: Complexes
    variances: Floats
    """The variance of each gain, at unit noise."""
    offsets: Floats
    """A delay in symbols, and a drift in cycles. They are fitted only for `strong` nodes."""
    strong: Mask
    echo_powers: Floats
    """The prior variance of each node's echoes, or 0 if they are not fitted."""
    whitener: Whitener
    free_shares: Floats
    """(K,): how much of each symbol's noise the last pass left unfitted."""
    noise: float = 1.0
    is_revised: bool = False
    """Whether the window has shown interference or echoes."""
    passes: int = 0

    @property
    def strengths(self) -> Floats:
        """|g|^2 over its variance: a quick stand-in for each node's statistic."""
        return power(self.gains) / (self.noise * self.variances)
