"""The study of ACKs: count wrong verdicts, in chunks of rounds, until there are enough."""

import math
import zlib
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Literal

import numpy as np

from basestation.models import TrialRequest
from basestation.sweep import arrange
from basestation.sweep.axis import show_axis
from basestation.sweep.grid import AXES, Settings, Sweep
from basestation.sweep.site import Site
from basestation.sweep.study import Job, Point, Result, RunTrial, key_of
from testbed import defaults
from testbed.codes import Codebook
from testbed.codes.named import CODES
from testbed.config.lab import LabConfig
from testbed.decoders import DECODERS
from testbed.decoders.verdict import Decoder
from testbed.dsp.kernels import Floats
from testbed.errors import InputError, blame
from testbed.prose import plural
from testbed.study.counts import REPLY_PROBABILITY, Counts
from testbed.study.rates import ack_gain_db, checked_activity, error_rates, spread_snrs_db

_STANDARD = {"snr_db": "-10:10:2", "decoder": "majority,joint", "phases": "random,aligned"}
"""What a bare `testbed sweep` draws."""
_STANDARD_ON_RADIOS = {"tx_gain_db": "-40:0:5"}
_SEED_TEXT = (
    "Point(receivers={receivers}, code={code!r}, decoder='', ack_symbols={ack_symbols}, "
    "phases={phases!r}, power_spread_db={power_spread_db}, timing_error={timing_error}, ppm={ppm}, "
    "allan_deviation={allan_deviation}, turnaround={turnaround},{who} tx_gain_db={tx_gain_db}, "
    "snr_db={snr_db})"
)
"""A point's seeds follow from this text, so published sweeps repeat only while it stays as it is.
It names no decoder, so that decoders are compared on the very same collisions."""


@dataclass(frozen=True)
class AckPoint:
    """One setting of every axis. None leaves it as the lab has it."""

    receivers: int = 7
    code: str = defaults.CODE
    decoder: str = defaults.DECODER
    ack_symbols: int | None = None
    phases: Literal["random", "aligned"] = "random"
    power_spread_db: float = 0.0
    timing_error: float = 0.0
    ppm: float | None = None
    allan_deviation: float | None = None
    turnaround: float | None = None
    active: int | None = None
    reply_probability: float | None = None
    tx_gain_db: int = 0
    snr_db: float = defaults.SWEEP_SNR_DB

    def book(self) -> Codebook:
        """Raises InputError if its code does not serve that many receivers."""
        return DECODERS.find(self.decoder).book(self.code, self.receivers, self.ack_symbols)

    def make_decoder(self, false_ack_probability: float) -> Decoder:
        """Raises InputError if its code and decoder do not go together."""
        return DECODERS.find(self.decoder).make(self.book(), false_ack_probability)

    def activity(self) -> tuple[int | None, float | None]:
        """`active` and `reply_probability` as they apply. Raises InputError if they cannot."""
        return checked_activity(self.active, self.reply_probability, self.receivers)

    def node_snrs_db(self) -> Floats:
        """Evenly spread, from `snr_db` up."""
        return spread_snrs_db(self.snr_db, self.power_spread_db, self.receivers)

    def as_point(self) -> Point:
        """With the facts about its codebook that its row needs."""
        book, settings = self.book(), asdict(self)
        facts = {"code": book.code, "ack_symbols": book.ack_symbols}
        return Point(key_of(settings), settings | facts | {"ack_gain_db": ack_gain_db(book)})


