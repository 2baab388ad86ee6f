"""A table as a .csv, .npz or .mat file. At most one column is ever in memory."""

import tempfile
from pathlib import Path
from typing import NamedTuple

from basestation.cli.table_files import mat, npz
from basestation.cli.table_files.columns import columns_of
from basestation.models.table import Table
from basestation.service.stored.tables import csv_lines
from testbed.errors import InputError
from testbed.runtime.files import replacing

MAX_ROWS = {".csv": None, ".npz": 20_000_000, ".mat": 5_000_000}


class Written(NamedTuple):
    """What the reader of a file must be told."""

    renamed: dict[str, str]
    """The name that a value or an option had, by the other name that it has in the file."""
    notes: list[str]


def check_name(path: Path) -> None:
    """Before anything is read."""
    if path.suffix.lower() not in MAX_ROWS or path.is_dir():
        raise InputError(f"--out {path} is not a .csv, .npz or .mat file. Name one of those.")


def write(table: Table, path: Path) -> Written:
    """The file appears whole or not at all."""
    kind, names, notes = path.suffix.lower(), table.columns.names, []
    if (most := MAX_ROWS[kind]) and table.count > most:
        message = f"{table.count:,} rows are over the limit of {most:,} for {kind}. Use .csv."
        raise InputError(message)
    with replacing(path) as file:
        if kind == ".csv":
            file.writelines(text.encode() for text in csv_lines(table))
        else:
            form = mat if kind == ".mat" else npz
            names = form.names_for(names)
            with tempfile.TemporaryFile(dir=path.parent) as spool:
                notes = form.write(columns_of(table, names, spool), file)
    originals = [*table.columns.own, *table.columns.recorded.values()]
    pairs = zip(names, originals, strict=True)
    return Written({name: original for name, original in pairs if name != original}, notes)
