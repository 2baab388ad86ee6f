"""docs/criteria.json: the counts of the Monte Carlo criteria, from which a page is made."""

import json
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]
FILE = ROOT / "docs/criteria.json"


def load(path=FILE):
    """For each test's id, what it recorded by name."""
    return json.loads(path.read_text()) if path.exists() else {}


def gone(tests):
    """Those of the ids that no criterion has at full size, since it was renamed or removed."""
    files = sorted({file for test in tests if (ROOT / (file := test.partition("::")[0])).exists()})
    command = [sys.executable, "-m", "pytest", "--collect-only", "-q", "--full", "-m", "criterion"]
    listed = subprocess.check_output([*command, *files], cwd=ROOT, text=True) if files else ""
    return set(tests) - set(listed.splitlines())


def save(reports, path=FILE):
    """Replace the counts of those tests, and keep those of the others that still exist."""
    counts = load(path)
    counts |= {each.nodeid: dict(each.user_properties) for each in reports if each.user_properties}
    _write(counts, path)  # First, so that a file which cannot be collected loses no long run.
    for test in gone(counts):
        del counts[test]
    _write(counts, path)


def _write(counts, path):
    path.write_text(json.dumps(dict(sorted(counts.items())), indent=1) + "\n")
