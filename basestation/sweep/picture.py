"""What a figure shows, as plain data. figure.py draws it."""

import json
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from basestation.sweep.grid import Settings

Row = dict[str, Any]
FORMATS: dict[str, Any] = {"png": None, "svg": {"Date": None}, "pdf": {"CreationDate": None}}
"""Each figure is written in all of these, with the metadata that leaves the date out of it."""


class Mark(NamedTuple):
    """One point. If it `lacks_trials`, some failed or did not give this number."""

    x: Any
    mean: float | None
    low: float | None
    high: float | None
    theory: float | None
    lacks_trials: bool


class Curve(NamedTuple):
    """Curves of one `style` look alike. One that `is_beside` is another sweep's, with no line."""

    label: str
    style: int
    marks: list[Mark]
    is_beside: bool = False


class Panel(NamedTuple):
    """One pair of axes."""

    title: str
    y_label: str
    curves: list[Curve]


class Picture(NamedTuple):
    """Panels of one number share their y axis, whose `scale` is by default chosen to suit them.

    Those `of_counts` each have an exact error rate instead.
    """

    x_label: str
    caption: str
    panels: list[Panel]
    theory_label: str
    of_counts: bool = False
    scale: str | None = None


@dataclass
class Report:
    """All that is made of a journal. `pictures` are by the stems of their files.

    `remarks` are for the terminal, and so are the `brief` rows. `failed` counts trials, and a
    `mistake` is one in the settings that only the results could show.
    """

    results: list[Row]
    pictures: dict[str, Picture]
    remarks: list[str]
    trials: list[Row] = field(default_factory=list)
    brief: list[Row] = field(default_factory=list)
    failed: int = 0
    mistake: str | None = None


def curves_of(
    own: Sequence[tuple[Settings, Mark]],
    beside: Sequence[tuple[Settings, Mark]],
    label_of: Callable[[Settings], str],
    whose: str,
    styles: dict[str, int],
) -> list[Curve]:
    """One for each label. Those `beside` are said to be `whose`, and look like their like.

    `styles` has the labels that are drawn already, and gets the new ones.
    """
    grouped: dict[tuple[str, bool], list[Mark]] = defaultdict(list)
    for is_beside, marks in enumerate((own, beside)):
        for settings, mark in marks:
            grouped[label_of(settings), bool(is_beside)].append(mark)
    return [
        Curve(
            ", ".join(filter(None, (label, whose * is_beside))),
            styles.setdefault(label, len(styles)),
            marks,
            is_beside,
        )
        for (label, is_beside), marks in grouped.items()
    ]


def in_words(value: Any) -> str:
    """A setting, for a legend or a tick."""
    if isinstance(value, float):
        return f"{value:.10g}"
    return json.dumps(value, ensure_ascii=False) if isinstance(value, list | dict) else str(value)


AXIS_WORDS = {
    "snr_db": ("SNR per symbol of the weakest node (dB)", "{} dB"),
    "tx_gain_db": ("TX gain from the stated one (dB)", "gain {} dB"),
    "turnaround": ("Turnaround (s)", "turnaround {} s"),
    "power_spread_db": ("Power spread (dB)", "spread {} dB"),
    "timing_error": ("Largest timing error (symbols)", "±{} symbol"),
    "ppm": ("Clock tolerance (ppm)", "±{} ppm"),
    "allan_deviation": ("Allan deviation at 20 ms", "Allan {}"),
    "active": ("Receivers that reply", "{} active"),
    "reply_probability": ("Probability that a receiver replies", "reply probability {}"),
    "ack_symbols": ("ACK length (symbols)", "{} symbols"),
    "receivers": ("Receivers", "{} receivers"),
    "code": ("Code", "{}"),
    "decoder": ("Decoder", "{}"),
    "phases": ("Phases", "{} phases"),
}
"""For a label and for a legend. A sweep of ACKs takes the first that it varies for its x."""
