"""The baselines' bits, through noise and an unknown carrier."""

import numpy as np
import pytest

from testbed.experiments import bitmaps
from tests.support.modulator import noise


@pytest.mark.parametrize("snr_db", [12, 6, 1.1, -4, -12])
def test_the_copies_that_an_snr_asks_for_carry_a_bitmap(snr_db, rng):
    """At a loss of 1 in 100, 3 or more of 25 are lost in one run of 500."""
    gain = 10 ** (snr_db / 20) * np.exp(2j)
    copies, read = bitmaps.next_copies(0, True, gain, 1.0), 0
    for _ in range(25):
        bits = (rng.random(64) < 0.5).tolist()
        sent = bitmaps.to_symbols(bits, copies)
        assert len(sent) == bitmaps.symbol_count(64, copies)
        # A coded reply need not keep the phase of its ACK.
        cycles = np.linspace(*rng.uniform(-0.4, 0.4, 2), len(sent)) * bool(copies)
        received = gain * sent * np.exp(2j * np.pi * cycles) + noise(rng, len(sent))
        read += bitmaps.to_bits(received, copies, gain) == bits
    assert read >= 23


@pytest.mark.parametrize("copies", [0, 2])
def test_noise_and_silence_are_no_bitmap(copies, rng):
    count = bitmaps.symbol_count(64, copies)
    for received in (noise(rng, count), np.zeros(count, complex)):
        assert bitmaps.to_bits(received, copies, 1.0) is None


def test_failures_on_a_good_link_add_a_bounded_protection_that_successes_take_off():
    copies = [0]
    for was_read in [True] + [False] * 4 + [True] * 3:
        copies.append(bitmaps.next_copies(copies[-1], was_read, 10.0, 1.0))
    assert copies == [0, 0, 1, 2, 4, 4, 2, 1, 0]
