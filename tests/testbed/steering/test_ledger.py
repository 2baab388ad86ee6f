"""The ledger against nodes that lose its frames."""

import math

import numpy as np
import pytest

from testbed.link.frame import MAX_CORRECTIONS, Frame, Receiver, as_heard
from testbed.link.memory import Memory
from testbed.steering.ledger import CHANGED, IN_TURN, Ledger

pytestmark = pytest.mark.numpy1


class Crowd:
    """A ledger, and the memories of the nodes that hear its frames."""

    def __init__(self, count, loss=0.0):
        self.rng, self.loss = np.random.default_rng(1), loss
        self.ledger, self.briefings = Ledger(mark=7), []
        self.memories = {address: Memory(address) for address in range(1, count + 1)}
        self.wanted = {address: Receiver(address, level_db=-1) for address in self.memories}

    def hear(self, frame):
        heard = (a for a in self.memories if self.rng.random() >= self.loss)
        return {address: self.memories[address].take(frame) for address in heard}

    def round(self):
        """The frame, and what each node that answers it applies."""
        ledger = self.ledger
        ledger.want(self.wanted.values())
        for standing in ledger.backlog():
            self.briefings.append(standing)
            self.hear(Frame(1, 1, 0, "walsh", 0, 0, (), standing=standing))
        ledger.record(standing := ledger.next())
        believed = tuple(ledger.sent[address] for address in self.memories)
        frame = Frame(1, 1, 0, "walsh", 128, 0, believed, standing=standing)
        return frame, {address: told for address, told in self.hear(frame).items() if told}


def test_frames_stay_short_and_few_nodes_miss_a_change_although_a_third_are_lost():
    """A change is missed 1 time in 81, for at most a turn of 15 frames. One comes in about 60."""
    crowd, stale, acks = Crowd(60, loss=1 / 3), 0, 0
    for number in range(400):
        for address in crowd.rng.choice(60, 30 if number % 50 == 0 else 1) + 1:
            crowd.wanted[address] = Receiver(int(address), level_db=int(crowd.rng.integers(-9, 0)))
        frame, applied = crowd.round()
        assert len(frame.standing.entries) <= IN_TURN + CHANGED
        assert frame.receivers == tuple(crowd.wanted.values())
        stale += sum(told != crowd.wanted[address] for address, told in applied.items())
        acks += len(applied)
    assert acks > 0.64 * 60 * 400
    assert stale < 0.01 * acks
    assert 0 < max(len(each.entries) for each in crowd.briefings) <= MAX_CORRECTIONS


@pytest.mark.parametrize("count", [3, 17, 255])
def test_a_node_that_restarts_has_its_corrections_within_its_turn(count):
    crowd = Crowd(count)
    for _ in range(7):
        crowd.round()
    crowd.memories = {address: Memory(address) for address in crowd.memories}
    answers = [crowd.round()[1] for _ in range(math.ceil(count / IN_TURN))]
    assert len(answers[0]) == min(count, IN_TURN)
    assert answers[-1] == crowd.wanted


def test_jitter_is_not_sent_but_a_drift_is_once_it_has_added_up():
    crowd, extra = Crowd(100), 0
    for number in range(101):
        advance = 1 + number / 1000 + crowd.rng.uniform(-0.002, 0.002)
        crowd.wanted[50] = Receiver(50, advance_symbols=advance)
        frame, applied = crowd.round()
        extra += len(frame.standing.entries) - IN_TURN
        assert applied[50].advance_symbols == pytest.approx(advance, abs=1 / 64)
    assert 3 <= extra <= 7


def test_a_phase_that_wraps_round_is_no_large_change():
    crowd = Crowd(100)
    for cycles in (0.001, 0.999, 0.002):
        crowd.wanted[50] = Receiver(50, phase_cycles=cycles)
        frame, applied = crowd.round()
        assert len(frame.standing.entries) == IN_TURN
        assert applied[50] == as_heard(Receiver(50))


def test_frames_carry_nothing_while_nobody_needs_a_correction():
    crowd = Crowd(100)
    crowd.wanted = {address: Receiver(address) for address in crowd.wanted}
    frame, applied = crowd.round()
    assert (frame.standing.entries, crowd.briefings, applied) == ((), [], crowd.wanted)
