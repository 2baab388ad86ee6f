"""Save a trial as it runs, from a thread, so that the radio never waits for the disk."""

import struct
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from queue import Empty, SimpleQueue

from basestation.models import ServedRound, Trial
from basestation.service.stored import spectrum, trace
from basestation.service.stored.database import StoreError
from basestation.service.stored.store import Store, StoredRound
from testbed.experiments import payload
from testbed.experiments.collective import frames
from testbed.link.frame import Kind
from testbed.rounds.lab import Lab
from testbed.rounds.live import LiveRound
from testbed.rounds.plan import Plan
from testbed.trial.run import TrialRun

_SAVE_INTERVAL_S = 0.1


def keep_trial(
    store: Store, lab: Lab, plan: Plan, trial: Trial, recording: Path | None, room_bytes: float
) -> None:
    """Run it to its end, and raise StoreError if not all of it could be saved."""
    Keeper(store, lambda keep: TrialRun(lab, plan, trial, keep, recording, room_bytes, keep)).run()


def _record(live: LiveRound) -> str:
    """The round's JSON, with its step if it is part of a broadcast or a sum."""
    result, frame = live.result, live.frame
    fields = frame.kind == Kind.EXPERIMENT and payload.unwrap(frame.kind, frame.payload)
    if fields and fields[0].startswith(frames.MARK):
        with suppress(struct.error, ValueError):  # A user's own payload may begin so too.
            _, step, _ = frames.unpack(fields[0])
            result = ServedRound(**dict(result), step=step.name.lower())
    return result.model_dump_json()


class Keeper:
    """`make` is given the function that keeps a round, in place of any earlier form of it."""

    def __init__(
        self,
        store: Store,
        make: Callable[[Callable[[LiveRound], None]], TrialRun],
    ) -> None:
        self._store = store
        self._run = make(self._keep)
        self._rounds: list[StoredRound] = []
        self._batches: SimpleQueue[tuple[Trial, list[StoredRound]] | None] = SimpleQueue()
        self._handed_at = 0.0
        self._failure: StoreError | None = None

    def run(self) -> None:
        """Run the trial to its end, and raise StoreError if not all of it could be saved."""
        writer = threading.Thread(target=self._write)
        writer.start()
        try:
            self._hand_over(self._run.snapshot())
            self._hand_over(self._run.run())
        finally:
            self._batches.put(None)
            writer.join()
        if self._failure:
            raise self._failure

    def _keep(self, live: LiveRound) -> None:
        packed = trace.pack(live.decoding, len(live.names)) if live.decoding else b""
        seen = spectrum.pack(live.decoding) if live.decoding else None
        self._rounds.append((live.frame.sequence, _record(live), packed, seen))
        if time.monotonic() - self._handed_at > _SAVE_INTERVAL_S:
            self._hand_over(self._run.snapshot())

    def _hand_over(self, trial: Trial) -> None:
        self._batches.put((trial, self._rounds))
        self._rounds, self._handed_at = [], time.monotonic()

    def _write(self) -> None:
        try:
            while True:
                with suppress(Empty):
                    if (batch := self._batches.get(timeout=_SAVE_INTERVAL_S)) is None:
                        return
                    self._store.save(*batch)
                if self._store.being_cancelled():
                    self._run.cancel()
        except StoreError as error:
            self._failure = error
            self._run.cancel()
