"""A node's numbers as symbols for the air, and the way back from their sum.

The radios' errors grow with the power that is sent. So a node first takes out the few values that
hold most of its power, and sends those exactly. It spreads the rest over all its symbols, which
makes those Gaussian whatever the values were, so that they neither clip nor waste power.
"""

import hashlib
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from testbed.arguments import from_tensor, require_unmasked
from testbed.dsp.kernels import Floats, Samples
from testbed.errors import InputError

Wide = NDArray[np.complex128]
OUTLIER = np.dtype([("index", ">u4"), ("share", ">f4")])
SPARE_SYMBOLS = 256
"""At least so many are known to be 0 before spreading. What arrives there measures the error, to
1 / sqrt(256) of its power, or 0.3 dB."""
PILOTS = 64
"""The last symbols before spreading each hold the node's RMS. Their sum shows how far all phases
have turned between the ACKs and the symbols."""
_MOST_OUTLIERS = 0.05
"""As a share of the values."""
_AIR_FOR_A_VALUE, _AIR_FOR_A_SUM = 2.5, 50_000
"""In symbols, with frames and turnarounds: what the default lab takes for a value, and besides."""


@dataclass(frozen=True, eq=False)
class Contribution:
    """The `symbols` have a power of 1, and stand for `rms` times as much. See `Summary` too."""

    symbols: Samples
    rms: float
    peak: float
    outliers: bytes

    @staticmethod
    def of(given: Any, length: int, is_complex: bool, nodes: int) -> "Contribution":
        """For a sum among so many nodes. Raises InputError if those numbers will not do."""
        reals = _checked(given, length, is_complex)
        peak = float(abs(reals).max())
        reals /= peak or 1.0  # No square can then overflow.
        places = _outliers(reals, nodes)
        outliers = np.zeros(len(places), OUTLIER)
        outliers["index"], outliers["share"] = places, reals[places]
        reals[places] = 0.0
        rest = float(abs(reals).max())
        padded = np.zeros(2 * symbol_count(len(reals)))
        padded[: len(reals)] = reals / (rest or 1.0)
        unspread = padded.view(np.complex128)
        unspread[-PILOTS:] = rms = math.sqrt(np.sum(padded**2) / (len(unspread) - PILOTS))
        symbols = _spread(unspread / (rms or 1.0)).astype(np.complex64)
        return Contribution(symbols, rms * rest * peak, peak, outliers.tobytes())


def symbol_count(reals: int) -> int:
    """For so many real numbers. It has no prime factor over 64, so that its FFT is quick."""
    least = math.ceil(reals / 2) + SPARE_SYMBOLS + PILOTS
    step = 1 << (least.bit_length() - 6)
    return math.ceil(least / step) * step


def recover(symbols: Wide, reals: int, pilot: float) -> tuple[Floats, float]:
    """So many real numbers, from a sum of symbols whose nodes' RMS values add up to `pilot`.

    Also the mean square error of each, as the spare symbols and the pilots' own noise give it.
    """
    first, second, last = _signs(len(symbols))
    symbols = np.fft.ifft(np.fft.ifft(symbols * last, norm="ortho") * second, norm="ortho") * first
    padded = (symbols[:-PILOTS] * (pilot / symbols[-PILOTS:].mean())).view(np.float64)
    numbers, error = padded[:reals], np.mean(padded[reals:] ** 2)
    gain_error = 2 * error / (PILOTS * pilot**2)
    return numbers, float(error + gain_error * np.mean(numbers**2))


def _spread(symbols: Wide) -> Wide:
    """One FFT would turn a few close values into a slow beat, so there are two.

    Without the last signs, what filters add to a neighbouring symbol would reach only neighbouring
    values, and the spare ones would not show it.
    """
    first, second, last = _signs(len(symbols))
    once = np.fft.fft(symbols * first, norm="ortho")
    return np.asarray(np.fft.fft(once * second, norm="ortho") * last)


def _signs(count: int) -> NDArray[np.int8]:
    """Three rows of random ones. They are from a hash, which is the same with any NumPy."""
    stream = np.frombuffer(hashlib.shake_128(b"sum").digest(3 * count // 8), np.uint8)
    return 1 - 2 * np.unpackbits(stream).astype(np.int8).reshape(3, count)


def _outliers(reals: Floats, nodes: int) -> NDArray[np.intp]:
    """The places of the largest k values, for the k with the least (power left) (air taken)^2.

    Asking twice would halve the error in twice the air, so this takes only what does far better.
    """
    squares, most = reals**2, min(math.ceil(_MOST_OUTLIERS * len(reals)) + 8, len(reals))
    order = np.argpartition(-squares, most - 1)
    largest = order[:most][np.argsort(-squares[order[:most]], kind="stable")]
    left = squares[order[most:]].sum() + np.r_[np.cumsum(squares[largest][::-1])[::-1], 0.0]
    for_each = 8 * OUTLIER.itemsize * nodes
    air = _AIR_FOR_A_SUM + _AIR_FOR_A_VALUE * len(reals) + for_each * np.arange(most + 1.0)
    return largest[: int(np.argmin(left * air**2))]


def _checked(given: Any, length: int, is_complex: bool) -> Floats:
    """A copy, with each complex number as two real ones."""
    require_unmasked("it", given)
    try:
        numbers = np.asarray(from_tensor(given))
    except (ValueError, TypeError, RuntimeError):  # It is a list of arrays or tensors that differ.
        numbers = np.zeros(1, object)
    if numbers.dtype.kind not in "biufc":
        kind = type(given).__name__
        raise InputError(
            f"it is a {kind}, and no array of numbers. Return one, as np.concatenate does."
        )
    if numbers.size != length:
        raise InputError(
            f"it has {numbers.size} numbers, and air.sum asked for {length}. Mend one."
        )
    if numbers.dtype.kind == "c" and not is_complex:
        raise InputError("it is complex. Give air.sum dtype=complex.")
    numbers = numbers.astype(complex if is_complex else float, order="C").ravel()
    if not (is_finite := np.isfinite(numbers)).all():
        raise InputError(f"its number {is_finite.argmin()} is NaN or infinite. Mend it.")
    return numbers.view(np.float64)
