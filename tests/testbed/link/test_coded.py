"""Coded frames: the code, the layout, and what a finder makes of them."""

from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import resample

from testbed.link import convolutional, finder, preamble
from testbed.link.coding import CODINGS, frame_symbols
from testbed.link.frame import Frame, FrameError, Receiver, pack, unpack
from tests.support import air, frames
from tests.support.labs import ROOT
from tests.support.modulator import noise, shape
from tests.support.transmitter import coded_symbols

pytestmark = pytest.mark.numpy1
coded_kinds = pytest.mark.parametrize("frame_code", ["coded", "robust"])
seeds = st.integers(0, 2**32)


def with_tail(bits):
    return np.append(bits, np.zeros(6)).astype(np.uint8)


@given(seeds)
def test_viterbi_finds_what_an_exhaustive_search_does(seed):
    words = [with_tail(np.unpackbits(np.uint8([value]))) for value in range(256)]
    sent = 2.0 * np.array([convolutional.encode(word) for word in words]) - 1
    soft = sent[seed % 256] + np.random.default_rng(seed).normal(0, 1.2, sent.shape[1])
    assert convolutional.decode(soft).tolist() == words[(sent @ soft).argmax()].tolist()


@given(seeds, st.integers(1, 700))
def test_any_four_wrong_bits_are_mended_since_the_free_distance_is_ten(seed, count):
    rng = np.random.default_rng(seed)
    bits = with_tail(rng.integers(2, size=count))
    soft = 2.0 * convolutional.encode(bits) - 1
    soft[rng.choice(len(soft), 4, replace=False)] *= -1
    assert convolutional.decode(soft).tolist() == bits.tolist()


@coded_kinds
@given(payload_bytes=st.integers(0, 300), seed=seeds)
def test_symbols_are_those_of_the_manual_and_read_back(frame_code, payload_bytes, seed):
    frame, by_the_manual = frames.make(np.random.default_rng(seed), frame_code, payload_bytes)
    coding, data = CODINGS[frame_code], pack(frame)
    assert frame_symbols(frame).tolist() == by_the_manual.tolist()
    assert coding.symbol_count(len(data)) == len(by_the_manual)
    assert unpack(coding.read(1.0 * by_the_manual, len(data)), frame_code) == frame
    with pytest.raises(FrameError, match="another version"):
        unpack(data)


@coded_kinds
def test_the_manuals_test_vector(frame_code):
    two = (Receiver(3), Receiver(9, mute=True))
    data = pack(Frame(7, 1, 2, "collision", 129, 5000, two, b"hi", frame_code=frame_code))
    symbols = coded_symbols(data, frame_code)
    signs, start = "".join("+-"[int(s < 0)] for s in symbols), len(CODINGS[frame_code].preamble)
    row = (f"`{frame_code}`", f"{len(signs):,}", signs[:16], signs[start:][:32], signs[-16:])
    manual = (
        (ROOT / "docs/reference/air-interface.md").read_text().replace("`+", "+").replace("`-", "-")
    )
    assert " | ".join(row) in manual.replace("+`", "+").replace("-`", "-")
    assert f" {data.hex(' ', -4)}\n" in manual


@pytest.mark.parametrize("block", [333, 5000, 200_000])
def test_kinds_are_told_apart_back_to_back_and_in_order(block, rng):
    names = ["robust", "plain", "coded", "plain", "robust", "coded", "coded"]
    made, symbols = zip(*(frames.make(rng, name, 9) for name in names), strict=True)
    stream = np.concatenate([np.pad(each, (0, 17)) for each in symbols])
    samples = shape(stream, 4, 200, 4 * len(stream) + 400)[0]
    heard = frames.hear((samples + noise(rng, len(samples), 0.1)).astype(np.complex64), block)
    assert tuple(each.frame for each in heard) == made


def test_a_false_long_preamble_holds_up_no_short_frame(rng):
    frame, symbols = frames.make(rng, "plain", 0)
    stream = np.concatenate([CODINGS["robust"].preamble, np.zeros(30), symbols])
    samples = shape(stream, 4, 100, 4 * len(stream) + 160)[0].astype(np.complex64)
    assert [each.frame for each in frames.hear(samples)] == [frame]


@coded_kinds
@pytest.mark.parametrize("sps", [2, 3, 5, 16])
def test_any_samples_per_symbol_near_the_limit(frame_code, sps, rng):
    frame, symbols = frames.make(rng, frame_code, 8)
    count, snr_db = sps * (len(symbols) + 200), CODINGS[frame_code].needs_db + 2
    samples = shape(symbols, sps, 77.7, count)[0] * np.exp(1.1j / sps * np.arange(count))
    samples += noise(rng, count, np.sqrt(sps) * 10 ** (-snr_db / 20))
    (heard,) = finder.FrameFinder(1e6, sps, 1e15).feed(0, samples.astype(np.complex64))
    assert heard.frame == frame


