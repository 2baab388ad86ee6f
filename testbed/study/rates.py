"""How often a decoder errs. This is the fast path of `testbed sweep`."""

from collections.abc import Collection, Iterable, Iterator
from dataclasses import asdict, dataclass, field, replace
from itertools import compress
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from testbed import defaults
from testbed.arguments import real, scalar, vector, whole
from testbed.codes import Codebook
from testbed.codes.book import require_book
from testbed.config.air import AirConfig
from testbed.decoders import DECODERS
from testbed.decoders.bulk import undoubted
from testbed.decoders.verdict import Decoder, checked_verdict
from testbed.dsp.kernels import Floats, Mask, Samples, decibels, power
from testbed.errors import InputError
from testbed.plugins import identity
from testbed.study.collisions import (
    MAX_DELAY_SYMBOLS,
    MAX_LEVEL_DB,
    Acks,
    AirSettings,
    air_of,
    checked_seed,
    collide_many,
    one_for_each,
    window_of,
)
from testbed.study.counts import REPLY_PROBABILITY, Counts, interval, limits
from testbed.study.score import score

MAX_ROUNDS = 10_000_000
BOTH_GIVEN = "active and reply_probability both say how many reply. Give only one."
_DIGITS = 5
_Said = tuple[Collection[int], Collection[int], float]
_MOST_WINDOWS, _MOST_SYMBOLS = 50, 60_000
"""Windows are made so many at a time, within a processor's cache. A seed's draws depend on it."""


@dataclass(frozen=True, kw_only=True)
class ErrorRates:
    """One point of a curve. Its attributes are the columns of a sweep's results.csv.

        round_error_rate = round_errors / rounds
        missed_ack_rate  = missed_acks / replies
        false_ack_rate   = false_acks / silences

    A rate is None if nothing was counted for it. Each has the ends of its exact 95 % interval
    as `_low` and `_high`, and as `_limit` what an ideal detector would give. Of `active` and
    `reply_probability`, the one that did not choose who replies is None.

    >>> import testbed
    >>> book = testbed.codebook("walsh", 3)
    >>> (point,) = error_rates(book, testbed.JointDecoder(book), snr_db=[10], rounds=100, seed=1)
    >>> point.round_error_rate, round(point.round_error_rate_high, 3)
    (0.0, 0.036)
    """

    receivers: int
    code: str
    decoder: str
    ack_symbols: int
    phases: str
    power_spread_db: float | None
    timing_error: float | None
    ppm: float | None = None
    allan_deviation: float | None = None
    turnaround: float | None = None
    tx_gain_db: int = 0
    snr_db: float | None
    rounds: int
    round_errors: int
    replies: int
    missed_acks: int
    silences: int
    false_acks: int
    unsent_acks: int
    measured_snr_db: float | None
    round_error_rate: float | None
    round_error_rate_low: float
    round_error_rate_high: float
    round_error_rate_limit: float | None
    missed_ack_rate: float | None
    missed_ack_rate_low: float
    missed_ack_rate_high: float
    missed_ack_rate_limit: float | None
    false_ack_rate: float | None
    false_ack_rate_low: float
    false_ack_rate_high: float
    false_ack_rate_limit: float
    radios: str = "simulated"
    path: str = "windows"
    seed: int | None
    due: int
    delivered: int
    uncertain_rounds: int | None
    software: str | None = field(default_factory=identity.whole_code)
    active: int | None = None
    reply_probability: float | None = REPLY_PROBABILITY


