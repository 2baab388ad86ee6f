"""Run a trial's own decoder and experiment in a new process, since a service outlives its trials.

This is the radio process's side, and tenant.py the other.
"""

import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import replace
from functools import partial
from typing import Any

from basestation.service.radio import tenant
from testbed.codes import Codebook
from testbed.decoders import DECODERS
from testbed.decoders.verdict import Verdict
from testbed.errors import Cancelled, UserCodeError, blame, current_call
from testbed.experiments import values
from testbed.experiments.interface import Request
from testbed.experiments.named import EXPERIMENTS
from testbed.link.window import AckWindow
from testbed.plugins import imports
from testbed.rounds.plan import Plan
from testbed.runtime.child import Lost
from testbed.runtime.nursery import Fork, Nursery
from testbed.runtime.peer import Peer
from testbed.trial.air import TrialAir, TrialCollision

_SLICE_S = 0.1
_CLEARING_UP_S = 4.0
"""After a cancel. The service ends the whole radio process after 6 s."""
_CLOSING_S = 2.0
"""A trial waits this long for its process to close the files that it has written."""


class Apart:
    """`is_cancelled` is asked now and then, and `idle` is called while the user's files load."""

    def __init__(self, is_cancelled: Callable[[], object], idle: Callable[[], None]) -> None:
        self._is_cancelled = is_cancelled
        self._idle = idle
        has_decoders = any(map(DECODERS.origin, DECODERS.entries))
        self._nursery = Nursery("trials", partial(tenant.prepare, has_decoders))
        if has_decoders or EXPERIMENTS.entries:
            self._nursery.start()

    @contextmanager
    def hosting(self, plan: Plan) -> Iterator[Plan]:
        """The same plan, with stand-ins for what is the user's. Raises Cancelled."""
        if not any(plan.origins):
            yield plan
            return
        line = _Line(self._nursery.fork(tenant.serve), self._is_cancelled)
        try:
            line.load(plan, self._idle)
            named = plan.named_decoder
            if DECODERS.origin(named.name):
                named = replace(named, maker=partial(_Decoder, line, named.name))
            yield replace(plan, named_decoder=named, stand_in=partial(_Experiment, line, plan))
        finally:
            line.close()

    def run_fast(self, plan: Plan, job: tenant.FastJob) -> None:
        """Raises Cancelled if its process had to be ended."""
        with closing(_Line(self._nursery.fork(tenant.serve), self._is_cancelled)) as line:
            line.load(plan, self._idle)
            line.meanwhile = self._idle
            line.call("run_fast", job)


class _Line:
    """To that process, which may be ended for ignoring a cancel."""

    def __init__(self, fork: Fork, is_cancelled: Callable[[], object]) -> None:
        self._fork = fork
        self._is_cancelled = is_cancelled
        self._cancelled_at_s: float | None = None
        self.meanwhile: Callable[[], object] = bool
        self.air = _ServedAir(self)
        self.call = Peer(fork.send, self._receive, self.air).call

    def load(self, plan: Plan, idle: Callable[[], None]) -> None:
        self.meanwhile = idle
        self.call("load", plan.seed, *imports.needed_with(plan.origins))
        self.meanwhile = bool

    def close(self) -> None:
        self._fork.send(None)
        with suppress(Lost, TimeoutError):
            self._fork.receive(_CLOSING_S)
        self._fork.hang_up()

    def _receive(self) -> object:
        while not self._has_ignored_a_cancel():
            try:
                return self._fork.receive(_SLICE_S)
            except TimeoutError:
                self.meanwhile()
                if self._cancelled_at_s is None and self._is_cancelled():
                    self._cancelled_at_s = time.monotonic()
            except Lost as lost:
                culprit, _ = current_call() or ("this trial", None)
                raise UserCodeError(f"the process of {culprit} ended: it {lost.ending}.") from None
        self._fork.kill()
        raise Cancelled

    def _has_ignored_a_cancel(self) -> bool:
        asked_at_s = self._cancelled_at_s
        return asked_at_s is not None and time.monotonic() - asked_at_s > _CLEARING_UP_S


class _Decoder:
    def __init__(
        self, line: _Line, name: str, book: Codebook, false_ack_probability: float
    ) -> None:
        self._line, self._receivers = line, book.receivers
        line.call("make_decoder", name, book, false_ack_probability)

    def decode(self, window: AckWindow) -> Verdict:
        verdict: Verdict = self._line.call("decode", self._receivers, window)
        return verdict


class _Experiment:
    def __init__(self, line: _Line, plan: Plan) -> None:
        assert plan.users_experiment
        self._line, name = line, plan.users_experiment.name
        with blame(f"the {name} experiment"):
            line.call("make_experiment", name, *plan.options)

    def run(self, air: TrialAir) -> Any:
        self._line.air.air = air
        return values.unpack(self._line.call("run", air.receivers, air.rng))


class _ServedAir:
    """What the tenant's `air` calls. Collisions and streams are held until it lets go of them."""

    air: TrialAir

    def __init__(self, line: _Line) -> None:
        self._line = line
        self._collisions: dict[int, TrialCollision] = {}
        self._streams: dict[int, Iterator[TrialCollision]] = {}

    def seconds(self) -> float:
        return self.air.seconds

    def round(self, request: Request, dropped: list[int]) -> dict[str, Any]:
        self._forget(dropped)
        return self._hold(self.air.exchange(request))

    def next_of(self, stream: int, dropped: list[int]) -> dict[str, Any] | None:
        self._forget(dropped)
        if stream not in self._streams:
            requests = iter(partial(self._line.call, "next_request", stream), None)
            self._streams[stream] = self.air.rounds(requests)
        collision = next(self._streams[stream], None)
        return self._hold(collision) if collision else None

    def whole(self, method: str, arguments: tuple[object, ...], dropped: list[int]) -> object:
        """One of the air's methods that gives no collision."""
        self._forget(dropped)
        return getattr(self.air, method)(*arguments)

    def reports(self, sequence: int) -> dict[str, Any]:
        return self._collisions[sequence].reports()

    def record(self, sequence: int, texts: dict[str, str]) -> None:
        recorded = {name: values.unpack(text) for name, text in texts.items()}
        self._collisions[sequence].record(**recorded)

    def _forget(self, dropped: list[int]) -> None:
        for number in dropped:
            self._collisions.pop(number, None)
            self._streams.pop(number, None)

    def _hold(self, collision: TrialCollision) -> dict[str, Any]:
        self._collisions[collision.sequence] = collision
        return {name: getattr(collision, name) for name in tenant.COLLISION_FIELDS}
