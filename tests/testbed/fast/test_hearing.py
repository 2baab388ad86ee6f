"""The model of who hears a frame, held to the receiver that nodes really have."""

import numpy as np
import pytest
from scipy.optimize import brentq

from testbed.fast.hearing import chance_of_hearing
from testbed.link.coding import CODINGS
from testbed.link.frame import pack
from tests.support import frames
from tests.support.marks import slow


@pytest.mark.criterion
@pytest.mark.parametrize("payload_bytes", [0, *slow(512)])
@pytest.mark.parametrize("frame_code", ["plain", *slow("coded", "robust")])
def test_the_receiver_hears_half_within_half_a_db_of_the_model(
    frame_code, payload_bytes, target, rng
):
    size, count = len(pack(frames.make(rng, frame_code, payload_bytes)[0])), target.size(30, 100)
    half_db = brentq(lambda db: chance_of_hearing(CODINGS[frame_code], size, db) - 0.5, -15, 15)

    def is_heard(snr_db):
        frame, symbols = frames.make(rng, frame_code, payload_bytes)
        waveform = frames.still(rng, symbols, 500.3, 4 * len(symbols) + 2000)
        return [h.frame for h in frames.hear(frames.received(rng, waveform, snr_db))] == [frame]

    below, above = (np.sum([is_heard(half_db + db) for _ in range(count)]) for db in (-0.5, 0.5))
    target.record(f"heard of {count}, either side of {half_db:.1f} dB", f"{below} and {above}")
    assert below < count / 2 < above
