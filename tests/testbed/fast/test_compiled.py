"""The mixer's kernels, held to the mixer in plain NumPy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from testbed.fast.carriers import KNOT_SYMBOLS
from testbed.fast.fastest import fastest_mixer
from testbed.fast.mixing import DELAY_STEPS, TERMS, Burst, Mixer, pulse_taps
from tests.support.modulator import noise

pytestmark = [pytest.mark.numba, pytest.mark.numpy1]
SEEDS = st.integers(0, 2**32)


def both():
    assert type(fastest_mixer()) is not Mixer
    return Mixer(), fastest_mixer()


def gaussian(rng, rows, columns):
    return noise(rng, rows * columns, 1.0).astype(np.complex64).reshape(rows, columns)


@given(
    seed=SEEDS,
    nodes=st.integers(1, 5),
    count=st.integers(1, 3000),
    first=st.integers(0, 200),
    first_knot=st.sampled_from([0, 1 / KNOT_SYMBOLS, 0.37, 1 - 1e-12, 2]),
    limit=st.sampled_from([0.5, 2.0, 100.0]),
    is_slotted=st.booleans(),
)
def test_mixes_agree_to_a_thousandth(seed, nodes, count, first, first_knot, limit, is_slotted):
    """Carriers have turned a million times, and the lowest limit cuts most symbols."""
    rng = np.random.default_rng(seed)
    symbols = gaussian(rng, nodes, count)
    if is_slotted:
        symbols *= np.repeat(rng.random((nodes, 30)) < 0.3, 100, axis=1)[:, :count]
    carriers = 1e6 * rng.random((6, 1)) + rng.normal(6, 0.1, (6, 60)).cumsum(axis=1)
    jitter, common = rng.standard_normal((2, 4000), np.float32)
    bursts = [
        Burst(node, *rng.random(2), *rng.uniform(-0.12, 0.12, 3), 0.01, rng.integers(500), limit)
        for node in rng.permutation(6)[:nodes]
    ]
    arguments = symbols, np.array(bursts), first, carriers, float(first_knot), jitter, common / 100
    plain, compiled = (mixer.mix(*arguments) for mixer in both())
    assert (compiled.shape, compiled.dtype) == (plain.shape, plain.dtype)
    assert np.all(abs(compiled - plain).max(axis=0) <= 1e-3 * abs(plain).max(axis=0))


@given(
    seed=SEEDS,
    length=st.integers(1, 300),
    first=st.integers(-350, 450),
    count=st.integers(1, 400),
    step=st.integers(0, DELAY_STEPS - 1),
    per_symbol=st.sampled_from([1, 2, 4, 5]),
)
def test_shapes_differ_only_by_rounding(seed, length, first, count, step, per_symbol):
    """The streams may lie partly or wholly outside the samples."""
    streams = gaussian(np.random.default_rng(seed), length, TERMS)
    taps = pulse_taps(step, 0.02, per_symbol)
    plain, compiled = (mixer.shape(streams, taps, first, count) for mixer in both())
    assert len(plain) == count * per_symbol
    np.testing.assert_allclose(compiled, plain, atol=1e-4)


@given(seed=SEEDS, count=st.integers(1, 3000), size=st.sampled_from([1e-6, 1, 1e6]))
def test_crests_differ_only_by_rounding(seed, count, size):
    symbols = gaussian(np.random.default_rng(seed), 3, count) * np.float32(size)
    symbols[1], symbols[2, ::2] = 0, 0
    plain, compiled = (mixer.crests(symbols) for mixer in both())
    assert (plain[0] > 0, plain[1]) == (True, 0)
    np.testing.assert_allclose(compiled, plain, rtol=1e-5)
