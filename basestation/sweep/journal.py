"""A sweep's folder: its settings, and every chunk measured so far."""

import json
from dataclasses import astuple
from pathlib import Path
from typing import Any

import yaml

from basestation.sweep.counts import Counts
from basestation.sweep.grid import Sweep
from testbed.config import document
from testbed.errors import InputError
from testbed.files import write_atomically


class Journal:
    """Opening a folder that holds the same sweep resumes it. Any other sweep there is refused.

    `context` is what else the result depends on: the radios, the lab and the software.
    """

    def __init__(self, folder: Path, sweep: Sweep, context: dict[str, Any]) -> None:
        settings, self._path = folder / "sweep.yaml", folder / "progress.jsonl"
        head = json.loads(
            json.dumps({"format": 1, "sweep": sweep.model_dump(mode="json")} | context)
        )
        self.chunks: dict[int, list[Counts]] = {}
        """By the point's place in the grid."""
        if self._path.exists():
            self._resume(head)
        elif settings.exists() and document.load(settings, Sweep).axes != sweep.axes:
            raise InputError(f"{settings} describes another sweep. Choose another --out.")
        else:
            given = {key: value for key, value in head["sweep"].items() if value not in ([], None)}
            text = yaml.safe_dump(given, default_flow_style=None, sort_keys=False)
            write_atomically(
                settings, f"# To repeat: testbed sweep sweep.yaml --out DIR\n{text}".encode()
            )
            write_atomically(self._path, f"{json.dumps(head)}\n".encode())

    def add(self, place: int, counts: Counts) -> None:
        """Record a point's next chunk."""
        chunks = self.chunks.setdefault(place, [])
        with self._path.open("a") as file:
            file.write(f"{json.dumps([place, len(chunks), *astuple(counts)])}\n")
        chunks.append(counts)

    def total(self, place: int) -> Counts:
        """A point so far."""
        return sum(self.chunks.get(place, []), Counts())

    def _resume(self, head: dict[str, Any]) -> None:
        *lines, torn = self._path.read_bytes().split(b"\n")
        try:
            theirs = json.loads(lines[0])
            for place, number, *counts in map(json.loads, lines[1:]):
                if number == len(chunks := self.chunks.setdefault(place, [])):
                    chunks.append(Counts(*counts))
            changed = [
                key for key in ("format", "radios", "lab", "versions") if theirs[key] != head[key]
            ]
            changed += [
                key for key, value in head["sweep"].items() if theirs["sweep"].get(key) != value
            ]
        except (ValueError, TypeError, LookupError):
            raise InputError(f"{self._path} is damaged. Delete it to start again.") from None
        if changed:
            raise InputError(
                f"{self._path.parent} has a sweep whose {changed[0]} differs. Change --out."
            )
        if torn:
            write_atomically(self._path, b"\n".join([*lines, b""]))
