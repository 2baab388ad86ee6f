"""The twin's estimators, on replies that are made here from the definitions."""

from dataclasses import replace

import numpy as np
import pytest

from basestation.doctor.twin.figures import Estimate, Sighting, link_figures, random_walk
from basestation.doctor.twin.listen import Measured, grid_of
from basestation.doctor.twin.reply import fit_reply
from basestation.doctor.twin.split import split
from testbed.config.air import AirConfig
from testbed.dsp.pulse import ROLLOFF, raised_cosine
from testbed.experiments.probe import CYCLE_SYMBOLS, CYCLES, REPLY_SYMBOLS, known_symbols

RATE, REPLIES = 125e3, 20
AIR = AirConfig(sample_rate=4 * RATE, turnaround=0.1)


def figures(rng, snr_db=25, jitter_deg=0, leak=0, walk=0, timing=0, frame_snr_db=15):
    """Of a node 3.2 symbols late, at 9 kHz and 5 Hz/s, that is told to send 6 dB down."""
    sent, times_s, sightings = known_symbols(2), np.arange(REPLY_SYMBOLS) / RATE, []
    for at_s in 0.2 * np.arange(REPLIES):
        taps = raised_cosine(np.arange(-8, 9) - 0.2 - rng.normal(0, timing), ROLLOFF)
        symbols = np.convolve(np.convolve(sent, [leak, 1, leak], "same"), taps, "same")
        cycles = rng.normal(0, np.sqrt(walk / RATE), REPLY_SYMBOLS).cumsum() + 30 * times_s
        cycles += rng.normal(0, jitter_deg / 360, REPLY_SYMBOLS) + rng.random()
        noise = rng.normal(size=(REPLY_SYMBOLS, 2)) @ [1, 1j] * 10 ** ((6 - snr_db) / 20) / 2**0.5
        received = symbols * np.exp(2j * np.pi * cycles) + 2 * known_symbols(1) + noise + 0.3
        fitted = fit_reply(0.01 * received, sent)
        sightings.append(Sighting(fitted, at_s, -6, 3.0, 500, frame_snr_db, 9030 + 5 * at_s))
    return link_figures(sightings, RATE)


def test_each_impairment_is_told_from_the_others(rng):
    """The walk's tolerance is three standard errors. The others are far surer."""
    link = figures(rng, jitter_deg=4, leak=0.05, walk=0.05, timing=0.03)
    assert link.snr_db == pytest.approx(25, abs=0.2)
    assert np.degrees(link.jitter.value**0.5) == pytest.approx(4, rel=0.05)
    assert link.filtering.value == pytest.approx(2 * 0.05**2, rel=0.15)
    assert link.walk.value == pytest.approx(0.05, rel=0.4)
    assert link.delay_s * RATE == pytest.approx(3.2, abs=0.03)
    assert link.timing_spread_s * RATE == pytest.approx(0.03, rel=0.5)
    assert link.cfo_hz == pytest.approx(9000 + 5 * 1.9, abs=1)
    assert link.drift_hz_per_s == pytest.approx(5, abs=0.7)
    distortion = np.radians(4) ** 2 + 2 * 0.05**2
    assert link.downlink_snr_db == pytest.approx(-10 * np.log10(10**-1.5 - distortion), abs=0.3)


def test_noise_is_taken_for_nothing_else(rng):
    link = figures(rng, snr_db=12)
    assert link.snr_db == pytest.approx(12, abs=0.2)
    assert all(abs(e.value) < 3.5 * e.error for e in (link.jitter, link.filtering, link.walk))
    assert link.timing_spread_s == 0


def test_frames_that_show_only_distortion_are_taken_to_be_as_good_as_replies(rng):
    link = figures(rng, snr_db=40, jitter_deg=6, frame_snr_db=19.6)
    assert not link.is_downlink_resolved
    assert link.downlink_snr_db == link.snr_db


def test_a_walk_is_found_under_noise_and_drift_without_bias(rng):
    """Two thousand replies tell it to 2.5 %."""
    step_s = CYCLE_SYMBOLS / RATE
    phases = rng.normal(0, np.sqrt(1e-3 * step_s), (2000, CYCLES)).cumsum(axis=1)
    phases += rng.normal(0, 3e-3, phases.shape) + 20 * (step_s * np.arange(CYCLES)) ** 2
    assert random_walk(list(phases), RATE).value == pytest.approx(1e-3, rel=0.08)


@pytest.mark.parametrize("unsteady", ["basestation", "a"])
def test_the_unsteady_oscillator_is_told_from_the_steady_ones(unsteady, rng):
    allan = dict.fromkeys(("basestation", "a", "b"), 1e-10) | {unsteady: 1e-9}

    def walk(*pair):
        value = sum(allan[radio] ** 2 for radio in pair) * 0.02 * AIR.frequency**2
        return Estimate(value, value / 10)

    link = figures(rng)
    links = {name: replace(link, walk=walk("basestation", name)) for name in "ab"}
    sims = split(Measured(links, {("a", "b"): walk("a", "b")}, [0.113], [0.15], 8000), AIR).sims
    assert sims[unsteady]["allan_deviation"] == pytest.approx(1e-9, rel=0.01)
    assert sims["b"]["allan_deviation"] == pytest.approx(1e-10, rel=0.01)
    pace = [sims["basestation"][key] for key in ("max_block", "frame_lead", "report_delay")]
    assert pace == pytest.approx([0.016, 0.1, 0.032])


def test_one_frame_off_the_grid_does_not_hide_it():
    starts = (8000 * np.cumsum([9, 10, 12, 9, 11, 14, 10, 13, 9, 12, 11])).tolist()
    starts[4] += 123
    assert (grid_of(starts, 1000), grid_of([n**5 for n in range(11)], 1000)) == (8000, 1)
