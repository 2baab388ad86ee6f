"""`air.broadcast`, `air.sum` and `air.wait`, on the fast lab."""

import time

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import testbed
from testbed.experiments.collective import slots
from testbed.experiments.collective.contribution import OUTLIER, Contribution, recover
from testbed.fast.medium import FastMedium

NAMES = ["alpha", "beta", "gamma", "delta", "epsilon", "zeta", "eta"]


def decibels(error, reference):
    return 10 * np.log10(np.mean(abs(error) ** 2) / np.mean(abs(reference) ** 2))


def normal(index, length):
    return np.random.default_rng(index).normal(size=length)


def summed(numbers, length, dtype=float, patience_s=600, **settings):
    """The sum of each node's `numbers(index, length)`, the true one, its seconds and the notes."""
    found = {}

    class Adder:
        def setup(self, node):
            self.index = node.index

        def contribute(self):
            return numbers(self.index, length)

        def run(self, air):
            began_s, total = air.seconds, air.sum(length, dtype, patience_s=patience_s)
            true = sum(numbers(air.receivers.index(name), length) for name in total.nodes)
            found["all"] = total, true, air.seconds - began_s

    notes = testbed.simulate(Adder, **{"coherent": True, "seed": 1} | settings).notes
    return *found["all"], notes


@pytest.mark.criterion
@pytest.mark.parametrize("frame_loss", [0, 0.1])
def test_seven_nodes_add_100000_values(frame_loss, target):
    figures = []
    for seed in range(target.size(2, 30)):
        total, true, seconds, _ = summed(normal, 100_000, seed=seed, sim={"frame_loss": frame_loss})
        error = total.values - true
        figures.append(
            [decibels(error, true), -decibels(error, total.error_power**0.5), 1e5 / seconds]
        )
        assert total.nodes == NAMES
    errors_db, misjudged_db, rates = np.transpose(figures)
    target.record("error", f"{errors_db.min():.1f} to {errors_db.max():.1f} dB")
    target.record(
        "`error_power` off by", f"{misjudged_db.min():.1f} to {misjudged_db.max():.1f} dB"
    )
    target.record("values a second", f"{rates.min():,.0f} to {rates.max():,.0f}")
    assert errors_db.max() < -17
    assert abs(misjudged_db).max() < 2
    assert frame_loss or rates.min() >= 50_000


def heavy(index, length):
    return 1e-6 * (1 + index) * np.random.default_rng(index).standard_t(2, length)


@pytest.mark.parametrize(
    ("numbers", "length", "dtype"),
    [
        (heavy, 20_000, float),
        (lambda i, n: normal(i, n) * (100 if i == 2 else 1), 20_000, float),
        (lambda i, n: normal(i, n) * 1e150 * (i > 2), 3001, float),
        (lambda i, n: normal(i, 2 * n).view(complex), 3000, complex),
        (lambda i, n: normal(i, n).astype(np.float32), 3000, np.float32),
    ],
    ids=["heavy tails", "one large node", "huge, and zeros", "complex", "single"],
)
def test_numbers_of_any_size_come_back_in_their_own_units(numbers, length, dtype):
    total, true, _, notes = summed(numbers, length, dtype)
    assert (total.nodes, notes, total.values.dtype) == (NAMES, [], np.dtype(dtype))
    assert decibels(total.values - true, true) < -17
    assert abs(decibels(total.values - true, total.error_power**0.5)) < 2


def test_a_few_large_values_neither_clip_nor_drown_the_rest():
    def spiky(index, length):
        return np.where(np.arange(length) % 1000 == index, 1e6, 1) * normal(index, length)

    total, true, _, _ = summed(spiky, 20_000)
    small = np.arange(20_000) % 1000 >= 7
    assert decibels((total.values - true)[small], true[small]) < -17
    assert decibels((total.values - true)[~small], true[~small]) < -100


@pytest.mark.parametrize("numbers", [lambda i, n: np.zeros(n), lambda i, n: np.full(n, i + 0.5)])
def test_one_number_and_zeros_are_exact(numbers):
    total, true, _, _ = summed(numbers, 1)
    assert (list(total.values), total.error_power, total.nodes) == (list(true), 0, NAMES)


def test_where_radios_are_poor_it_says_so_and_knows_by_how_much():
    weak = {"nodes": 3, "sim": {"snr_db": 22}, "level_db": -22, "power_control": False}
    total, true, _, notes = summed(normal, 5000, **weak)
    assert (len(total.nodes), decibels(total.values - true, true) > -10) == (3, True)
    assert abs(decibels(total.values - true, total.error_power**0.5)) < 1
    assert "had over a tenth of the power" in notes[0]
    assert "raise the weakest node" in notes[0]
    unsteady = summed(normal, 5000, sim={"allan_deviation": 3e-9})
    assert "unequal phases" in " ".join(unsteady[3])


