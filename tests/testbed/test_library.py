"""The public interface, as a researcher's script uses it."""

import subprocess
import sys
from dataclasses import asdict

import numpy as np
import pytest

import testbed
from basestation.sweep.acks import AckPoint, chunk_seed, count_windows
from basestation.sweep.grid import Sweep
from tests.support.modulator import shape

pytestmark = pytest.mark.numpy1
BOOK = testbed.codebook("collision", 7)
SAMPLES = testbed.collide(BOOK, [1], seed=1).samples


def test_importing_it_loads_nothing_and_its_names_need_only_what_a_node_has():
    script = (
        "import sys, testbed; assert 'numpy' not in sys.modules; from testbed import *; "
        "assert not {'scipy', 'sigmf', 'yaml', 'matplotlib'} & set(sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0


def test_collide_gives_each_replier_what_was_asked_in_the_order_given():
    asked = {"phases_rad": [1, -2], "delays_symbols": [0.2, -0.1], "drifts_hz": [150, -90]}
    window = testbed.collide(BOOK, [6, 2], 22, powers_db=[0, 5], seed=1, **asked)
    verdict = testbed.JointDecoder(BOOK).decode(window)
    found = [verdict.measurements[identifier] for identifier in (6, 2)]
    assert verdict.acknowledged == (2, 6)
    assert [m.snr_db for m in found] == pytest.approx([22, 27], abs=0.7)
    assert [m.phase_rad for m in found] == pytest.approx([1, -2], abs=0.03)
    assert [m.timing_error_symbols for m in found] == pytest.approx([0.2, -0.1], abs=0.02)
    assert [m.frequency_error_hz for m in found] == pytest.approx([150, -90], abs=25)


def test_ones_own_samples_and_codewords(rng):
    book = testbed.Codebook.from_codewords(rng.integers(2, size=(5, 24)).tolist())
    samples = np.array([1j, -2]) @ shape(book.symbols(0)[[0, 3]], 4, 64, 750)
    window = testbed.AckWindow(samples, first_symbol=64.0, samples_per_symbol=4)
    verdict = testbed.JointDecoder(book).decode(window)
    assert (verdict.acknowledged, verdict.measurements[1].frequency_error_hz) == ((1, 4), None)
    assert window.symbols(book) == pytest.approx(1j * book.rows[0] - 2 * book.rows[3], abs=0.02)


class Says:
    def __init__(self, verdict):
        self.decode = lambda window: verdict


def rates(verdict, book=BOOK):
    return testbed.error_rates(book, Says(verdict), [0], rounds=40, seed=1)[0]


def test_any_object_that_decodes_is_measured_even_with_more_receivers_than_symbols(rng):
    book = testbed.Codebook.from_codewords(rng.integers(2, size=(20, 8)), ack_symbols=8)
    deaf, eager = (rates(testbed.Verdict(said), book) for said in ((), range(1, 21)))
    assert (deaf.missed_ack_rate, deaf.false_ack_rate, deaf.delivered) == (1, 0, 0)
    assert (eager.missed_ack_rate, eager.false_ack_rate, eager.round_error_rate) == (0, 1, 1)
    assert (deaf.replies, deaf.decoder, deaf.measured_snr_db) == (eager.replies, "Says", None)
    with pytest.raises(testbed.InputError, match="linearly dependent"):
        testbed.JointDecoder(book)


def test_a_sweeps_chunk_is_a_call_of_error_rates():
    point = AckPoint(snr_db=-7, power_spread_db=3, timing_error=0.1)
    (direct,) = testbed.error_rates(
        BOOK,
        testbed.JointDecoder(BOOK),
        -7,
        100,
        chunk_seed(Sweep(), point, 0),
        power_spread_db=3,
        timing_error=0.1,
    )
    chunk = asdict(count_windows(Sweep(), point, 0))
    del chunk["snr_sum_db"]
    assert (chunk.items() <= asdict(direct).items(), direct.missed_acks > 0) == (True, True)


def decode(samples, first_symbol=64):
    return testbed.JointDecoder(BOOK).decode(testbed.AckWindow(samples, first_symbol, 4))


@pytest.mark.parametrize(
    ("call", "says"),
    [
        (lambda: decode(SAMPLES[:500]), "too short.*needs 621"),
        (lambda: decode(SAMPLES[:0]), "too short"),
        (lambda: decode(SAMPLES.real), "real-valued"),
        (lambda: decode(SAMPLES.reshape(2, -1)), "one row"),
        (lambda: decode(np.where(np.arange(688) == 9, np.nan, SAMPLES)), "sample 9 is NaN"),
        (lambda: decode(SAMPLES, float("nan")), "first_symbol"),
        (lambda: testbed.AckWindow(SAMPLES[:500], 64, 4).symbols(BOOK), "too short"),
        (lambda: testbed.collide(BOOK, [0, 1]), "count from 1"),
        (lambda: testbed.collide(BOOK, [8]), "1 to 7"),
        (lambda: testbed.collide(BOOK, [2, 2]), "at most once"),
        (lambda: testbed.collide(BOOK, 2), "a list"),
        (lambda: testbed.collide(BOOK, [1, 2], phases_rad=[0, 1, 2]), "one for each"),
        (lambda: testbed.collide(BOOK, [1], snr_db=float("nan")), "NaN"),
        (lambda: testbed.collide(BOOK, [1], air={"sample_rat": 1}), "Did you mean 'sample_rate'"),
        (lambda: testbed.Verdict(np.array([True, False])), "flatnonzero"),
        (lambda: testbed.Verdict([1], uncertain=[1]), "Choose one"),
        (lambda: testbed.Verdict(np.ones(7, int)), "flatnonzero"),
        (lambda: testbed.Verdict([1], measurements={1: 3.0}), "Measurement"),
        (lambda: testbed.JointDecoder(BOOK).decode(SAMPLES), "AckWindow"),
        (lambda: testbed.JointDecoder("collision"), "Codebook is needed"),
        (lambda: testbed.collide(BOOK.codewords, [1]), "Codebook is needed"),
        (
            lambda: testbed.error_rates(
                testbed.codebook("walsh", 7), testbed.JointDecoder(BOOK), 0
            ),
            "another codebook",
        ),
        (lambda: rates([1]), "returned list"),
        (lambda: rates(testbed.Verdict([8])), "1 to 7"),
        (lambda: testbed.error_rates(BOOK, testbed.JointDecoder, [0]), "is no decoder"),
        (lambda: testbed.Codebook.from_codewords([[1, -1]]), "0 and 1"),
        (lambda: testbed.Codebook.from_codewords([1, 0]), "one row of bits for each"),
        (lambda: testbed.Codebook.from_codewords([[1], [1, 0]]), "differ in length"),
        (lambda: testbed.MajorityDecoder(testbed.codebook("walsh", 3)), "only the collision"),
        (lambda: testbed.register_code("walsh")(lambda receivers: []), "built in"),
        (lambda: testbed.register_decoder(Says), "needs a name"),
        (lambda: testbed.register_code("a,b"), "cannot name"),
    ],
)
def test_mistakes_are_named(call, says):
    with pytest.raises(testbed.InputError, match=says):
        call()


def test_collides_samples_make_a_window_with_no_more_said():
    samples = testbed.collide(BOOK, [1, 3], snr_db=10, seed=1).samples
    window = testbed.AckWindow(samples, first_symbol=64.0, samples_per_symbol=4)
    assert testbed.JointDecoder(BOOK).decode(window).acknowledged == (1, 3)


def test_a_number_that_is_taken_names_both_codes():
    with pytest.raises(testbed.InputError, match="the rival and walsh codes both have"):
        testbed.register_code("rival", number=2)(lambda receivers: np.eye(receivers))
