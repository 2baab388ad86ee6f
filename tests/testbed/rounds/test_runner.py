"""The runner on a basestation whose clock goes on while it decodes."""

from types import SimpleNamespace

import numpy as np

from testbed.config.air import AirConfig
from testbed.link.frame import Frame
from testbed.rounds.live import LiveRound, Span
from testbed.rounds.runner import Runner
from testbed.rounds.scheduler import Scheduler

AIR = AirConfig(sample_rate=500e3, turnaround=0.04)
LEAD, HORIZON = AIR.samples(0.11), AIR.samples(0.06)


class Board:
    """It takes a frame from LEAD to LEAD + HORIZON ahead of its time."""

    def __init__(self):
        self.scheduler, self.now, self.starts = Scheduler(AIR, AIR.turnaround), 0, []
        self.check = self.take_faults = list

    def seconds(self, index=None):
        return (self.now if index is None else index) / AIR.sample_rate

    def earliest(self):
        return self.now + LEAD

    def send(self, live):
        footprint = self.scheduler.footprint(live.frame_symbols, live.answer_symbols)
        live.start = self.scheduler.next_start(footprint, self.earliest())
        self.now = max(self.now, live.start - LEAD - HORIZON)
        self.scheduler.book(live.start, footprint)
        live.capture = Span(live.start, live.start + footprint.window[1])
        self.starts.append(live.start)
        return live

    def is_over(self, live):
        return self.now >= live.capture.stop

    def receive(self, live):
        self.now = max(self.now, live.capture.stop)


def test_a_stall_that_the_queued_frames_cover_leaves_no_hole_in_the_air():
    """Each window takes three quarters of a round, and every fiftieth 50 ms."""

    def decode(live):
        board.now += AIR.samples(0.05 if live.frame.sequence % 50 == 49 else 0.007)

    def address(sequence):
        return LiveRound(Frame(1, 1, sequence, "walsh", 128, 0, (), bytes(70)))

    board = Board()
    runner = Runner(board, SimpleNamespace(address=address), decode, True, False)
    assert len(list(runner.rounds(range(1000)))) == 1000
    assert set(np.diff(board.starts)) == {board.scheduler.grid}