def error_rates(
    book: Codebook,
    decoder: Decoder,
    snr_db: ArrayLike | Iterable[float],
    rounds: int = defaults.SWEEP_ROUNDS,
    seed: int | None = None,
    *,
    phases: Literal["random", "aligned"] = "random",
    power_spread_db: float = 0.0,
    timing_error: float = 0.0,
    air: AirSettings = None,
    active: int | None = None,
    reply_probability: float | None = None,
) -> list[ErrorRates]:
    """Decode `rounds` windows, as `collide` makes them, at each SNR, and count the errors.

    In each window, every receiver replies with `reply_probability`, by default 1/2. Or else exactly
    `active` of them do, drawn afresh each time. Receiver 1 has `snr_db` per symbol, and the others
    lie evenly up to `power_spread_db` above it. Each ACK is off by up to `timing_error` symbols.
    The same `seed` gives every decoder the same collisions.

    >>> import testbed
    >>> book = testbed.codebook("collision", 7)
    >>> points = error_rates(book, testbed.JointDecoder(book), [-10, 0], rounds=100, seed=1)
    >>> points[0].missed_ack_rate > 0.5, points[1].missed_ack_rate
    (True, 0.0)
    """
    if isinstance(decoder, type) or not hasattr(decoder, "decode"):
        raise InputError(f"{decoder!r} is no decoder. Give one such as testbed.JointDecoder(book).")
    if getattr(getattr(decoder, "book", None), "checksum", None) not in (
        None,
        require_book(book).checksum,
    ):
        raise InputError("that decoder was made for another codebook. Give both the same one.")
    levels_db = np.atleast_1d(vector(snr_db))
    if levels_db.ndim > 1 or levels_db.dtype.kind not in "iuf":
        raise InputError("snr_db must be a real number, or one row of them.")
    rounds, seed, phases = whole("rounds", rounds), checked_seed(seed), scalar(phases)
    power_spread_db = real("power_spread_db", power_spread_db)
    timing_error = real("timing_error", timing_error)
    if not 1 <= rounds <= MAX_ROUNDS:
        raise InputError(f"rounds is {rounds}. Use a whole number from 1 to {MAX_ROUNDS}.")
    if phases not in ("random", "aligned"):
        raise InputError(f"phases is {phases!r}. Use 'random' or 'aligned'.")
    one_for_each("timing_error", timing_error, 1, MAX_DELAY_SYMBOLS)
    active, reply_probability = checked_activity(active, reply_probability, book.receivers)
    probability = scalar(getattr(decoder, "false_ack_probability", defaults.FALSE_ACK_PROBABILITY))
    points, link = [], air_of(air)
    at_once = max(1, min(_MOST_WINDOWS, _MOST_SYMBOLS // book.rows.size))
    for level_db in levels_db.astype(float).tolist():
        snrs_db = spread_snrs_db(level_db, power_spread_db, book.receivers)
        one_for_each("snr_db", snrs_db, book.receivers, MAX_LEVEL_DB)
        rng, counts = np.random.default_rng(seed), Counts()
        for first in range(0, rounds, at_once):
            size = (min(at_once, rounds - first), book.receivers)
            replying = who_replies(rng.random(size), active, reply_probability)
            drawn = _draw(rng, book, replying, snrs_db, phases == "aligned", timing_error, link)
            counts += _count(_decoded(decoder, book, *drawn, link), replying)
        points.append(
            ErrorRates(
                receivers=book.receivers,
                code=book.code,
                ack_symbols=book.ack_symbols,
                decoder=_name_of(decoder),
                phases=phases,
                power_spread_db=power_spread_db,
                timing_error=timing_error,
                snr_db=level_db,
                seed=seed,
                **counted_columns(
                    counts, snrs_db + ack_gain_db(book), probability, active, reply_probability
                ),
            )
        )
    return points


def checked_activity(
    active: object, reply_probability: object, receivers: int
) -> tuple[int | None, float | None]:
    """Both as plain values, of which exactly one is None. Or an InputError."""
    if active is None:
        given = REPLY_PROBABILITY if reply_probability is None else reply_probability
        if not 0 <= (share := real("reply_probability", given)) <= 1:
            raise InputError(f"reply_probability is {share}. Use 0 to 1.", "reply_probability")
        return None, float(share)
    if reply_probability is not None:
        raise InputError(BOTH_GIVEN, "active")
    if not 0 <= (count := whole("active", active)) <= receivers:
        message = f"active is {count}, with {receivers} receivers. Use 0 to {receivers}."
        raise InputError(message, "active")
    return count, None


def who_replies(draws: Floats, active: int | None, reply_probability: float | None) -> Mask:
    """From (..., N) uniform draws: the `active` lowest, or else those under the probability."""
    if active is not None:
        return np.asarray(draws.argsort().argsort() < active)
    return draws < (REPLY_PROBABILITY if reply_probability is None else reply_probability)


def spread_snrs_db(weakest_db: float, spread_db: float, receivers: int) -> Floats:
    """Evenly spread, from the weakest up."""
    return weakest_db + np.linspace(0, spread_db, receivers)


def ack_gain_db(book: Codebook) -> float:
    """What takes an SNR per symbol to Eack/N0."""
    return decibels(float(np.sum(power(book.rows[0].astype(complex)))))


def counted_columns(
    counts: Counts,
    eacks_db: Floats | None,
    false_ack_probability: float,
    active: int | None,
    reply_probability: float | None,
) -> dict[str, Any]:
    """The fields of ErrorRates that follow from the counts. The limits need each node's Eack/N0."""
    round_limit = missed_limit = None
    if eacks_db is not None:
        round_limit, missed_limit = limits(
            eacks_db, false_ack_probability, active, reply_probability
        )
    columns = asdict(counts)
    del columns["snr_sum_db"]
    snr_db = measured_snr_db(counts)
    return columns | {
        "active": active,
        "reply_probability": reply_probability,
        "measured_snr_db": snr_db and round(snr_db, 2),
        "due": counts.replies + counts.unsent_acks,
        "delivered": counts.replies - counts.missed_acks,
        **_rate("round_error_rate", counts.round_errors, counts.rounds, round_limit),
        **_rate("missed_ack_rate", counts.missed_acks, counts.replies, missed_limit),
        **_rate("false_ack_rate", counts.false_acks, counts.silences, false_ack_probability),
    }


def measured_snr_db(counts: Counts) -> float | None:
    """The mean over the ACKs that were acknowledged, if the decoder measures them."""
    heard = counts.replies - counts.missed_acks + counts.false_acks
    return counts.snr_sum_db / heard if heard and counts.snr_sum_db else None


def _draw(
    rng: np.random.Generator,
    book: Codebook,
    replying: Mask,
    snrs_db: Floats,
    aligned: bool,
    timing_error: float,
    air: AirConfig,
) -> tuple[Samples, list[int]]:
    """The samples and the covers of B rounds, in which those (B, N) reply."""
    windows, rows = replying.nonzero()
    acks = Acks.free_running(rng, air, windows, rows, snrs_db[rows])
    mistiming = timing_error * rng.uniform(-1, 1, len(rows))
    acks = replace(acks, delays_symbols=acks.delays_symbols + mistiming)
    if aligned:
        acks = replace(acks, phases_rad=rng.uniform(0, 2 * np.pi, len(replying))[windows])
    covers = rng.integers(2**32, size=len(replying)).tolist()
    return collide_many(book, acks, covers, rng, air), covers


def _decoded(
    decoder: Decoder, book: Codebook, samples: Samples, covers: list[int], air: AirConfig
) -> Iterator[_Said]:
    """For each window: who acknowledged, who is uncertain, and the sum of the formers' SNRs."""
    known = undoubted(decoder, book, samples, covers, window_of(samples[0], covers[0], air))
    for row, cover, snrs_db in zip(samples, covers, known, strict=True):
        if snrs_db is not None:
            yield snrs_db, (), sum(snrs_db.values())
            continue
        verdict = checked_verdict(decoder.decode(window_of(row, cover, air)), book)
        measured = (verdict.measurements.get(identifier) for identifier in verdict.acknowledged)
        yield verdict.acknowledged, verdict.uncertain, sum(float(m.snr_db) for m in measured if m)


def _count(said: Iterable[_Said], replying: Mask) -> Counts:
    errors = missed = false = uncertain = 0
    snr_sum_db, identifiers = 0.0, range(1, replying.shape[1] + 1)
    for (heard, unsure, snrs_db), replies in zip(said, replying.tolist(), strict=True):
        judged = score(heard, unsure, compress(identifiers, replies))
        errors += not judged.exact
        missed += len(judged.missed_acks)
        false += len(judged.false_acks)
        uncertain += bool(unsure)
        snr_sum_db += snrs_db
    return Counts(
        rounds=len(replying),
        round_errors=errors,
        replies=int(replying.sum()),
        missed_acks=missed,
        silences=int((~replying).sum()),
        false_acks=false,
        snr_sum_db=snr_sum_db,
        uncertain_rounds=uncertain,
    )


def _rate(name: str, count: int, total: int, limit: float | None) -> dict[str, float | None]:
    low, high = interval(count, total)
    values = {"": count / total if total else None, "_low": low, "_high": high, "_limit": limit}
    return {name + end: value and float(f"{value:.{_DIGITS}g}") for end, value in values.items()}


def _name_of(decoder: Decoder) -> str:
    names = (name for name, entry in DECODERS.entries.items() if entry.maker is type(decoder))
    return next(names, type(decoder).__name__)
