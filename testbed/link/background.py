"""All that the matched filter gives while no node is sending: noise, and any interference."""

import numpy as np

from testbed.dsp.kernels import Samples, energy
from testbed.dsp.pulse import REACH_SYMBOLS, matched_filter
from testbed.link.window import GUARD_SYMBOLS, AckWindow

_TAIL_SYMBOLS = 3
"""Pulses, echoes and filters have died down this long after a reply, and before a window's edge."""
_SYMBOLS_REMEMBERED = 4096
"""A mean power over so many scatters by 1 / sqrt(4096), which is 1.6 %.

A threshold for a probability of 1e-5 that is set from it fires under 2 % too often. One that was
set from the 128 symbols of one ACK would fire 60 % too often.
"""
DC_SYMBOLS = 512
"""DC is followed as a mean over so many, which are the guards of some fifty windows."""


class Background:
    """`power` is the mean in one symbol: first on `quiet` air, and then after each window's reply.

    `dc` is their mean, for a window that has no ACKs to measure it on.

    No minimum is taken and nothing is filtered out, since either would bias it downwards.
    """

    def __init__(self, quiet: Samples, samples_per_symbol: int) -> None:
        numbers = np.arange(REACH_SYMBOLS, len(quiet) // samples_per_symbol - REACH_SYMBOLS)
        self.power, self.dc, self._symbols = 0.0, 0j, len(numbers)
        if self._symbols:
            positions = numbers * float(samples_per_symbol)
            symbols = matched_filter(quiet, positions, samples_per_symbol)
            self.power, self.dc = float(symbols.var()), complex(symbols.mean())

    def add(self, window: AckWindow, sent_symbols: int, dc: complex) -> None:
        """Take in the guard that follows the last of that window's `sent_symbols`."""
        if window.fault:
            return
        numbers = sent_symbols + np.arange(_TAIL_SYMBOLS, GUARD_SYMBOLS - _TAIL_SYMBOLS, 1.0)
        guard = window.filtered(numbers)[0] - np.complex64(dc)
        self._symbols = min(self._symbols + len(guard), _SYMBOLS_REMEMBERED)
        self.power += (energy(guard) - len(guard) * self.power) / self._symbols
        error = complex(guard.mean()) + dc - self.dc
        self.dc += error * len(guard) / min(self._symbols, DC_SYMBOLS)
