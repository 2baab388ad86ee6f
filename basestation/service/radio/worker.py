"""The radio's process: it keeps the lab up, and runs queued trials one at a time."""

import logging
import math
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from multiprocessing.connection import Connection

from basestation.lab.lab import REMOTE_WAIT_S, Lab
from basestation.models import REQUESTS, Trial
from basestation.service.radio.apart import Apart
from basestation.service.radio.keeper import keep_trial
from basestation.service.radio.settings import Settings, Status
from basestation.service.radio.tenant import FastJob
from basestation.service.stored.database import StoreError
from basestation.service.stored.rerun import as_accepted, what_has_changed
from basestation.service.stored.store import Store
from basestation.service.stored.tidy import STOPPED, tidy
from testbed.codes.named import CODES
from testbed.errors import Cancelled, TestbedError, current_call
from testbed.plugins import imports
from testbed.radio.backends import driver_versions
from testbed.rounds.plan import Plan, resolve
from testbed.runtime import child
from testbed.trial.journal import explain

log = logging.getLogger(__name__)

_REPORT_INTERVAL_S = 0.2
_STUCK_S = 5.0
_PREDECESSOR_S = 30.0


def main(web: Connection, settings: Settings) -> None:
    """Send `web` each Status, until it hangs up."""
    child.stop_on_hang_up(web)
    imports.adopt(settings.users_code)
    data = settings.folder.path
    lab = Lab(settings.config, settings.mode, data, inbox=data / "received", patient=True)
    if lab.abilities.is_physical:  # Waiting would not mend a missing driver, and this raises.
        driver_versions(settings.config.basestation.radio.driver)
    with settings.folder.lock("radio", _PREDECESSOR_S):
        store = Store(data)
        with suppress(StoreError):
            tidy(store, settings.folder, STOPPED)
        with lab:
            worker = _Worker(settings, store, lab)
            with _reporting(web, worker.status):
                worker.serve()


@contextmanager
def _reporting(web: Connection, status: Callable[[], Status]) -> Iterator[None]:
    """From a thread, which has ended on leaving, so that the caller may use `web` again."""
    done = threading.Event()

    def report() -> None:
        with suppress(OSError):
            while not done.is_set():
                web.send(status())
                done.wait(_REPORT_INTERVAL_S)

    reporter = threading.Thread(target=report, daemon=True)
    reporter.start()
    try:
        yield
    finally:
        done.set()
        reporter.join()


class _Worker:
    def __init__(self, settings: Settings, store: Store, lab: Lab) -> None:
        self._settings = settings
        self._store = store
        self._lab = lab
        self._apart = Apart(store.being_cancelled, lab.idle)
        self._up_at_s, self._absent_at_s = time.monotonic(), -math.inf
        self._trouble: str | None = None
        self._call, self._call_seen_at_s = current_call(), self._up_at_s

    def status(self) -> Status:
        waiting = None
        if absence := self._lab.radio.absence():
            waiting = f"the basestation is waiting for its board: {absence}"
            self._absent_at_s = time.monotonic()
        return Status(self._lab.hub.nodes(), waiting or self._stuck() or self._trouble)

    def _stuck(self) -> str | None:
        if (call := current_call()) != self._call:
            self._call, self._call_seen_at_s = call, time.monotonic()
        if not call or time.monotonic() - self._call_seen_at_s < _STUCK_S:
            return None
        return f"{call[0]} has not returned for over {_STUCK_S:g} s. If it hangs, cancel its trial."

    def serve(self) -> None:
        reason = STOPPED
        while True:
            self._lab.idle()
            try:
                if self._trouble:  # The last trial's end may not have been written down.
                    tidy(self._store, self._settings.folder, reason)
                if self._store.has_next() and self._is_ready():
                    self._store.hold_reserve()
                    if claimed := self._store.claim():
                        reason = self._run(*claimed)
                        tidy(self._store, self._settings.folder, reason)
                self._trouble = None
            except StoreError as error:  # The queue waits until that is mended.
                self._trouble = str(error)

    def _is_ready(self) -> bool:
        """Boards on one hub or power strip return together, so the nodes' get a moment more."""
        lab = self._lab
        lab.revive_agents()
        lab.wait_for(list(lab.config.nodes), self._up_at_s + REMOTE_WAIT_S - time.monotonic())
        has_just_returned = time.monotonic() - self._absent_at_s < REMOTE_WAIT_S
        if has_just_returned and not all(node.online for node in lab.hub.nodes()):
            return False
        return lab.radio.absence() is None

    def _run(self, queued: Trial, body: str) -> str:
        """Run a trial. Returns the reason to give if its end could not be saved."""
        lab, folder = self._lab, self._settings.folder
        try:
            request = as_accepted(REQUESTS[queued.kind].model_validate_json(body), queued)
            plan = resolve(request, lab.config, queued.seed)
            trial = self._record(queued, plan)
            room = self._settings.recording_quota_bytes - folder.capture_bytes()
            recording = folder.captures / trial.id if request.save else None
            if request.fast:
                job = FastJob(request, lab.config, trial, folder.path, recording, room)
                self._apart.run_fast(plan, job)
            else:
                with self._apart.hosting(plan) as hosted:
                    keep_trial(self._store, lab, hosted, trial, recording, room)
        except Cancelled:
            return "its process was ended, since it did not answer."
        except (TestbedError, OSError) as error:
            return explain(error)
        except Exception as error:
            log.exception("trial %s failed", queued.id)
            return f"a fault in the testbed ({error!r}). Please report it, with the service's log."
        return STOPPED

    def _record(self, queued: Trial, plan: Plan) -> Trial:
        """The lab, the software or the user's files may have changed while the trial waited."""
        kept = {name: getattr(queued, name) for name in ("id", "created_at", "rerun_of")}
        trial = plan.new_trial(self._lab.config, self._lab.abilities).model_copy(update=kept)
        original = self._store.trial(queued.rerun_of) if queued.rerun_of else None
        trial.notes = (
            what_has_changed(original, trial)
            if original
            else queued.notes + what_has_changed(queued, trial)
        )
        used, _ = imports.needed_with([*plan.origins, CODES.origin(plan.book.code)])
        trial.notes += [
            f"{path} has changed, and this trial ran it as it was. Run `testbed reload`."
            for path in self._settings.edited(used)
        ]
        return trial
