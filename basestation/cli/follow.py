"""Follow a service's trial as if it ran here: progress, Ctrl-C, and the result."""

import signal
import sys
import tarfile
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from shutil import copyfileobj

from basestation.cli import options as o
from basestation.cli.display import print_json, print_trial, progress, require_done
from basestation.cli.remote import Remote
from basestation.client import ServiceError
from basestation.models import ENDED, Trial
from testbed.errors import TestbedError
from testbed.runtime import process

_POLL_S = 0.2
_PATIENCE_S = 5.0
"""A connection that is back within this time goes unremarked."""


def follow(
    remote: Remote, start: Callable[[], Trial], json: bool, save: Path | None = None
) -> Trial:
    """Start a trial and print its result. Raises TestbedError unless it is done."""
    with progress("Waiting for the lab", None) as bar:

        def show(trial: Trial) -> None:
            if trial.state != "queued":
                bar.describe("Rounds")
                bar.reach(trial.summary.frames, trial.request.get("frames"))

        trial = run_to_end(remote, start, show)
    with _picking_up(remote, trial.id):
        if json:
            print_json(trial, (result.model_dump_json() for result in remote.rounds(trial.id)))
        elif trial.summary.frames or trial.outcome:
            print_trial(trial)
        if save and trial.summary.frames:
            _save(remote, trial.id, save)
    return require_done(trial)


def run_to_end(
    remote: Remote, start: Callable[[], Trial], on_news: Callable[[Trial], object] = bool
) -> Trial:
    """Ctrl-C cancels it. Whatever it waits for is said once."""
    with _noting_interrupts() as interrupts:
        trial, said, heard_at_s = start(), set[str](), time.monotonic()
        with _picking_up(remote, trial.id):
            while trial.state not in ENDED:
                on_news(trial)
                for reason in _delays(trial) - said:
                    o.say(reason)
                    said.add(reason)
                time.sleep(_POLL_S)
                try:
                    trial = (remote.cancel if interrupts else remote.trial)(trial.id)
                    heard_at_s = time.monotonic()
                except ServiceError as error:
                    if error.status or time.monotonic() - heard_at_s > _PATIENCE_S:
                        raise
    return trial


def _delays(trial: Trial) -> set[str]:
    if trial.state != "queued":
        return set()
    ahead = (trial.queue_position or 1) - 1
    return {*trial.notes, *[f"Trial {trial.id} is queued behind {ahead} more."] * bool(ahead)}


@contextmanager
def _noting_interrupts() -> Iterator[list[int]]:
    """The first Ctrl-C is only noted. A hang-up is a dropped connection, and cancels nothing."""
    noted: list[int] = []

    def note(number: int, _frame: object) -> None:
        noted.append(number)
        process.interrupt_on_signals()

    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, note)
    try:
        yield noted
    finally:
        process.interrupt_on_signals()


@contextmanager
def _picking_up(remote: Remote, trial_id: str) -> Iterator[None]:
    how = f"Pick it up with: testbed trials show {trial_id} --follow --url {remote.url}"
    try:
        yield
    except ServiceError as error:
        if error.status:
            raise
        raise TestbedError(f"the connection was lost. The trial is not cancelled. {how}") from None
    except KeyboardInterrupt:
        raise TestbedError(f"interrupted, and the trial may go on. {how}") from None


def _save(remote: Remote, trial_id: str, folder: Path) -> None:
    """As the files that a trial of our own leaves there."""
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        try:
            archive = remote.capture(trial_id, Path(scratch) / "capture.sigmf")
        except ServiceError as error:
            if error.status != 404:
                raise
            o.say(f"warning: nothing is saved, since {error}")
            return
        with tarfile.open(archive) as tar:
            for end in ("transcript", "sigmf-data", "sigmf-meta"):
                name = f"{trial_id}.{end}"
                if f"{trial_id}/{name}" not in tar.getnames():  # Only experiments have the first.
                    continue
                source = tar.extractfile(f"{trial_id}/{name}")
                assert source
                with (folder / name).open("wb") as target:
                    copyfileobj(source, target)
    print(f"Saved {folder / trial_id}.sigmf-meta", file=sys.stderr)
