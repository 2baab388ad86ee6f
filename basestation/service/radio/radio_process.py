"""The web process's hold on the radio's process, which runs users' code and so may do anything."""

import math
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial

from basestation.lab.lab import unseen_nodes
from basestation.service.radio import worker
from basestation.service.radio.settings import Settings, Status
from basestation.service.stored.database import StoreError
from basestation.service.stored.store import Store
from basestation.service.stored.tidy import STOPPED, tidy
from testbed.errors import TestbedError
from testbed.runtime.child import Lost, Process
from testbed.runtime.watch import Watch

_CANCEL_S = 6.0
"""A trial that outlasts its cancel by this long is ended with its process. Users are told 10 s."""
_SILENT_S, _GIVE_UP_S = 5.0, 60.0
"""It reports five times a second. When it does not, health fails, and later it is replaced."""
_STARTING = "the lab is starting. Try again in a moment."
_SILENT = (
    f"the radio process does not answer: it is stopped, or held by a user's code. After "
    f"{_GIVE_UP_S:g} s it is started again, and sooner if its trial is cancelled."
)


class RadioProcess:
    """Starts that process, and keeps starting it again once it has made a first report.

    If it ends before that, `error` says why and `on_fatal` is called. `on_change` gets each new
    `status.problem`.
    """

    def __init__(
        self,
        settings: Settings,
        store: Store,
        on_change: Callable[[str | None], None],
        on_fatal: Callable[[], None],
    ) -> None:
        self.settings = settings
        self.status = Status(unseen_nodes(settings.config), _STARTING)
        self.error: TestbedError | None = None
        self._store = store
        self._has_reported = False
        self.has_started = threading.Event()
        """Set at its first report, or when it has ended without one."""
        self._heard_at_s = math.inf
        self._cancelled: tuple[str | None, float] = (None, 0.0)
        self._on_change, self._on_fatal = on_change, on_fatal
        self._watch = Watch(
            partial(Process, "radio", worker.main, settings), self._hear, self._mourn
        )

    def close(self) -> None:
        """Bring the lab down."""
        self._watch.close()
        with suppress(StoreError):
            tidy(self._store, self.settings.folder, STOPPED)

    def _hear(self, status: Status | None) -> None:
        """Raises what should end the process."""
        now_s = time.monotonic()
        if status:
            self._heard_at_s, self._has_reported = now_s, True
            self._publish(status)
            self.has_started.set()
        with suppress(StoreError):
            if (trial_id := self._store.being_cancelled()) != self._cancelled[0]:
                self._cancelled = (trial_id, now_s)
        if self._cancelled[0] and now_s - self._cancelled[1] > _CANCEL_S:
            raise Lost("radio", f"was ended, having ignored a cancel for {_CANCEL_S:g} s")
        if now_s - self._heard_at_s > _GIVE_UP_S:
            raise Lost("radio", f"was ended, having given no answer for {_GIVE_UP_S:g} s")
        if now_s - self._heard_at_s > _SILENT_S:
            self._publish_down(_SILENT)

    def _mourn(self, error: TestbedError) -> None:
        self._heard_at_s, self._cancelled = math.inf, (None, 0.0)
        if not self._has_reported:
            self.error = error
            self._watch.stop()
            self._on_fatal()
            self.has_started.set()
            return
        self._publish_down(f"the lab is being started again, because {error}")
        reason = str(error)
        if isinstance(error, Lost):
            reason = f"the radio process stopped during this trial: it {error.ending}."
        with suppress(StoreError):  # Health says why, and the next radio process tries again.
            if (trial := self._store.running()) and self.settings.users_code:
                suspects = f"its {trial.code} code and its {trial.decoder} decoder"
                experiment = trial.request.get("experiment")
                reason += (
                    f" Check {f'the {experiment} experiment, ' if experiment else ''}{suspects}."
                )
            tidy(self._store, self.settings.folder, reason)

    def _publish_down(self, problem: str) -> None:
        self._publish(Status(unseen_nodes(self.settings.config), problem))

    def _publish(self, status: Status) -> None:
        before, self.status = self.status, status
        if status.problem != before.problem:
            self._on_change(status.problem)
