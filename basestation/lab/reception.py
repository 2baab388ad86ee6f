"""A round's replies, as a radio has sampled them."""

from dataclasses import dataclass

import numpy as np

from testbed.codes import Codebook
from testbed.decoders import Decoding
from testbed.decoders.quality import is_clipped
from testbed.dsp.kernels import Samples
from testbed.link.background import Background
from testbed.link.window import AckWindow, ack_part

_BEFORE_THE_ACKS = np.arange(-12.0, -3.0)
"""The symbols on which DC is measured, for a code that the joint fit cannot read."""


@dataclass(frozen=True, eq=False)
class Sampled:
    """The `reply` symbols count from the ACK's first. `Reception` says what each name means.

    A call has no `book`, and its DC is the `earlier_dc` that the background had by then.
    """

    window: AckWindow
    book: Codebook | None
    reply: range
    background: Background
    earlier_dc: complex
    is_blank = False

    @property
    def acks(self) -> AckWindow:
        return ack_part(self.window, self.book) if self.reply and self.book else self.window

    @property
    def has_clipped_symbols(self) -> bool:
        return bool(self.reply) and is_clipped(self.window.samples)

    def symbols(self, decoding: Decoding | None) -> Samples:
        numbers = np.arange(self.reply.start, self.reply.stop, dtype=float)
        return np.asarray(self.window.filtered(numbers)[0] - self._dc(decoding))

    def noise_power(self, decoding: Decoding | None) -> float:
        self.background.add(self.window, self.reply.stop, self._dc(decoding))
        return self.background.power

    def _dc(self, decoding: Decoding | None) -> complex:
        if decoding and decoding.dc is not None:
            return decoding.dc
        if not self.book:
            return self.earlier_dc
        return complex(self.window.filtered(_BEFORE_THE_ACKS)[0].mean())
