"""The seam of every sweep: a point and a seed go in, and numbers come back.

acks.py and trials.py are the two studies. The rest of the package serves both.
"""

import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple, Protocol

from basestation.models import RoundOptions, Trial
from testbed.config.lab import LabConfig
from testbed.plugins import identity

RunTrial = Callable[[RoundOptions, LabConfig | None], Trial]
"""Runs a request on that lab. A service has its own, and is given None."""


@dataclass(frozen=True)
class Point:
    """`key` stands for all that is run there, and `columns` are what its row says of that."""

    key: str
    columns: dict[str, Any]


@dataclass(frozen=True)
class Result:
    """What one job gave. `limit_s` is the time limit that ended it, if one did."""

    numbers: dict[str, float | None] = field(default_factory=dict)
    state: Literal["done", "failed"] = "done"
    notes: list[str] = field(default_factory=list)
    seconds: float = 0.0
    limit_s: float | None = None


class Job(NamedTuple):
    """One trial, or one chunk of rounds. It can be sent to another process or host."""

    seed: int
    measure: Callable[[RunTrial], Result]


class Study(Protocol):
    """A point's jobs are numbered from 0, and there are at `most` so many."""

    points: list[Point]
    most: int

    def job(self, point: Point, number: int) -> Job:
        """It depends on that point and that number alone."""

    def describe(self) -> str:
        """The grid and the lab as they were understood, for the user to check."""


class Course:
    """A point's results count strictly in order, so the workers' number and speed change nothing.

    It ends with its last job, or once those that count have `enough_errors` wrong rounds.
    """

    def __init__(self, results: Mapping[int, Result], most: int, enough_errors: float) -> None:
        self._results, self._most, self._errors_left = results, most, enough_errors
        self.counted: list[Result] = []

    def is_complete(self) -> bool:
        """Takes in what has been added to its results."""
        while len(self.counted) < self._most and self._errors_left > 0:
            if (result := self._results.get(len(self.counted))) is None:
                return False
            self.counted.append(result)
            self._errors_left -= result.numbers.get("round_errors") or 0
        return True


def key_of(*parts: object) -> str:
    """Identifies those JSON values."""
    return identity.digest({"": json.dumps(parts, sort_keys=True).encode()})
