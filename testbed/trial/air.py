"""The `air` that an experiment is given. testbed/experiments/interface.py says what it offers."""

import threading
from collections.abc import Iterable, Iterator, Sequence, Sized
from contextlib import AbstractContextManager
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from testbed.codes.book import MAX_RECEIVERS
from testbed.decoders.verdict import Verdict
from testbed.defaults import PATIENCE_S
from testbed.dsp.kernels import Samples
from testbed.errors import InputError, TestbedError, suggest
from testbed.experiments import values
from testbed.experiments.collective import Collectives
from testbed.experiments.interface import Call, Request, Sum, checked_wait, open_call
from testbed.experiments.payload import as_requests
from testbed.link.window import AckWindow
from testbed.models.requests import MAX_FRAMES
from testbed.rounds.live import LiveRound
from testbed.rounds.plan import Plan
from testbed.trial.journal import Journal
from testbed.trial.source import Source


class TrialAir:
    """The same on any lab, and in a replay. Threads that share this take turns."""

    def __init__(self, plan: Plan, source: Source, journal: Journal, symbol_rate: float) -> None:
        self.receivers = list(plan.receivers)
        self.rng = np.random.default_rng([plan.seed, 3])
        self._known = frozenset(plan.receivers)
        self._source = source
        self._journal = journal
        self.collectives = Collectives(self, plan.request.coherent, source.stand_still)
        self._symbol_rate = symbol_rate
        self._requests = 0
        self._lock = threading.RLock()
        self._is_open = True

    @property
    def seconds(self) -> float:
        return self._source.seconds

    def round(
        self, payload: bytes, reply_symbols: int = 0, receivers: Sequence[str] | None = None
    ) -> "TrialCollision":
        return self.exchange(Request(payload, reply_symbols, receivers))

    def call(self, payload: bytes, reply_symbols: int) -> "TrialCollision":
        return self.exchange(open_call(payload, reply_symbols))

    def exchange(self, request: Request) -> "TrialCollision":
        """One round or call by itself."""
        with self._turn():
            request = self._checked(request)
            self._journal.release()
            return self._hand_over(self._source.round(request))

    def rounds(
        self, payloads: Iterable[bytes | Request], reply_symbols: int = 0
    ) -> Iterator["TrialCollision"]:
        lives = self._source.rounds(map(self._checked, as_requests(payloads, reply_symbols)))
        while True:
            with self._turn():
                self._journal.release()
                if (live := next(lives, None)) is None:
                    return
                collision = self._hand_over(live)
            yield collision

    def wait(self, seconds: float) -> None:
        with self._turn():
            self._source.wait(checked_wait(seconds))

    def broadcast(self, message: bytes, patience_s: float = PATIENCE_S) -> list[str]:
        _require_codebook(self._known, "air.broadcast", "Use fewer nodes, or announcements.")
        with self._turn():
            return self.collectives.broadcast(message, patience_s)

    def sum(self, length: int, dtype: DTypeLike = float, patience_s: float = PATIENCE_S) -> Sum:
        with self._turn():
            return self.collectives.sum(length, dtype, patience_s)

    def close(self) -> None:
        """`run` has returned, and a thread that it left behind may send no more."""
        with self._lock:
            self._is_open = False

    def _turn(self) -> AbstractContextManager[object]:
        if not self._is_open:
            raise InputError("the trial is over. Wait for your threads before run returns.")
        return self._lock

    def _checked(self, request: Request) -> Request:
        names = request.receivers or ()
        for name in set(names) - self._known:
            raise InputError(
                f"'{name}' is no receiver of this trial. {suggest(name, self.receivers)}"
            )
        if len(set(names)) < len(names):
            raise InputError("a receiver is listed twice. List each once.")
        if not isinstance(request, Call):
            named = self._known if request.receivers is None else names
            _require_codebook(named, "a round", "Name fewer as its `receivers`, or use air.call.")
        self._requests += 1
        if self._requests > MAX_FRAMES:
            raise TestbedError(f"a trial may have {MAX_FRAMES:,} rounds. Run several shorter ones.")
        return request

    def _hand_over(self, live: LiveRound) -> "TrialCollision":
        self._journal.hold(live)
        return TrialCollision(live, self)


def _require_codebook(names: Sized, what: str, remedy: str) -> None:
    if len(names) > MAX_RECEIVERS:
        limit = f"{what} can have the ACKs of {MAX_RECEIVERS} receivers"
        raise InputError(f"{limit}, and not of {len(names)}. {remedy}")


class TrialCollision:
    """A view of one round. What an experiment does not ask for is not computed."""

    def __init__(self, live: LiveRound, air: TrialAir) -> None:
        self._live, self._air = live, air
        self.sequence = live.frame.sequence
        self.frame_s = live.frame_symbols / air._symbol_rate
        self.reply_s = live.answer_symbols / air._symbol_rate
        self.seconds = air._source.start_s(live) + self.frame_s
        self.noise_power = live.noise_power

    def __repr__(self) -> str:
        return f"Collision(sequence={self.sequence}, acknowledged={self.acknowledged})"

    @cached_property
    def acknowledged(self) -> list[str]:
        return self._live.named(self._verdict().acknowledged)

    @cached_property
    def uncertain(self) -> list[str]:
        return self._live.named(self._verdict().uncertain)

    @cached_property
    def gains(self) -> dict[str, complex]:
        live, acknowledged = self._live, self._verdict().acknowledged
        if not live.decoding or (gains := live.decoding.gains) is None:
            return {}
        return {live.names[i - 1]: complex(gains[i - 1]) for i in acknowledged}

    @cached_property
    def symbols(self) -> Samples:
        live = self._live
        if not (live.reply_symbols and live.reception):
            return np.zeros(0, np.complex128)
        return np.asarray(live.reception.symbols(live.decoding), np.complex128)

    @cached_property
    def antennas(self) -> Samples:
        others = self._live.other_antennas
        return np.vstack([self.symbols] if others is None else [self.symbols, others])

    @property
    def window(self) -> AckWindow | None:
        with self._air._lock:
            return self._live.window

    def reports(self) -> dict[str, Any]:
        with self._air._turn():
            self._air._source.score(self._live)
        accounts = self._live.accounts.items()
        return {name: values.unpack(account.report) for name, account in accounts if account.report}

    def record(self, /, **recorded: Any) -> None:
        with self._air._turn():
            self._air._journal.record(self._live, recorded)

    def _verdict(self) -> Verdict:
        with self._air._lock:
            return self._live.decode()
