"""The figures of an experiment's sweep, and what the terminal says of it."""

from collections.abc import Iterable, Iterator
from pathlib import Path

from basestation.sweep.grid import Settings, Sweep, short_name
from basestation.sweep.intervals import Estimate
from basestation.sweep.journal import Journal
from basestation.sweep.picture import (
    AXIS_WORDS,
    FORMATS,
    Mark,
    Panel,
    Picture,
    Report,
    Row,
    curves_of,
    in_words,
)
from basestation.sweep.trial_table import Measurements, TrialTable, is_users, shape_of
from testbed.errors import InputError, suggest
from testbed.prose import plural
from testbed.runtime.files import safe_name

_THEORY = "_theory"
"""A number whose name is another's with this ending is drawn as a line in that one's figure."""
_USUAL_FIGURES, _MOST_CURVES, _MOST_PANELS, _MOST_REMARKS, _MOST_PLACES = 4, 12, 12, 8, 3
_OF_A_PLAIN_TRIAL = ("summary.delivery_rate", "summary.round_error_rate")
_ACRONYMS = ("ack", "ber", "bler", "evm", "mse", "nmse", "ser", "snr")
_UNITS = {"db": "dB", "hz": "Hz", "s": "s", "ms": "ms", "bps": "bit/s", "rad": "rad", "deg": "°"}


def report(journal: Journal, beside: Journal | None) -> Report:
    """Tables and figures of the points that have trials. Any figure already there is redrawn."""
    table, theirs = TrialTable(journal), TrialTable(beside) if beside else None
    asked = [_find(name, table.numbers) for name in journal.sweep.plot]
    shown = [name for name in asked if name] if asked else _usual(table)
    drawn = [name for name in table.numbers if _is_drawn(journal.folder, table.numbers[name])]
    layout = _Layout(table, theirs)
    pictures = {
        safe_name(table.numbers[name]): layout.picture(name)
        for name in dict.fromkeys((*shown, *drawn))
        if any(point.estimates[name].mean is not None for point in table.points)
    }
    found = Report(
        results=table.result_rows(),
        trials=table.trial_rows(),
        pictures=pictures,
        remarks=[*_unfinished(table), *dict.fromkeys(layout.remarks), *_on_trials(table)],
        brief=[_brief(table, point, shown[:_USUAL_FIGURES]) for point in table.points],
        failed=sum(point.failed for point in table.points),
    )
    if None in asked and table.numbers:
        name = journal.sweep.plot[asked.index(None)]
        found.mistake = (
            f"no trial gave a number '{name}' to plot. {suggest(name, table.numbers.values())} "
            "The trials are kept, so running the sweep again will only draw."
        )
    return found


def stems(journal: Journal) -> list[str]:
    """The file stems of all the figures that the journal's results could have."""
    if not any(journal.results[point.key] for point in journal.points):
        return []
    return list(map(safe_name, TrialTable(journal).numbers.values()))


def _is_drawn(folder: Path, column: str) -> bool:
    return all((folder / f"{safe_name(column)}.{form}").exists() for form in FORMATS)


def _find(typed: str, columns: dict[str, str]) -> str | None:
    """The full name of the one that was typed as its column is, or as its user called it."""
    for matches in (
        [name for name, column in columns.items() if typed in (column, name)],
        [name for name in columns if typed == name.partition(".")[2]],
    ):
        if matches:
            return matches[0]
    return None


def _usual(table: TrialTable) -> list[str]:
    """The experiment's first few numbers, with those that never change last."""
    names = [n for n in table.numbers if is_users(n) and not n.endswith(_THEORY)]
    names = [name for name in names if table.numbers[name] != name] or names
    names.sort(key=lambda n: (n.count(".") > 1, table.spans[n].least == table.spans[n].most))
    return names[:_USUAL_FIGURES] or [name for name in _OF_A_PLAIN_TRIAL if name in table.numbers]


