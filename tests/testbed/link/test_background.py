"""The power of all that is in a reply's symbols besides the nodes."""

import numpy as np
import pytest

from testbed.dsp.pulse import modulate
from testbed.link.background import Background
from testbed.link.window import AckWindow

PER_SYMBOL, SENT = 4, 128


def air(rng, symbols, tone=0.0):
    """Noise with a power of 1 in a symbol, a tone of that power within the band, and DC."""
    count = symbols * PER_SYMBOL
    noise = rng.normal(size=(count, 2)) @ [1, 1j] * np.sqrt(PER_SYMBOL / 2)
    cycles = rng.random() + 0.04 * np.arange(count)
    return (noise + np.sqrt(tone) * np.exp(2j * np.pi * cycles) + 3).astype(np.complex64)


def window(rng, tone):
    """With replies 35 dB over the noise."""
    samples, sent = air(rng, SENT + 32, tone), modulate(56 * rng.choice([-1, 1], SENT), PER_SYMBOL)
    samples[32 : 32 + len(sent)] += sent
    return AckWindow(samples, 16 * PER_SYMBOL, PER_SYMBOL)


@pytest.mark.parametrize("tone", [0, 10])
def test_it_has_no_bias(tone, rng):
    """The mean of 40 scatters by 0.25 %."""
    powers = [Background(air(rng, 4096, tone), PER_SYMBOL).power for _ in range(40)]
    assert np.mean(powers) == pytest.approx(1 + tone, rel=0.01)


def test_it_follows_the_air_and_takes_in_nothing_of_the_replies(rng):
    background = Background(air(rng, 4096, tone=10), PER_SYMBOL)
    for _ in range(2500):
        background.add(window(rng, tone=0), SENT, dc=3)
    assert background.power == pytest.approx(1, rel=0.06)
