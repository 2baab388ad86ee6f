"""Finish what a trial has left open, when its process could not."""

import fcntl
import math
from contextlib import suppress

from basestation.service.stored.database import DiskFull
from basestation.service.stored.folder import DataFolder
from basestation.service.stored.store import Store, ended
from testbed.recording.writer import seal

STOPPED = "the service stopped during this trial. The rounds so far are kept: start it again."


def finish_recording(folder: DataFolder, trial_id: str, rounds: float) -> None:
    """Seal it, if the trial could not. Raises OSError if the disk still does not allow that.

    Windows are written at once, and rounds a moment later, so only those of `rounds` are kept.
    """
    journal = folder.captures / f"{trial_id}.journal"
    # One that is gone has been sealed or deleted. A damaged one stays, for its owner to mend.
    with suppress(FileNotFoundError, ValueError), journal.open("r+b") as held:
        fcntl.flock(held, fcntl.LOCK_EX)  # The radio's process and any request may be here at once.
        seal(journal.with_suffix(""), rounds)


def tidy(store: Store, folder: DataFolder, reason: str) -> None:
    """The running trial fails for that reason. If it was being cancelled, that is only noted."""
    for journal in folder.captures.glob("*.journal"):
        brief = store.brief(journal.stem)
        with suppress(OSError):  # Whoever asks for that recording tries again.
            finish_recording(folder, journal.stem, brief.summary.frames if brief else math.inf)
    if not (trial := store.running()):
        return
    if store.being_cancelled():
        trial = ended(trial, "cancelled")
        trial.notes.insert(0, f"Before it could end in order, {reason}")
    else:
        trial = ended(trial, "failed", reason)
    try:
        store.save(trial)
    except DiskFull:
        store.release_reserve()
        store.save(trial)
