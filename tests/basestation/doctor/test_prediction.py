"""A twin's fast lab, held to the emulated Plutos that it was measured on.

Each seed is another bench of its kind, with a twin of its own. As in the agreement of the two labs,
the 90 % interval of the difference must lie within the bound.

No seed fixes a trial on boards. Now and then a round has a poor frequency, and its error outweighs
dozens of others. The full run has rounds enough to compare means. The short one compares medians,
which such rounds cannot move.
"""

import json
import subprocess
import sys

import numpy as np
import pytest
import yaml
from scipy.stats import sem, t

import testbed
from basestation.doctor.twin.listen import PASSES
from tests.support.labs import PLUTO, ROOT, board_lab
from tests.support.sums import Sums
from tests.support.twins import SYMBOLS
from tests.testbed.radio.rig import STAMPED

BOUND_DB = 2
WARM = {"allan_deviation": 4e-11, "drift_ppm_per_second": 0.0004, "jitter_deg": 0.35}
BENCHES = {
    "noise": (
        PLUTO,
        {
            "basestation": WARM,
            "n1": WARM | {"snr_db": 11, "downlink_gain_db": 7},
            "n2": WARM | {"snr_db": 24, "downlink_gain_db": -8},
            "n3": WARM | {"snr_db": 36},
        },
    ),
    "oscillators": (
        STAMPED,
        {
            "basestation": {"allan_deviation": 6e-10},
            "n1": {"snr_db": 30, "allan_deviation": 1.2e-9},
            "n2": {"snr_db": 28, "allan_deviation": 1e-10},
            "n3": {"snr_db": 32, "allan_deviation": 2e-10},
        },
    ),
    "jitter-and-filters": (
        STAMPED,
        {
            "basestation": WARM | {"jitter_deg": 3, "filter_db": -30},
            "n1": WARM | {"snr_db": 30, "jitter_deg": 7, "filter_db": -36},
            "n2": WARM | {"snr_db": 28, "jitter_deg": 1, "filter_db": -20},
            "n3": WARM | {"snr_db": 32, "jitter_deg": 4, "filter_db": -26},
        },
    ),
}
SEEDS = {"noise": 4, "oscillators": 6, "jitter-and-filters": 6}
"""At full size. Stock Plutos take twice as long."""


def pytest_generate_tests(metafunc):
    """A short run has one seed, of the one bench whose error a few rounds can tell."""
    is_full = metafunc.config.getoption("--full")
    metafunc.parametrize("bench", BENCHES if is_full else ["jitter-and-filters"])


def fast_errors(lab, symbols, rounds):
    """Of every sum, over eight seeds."""
    options = {"symbols": symbols, "rounds": rounds}
    runs = [testbed.simulate(Sums, options, lab=lab, coherent=True, seed=n) for n in range(8)]
    return [run.values["error"] for run in runs]


@pytest.mark.criterion
@pytest.mark.slow
def test_a_twin_predicts_the_error_of_a_coherent_sum(bench, target, tmp_path):
    radio, sims = BENCHES[bench]
    for name, stated in (("truth", sims), ("blind", None)):
        (tmp_path / f"{name}.yaml").write_text(yaml.dump(board_lab(radio, [radio] * 3, stated)))
    seeds, passes, rounds = target.size((1, 4, 36), (SEEDS[bench], PASSES, 40))
    command = [sys.executable, "-m", "tests.support.twins", tmp_path, seeds, passes, rounds]
    subprocess.run(list(map(str, command)), cwd=ROOT, check=True)
    errors = [json.loads((tmp_path / f"errors-{n}.json").read_text()) for n in range(seeds)]
    target.record("seeds", seeds)

    def typical_db(errors):
        return 10 * np.log10(target.size(np.median, np.mean)(errors))

    furthest_db = []
    for place, symbols in enumerate(SYMBOLS):
        on_boards = np.array([typical_db(each[place]) for each in errors])
        twins = [tmp_path / f"twin-{seed}.yaml" for seed in range(seeds)]
        missed = on_boards - [typical_db(fast_errors(each, symbols, rounds)) for each in twins]
        by_default = typical_db(fast_errors(tmp_path / "blind.yaml", symbols, rounds))
        margin = t.ppf(0.95, seeds - 1) * sem(missed) if target.full else 0.0
        furthest_db.append(abs(missed.mean()) + margin)
        figures = {
            "on boards": f"{on_boards.mean():.1f}",
            "over the twin": f"{missed.mean():+.2f} ± {margin:.2f}",
            "at worst": f"{abs(missed).max():.1f}",
            "over the defaults": f"{on_boards.mean() - by_default:+.1f}",
        }
        for name, figure in figures.items():
            target.record(f"{symbols} symbols, {name}", f"{figure} dB")
    assert all(each < BOUND_DB for each in furthest_db), furthest_db