class AckStudy:
    """A `Study`. Raises InputError if the site cannot do it, and says which points are left out."""

    def __init__(self, given: Sweep, site: Site, say: Callable[[str], None]) -> None:
        self.sweep, self._site = _completed(given, site), site
        arrange.require_possible(self.sweep.axes, site)
        found = measurable(self.sweep, lambda reason: say(f"Left out: {reason}"))
        self.points = [each.as_point() for each in found]
        self._found = {point.key: each for point, each in zip(self.points, found, strict=True)}
        self.most = chunk_count(self.sweep)
        for each in found if site.lends_radios else ():
            arrange.fields_at(self._settings(each), site)

    def job(self, point: Point, number: int) -> Job:
        sweep, each = self.sweep, self._found[point.key]
        seed, rounds = chunk_seed(sweep, each, number), _chunk_rounds(sweep, number)
        if not runs_trials(sweep):
            return Job(seed, partial(_of_windows, sweep, each, number))
        settings, site = self._settings(each), self._site
        # The veto is off, as it is for windows alone: a sweep measures the decoder itself.
        request = TrialRequest(
            frames=rounds,
            seed=seed,
            false_ack_probability=sweep.false_ack_probability,
            veto=False,
            save=False,
            **arrange.fields_at(settings, site),
        )
        air = {}
        if not site.lends_radios:
            site, air = replace(site, written={}), sweep.air.model_dump() if sweep.air else {}
        lab = None if site.service else arrange.lab_at(settings, site, air, coherent=False)
        return Job(seed, partial(_of_a_trial, request, lab))

    def describe(self) -> str:
        sweep = self.sweep
        lines = [f"  {name}: {show_axis(values)}" for name, values in sweep.axes.items()]
        each = f"up to {sweep.rounds} rounds or {sweep.errors} errors each"
        head = f"Sweeping {plural(len(self.points), 'point')}, {each}:"
        return "\n".join([head, *lines, *_unequal([*self._found.values()]), self._what_is_used()])

    def _settings(self, point: AckPoint) -> Settings:
        active, reply_probability = point.activity()
        settings = asdict(point) | {"active": active, "reply_probability": reply_probability}
        left_out = arrange.SIMULATED_ONLY if self._site.lends_radios else ()
        return {k: v for k, v in settings.items() if v is not None and k not in left_out}

    def _what_is_used(self) -> str:
        site, usual, axes = self._site, AckPoint(), self.sweep.axes
        if site.lends_radios:
            return site.in_words()
        unswept = [f"{usual.receivers} receivers"] * ("receivers" not in axes)
        unswept += [f"an SNR of {usual.snr_db:g} dB"] * ("snr_db" not in axes)
        taken = "only `air`" if self.sweep.air == site.air else "no setting"
        return (
            f"The sweep simulates nodes of its own{': ' * bool(unswept)}{' and '.join(unswept)}. "
            f"It takes {taken} from {site.source}, and not its {len(site.headroom_db)} nodes, "
            "their gains or `sim`."
        )


def _completed(sweep: Sweep, site: Site) -> Sweep:
    """The sweep with the site's defaults for what it leaves out."""
    if not sweep.axes:
        sweep = sweep.changed(**(_STANDARD_ON_RADIOS if site.lends_radios else _STANDARD))
    if not site.lends_radios:
        return sweep.changed(air=sweep.air or site.air)
    receivers = sweep.receivers or len(site.headroom_db)
    return sweep.changed(air=None, full_trials=True, receivers=receivers)


def runs_trials(sweep: Sweep) -> bool:
    """Whether simulating the ACK window alone will not do."""
    return sweep.full_trials or any(getattr(sweep, name) for name in arrange.NEEDS_FRAMES)


def measurable(sweep: Sweep, skipped: Callable[[str], None] = lambda _: None) -> list[AckPoint]:
    """Every combination in which the decoder can read the code, and enough receivers exist."""
    for name in set(sweep.code) - {"auto"}:
        CODES.find(name)
    for name in sweep.decoder:
        DECODERS.find(name)
    points: list[AckPoint] = []
    refusals: dict[object, InputError | None] = {}
    for settings in sweep.grid():
        arrange.require_levels(settings)
        point = AckPoint(**settings)
        pairing = (point.code, point.decoder, point.receivers, point.ack_symbols)
        if pairing not in refusals:
            refusals[pairing] = _refusal(point, sweep.false_ack_probability)
        try:
            point.activity()
        except InputError as error:
            refusals[point.active, point.receivers] = error
            continue
        if refusals[pairing] is None:
            points.append(point)
    reasons = {str(error): error for error in refusals.values() if error}
    if not points:
        raise next(iter(reasons.values()))
    for reason in reasons:
        skipped(reason)
    return points


