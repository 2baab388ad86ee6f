"""The table and the figure of a sweep of ACKs."""

from dataclasses import asdict
from typing import Any

import numpy as np

from basestation.sweep.acks import AckPoint, chunk_count, runs_trials
from basestation.sweep.arrange import SIMULATED_ONLY
from basestation.sweep.grid import Settings
from basestation.sweep.journal import Journal
from basestation.sweep.picture import (
    AXIS_WORDS,
    Mark,
    Panel,
    Picture,
    Report,
    Row,
    curves_of,
    in_words,
)
from basestation.sweep.study import Course, Point
from testbed.dsp.kernels import Floats
from testbed.errors import InputError
from testbed.study.counts import Counts
from testbed.study.rates import ErrorRates, counted_columns, measured_snr_db

STEM = "errors"
_PANELS = {
    "round_error_rate": "Rounds that are not exact",
    "missed_ack_rate": "Missed ACKs",
    "false_ack_rate": "False ACKs",
}


def report(journal: Journal, beside: Journal | None) -> Report:
    """The table and the figure of the points that have counts."""
    rows = _rows(journal)
    warnings = _unsent_warning(rows)
    return Report(rows, {STEM: _picture(journal, rows, beside, warnings)}, warnings)


def _rows(journal: Journal) -> list[Row]:
    sweep, rows = journal.sweep, []
    for point in journal.points:
        course = Course(journal.results[point.key], chunk_count(sweep), sweep.errors)
        course.is_complete()
        chunks: list[Any] = [result.numbers for result in course.counted]
        if chunks:
            rows.append(_row(journal, point, sum((Counts(**each) for each in chunks), Counts())))
    if not rows:
        raise InputError(f"{journal.folder} has no counts yet. Run the sweep first.")
    return rows


def _row(journal: Journal, stored: Point, counts: Counts) -> Row:
    """Settings, counts, and each rate with its 95 % interval and its theoretical limit."""
    sweep, columns = journal.sweep, dict(stored.columns)
    gain_db, point = columns.pop("ack_gain_db"), AckPoint(**columns)
    snrs_db: Floats | None = point.node_snrs_db() + point.tx_gain_db
    if journal.had_lent_radios:
        columns |= dict.fromkeys(SIMULATED_ONLY)
        snrs_db = _measured_snrs_db(counts, point.receivers)
    eacks_db = None if snrs_db is None else snrs_db + gain_db
    columns |= counted_columns(counts, eacks_db, sweep.false_ack_probability, *point.activity())
    if journal.code is None:  # Version 0.1.0 did not count these.
        columns["uncertain_rounds"] = None
    columns |= {
        "radios": journal.radios,
        "path": "trials" if runs_trials(sweep) else "windows",
        "seed": sweep.seed,
        "software": journal.code,
    }
    return asdict(ErrorRates(**columns))


def _measured_snrs_db(counts: Counts, receivers: int) -> Floats | None:
    """Once ACKs go missing, the mean over those that are heard is too high to build on."""
    snr_db = measured_snr_db(counts)
    if snr_db is None or counts.missed_acks > counts.replies / 10:
        return None
    return np.full(receivers, snr_db)


def _unsent_warning(rows: list[Row]) -> list[str]:
    """The rates are the decoder's, and do not show the ACKs that never reached it."""
    worst = max(rows, key=lambda row: row["unsent_acks"] / max(row["due"], 1))
    warning = (
        f"Some ACKs were due and never sent: {worst['unsent_acks']} of {worst['due']} at the "
        "worst point. See the columns due and delivered."
    )
    return [warning] * bool(worst["unsent_acks"])


def _varied(journal: Journal) -> list[str]:
    axes = journal.sweep.axes
    return [name for name in AXIS_WORDS if len(axes.get(name, ())) > 1]


def _picture(
    journal: Journal, rows: list[Row], beside: Journal | None, warnings: list[str]
) -> Picture:
    sweep, varied = journal.sweep, _varied(journal)
    if (x := sweep.x or next(iter(varied), "decoder")) not in AXIS_WORDS or rows[0][x] is None:
        raise InputError(f"x cannot be '{x}'. Name an axis, such as {(*varied, 'decoder')[0]}.")
    theirs, whose, told_by = [], "", set(varied)
    if beside:
        theirs, whose = _placed(_rows(beside), x, beside), f"{beside.radios} radios"
        whose += f" of {beside.folder.name}" * (beside.radios == journal.radios)
        told_by |= set(_varied(beside)) - ({"tx_gain_db"} if x == "snr_db" else set())

    def label_of(row: Settings) -> str:
        return _words(row, [name for name in AXIS_WORDS if name in told_by - {x}])

    def marks(some: list[Row], rate: str) -> list[tuple[Settings, Mark]]:
        ends = [rate + end for end in ("", "_low", "_high", "_limit")]
        return [(row, Mark._make((row[x], *map(row.get, ends), False))) for row in some]

    styles: dict[str, int] = {}
    panels = [
        Panel(title, "Rate", curves_of(marks(rows, r), marks(theirs, r), label_of, whose, styles))
        for r, title in _PANELS.items()
    ]
    fixed = [name for name in ("active", "reply_probability") if len(sweep.axes.get(name, ())) == 1]
    radios = ", ".join(filter(None, (f"{journal.radios} radios", _words(rows[0], fixed))))
    caption = (
        f"{radios.capitalize()}. Bars are exact 95 % intervals, and a hollow triangle is the upper "
        "bound where no error was seen."
    )
    x_label, limit = AXIS_WORDS[x][0], "theoretical limit (false ACKs: the setting)"
    return Picture(
        sweep.labels.get(x, x_label), " ".join([caption, *warnings]), panels, limit, True
    )


def _placed(rows: list[Row], x: str, journal: Journal) -> list[Row]:
    """No SNR can be set on boards, so their points stand at the one that was measured."""
    if journal.had_lent_radios:
        rows = [row | {"snr_db": row["measured_snr_db"]} for row in rows]
    if not (placed := [row for row in rows if row[x] is not None]):
        raise InputError(f"{journal.folder} has no {x} to draw its points at. Choose another --x.")
    return placed


def _words(row: Row, names: list[str]) -> str:
    return ", ".join(AXIS_WORDS[n][1].format(in_words(row[n])) for n in names if row[n] is not None)
