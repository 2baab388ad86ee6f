"""ACKs and frames through tones, pulses, neighbours, filters and multipath."""

from functools import cache, partial

import numpy as np
import pytest

from testbed import AckWindow, JointDecoder, codebook
from testbed.config.air import AirConfig
from testbed.dsp.excision import Excision
from testbed.link.coding import frame_symbols
from testbed.link.finder import FrameFinder
from testbed.link.frame import Frame, Receiver
from testbed.link.sounding import find_delay
from testbed.radio.pluto.marker import Marker
from tests.support import air
from tests.support.judged import Judged
from tests.support.modulator import NOISE_RMS, collide, noise, shape, through

criterion = pytest.mark.criterion
QUIET_NOISE_POWER = (NOISE_RMS / 32768) ** 2 / 4
PLUTO = {"path": lambda rng: air.PLUTO_RESPONSE}
ACK_CASES = {
    "tones": ((30, 45), air.tones, {}, 0.01),
    "pulse": ((30, 45), air.pulse, {}, 0.01),
    "filters": ((24, 57), None, PLUTO, 0.01),
    "filters-even": ((27, 57), None, PLUTO | {"even": True}, 0.01),
    "etu": ((25, 50), None, {"path": air.etu_on_time}, 0.01),
    "bursts": ((30, 45), air.ism_burst, {}, 0.15),
}
UNDISTURBED = {"clean": ((22, 52), None, {}, None), "compression": ((49, 49), None, {}, None)}
BEYOND = {
    "4 tones": ((30, 45), partial(air.tones, number=4), {}, None),
    "6 tones": ((30, 45), partial(air.tones, number=6), {}, None),
    "pulse over 50 %": ((30, 45), partial(air.pulse, share=0.5), {}, None),
    "pulse over 80 %": ((30, 45), partial(air.pulse, share=0.8), {}, None),
}


def draw(book, case, rng, **known):
    eack_db, interferer, options, _ = (ACK_CASES | BEYOND | UNDISTURBED)[case]
    collision = collide(rng, book, eack_db, 0.1, **options)
    extra = interferer(rng, len(collision.samples)) if interferer else 0
    extra = air.compression(collision.samples) if case == "compression" else extra
    return collision, collision.window(extra, **known)


@cache
def judged(code, receivers, case):
    """At every setting that a test here reads."""
    book = codebook(code, receivers)
    return Judged(book, partial(draw, book, case), (1e-5, 1e-3, 0.01, 0.1))


def counts_with_known_noise(case, rounds):
    book = codebook("collision", 7)
    windows = Judged(book, partial(draw, book, case, noise_power=QUIET_NOISE_POWER), [1e-5])
    return windows.sampler(1e-5)(rounds)


