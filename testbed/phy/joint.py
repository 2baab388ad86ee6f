"""Fit every receiver's ACK to the collision at once, by least squares.

After the matched filter, symbol k of a window is

    z[k] = dc + sum_i g_i exp(2 pi j d_i t_k) sum_m s_i[m] rc(k - m - tau_i) + noise

with complex gain g_i, delay tau_i in symbols, and drift d_i in cycles over the ACK (t runs from
-1/2 to 1/2). Gains are linear. Delay and drift are refitted by Gauss-Newton for strong nodes only:
left unfitted they leak into silent rows, and fitted to noise they would inflate a silent row.
Last comes a term for the receiver's compression.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

from testbed.codes import Codebook
from testbed.dsp import Floats, Samples, phasor, power, windows
from testbed.phy.compression import compression
from testbed.phy.pulse import delay_slope, raised_cosine
from testbed.phy.window import AckWindow

_Reals = NDArray[np.float32]
_Set = NDArray[np.bool_]
_MARGIN = 4
"""Symbols fitted beyond each end of the ACK, where a late or early pulse spills."""
_REACH = 7
_DELAY_STEPS = 2048
_PRIOR_WIDTH = 0.3
"""Expected size of a delay in symbols and of a drift in cycles. It steadies weak fits."""
_MAX_STEP = 0.3
_MAX_PASSES = 12
_STRONG, _PROMISING = 20.0, 6.0
"""Statistics that earn a refit. The lower one holds at first, while leakage swells the noise."""
_DYNAMIC_RANGE = 1e-5
"""No pulse model is truer than -50 dB, so noise is never taken to be lower than that."""
_GAIN_FLOOR = 1e-6
"""Nor is a gain ever surer than -60 dB: a long ACK averages out noise, but not an IQ image."""
_MIN_SYMBOLS = 12
_COMPRESSIBLE = 1000.0
"""With statistics that sum to less, products of compression stay far under any threshold."""


@dataclass(frozen=True, eq=False)
class Fit:
    """Per receiver (N,): the fitted parameters, and an F(2, `freedom`) statistic for g = 0.

    `received`, less DC, and `residual` are (L,). `noise_power` is what the fit left unexplained
    per symbol, and `gain_variance` is the variance of each gain for a noise power of 1.
    """

    gains: NDArray[np.complex128]
    delays_symbols: Floats
    drifts_cycles: Floats
    statistics: Floats
    freedom: Floats
    gain_variance: Floats
    dc: complex
    received: Samples
    residual: Samples
    noise_power: float
    model_error_power: float
    compression_power: float

    def thresholds(self, false_ack_probability: float) -> Floats:
        """Invert P(F(2, v) > x) = (1 + 2x/v)^(-v/2)."""
        return np.asarray(self.freedom / 2 * (false_ack_probability ** (-2 / self.freedom) - 1))


def can_fit(book: Codebook) -> bool:
    """Whether there is room to fit four real numbers a node, and still measure each one's noise."""
    return book.ack_symbols >= 2 * book.receivers + 8 and _leverage(book)[2].min() >= _MIN_SYMBOLS


@lru_cache(maxsize=4)
def _delay_taps(rolloff: float) -> NDArray[np.float32]:
    """(delays from -1 to 1, taps, 2): the delayed raised cosine and its slope in the delay."""
    delays = np.arange(-_DELAY_STEPS, _DELAY_STEPS + 1)[:, None] / _DELAY_STEPS
    time = np.arange(_REACH, -_REACH - 1, -1) - delays
    taps = [raised_cosine(time, rolloff), delay_slope(time, rolloff)]
    return np.stack(taps, axis=-1).astype(np.float32)


@lru_cache(maxsize=8)
def _leverage(book: Codebook) -> tuple[NDArray[np.float32], NDArray[Any], Floats, Floats]:
    """How plain least squares draws on the symbols.

    Returns each symbol's (N, L) share in a gain's variance, the same with twice the phase by
    which the symbol is turned, the effective number of symbols, and the variance.
    """
    rows = book.rows.astype(np.result_type(book.rows, np.float64))
    weights = np.linalg.solve(rows @ rows.conj().T, rows).conj()
    variance = power(weights).sum(axis=1)
    shares, turned = power(weights) / variance[:, None], weights**2 / variance[:, None]
    return (
        shares.astype(np.float32),
        turned.astype(np.complex64),
        1 / (shares**2).sum(axis=1),
        variance,
    )


