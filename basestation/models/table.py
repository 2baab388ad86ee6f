"""A table of results, and its way from a service to a client, as lines of JSON."""

import json
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from testbed.experiments.values import MAX_SAFE_INTEGER, from_typed, to_plain, to_typed

Row = Sequence[Any]
TYPED = "typed_values"
"""The column that lines of JSON have after any recorded values."""


@dataclass(frozen=True)
class Columns:
    """The testbed's own, whose cells are numbers, text or None, and then the recorded values."""

    own: Sequence[str]
    recorded: Mapping[str, str]
    """For each of those columns, the name under which its value was recorded."""

    @property
    def names(self) -> list[str]:
        """All, in order."""
        return [*self.own, *self.recorded]


@dataclass(frozen=True)
class Table:
    """`rows` can be gone through once, and has `count` of them. Values are as recorded."""

    columns: Columns
    count: int
    rows: Iterator[Row]

    def converted(self, convert: Callable[[Any], Any]) -> Iterator[Row]:
        """The rows, with that done to each recorded value."""
        first = len(self.columns.own)
        # The rows of one round share a value, which may be large, so it is converted once.
        known: dict[int, tuple[Any, Any]] = {}
        for row in self.rows:
            values = row[first:]
            known = {id(v): known.get(id(v)) or (v, convert(v)) for v in values}
            yield *row[:first], *(known[id(value)][1] for value in values)

    def json_lines(self) -> Iterator[str]:
        """An object that describes the table, and then a list for each row."""
        recorded, first = self.columns.recorded, len(self.columns.own)
        names = [*self.columns.names, TYPED] if recorded else self.columns.names
        yield json.dumps({"columns": names, "count": self.count, "recorded": recorded}) + "\n"
        for row in self.converted(_both_forms):
            cells = [*row[:first], *(plain for plain, _ in row[first:])]
            if recorded:
                forms = zip(recorded, row[first:], strict=True)
                typed = {name: form for name, (_, form) in forms if form is not None}
                cells.append(json.dumps(typed) if typed else None)
            yield json.dumps(cells) + "\n"

    @staticmethod
    def from_json(head: Mapping[str, Any], rows: Iterable[Row]) -> "Table":
        """The inverse of `json_lines`, from the lines once they have been parsed."""
        names, recorded = head["columns"], head.get("recorded")
        if not recorded:
            return Table(Columns(names, {}), head["count"], iter(rows))
        places = {name: place for place, name in enumerate(names)}

        def as_recorded(row: Row) -> Row:
            *cells, typed = row
            for name, form in json.loads(typed or "{}").items():
                cells[places[name]] = from_typed(form)
            return cells

        own = names[: -1 - len(recorded)]
        return Table(Columns(own, recorded), head["count"], map(as_recorded, rows))


def flat(value: Any, only_finite: bool = False) -> Any:
    """A value as a number, text or None. What has parts becomes the text of its plain form."""
    plain = to_plain(value, only_finite)
    if isinstance(plain, list | dict):
        return json.dumps(plain)
    return int(plain) if isinstance(plain, bool) else plain


def _both_forms(value: Any) -> tuple[Any, Any]:
    """A cell that strict JSON can hold, and the value's typed form if the cell is not it."""
    cell = flat(value, only_finite=True)
    is_whole = type(cell) is type(value) and not (
        isinstance(cell, int) and abs(cell) > MAX_SAFE_INTEGER
    )
    return cell, None if is_whole else to_typed(value)
