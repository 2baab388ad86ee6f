"""A made-up round, to time a host and to have its tables built before a real one is due."""

import time
from statistics import median

from testbed.config.air import AirConfig
from testbed.dsp.kernels import cut
from testbed.dsp.pulse import modulate
from testbed.link.ack import ack_symbols, reply_burst
from testbed.link.coding import frame_symbols
from testbed.link.finder import FrameFinder
from testbed.link.frame import Frame, Receiver


def response_time_s(air: AirConfig, rounds: int) -> float:
    """The median processor time from a frame's samples to the ACK's."""
    receivers = tuple(Receiver(address) for address in range(1, 8))
    frame = Frame(0, 0, 0, "collision", 140, 1000, receivers, bytes(64), frame_code=air.frame_code)
    burst = modulate(frame_symbols(frame), air.samples_per_symbol)
    samples = cut(burst, -100, len(burst) + 200)
    times_s = []
    for _ in range(rounds):
        began_s = time.thread_time()
        finder = FrameFinder(air.sample_rate, air.samples_per_symbol, air.frequency)
        for heard in finder.feed(0, samples):
            reply_burst(heard, receivers[0], ack_symbols(heard.frame, 1), air.sample_rate)
        times_s.append(time.thread_time() - began_s)
    return median(times_s)
