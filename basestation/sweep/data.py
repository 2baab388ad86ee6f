"""The files that a sweep's trials have read, so that results from other data are never mixed in."""

from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

Digests = dict[str, str | None]
"""By a file's full path. None is for one that is not there."""
Look = Callable[[list[str]], Digests]
"""Finds those where the trials run."""


def record(read: Digests, folders: Sequence[Path]) -> dict[str, Any]:
    """A project may be moved or copied, so a file is also kept by its place in those folders."""
    return {
        name: {
            "digest": digest,
            "within": [
                [number, Path(name).relative_to(folder).as_posix()]
                for number, folder in enumerate(folders)
                if Path(name).is_relative_to(folder)
            ],
        }
        for name, digest in read.items()
    }


def made_between(names: Iterable[str], after: float, before: float) -> list[str]:
    """Those files that were written between two times. Code may only ask whether one is there."""
    paths = [path for path in map(Path, names) if path.is_file()]
    return [str(path) for path in paths if after < path.stat().st_mtime < before]


def first_changed(recorded: dict[str, Any], folders: Sequence[Path], look: Look) -> str | None:
    """A file that is no longer as it was, in any of the places where a trial might now find it."""
    places = {
        name: [str(folders[n] / rest) for n, rest in file["within"] if n < len(folders)] or [name]
        for name, file in recorded.items()
    }
    now = look(sorted({place for each in places.values() for place in each})) if places else {}
    for name, file in recorded.items():
        if {now[place] for place in places[name]} - {None} != {file["digest"]} - {None}:
            return places[name][0]
    return None
