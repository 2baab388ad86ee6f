"""The `air` that an experiment is given. testbed/experiments/interface.py says what it offers."""

import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from basestation.lab.transceiver import Transceiver
from testbed.errors import InputError, TestbedError, suggest
from testbed.experiments import values
from testbed.experiments.collision import Received, SampledCollision
from testbed.experiments.interface import Request
from testbed.experiments.payload import as_requests
from testbed.models.requests import MAX_FRAMES
from testbed.rounds.live import LiveRound
from testbed.rounds.plan import Plan
from testbed.rounds.runner import Runner
from testbed.trial.journal import Journal

_BEFORE_THE_ACKS = np.arange(-12.0, -3.0)
"""The symbols on which DC is measured, for a code that the joint fit cannot read."""


class TrialAir:
    """`score` waits until a round has been scored. Threads that share this take turns."""

    def __init__(
        self,
        plan: Plan,
        runner: Runner,
        transceiver: Transceiver,
        journal: Journal,
        score: Callable[[LiveRound], None],
        symbol_rate: float,
    ) -> None:
        self.receivers = list(plan.receivers)
        self.rng = np.random.default_rng([plan.seed, 3])
        self._known = frozenset(plan.receivers)
        self._runner = runner
        self._transceiver = transceiver
        self._journal = journal
        self._score = score
        self._symbol_rate = symbol_rate
        self._requests = 0
        self._lock = threading.RLock()
        self._is_open = True

    @property
    def seconds(self) -> float:
        return self._runner.seconds

    def round(
        self, payload: bytes, reply_symbols: int = 0, receivers: Sequence[str] | None = None
    ) -> SampledCollision:
        with self._turn():
            request = self._checked(Request(payload, reply_symbols, receivers))
            self._journal.release()
            return self._hand_over(self._runner.round(request))

    def rounds(
        self, payloads: Iterable[bytes | Request], reply_symbols: int = 0
    ) -> Iterator[SampledCollision]:
        lives = self._runner.rounds(map(self._checked, as_requests(payloads, reply_symbols)))
        while True:
            with self._turn():
                self._journal.release()
                if (live := next(lives, None)) is None:
                    return
                collision = self._hand_over(live)
            yield collision

    def close(self) -> None:
        """`run` has returned, and a thread that it left behind may send no more."""
        with self._lock:
            self._is_open = False

    @contextmanager
    def _turn(self) -> Iterator[None]:
        with self._lock:
            if not self._is_open:
                raise InputError("the trial is over. Wait for your threads before run returns.")
            yield

    def _checked(self, request: Request) -> Request:
        names = request.receivers or ()
        for name in set(names) - self._known:
            raise InputError(
                f"'{name}' is no receiver of this trial. {suggest(name, self.receivers)}"
            )
        if len(set(names)) < len(names):
            raise InputError("a receiver is listed twice. List each once.")
        self._requests += 1
        if self._requests > MAX_FRAMES:
            raise TestbedError(f"a trial may have {MAX_FRAMES:,} rounds. Run several shorter ones.")
        return request

    def _hand_over(self, live: LiveRound) -> SampledCollision:
        self._journal.hold(live)
        background, dc = self._transceiver.background, _dc(live)
        if live.window:
            background.add(live.window, live.answer_symbols, dc)
        frame_s = live.frame_symbols / self._symbol_rate
        received = Received(
            sequence=live.frame.sequence,
            acknowledged=live.named(live.verdict.acknowledged),
            uncertain=live.named(live.verdict.uncertain),
            seconds=self._transceiver.seconds(live.start) + frame_s,
            frame_s=frame_s,
            reply_s=live.answer_symbols / self._symbol_rate,
            gains=_gains(live),
            noise_power=background.power,
            window=live.window,
            reply=range(live.answer_symbols - live.reply_symbols, live.answer_symbols),
            dc=dc,
        )
        return SampledCollision(received, _Books(self, live))


@dataclass(frozen=True)
class _Books:
    air: TrialAir
    live: LiveRound

    def reports(self) -> dict[str, Any]:
        with self.air._turn():
            self.air._score(self.live)
        accounts = self.live.accounts.items()
        return {name: values.unpack(account.report) for name, account in accounts if account.report}

    def record(self, recorded: dict[str, Any]) -> None:
        with self.air._turn():
            self.air._journal.record(self.live, recorded)


def _gains(live: LiveRound) -> dict[str, complex]:
    if not live.decoding or (gains := live.decoding.gains) is None:
        return {}
    return {live.names[i - 1]: complex(gains[i - 1]) for i in live.verdict.acknowledged}


def _dc(live: LiveRound) -> complex:
    if not (live.window and live.decoding):
        return 0j
    if live.decoding.dc is None:
        return complex(live.window.filtered(_BEFORE_THE_ACKS)[0].mean())
    return live.decoding.dc
