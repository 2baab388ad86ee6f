"""The stored counts of the criteria, and their tables. Nothing is measured here."""

import re
from types import SimpleNamespace

import pytest
import yaml

from scripts import tables
from scripts.tables.measured import ROWS, counts_table
from tests.support import criteria

STORED = {"tests/test_a.py::test_b[1]": {"lost": "3 of 2000", "false": "0 of 1000", "dB": "-4"}}


def test_a_count_becomes_a_rate_and_its_interval():
    """Poisson's limits for 3 events are 0.62 and 8.8, and for none 3.7 (Garwood, 1936)."""
    text = "A | B | C | D | E\ntest_a.py::test_b[1] | At {dB} dB | {lost:%} | {false:e}"
    assert counts_table(text, STORED).splitlines()[-1] == (
        "| At -4 dB | 0.15 % (3 of 2,000) | 0.031 % to 0.44 % | 0 (0 of 1,000) | 0 to 3.7e-3 |"
    )


@pytest.mark.parametrize(
    ("row", "says"),
    [
        ("test_a.py::test_b[2] | {lost:%}", "has 0 such tests"),
        ("test_a.py::test_b[1] | {missed:%}", "recorded no 'missed'"),
        ("test_a.py::test_b[1] | {lost}", "does not fit the headings"),
    ],
)
def test_a_row_that_cannot_be_filled_is_an_error(row, says):
    with pytest.raises((LookupError, ValueError), match=says):
        counts_table(f"Rate | Interval\n{row}", STORED)


def test_every_table_is_on_the_page():
    page = (tables.DOCS / "measurements.md").read_text()
    shown = re.findall(r"<!-- table counts (\S+) -->", page)
    assert sorted(shown) == sorted(yaml.safe_load(ROWS.read_text()))


def test_every_stored_count_is_of_a_criterion_that_exists():
    assert criteria.gone(criteria.load()) == set(), "rename or delete them in docs/criteria.json"


@pytest.mark.slow
def test_saving_keeps_other_counts_but_not_those_of_a_test_that_is_gone(tmp_path):
    def reports(*tests):
        return [SimpleNamespace(nodeid=test, user_properties=[("a", "1")]) for test in tests]

    path, file = tmp_path / "criteria.json", "tests/testbed/decoders/test_decode.py"
    one, other = f"{file}::test_255_receivers", f"{file}::test_sensitivity[walsh-15-15]"
    criteria.save(reports(one), path)
    criteria.save(reports(other, f"{file}::test_renamed", "tests/test_gone.py::test_it"), path)
    assert criteria.load(path) == {one: {"a": "1"}, other: {"a": "1"}}
