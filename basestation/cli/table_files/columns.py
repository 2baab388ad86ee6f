"""A table's columns one by one, and the arrays that hold their cells with no loss."""

import pickle
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import count, islice
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from basestation.models.table import Table
from testbed.experiments.values import MAX_SAFE_INTEGER

_ROWS_A_CHUNK = 1000
_ALWAYS_TEXT = {"label", "mute", "experiment", "silent_because", "spoiled_by"}
_INT64, _UINT64 = np.iinfo(np.int64), np.iinfo(np.uint64)


@dataclass
class Column:
    """An empty cell is None. `notes` are for the reader of the file."""

    name: str
    cells: list[Any]
    notes: list[str] = field(default_factory=list)

    def numbers(self, whole: type[np.generic]) -> NDArray[Any] | None:
        """Its cells, if one type of number holds them all exactly. An empty cell is NaN.

        `whole` is the type for a column of small integers that has no empty cell.
        """
        cells, kinds = self.cells, set(map(type, self.cells))
        if self.name in _ALWAYS_TEXT and kinds <= {type(None)}:
            return None
        if not kinds <= {bool, int, float, complex, type(None)}:
            return None
        integers = [cell for cell in cells if type(cell) is int] if int in kinds else [0]
        least, most = min(integers), max(integers)
        if max(-least, most) <= MAX_SAFE_INTEGER:
            inexact = complex if complex in kinds else float
            return np.array(cells, whole if kinds and kinds <= {bool, int} else inexact)
        if kinds & {float, complex}:
            return None
        if _INT64.min < least and most <= _INT64.max:
            if type(None) in kinds:
                self.notes.append(f"In {self.name!r}, an empty cell is -2**63, the least int64.")
            return np.array([_INT64.min if cell is None else cell for cell in cells], np.int64)
        is_unsigned = least >= 0 and most <= _UINT64.max and type(None) not in kinds
        return np.array(cells, np.uint64) if is_unsigned else None


def columns_of(table: Table, names: Sequence[str], spool: IO[bytes]) -> Iterator[Column]:
    """The table is turned on its side in `spool`, and each column is read when its turn comes."""
    places: list[list[int]] = [[] for _ in names]
    while chunk := list(islice(table.rows, _ROWS_A_CHUNK)):
        for own, cells in zip(places, zip(*chunk, strict=True), strict=True):
            own.append(spool.tell())
            pickle.dump(cells, spool)
    for name, own in zip(names, places, strict=True):
        column = Column(name, [])
        for place in own:
            spool.seek(place)
            column.cells += pickle.load(spool)
        yield column


def as_array(cell: Any) -> NDArray[Any] | None:
    """An array, a number or regular lists of numbers as an array, if that changes none of them."""
    if isinstance(cell, np.ndarray):
        return cell
    if not isinstance(cell, int | float | complex | list | tuple):
        return None
    try:
        array = np.array(cell)
    except ValueError:  # Its rows differ in length.
        return None
    if array.dtype.kind in "fc":
        items = np.array(cell, object).flat
        if any(isinstance(item, int) and abs(item) > MAX_SAFE_INTEGER for item in items):
            return None
    return array if array.dtype.kind in "biufc" else None


def fits_doubles(array: NDArray[Any]) -> bool:
    """Whether it has no integer that a double would round."""
    if array.dtype.kind not in "iu" or not array.size:
        return True
    return max(-int(array.min()), int(array.max())) <= MAX_SAFE_INTEGER


def fitted(names: Sequence[str], fit: Callable[[str], str], longest: int) -> list[str]:
    """Names that a format allows, all different. One that needs no change is never changed."""
    taken = {name for name in names if fit(name)[:longest] == name}
    unchanged, made = set(taken), []
    for name in names:
        if name not in unchanged:
            stem = fit(name)
            endings = ("" if number == 1 else f"_{number}" for number in count(1))
            tries = (stem[: longest - len(ending)] + ending for ending in endings)
            name = next(each for each in tries if each not in taken)
            taken.add(name)
        made.append(name)
    return made
