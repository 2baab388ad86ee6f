"""The ways in which a window can be spoiled, and whom each one leaves uncertain."""

from collections.abc import Mapping

import numpy as np

from testbed.codes import Codebook
from testbed.decoders import quality
from testbed.decoders.verdict import Measurement, Verdict, all_uncertain
from testbed.dsp.kernels import Floats, Mask, energy, power
from testbed.fit.codebooks import plain_leverage
from testbed.fit.result import Fit
from testbed.link.window import AckWindow, require_window

_WEAKEST_LINK = 10 ** (8 / 10)
"""A node with under 8 dB of SNR per symbol seldom hears a plain frame to acknowledge."""
_SURE_MARGIN = 1.645
"""An ACK this many of its gain's deviations past the threshold is missed 1 % of the time."""
_MIN_NOISE_RISE = 10.0
_BESIDE = np.arange(3.0, 9.0)
"""Symbols before and after the ACK, in which no node sends."""
_WORST_OWN_NOISE = 10 ** (-15 / 10)


def spoiled(window: AckWindow, book: Codebook) -> str | None:
    """Why no verdict on these samples can be trusted: `gap`, `clipping`, or the radio's `fault`.

    Clipping mixes codewords into other valid codewords, so even a strong ACK is not sure.

    >>> import testbed
    >>> book = testbed.codebook("walsh", 3)
    >>> spoiled(testbed.collide(book, replying=[1, 2], snr_db=70, seed=1), book)
    'clipping'
    """
    require_window(window).require(book)
    return quality.spoiler(window, book.ack_symbols)


def qualify(
    heard: Mask,
    window: AckWindow,
    book: Codebook,
    fit: Fit,
    thresholds: Floats,
    measurements: Mapping[int, Measurement],
) -> Verdict:
    """The verdict that those were heard, less whatever the window leaves in doubt."""
    if spoiler := quality.spoiler(window, book.ack_symbols):
        return all_uncertain(book, spoiler, measurements)
    # The fit removes only the cubic part of compression. The rest is weaker than that part.
    if fit.compression_power and (heard & (power(fit.gains) < fit.compression_power)).any():
        sure = heard & (power(fit.gains) >= fit.compression_power)
        return Verdict(_named(sure), _named(~sure), quality.CLIPPING, measurements)
    # An ACK that the fit sees is not hidden, even if a decoder passes it over.
    if len(unseen := (~heard & (fit.statistics <= thresholds)).nonzero()[0]):
        floor = float(quality.noise_floors(window.baseband(), fit.residual, window))
        floor = max(floor, fit.model_error_power)
        hidden = unseen[under_noise(floor, book, fit.gain_variances, thresholds)[unseen]] + 1
        if len(hidden):
            return Verdict(_named(heard), hidden, _cause(window, book, fit, floor), measurements)
    return Verdict(_named(heard), measurements=measurements)


def under_noise(
    floors: Floats | float, book: Codebook, variances: Floats, thresholds: Floats
) -> Mask:
    """Receivers whose ACK, over the weakest usable link, could be hidden by the raised noise."""
    surely_found = (np.sqrt(thresholds) + _SURE_MARGIN) ** 2 * variances
    is_raised = variances > _MIN_NOISE_RISE * floors * plain_leverage(book).variance
    return np.asarray(is_raised & (_WEAKEST_LINK * floors < surely_found))


def _cause(window: AckWindow, book: Codebook, fit: Fit, floor: float) -> str:
    """What may hide weak ACKs: NEAR_FAR or INTERFERENCE.

    If the air is quiet before and after the ACKs, it is the strong nodes' jitter or echoes.
    """
    beside, _ = window.filtered(np.concatenate([-_BESIDE[::-1], book.ack_symbols - 1 + _BESIDE]))
    is_quiet_beside = float(np.var(beside)) < max(fit.noise_power / 3, 3 * floor)
    could_be_theirs = fit.noise_power < _WORST_OWN_NOISE * energy(fit.gains)
    if is_quiet_beside and could_be_theirs and not fit.whitener:
        return quality.NEAR_FAR
    return quality.INTERFERENCE


def _named(mask: Mask) -> list[int]:
    """The identifiers of the receivers in that mask. Identifier i is at index i - 1."""
    return [index + 1 for index in mask.nonzero()[0].tolist()]
