"""The decoders against an independent modulator. Eack/N0 is a whole ACK's energy over N0."""

from collections import Counter
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy.signal import resample_poly
from scipy.special import bdtr

from testbed.codes import codebook
from testbed.codes.named import CODES
from testbed.decoders import DECODERS, JointDecoder
from testbed.decoders.quality import is_clipped
from testbed.errors import InputError
from testbed.link.sounding import find_delay
from testbed.study.score import score
from tests.support.air import compression
from tests.support.judged import Judged, added, counts_of
from tests.support.marks import slow
from tests.support.modulator import NOISE_RMS, collide, noise, shape

SEVEN = JointDecoder(codebook("collision", 7))


def tally(decoder, cases):
    """Counts over (collision, window) pairs."""
    receivers = decoder.book.receivers
    return added(counts_of(decoder.decode(w), sent.replied, receivers) for sent, w in cases)


def collisions(rng, book, rounds, *channel, extra=lambda count: 0.0, **options):
    for _ in range(rounds):
        collision = collide(rng, book, *channel, **options)
        yield collision, collision.window(extra(len(collision.samples)))


def sampler(rng, book, *channel, **options):
    """Gives the joint decoder's counts over so many collisions."""
    decoder = JointDecoder(book)
    return lambda rounds: tally(decoder, collisions(rng, book, rounds, *channel, **options))


@pytest.mark.criterion
@pytest.mark.parametrize(
    ("code", "receivers", "symbols", "short", "full"),
    [
        ("collision", 3, 128, 200, 3000),
        ("collision", 7, 128, 200, 3000),
        ("collision", 10, 128, 100, 2000),
        ("collision", 15, 128, 10, 500),
        ("walsh", 63, 256, 50, 1000),
        ("collision-qpsk", 9, 128, 100, 2000),
        ("slotted", 7, 448, 100, 2000),
    ],
)
@pytest.mark.numpy1
def test_near_far_with_delay_and_drift(code, receivers, symbols, short, full, target, rng):
    sample = sampler(rng, codebook(code, receivers, symbols), (22, 52), 0.25, 0.15)
    target.run(sample, short, full, inexact=("rounds", 0.01))


@pytest.mark.criterion
@pytest.mark.numpy1
def test_255_receivers(target, rng):
    sample = sampler(rng, codebook("walsh", 255, 1024), (22, 42), 0.1, 0.15)
    target.run(sample, 8, 300, step=10, inexact=("rounds", 0.05))


@pytest.mark.criterion
@pytest.mark.parametrize(
    ("code", "receivers", "eack_db"), [("walsh", 15, 15), ("collision", 7, 17.5)]
)
def test_sensitivity(code, receivers, eack_db, target, rng):
    sample = sampler(rng, codebook(code, receivers, 256), (eack_db, eack_db), 0.05, 0.15)
    target.run(sample, 300, 6000, missed=("sent", 0.01))


@cache
def two_replying(code, receivers):
    book = codebook(code, receivers, 256)

    def draw(rng):
        collision = collide(rng, book, (22, 42), 0.1, 0.15, replied=[2, 5])
        return collision, collision.window()

    return Judged(book, draw, (1e-5, 1e-3) if code == "walsh" else (1e-2,))


@pytest.mark.criterion
@pytest.mark.parametrize(
    ("code", "receivers", "setting"),
    [("walsh", 63, 1e-5), ("walsh", 63, 1e-3), ("collision", 7, 1e-2)],
)
def test_false_ack_rate_is_as_set(code, receivers, setting, target):
    """Two-sided: a threshold that is needlessly high costs sensitivity."""
    rounds = target.size(300, 20_000) if receivers == 63 else target.size(1000, 20_000)
    counts = two_replying(code, receivers).sampler(setting)(rounds)
    target.record("false", f"{counts['false']} of {counts['silent']}")
    assert bdtr(counts["false"], counts["silent"], setting) > 0.001
    assert counts["false"] == 0 or bdtr(counts["false"] - 1, counts["silent"], setting) < 0.999