@criterion
@pytest.mark.parametrize("case", ACK_CASES)
@pytest.mark.parametrize(("code", "receivers"), [("collision", 7), ("walsh", 15)])
def test_acks(code, receivers, case, target):
    sample = judged(code, receivers, case).sampler(1e-5)
    limits = {"inexact": ("rounds", ACK_CASES[case][-1]), "false": ("silent", 1e-4)}
    target.run(sample, 40, 30_000 // receivers, **limits)


@criterion
@pytest.mark.parametrize("case", ["tones", "pulse", "etu", "bursts"])
def test_each_stage_keeps_to_a_false_ack_setting_that_can_be_counted(case, target):
    sample = judged("walsh", 15, case).sampler(0.01)
    target.run(sample, 50, 600, false=("silent", 0.015))


INCOMPLETE = dict.fromkeys(["clean", "tones", "pulse", "filters", "etu"], 0.005)
INCOMPLETE |= {"bursts": 0.11, "compression": 0.015}
"""The most rounds that may have a missed or an uncertain ACK. False ACKs have their own limit."""


@criterion
@pytest.mark.parametrize("case", INCOMPLETE)
@pytest.mark.parametrize(("code", "receivers"), [("collision", 7), ("walsh", 15)])
def test_false_acks_are_at_most_twice_the_setting(code, receivers, case, target):
    """Half the receivers are silent, so either size expects 7 false ACKs or more.

    A true setting then gives over twice as many in under 1 run of 100, and one that is three times
    out does so in over 9 of 10.
    """
    rounds, setting = target.size((20, 0.1), (2500, 1e-3))
    counts = judged(code, receivers, case).sampler(setting)(rounds)
    target.record("false", f"{counts['false']} of {counts['silent']}")
    target.record("inexact", f"{counts['inexact']} of {rounds}")
    assert counts["false"] <= 2 * setting * counts["silent"]
    if target.full:  # The limits are those of its setting.
        target.at_most("missed or uncertain", counts["incomplete"], rounds, INCOMPLETE[case])


def test_compression_seldom_leaves_an_ack_missed_or_uncertain():
    """At the limit of 1.5 %, 200 rounds have 3 such, and over 8 in 1 run of 300."""
    assert judged("walsh", 15, "compression").sampler(1e-3)(200)["incomplete"] <= 8


@criterion
@pytest.mark.slow
@pytest.mark.parametrize("case", BEYOND)
def test_where_it_stops_it_still_invents_and_hides_nothing(case, target):
    counts = counts_with_known_noise(case, 300)
    totals = {"inexact": "rounds", "false": "silent", "missed": "sent", "unmarked": "sent"}
    for what, of in totals.items():
        target.record(what, f"{counts[what]} of {counts[of]}")
    assert counts["false"] == 0
    # A receiver is called silent only where its ACK would be found 99 times in 100.
    assert counts["unmarked"] <= 0.01 * counts["sent"]


@criterion
def test_an_ack_that_a_burst_hides_is_uncertain(target):
    counts = counts_with_known_noise("bursts", target.size(300, 3000))
    target.record("missed, and not marked", f"{counts['unmarked']} of {counts['missed']}")
    assert counts["unmarked"] <= counts["missed"] / 50
    assert counts["missed"] > 0


def test_a_weak_ack_under_strong_ones_is_not_blamed_on_interference(rng):
    """Each strong node has 5 degrees of jitter."""
    book = codebook("walsh", 7)
    collision = collide(rng, book, (62, 63), replied=[1, 2, 3])
    jitter = np.repeat(rng.normal(0, np.radians(5), len(collision.samples) // 4), 4)
    window = collision.window(1j * jitter * collision.samples, noise_power=QUIET_NOISE_POWER)
    verdict = JointDecoder(book).decode(window)
    assert (verdict.acknowledged, verdict.reason) == ((1, 2, 3), "near_far")


@criterion
def test_walsh_15_misses_1_percent_at_14_4_db(target, rng):
    decoder, missed, sent = JointDecoder(codebook("walsh", 15, 256)), 0, 0
    for _ in range(target.size(200, 6000)):
        collision = collide(rng, decoder.book, (14.4, 14.4), 0.05, 0.15)
        said = decoder.decode(collision.window()).acknowledged
        missed, sent = (
            missed + len(set(collision.replied) - set(said)),
            sent + len(collision.replied),
        )
    target.at_most("missed", missed, sent, 0.01)


def tone_at(low, high):
    return lambda rng, count: air.steady_tone(
        rng, count, *np.sort(rng.choice([-1, 1]) * np.array([low, high]))
    )


FRAME_CASES = {
    "tone": (25, tone_at(0, 0.16), 20, None, 0.01),
    "tone-outside": (25, tone_at(0.2, 0.49), 30, None, 0.01),
    "neighbour": (25, air.neighbour, 30, None, 0.01),
    "close-neighbour": (25, lambda rng, count: air.neighbour(rng, count, 0.365), 30, None, 0.01),
    "weak-neighbour": (25, air.neighbour, 5, None, 0.01),
    "etu": (30, None, 0, air.etu, 0.03),
}


def frame_in(rng, snr_db, interferer, level_db, path, cfo=0.023):
    """A frame within 25 ppm at 915 MHz, some way into its samples."""
    frame = Frame(1, 1, 0, "walsh", 128, 5000, tuple(map(Receiver, range(1, 8))), rng.bytes(64))
    symbols, lead = frame_symbols(frame), rng.uniform(300, 3000)
    count = 4 * len(symbols) + int(lead) + 1500
    samples = through(path(rng) if path else ([0], [1]), symbols, 4, lead, count)
    samples = samples * air.steady_tone(rng, count, -cfo, cfo)
    samples += noise(rng, count, 2 * 10 ** (-snr_db / 20)) + 0.1
    if interferer:
        samples += 10 ** (level_db / 20) * interferer(rng, count)
    return frame, samples.astype(np.complex64), lead + 4 * (len(symbols) - 1)


def hear(rng, samples):
    receiver, block = FrameFinder(1e6, 4, 915e6), int(rng.choice([500, 3000, 10_000]))
    starts = range(0, len(samples), block)
    return [heard for at in starts for heard in receiver.feed(at, samples[at : at + block])]


@criterion
@pytest.mark.numpy1
@pytest.mark.parametrize("case", FRAME_CASES)
def test_frames(case, target, rng):
    *conditions, rate = FRAME_CASES[case]
    errors = []

    def sample(count):
        before = len(errors)
        for _ in range(count):
            frame, samples, end = frame_in(rng, *conditions)
            heard = [each for each in hear(rng, samples) if each.frame == frame]
            errors.extend(each.end_index + each.end_fraction - end for each in heard)
        return {"lost": count - (len(errors) - before)}

    target.run(sample, 60, 2000, lost=("rounds", rate))
    assert case == "etu" or np.std(errors) / 4 < 0.03


@criterion
@pytest.mark.slow
@pytest.mark.parametrize("level_db", [30, 40, 50])
@pytest.mark.parametrize("case", ["tone", "neighbour"])
def test_far_above_the_frame_most_are_heard_and_none_is_misread(case, level_db, target, rng):
    heard = 0
    for _ in range(100):
        frame, samples, _ = frame_in(rng, 25, FRAME_CASES[case][1], level_db, None)
        found = [each.frame for each in hear(rng, samples)]
        assert found in ([], [frame])
        heard += len(found)
    target.record("heard of 100", heard)
    # The hardest case, a tone at 50 dB, loses 1 in 600. So 1 run in 1,000 would lose three.
    assert heard >= 98


def test_clean_air_passes_untouched_at_any_carrier_offset_that_is_tolerated(rng):
    for _ in range(100):
        _, samples, _ = frame_in(rng, rng.uniform(5, 45), None, 0, None, cfo=0.15)
        assert np.array_equal(Excision(4).feed(0, samples)[1], samples)


@pytest.mark.parametrize("case", ["tone", "tone-outside", "neighbour"])
def test_markers_and_soundings(case, rng):
    _, interferer, level_db, *_ = FRAME_CASES[case]
    symbols = codebook("walsh", 1, 256).symbols(9)
    for _ in range(10):
        marker, around = Marker(AirConfig(sample_rate=500e3), rng), noise(rng, 6000, 0.1)
        around += 10 ** (level_db / 20) * interferer(rng, 6000)
        heard = around[:1128] + np.pad(marker.samples, 64)
        assert marker.find(heard.astype(np.complex64))[0] == pytest.approx(64, abs=0.2)
        samples = around + shape(symbols, 4, 2100 + 4 * 41.3, 6000)[0]
        window = AckWindow(samples, 2100, 4)
        assert find_delay(window, symbols[0], 500) == pytest.approx(41.3, abs=0.05)
