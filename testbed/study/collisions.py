"""An ACK window alone, with what the whole simulator would leave in one.

Frames and turnarounds are skipped. Their effect is a small error of timing and of frequency,
which is drawn here in their place.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from pydantic import ValidationError

from testbed import defaults
from testbed.arguments import plain, scalar, vector, whole
from testbed.codes import Codebook
from testbed.codes.book import require_book
from testbed.config.air import AirConfig
from testbed.config.sim import SimConfig
from testbed.decoders.verdict import identifiers, listed
from testbed.dsp.kernels import Floats, Samples, phasor, single
from testbed.dsp.pulse import modulate_rows
from testbed.errors import InputError
from testbed.link.window import GUARD_SYMBOLS, AckWindow
from testbed.sim.channel import received_rms
from testbed.sim.frontend import NOISE_RMS, FrontEnd
from testbed.sim.paths import FILTER_DELAYS_SYMBOLS, filter_of_size, filter_size

AirSettings = AirConfig | Mapping[str, Any] | None
MAX_DELAY_SYMBOLS = GUARD_SYMBOLS / 2
MAX_LEVEL_DB = 200
_ROUND_TRIP_RANGE_S = (7e-9, 100e-9)
"""There and back, over 1 to 15 m."""
_FREQUENCY_ERROR = 1.7e-9
"""RMS, as a share of the carrier: what phase noise leaves in an estimate from one frame."""
_FILTER_REACH = int(abs(FILTER_DELAYS_SYMBOLS).max())
_JITTER_HOLD_S = 10e-6


def collide(
    book: Codebook,
    replying: Iterable[int],
    snr_db: float = defaults.SWEEP_SNR_DB,
    *,
    seed: int | np.random.Generator | None = None,
    phases_rad: ArrayLike | None = None,
    powers_db: ArrayLike = 0.0,
    delays_symbols: ArrayLike | None = None,
    drifts_hz: ArrayLike | None = None,
    cover: int = 0,
    air: AirSettings = None,
) -> AckWindow:
    """The window in which the `replying` receivers' ACKs collide.

    Its samples are

        y(t) = sum_i a_i exp(j (phase_i + 2 pi drift_i t)) x_i(t - delay_i) + noise

    where x_i is receiver i's shaped ACK, t is 0 at its middle, and a_i gives it `snr_db` plus
    its entry in `powers_db`, per symbol. It also has a simulated radio's filters, phase jitter,
    DC, IQ image and 12 bits, and so clips from about 60 dB.

    Phases, powers, delays and drifts take one value, or one for each of `replying` in its order.
    Left out, phases are random, and delays and drifts are those of free-running radios in a
    room. `cover` numbers the pseudorandom signs that all ACKs wear, and that on the air change
    with each frame. `air` is as that section of hardware.yaml, such as {"samples_per_symbol": 8}.

    >>> import testbed
    >>> book = testbed.codebook("collision", 7)
    >>> window = collide(book, replying=[1, 3], snr_db=10, phases_rad=[0, 1.5], seed=1)
    >>> window.samples.shape
    (688,)
    """
    require_book(book)
    replying = listed(replying) if isinstance(replying, Iterable) else replying
    known = identifiers(replying, "replying")
    rows = np.array(replying, int) - 1
    if max(known, default=0) > book.receivers:
        raise InputError(f"replying is {replying}. Name receivers from 1 to {book.receivers}.")
    rng, link, count = np.random.default_rng(checked_seed(seed)), air_of(air), len(rows)

    def each(name: str, given: ArrayLike | None, usual: Floats, most: float) -> Floats:
        return usual if given is None else one_for_each(name, given, count, most)

    levels_db = one_for_each("snr_db", snr_db, count, MAX_LEVEL_DB)
    levels_db = levels_db + one_for_each("powers_db", powers_db, count, MAX_LEVEL_DB)
    usual = Acks.free_running(rng, link, np.zeros(count, int), rows, levels_db)
    acks = replace(
        usual,
        phases_rad=each("phases_rad", phases_rad, usual.phases_rad, np.inf),
        delays_symbols=each(
            "delays_symbols", delays_symbols, usual.delays_symbols, MAX_DELAY_SYMBOLS
        ),
        drifts_hz=each("drifts_hz", drifts_hz, usual.drifts_hz, link.symbol_rate),
    )
    return window_of(collide_many(book, acks, [cover], rng, link)[0], cover, link)


@dataclass(frozen=True, eq=False)
class Acks:
    """M ACKs, by (M,) arrays: the window that each is in, in rising order, and its row."""

    windows: NDArray[np.intp]
    rows: NDArray[np.intp]
    snrs_db: Floats
    phases_rad: Floats
    delays_symbols: Floats
    drifts_hz: Floats

    @staticmethod
    def free_running(
        rng: np.random.Generator,
        air: AirConfig,
        windows: NDArray[np.intp],
        rows: NDArray[np.intp],
        snrs_db: Floats,
    ) -> "Acks":
        """With random phases, and the delays and drifts of separate radios in a room."""
        phases = rng.uniform(0, 2 * np.pi, len(rows))
        delays = rng.uniform(*_ROUND_TRIP_RANGE_S, len(rows)) * air.symbol_rate
        drifts = rng.normal(0, _FREQUENCY_ERROR * air.frequency, len(rows))
        return Acks(windows, rows, snrs_db, phases, delays, drifts)


def collide_many(
    book: Codebook, acks: Acks, covers: Sequence[int], rng: np.random.Generator, air: AirConfig
) -> Samples:
    """What `collide` hears, as a row for each cover. Each has its own receiver's flaws."""
    per_symbol, signs = air.samples_per_symbol, np.array([book.cover(cover) for cover in covers])
    sent = _through_filters(single(book.rows[acks.rows] * signs[acks.windows]))
    waves = modulate_rows(sent, per_symbol, GUARD_SYMBOLS - _FILTER_REACH, acks.delays_symbols)
    length = waves.shape[1]
    arriving = _carriers(rng, air, acks, length) * waves
    ends = np.searchsorted(acks.windows, np.arange(len(covers) + 1)).tolist()
    sums = np.array([arriving[first:stop].sum(axis=0) for first, stop in pairwise(ends)])
    return FrontEnd(SimConfig(), rng, (len(covers), 1)).receive(sums, 0, length, 1.0, 1.0)


