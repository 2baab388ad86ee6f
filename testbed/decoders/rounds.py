"""Any registered decoder as trials run it: beside the joint fit, which measures the links."""

from dataclasses import dataclass, replace

import numpy as np

from testbed.codes import Codebook
from testbed.decoders.joint import JointDecoder, decode_fitted, noise_power
from testbed.decoders.named import NamedDecoder
from testbed.decoders.quality import CLIPPING
from testbed.decoders.verdict import Verdict, all_uncertain, checked_verdict
from testbed.dsp.kernels import Complexes, Samples, energy
from testbed.errors import blame
from testbed.fit.codebooks import why_unfittable
from testbed.fit.joint import joint_fit
from testbed.fit.result import Fit
from testbed.fit.whitening import Whitener
from testbed.link.window import AckWindow

MISALIGNED = "misaligned"


def veto(verdict: Verdict, reference: Verdict, book: Codebook) -> Verdict:
    """`verdict`, unless `reference` acknowledges another set. Then everyone is uncertain.

    >>> import testbed
    >>> veto(Verdict([1]), Verdict([1, 2]), testbed.codebook("walsh", 2))
    Verdict(acknowledged=(), uncertain=(1, 2), reason='misaligned')
    """
    if verdict.acknowledged == reference.acknowledged:
        return replace(verdict)
    return all_uncertain(book, MISALIGNED, verdict.measurements)


@dataclass(frozen=True, eq=False)
class Decoding:
    """A round's `verdict`, and what the decoder said before any veto.

    `links` is the joint decoder's verdict, which has the measurements. It is empty for a code that
    the joint fit cannot read. `received` is the (L,) collision in units of the noise's amplitude,
    and `whitener` says what the fit removed from the `window`. The (N,) `gains`, the `dc` and the
    noise in a symbol are on the samples' own scale, and the first two need the fit.
    """

    verdict: Verdict
    decoder_said: tuple[int, ...]
    links: Verdict
    received: Samples
    window: AckWindow
    whitener: Whitener
    noise_power: float = 0.0
    gains: Complexes | None = None
    dc: complex | None = None
    left_power: float = 0.0
    """All that the fit left unexplained in a symbol."""
    misfit: Samples | None = None
    """The (L,) symbols less the fitted ACKs, if the whitener removed anything from them."""


class RoundDecoder:
    """A fault in a user's decoder is raised as UserCodeError."""

    def __init__(
        self, named: NamedDecoder, book: Codebook, false_ack_probability: float, vetoes: bool
    ) -> None:
        self.name = named.name
        self.book = book
        self.false_ack_probability = false_ack_probability
        self._decoder = named.make(book, false_ack_probability)
        self._joint = None if why_unfittable(book) else JointDecoder(book, false_ack_probability)
        self.is_joint = type(self._decoder) is JointDecoder
        self.vetoes = vetoes and self._joint is not None

    def decode(self, window: AckWindow) -> Decoding:
        """From the samples alone."""
        if self._joint is None:
            own = self._own_verdict(window, None)
            received = window.symbols(self.book) * self.book.cover(window.cover)
            noise = window.noise_power or energy(received) / len(received) or 1.0
            received = np.asarray(received / np.sqrt(noise), np.complex64)
            return Decoding(own, own.acknowledged, Verdict(), received, window, Whitener(), noise)
        fit = joint_fit(window, self.book)
        own, noise = self._own_verdict(window, fit), noise_power(window, fit)
        links = own if self.is_joint else decode_fitted(self._joint, window, self.book, fit)
        return Decoding(
            verdict=veto(own, links, self.book) if self.vetoes else own,
            decoder_said=own.acknowledged,
            links=links,
            received=np.asarray(fit.received / np.sqrt(noise), np.complex64),
            window=window,
            whitener=fit.whitener,
            noise_power=noise,
            gains=fit.gains,
            dc=fit.dc,
            left_power=fit.noise_power,
            misfit=fit.misfit,
        )

    def _own_verdict(self, window: AckWindow, fit: Fit | None) -> Verdict:
        decoder, book = self._decoder, self.book
        with blame(f"the {self.name} decoder"):
            said = decode_fitted(decoder, window, book, fit) if fit else decoder.decode(window)
            own = checked_verdict(said, book)
        # A decoder may know how to read clipped samples, but not lost or mistimed ones.
        if window.fault and window.fault != CLIPPING:
            return all_uncertain(book, window.fault, own.measurements)
        return own
