"""An experiment's results as tables: a row for each trial, and one for each point."""

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from basestation.sweep.grid import OPTION, Settings, short_name
from basestation.sweep.intervals import Estimate, Span, estimate
from basestation.sweep.journal import Journal
from basestation.sweep.picture import Row, in_words
from basestation.sweep.study import Result
from basestation.sweep.trials import seed_of
from testbed.errors import InputError
from testbed.prose import plural

COUNTED = ("seeds", "failed", "no_number", "noted")
"""A point's trials: those that are done, that failed, that lack a number, and that have notes."""
_TAKEN = (*COUNTED, "seed", "state", "notes", "radios", "path", "software")
_SOURCES = ("outcome", "values", "summary")
_NOTES_KEPT = 10
_NAMES_THAT_DELIVERED = re.compile(r"^.+? (?=delivered \d+ of \d+ ACKs)")


@dataclass(frozen=True)
class Measurements:
    """One point's trials, by their seeds, and what they come to. Numbers have their full names."""

    settings: Settings
    trials: dict[int, Result]
    estimates: dict[str, Estimate]
    lacking: dict[int, list[str]]
    """For each trial that is done and lacks a number, those that it lacks."""

    @property
    def failed(self) -> int:
        """How many of its trials failed."""
        return sum(trial.state == "failed" for trial in self.trials.values())

    def lacks(self, number: str) -> bool:
        """Whether that mean leaves out a trial."""
        return bool(self.failed) or any(number in names for names in self.lacking.values())


class TrialTable:
    """`axes` and `numbers` give the column of each full name. `points` are those with trials."""

    def __init__(self, journal: Journal) -> None:
        self.journal, sweep = journal, journal.sweep
        measured = [
            (point.columns, {seed_of(sweep, n): found[n] for n in sorted(found) if n < sweep.seeds})
            for point in journal.points
            if (found := journal.results[point.key])
        ]
        if not (measured := [(settings, trials) for settings, trials in measured if trials]):
            raise InputError(f"{journal.folder} has no trials yet. Run the sweep first.")
        every = [trial for _, trials in measured for trial in trials.values()]
        names = sorted(_names(every), key=lambda name: _SOURCES.index(name.partition(".")[0]))
        self.spans = {name: _span(name, every) for name in names}
        self.axes, self.numbers = _columns(sweep.axes, names)
        self.varied = [
            name
            for name in self.axes
            if len({in_words(point.columns[name]) for point in journal.points}) > 1
        ]
        # What lies deeper in an outcome, such as a figure for each node, may differ by the point.
        self._expected = [name for name in names if is_users(name) and name.count(".") == 1]
        self.points = [self._measurements(*each) for each in measured]

    @property
    def path(self) -> str:
        """`fast` on the fast lab, and else `trials`, as a sweep of ACKs has it."""
        is_whole = self.journal.had_lent_radios or self.journal.sweep.full_trials
        return "trials" if is_whole else "fast"

    def trial_rows(self) -> list[Row]:
        """The rows of trials.csv."""
        return [
            self._axis_cells(point)
            | {"seed": seed}
            | {column: trial.numbers.get(name) for name, column in self.numbers.items()}
            | {"state": trial.state, "notes": "\n".join(self.notes_of(point, seed))}
            for point in self.points
            for seed, trial in point.trials.items()
        ]

    def result_rows(self) -> list[Row]:
        """The rows of results.csv."""
        source = {"radios": self.journal.radios, "path": self.path, "software": self.journal.code}
        return [
            self._axis_cells(point)
            | self.counts(point)
            | {
                column + end: value
                for name, column in self.numbers.items()
                for end, value in zip(("", "_low", "_high"), point.estimates[name], strict=True)
            }
            | {"notes": "\n".join(self._notes_at(point))}
            | source
            for point in self.points
        ]

    def counts(self, point: Measurements) -> dict[str, int]:
        """The columns in COUNTED."""
        done = [trial for trial in point.trials.values() if trial.state == "done"]
        counts = (len(done), point.failed, len(point.lacking), sum(bool(t.notes) for t in done))
        return dict(zip(COUNTED, counts, strict=True))

    def notes_of(self, point: Measurements, seed: int) -> list[str]:
        """A trial's own, and one on the numbers that it lacks."""
        notes = point.trials[seed].notes
        if seed not in point.lacking:
            return notes
        if not (names := [self.numbers[name] for name in point.lacking[seed]]):
            return [*notes, "It gave no number. Return a dict of them from run, or record some."]
        return [*notes, f"It gave no finite number for {', '.join(names)}."]

    def _notes_at(self, point: Measurements) -> list[str]:
        alike = alike_notes(note for seed in point.trials for note in self.notes_of(point, seed))
        return [f"{plural(count, 'trial')}: {note}" for note, count in alike[:_NOTES_KEPT]]

    def _axis_cells(self, point: Measurements) -> Row:
        return {column: _cell(point.settings[name]) for name, column in self.axes.items()}

    def _measurements(self, settings: Settings, trials: dict[int, Result]) -> Measurements:
        done = {seed: trial for seed, trial in trials.items() if trial.state == "done"}
        expected = dict.fromkeys((*self._expected, *filter(is_users, _names(done.values()))))
        gives_none = bool(self.journal.sweep.experiment) and not expected
        lacking = {
            seed: names
            for seed, trial in done.items()
            if (names := [name for name in expected if trial.numbers.get(name) is None])
            or gives_none
        }
        estimates = {n: estimate(_values(n, done.values()), span) for n, span in self.spans.items()}
        return Measurements(settings, trials, estimates, lacking)


def is_users(name: str) -> bool:
    """Whether that number is the experiment's own, and not one of a trial's counts."""
    return not name.startswith("summary.")


def shape_of(note: str) -> str:
    """The note without its figures and its leading names, so that notes of one kind are equal."""
    note = _NAMES_THAT_DELIVERED.sub("", note)
    return re.sub(r"\d[\d,.]*(?:( \w+?)s?\b)?", r"0\1", note)


def alike_notes(notes: Iterable[str]) -> list[tuple[str, int]]:
    """The first note of each shape, with how many have that shape."""
    listed = list(notes)
    first = {shape_of(note): note for note in reversed(listed)}
    return [(first[shape], count) for shape, count in Counter(map(shape_of, listed)).items()]


def _names(trials: Iterable[Result]) -> dict[str, None]:
    return dict.fromkeys(name for trial in trials for name in trial.numbers)


def _values(name: str, trials: Iterable[Result]) -> list[float]:
    return [value for trial in trials if (value := trial.numbers.get(name)) is not None]


def _span(name: str, trials: list[Result]) -> Span:
    values = _values(name, trials) or [0.0]
    return Span(min(values), max(values), is_users(name) or name.endswith("_rate"))


def _columns(axes: Iterable[str], numbers: Iterable[str]) -> tuple[dict[str, str], dict[str, str]]:
    """Each has its short name, unless an earlier one has taken that. Then it has its full name."""
    axes = list(axes)
    taken = {*_TAKEN, *(name for name in axes if not name.startswith(OPTION))}
    of_axes = {name: name if short_name(name) in taken else short_name(name) for name in axes}
    taken |= set(of_axes.values())
    of_numbers = {}
    for name in numbers:
        short = name.partition(".")[2]
        is_free = taken.isdisjoint((short, f"{short}_low", f"{short}_high"))
        of_numbers[name] = column = short if is_free else name
        taken |= {column, f"{column}_low", f"{column}_high"}
    return of_axes, of_numbers


def _cell(value: Any) -> Any:
    return in_words(value) if isinstance(value, list | dict) else value
