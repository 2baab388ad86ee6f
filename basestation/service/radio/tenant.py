"""The process in which a service runs one trial's own decoder and experiment. See apart.py."""

import os
import weakref
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import count
from multiprocessing.connection import Connection
from pathlib import Path
from queue import Empty, SimpleQueue
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from basestation.service.radio.keeper import keep_trial
from basestation.service.stored.store import Store
from testbed.arguments import raw_bytes, real, whole
from testbed.codes import Codebook
from testbed.config.lab import BASESTATION, LabConfig
from testbed.decoders import DECODERS
from testbed.decoders.verdict import Decoder, Verdict, checked_verdict
from testbed.defaults import PATIENCE_S
from testbed.dsp.kernels import Samples
from testbed.errors import InputError, TestbedError, blame
from testbed.experiments import values
from testbed.experiments.interface import Request, Sum, checked_dtype, checked_wait, open_call
from testbed.experiments.named import EXPERIMENTS
from testbed.experiments.options import prepare_options
from testbed.experiments.payload import as_requests
from testbed.fast.lab import FastLab
from testbed.fit.joint import compiled_fit
from testbed.link.window import AckWindow
from testbed.models.requests import RoundOptions
from testbed.models.results import Trial
from testbed.plugins import imports, seeding
from testbed.plugins.sources import Import
from testbed.rounds.plan import resolve
from testbed.runtime import child
from testbed.runtime.peer import Peer


@dataclass(frozen=True)
class FastJob:
    """A trial for the fast lab, with the data folder and the room that its recording has there."""

    request: RoundOptions
    config: LabConfig
    trial: Trial
    data: Path
    recording: Path | None
    room_bytes: float


def prepare(has_decoders: bool) -> None:
    """In the nursery. A decoder may call the joint fit, and no board would wait for its kernel."""
    prepare_options()
    if has_decoders:
        compiled_fit()


def serve(radio: Connection) -> None:
    """Until the radio process has no more to ask."""
    _Tenant(radio).peer.serve()


class _Tenant:
    """Its methods are what the radio process calls."""

    def __init__(self, radio: Connection) -> None:
        self._radio = radio
        self.peer = Peer(partial(child.send, radio), radio.recv, self)
        self._decoders: dict[int, tuple[str, Codebook, Decoder]] = {}
        """By their number of receivers."""

    def load(self, seed: int, needed: Sequence[Import], spare: Sequence[Import]) -> None:
        seeding.seed_for_files(seed, BASESTATION)
        imports.run_needed(needed, spare)
        seeding.seed_for_trial(seed, BASESTATION)

    def make_decoder(self, name: str, book: Codebook, false_ack_probability: float) -> None:
        decoder = DECODERS.find(name).make(book, false_ack_probability)
        self._decoders[book.receivers] = (name, book, decoder)

    def decode(self, receivers: int, window: AckWindow) -> Verdict:
        name, book, decoder = self._decoders[receivers]
        with blame(f"the {name} decoder"):
            said = checked_verdict(decoder.decode(window), book)
        return Verdict(said.acknowledged, said.uncertain, said.reason, said.measurements)

    def make_experiment(
        self, name: str, given: Mapping[str, Any], typed: Mapping[str, str]
    ) -> None:
        self._name, self._experiment = name, EXPERIMENTS.find(name).make(given, typed)

    def run(self, receivers: list[str], rng: np.random.Generator) -> str:
        self._air = _Air(self.peer, receivers, rng)
        with blame(f"the {self._name} experiment", may_refuse=False):
            outcome = self._experiment.run(self._air)
        try:
            return values.to_text(outcome, "an outcome")
        except InputError as error:
            raise TestbedError(f"what run returned cannot be kept: {error}") from None

    def run_fast(self, job: FastJob) -> None:
        """The nodes' objects are the user's too, so the whole trial runs here and stores itself."""
        child.on_hang_up(self._radio, partial(os._exit, 1))  # Or it would outlive its record.
        plan = resolve(job.request, job.config, job.trial.seed)
        lab = FastLab(job.config, job.request.coherent, job.data / "received")
        keep_trial(Store(job.data), lab, plan, job.trial, job.recording, job.room_bytes)

    def next_request(self, stream: int) -> Request | None:
        return self._air.streams[stream].next_request()


