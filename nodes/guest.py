"""A user's experiment on one node, for one trial, in a process of its own.

That process runs the user's file afresh, so it shares nothing with another node or trial. It can
hang, exit or keep Python's lock without harm to the agent.
"""

import signal
import time
import traceback
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from multiprocessing.connection import Connection
from types import FrameType

from testbed.control.messages import Begin
from testbed.control.reasons import Reason
from testbed.errors import TestbedError, shortened, users_lines
from testbed.experiments.answer import Answer, NodeSide, Place, Question
from testbed.experiments.collective.tasks import Done, Task, perform
from testbed.experiments.named import EXPERIMENTS, Options
from testbed.experiments.options import prepare_options
from testbed.plugins import imports, seeding
from testbed.plugins.sources import Import
from testbed.runtime import child, process
from testbed.runtime.nursery import Nursery
from testbed.runtime.printing import print_as

_SLICE_S = 0.1
_LOOK_SHARE = 0.8
"""This far into its time, a slow answer says where it is, so that this arrives before the end."""


@dataclass(frozen=True)
class _Made:
    """The experiment has been made, unless there is a `problem`."""

    problem: str | None = None


@dataclass(frozen=True)
class _StuckAt:
    lines: str


def _prepare() -> None:
    """In the nursery, which imports this module and all that it needs in order to call this."""
    prepare_options()
    seeding.named_rng(0, "")


_nursery = Nursery("experiments", _prepare)
"""The nodes of an agent share it."""


class Guest:
    """The agent's side. `problem` is why it cannot answer, and is known once it `is_ready`."""

    def __init__(self, begin: Begin, place: Place) -> None:
        self._name = begin.experiment
        files = imports.needed_with([EXPERIMENTS.origin(begin.experiment)])
        options = Options(begin.options, begin.typed)
        self._fork = _nursery.fork(_serve, begin.experiment, options, begin.seed, place, *files)
        self._is_busy = True
        self._stuck_at = ""
        self._done: Done | None = None
        self._has_task = False
        self.problem: str | None = None

    def is_ready(self) -> bool:
        """Whether the experiment has been made, or has failed to be."""
        self._receive(0.0, bool)
        return not self._is_busy

    def answer(
        self, question: Question, patience_s: float, meanwhile: Callable[[], object]
    ) -> Answer:
        """Wait so long for it. A frame that comes while it is still busy is not given to it."""
        answer = None
        if self.is_ready() and not self.problem:
            self._is_busy, self._stuck_at = True, ""
            self._fork.send((question, patience_s))
            answer = self._receive(patience_s, meanwhile)
        if self.problem:
            return Answer.failure(Reason.ANSWER_FAILED, self.problem)
        slow = f"the answer of {self._name} did not return in time.\n{self._stuck_at}".strip()
        return answer or Answer.failure(Reason.TOO_SLOW, slow)

    def start(self, task: Task) -> None:
        """As a `Worker` does."""
        self._has_task = self.is_ready() and not self.problem
        if self._has_task:
            self._is_busy, self._done = True, None
            self._fork.send(task)

    def done(self) -> Done | None:
        """As a `Worker` does."""
        self.is_ready()
        if self.problem or not self._has_task:
            return Done(error=self.problem or f"{self._name} was still busy with an earlier call.")
        return self._done

    def close(self) -> None:
        """End it, whatever it is doing."""
        if self.is_ready():
            self._fork.hang_up()
        else:
            self._fork.kill()

    def _receive(self, patience_s: float, meanwhile: Callable[[], object]) -> Answer | None:
        deadline = time.monotonic() + patience_s
        while self._is_busy:
            left_s = max(deadline - time.monotonic(), 0.0)
            try:
                message = self._fork.receive(min(left_s, _SLICE_S))
            except TimeoutError:
                if not left_s:
                    return None
                meanwhile()
                continue
            except child.Lost as lost:
                message = _Made(f"the process of {self._name} has ended: it {lost.ending}.")
            match message:
                case _StuckAt(lines):
                    self._stuck_at = lines
                case _Made(problem):
                    self._is_busy, self.problem = False, problem
                case Done():
                    self._is_busy, self._done = False, message
                case Answer():
                    self._is_busy = False
                    return message
        return None


def _serve(
    agent: Connection,
    name: str,
    options: Options,
    seed: int,
    place: Place,
    needed: Sequence[Import],
    spare: Sequence[Import],
) -> None:
    def say_where(_number: int, frame: FrameType | None) -> None:
        frames = traceback.extract_stack(frame)
        inside = max(n for n, each in enumerate(frames) if each.filename == __file__)
        with suppress(OSError):
            child.send(agent, _StuckAt(users_lines(frames[inside:])))

    finish_line = print_as(place.name)
    try:
        seeding.seed_for_files(seed, place.name)
        imports.run_needed(needed, spare)
        seeding.seed_for_trial(seed, place.name)
        side = NodeSide(name, EXPERIMENTS.find(name).make(*options), place, seed)
        side.set_up()
    except TestbedError as error:
        child.send(agent, _Made(shortened(error)))
        return
    finish_line()
    child.send(agent, _Made())
    signal.signal(signal.SIGALRM, say_where)
    while True:
        if isinstance(asked := agent.recv(), Task):
            done = perform(side, asked)
            finish_line()
            child.send(agent, replace(done, exception=None))
            continue
        question, patience_s = asked
        signal.setitimer(signal.ITIMER_REAL, max(_LOOK_SHARE * patience_s, 1e-3))
        began_s = process.unhindered_seconds()
        answer = side.safe_answer(question)
        took_s = process.unhindered_seconds() - began_s
        signal.setitimer(signal.ITIMER_REAL, 0)
        finish_line()
        child.send(agent, replace(answer, took_s=took_s))