@coded_kinds
@pytest.mark.parametrize("steps", [-8, 8])
def test_end_offset_and_rate_at_60_ppm_near_the_limit(frame_code, steps, rng):
    """The end's deviation is about 0.04 sample, and the offset's under 1 Hz."""
    (frame, symbols), count = frames.make(rng, frame_code, 300), 131_072
    stretch, snr_db = (count + steps) / count, CODINGS[frame_code].needs_db + 1
    samples = resample(shape(symbols, 4, 500, count)[0], count + steps)
    samples *= np.exp(2j * np.pi * 915 * (1 / stretch - 1) * np.arange(len(samples)))
    samples += noise(rng, len(samples), 2 * 10 ** (-snr_db / 20))
    (heard,) = finder.FrameFinder(1e6, 4, 915e6).feed(0, samples.astype(np.complex64))
    assert heard.frame == frame
    end = (500 + 4 * (len(symbols) - 1)) * stretch
    assert heard.end_index + heard.end_fraction == pytest.approx(end, abs=0.15)
    assert heard.cfo_hz == pytest.approx(915e6 * (1 / stretch - 1), abs=1)
    assert heard.period_samples == pytest.approx(4 * stretch, rel=1e-8)
    assert (heard.snr_db, heard.level_db) == pytest.approx((snr_db, 0), abs=0.4)


@pytest.mark.criterion
@pytest.mark.parametrize(("frame_code", "snr_db"), [("plain", 10), ("coded", 1), ("robust", -4)])
def test_99_of_100_are_heard_at_what_each_code_needs(frame_code, snr_db, target, rng):
    assert CODINGS[frame_code].needs_db == snr_db
    lost = partial(frames.count_lost, rng)
    target.run(lambda n: {"lost": lost(n, frame_code, snr_db)}, 20, 1500, lost=("rounds", 0.01))


@pytest.mark.criterion
def test_plain_frames_through_etu_at_30_hz(target, rng):
    moving = partial(air.moving_etu, doppler_hz=30)
    lost = partial(frames.count_lost, rng, frame_code="plain", snr_db=30, channel=moving)
    target.run(lambda rounds: {"lost": lost(rounds)}, 60, 1500, lost=("rounds", 0.03))


def pulses(samples, keyed, rng, count):
    """Every 20 ms, 20 dB over the frame."""
    is_on = (np.arange(count) - rng.integers(20_000)) % 20_000 < samples
    chips = np.repeat(rng.integers(2, size=count // 32 + 1), 32)[:count]
    return 10 * is_on * (chips if keyed else noise(rng, count))


TROUBLES = {
    "tone": {"interferer": lambda rng, count: 10 * air.steady_tone(rng, count)},
    "short pulses": {"interferer": partial(pulses, 200, False)},
    "2 ms pulses": {"interferer": partial(pulses, 2000, False)},
    "keyed carrier": {"interferer": partial(pulses, 2000, True)},
    "moving echoes": {"channel": partial(air.moving_etu, doppler_hz=30)},
}


@pytest.mark.criterion
@pytest.mark.parametrize("trouble", TROUBLES)
def test_coded_frames_are_heard_at_least_as_often_as_plain_ones(trouble, target, rng):
    """A short run allows for chance."""
    rounds = target.size(12, 200)
    lost = {name: frames.count_lost(rng, rounds, name, 25, **TROUBLES[trouble]) for name in CODINGS}
    for name, count in lost.items():
        target.record(f"{name} lost", f"{count} of {rounds}")
    assert max(lost["coded"], lost["robust"]) <= lost["plain"] + target.size(2, 0)


@pytest.mark.criterion
def test_noise_gives_no_frame_and_seldom_even_a_preamble(target, rng, monkeypatch):
    """A false frame would have to pass 48 bits of CRC after its preamble."""
    found, acquire = [], preamble.acquire
    monkeypatch.setattr(preamble, "acquire", lambda *given: found.append(acquire(*given)))
    for _ in range(seconds := target.size(2, 60)):
        assert frames.hear(noise(rng, 1_000_000).astype(np.complex64), 50_000) == []
    locks = sum(each is not None for each in found)
    target.record(f"looks, and preambles, in {seconds} s", (len(found), locks))
    assert 0 < len(found) < 10 * seconds
    assert locks <= seconds / 20
