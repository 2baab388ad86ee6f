"""Tables of what `scripts/benchmark` and `scripts/verify --to-the-end` have written."""

import re
from pathlib import Path

import yaml

from scripts.benchmarks import report
from testbed.study.counts import interval
from tests.support import criteria

ROWS = Path(__file__).with_name("criteria.yaml")
_FIELD = re.compile(r"\{(.+?)(?::([%e]))?\}")


def benchmark(name, *first_heading):
    if not (part := report.load().get(name)):
        return f"Not measured yet. Run `scripts/benchmark {name}`."
    return report.table(part["rows"], " ".join(first_heading))


def machines():
    return report.machines(report.load())


def counts(name):
    """The table of that name in criteria.yaml."""
    return counts_table(yaml.safe_load(ROWS.read_text())[name], criteria.load())


def counts_table(text, stored):
    """The first line has the headings. Each other has a test's id, and then a row's cells."""
    headings, *lines = (line.split(" | ") for line in text.splitlines())
    rows = [_filled(test, " | ".join(cells), stored).split(" | ") for test, *cells in lines]
    for row in rows:
        if len(row) != len(headings):
            raise ValueError(f"{ROWS.name}: the row {row} does not fit the headings {headings}")
    return report.markdown(headings, rows)


def _filled(test, row, stored):
    matches = [recorded for whole, recorded in stored.items() if whole.endswith(f"/{test}")]
    if len(matches) != 1:
        raise LookupError(
            f"{ROWS.name} names {test}, and docs/criteria.json has {len(matches)} such tests. "
            "Correct the id, or measure it with scripts/verify --to-the-end -k NAME."
        )
    (recorded,) = matches

    def figure(field):
        name, style = field.groups()
        if name not in recorded:
            raise LookupError(f"{ROWS.name}: {test} recorded no {name!r}, only {list(recorded)}")
        return _rate_and_interval(recorded[name], _STYLES[style]) if style else recorded[name]

    return _FIELD.sub(figure, row)


def _rate_and_interval(counted, show):
    """Two cells, from words such as "3 of 2000"."""
    count, total = map(int, counted.split(" of "))
    low, high = interval(count, total)
    rate = show(count / total) if count else "0"
    return f"{rate} ({count:,} of {total:,}) | {show(low) if count else 0} to {show(high)}"


def _percent(rate):
    return f"{100 * rate:.1f} %" if rate >= 0.01 else f"{100 * rate:#.2g} %"


def _power_of_ten(rate):
    return f"{rate:.1e}".replace("e-0", "e-")


_STYLES = {"%": _percent, "e": _power_of_ten}


def codes():
    return (criteria.FILE.parent / "codes.txt").read_text().strip()


MAKERS = {maker.__name__: maker for maker in (benchmark, machines, counts, codes)}
