"""The usual way, with no collision: each receiver has a time slot of its own."""

import numpy as np
from numpy.typing import NDArray

MAX_RECEIVERS = 63
SLOT_SYMBOLS = 32
"""By default. The noise is measured within each slot, and shorter ones would be judged unfairly."""


def codewords(receivers: int) -> NDArray[np.uint8]:
    """Return the (N, N) identity. A zero here is silence."""
    return np.eye(receivers, dtype=np.uint8)
