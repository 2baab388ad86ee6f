"""Send a frame, and return its collision. Any number of rounds may be in flight."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from itertools import takewhile
from typing import Protocol

from testbed.config.lab import BASESTATION
from testbed.decoders.quality import CLIPPING
from testbed.experiments.interface import Request
from testbed.link.frame import Kind
from testbed.models.results import Fault
from testbed.rounds.lab import Transceiver
from testbed.rounds.live import LiveRound

CLIPPED_REPLIES = "the replies reached full scale. Lower rx_gain_db, or scale their symbols down."
_ALIKE = 0.8
"""Frames within this ratio of each other's length share a grid, and waste little of it."""


class Steward(Protocol):
    """Whoever keeps the receivers' timing, levels and phases right."""

    def address(self, request: Request) -> LiveRound:
        """The next round, with what its frame tells each receiver."""

    def learn(self, live: LiveRound) -> bool:
        """Take in a decoded round. Returns whether the corrections are still changing."""


class Runner:
    """Rounds are decoded in the order in which they were sent, and then given to `on_decoded`."""

    def __init__(
        self,
        transceiver: Transceiver,
        steward: Steward,
        on_decoded: Callable[[LiveRound], None],
        pipelined: bool,
        is_settling: bool,
    ) -> None:
        self._transceiver = transceiver
        self._steward = steward
        self._on_decoded = on_decoded
        self._pipelined = pipelined
        self._is_settling = is_settling
        self._unsent: deque[LiveRound] = deque()
        self.in_flight: deque[LiveRound] = deque()
        self.seconds = 0.0
        """On the radio's clock, from the trial's start to the end of the last window decoded."""
        self.on_addressed: Callable[[Request, LiveRound], None] | None = None

    def round(self, request: Request) -> LiveRound:
        """Send one round, with no other overlapping it, and return it once it is decoded."""
        self._unsent.append(live := self._address(request))
        self._finish(live, overlapping=False, is_mixed=False)
        return live

    def rounds(self, requests: Iterable[Request]) -> Iterator[LiveRound]:
        """Yield each round in order. Later requests are sent while earlier ones turn round.

        Rounds that are alike go on a grid. Once they differ, a turnaround's worth are taken ahead,
        so that each window can be put between two of them.
        """
        ours: deque[LiveRound] = deque()
        last, is_mixed = None, False
        for request in requests:
            live = self._address(request)
            is_mixed |= self._pipelined and not _are_alike(live, last or live)
            self._unsent.append(last := live)
            ours.append(live)
            while self._unsent and (not is_mixed or self._sees_far_enough()):
                self._send_next(self._pipelined, is_mixed)
            while ours and ours[0].is_received:
                yield ours.popleft()
        for live in ours:
            self._finish(live, self._pipelined, is_mixed)
            yield live

    def wait(self, samples: int, listen_until: Callable[[int], None]) -> None:
        """Hear every round that is under way, and then so many more samples."""
        while self._unsent:
            self._send_next(overlapping=False, is_mixed=False)
        self._decode(len(self.in_flight))
        listen_until(until := self._transceiver.now + samples)
        self.seconds = max(self.seconds, self._transceiver.seconds(until))

    def decode_next(self) -> None:
        """Wait for the oldest window in flight, and decode it."""
        transceiver, live = self._transceiver, self.in_flight[0]
        reception = live.reception = transceiver.receive(live)
        if reception and live.decoder and not reception.is_blank:
            live.decode()
            self._is_settling = self._steward.learn(live)
        live.faults = transceiver.take_faults()
        if reception and reception.has_clipped_symbols:
            live.faults.append(Fault(radio=BASESTATION, kind=CLIPPING, detail=CLIPPED_REPLIES))
        live.is_received = True
        self.seconds = max(self.seconds, transceiver.seconds(live.capture.stop))
        self._on_decoded(self.in_flight.popleft())

    def _address(self, request: Request) -> LiveRound:
        live = self._steward.address(request)
        if self.on_addressed:
            self.on_addressed(request, live)
        return live

    def _sees_far_enough(self) -> bool:
        following = sum(live.frame_symbols for live in self._unsent) - self._unsent[0].frame_symbols
        return following >= self._transceiver.scheduler.stated_turnaround_symbols

    def _finish(self, live: LiveRound, overlapping: bool, is_mixed: bool) -> None:
        while self._unsent:
            self._send_next(overlapping, is_mixed)
        while not live.is_received:
            self._decode(1)

    def _send_next(self, overlapping: bool, is_mixed: bool) -> None:
        transceiver, scheduler, live = (
            self._transceiver,
            self._transceiver.scheduler,
            self._unsent[0],
        )
        for briefing in live.briefings:
            transceiver.send(LiveRound(briefing))
        if live.needs_quiet:
            transceiver.wait(scheduler.clear_from)
        if is_mixed:
            frames = [each.frame_symbols for each in self._unsent]
            scheduler.weave(frames, live.answer_symbols, transceiver.earliest())
        else:
            scheduler.expect(live.frame_symbols, live.answer_symbols, overlapping)
        self.in_flight.append(transceiver.send(live))
        self._unsent.popleft()
        # Frames sent ahead would carry stale corrections while those are changing.
        if not overlapping or (self._is_settling and live.decoder):
            self._decode(len(self.in_flight))
        self._decode_between_frames()

    def _decode_between_frames(self) -> None:
        """Decode the windows that are over, unless the next frame would miss its place.

        A board's time goes on meanwhile. A host that took every window after one stall would miss
        places, find more windows waiting, and miss more.
        """
        transceiver, began = self._transceiver, self._transceiver.seconds()
        for _ in range(len(list(takewhile(transceiver.is_over, self.in_flight)))):
            self._decode(1)
            has_time_passed = transceiver.seconds() > began
            if has_time_passed and transceiver.earliest() > transceiver.scheduler.last_start:
                return

    def _decode(self, count: int) -> None:
        for _ in range(count):
            self._transceiver.check()
            self.decode_next()


def _are_alike(one: LiveRound, other: LiveRound) -> bool:
    shorter, longer = sorted((one.frame_symbols, other.frame_symbols))
    # A repair for many receivers lists many chunks. A grid would lose a place whenever one set a
    # new record, and then stay that wide. Other ranges keep their grid: off it, frames are made a
    # turnaround ahead, and power control settles more slowly.
    least = 1 if one.frame.kind == Kind.FILE and one.frame.standing else _ALIKE
    return one.answer_symbols == other.answer_symbols > 0 and shorter >= least * longer