class _Layout:
    """One axis is x, the next that varies makes curves, and the rest make panels."""

    def __init__(self, table: TrialTable, beside: TrialTable | None) -> None:
        self._table, self._beside, self._labels = table, beside, table.journal.sweep.labels
        varied = table.varied
        self._x = x_of(table.journal.sweep) or next(iter([*varied, *table.axes]), "")
        others = [name for name in varied if name != self._x]
        self._of_curves, self._of_panels = others[:1], others[1:]
        self.remarks: list[str] = []
        if beside:
            if self._x and self._x not in beside.points[0].settings:
                raise InputError(
                    f"{beside.journal.folder} has no {short_name(self._x)} to draw its points at. "
                    "Give that sweep this axis, or choose another --x."
                )
            self._of_curves += [name for name in beside.varied if name not in (*varied, self._x)]
            self.remarks += self._differences(beside)

    def picture(self, number: str) -> Picture:
        """The figure of the number with that full name."""
        own, theirs = self._marks(self._table, number), self._marks(self._beside, number)
        titles = self._few((self._title(settings) for settings, _ in own), _MOST_PANELS, "panels")
        labels = self._few((self._label(settings) for settings, _ in own), _MOST_CURVES, "curves")
        own = [(settings, mark) for settings, mark in own if self._label(settings) in labels]
        y_label, panels = self._name(number, self._table.numbers[number]), []
        styles: dict[str, int] = {}
        for title in titles:
            here = [(s, mark) for s, mark in own if self._title(s) == title]
            like = [(s, mark) for s, mark in theirs if here and self._is_like(s, here[0][0])]
            curves = curves_of(here, like, self._label, self._whose(), styles)
            if self._beside:
                curves = [c._replace(label=c.label or _where(self._table)) for c in curves]
            panels.append(Panel(title, y_label, curves))
        x_label = self._name(self._x, self._table.axes.get(self._x, ""))
        theory = self._labels.get(self._table.numbers[number] + _THEORY, "theory")
        return Picture(
            x_label, self._caption(), panels, theory, scale=self._table.journal.sweep.scale
        )

    def _marks(self, table: TrialTable | None, number: str) -> list[tuple[Settings, Mark]]:
        if not table:
            return []
        if number not in table.numbers:
            column = self._table.numbers[number]
            self.remarks.append(f"{table.journal.folder} has no {column} to draw beside.")
            return []
        theory = _find(number.partition(".")[2] + _THEORY, table.numbers) or ""
        return [
            (
                point.settings,
                Mark(
                    point.settings.get(self._x, ""),
                    *point.estimates[number],
                    point.estimates.get(theory, Estimate()).mean,
                    point.lacks(number),
                ),
            )
            for point in table.points
        ]

    def _few(self, every: Iterable[str], most: int, what: str) -> list[str]:
        """Evenly chosen, from the first to the last."""
        names = list(dict.fromkeys(every))
        if len(names) <= most:
            return names
        self.remarks.append(f"The figures show {most} of {len(names)} {what}. The tables have all.")
        return [names[round(n * (len(names) - 1) / (most - 1))] for n in range(most)]

    def _is_like(self, theirs: Settings, ours: Settings) -> bool:
        return all(theirs.get(name, ours[name]) == ours[name] for name in self._of_panels)

    def _title(self, settings: Settings) -> str:
        return ", ".join(self._setting(name, settings[name]) for name in self._of_panels)

    def _label(self, settings: Settings) -> str:
        return ", ".join(self._setting(n, settings[n]) for n in self._of_curves if n in settings)

    def _setting(self, name: str, value: object) -> str:
        column = short_name(name)
        if name in AXIS_WORDS and column not in self._labels:
            return AXIS_WORDS[name][1].format(in_words(value))
        words = self._labels.get(column) or _words(name)
        return f"{words} = {in_words(value)}"

    def _name(self, name: str, column: str) -> str:
        """For an axis of the figure."""
        words = AXIS_WORDS[name][0] if name in AXIS_WORDS else _words(name)
        return self._labels.get(column) or words[:1].upper() + words[1:]

    def _whose(self) -> str:
        if not self._beside:
            return ""
        where, folder = _where(self._beside), self._beside.journal.folder
        return folder.resolve().name if where == _where(self._table) else where

    def _caption(self) -> str:
        sentences = [f"On {_where(self._table)}. {_method(self._table)}."]
        if self._beside:
            seeds = plural(self._beside.journal.sweep.seeds, "seed")
            sentences.append(f"Large hollow marks: {_where(self._beside)}, {seeds}.")
        return self._labels.get("caption", "\n".join(sentences))

    def _differences(self, beside: TrialTable) -> Iterator[str]:
        here, there = self._table.journal, beside.journal
        data = [{file["digest"] for file in each.files.values()} for each in (here, there)]
        if here.code != there.code or (all(data) and data[0] != data[1]):
            yield f"{there.folder} was measured with other code or data."
        ours, theirs = (table.points[0].settings for table in (self._table, beside))
        shown = {self._x, *self._of_curves, *self._of_panels}
        for name in sorted((ours.keys() | theirs.keys()) - shown):
            own, other = (in_words(each.get(name, "its default")) for each in (ours, theirs))
            if own != other:
                yield f"{short_name(name)} is {own} here, and {other} in {there.folder}."


