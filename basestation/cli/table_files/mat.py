"""MATLAB's file, with a variable for each column, as in MathWorks' "MAT-File Format", Level 5.

scipy.io.savemat does not serve. It is slow for a column of text, and writes
UTF-8 with a length in characters, which Octave takes for a length in bytes.
"""

import re
import struct
import unicodedata
import zlib
from collections.abc import Iterable, Sequence
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from basestation.cli.table_files.columns import Column, as_array, fits_doubles, fitted
from basestation.models.table import flat
from testbed.errors import InputError

_HEADER = b"MATLAB 5.0 MAT-file, from collision-testbed".ljust(116) + bytes(8) + b"\x00\x01IM"
"""Text, an unused offset, the version 0x0100, and the mark of a little-endian file."""
# The format's numbers for the types of data (miINT8 and so on) and the classes of arrays (mx...).
_INT8, _INT32, _UINT32, _MATRIX, _COMPRESSED, _UTF8, _UTF16, _UTF32 = 1, 5, 6, 14, 15, 16, 17, 18
_CELL_CLASS, _CHAR_CLASS = 1, 4
_TYPE_AND_CLASS = {
    "float64": (9, 6),
    "float32": (7, 7),
    "int8": (1, 8),
    "uint8": (2, 9),
    "int16": (3, 10),
    "uint16": (4, 11),
    "int32": (5, 12),
    "uint32": (6, 13),
    "int64": (12, 14),
    "uint64": (13, 15),
    "bool": (2, 9),
}
_COMPLEX_FLAG, _LOGICAL_FLAG = 0x800, 0x200
_MOST_BYTES = 2**31 - 1
"""Of one variable."""
_LONGEST_NAME = 63
_KEYWORD = re.compile(
    "break|case|catch|classdef|continue|do|else|elseif|for|function|global|if|otherwise|parfor|"
    "persistent|return|spmd|switch|try|until|unwind_protect(_cleanup)?|while|end(_try_catch|"
    "_unwind_protect|arguments|classdef|enumeration|events|for|function|if|methods|parfor|"
    "properties|spmd|switch|while)?"
)
"""Those that `iskeyword` lists in Octave 7, which include MATLAB's."""


def names_for(columns: Sequence[str]) -> list[str]:
    """As MATLAB's variables must be."""
    return fitted(columns, _identifier, _LONGEST_NAME)


def write(columns: Iterable[Column], file: IO[bytes]) -> list[str]:
    """Returns the notes for its reader."""
    notes = []
    file.write(_HEADER)
    for column in columns:
        # MATLAB's own numbers are doubles, and its integers round whatever they meet.
        if (numbers := column.numbers(np.float64)) is not None:
            pieces = [_numeric(numbers[:, np.newaxis], column.name)]
        else:
            pieces = _cell_array(column)
        squeezer = zlib.compressobj(1)
        squeezed = b"".join([*filter(None, map(squeezer.compress, pieces)), squeezer.flush()])
        file.write(struct.pack("<II", _COMPRESSED, len(squeezed)) + squeezed)
        notes += column.notes
    return notes


def _identifier(name: str) -> str:
    """A Greek letter is spelt out and an accent is dropped, so that the name can be recognised."""
    letters = (c for c in unicodedata.normalize("NFKD", name) if not unicodedata.combining(c))
    stem = re.sub(r"\W", "_", "".join(map(_spelt, letters)), flags=re.ASCII)
    return stem if stem[:1].isalpha() and not _KEYWORD.fullmatch(stem) else f"x{stem}"


def _spelt(letter: str) -> str:
    if not (greek := re.fullmatch(r"GREEK \w+ LETTER (\w+)", unicodedata.name(letter, ""))):
        return letter
    word = greek[1].replace("LAMDA", "LAMBDA")  # Unicode has its own spelling.
    return word.capitalize() if letter.isupper() else word.lower()


def _cell_array(column: Column) -> list[bytes]:
    """In pieces. Each text, and each value that a round's rows share, is encoded only once."""
    is_text = all(cell is None or isinstance(cell, str) for cell in column.cells)
    known: dict[str | int, bytes] = {id(None): _text("") if is_text else _numeric(np.zeros((0, 0)))}
    pieces, has_json = [], False
    for cell in column.cells:
        key = cell if isinstance(cell, str) else id(cell)
        if key not in known:
            encoded = _cell(cell)
            has_json |= encoded is None
            known[key] = encoded or _text(str(flat(cell)))
        pieces.append(known[key])
    if has_json:
        column.notes.append(f"{column.name!r} has as JSON the cells that no MATLAB array holds.")
    head = _head(_CELL_CLASS, (len(pieces), 1), column.name)
    if (size := len(head) + sum(map(len, pieces))) > _MOST_BYTES:
        raise InputError(
            f"{column.name!r} takes {size:,} bytes, over the limit of 2 GB for a variable of a "
            ".mat file. Export fewer trials, or use .npz or .csv."
        )
    return [struct.pack("<II", _MATRIX, size) + head, *pieces]


def _cell(cell: Any) -> bytes | None:
    """None if it is neither text nor an array."""
    if isinstance(cell, str):
        return _text(cell)
    if isinstance(cell, bytes):
        return _numeric(np.frombuffer(cell, np.uint8))
    if (array := as_array(cell)) is None:
        return None
    is_pythons_integers = array.dtype.kind == "i" and not isinstance(cell, np.ndarray)
    return _numeric(array.astype(float) if is_pythons_integers and fits_doubles(array) else array)


def _text(text: str) -> bytes:
    """In the narrowest encoding that has one unit for each character, on which readers agree."""
    if text.isascii():
        data = _element(_UTF8, text.encode())
    elif max(text) <= "\uffff":
        data = _element(_UTF16, text.encode("utf-16-le"))
    else:
        data = _element(_UTF32, text.encode("utf-32-le"))
    return _element(_MATRIX, _head(_CHAR_CLASS, (1 if text else 0, len(text)), "") + data)


def _numeric(array: NDArray[Any], name: str = "") -> bytes:
    """An array with one axis is a row."""
    array = np.atleast_2d(array.astype(np.float32) if array.dtype.name == "float16" else array)
    is_complex = array.dtype.kind == "c"
    parts = (array.real, array.imag) if is_complex else (array,)
    data_type, array_class = _TYPE_AND_CLASS[parts[0].dtype.name]
    flags = _COMPLEX_FLAG * is_complex | _LOGICAL_FLAG * (array.dtype.kind == "b")
    little_endian = parts[0].dtype.newbyteorder("<")
    data = (_element(data_type, part.astype(little_endian).tobytes("F")) for part in parts)
    return _element(_MATRIX, _head(array_class | flags, array.shape, name) + b"".join(data))


def _head(class_and_flags: int, shape: tuple[int, ...], name: str) -> bytes:
    """What every array begins with."""
    return (
        _element(_UINT32, struct.pack("<II", class_and_flags, 0))
        + _element(_INT32, struct.pack(f"<{len(shape)}i", *shape))
        + _element(_INT8, name.encode())
    )


def _element(data_type: int, data: bytes) -> bytes:
    """Its type, its length, and its data, padded to 8 bytes."""
    return struct.pack("<II", data_type, len(data)) + data + bytes(-len(data) % 8)