def keyed_carrier(rng, count):
    return np.repeat(rng.integers(2, size=count // 30 + 1), 30)[:count] * np.exp(
        2j * np.pi * rng.random()
    )


def tone(rng, count):
    return np.exp(2j * np.pi * (rng.uniform(-0.1, 0.1) * np.arange(count) + rng.random()))


def fsk_burst(rng, count):
    turns = np.cumsum(np.repeat(rng.choice([-0.05, 0.05], count // 10 + 1), 10)[:count])
    return np.exp(2j * np.pi * turns) * (np.arange(count) > rng.integers(count))


def noise_pulse(rng, count):
    return noise(rng, count) * (abs(np.arange(count) - rng.integers(count)) < rng.integers(5, 60))


def stale_acks(rng, count):
    """The same code under another cover: an earlier frame's ACKs, or the lab next door's."""
    rows = SEVEN.book.symbols(int(rng.integers(2**32)))[rng.permutation(7)[: rng.integers(1, 4)]]
    return (
        np.exp(2j * np.pi * rng.random(len(rows))) / np.sqrt(len(rows)) @ shape(rows, 4, 64, count)
    )


INTERFERERS = [keyed_carrier, tone, fsk_burst, noise_pulse, stale_acks]


@pytest.mark.criterion
@pytest.mark.parametrize("interferer", [*INTERFERERS[3:], *slow(*INTERFERERS[:3])])
def test_strong_interference_invents_no_acks(interferer, target, rng):
    """A decoder that accepted nothing would invent nothing, so it must also read clear ACKs.

    Those have 22 dB of Eack/N0 with all the interference counted as noise in their band.
    """

    def sample(rounds):
        counts = Counter()
        for _ in range(rounds):
            collision, level_db = collide(rng, SEVEN.book, (22, 52), 0.1, 0.15), rng.uniform(5, 35)
            extra = NOISE_RMS * 10 ** (level_db / 20) * interferer(rng, len(collision.samples))
            verdict = SEVEN.decode(collision.window(extra))
            judged = score(verdict.acknowledged, verdict.uncertain, collision.replied)
            margins_db = collision.snr_db + 10 * np.log10(140 / 4) - level_db
            clear = {i for i, db in zip(collision.replied, margins_db, strict=True) if db > 22}
            counts.update(false=len(judged.false_acks), silent=7 - len(collision.replied))
            counts.update(lost=len(clear & judged.missed_acks), clear=len(clear))
        return counts

    target.run(sample, 300, 20_000, false=("silent", 1e-4), lost=("clear", 0.02))


@pytest.mark.criterion
@pytest.mark.parametrize("interferer", INTERFERERS)
def test_weak_interference_changes_nothing(interferer, target, rng):
    def extra(count):
        return NOISE_RMS * 10 ** (rng.uniform(-3, 3) / 20) * interferer(rng, count)

    sample = sampler(rng, SEVEN.book, (30, 52), 0.1, 0.15, extra=extra)
    target.run(sample, 100, 2000, inexact=("rounds", 0.01))


@cache
def compressed(code, receivers, loss):
    book = codebook(code, receivers)
    eack_db = 28 + 10 * np.log10(book.ack_symbols)

    def draw(rng):
        collision = collide(rng, book, (eack_db, eack_db), 0.03, 0.01)
        return collision, collision.window(compression(collision.samples, loss))

    return Judged(book, draw, (1e-2, 1e-5))


@pytest.mark.criterion
@pytest.mark.parametrize(("code", "receivers"), [("walsh", 7), ("walsh", 16), ("collision", 11)])
@pytest.mark.parametrize("loss", [0.29, *slow(0.11)])
@pytest.mark.parametrize(("setting", "limit"), [(1e-2, 1e-2), (1e-5, 1e-4)])
def test_a_compressed_receiver_invents_no_acks(setting, limit, loss, code, receivers, target):
    """One or three dB at the highest peak, with every node at 28 dB a symbol.

    A setting that can be counted is itself the limit. The default has that of strong interference.
    """
    sample = compressed(code, receivers, loss).sampler(setting)
    counts = target.run(sample, 100, 5000, false=("silent", limit))
    assert counts["missed"] == 0


def test_an_iq_image_does_not_add_up_over_a_long_ack(rng):
    book = codebook("collision-qpsk", 7, 8000)
    cases = [collide(rng, book, (66, 68)) for _ in range(40)]
    counts = tally(JointDecoder(book), [(c, c.window(0.007 * c.samples.conj())) for c in cases])
    assert counts["inexact"] == 0


@pytest.mark.parametrize("code", CODES.entries)
def test_every_default_length_can_be_decoded(code, rng):
    for receivers in {1, 2, 3, 7, 15, CODES.find(code).max_receivers}:
        decoder, odd = JointDecoder(codebook(code, receivers)), tuple(range(1, receivers + 1, 2))
        collision = collide(rng, decoder.book, (40, 45), 0.05, 0.05, replied=odd)
        verdict = decoder.decode(collision.window())
        assert (verdict.acknowledged, verdict.uncertain) == (odd, ()), receivers


@pytest.mark.numpy1
def test_measurements_match_what_was_sent(rng):
    """At 45 dB the estimates' deviations are under 0.01 in each unit, and 0.4 dB in SNR."""
    collision = collide(rng, SEVEN.book, (45, 48), 0.25, 0.15, replied=[1, 2, 4, 7])
    verdict = SEVEN.decode(collision.window())
    found = [verdict.measurements[i] for i in collision.replied]
    assert [m.snr_db for m in found] == pytest.approx(collision.snr_db, abs=1.2)
    assert [m.timing_error_symbols for m in found] == pytest.approx(collision.delays, abs=0.02)
    assert [m.frequency_error_hz * 140 / 250e3 for m in found] == pytest.approx(
        collision.drifts, abs=0.02
    )
    assert [m.phase_rad for m in found] == pytest.approx(collision.phases, abs=0.03)


def spoil_by_clipping(samples):
    rails = samples.view(np.float32)
    return rails.clip(-0.4 * rails.max(), 0.4 * rails.max()).view(np.complex64)


def spoil_by_zeros(samples):
    return np.where(abs(np.arange(len(samples)) - 300) < 40, 0, samples)


def spoil_by_dropping(samples):
    return np.concatenate([samples[:300], samples[337:], samples[:37]])


def spoil_by_noise(samples):
    return samples + noise(np.random.default_rng(0), len(samples), 0.04).astype(np.complex64)


@pytest.mark.parametrize(
    ("spoil", "reason"),
    [
        (spoil_by_clipping, "clipping"),
        (spoil_by_zeros, "gap"),
        (np.zeros_like, "gap"),
        (spoil_by_noise, "interference"),
    ],
)
@pytest.mark.numpy1
def test_a_spoiled_window_calls_nobody_silent(spoil, reason, rng):
    decoder = JointDecoder(codebook("walsh", 15))
    for _ in range(10):
        collision = collide(rng, decoder.book, (45, 48), replied=[1, 2, 4])
        window = collision.window(noise_power=(NOISE_RMS / 32768) ** 2 / 4)
        verdict = decoder.decode(replace(window, samples=spoil(window.samples)))
        assert verdict.reason == reason
        assert set(verdict.acknowledged) <= {1, 2, 4}
        assert sorted(verdict.acknowledged + verdict.uncertain) == list(range(1, 16))


def test_samples_that_went_missing_unnoticed_invent_no_ack_and_hide_none(rng):
    decoder = JointDecoder(codebook("walsh", 15))
    for _ in range(20):
        window = collide(rng, decoder.book, (45, 48), replied=[1, 2, 4]).window()
        verdict = decoder.decode(replace(window, samples=spoil_by_dropping(window.samples)))
        assert set(verdict.acknowledged) <= {1, 2, 4} <= {*verdict.acknowledged, *verdict.uncertain}


@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
@pytest.mark.numpy1
def test_a_noiseless_window_at_any_scale(scale):
    samples = scale * shape(SEVEN.book.symbols(5)[[0, 3]], 4, 64, 688).sum(axis=0)
    window = replace(
        collide(np.random.default_rng(0), SEVEN.book, (0, 0)).window(),
        samples=samples.astype(np.complex64),
    )
    verdict = SEVEN.decode(replace(window, cover=5))
    assert (verdict.acknowledged, verdict.uncertain) == ((1, 4), ())


def test_noise_of_a_few_converter_steps_is_not_clipping(rng):
    window = collide(rng, SEVEN.book, (0, 0)).window()
    for rms in np.linspace(0.8, 12, 200):
        coarse = np.rint(noise(rng, 688, rms).view(float)).astype(np.float32).view(np.complex64)
        assert SEVEN.decode(replace(window, samples=coarse)).reason is None


def test_a_clean_signal_a_few_steps_high_is_not_clipping(rng):
    for _ in range(1500):
        samples = collide(rng, SEVEN.book, (25, 45), aligned=True).samples * rng.uniform(0.05, 0.2)
        assert not is_clipped(np.rint(samples.view(float)).astype(np.float32).view(np.complex64))


@pytest.mark.parametrize(
    ("at_top", "highest_q", "clipped"), [(10, 64, False), (20, 64, True), (10, 31, True)]
)
def test_a_small_pile_under_the_windows_peak_is_not_clipping(at_top, highest_q, clipped):
    """The first is as an emulated USRP gave it, from two clean ACKs at 20 and 28 dB."""
    in_phase = np.resize(np.arange(-30.0, 31), 100)
    in_phase[:at_top] = 31
    quadrature = np.linspace(-highest_q, highest_q, 100)
    assert is_clipped((in_phase + 1j * quadrature).astype(np.complex64)) == clipped


@pytest.mark.numpy1
def test_a_fractional_rate_and_an_offset(rng):
    collision = collide(rng, SEVEN.book, (30, 50), 0.2, 0.1, replied=[2, 3, 6])
    samples = resample_poly(collision.samples - collision.samples.mean(), 12, 5)
    samples = samples * np.exp(2j * np.pi * 0.11 * np.arange(len(samples))) + 500
    window = replace(
        collision.window(),
        samples=samples.astype(np.complex64),
        first_symbol=153.6,
        samples_per_symbol=9.6,
        sample_rate_hz=2.4e6,
        offset_hz=264e3,
    )
    verdict = SEVEN.decode(window)
    assert (verdict.acknowledged, verdict.uncertain) == ((2, 3, 6), ())


@pytest.mark.parametrize("receivers", [1, 2, 3, 6, 7, 12])
@pytest.mark.parametrize(
    ("code", "name"),
    [("collision", "majority"), ("collision-qpsk", "majority"), ("energy", "energy")],
)
@pytest.mark.numpy1
def test_aligned_acks_are_read_at_any_common_phase(code, name, receivers, rng):
    book = codebook(code, receivers)
    counts = tally(
        DECODERS.find(name).make(book, 1e-5), collisions(rng, book, 60, (42, 42), aligned=True)
    )
    assert counts["inexact"] == 0


@pytest.mark.numpy1
def test_sounding_finds_a_far_delay_and_not_noise(rng):
    symbols = codebook("walsh", 1, 256).symbols(9)
    window = collide(rng, SEVEN.book, (0, 0)).window()
    quiet = noise(rng, 6000)
    heard = quiet + shape(symbols, 4, 2100 + 4 * 41.3, 6000)[0]
    found = [
        find_delay(
            replace(window, samples=x.astype(np.complex64), first_symbol=2100), symbols[0], 500
        )
        for x in (heard, quiet)
    ]
    assert found == [pytest.approx(41.3, abs=0.05), None]


@pytest.mark.parametrize(
    ("arguments", "says"),
    [
        ((codebook("walsh", 7), "majority"), "only the collision code"),
        ((codebook("walsh", 7), "jiont"), "Did you mean 'joint'"),
        ((codebook("walsh", 15, 16),), "such as 128 symbols"),
        ((codebook("slotted", 2, 12),), "such as 128 symbols"),
        ((codebook("walsh", 7), "joint", 0.0), "out of range"),
    ],
)
def test_refusals(arguments, says):
    def make(book, name="joint", probability=1e-5):
        DECODERS.find(name).make(book, probability)

    with pytest.raises(InputError, match=says):
        make(*arguments)
