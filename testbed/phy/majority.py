"""The paper's decoder: slice the sum to bits, and find the set whose majority they are."""

import numpy as np
from numpy.typing import NDArray

from testbed.codes import Codebook, collision
from testbed.phy.joint import Fit


def decide(fit: Fit, present: NDArray[np.bool_], book: Codebook, cover: int) -> NDArray[np.bool_]:
    """Return the (N,) set. It is right when the ACKs arrive with equal phase and power.

    The paper takes for granted that the receiver knows whether anyone replied, and one ACK's
    amplitude and phase. Those three come from the least-squares fit.
    """
    if not present.any():
        return present
    gains = fit.gains[present]
    reference = abs(gains).mean() * np.exp(1j * np.angle(gains.sum()))
    levels = (book.fold(fit.received, cover) / reference).real
    # A tie sums to 0 and must read as 0, so the slicer sits halfway to one ACK's amplitude.
    return collision.members(book.codewords, levels > 0.5)
