"""A node's ACK burst, placed on the basestation's clock and carrier."""

import numpy as np

from testbed.codes import codebook
from testbed.dsp import Samples, phasor
from testbed.phy.pulse import lead_samples, modulate
from testbed.phy.receiver import Heard


def ack_burst(heard: Heard, identifier: int, sample_rate_hz: float) -> tuple[int, Samples]:
    """Return the index at which to send, and the unit-power burst to send there.

    Turnaround and symbols are counted in the basestation's symbol periods as the frame showed
    them, and the burst is rotated onto the frame's carrier.
    """
    frame = heard.frame
    book = codebook(frame.code, len(frame.receivers), frame.ack_symbols)
    wait_symbols = frame.turnaround_symbols - frame.receivers[identifier - 1].advance_symbols
    whole, fraction = divmod(heard.end_fraction + wait_symbols * heard.period_samples, 1)
    symbols = book.rows[identifier - 1] * book.cover(frame.cover)
    burst = modulate(symbols, heard.period_samples, fraction)
    burst *= phasor((np.arange(len(burst)) - len(burst) / 2) * heard.cfo_hz / sample_rate_hz)
    return heard.end_index + int(whole) - lead_samples(heard.period_samples), burst