def x_of(sweep: Sweep) -> str | None:
    """The full name of the axis that it names as `x`. Raises InputError if it has none such."""
    if sweep.x is None:
        return None
    typed = sweep.x.strip().replace("-", "_")
    if matches := [name for name in sweep.axes if typed in (name, short_name(name))]:
        return typed if typed in matches else matches[0]
    raise InputError(
        f"x is '{typed}', which is no axis. {suggest(typed, map(short_name, sweep.axes))}"
    )


def _words(name: str) -> str:
    """As in `goodput (bit/s)` for outcome.goodput_bps."""
    parts = name.partition(".")[2].replace(".", "_").strip("_").split("_")
    *words, last = (part.upper() if part in _ACRONYMS else part for part in parts)
    has_unit = bool(words) and last in _UNITS
    return " ".join([*words, f"({_UNITS[last]})" if has_unit else last])


def _where(table: TrialTable) -> str:
    if table.journal.radios != "simulated":
        return f"{table.journal.radios} boards"
    return "the simulated fast lab" if table.path == "fast" else "whole simulated labs"


def _method(table: TrialTable) -> str:
    most = max(len(point.trials) for point in table.points)
    if most == 1:
        return "One seed, so no intervals"
    is_even = all(len(point.trials) == most for point in table.points)
    return f"Means over {'' if is_even else 'up to '}{most} seeds, with 95 % intervals"


def _place(table: TrialTable, point: Measurements) -> dict[str, str]:
    return {table.axes[name]: in_words(point.settings[name]) for name in table.varied}


def _brief(table: TrialTable, point: Measurements, numbers: list[str]) -> Row:
    def text(found: Estimate) -> str:
        if found.mean is None:
            return "-"
        ends = "" if found.low is None else f" ({found.low:.4g} to {found.high:.4g})"
        return f"{found.mean:.4g}{ends}"

    cells: Row = _place(table, point)
    cells |= {table.numbers[name]: text(point.estimates[name]) for name in numbers}
    return cells | table.counts(point)


def _unfinished(table: TrialTable) -> Iterator[str]:
    journal = table.journal
    wanted = len(journal.points) * journal.sweep.seeds
    if missing := wanted - sum(len(point.trials) for point in table.points):
        yield f"{missing} of its {wanted} trials are yet to be run."


def _on_trials(table: TrialTable) -> Iterator[str]:
    """Each kind of failure and of note, once, with where it was seen. Failures come first."""
    kinds: dict[tuple[bool, str], tuple[str, list[str]]] = {}
    for point in table.points:
        place = ", ".join(f"{column}={value}" for column, value in _place(table, point).items())
        for seed, trial in point.trials.items():
            is_done, notes = trial.state == "done", table.notes_of(point, seed)
            for note in notes if is_done else notes[:1]:
                example = f"With seed {seed}: {note}"
                kinds.setdefault((is_done, shape_of(note)), (example, []))[1].append(place)
    for is_done, shape in sorted(kinds, key=lambda kind: kind[0])[:_MOST_REMARKS]:
        example, places = kinds[is_done, shape]
        distinct = list(dict.fromkeys(places))
        more = f"; and {plural(len(distinct) - _MOST_PLACES, 'more point')}" * (
            len(distinct) > _MOST_PLACES
        )
        where = f", at {'; '.join(distinct[:_MOST_PLACES])}{more}" if table.varied else ""
        trials = plural(len(places), "trial")
        yield f"{f'A note in {trials}' if is_done else f'{trials} failed'}{where}. {example}"
    if len(kinds) > _MOST_REMARKS:
        yield f"trials.csv has {len(kinds) - _MOST_REMARKS} more kinds of note."
