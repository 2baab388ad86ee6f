"""A node's side of broadcasts and sums. It answers every frame at once, even while it computes."""

import struct
import time
from collections.abc import Callable

import numpy as np

from testbed.control.reasons import Reason
from testbed.experiments.answer import Answer, Question
from testbed.experiments.collective import frames, slots
from testbed.experiments.collective.contribution import OUTLIER
from testbed.experiments.collective.frames import State, Step, Summary
from testbed.experiments.collective.tasks import Contribute, Done, Receive, Task, Worker
from testbed.experiments.inbox import Inbox
from testbed.experiments.interface import MAX_REPLY_SYMBOLS


def is_collective(payload: bytes) -> bool:
    """Whether a frame with those bytes is for a `Member`, and not for the user's `answer`."""
    return payload.startswith(frames.MARK)


class Member:
    """`computed_s` is all the time that the user's methods have taken, or were waited for."""

    def __init__(self, worker: Worker) -> None:
        self._worker = worker
        self._call = self._received_call = 0
        self._inbox = Inbox(None)
        self._state: State | None = None
        self._task: Task | None = None
        self._done = Done()
        self._began_s = self._patience_s = self.computed_s = 0.0

    def is_computing(self) -> bool:
        """Whether a method has yet to return, and still has time to."""
        if self._state != State.WORKING:
            return False
        done = self._worker.done()
        seconds = done.seconds if done else time.monotonic() - self._began_s
        if seconds > self._patience_s:
            self._state = State.TOO_SLOW
        elif done:
            self._state, self._done = State.FAILED if done.error else State.DONE, done
        else:
            return True
        self.computed_s += min(seconds, self._patience_s)
        if self._state == State.DONE and isinstance(self._task, Receive):
            self._received_call = self._call
        self._task = None
        return False

    def answer(self, question: Question, held_symbols: Callable[[], int]) -> Answer:
        """For a frame that `is_collective`. The node's phase holds for `held_symbols`."""
        self.is_computing()
        try:
            call, step, body = frames.unpack(question.payload)
            if call != self._call:
                self._call, self._inbox, self._state, self._done = call, Inbox(None), None, Done()
            if step == Step.PARCEL:
                return Answer(self._inbox.take(body, question.sequence))
            if step == Step.ROLL:
                return Answer()
            if step == Step.PIECE:
                return self._piece(question.reply_symbols, *frames.PIECE.unpack(body))
            return self._in_its_slot(question, step, body, min(held_symbols(), MAX_REPLY_SYMBOLS))
        except (struct.error, ValueError):
            return Answer(Reason.BAD_FRAME)

    def _in_its_slot(self, question: Question, step: Step, body: bytes, held: int) -> Answer:
        (size, repeats), rest = frames.SLOTS.unpack_from(body), body[frames.SLOTS.size :]
        if step == Step.OUTLIERS:
            if not (own := self._done.contribution):
                return Answer(Reason.DECLINED)
            (first,) = frames.OUTLIERS.unpack(rest)
            data = own.outliers[first : first + size].ljust(size, b"\0")
        else:
            if self._state is None:
                self._begin(step, rest, question.reply_symbols // slots.slot_symbols(size, repeats))
            data = frames.SUMMARY.pack(*self._summary(held))[:size]
        symbols = slots.fill(data, question.identifier, repeats)
        return Answer(symbols=symbols, error=self._done.error, needs_phase=False)

    def _begin(self, step: Step, body: bytes, nodes: int) -> None:
        """Numbers from before the last broadcast would be stale, so they are not asked for."""
        task: Task | None
        if step == Step.RECEIVE:
            (self._patience_s,) = frames.RECEIVE.unpack(body)
            task = None if self._inbox.content is None else Receive(self._inbox.content)
        else:
            self._patience_s, length, is_complex, needs_call = frames.CONTRIBUTE.unpack(body)
            is_current = needs_call == self._received_call
            task = Contribute(length, is_complex, nodes) if is_current else None
        self._task, self._began_s = task, time.monotonic()
        self._state = State.WORKING if task else State.LACKS_MESSAGE
        if task:
            self._worker.start(task)

    def _summary(self, holds_symbols: int) -> Summary:
        assert self._state
        if not (own := self._done.contribution):
            return Summary(self._state)
        outliers = len(own.outliers) // OUTLIER.itemsize
        return Summary(self._state, holds_symbols, own.rms, own.peak, outliers)

    def _piece(self, count: int, first: int, scale: float) -> Answer:
        if not (own := self._done.contribution):
            return Answer(Reason.DECLINED)
        symbols = own.symbols[first : first + count] * np.float32(own.rms / scale)
        return Answer(symbols=symbols, needs_phase=False)
