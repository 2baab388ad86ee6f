"""Find the broadcast frames in a recording."""

from collections.abc import Iterator

import numpy as np

from testbed.phy.pulse import REACH_SYMBOLS
from testbed.phy.receiver import FrameReceiver, Heard
from testbed.recording.reader import Recording


def sniff(
    recording: Recording, samples_per_symbol: int, carrier_hz: float, sample_rate_hz: float
) -> Iterator[Heard]:
    """Every frame that passes its CRC, of any network."""
    receiver = FrameReceiver(sample_rate_hz, samples_per_symbol, carrier_hz)
    for start, samples in recording.blocks():
        yield from receiver.feed(start, samples)
    # A frame at the very end may have lost the tail of its last pulse.
    tail = np.zeros(2 * REACH_SYMBOLS * samples_per_symbol, np.complex64)
    yield from receiver.feed(recording.sample_count, tail)
