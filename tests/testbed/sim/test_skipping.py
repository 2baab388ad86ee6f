"""A node that is given only the broadcasts, against one that is given every sample."""

import numpy as np
import pytest

from testbed.dsp.pulse import modulate
from testbed.link.coding import frame_symbols
from testbed.link.finder import FrameFinder
from testbed.link.frame import Frame, Receiver
from testbed.scene import build_scene
from testbed.sim.medium import Medium
from testbed.sim.steps import FULL_SCALE
from tests.support.labs import configure, sim_lab

BLOCK = 10_000


def listen(lab, frames, skips, seed=1, payload_bytes=16):
    """The blocks of n1, while the basestation sends frames and n2 loud bursts, some across them."""
    air, rng = Medium(build_scene(configure(lab)), seed), np.random.default_rng(seed)
    station, node, other = (air.attach(name) for name in ("basestation", "n1", "n2"))
    blocks, at = [], 6000
    for sequence in range(frames):
        frame = Frame(1, 1, sequence, "walsh", 128, 5000, (Receiver(1),), rng.bytes(payload_bytes))
        burst = 0.5 * modulate(frame_symbols(frame), 4)
        station.transmit(station.position + at, burst)
        ack = 0.5 * modulate(rng.choice([-1, 1], 128), 4)
        other.transmit(other.position + at + int(rng.integers(1000, 9000)), ack)
        at += len(burst) + int(rng.choice([100, 3000, 20_000, 70_000], p=[0.4, 0.4, 0.15, 0.05]))
    stop = node.position + at
    for port in (station, other):
        port.request(at + 10 * BLOCK)
    while node.position < stop:
        node.request(BLOCK)
        blocks += node.take_broadcasts() if skips else [node.take()]
    return blocks


def frames_in(blocks):
    finder = FrameFinder(1e6, 4, 915e6)
    heard = [each for block in blocks for each in finder.feed(block.start, block.samples)]
    return {each.frame.sequence: each for each in heard}


def count_differing(some, others, samples_apart):
    """Frames that only one of them heard, or whose ends they put further apart than that."""
    pairs = [(some[n], others[n]) for n in some.keys() & others.keys()]
    apart = [a.end_index - b.end_index + a.end_fraction - b.end_fraction for a, b in pairs]
    return len(some.keys() ^ others.keys()) + sum(abs(each) >= samples_apart for each in apart)


@pytest.mark.criterion
@pytest.mark.parametrize(
    "path",
    [{"snr_db": 8.5}, {"snr_db": 58, "frame_loss": 0.3}, {"environment": "campus"}],
    ids=["weak", "loud", "campus"],
)
def test_it_gets_the_same_samples_and_hears_the_same_frames(path, target):
    lab, frames, seeds = sim_lab([path, {}]), 30, range(target.size(1, 30))
    heard = 0
    for seed in seeds:
        whole, parts = (listen(lab, frames, skips, seed) for skips in (False, True))
        first, stream = whole[0].start, np.concatenate([block.samples for block in whole])
        told = first
        for block in parts:
            assert block.start - block.skipped == told
            told, same = block.stop, stream[block.start - first : block.stop - first]
            # Phases are interpolated between each read's ends, which can tip a rounding.
            assert abs(block.samples - same).max(initial=0) < 1.5 / FULL_SCALE
        assert sum(len(block.samples) for block in parts) < 0.6 * len(stream)

        dense = frames_in(whole)
        assert count_differing(dense, frames_in(parts), 0.05) == 0
        heard += len(dense)
    target.record("heard", f"{heard} of {frames * len(seeds)}")
    assert heard > 0.3 * frames * len(seeds)


@pytest.mark.parametrize("payload_bytes", [700, 4096])
def test_a_long_frame_comes_in_one_piece_with_the_same_samples(payload_bytes):
    """The drift is fast enough to show if the phase were drawn straight across a read."""
    lab = sim_lab([{"snr_db": 58, "drift_ppm_per_second": 0.1}, {}])
    whole, parts = (listen(lab, 4, skips, 1, payload_bytes) for skips in (False, True))
    first, stream = whole[0].start, np.concatenate([block.samples for block in whole])
    for block in parts:
        same = stream[block.start - first : block.stop - first]
        assert abs(block.samples - same).max(initial=0) < 1.5 / FULL_SCALE
    assert next(len(block.samples) for block in parts if len(block.samples)) > 32 * payload_bytes
    assert frames_in(parts).keys() == {0, 1, 2, 3}


def test_nothing_is_skipped_where_a_stranger_can_be_heard():
    lab = sim_lab(2, sim={"interference": [{"kind": "bursts", "period": 1}]})
    blocks = listen(lab, 3, skips=True)
    assert {(block.skipped, len(block.samples)) for block in blocks} == {(0, BLOCK)}
