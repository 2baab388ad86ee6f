"""Users' values as text, and side by side."""

import numpy as np

from basestation.models import TrialRequest
from basestation.service.stored.comparison import MAX_ROWS, compare
from basestation.service.stored.wording import lines_of
from testbed.config.abilities import Abilities
from testbed.config.lab import Mode
from testbed.rounds.plan import make_plan
from tests.support.labs import configure, sim_lab


def test_every_digit_is_kept_and_what_is_cut_says_so():
    values = {
        "grid": np.array([[0.1, np.nan]], np.float32),
        "runs": [{"gain": 1 - 2j}, b"\x1e"],
        "none": [],
        "long": "x" * 401,
    }
    assert [(line.name, line.text) for line in lines_of(values)] == [
        ("grid", "[0.1, nan]"),
        ("runs[0].gain", "1-2j"),
        ("runs[1]", "hex:1e"),
        ("none", "[]"),
        ("long", "x" * 400 + "… (1 more characters)"),
    ]
    assert lines_of(dict.fromkeys(range(250)))[-1].text == "and 50 more values"


def test_a_difference_beyond_the_limit_of_rows_is_still_shown():
    config = configure(sim_lab(1))
    trial = make_plan(TrialRequest(), config).new_trial(config, Abilities.of(config, Mode.SIMULATE))
    alike = dict.fromkeys(map(str, range(MAX_ROWS)), 0)
    pair = [trial.model_copy(update={"outcome": alike | {"last": x}}) for x in (1.0, 0.9999996)]
    first, *_, last = compare(*pair).outcomes
    assert (first.name, first.cells, first.differs) == ("last", ["1.0", "0.9999996"], True)
    assert last.name == "and 1 more, of which 0 differ"