@pytest.mark.parametrize(("numbers", "nodes"), [(normal, 1), (lambda i, n: np.ones(n), 16)])
def test_error_power_holds_for_short_sums_in_which_the_filters_matter_most(numbers, nodes):
    found = [summed(numbers, 400, nodes=nodes, seed=seed) for seed in range(4)]
    misjudged_db = [
        decibels(total.values - true, total.error_power**0.5) for total, true, *_ in found
    ]
    assert abs(np.mean(misjudged_db)) < 1


def test_pieces_are_shorter_where_phases_hold_less():
    steady, unsteady = (
        summed(normal, 100_000, nodes=1, sim={"allan_deviation": deviation})[2]
        for deviation in (5e-10, 3e-9)
    )
    assert unsteady > 1.5 * steady


def test_many_lossy_nodes_are_all_in_it():
    total, true, _, _ = summed(normal, 4000, nodes=40, sim={"frame_loss": 0.1})
    assert (len(total.nodes), decibels(total.values - true, true) < -17) == (40, True)


@pytest.mark.parametrize(
    ("wrong", "says"),
    [
        (lambda n: np.r_[np.ones(n - 1), np.nan], "its number 2999 is NaN or infinite"),
        (lambda n: np.ones(n + 1), "it has 3001 numbers, and air.sum asked for 3000"),
        (lambda n: np.ones(n) * 1j, "dtype=complex"),
        (lambda n: [np.ones(2), np.ones(n - 2)], "no array of numbers"),
        (lambda n: 1 / 0, "the contribute of Adder raised ZeroDivisionError"),
        (lambda n: time.sleep(0.5), "its contribute took too long. Raise patience_s"),
    ],
)
def test_a_node_that_fails_is_left_out_of_the_whole_sum(wrong, says):
    numbers = lambda index, n: wrong(n) if index == 1 else normal(index, n)  # noqa: E731
    total, true, _, notes = summed(numbers, 3000, patience_s=0.3)
    assert total.nodes == [name for name in NAMES if name != "beta"]
    assert decibels(total.values - true, true) < -17
    assert "beta was left out of 1 of 1 sum" in " ".join(notes)
    assert says in " ".join(notes)


def test_a_fault_that_every_node_has_passes_out_of_simulate():
    with pytest.raises(ZeroDivisionError):
        summed(lambda *_: 1 / 0, 10)


def go_deaf(monkeypatch, node, is_deaf):
    hear = FastMedium.broadcast

    def broadcast(medium, live):
        readings = hear(medium, live)
        readings.is_heard[node] &= not is_deaf(live)
        return readings

    monkeypatch.setattr(FastMedium, "broadcast", broadcast)


def test_a_node_that_leaves_halfway_is_in_no_part_of_it(monkeypatch):
    go_deaf(monkeypatch, 3, lambda live: live.frame.sequence > 6)
    total, true, _, notes = summed(normal, 50_000)
    assert total.nodes == [name for name in NAMES if name != "delta"]
    errors = np.split(total.values - true, 10)
    assert max(decibels(part, true) for part in errors) < -17
    assert "delta was left out of 1 of 1 sum, since it was not heard" in " ".join(notes)


class Echo:
    """Each node contributes the number of messages that it has got, and their bytes' sum."""

    def __init__(self, sizes=(0,), fails=""):
        self.sizes, self.fails, self.got = sizes, fails, []

    def setup(self, node):
        self.name = node.name

    def receive(self, message):
        if self.name == self.fails and len(message) == self.sizes[-1]:
            raise KeyError("no")
        self.got.append(message)

    def contribute(self):
        return [len(self.got), sum(map(sum, self.got))]

    def run(self, air):
        steps = []
        for size in self.sizes:
            began_s, names, total = air.seconds, air.broadcast(b"\1" * size), air.sum(2)
            steps.append((names, total.nodes, list(total.values.round(2)), air.seconds - began_s))
        return steps


def echoes(sizes, fails="", **settings):
    result = testbed.simulate(
        Echo, {"sizes": sizes, "fails": fails}, coherent=True, seed=1, **settings
    )
    return result.outcome["value"], " ".join(result.notes)


def test_each_node_receives_each_message_once_and_whole_though_frames_are_lost():
    steps, _ = echoes([0, 5000, 5000], sim={"frame_loss": 0.2})
    assert [step[:3] for step in steps] == [
        (NAMES, NAMES, [7 * count, 7 * total]) for count, total in ((1, 0), (2, 5000), (3, 10_000))
    ]


