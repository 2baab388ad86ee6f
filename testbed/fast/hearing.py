"""Whether a node hears a frame, from its SNR and from the frame's code and length."""

import math

from testbed.link.coding import Coding

_ERROR_EVENTS = {10: 11, 12: 38, 14: 193, 16: 1331, 18: 7275}
"""The convolutional code's paths at each distance (Conan, IEEE Trans. Comm. 32(9), 1984)."""
_RECEIVER_LOSS_DB = 0.1
"""What the real receiver falls short of theory by. `scripts/frame_loss.py` measures both."""
_ROBUST_PREAMBLE_DB, _ROBUST_PREAMBLE_SPREAD_DB = -6.3, 0.85
"""Half of the robust preambles are found at this SNR, by the same script. The other codes' are
found far below the SNR at which their bits can be read."""


def ideal_chance(coding: Coding, frame_bytes: int, snr_db: float) -> float:
    """That a frame has no wrong bit, with perfect timing and phase.

    An uncoded bit is wrong with the chance Q(sqrt(2 SNR)). For coded bits this takes the union
    bound, sum_d a_d Q(sqrt(2 d copies SNR)) (Proakis and Salehi, sections 4.2 and 8.6).
    """
    snr, bits = 10 ** (snr_db / 10), 8 * frame_bytes
    if not coding.copies:
        return (1 - _q(math.sqrt(2 * snr))) ** bits
    events = sum(n * _q(math.sqrt(2 * d * coding.copies * snr)) for d, n in _ERROR_EVENTS.items())
    return math.exp(-bits * events)


def chance_of_hearing(coding: Coding, frame_bytes: int, snr_db: float) -> float:
    """The same for the receiver that nodes really have."""
    chance = ideal_chance(coding, frame_bytes, snr_db - _RECEIVER_LOSS_DB)
    if coding.name == "robust":
        chance *= _q((_ROBUST_PREAMBLE_DB - snr_db) / _ROBUST_PREAMBLE_SPREAD_DB)
    return chance


def _q(deviations: float) -> float:
    return math.erfc(deviations / math.sqrt(2)) / 2
