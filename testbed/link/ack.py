"""A node's reply, placed on the basestation's clock and carrier."""

from functools import lru_cache

from testbed.codes import codebook
from testbed.dsp.kernels import Samples, single, tone
from testbed.dsp.pulse import lead_samples, modulate
from testbed.link.finder import Heard
from testbed.link.frame import Frame, Receiver

nodes_codebook = lru_cache(maxsize=4)(codebook)
"""A trial's codebooks and that of its soundings, shared by all the nodes in a process."""


def ack_symbols(frame: Frame, identifier: int) -> Samples:
    """That receiver's codeword, under the frame's cover."""
    book = nodes_codebook(frame.code, len(frame.receivers), frame.ack_symbols)
    return single(book.rows[identifier - 1] * book.cover(frame.cover))


def reply_burst(
    heard: Heard, told: Receiver, symbols: Samples, sample_rate_hz: float
) -> tuple[int, Samples]:
    """Return the index at which to send those symbols, and the burst to send there.

    Turnaround and symbols are counted in the basestation's symbol periods as the frame showed
    them, and the burst is rotated onto the frame's carrier.
    """
    frame = heard.frame
    wait_symbols = frame.turnaround_symbols - told.advance_symbols
    whole, fraction = divmod(heard.end_fraction + wait_symbols * heard.period_samples, 1)
    burst = modulate(symbols, heard.period_samples, fraction)
    after_end = int(whole) - lead_samples(heard.period_samples)
    offset = heard.cfo_hz / sample_rate_hz
    phase_cycles = -offset * len(burst) / 2
    if frame.coherent:
        carried = heard.phase_cycles + offset * (after_end - heard.end_fraction)
        phase_cycles = carried + told.phase_cycles
    burst *= tone(phase_cycles, offset, len(burst))
    return heard.end_index + after_end, burst
