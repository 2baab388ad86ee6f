"""Sweeps in the tests' own process, and what a sweep's folder holds."""

import csv
import json
from contextlib import closing
from pathlib import Path

from basestation.sweep.acks import AckStudy
from basestation.sweep.grid import Sweep
from basestation.sweep.journal import Journal
from basestation.sweep.site import Site
from basestation.sweep.study import Point, Result
from basestation.sweep.worker import Labs
from testbed.config.lab import PACKAGED_LAB, Mode
from testbed.config.loading import load_lab
from testbed.study.counts import Counts

SWEPT = Path(__file__).with_name("swept.py")
SIMULATED = {"radios": "simulated", "lab": None, "versions": {}}


def site_of(file=PACKAGED_LAB, mode=Mode.SIMULATE):
    return Site.of(load_lab(file, mode), file, mode, Path("testbed-data"))


def measured(study, point, number):
    with closing(Labs()) as labs:
        return study.job(point, number).measure(labs.run)


def ack_counts(chunks=1, **settings):
    """The total of so many chunks, at the one point of that sweep."""
    study = AckStudy(Sweep(**settings), site_of(), print)
    (point,) = study.points
    return sum((Counts(**measured(study, point, n).numbers) for n in range(chunks)), Counts())


def made_up(folder, trial, context=SIMULATED, **settings):
    """A journal whose results are `trial(settings, number)`: a Result, or an outcome."""
    sweep = Sweep(**{"experiment": "mine", "seeds": 3} | settings)
    grid = [{name: as_read(value) for name, value in each.items()} for each in sweep.grid()]
    journal = Journal.new(folder, sweep, [Point(str(each), each) for each in grid], context)
    for point in journal.points:
        for number in range(sweep.seeds):
            found = trial({k.removeprefix("options."): v for k, v in point.columns.items()}, number)
            if isinstance(found, dict):
                found = Result({f"outcome.{name}": value for name, value in found.items()})
            journal.results[point.key][number] = found
    return journal


def as_read(value):
    return json.loads(value) if isinstance(value, str) and value[0].isdigit() else value


def table(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def jobs_done(folder):
    path = folder / "progress.jsonl"
    return path.read_bytes().count(b'\n{"point"') if path.exists() else 0
