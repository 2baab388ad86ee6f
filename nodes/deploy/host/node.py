"""Start and stop one node's agent, under systemd or detached."""

import fcntl
import json
import os
import platform
import signal
import subprocess
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

from nodes.deploy.host.commands import Failure, must, run
from nodes.deploy.host.files import digest, locked

SETUP = "setup.json"
HISTORY = "history.json"
"""The commands of the last two releases that stayed up, the older first."""
START_S, STEADY_S, STOP_S = 60.0, 1.5, 10.0
UNIT = """\
[Unit]
Description=collision-testbed agent
# Hosts that share a home folder share this file.
ConditionHost={host}

[Service]
ExecStart={command}
KillMode=mixed
Restart=on-failure
RestartSec=1

[Install]
WantedBy=default.target
"""


class Node:
    """One agent on this host. `setup` is its command and credentials."""

    def __init__(self, prefix: Path, slug: str) -> None:
        self.folder = hosts_folder(prefix) / slug
        self.setup_file = self.folder / SETUP
        self._staged = self.folder / "setup.partial"
        self._history = self.folder / HISTORY
        self.log = self.folder / "agent.log"
        config = Path(os.environ.get("XDG_CONFIG_HOME") or Path.home() / ".config")
        self.unit = config / f"systemd/user/testbed-agent-{slug}-{digest(self.folder)[:6]}.service"

    def setup(self) -> Any:
        return json.loads(self.setup_file.read_text()) if self.setup_file.exists() else None

    def pid(self) -> int | None:
        """The supervisor holds this file's lock for as long as it lives."""
        with suppress(FileNotFoundError), (self.folder / "pid").open() as file:
            try:
                fcntl.lockf(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
            except OSError:
                return int(file.read() or 0) or None
        return None

    def stop(self) -> None:
        if self.unit.exists():
            run("systemctl", "--user", "disable", "--now", self.unit.name)
            self.unit.unlink()
        for how in (signal.SIGTERM, signal.SIGKILL):
            pid, deadline = self.pid(), time.monotonic() + STOP_S
            if pid:
                with suppress(ProcessLookupError):
                    os.killpg(pid, how)
            while self.pid() and time.monotonic() < deadline:
                time.sleep(0.05)

    def _start_staged(self) -> None:
        """Start the agent, and see that it stays up."""
        self._staged.replace(self.setup_file)
        state = self.folder / "state"
        state.write_text("")
        command = [*self.setup()["command"], "--supervise", str(self.folder)]
        if has_systemd():
            self.unit.parent.mkdir(parents=True, exist_ok=True)
            self.unit.write_text(UNIT.format(host=platform.node(), command=unit_words(command)))
            run("systemctl", "--user", "daemon-reload")
            must("starting its unit", "systemctl", "--user", "enable", "--now", self.unit.name)
        else:
            null = subprocess.DEVNULL
            subprocess.Popen(command, stdin=null, stdout=null, stderr=null, start_new_session=True)
        deadline = time.monotonic() + START_S
        while not state.read_text() and time.monotonic() < deadline:
            time.sleep(0.05)
        time.sleep(STEADY_S)
        if state.read_text() != "started\n":
            raise Failure(f"the agent did not stay up ({' '.join(self.tail(2)) or 'no log'}).")

    def tail(self, lines: int) -> list[str]:
        files = [file for file in (self.folder / "agent.log.1", self.log) if file.exists()]
        return "".join(file.read_text("utf-8", "replace") for file in files).splitlines()[-lines:]

    def switch_to(self, setup: Any) -> str:
        self.folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        with locked(self.folder / "deploy.lock"):
            old, was_running = self.setup(), self.pid() is not None
            if was_running and old == setup:
                return "unchanged"
            if old and not self._history.exists():  # It was deployed before a history was kept.
                self._remember([old["command"]])
            # Written first, so that a full disk is met while the old agent still runs.
            self._staged.write_text(json.dumps(setup))
            self.stop()
            try:
                self._start_staged()
            except (Failure, OSError) as failure:
                self.stop()
                if not was_running:
                    raise Failure(f"{failure} See `testbed logs`.") from None
                self._staged.write_text(json.dumps(old))
                self._start_staged()
                raise Failure(f"{failure} The old agent is running again.") from None
            ran = json.loads(self._history.read_text()) if self._history.exists() else []
            earlier = [each for each in ran if release_of(each) != release_of(setup["command"])]
            self._remember([*earlier[-1:], setup["command"]])
            return "upgraded" if was_running else "started"

    def _remember(self, commands: list[list[str]]) -> None:
        partial = self._history.with_suffix(".partial")
        partial.write_text(json.dumps(commands))
        partial.replace(self._history)


def hosts_folder(prefix: Path) -> Path:
    """Holds the folder of each node on this host."""
    return prefix / "nodes" / platform.node()


def release_of(command: list[str]) -> str:
    """The name of the release that an agent's command runs."""
    return Path(command[-1]).parent.name


def environment_of(command: list[str]) -> str:
    """The name of the environment that it runs in."""
    return Path(command[0]).parents[1].name


def has_systemd() -> bool:
    """A user's services end at logout unless that user lingers."""
    if not run("systemctl", "--user", "show-environment").ok:
        return False
    run("loginctl", "--no-ask-password", "enable-linger")
    return "Linger=yes" in run("loginctl", "show-user", os.getuid(), "--property=Linger").output


def unit_words(command: list[str]) -> str:
    """A command as ExecStart reads it, whatever its paths hold."""
    words = [json.dumps(word, ensure_ascii=False).replace("%", "%%") for word in command]
    return " ".join([words[0], *(word.replace("$", "$$") for word in words[1:])])
