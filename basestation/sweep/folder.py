"""The files of a sweep's folder, other than its progress."""

import os
from contextlib import suppress
from itertools import count
from pathlib import Path

import yaml

from basestation.csvtext import csv_rows
from basestation.sweep import ack_report, trial_report
from basestation.sweep.grid import Sweep
from basestation.sweep.journal import PROGRESS, Journal
from basestation.sweep.picture import FORMATS, Report
from basestation.sweep.site import Site
from testbed.config import document
from testbed.config.lab import PACKAGED_LAB
from testbed.errors import InputError
from testbed.runtime.files import write_atomically

SETTINGS = "sweep.yaml"
_RESULTS, _TRIALS = "results.csv", "trials.csv"
_COMMENT = f"# To repeat: testbed sweep {SETTINGS}"


def require_free(folder: Path, sweep: Sweep) -> None:
    """Raise InputError if a sweep that has never run would lose its file."""
    path = folder / SETTINGS
    is_waiting = path.exists() and not (folder / PROGRESS).exists()
    if is_waiting and document.load(path, Sweep).axes != sweep.axes:
        raise InputError(f"{path} describes another sweep. Choose another --out.")


def write_settings(folder: Path, sweep: Sweep, site: Site) -> None:
    """A file that the user has written there is left as it is."""
    path = folder / SETTINGS
    if path.exists() and not path.read_bytes().startswith(_COMMENT.encode()):
        return
    given = sweep.written()
    if sweep.imports:
        given["imports"] = [_seen_from(folder, name) for name in sweep.imports]
    given.pop("config", None)
    if site.file != PACKAGED_LAB and (site.lends_radios or not sweep.is_of_acks):
        given["config"] = _seen_from(folder, str(site.file))
    text = yaml.safe_dump(given, default_flow_style=None, sort_keys=False, allow_unicode=True)
    write_atomically(path, f"{_COMMENT} --out DIR\n{text}".encode())


def _seen_from(folder: Path, name: str) -> str:
    """A module's name stays as it is."""
    if not Path(name).exists():
        return name
    with suppress(ValueError):  # On Windows, no relative path leads to another drive.
        return Path(os.path.relpath(Path(name).resolve(), folder.resolve())).as_posix()
    return Path(name).resolve().as_posix()


def set_aside(journal: Journal) -> Path:
    """Move its files into a new folder inside its own, and return that."""
    folder, stems = journal.folder, [ack_report.STEM]
    if not journal.sweep.is_of_acks:
        stems = trial_report.stems(journal)
    names = [_RESULTS, _TRIALS, *(f"{stem}.{form}" for stem in stems for form in FORMATS)]
    aside = next(path for n in count(1) if not (path := folder / f"earlier-{n}").exists())
    aside.mkdir()
    if (folder / SETTINGS).exists():
        write_atomically(aside / SETTINGS, (folder / SETTINGS).read_bytes())
    # The progress goes last, so that a run that is killed here sets the rest aside next time.
    for name in (*names, PROGRESS):
        if (folder / name).exists():
            (folder / name).rename(aside / name)
    return aside


def write_report(journal: Journal, beside: Journal | None) -> tuple[Report, list[str]]:
    """Write the tables and the figures of what has been measured. Also returns their names."""
    is_of_acks, folder = journal.sweep.is_of_acks, journal.folder
    report = (ack_report if is_of_acks else trial_report).report(journal, beside)
    tables = {
        name: rows for name, rows in ((_RESULTS, report.results), (_TRIALS, report.trials)) if rows
    }
    for name, rows in tables.items():
        write_atomically(folder / name, csv_rows([rows[0], *(r.values() for r in rows)]).encode())
    # Matplotlib reads the user's settings when it is imported, and fails on some.
    os.environ.pop("MPLBACKEND", None)
    os.environ["MATPLOTLIBRC"] = os.devnull
    from matplotlib import style

    from basestation.sweep.figure import draw

    with style.context("default"):
        for stem, picture in report.pictures.items():
            draw(picture, folder / stem)
    return report, [*tables, *(f"{stem}.{form}" for stem in report.pictures for form in FORMATS)]
