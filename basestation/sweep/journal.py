"""A sweep's progress file: what is being measured, with what, and every result so far.

Each line is JSON, and lines are only ever added. A head says what is asked for, and the last head
holds. A result is kept under its point's key and its number, so it serves any grid that has both.
"""

import json
import math
import time
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import IO, Any

from basestation.sweep import acks, data
from basestation.sweep.grid import Sweep
from basestation.sweep.study import Point, Result
from testbed.errors import InputError, TestbedError
from testbed.runtime.files import write_atomically
from testbed.study.counts import Counts

PROGRESS = "progress.jsonl"
_FORMAT = 4
"""Up to format 3 there were only ACKs: one head, and a list of counts for each chunk."""
_SOFTWARE = {"code": "the code", "imports": "the imported code"}
_IN_WORDS = _SOFTWARE | {"files": "the content of the lab's `files`"}
_OF_ACKS = ("rounds", "errors", "false_ack_probability", "air")


class Journal:
    """`head` has the `sweep`, its `points` and `radios`, a `lab` that lent them, and `versions`."""

    def __init__(self, folder: Path, head: dict[str, Any]) -> None:
        self.folder = folder
        self.results: dict[str, dict[int, Result]] = defaultdict(dict)
        """By a point's key, and then by number."""
        self.files: dict[str, Any] = {}
        """The data that the results were measured with."""
        self.begun_at: dict[str, float] = {}
        """By a point's key, when its first result came, in seconds since 1970."""
        self._opened_at = time.time()
        self._log: IO[bytes] | None = None
        self._take_head(head)

    @staticmethod
    def new(folder: Path, sweep: Sweep, points: list[Point], context: dict[str, Any]) -> "Journal":
        """A journal with no results. `context` is the rest of its head."""
        head = {"format": _FORMAT, "sweep": sweep.written()} | context
        return Journal(folder, head | {"points": [vars(point) for point in points]})

    @staticmethod
    def read(folder: Path) -> "Journal":
        """What the folder holds, whichever code wrote it."""
        path = folder / PROGRESS
        try:
            first, *lines, _torn = path.read_bytes().split(b"\n")
            if (head := json.loads(first))["format"] > _FORMAT:
                raise InputError(f"{path} is from a newer collision-testbed. Upgrade this one.")
            journal = Journal(folder, head)
            for line in map(json.loads, lines):
                journal._take(line)
        except InputError:
            raise
        except (FileNotFoundError, NotADirectoryError):
            raise InputError(f"{folder} holds no sweep. Name the folder of one.") from None
        except (ValueError, TypeError, LookupError, AttributeError):
            raise InputError(f"{path} is damaged. Delete it to start again.") from None
        return journal

    @property
    def radios(self) -> str:
        """`simulated`, `emulated` or `real`."""
        return str(self.head["radios"])

    @property
    def had_lent_radios(self) -> bool:
        """Whether it ran on boards or on a service's nodes."""
        return self.head["lab"] is not None

    @property
    def code(self) -> str | None:
        """Identifies our code and the user's. Version 0.1.0 kept none."""
        return "+".join(filter(None, map(self.head["versions"].get, _SOFTWARE))) or None

    def why_stale(self, new: "Journal", folders: Sequence[Path], look: data.Look) -> str | None:
        """Why its results cannot serve that sweep. Raises InputError if that is another study."""
        ours, theirs = self.head["versions"], new.head["versions"]
        changed = [key for key in ("code", *theirs, *ours) if ours.get(key) != theirs.get(key)]
        # Other code may describe the same lab in other words.
        then, now = (each._subject(with_lab=not changed) for each in (self, new))
        if differing := [key for key in now if then.get(key) != now[key]]:
            message = f"{self.folder} has a sweep whose {differing[0]} differs. Change --out."
            raise InputError(message)
        if changed:
            key, what = changed[0], _IN_WORDS.get(changed[0], f"the version of {changed[0]}")
            return (
                f"{what} has changed (from {ours.get(key, 'none on record')} to {theirs.get(key)})"
            )
        file = data.first_changed(self.files, folders, look)
        return file and f"{file} has changed"

    def open(self) -> None:
        """Add its head to the file, after the last whole line."""
        path = self.folder / PROGRESS
        whole, newline, torn = path.read_bytes().rpartition(b"\n") if path.exists() else [b""] * 3
        head = f"{json.dumps(self.head)}\n".encode()
        has_it = whole.startswith(head[:-1], max(whole.rfind(b'\n{"format"') + 1, 0))
        if torn or not has_it:
            write_atomically(path, whole + newline + (b"" if has_it else head))
        # It stays open, so that results follow the file if another sweep moves that aside.
        self._log = path.open("ab", buffering=0)

    def close(self) -> None:
        """Nothing more is added."""
        if self._log:
            self._log.close()

    def add(self, key: str, number: int, result: Result, files: dict[str, Any]) -> None:
        """Record a result, with the `data.record` of what it read."""
        for name in files.keys() & self.files.keys():
            if files[name]["digest"] != self.files[name]["digest"]:
                raise TestbedError(
                    f"{name} changed while the sweep was reading it. Run the same command to "
                    "measure afresh."
                )
        line = {"point": key, "number": number} | {k: v for k, v in vars(result).items() if v}
        if new_files := {name: file for name, file in files.items() if name not in self.files}:
            line["files"] = new_files
        begun_at = self.begun_at.get(key, math.inf)
        for name in data.made_between(new_files, begun_at, self._opened_at):
            self._write({"files": {name: new_files[name] | {"digest": None}}})
            raise TestbedError(
                f"a trial read {name}, which is newer than earlier trials at its point. Run the "
                "same command to measure afresh."
            )
        self._write(line | ({} if key in self.begun_at else {"at": time.time()}))

    def _write(self, line: dict[str, Any]) -> None:
        assert self._log
        self._log.write(f"{json.dumps(line)}\n".encode())
        self._take(line)

    def _take(self, line: Any) -> None:
        if isinstance(line, list):
            place, number, *counts = line
            self.results[str(place)].setdefault(number, Result(asdict(Counts(*counts))))
        elif "format" in line:
            self._take_head(line)
        else:
            self.files |= line.pop("files", {})
            if not line:
                return
            key, number = line.pop("point"), line.pop("number")
            self.begun_at.setdefault(key, line.pop("at", math.inf))
            self.results[key][number] = Result(**line)

    def _take_head(self, head: dict[str, Any]) -> None:
        self.head, self.sweep = head, Sweep.model_validate(head["sweep"])
        if head["format"] == _FORMAT:
            self.points = [Point(**point) for point in head["points"]]
            return
        # Format 1 did not keep its points, and had only the built-in codes.
        columns = head.get("points") or [e.as_point().columns for e in acks.measurable(self.sweep)]
        self.points = [Point(str(place), each) for place, each in enumerate(columns)]

    def _subject(self, with_lab: bool) -> dict[str, Any]:
        """What may not change within a folder. An experiment's points have their labs in them."""
        sweep = self.sweep
        kind = "ACKs" if sweep.is_of_acks else "trials"
        subject = {"experiment": (kind, sweep.experiment), "radios": self.radios}
        subject |= {name: getattr(sweep, name) for name in ("seed", "full_trials")}
        if sweep.is_of_acks:
            subject |= sweep.model_dump(include=set(_OF_ACKS))
            return subject | {"lab": self.head["lab"] if with_lab else None}
        return subject | {"lab": self.had_lent_radios}
