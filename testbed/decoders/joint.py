"""The default decoder, which takes any phases and powers."""

import numpy as np

from testbed import defaults
from testbed.codes import Codebook
from testbed.codes.book import require_book
from testbed.decoders.doubt import qualify
from testbed.decoders.named import check_probability, register_decoder
from testbed.decoders.verdict import Decoder, Measurement, Verdict
from testbed.dsp.kernels import LEAST_RATIO, Complexes, Floats, Mask, power
from testbed.fit.codebooks import require_fittable
from testbed.fit.joint import joint_fit
from testbed.fit.result import Fit
from testbed.link.window import AckWindow


@register_decoder("joint")
class JointDecoder:
    """Estimates every gain with `joint_fit`, and tests each against the noise that is left.

    Receiver i has acknowledged if |g_i|^2 / var(g_i) exceeds

        (v / 2) (p^(-2 / v) - 1)

    where p is the `false_ack_probability`, and the noise was measured with v degrees of freedom.
    This is the F test (Kay, Detection Theory, section 9.4).

    >>> import testbed
    >>> book = testbed.codebook("collision", 7)
    >>> window = testbed.collide(book, replying=[1, 3], powers_db=[0, 25], snr_db=0, seed=1)
    >>> JointDecoder(book, false_ack_probability=1e-5).decode(window)
    Verdict(acknowledged=(1, 3))
    """

    def __init__(
        self, book: Codebook, false_ack_probability: float = defaults.FALSE_ACK_PROBABILITY
    ) -> None:
        self.false_ack_probability = check_probability(false_ack_probability)
        require_fittable(require_book(book))
        self.book = book

    def decode(self, window: AckWindow) -> Verdict:
        """Decide for each receiver, from the samples alone."""
        return self._decide(window, joint_fit(window, self.book))

    def _decide(self, window: AckWindow, fit: Fit) -> Verdict:
        thresholds = fit.thresholds(self.false_ack_probability)
        heard = self._choose(window, fit, fit.statistics > thresholds)
        measurements = self._measure(window, fit, thresholds)
        return qualify(heard, window, self.book, fit, thresholds, measurements)

    def _choose(self, window: AckWindow, fit: Fit, present: Mask) -> Mask:  # noqa: ARG002
        """Who is heard, given those that passed the test."""
        return present

    def _measure(self, window: AckWindow, fit: Fit, thresholds: Floats) -> dict[int, Measurement]:
        drifts_hz = np.full(len(thresholds), None)
        if window.sample_rate_hz:
            ack_s = self.book.ack_symbols * window.samples_per_symbol / window.sample_rate_hz
            drifts_hz = fit.drifts_cycles / ack_s
        columns = (
            snrs_db(fit.gains, noise_power(window, fit)),
            fit.delays_symbols,
            drifts_hz,
            np.angle(fit.gains),
            fit.statistics,
            thresholds,
        )
        return dict(enumerate(map(Measurement, *(column.tolist() for column in columns)), 1))


def decode_fitted(decoder: Decoder, window: AckWindow, book: Codebook, fit: Fit) -> Verdict:
    """Return `decoder.decode(window)`. A built-in decoder of that codebook reuses `fit`."""
    # A subclass may have a `decode` of its own, and then that is the one to ask.
    if getattr(decoder.decode, "__func__", None) is JointDecoder.decode:
        assert isinstance(decoder, JointDecoder)
        if decoder.book is book:
            return decoder._decide(window, fit)
    return decoder.decode(window)


def snrs_db(gains: Complexes, noise: Floats | float) -> Floats:
    """The SNR per symbol of ACKs with those gains, against that noise power."""
    return np.asarray(10 * np.log10(np.maximum(power(gains) / noise, LEAST_RATIO)))


def noise_power(window: AckWindow, fit: Fit) -> float:
    """The noise that SNRs are given against: the quiet air's, unless the window has less."""
    return min(fit.noise_power, window.noise_power or fit.noise_power)