class _Abandoned(TestbedError):
    """Stands for what a user's iterable has raised, on its way through the radio process."""


class _Stream:
    """The requests of one call of `rounds`, which the radio process takes as it needs them."""

    def __init__(self, requests: Iterator[Request]) -> None:
        self._requests = requests
        self.error: BaseException | None = None

    def next_request(self) -> Request | None:
        try:
            return next(self._requests, None)
        except BaseException as error:
            self.error = error
            raise _Abandoned from None


class _Air:
    """The radio process's, seen from here."""

    def __init__(self, peer: Peer, receivers: list[str], rng: np.random.Generator) -> None:
        self.receivers, self.rng = receivers, rng
        self.streams: dict[int, _Stream] = {}
        self._peer = peer
        self._numbers = count(-1, -1)
        """For streams. They are negative, so that none is also a collision's sequence."""
        self._dropped: SimpleQueue[int] = SimpleQueue()
        """The streams and collisions that the radio process need hold no longer."""

    @property
    def seconds(self) -> float:
        return float(self._peer.call("seconds"))

    def round(
        self, payload: bytes, reply_symbols: int = 0, receivers: Sequence[str] | None = None
    ) -> "_Collision":
        return self._collision(self._call("round", Request(payload, reply_symbols, receivers)))

    def call(self, payload: bytes, reply_symbols: int) -> "_Collision":
        return self._collision(self._call("round", open_call(payload, reply_symbols)))

    def rounds(
        self, payloads: Iterable[bytes | Request], reply_symbols: int = 0
    ) -> Iterator["_Collision"]:
        number = next(self._numbers)
        stream = self.streams[number] = _Stream(as_requests(payloads, reply_symbols))
        try:
            while received := self._call("next_of", number):
                yield self._collision(received)
        except _Abandoned:
            assert stream.error
            raise stream.error from stream.error.__cause__
        finally:
            del self.streams[number]
            self._dropped.put(number)

    def wait(self, seconds: float) -> None:
        self._call("whole", "wait", (checked_wait(seconds),))

    def broadcast(self, message: bytes, patience_s: float = PATIENCE_S) -> list[str]:
        arguments = raw_bytes("a message", message), real("patience_s", patience_s)
        return list(self._call("whole", "broadcast", arguments))

    def sum(self, length: int, dtype: DTypeLike = float, patience_s: float = PATIENCE_S) -> Sum:
        arguments = whole("length", length), checked_dtype(dtype), real("patience_s", patience_s)
        found: Sum = self._call("whole", "sum", arguments)
        return found

    def _call(self, method: str, *arguments: object) -> Any:
        dropped = []
        with suppress(Empty):
            while True:
                dropped.append(self._dropped.get_nowait())
        return self._peer.call(method, *arguments, dropped)

    def _collision(self, fields: dict[str, Any]) -> "_Collision":
        collision = _Collision(self._peer, **fields)
        weakref.finalize(collision, self._dropped.put, collision.sequence)
        return collision


@dataclass(eq=False)
class _Collision:
    """testbed/experiments/interface.py says what each name means."""

    _peer: Peer
    sequence: int
    acknowledged: list[str]
    uncertain: list[str]
    seconds: float
    frame_s: float
    reply_s: float
    gains: dict[str, complex]
    symbols: Samples
    noise_power: float
    window: AckWindow | None

    def __repr__(self) -> str:
        return f"Collision(sequence={self.sequence}, acknowledged={self.acknowledged})"

    @property
    def antennas(self) -> Samples:
        return self.symbols[None].copy()  # Only a whole lab is reached this way, and it has one.

    def reports(self) -> dict[str, Any]:
        return dict(self._peer.call("reports", self.sequence))

    def record(self, /, **recorded: Any) -> None:
        texts = {name: values.to_text(each, f"the value {name}") for name, each in recorded.items()}
        self._peer.call("record", self.sequence, texts)


COLLISION_FIELDS = [name for name in _Collision.__annotations__ if name != "_peer"]
