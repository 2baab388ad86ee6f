"""Evaluate a sampled signal between its samples.

Pulse shaping, matched filtering and resampling are all y(p) = sum_n x[n] h(p - n) at real
positions p, and differ only in h.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

Samples = NDArray[np.complex64]
Complexes = NDArray[np.complex128]
Floats = NDArray[np.floating[Any]]
Mask = NDArray[np.bool_]

SINC_REACH = 8
"""Samples that the resampling kernel reaches to each side, at the lower of the two rates."""
LEAST_RATIO = 1e-20

_CACHE_SIZED_TAPS = 1 << 15
_TONE_ROW = 64
_TONE_COLUMNS = np.arange(float(_TONE_ROW))


class Kernel:
    """A real impulse response that is zero beyond `reach`, tabled at `phases` steps a sample."""

    def __init__(self, response: Callable[[Floats], Floats], reach: float, phases: int) -> None:
        self._half = int(np.ceil(reach))
        self._phases = phases
        fractions = np.arange(phases + 1)[:, None] / phases
        offsets = fractions + np.arange(self._half - 1, -self._half - 1, -1)
        self.table = np.where(abs(offsets) < reach, response(offsets), 0).astype(np.float32)
        """(phases + 1, taps), for the samples from 1 - taps / 2 to taps / 2 round a position."""
        self._both_rails = self.table.repeat(2, axis=1)
        self._ones = np.ones(2 * self._half, np.complex64)

    def response(self, offsets: Floats) -> Floats:
        """The tabled h at those offsets."""
        whole = np.floor(offsets.clip(-self._half, self._half - 1e-9))
        phase = ((offsets - whole).clip(0, 1) * self._phases + 0.5).astype(np.intp)
        return np.asarray(self.table[phase, self._half - 1 - whole.astype(np.intp)])

    def at(self, values: NDArray[Any], positions: Floats) -> Samples:
        """Filter (n,) `values` at (m,) ascending `positions`. Zeros lie outside."""
        if not len(positions):
            return np.empty(0, np.complex64)
        whole = np.floor(positions)
        phase = ((positions - whole) * self._phases + 0.5).astype(np.intp)
        row = (whole - whole[0]).astype(np.intp)
        span = cut(values, int(whole[0]) - self._half + 1, int(row[-1]) + 2 * self._half)
        out, taps = np.empty(len(row), np.complex64), 2 * self._half
        # Seen as one item of raw bytes, a run of samples is gathered twice as fast.
        runs = np.ndarray(len(span) - taps + 1, f"V{taps * span.itemsize}", span, 0, span.strides)
        step = max(1, _CACHE_SIZED_TAPS // taps)
        for first in range(0, len(out), step):
            part = slice(first, first + step)
            products = self._both_rails.take(phase[part], axis=0)
            products *= runs[row[part]].view(np.float32).reshape(products.shape)
            np.dot(products.view(np.complex64), self._ones, out=out[part])
        return out


def windows(values: NDArray[Any], width: int) -> NDArray[Any]:
    """A view of every run of `width` along a contiguous array's last axis.

    NumPy's sliding_window_view does the same, and takes ten times as long to set up.
    """
    shape = (*values.shape[:-1], values.shape[-1] - width + 1, width)
    return np.ndarray(shape, values.dtype, values, 0, (*values.strides, values.itemsize))


def cut(values: NDArray[Any], start: int, count: int) -> Samples:
    """Copy `values[..., start : start + count]`, with zeros wherever that leaves the array."""
    out = np.zeros((*values.shape[:-1], count), np.complex64)
    low, high = max(start, 0), min(start + count, values.shape[-1])
    if low < high:
        out[..., low - start : high - start] = values[..., low:high]
    return out


def padded(values: NDArray[Any], count: int) -> NDArray[Any]:
    """With `count` zeros at each end of the last axis. np.pad takes ten times as long."""
    out = np.zeros((*values.shape[:-1], values.shape[-1] + 2 * count), values.dtype)
    out[..., count : count + values.shape[-1]] = values
    return out


def add_into(target: Samples, target_start: int, source: NDArray[Any], source_start: int) -> None:
    """Add `source` to `target` where the two overlap on a common sample axis."""
    low = max(target_start, source_start)
    high = min(target_start + len(target), source_start + len(source))
    if low < high:
        part = source[low - source_start : high - source_start]
        target[low - target_start : high - target_start] += part


def convolve(values: NDArray[Any], taps: Samples) -> Samples:
    """np.convolve, as one matrix product. On complex samples that is three times as fast."""
    width, count = len(taps), len(values) + len(taps) - 1
    rows = -(-count // width)
    pieces = windows(cut(values, 1 - width, (rows + 1) * width - 1), 2 * width - 1)[::width]
    toeplitz = windows(padded(taps[::-1], width - 1), 2 * width - 1)[::-1]
    return np.asarray((pieces.copy() @ toeplitz.copy().T).ravel()[:count])


def windowed_sinc(offsets: Floats) -> Floats:
    """Kaiser-windowed sinc: errors stay 60 dB down for signals within 0.35 of the sample rate."""
    inside = np.clip(1 - (offsets / SINC_REACH) ** 2, 0, None)
    window = np.i0(7.0 * np.sqrt(inside)) / np.i0(7.0) * (inside > 0)
    return np.asarray(np.sinc(offsets) * window)


@lru_cache(maxsize=8)
def resampler(step: float) -> Kernel:
    """The kernel that reads a signal every `step` samples without aliasing."""
    stretch = max(1.0, step)
    phases = max(16, round(2048 / stretch))
    return Kernel(lambda t: windowed_sinc(t / stretch) / stretch, SINC_REACH * stretch, phases)


def phasor(cycles: Floats) -> Samples:
    """exp(2 pi j cycles) in single precision, accurate however many whole cycles there are."""
    angle = (cycles - np.rint(cycles)).astype(np.float32) * np.float32(2 * np.pi)
    out = np.empty(angle.shape, np.complex64)
    out.real = np.cos(angle)
    out.imag = np.sin(angle)
    return out


def tone(first_cycles: float, step_cycles: float, count: int) -> Samples:
    """exp(2 pi j (first + n step)) for n from 0 up to `count`.

    With n = 64 a + b it is a product of two short tables, which spares nearly all the sines.
    """
    turn = 2j * np.pi * step_cycles
    coarse = np.exp(np.arange(0, count, _TONE_ROW) * turn + 2j * np.pi * (first_cycles % 1))
    fine = np.exp(_TONE_COLUMNS * turn)
    return (coarse.astype(np.complex64)[:, None] * fine.astype(np.complex64)).ravel()[:count]


def single(values: NDArray[Any]) -> NDArray[Any]:
    """In single precision, real or complex as they are."""
    return values.astype(np.complex64 if np.iscomplexobj(values) else np.float32)


def finite_single(values: NDArray[Any]) -> tuple[Samples, int | None]:
    """A complex copy in single precision, and the index of the first value that is not finite."""
    with np.errstate(over="ignore"):
        samples = values.astype(np.complex64)
    if np.count_nonzero(np.isfinite(samples.view(np.float32))) == 2 * len(samples):
        return samples, None
    return samples, int(np.isfinite(samples).argmin())


def without_dc(samples: Samples) -> Samples:
    """A copy, less its mean."""
    return np.asarray(samples - np.add.reduce(samples) / np.float32(len(samples)))


def energy(values: NDArray[Any]) -> float:
    """The sum of the squared magnitudes."""
    return float(np.vdot(values, values).real)


def energies(values: NDArray[Any]) -> Floats:
    """The sum of the squared magnitudes along the last axis, which must be contiguous."""
    rails = values.view(values.real.dtype)
    return np.asarray((rails[..., None, :] @ rails[..., None])[..., 0, 0])


def power(samples: NDArray[Any]) -> Floats:
    """Squared magnitude of each sample."""
    return np.asarray(np.square(abs(samples)))


def decibels(ratio: float) -> float:
    """A power ratio in dB, floored at -200 dB so that it is always finite."""
    return 10 * math.log10(max(ratio, LEAST_RATIO))


def amplitude(gain_db: float) -> float:
    """The amplitude ratio of a gain in dB."""
    return float(10 ** (gain_db / 20))


def peak_offset(*values: Any) -> float:
    """Where a parabola through three evenly spaced values peaks, in steps from the middle one."""
    before, peak, after = values
    curvature = before - 2 * peak + after
    return max(-1.0, min(1.0, float(0.5 * (before - after) / curvature))) if curvature < 0 else 0.0