def window_of(samples: Samples, cover: int, air: AirConfig) -> AckWindow:
    """One of those rows, as a decoder takes it."""
    return AckWindow(
        samples,
        first_symbol=GUARD_SYMBOLS * air.samples_per_symbol,
        samples_per_symbol=air.samples_per_symbol,
        cover=cover,
        sample_rate_hz=air.sample_rate,
        noise_power=NOISE_RMS**2 / air.samples_per_symbol,
    )


def checked_seed(seed: Any) -> Any:
    """A number as a plain one. What else NumPy takes for a seed, such as a generator, stays."""
    if not isinstance(scalar(seed), int | float | str):
        return seed
    if (number := whole("seed", seed)) < 0:
        raise InputError(f"seed is {number}. Use a whole number from 0 up.", "seed")
    return number


def air_of(air: AirSettings) -> AirConfig:
    """The settings that a caller gave, or the usual ones."""
    try:
        return AirConfig.model_validate(plain(air) if isinstance(air, Mapping) else air)
    except ValidationError as invalid:
        error = invalid.errors()[0]
        cause = error.get("ctx", {}).get("error")
        keys = map(str, (*error["loc"], *getattr(cause, "keys", ())))
        raise InputError(f"{'.'.join(['air', *keys])}: {cause or error['msg']}") from None


def _through_filters(symbols: NDArray[Any]) -> NDArray[Any]:
    """Through both radios' filters, which add `_FILTER_REACH` symbols to each end."""
    count, length = symbols.shape
    gains = filter_of_size(2 * filter_size(SimConfig()))
    filtered = np.zeros((count, length + 2 * _FILTER_REACH), symbols.dtype)
    for delay, gain in zip(FILTER_DELAYS_SYMBOLS.tolist(), gains, strict=True):
        filtered[:, _FILTER_REACH + delay :][:, :length] += np.float32(gain) * symbols
    return filtered


def _carriers(rng: np.random.Generator, air: AirConfig, acks: Acks, count: int) -> Samples:
    """(M, count) complex gains. Each has the jitter of two oscillators, its own and ours."""
    hold = max(1, air.samples(_JITTER_HOLD_S))
    times_s = (np.arange(0, count, hold) + (hold - count) / 2) / air.sample_rate
    jitter_cycles = np.sqrt(2) * SimConfig().jitter_deg / 360
    cycles = rng.normal(0, jitter_cycles, (len(acks.rows), len(times_s)))
    cycles += acks.phases_rad[:, None] / (2 * np.pi) + np.outer(acks.drifts_hz, times_s)
    gains = phasor(cycles) * received_rms(acks.snrs_db, air)[:, None].astype(np.float32)
    return np.asarray(gains.repeat(hold, axis=1)[:, :count])


def one_for_each(name: str, given: ArrayLike, count: int, most: float) -> Floats:
    """So many numbers within `most` of 0, from one or from that many. Or an InputError."""
    values = vector(scalar(given))
    if values.dtype.kind not in "iuf" or values.shape not in ((), (count,)):
        raise InputError(f"{name} must be one real number, or {count}: one for each that replies.")
    if not (np.isfinite(values) & (abs(values.astype(float)) <= most)).all():
        raise InputError(f"{name} holds NaN, or is too large. Keep it within {most:g} of 0.")
    return np.full(count, values, float)
