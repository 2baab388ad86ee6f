"""The calls into a user's `receive` and `contribute`, which may take minutes."""

import traceback
from bdb import BdbQuit
from dataclasses import dataclass, field
from typing import Protocol

from testbed.errors import InputError, TestbedError, blame, shortened, users_lines
from testbed.experiments.answer import NodeSide
from testbed.experiments.collective.contribution import Contribution
from testbed.runtime.process import unhindered_seconds


@dataclass(frozen=True)
class Receive:
    """Have `receive` called."""

    message: bytes


@dataclass(frozen=True)
class Contribute:
    """Have `contribute` called, for a sum among so many `nodes`."""

    length: int
    is_complex: bool
    nodes: int


Task = Receive | Contribute


@dataclass(frozen=True, eq=False)
class Done:
    """What came of a task, after so many `seconds`. Only a debugger has use for the `exception`."""

    contribution: Contribution | None = None
    error: str | None = None
    seconds: float = 0.0
    exception: Exception | None = field(default=None, repr=False)


class Worker(Protocol):
    """Whatever holds a node's object of the experiment."""

    def start(self, task: Task) -> None:
        """Do not wait for it."""

    def done(self) -> Done | None:
        """Once the last task has ended."""


def perform(side: NodeSide, task: Task) -> Done:
    """A fault in the user's method costs this one task."""
    method = "receive" if isinstance(task, Receive) else "contribute"
    culprit, began_s = f"the {method} of {side.name}", unhindered_seconds()
    try:
        with blame(culprit, may_refuse=False):
            returned = side.method(method)(*[task.message] if isinstance(task, Receive) else [])
        seconds = unhindered_seconds() - began_s
        return Done(
            None if isinstance(task, Receive) else _prepared(returned, task, culprit), None, seconds
        )
    except BdbQuit:
        raise
    except Exception as error:
        text = str(error)
        if not isinstance(error, TestbedError):  # Inside `simulate`, where nothing is blamed.
            lines = users_lines(traceback.extract_tb(error.__traceback__))
            text = (
                f"{culprit} raised {type(error).__name__}.\n{lines}{type(error).__name__}: {text}"
            )
        return Done(None, shortened(text), unhindered_seconds() - began_s, error)


def _prepared(returned: object, task: Contribute, culprit: str) -> Contribution:
    try:
        return Contribution.of(returned, task.length, task.is_complex, task.nodes)
    except InputError as error:
        raise InputError(f"what {culprit} returned cannot be sent: {error}") from None
