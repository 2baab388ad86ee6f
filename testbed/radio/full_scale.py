"""How much of a reply's peaks a transmitter may cut."""

import numpy as np

from testbed.dsp.kernels import Samples, amplitude, energy
from testbed.radio.protocol import TX_RMS

_MOST_CUT = 0.01
"""The share of a reply's energy that may be clipped. Gaussian symbols of power 1 lose 0.001."""
TOO_STRONG = (
    "its symbols are too large for the transmitter, whose full scale is twice the ACK's amplitude. "
    "Scale them to a power of 1 or less."
)


def full_scale(level_db: int) -> float:
    """The largest I or Q, in units of an ACK's amplitude. A level under 0 dB leaves more room."""
    return 1 / (TX_RMS * amplitude(min(level_db, 0)))


def fits_full_scale(burst: Samples, symbols: Samples, level_db: int, per_symbol: int) -> bool:
    """Cut the burst's peaks, which some converters would wrap. Returns whether little went."""
    rails, limit = burst.view(np.float32), full_scale(level_db)
    with np.errstate(over="ignore", invalid="ignore"):
        excess = rails - rails.clip(-limit, limit)
        rails -= excess
        cut = float(excess @ excess) / per_symbol
        return np.isfinite(cut).item() and cut <= _MOST_CUT * energy(symbols)
