"""For sweeps: what the joint decoder says of many windows, without an object for each."""

from collections.abc import Sequence

import numpy as np

from testbed.codes import Codebook
from testbed.decoders import doubt, quality
from testbed.decoders.joint import JointDecoder, snrs_db
from testbed.decoders.verdict import Decoder
from testbed.dsp.kernels import Samples, power
from testbed.fit.result import f_thresholds
from testbed.link.window import AckWindow
from testbed.runtime.jit import why_not_compiled


def undoubted(
    decoder: Decoder, book: Codebook, samples: Samples, covers: Sequence[int], like: AckWindow
) -> list[dict[int, float] | None]:
    """For each of the (B, n) windows: the SNR in dB of each receiver that has acknowledged.

    It is None wherever `decode` must be asked: for any other decoder, and for a window that is not
    clean or may leave someone in doubt. The windows are at 0 Hz, and otherwise `like` that one.
    """
    if type(decoder) is not JointDecoder or "decode" in vars(decoder) or why_not_compiled():
        return [None] * len(covers)
    from testbed.fit.kernel import fit_many

    fits = fit_many(samples, covers, like, book)
    gains = fits.gains[:, :-1]  # The last column is DC.
    statistics, freedom, variances, _delays, _drifts = fits.found.swapaxes(0, 1)
    _received, residuals = fits.sampled.swapaxes(0, 1)
    noise, model_error, compression = fits.powers.T[..., None]
    thresholds = f_thresholds(freedom, decoder.false_ack_probability)
    heard = statistics > thresholds

    floors = quality.noise_floors(samples, residuals, like)[:, None]
    is_hidden = doubt.under_noise(np.maximum(floors, model_error), book, variances, thresholds)
    in_doubt = np.where(heard, power(gains) < compression, is_hidden) | np.isnan(noise)
    unsure = in_doubt.any(axis=1)
    for number in quality.may_be_spoiled(samples).nonzero()[0]:
        unsure[number] |= bool(quality.gap_or_clipping(samples[number], like, book.ack_symbols))
    levels_db = snrs_db(gains, np.minimum(noise, like.noise_power or noise))
    return [
        None if is_unsure else {i + 1: each[i] for i, is_heard in enumerate(who) if is_heard}
        for is_unsure, who, each in zip(unsure, heard.tolist(), levels_db.tolist(), strict=True)
    ]