@lru_cache(maxsize=8)
def _times(book: Codebook) -> NDArray[np.float32]:
    """(N, K) time in ACK lengths, from the middle of what each node sends: a slot has its own."""
    time = np.arange(book.ack_symbols + 2 * _MARGIN) / book.ack_symbols
    on = book.rows != 0
    middles = on @ time[_MARGIN:-_MARGIN] / on.sum(axis=1)
    return np.asarray(time - middles[:, None], np.float32)


class _Model:
    """The waveforms of all receivers. `offsets` is (2, N): their delays, and their drifts."""

    def __init__(self, book: Codebook, cover: int, rolloff: float) -> None:
        count, length = book.rows.shape
        edge = _MARGIN + _REACH
        padded = np.zeros((count, length + 2 * edge), np.result_type(book.rows, np.float32))
        padded[:, edge:-edge] = book.symbols(cover)
        self._nominal = padded[:, _REACH:-_REACH]
        self._windows = windows(padded, 2 * _REACH + 1)
        self._taps = _delay_taps(rolloff)
        self._times = _times(book)
        self.offsets = np.zeros((2, count))

    def waveforms(self, which: _Set, gains: NDArray[np.complex128]) -> tuple[Samples, Samples]:
        """The (A, K) waveforms of those nodes, and (2A, K) derivatives in delay, then drift."""
        delays, drifts = self.offsets[:, which]
        steps = np.rint(delays * _DELAY_STEPS).astype(int)
        self.offsets[0, which] = steps / _DELAY_STEPS
        shaped = self._windows[which] @ self._taps[steps + _DELAY_STEPS]
        time = self._times[which]
        turn = phasor(drifts.astype(np.float32)[:, None] * time)
        waves = turn * shaped[..., 0]
        heading = (gains[which] / abs(gains[which])).astype(np.complex64)[:, None]
        by_delay = turn * shaped[..., 1] * heading
        by_drift = waves * time * (np.complex64(2j * np.pi) * heading)
        return waves, np.concatenate([by_delay, by_drift])

    def design(
        self, strong: _Set, gains: NDArray[np.complex128], dc: Samples
    ) -> NDArray[np.float32]:
        """Real regressors, one a row: gains and DC (real, then imaginary), delays, drifts."""
        count, refitted = len(strong), np.count_nonzero(strong)
        linear = count + 1
        rows = np.empty((2 * (linear + refitted), len(dc)), np.complex64)
        rows[:count], rows[count] = self._nominal, dc
        if refitted:
            rows[:count][strong], rows[2 * linear :] = self.waveforms(strong, gains)
        np.multiply(rows[:linear], np.complex64(1j), out=rows[linear : 2 * linear])
        return rows.view(np.float32)

    def move(self, which: _Set, steps: Floats) -> None:
        """Add (2A,) steps to the delays and drifts of those nodes."""
        if len(steps):
            self.offsets[:, which] += steps.clip(-_MAX_STEP, _MAX_STEP).reshape(2, -1)
            self.offsets[0].clip(-1, 1, out=self.offsets[0])