def _refusal(point: AckPoint, false_ack_probability: float) -> InputError | None:
    try:
        point.make_decoder(false_ack_probability)
    except InputError as error:
        return error
    return None


def _unequal(points: list[AckPoint]) -> list[str]:
    """A longer ACK has more energy at the same SNR, which would pass for a better code."""
    alike = [point for point in points if replace(point, code=points[0].code) == points[0]]
    lengths = {point.code: point.book().ack_symbols for point in alike}
    if len(set(lengths.values())) < 2:
        return []
    listed = ", ".join(f"{code} {symbols}" for code, symbols in lengths.items())
    return [f"ACKs hold whole codewords, so they differ in symbols and in energy: {listed}."]


def chunk_count(sweep: Sweep) -> int:
    """The most chunks that a point takes."""
    return math.ceil(sweep.rounds / _chunk_rounds(sweep, 0))


def _chunk_rounds(sweep: Sweep, number: int) -> int:
    size = 250 if runs_trials(sweep) else 100
    return min(size, sweep.rounds - number * size)


def chunk_seed(sweep: Sweep, point: AckPoint, number: int) -> int:
    """The seed of the point's chunk of that number."""
    share = None if point.reply_probability == REPLY_PROBABILITY else point.reply_probability
    is_usual = point.active is None and share is None
    who = "" if is_usual else f" active={point.active}, reply_probability={share},"
    text = _SEED_TEXT.format(who=who, **{name: getattr(point, name) for name in AXES})
    entropy = [sweep.seed, zlib.crc32(text.encode()), number]
    return int(np.random.SeedSequence(entropy).generate_state(1)[0])


def count_windows(sweep: Sweep, point: AckPoint, number: int) -> Counts:
    """Count the errors in that chunk, on simulated ACK windows with no frames."""
    with blame(f"the {point.decoder} decoder"):
        (found,) = error_rates(
            point.book(),
            point.make_decoder(sweep.false_ack_probability),
            point.snr_db + point.tx_gain_db,
            _chunk_rounds(sweep, number),
            chunk_seed(sweep, point, number),
            phases=point.phases,
            power_spread_db=point.power_spread_db,
            timing_error=point.timing_error,
            air=sweep.air,
            active=point.active,
            reply_probability=point.reply_probability,
        )
    return Counts(
        rounds=found.rounds,
        round_errors=found.round_errors,
        replies=found.replies,
        missed_acks=found.missed_acks,
        silences=found.silences,
        false_acks=found.false_acks,
        snr_sum_db=(found.measured_snr_db or 0) * (found.delivered + found.false_acks),
        uncertain_rounds=found.uncertain_rounds or 0,
    )


def _of_windows(sweep: Sweep, point: AckPoint, number: int, _run: RunTrial) -> Result:
    return Result(asdict(count_windows(sweep, point, number)))


def _of_a_trial(request: TrialRequest, lab: LabConfig | None, run: RunTrial) -> Result:
    trial = run(request, lab)
    if trial.state != "done":
        return Result(state="failed", notes=[trial.error or ""])
    summary, nodes = trial.summary, trial.nodes.values()
    replies = sum(node.replied for node in nodes)
    counts = Counts(
        rounds=summary.frames,
        round_errors=summary.frames - summary.exact,
        uncertain_rounds=summary.uncertain,
        unsent_acks=(summary.due or 0) - replies,
        replies=(summary.delivered or 0) + summary.missed_acks,
        missed_acks=summary.missed_acks,
        silences=sum(summary.frames - node.unknown for node in nodes) - replies,
        false_acks=summary.false_acks,
        snr_sum_db=sum((node.snr_db or 0) * node.acknowledged for node in nodes),
    )
    return Result(asdict(counts))
