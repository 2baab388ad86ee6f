"""An experiment's object on one node: its generator, and its answers made safe to send."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple, cast

import numpy as np

from testbed.control.reasons import Reason
from testbed.dsp.kernels import Samples
from testbed.errors import InputError, TestbedError, blame, shortened
from testbed.experiments import values
from testbed.experiments.interface import Experiment, HeardFrame, Node, Reply
from testbed.plugins.seeding import named_rng


class Question(NamedTuple):
    """What a node has heard of one frame. `HeardFrame` says what each name means."""

    payload: bytes
    sequence: int
    identifier: int
    reply_symbols: int
    snr_db: float


Fields = tuple[bytes, int, int, int, float]
"""A `Question`, or its fields in a plain tuple, which the fast lab makes in a tenth of the time."""


class Place(NamedTuple):
    """A node in its lab. `Node` says what each name means."""

    name: str
    number: int
    """Its index."""
    among: int
    folder: Path


@dataclass(frozen=True, eq=False)
class Answer:
    """What a node is to send, unless there is a `silence`.

    If it `needs_phase`, its user is to be told when its symbols outlast the node's phase.
    """

    silence: Reason | None = None
    ack: bool = True
    symbols: Samples | None = None
    report: str | None = None
    error: str | None = None
    took_s: float | None = None
    needs_phase: bool = True

    @staticmethod
    def failure(reason: Reason, error: object) -> "Answer":
        """With that text, which is shortened if it is long."""
        return Answer(reason, error=shortened(error))


DECLINED = Answer(Reason.DECLINED)
"""That of every node whose `answer` has returned None."""


class NodeSide:
    """Gives one node's frames to its `experiment`, whose `name` is for errors."""

    def __init__(self, name: str, experiment: Experiment, place: Place, seed: int) -> None:
        self.name = name
        self._experiment = experiment
        self._place = place
        self._rng = named_rng(seed, place.name)
        self._blame = blame(f"the answer of {name}", may_refuse=False)

    def set_up(self) -> None:
        """Call its `setup(node)`, if it has one. Raises UserCodeError if that fails."""
        setup = getattr(self._experiment, "setup", None)
        # A class from before there was such a method may have a helper of that name.
        if inspect.ismethod(setup) and _takes_a_node(setup.__func__):
            name, index, count, folder = self._place
            with blame(f"the setup of {self.name}", may_refuse=False):
                setup(Node(name, index, count, self._rng, folder))

    def method(self, name: str) -> Callable[..., object]:
        """The experiment's. Raises TestbedError if it has none of that name."""
        if not callable(found := getattr(self._experiment, name, None)):
            raise TestbedError(f"{self.name} has no method {name}. Add it, or check its spelling.")
        return cast("Callable[..., object]", found)

    def answer(self, question: Fields) -> Answer:
        """Whatever the experiment raises passes on, as does InputError for what cannot be sent."""
        given = self._ask(question)
        return DECLINED if given is None else self._sendable(given, question)

    def safe_answer(self, question: Fields) -> Answer:
        """For a user's experiment: a fault in it costs this one reply."""
        try:
            with self._blame:
                given = self._ask(question)
            return DECLINED if given is None else self._sendable(given, question)
        except TestbedError as error:
            return Answer.failure(Reason.ANSWER_FAILED, error)

    def _sendable(self, given: object, question: Fields) -> Answer:
        try:
            return _checked(given, Question(*question))
        except InputError as error:
            raise InputError(f"the answer of {self.name} cannot be sent: {error}") from None

    def _ask(self, question: Fields) -> object:
        payload, sequence, identifier, reply_symbols, snr_db = question
        node = self._place.name
        frame = HeardFrame(payload, sequence, identifier, node, reply_symbols, snr_db, self._rng)
        return (getattr(self._experiment, "answer", None) or self.method("answer"))(frame)


@lru_cache(maxsize=8)
def _takes_a_node(method: Callable[..., object]) -> bool:
    """Kept, since the fast lab asks once for each of its nodes."""
    return list(inspect.signature(method).parameters)[1:2] == ["node"]


def _checked(given: Any, frame: Question) -> Answer:
    """Raises InputError if it is nonsense."""
    if isinstance(given, Reason):
        return Answer(given)
    if not isinstance(given, Reply):
        kind = type(given).__name__
        raise InputError(f"it is a {kind}. Return testbed.Reply(symbols=...), or None.")
    symbols = None if given.symbols is None else np.asarray(given.symbols, np.complex64)
    if symbols is not None and len(symbols) > frame.reply_symbols:
        raise InputError(
            f"it has {len(symbols)} symbols, and the frame asked for {frame.reply_symbols}. Raise "
            "reply_symbols in air.round or air.rounds, or send fewer."
        )
    symbols = symbols if symbols is not None and len(symbols) else None
    ack = given.ack and frame.identifier > 0  # A frame that names nobody has no ACKs.
    is_silent = not ack and symbols is None
    report = None if given.report is None else values.pack(given.report)
    return Answer(Reason.DECLINED if is_silent else None, ack, symbols, report)
