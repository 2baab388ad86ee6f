"""The lab as the web process holds it, and its replacement by a reloaded one between two trials."""

import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from basestation.models import Reload
from basestation.service.radio.admission import Admission
from basestation.service.radio.radio_process import RadioProcess
from basestation.service.radio.settings import Settings, Status
from basestation.service.stored.database import StoreError
from basestation.service.stored.store import Store
from testbed.errors import InputError, TestbedError

_POLL_S = 0.05


class ServedLab:
    """`on_change` gets each new problem, and `on_fatal` is called if the lab cannot come up at all.

    `on_experiments` gets those that a request may name, at first and after each change.
    """

    def __init__(
        self,
        settings: Settings,
        store: Store,
        on_change: Callable[[str | None], None],
        on_fatal: Callable[[], None],
        on_experiments: Callable[[dict[str, dict[str, Any]]], None],
    ) -> None:
        self._store = store
        self._on_change, self._on_fatal, self._on_experiments = on_change, on_fatal, on_experiments
        self._lock = threading.Lock()
        """Held while the admission or the radio's process is being replaced."""
        self._closing = threading.Event()
        self._swapper: threading.Thread | None = None
        self.last_reload: Reload | None = None
        self.admission = Admission(settings)
        on_experiments(self.admission.experiments)
        with suppress(StoreError):
            store.pause(False)  # An earlier service may have been killed during a reload.
        self._radio = RadioProcess(settings, store, on_change, on_fatal)

    @property
    def status(self) -> Status:
        """The radio process's last word."""
        return self._radio.status

    @property
    def error(self) -> TestbedError | None:
        """Why the lab could not come up at all."""
        return self._radio.error

    def reload(self) -> Reload:
        """Raises InputError for a bad file, and then nothing has changed.

        New requests are held against the new lab at once, and no trial starts on the old one.
        """
        with self._lock:
            self._admit_by(Admission(self.admission.settings.read_again()))
            self._store.pause(True)
            is_busy, self.last_reload = bool(self._store.running()), Reload(pending=True)
            if not self._swapper:
                self._swapper = threading.Thread(target=self._swap_when_idle, daemon=True)
                self._swapper.start()
            swapper = self._swapper
        if not is_busy:
            swapper.join()
        return self.last_reload

    def follow_edits(self) -> None:
        """If it is a script's own lab: reload, where a file has changed."""
        settings = self.admission.settings
        is_stale = settings.follows_edits and settings.edited(settings.users_code)
        if is_stale and (error := self.reload().error):
            raise InputError(error)

    def close(self) -> None:
        """Bring the lab down."""
        self._closing.set()
        with self._lock:
            self._radio.close()
            self.admission.close()

    def _admit_by(self, admission: Admission) -> None:
        self.admission, earlier = admission, self.admission
        earlier.close()
        self._on_experiments(admission.experiments)

    def _swap_when_idle(self) -> None:
        while not self._closing.wait(_POLL_S):
            with self._lock, suppress(StoreError):  # Health says why, and this is tried again.
                if not (self._store.running() or self._closing.is_set()):
                    if self._radio.settings is not self.admission.settings:
                        self.last_reload = Reload(error=self._swap())
                    self._store.pause(False)
                    self._swapper = None
                    return

    def _swap(self) -> str | None:
        """If the new lab works less well than the old, that comes back. Returns why, if so."""
        old = self._radio
        worked = old.status.problem is None
        old.close()
        new = self._start(self.admission.settings, lambda: None)
        if not (cause := new.error or (worked and new.status.problem)) or self._closing.is_set():
            return None
        new.close()
        settings = old.settings
        self._start(settings, self._on_fatal)
        with suppress(TestbedError):  # Its files were read long ago, and load as they did then.
            self._admit_by(Admission(settings))
        return f"the new lab did not come up, so the old one goes on: {cause}"

    def _start(self, settings: Settings, on_fatal: Callable[[], None]) -> RadioProcess:
        self._radio = RadioProcess(settings, self._store, self._on_change, on_fatal)
        while not (self._radio.has_started.wait(_POLL_S) or self._closing.is_set()):
            pass
        return self._radio
