"""Derive each number in testbed/fit/corrections.py, on windows from the tests' own modulator."""

import argparse
from functools import partial
from itertools import product
from unittest.mock import patch

import numpy as np

import testbed
from testbed.fit import corrections, reference, statistics
from tests.support import air
from tests.support.modulator import collide

SETTING = 1e-3
"""The lowest false-ACK probability that can be counted in minutes."""
TOLERATED = 1.25
"""Times the setting. A count of 16, as 4,000 windows give, scatters by that much."""
STEP = 0.2
TRIED = 1 + STEP * np.arange(6)
SMALL_BOOKS = testbed.codebook("collision", 7), testbed.codebook("walsh", 15)


def crowding(rng, windows):
    """How far the silent rows' exact variances rise, over the rise that random columns give."""
    book, exact_rise, random_rise = testbed.codebook("walsh", 127), 0.0, 0.0
    for _ in range(max(1, windows // 100)):
        collision = collide(rng, book, (22, 42), 0.1, 0.15)
        model, solution = reference.settle(reference.observe(collision.window(), book)[0])
        gains, silent = solution.layout["gain"], ~model.strong
        alone = 1 / solution.normal.diagonal()[gains][::2]
        exact = solution.variances[gains].reshape(-1, 2).mean(axis=1)
        with patch.object(corrections, "CROWDING", 1.0):
            random_rise += (statistics.expected_variances(solution) / alone - 1)[silent].sum()
        exact_rise += (exact / alone - 1)[silent].sum()
    return exact_rise / random_rise


def false_over_setting(name, book, cases):
    """For each of the values that are tried for that correction."""
    decoder, false, silent = testbed.JointDecoder(book, SETTING), np.zeros(len(TRIED)), 0
    for collision, window in cases:
        silent += book.receivers - len(collision.replied)
        # Neither correction acts until the model has settled.
        settled = reference.settle(reference.observe(window, book)[0])
        for number, value in enumerate(TRIED):
            with (
                patch.object(corrections, name, value),
                patch.object(reference, "settle", lambda _, found=settled: found),
            ):
                said = decoder.decode(window).acknowledged
            false[number] += len(set(said) - set(collision.replied))
    return false / silent / SETTING


def least_that_keeps_the_setting(name, makers, rng, windows):
    """One step past the least value at which no code, in any case, has too many false ACKs.

    The step is for the usual setting, which is a hundred times too low to count.
    """
    print(f"False ACKs over the setting, with {name} at {TRIED}")
    worst = np.zeros(len(TRIED))
    for (label, make), book in product(makers.items(), SMALL_BOOKS):
        ratios = false_over_setting(name, book, (make(rng, book) for _ in range(windows)))
        print(f"  {ratios.round(2)}  {label}, {book.code} {book.receivers}", flush=True)
        worst = np.maximum(worst, ratios)
    return min(TRIED[worst <= TOLERATED], default=np.nan) + STEP


def compressed(loss, rng, book):
    """Every node at 28 dB a symbol."""
    eack_db = 28 + 10 * np.log10(book.ack_symbols)
    collision = collide(rng, book, (eack_db, eack_db), 0.03, 0.01)
    return collision, collision.window(air.compression(collision.samples, loss))


def disturbed(interferer, rng, book):
    collision = collide(rng, book, (30, 45), 0.1)
    return collision, collision.window(interferer(rng, len(collision.samples)))


CASES = {
    "COMPRESSION_CAUTION": {"1 dB": partial(compressed, 0.11), "3 dB": partial(compressed, 0.29)},
    "FILTER_EXCESS": {
        "tones": partial(disturbed, air.tones),
        "bursts": partial(disturbed, air.ism_burst),
    },
}


def main():
    parser = argparse.ArgumentParser(prog="scripts/corrections", description=__doc__)
    parser.add_argument("--windows", type=int, default=4000, help="for each code and case")
    windows, rng = parser.parse_args().windows, np.random.default_rng(0)
    derived = {"CROWDING": crowding(rng, windows)}
    for name, makers in CASES.items():
        derived[name] = least_that_keeps_the_setting(name, makers, rng, windows)
    for name, value in derived.items():
        print(f"{name} = {value:.2f}, and the code has {getattr(corrections, name)}")


if __name__ == "__main__":
    main()
