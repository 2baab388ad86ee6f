"""NumPy's archive, with an array for each column. Nothing in it is pickled."""

import json
import re
import zipfile
from collections.abc import Callable, Iterable, Sequence
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from basestation.cli.table_files.columns import Column, as_array, fits_doubles, fitted
from testbed.experiments.values import to_plain

_APART = "cells/"
"""The start of the name of a member that holds one cell."""
_SMALL_CELL_BYTES = 1024
"""A column of such cells may be mostly padding. A label, at 4 bytes a character, is one."""
_LONGEST_NAME = 1000
_MISREAD = re.compile(rf"[\0\\]|\.(?=npy$)|(?<=^{_APART[:-1]})/|^$")
"""What zipfile or numpy.load would change in a name, or take for another member's."""


def names_for(columns: Sequence[str]) -> list[str]:
    """Nearly any text may name a member."""
    return fitted(columns, lambda name: _MISREAD.sub("_", name), _LONGEST_NAME)


def write(columns: Iterable[Column], file: IO[bytes]) -> list[str]:
    """Returns the notes for its reader."""
    notes = []
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:

        def save(name: str, array: NDArray[Any]) -> None:
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)

        for column in columns:
            numbers = column.numbers(np.int64)
            save(column.name, _no_numbers(column, save) if numbers is None else numbers)
            notes += column.notes
    return notes


def _no_numbers(column: Column, save: Callable[[str, NDArray[Any]], None]) -> NDArray[Any]:
    """The array for a column of text, of arrays, or of cells that no one type holds."""
    name, cells = column.name, column.cells
    present = [cell for cell in cells if cell is not None]
    if all(isinstance(cell, str) and not cell.endswith("\0") for cell in present):
        texts = [cell or "" for cell in cells]
    elif all(isinstance(cell, bytes) for cell in present):
        column.notes.append(f"{name!r} has its bytes as hex, which bytes.fromhex reads.")
        texts = ["" if cell is None else cell.hex() for cell in cells]
    elif (arrays := _arrays(cells)) is not None:
        stacked = _stacked(arrays)
        return _apart(column, arrays, save) if stacked is None else stacked
    else:
        column.notes.append(f"{name!r} has its cells as JSON, since no NumPy type holds them all.")
        texts = ["" if cell is None else json.dumps(to_plain(cell, False)) for cell in cells]
    if _may_pad([4 * len(text) for text in texts]):
        return np.array(texts, str)
    return _apart(column, [np.array(text) if text else None for text in texts], save)


def _arrays(cells: list[Any]) -> list[NDArray[Any] | None] | None:
    """Each cell as an array, if all can be. The rows of a round share theirs, as they did."""
    made: dict[int, NDArray[Any]] = {}
    for cell in cells:
        if cell is not None and id(cell) not in made:
            if (array := as_array(cell)) is None:
                return None
            made[id(cell)] = array
    return [made.get(id(cell)) for cell in cells]


def _may_pad(sizes: list[int]) -> bool:
    """Whether cells of so many bytes can all take the room of the largest, at little cost."""
    largest = max(sizes, default=0)
    return largest <= _SMALL_CELL_BYTES or largest * len(sizes) <= 2 * sum(sizes)


def _stacked(arrays: list[NDArray[Any] | None]) -> NDArray[Any] | None:
    """The (rows, ...) array of cells that have one shape. An empty cell is all NaN."""
    present = [array for array in arrays if array is not None]
    sizes = [0 if array is None else array.nbytes for array in arrays]
    if len({array.shape for array in present}) > 1 or not _may_pad(sizes):
        return None
    kind = np.result_type(*{array.dtype for array in present})
    if len(present) < len(arrays) and kind.kind not in "fc":
        kind = np.dtype(float)
    if kind.kind in "fc" and not all(map(fits_doubles, present)):
        return None
    stacked = np.empty((len(arrays), *present[0].shape), kind)
    for row, array in enumerate(arrays):
        stacked[row] = np.nan if array is None else array
    return stacked


def _apart(
    column: Column, arrays: list[NDArray[Any] | None], save: Callable[[str, NDArray[Any]], None]
) -> NDArray[Any]:
    """Save each cell as a member of its own, and return the column of those members' names."""
    name, members, last = column.name, [], None
    member = ""
    for row, array in enumerate(arrays):
        content = None if array is None else (array.dtype, array.shape, array.tobytes())
        if array is not None and content != last:
            member, last = f"{_APART}{name}/{row}", content
            save(member, array)
        members.append("" if array is None else member)
    column.notes.append(
        f"The cells of {name!r} differ in size or type, so it holds the names of other arrays in "
        f"the file. Read one as file[file[{name!r}][row]]."
    )
    return np.array(members)
