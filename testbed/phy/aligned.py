"""The decoders that read the plain sum. They are right when ACKs have equal phase and power.

Both take for granted that the receiver knows whether anyone replied, and one ACK's amplitude and
phase. Those three come from the least-squares fit.
"""

import numpy as np
from numpy.typing import NDArray

from testbed.codes import Codebook, collision, energy
from testbed.phy.joint import Fit

_Set = NDArray[np.bool_]


def by_majority(fit: Fit, present: _Set, book: Codebook, cover: int) -> _Set:
    """The paper's decoder: slice the sum to bits, and find the set whose majority they are."""
    if not present.any():
        return present
    # A tie sums to 0 and must read as 0, so the slicer sits halfway to one ACK's amplitude.
    return collision.members(book.codewords, _levels(fit, present, book, cover) > 0.5)


def by_energy(fit: Fit, present: _Set, book: Codebook, cover: int) -> _Set:
    """Compare each level with the next."""
    return energy.members(_levels(fit, present, book, cover)) if present.any() else present


def _levels(fit: Fit, present: _Set, book: Codebook, cover: int) -> NDArray[np.float64]:
    gains = fit.gains[present]
    reference = abs(gains).mean() * np.exp(1j * np.angle(gains.sum()))
    return book.fold(fit.received / reference, cover)