def test_a_node_that_lacks_the_last_message_gives_no_stale_numbers():
    (_, (names, nodes, values, _)), notes = echoes([1, 2], fails="eta")
    assert (names, nodes, values) == (NAMES[:6], NAMES[:6], [12, 18])
    assert "the receive of Echo raised KeyError" in notes
    assert "eta was left out of 1 of 2 sums, since it did not receive the last broadcast" in notes


def test_a_node_that_is_away_is_waited_for_once_and_may_come_back(monkeypatch):
    go_deaf(monkeypatch, 0, lambda live: live.frame.sequence < 250)
    steps, _ = echoes([1] * 6)
    assert [len(step[1]) for step in (steps[0], steps[1], steps[-1])] == [6, 6, 7]
    assert steps[1][3] < steps[0][3] / 2


def test_with_nothing_heard_nobody_is_in_it():
    ((names, nodes, values, _),), notes = echoes([1], sim={"frame_loss": 1}, nodes=2)
    assert (names, nodes, values, "Each of n1 and n2 was left out" in notes) == (
        [],
        [],
        [0, 0],
        True,
    )


def test_time_stands_while_nodes_compute_and_a_note_says_for_how_long():
    def slow(index, length):
        time.sleep(0.3 * (index == 0))
        return normal(index, length)

    (_, _, quick_s, _), (_, _, slow_s, notes) = (summed(f, 10, nodes=2) for f in (normal, slow))
    assert slow_s == quick_s
    assert 0.25 < float(notes[0].partition("would have waited ")[2].split()[0]) < 5


def on_air(script, **settings):
    class Script:
        def answer(self, frame):
            return testbed.Reply(report=frame.payload)

        def run(self, air):
            return script(air)

    return testbed.simulate(Script, **{"nodes": 2, "seed": 1, "coherent": True} | settings)


def test_wait_lets_that_much_pass():
    def script(air):
        before_s = air.round(b"").seconds
        air.wait(np.float32(100))
        return air.seconds - before_s, air.round(b"").seconds - before_s

    result = on_air(script)
    assert all(100 < seconds < 100.1 for seconds in result.outcome["value"])
    assert (result.summary.exact, result.summary.air_seconds > 100) == (2, True)


def test_an_experiment_that_lacks_the_method_is_told_so():
    with pytest.raises(testbed.errors.TestbedError, match="Script has no method receive"):
        on_air(lambda air: air.broadcast(b"x"), coherent=False)


@pytest.mark.parametrize(
    ("script", "says"),
    [
        (lambda air: air.sum(0), "Use 1 to 10,000,000"),
        (lambda air: air.sum(10_000_001), "Use 1 to 10,000,000"),
        (lambda air: air.sum(1.5), "one whole number"),
        (lambda air: air.sum(1, int), "Use float or complex"),
        (lambda air: air.sum(1, patience_s=0), "patience_s is 0"),
        (lambda air: air.broadcast("text"), "text.encode()"),
        (lambda air: air.broadcast(bytes(32_000_001)), "over the limit of 32 MB"),
        (lambda air: air.wait(-1), "Use 0 to 86,400"),
        (lambda air: air.wait(np.nan), "Use 0 to 86,400"),
    ],
)
def test_bad_arguments(script, says):
    with pytest.raises(testbed.InputError, match=says):
        on_air(script)


def test_a_sum_needs_aligned_phases():
    with pytest.raises(testbed.InputError, match="Add --coherent"):
        on_air(lambda air: air.sum(1), coherent=False)


@given(arrays(float, st.integers(1, 300), elements=st.floats(-1e100, 1e100)))
def test_any_numbers_come_back_from_their_symbols_and_outliers(numbers):
    own = Contribution.of(numbers, len(numbers), False, 7)
    found = (
        recover(own.symbols.astype(complex), len(numbers), 1)[0] * own.rms
        if own.rms
        else 0 * numbers
    )
    outliers = np.frombuffer(own.outliers, OUTLIER)
    found[outliers["index"]] += outliers["share"].astype(float) * own.peak
    assert abs(found - numbers).max() <= 1e-5 * own.peak + 1e-300
    assert abs(own.symbols).max() < 4.5


@given(st.binary(min_size=1, max_size=30), st.integers(1, 4), st.floats(-0.01, 0.01))
def test_a_slot_is_read_at_any_phase_and_a_silent_one_is_not(data, repeats, cycles_a_symbol):
    sent = slots.fill(data, 2, repeats)
    turned = sent * np.exp(2j * np.pi * (0.3 + cycles_a_symbol * np.arange(len(sent))))
    assert slots.read(turned, 2, repeats) == [None, data]
