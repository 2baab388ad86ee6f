"""The commands' own use of a service: more routes than the public client has, and finding one."""

import os
import time
from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import asdict
from pathlib import Path
from urllib.parse import urlsplit

from basestation.cli import options as o
from basestation.client import Client, ServiceError
from basestation.models import (
    LabInfo,
    LabSettings,
    Lease,
    Node,
    Page,
    Reload,
    RoundOptions,
    Trial,
    TrialBrief,
)
from basestation.models.table import Table
from basestation.service.stored.folder import DataFolder
from basestation.service.stored.store import Filter
from testbed.config.abilities import Abilities
from testbed.errors import InputError, TestbedError


class Remote(Client):
    """For stored trials, it has the methods of `History`."""

    def __init__(self, url: str, token: str | None = None) -> None:
        self.url = url = url.strip() if "://" in url else f"http://{url.strip()}"
        try:
            parts = urlsplit(url)
            is_valid = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
        except ValueError:
            is_valid = False
        if not is_valid or not url.isprintable():
            raise InputError(f"--url {url!r} is no address. Write it like http://127.0.0.1:8000.")
        super().__init__(url, token)

    def submit(self, request: RoundOptions) -> Trial:
        """Queue that request."""
        return self._post("", request)

    def check(self, request: RoundOptions) -> Trial:
        """The record that the request would have, with nothing queued. Raises InputError."""
        try:
            return self._post("/checks", request)
        except ServiceError as error:
            if error.status in (404, 405):
                message = "the service is too old to check a sweep's points. Upgrade it."
                raise TestbedError(message) from None
            if error.status in (400, 422):
                raise InputError(str(error)) from None
            raise

    def _post(self, prefix: str, request: RoundOptions) -> Trial:
        body = request.model_dump(mode="json", exclude_defaults=True)
        return Trial.model_validate(self._call("POST", f"{prefix}/{request.kind}s", json=body))

    def page(self, chosen: Filter, offset: int, limit: int) -> Page[TrialBrief]:
        """So many of the chosen trials, newest first."""
        return self._page(offset, limit, **asdict(chosen))

    def rerun_as(self, trial_id: str, label: str | None) -> Trial:
        """Queue a trial again, with that label or else with its own."""
        body = None if label is None else {"label": label}
        return Trial.model_validate(self._call("POST", f"{self._path(trial_id)}/rerun", json=body))

    def streamed_table(self, ids: Sequence[str]) -> AbstractContextManager[Table]:
        """The table of those trials, whose rows come as they are read."""
        return self._exported(ids)

    def lab(self) -> LabInfo:
        """What the service runs on."""
        return LabInfo(**self._call("GET", "/lab"))

    def require_radios(self, simulate: bool, emulate: bool) -> None:
        """Whoever asks for no real radios must never transmit."""
        wanted = "simulated" if simulate else "emulated" if emulate else None
        if wanted and (radios := self.lab().radios) != wanted:
            raise InputError(
                f"the service has {radios} radios, not {wanted} ones. For a lab of your own, leave "
                "out --url and unset TESTBED_URL."
            )

    def settings(self) -> LabSettings:
        """The settings of the service's lab."""
        return LabSettings(**self._call("GET", "/lab/settings"))

    def lease(self) -> Lease:
        """Who holds the lab now, if anyone does."""
        return Lease(**self._call("GET", "/lease"))

    def take_lease(self, duration: str) -> Lease:
        """Keep the lab for the token's user."""
        return Lease(**self._call("POST", "/lease", json={"duration": duration}))

    def release_lease(self) -> None:
        """Give up the user's lease, if there is one."""
        self._call("DELETE", "/lease")

    def reload_lab(self) -> Reload:
        """Have the service read its lab again. No timeout: boards may take minutes to open."""
        return Reload(**self._call("POST", "/reload", timeout=None))


def service_on(data: Path) -> Remote | None:
    """The service that uses that folder, if one answers. Its token file makes us its owner."""
    folder = DataFolder(data)
    try:
        token = folder.token() if folder.token_file.exists() else None
    except PermissionError:
        token = None
    try:
        remote = Remote(folder.address_file.read_text(), os.environ.get("TESTBED_TOKEN") or token)
    except (FileNotFoundError, NotADirectoryError, InputError):
        return None
    try:
        remote.lab()
    except ServiceError as error:
        if error.status is None:
            remote.close()
            return None
    return remote


def require_service(url: str | None, data: Path) -> Remote:
    """The one at that address, or else the one on that folder."""
    if remote := Remote(url) if url else service_on(data):
        return remote
    raise TestbedError(f"no service is running on {data}. Start `testbed serve`, or give --url.")


def mind_the_service(
    data: Path, ours: Abilities, remedy: str = "Add --url {url} to use it."
) -> None:
    """Before a command starts a lab of its own: refuse boards that are in use, or else say so."""
    if not (remote := service_on(data)):
        return
    with remote:
        try:
            holds_boards = remote.lab().radios == "real"
        except ServiceError:
            holds_boards = True
    remedy = remedy.format(url=remote.url)
    if ours.is_physical and holds_boards:
        raise TestbedError(f"the service at {remote.url} holds this lab's radios. {remedy}")
    o.say(f"This starts a lab of its own, on {ours.label} radios, beside the service. {remedy}")


def await_online(data: Path, names: list[str], timeout_s: float) -> dict[str, Node] | None:
    """Every node, once those named are online or the time is up. None if no service answers."""
    if not (remote := service_on(data)):
        return None
    deadline = time.monotonic() + timeout_s
    with remote:
        try:
            while True:
                nodes = {node.name: node for node in remote.nodes()}
                waiting = [name for name in names if name in nodes and not nodes[name].online]
                if not waiting or time.monotonic() > deadline:
                    return nodes
                time.sleep(0.1)
        except ServiceError:
            return None