def fit(window: AckWindow, book: Codebook, cover: int) -> Fit:
    """Fit the window. Its samples must be finite, and `can_fit` true of the codebook."""
    count, length = book.rows.shape
    received, dc = window.symbols(np.arange(-_MARGIN, length + _MARGIN, dtype=float))
    scale = max(float(abs(received).max()), 1e-30)
    target = (received / np.float32(scale)).view(np.float32)
    shares, turned_shares, spread, plain_variance = _leverage(book)
    model = _Model(book, cover, window.rolloff)
    linear = 2 * (count + 1)
    gains = np.zeros(count, complex)
    strong = np.zeros(count, np.bool_)
    noise = 1.0

    for number in range(_MAX_PASSES):
        design = model.design(strong, gains, dc)
        size = abs(np.concatenate([gains[strong]] * 2))
        prior = np.zeros(len(design), np.float32)
        prior[linear:] = noise / 2 / (_PRIOR_WIDTH * size) ** 2
        pull = design @ target
        pull[linear:] -= prior[linear:] * size * model.offsets[:, strong].ravel()
        gram = design @ design.T
        gram.flat[:: len(gram) + 1] += prior + np.float32(1e-6 * length)
        factor = lapack.spotrf(gram.T, lower=True, overwrite_a=True)[0]
        solution = lapack.spotrs(factor, pull, lower=True)[0]
        misfit = target - solution @ design
        residual = misfit.view(np.complex64)[_MARGIN:-_MARGIN]
        kept = 1 - len(design) / (2 * length)
        gains = solution[:count] + 1j * solution[count + 1 : linear - 1].astype(float)
        model_error = max(_DYNAMIC_RANGE * float(np.vdot(gains, gains).real), 1e-12)
        noise = max(float(np.vdot(residual, residual).real) / length / kept, model_error)
        steps = solution[linear:] / size
        model.move(strong, steps)

        strength = power(gains) / (noise * plain_variance)
        earned = strength > (_PROMISING if number < 2 else _STRONG)
        # What the linearisation missed grows as the square of the step.
        unconverged = float(size**2 @ (2 * steps) ** 4) > 0.1 * noise
        settled = not ((earned != strong) | (strong & (strength <= _STRONG))).any()
        if (settled and not unconverged) or number == _MAX_PASSES - 1:
            break
        model.offsets *= earned
        strong = earned

    doubts, bent = np.zeros((0, len(design)), np.float32), 0.0
    if float(strength.sum()) > _COMPRESSIBLE:
        fitted = (target - misfit).view(np.complex64) - dc * complex(
            solution[count], solution[linear - 1]
        )
        bend = compression(fitted, window.rolloff)
        shift, misfit, doubts, evident = _also_fit(bend, design, factor, misfit, noise)
        bent = evident * float(np.vdot(bend, bend).real) / length
        solution += shift
        gains = solution[:count] + 1j * solution[count + 1 : linear - 1].astype(float)
        residual = misfit.view(np.complex64)[_MARGIN:-_MARGIN]

    # Interference is seldom circular or steady, so each node's noise is measured along its own
    # phase and on the symbols that its own estimate draws on.
    improper = turned_shares @ residual**2
    own_noise = shares @ power(residual) + (improper * np.exp(-2j * np.angle(gains))).real
    distance, variance = _distances(factor, doubts, gains)
    floor = model_error * _GAIN_FLOOR / _DYNAMIC_RANGE / variance
    statistics = distance / np.maximum(own_noise / kept, floor.clip(model_error))

    weak = (statistics > _PROMISING) & ~strong
    if weak.any():
        slopes = model.waveforms(weak, gains)[1][:, _MARGIN:-_MARGIN]
        sizes = abs(np.concatenate([gains[weak]] * 2))
        model.move(weak, (slopes.conj() @ residual).real / power(slopes).sum(axis=1) / sizes)

    offset = np.complex64(complex(solution[count], solution[linear - 1]) * scale)
    return Fit(
        gains=gains * complex(scale),
        delays_symbols=model.offsets[0],
        drifts_cycles=model.offsets[1],
        statistics=statistics,
        freedom=spread * kept,
        gain_variance=variance,
        dc=complex(offset),
        received=(received - dc * offset)[_MARGIN:-_MARGIN],
        residual=residual * np.float32(scale),
        noise_power=noise * scale**2,
        compression_power=bent * scale**2,
        model_error_power=model_error * scale**2,
    )


def _also_fit(
    wave: Samples, design: _Reals, factor: _Reals, misfit: _Reals, noise: float
) -> tuple[_Reals, _Reals, _Reals, float]:
    """Add one complex regressor, whose coefficient is expected to be about 1 in size.

    Returns the change in the other coefficients, the new misfit, two rows whose products add to
    those coefficients' covariance, and the coefficient's squared size if it is clearly not 0.
    """
    extra = np.stack([wave, wave * np.complex64(1j)]).view(np.float32)
    overlap = lapack.spotrs(factor, design @ extra.T, lower=True)[0].T
    own = extra - overlap @ design
    information = own @ own.T
    information.flat[::3] += noise / 2
    whiten = lapack.strtri(lapack.spotrf(information, lower=True)[0], lower=True)[0]
    evidence = whiten @ (own @ misfit)
    coefficients = whiten.T @ evidence
    evident = float(coefficients @ coefficients) * (float(evidence @ evidence) > _PROMISING * noise)
    return -coefficients @ overlap, misfit - coefficients @ own, whiten @ overlap, evident


def _distances(
    factor: _Reals, doubts: _Reals, gains: NDArray[np.complex128]
) -> tuple[Floats, Floats]:
    """Each gain's squared Mahalanobis distance from zero, and its variance, at unit noise."""
    count = len(gains)
    inverse = np.concatenate([lapack.strtri(factor, lower=True)[0], doubts])
    real, imaginary = inverse[:, :count], inverse[:, count + 1 : 2 * count + 1]
    xx, yy, xy = (real**2).sum(axis=0), (imaginary**2).sum(axis=0), (real * imaginary).sum(axis=0)
    x, y = gains.real, gains.imag
    return (yy * x**2 - 2 * xy * x * y + xx * y**2) / (xx * yy - xy**2), (xx + yy) / 2
