"""Take down a transcript while a trial runs. The journal writes it beside the windows."""

import re
from collections import deque
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from testbed.codes import Codebook
from testbed.codes.named import CODES
from testbed.control.messages import Account, Action
from testbed.experiments.interface import Request
from testbed.models.results import Trial
from testbed.rounds.lab import Lab
from testbed.rounds.live import LiveRound
from testbed.rounds.plan import Plan
from testbed.trial import generators
from testbed.trial.source import Source
from testbed.trial.transcript import Asked, Book, Head, Heard, Line, Moment, Step

_SOURCE_LINE = re.compile(r"^ {4}.*\n", re.MULTILINE)
"""As a traceback quotes it."""


class Scribe:
    """A `Source` that notes what another one gives."""

    def __init__(self, source: Source, lab: Lab, plan: Plan, trial: Trial) -> None:
        self._source = source
        self.score, self.start_s = source.score, source.start_s
        self.trial_id, air = trial.id, lab.config.air
        # A recording is passed on to others, who need not learn the names of hosts and users.
        shown = trial.model_copy(update={"lab": {"air": trial.lab["air"]}, "user": None})
        self._lines: deque[Line] = deque([Head(trial=shown, air=air, abilities=lab.abilities)])
        self._book_sizes: set[int] = set()
        self._add_book(plan.book)
        self._shares_generators = plan.request.fast
        self._states: dict[generators.Name, generators.Twister] = {}

    @property
    def seconds(self) -> float:
        return self._source.seconds

    def round(self, request: Request) -> LiveRound:
        self.leave()
        return self._given(self._source.round(request), ahead=0)

    def rounds(self, requests: Iterable[Request]) -> Iterator[LiveRound]:
        pending, taken = iter(requests), 0

        def take() -> Request | None:
            nonlocal taken
            taken += 1
            self.resume("next")
            request = next(pending, None)
            self.leave()
            return request

        self.leave()
        for given, live in enumerate(self._source.rounds(iter(take, None)), 1):
            yield self._given(live, ahead=taken - given)
            self.leave()

    def wait(self, seconds: float) -> None:
        self.leave()
        self._source.wait(seconds)
        self.resume("waited", length_s=seconds)

    def stand_still(self) -> float:
        self.leave()
        stood_s = self._source.stand_still()
        self.resume("stood", length_s=stood_s)
        return stood_s

    def leave(self) -> None:
        """The basestation's side of the experiment pauses here, and the nodes' may run."""
        if self._shares_generators:
            self._states = generators.states()

    def resume(self, moment: Moment, **facts: Any) -> None:
        """The basestation's side goes on here."""
        before = self._states
        self.leave()
        moved = {name: state for name, state in self._states.items() if state != before.get(name)}
        step = Step(moment=moment, seconds=self.seconds, generators=moved or None, **facts)
        self._lines.append(step)

    def add_request(self, request: Request, live: LiveRound) -> None:
        """It has become that round."""
        payload, count = request.payload, request.reply_symbols
        self._lines.append(Asked(payload=payload, reply_symbols=count, receivers=live.names))
        if live.decoder:
            self._add_book(live.decoder.book)

    def heard(self, live: LiveRound) -> Heard:
        """The line of a scored round."""
        live.decode()
        outline, decoding, reception = live.outline(), live.decoding, live.reception
        actions = dict(zip(outline.asked, outline.actions, strict=True))
        gains = symbols = acks_end = b""
        if decoding and decoding.gains is not None:
            gains = np.asarray(decoding.gains, "<c16").tobytes()
        if reception and live.reply_symbols:
            received = reception.symbols(decoding)
            symbols = received.astype(received.dtype.newbyteorder("<")).tobytes()
        if reception and live.reply_symbols and live.decoder:
            acks = reception.acks.samples
            if len(others := np.flatnonzero(acks != reception.window.samples[: len(acks)])):
                acks_end = acks[others[0] :].astype("<c8").tobytes()
        measured = decoding.links.measurements if decoding else {}
        rows = live.other_antennas
        return Heard(
            sequence=live.frame.sequence,
            start_s=self.start_s(live),
            frame_symbols=live.frame_symbols,
            addressing=live.addressing,
            turnaround_symbols=live.frame.turnaround_symbols,
            muted=sorted(live.muted),
            accounts={name: _kept(each, actions[name]) for name, each in live.accounts.items()},
            unlisted=live.unlisted or None,
            faults=live.faults,
            mistimed=outline.mistimed,
            acknowledged=outline.acknowledged,
            decoder_said=outline.decoder_said,
            uncertain=outline.uncertain,
            reason=outline.reason,
            measurements={i: measured[i] for i in outline.acknowledged if measured},
            gains=gains,
            symbols=symbols,
            other_antennas=None if rows is None else [row.astype("<c8").tobytes() for row in rows],
            acks_end=acks_end,
        )

    def text_up_to(self, last: Line) -> bytes:
        """The lines since the previous call, and then that one."""
        lines = [*self._lines, last]
        self._lines.clear()
        return "".join(line.model_dump_json(exclude_none=True) + "\n" for line in lines).encode()

    def stop(self) -> None:
        """The recording has ended, although the trial may go on."""
        self._lines, self._shares_generators = deque(maxlen=0), False

    def _given(self, live: LiveRound, ahead: int) -> LiveRound:
        sequence = live.frame.sequence
        self.resume("given", sequence=sequence, noise_power=live.noise_power, ahead=ahead)
        return live

    def _add_book(self, book: Codebook) -> None:
        if book.receivers not in self._book_sizes:
            self._book_sizes.add(book.receivers)
            words = [(row + ord("0")).astype(np.uint8).tobytes().decode() for row in book.codewords]
            layout = CODES.find(book.code).layout
            self._lines.append(
                Book(code=book.code, codewords=words, layout=layout, ack_symbols=book.ack_symbols)
            )


def _kept(account: Account, action: Action) -> Account:
    """With the `action` that the round was scored by, and with none of the user's code."""
    error = account.error and _SOURCE_LINE.sub("", account.error)
    return account.model_copy(update={"action": action, "error": error})
