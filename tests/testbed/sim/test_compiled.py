"""The air as kernels render it, held to the air in plain NumPy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from testbed.scene import build_scene
from testbed.sim.fastest import fastest_steps
from testbed.sim.steps import FULL_SCALE, PLAIN
from testbed.sim.world import Tuning, World
from tests.support.labs import configure, sim_lab
from tests.support.modulator import noise

pytestmark = [pytest.mark.numba, pytest.mark.numpy1]
SIMS = [{"snr_db": 45, "ppm": 25}, {"environment": "campus", "doppler": 30}, {"snr_db": 70}]
SCENE = build_scene(configure(sim_lab(SIMS)))


@given(
    seed=st.integers(0, 2**32),
    start=st.integers(0, 10**7),
    count=st.integers(1, 6000),
    rate_hz=st.sampled_from([1e6, 1e6, 2.5e6]),
    offset_hz=st.floats(-2e5, 2e5),
    senders=st.sets(st.sampled_from(list(SCENE.radios))),
)
def test_converters_differ_only_by_rounding(seed, start, count, rate_hz, offset_hz, senders):
    """Or by a step of the resampler's table, which is 1 / 2048 of a sample."""
    assert fastest_steps() is not PLAIN
    tuning, heard = Tuning(rate_hz, offset_hz, offset_hz / 2, 3, -2), []
    for steps in (PLAIN, fastest_steps()):
        world, rng = World(SCENE, seed, steps), np.random.default_rng(seed)
        for name in sorted(senders):
            begins = start + int(rng.integers(300))
            world.transmit(name, tuning, begins, noise(rng, count, 0.3).astype(np.complex64), 0)
        heard.append([world.receive(name, tuning, start, count, {}) for name in SCENE.radios])
    apart = abs(np.subtract(*heard).view(np.float32)) * FULL_SCALE
    assert apart.max() <= 2
    assert apart.sum() <= 2 + 0.01 * apart.size
