"""Two trials side by side. Values are compared whole, and only then cut for showing."""

from collections.abc import Callable
from itertools import takewhile
from operator import eq
from typing import Any

from basestation.models import Compared, Comparison, Trial
from basestation.service.stored.wording import MAX_CHARACTERS, as_text, excerpt, flattened

MAX_ROWS = 2000
"""Of one section. Beyond that, rows that differ are kept before those that do not."""
_LEAD_CHARACTERS = 20
"""Of two long values, so much is shown before their first difference."""
_IN_THE_FORM = {
    "frames": "rounds",
    "mute": "muted",
    "coherent": "align phases",
    "reply_probability": "chance of a reply",
    "fast": "fast lab",
}


def compare(one: Trial, other: Trial) -> Comparison:
    """Every result, outcome and setting, and whatever differs in the lab and the software."""

    def section(values_of: Callable[[Trial], dict[str, Any]], whole: bool = True) -> list[Compared]:
        first, second = ({n: as_text(v) for n, v in values_of(t).items()} for t in (one, other))
        rows = [_row(name, first.get(name), second.get(name)) for name in first | second]
        return _limited([row for row in rows if whole or row.differs])

    return Comparison(
        results=section(_results),
        outcomes=section(lambda trial: dict(flattened(trial.outcome_as_returned() or {}))),
        settings=section(_settings),
        lab=section(lambda t: dict(flattened({"lab": t.lab, "versions": t.versions})), whole=False),
    )


def _row(name: str, first: str | None, second: str | None) -> Compared:
    start = 0
    if first and second and first != second:
        alike = sum(1 for _ in takewhile(bool, map(eq, first, second)))
        start = alike - _LEAD_CHARACTERS if alike > MAX_CHARACTERS - _LEAD_CHARACTERS else 0
    cells = [text and excerpt(text, start) for text in (first, second)]
    return Compared(name=excerpt(name), cells=cells, differs=first != second)


def _limited(rows: list[Compared]) -> list[Compared]:
    if len(rows) <= MAX_ROWS:
        return rows
    rows.sort(key=lambda row: not row.differs)
    more, differing = len(rows) - MAX_ROWS, sum(row.differs for row in rows[MAX_ROWS:])
    name = f"and {more:,} more, of which {differing:,} differ"
    return [*rows[:MAX_ROWS], Compared(name=name, cells=[None, None], differs=differing > 0)]


def _results(trial: Trial) -> dict[str, Any]:
    """A count that an earlier release did not keep is left out."""
    total = trial.summary
    judged = total.frames if total.decoded is None else total.decoded
    results: dict[str, Any] = {
        "state": trial.state,
        "ACKs delivered": None if total.due is None else f"{total.delivered} / {total.due}",
        "rounds exact": f"{total.exact} / {judged}",
        "false ACKs": total.false_acks,
        "missed ACKs": total.missed_acks,
        "uncertain rounds": total.uncertain,
        "vetoed rounds": total.vetoed,
        "false ACKs before the veto": total.decoder_false_acks,
        "missed ACKs before the veto": total.decoder_missed_acks,
        "time on air": f"{total.air_seconds:.6g} s",
    }
    for name, mean in total.values.items():
        kinds = (total.left_out or {}).get(name, {})
        without = ", ".join(f"{count} {kind}" for kind, count in kinds.items())
        is_partial = mean is not None and without
        results[f"mean {name}"] = f"{mean} (without {without})" if is_partial else mean
    return {name: value for name, value in results.items() if value is not None}


def _settings(trial: Trial) -> dict[str, Any]:
    """As they took effect. One that is empty is left out."""
    asked: dict[str, Any] = {"frame_code": "plain"} | trial.request
    options = dict(flattened(asked.pop("options", None) or {}, "option"))
    taken = ("kind", "radios", "seed", "code", "decoder", "ack_symbols", "receivers")
    asked |= {name: getattr(trial, name) for name in taken}
    return {
        _IN_THE_FORM.get(name, name.replace("_", " ")): _yes_or_no(value)
        for name, value in asked.items()
        if value not in (None, [], {}) and name not in ("save", "label")
    } | options


def _yes_or_no(value: Any) -> Any:
    return ("yes" if value else "no") if isinstance(value, bool) else value
