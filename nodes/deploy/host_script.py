"""What runs on a node's host. It is sent through SSH, so it uses the standard library alone.

It reads one JSON request, may ask for archives, and prints one JSON result. It has to parse on a
Python too old for the agent, to say so.

    PREFIX/envs/HASH           the agent's dependencies, for one Python on one kind of machine
    PREFIX/releases/HASH       the agent's code
    PREFIX/nodes/HOST/NODE     one node's settings, key, log and received files
"""

from __future__ import annotations

import fcntl
import hashlib
import io
import json
import os
import platform
import shutil
import signal
import subprocess
import sys
import time
import zipfile
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

PYTHONS = ("/usr/bin/python3", "python3", "python3.11", "python3.12", "python3.13", "python3.14")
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


class Failure(Exception):
    """A cause and its remedy, for the user."""


def run(*command: object) -> tuple[bool, str]:
    """Whether the command succeeded, and the last line that it printed."""
    try:
        done = subprocess.run(
            [str(word) for word in command],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            check=False,
        )
    except OSError as error:
        return False, str(error)
    lines = done.stdout.decode(errors="replace").strip().splitlines()
    return done.returncode == 0, lines[-1] if lines else ""


def digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


def fetch(what: str, into: Path) -> None:
    """Ask the basestation for an archive, and unpack it."""
    print("\n" + json.dumps({"need": what}), flush=True)
    data = sys.stdin.buffer.read(int(sys.stdin.buffer.readline()))
    zipfile.ZipFile(io.BytesIO(data)).extractall(into)


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """A POSIX lock, which also holds between hosts on NFS."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("a") as file:
        fcntl.lockf(file, fcntl.LOCK_EX)
        yield


def build_once(folder: Path, build: Callable[[], None]) -> Path:
    with locked(folder.parent / f".{folder.name}.lock"):
        if not (folder / ".complete").exists():
            shutil.rmtree(folder, ignore_errors=True)
            build()
            (folder / ".complete").touch()
    return folder


def find_python() -> tuple[str, str]:
    """The system's comes first, since only it can load the system's UHD."""
    probe = "import sys; assert sys.version_info >= (3, 11); print(sys.version_info[:2])"
    for python in filter(None, map(shutil.which, PYTHONS)):
        suitable, version = run(python, "-c", probe)
        if suitable:
            return python, version
    raise Failure("Python 3.11 or later is missing. Run: sudo apt-get install python3.11-venv")


def environment(prefix: Path, requirements: list[str], offline: bool) -> Path:
    python, version = find_python()
    kind = (platform.machine(), platform.libc_ver(), python, version)
    folder = prefix / "envs" / digest(requirements, kind)

    def build() -> None:
        if not run(python, "-m", "venv", folder)[0]:
            raise Failure("Python's venv is missing. Run: sudo apt-get install python3-venv")
        source: list[object] = []
        if offline:
            fetch("wheels", folder / "wheels")
            source = ["--isolated", "--no-index", "--find-links", folder / "wheels"]
        pip = (folder / "bin/python", "-m", "pip", "install", "--disable-pip-version-check")
        installed, said = run(*pip, "--prefer-binary", *source, *requirements)
        shutil.rmtree(folder / "wheels", ignore_errors=True)
        if not installed:
            wheels = f"wheels for Python {version} on {platform.machine()}"
            remedy = f"Add {wheels}." if offline else f"With no internet, give --wheels: {wheels}."
            raise Failure(f"pip failed ({said}). {remedy}")

    return build_once(folder, build)


class Node:
    """One agent on this host. `setup` is its command and credentials."""

    def __init__(self, prefix: Path, slug: str) -> None:
        self.folder = prefix / "nodes" / platform.node() / slug
        self.setup_file = self.folder / "setup.json"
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

    def start(self, setup: Any) -> None:
        """Start the agent, and see that it stays up."""
        partial = self.folder / "setup.partial"
        partial.write_text(json.dumps(setup))
        partial.replace(self.setup_file)
        state = self.folder / "state"
        state.write_text("")
        command = [*setup["command"], "--supervise", str(self.folder)]
        if has_systemd():
            self.unit.parent.mkdir(parents=True, exist_ok=True)
            self.unit.write_text(UNIT.format(host=platform.node(), command=unit_words(command)))
            run("systemctl", "--user", "daemon-reload")
            started, said = run("systemctl", "--user", "enable", "--now", self.unit.name)
            if not started:
                raise Failure(f"systemd did not start the agent ({said})")
        else:
            null = subprocess.DEVNULL
            subprocess.Popen(command, stdin=null, stdout=null, stderr=null, start_new_session=True)
        deadline = time.monotonic() + START_S
        while not state.read_text() and time.monotonic() < deadline:
            time.sleep(0.05)
        time.sleep(STEADY_S)
        if state.read_text() != "started\n":
            raise Failure(f"the agent did not stay up ({' '.join(self.tail(2)) or 'no log'})")

    def tail(self, lines: int) -> list[str]:
        files = [file for file in (self.folder / "agent.log.1", self.log) if file.exists()]
        return "".join(file.read_text("utf-8", "replace") for file in files).splitlines()[-lines:]

    def switch_to(self, setup: Any) -> str:
        self.folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        with locked(self.folder / "deploy.lock"):
            old, was_running = self.setup(), self.pid() is not None
            if was_running and old == setup:
                return "unchanged"
            self.stop()
            try:
                self.start(setup)
            except Failure as failure:
                self.stop()
                if not was_running:
                    raise Failure(f"{failure}. See `testbed logs`.") from None
                self.start(old)
                raise Failure(f"{failure}. The old agent is running again.") from None
            return "upgraded" if was_running else "started"


def has_systemd() -> bool:
    """A user's services end at logout unless that user lingers."""
    if not run("systemctl", "--user", "show-environment")[0]:
        return False
    run("loginctl", "--no-ask-password", "enable-linger")
    return run("loginctl", "show-user", os.getuid(), "--property=Linger")[1] == "Linger=yes"


def unit_words(command: list[str]) -> str:
    """A command as ExecStart reads it, whatever its paths hold."""
    words = [json.dumps(word, ensure_ascii=False).replace("%", "%%") for word in command]
    return " ".join([words[0], *(word.replace("$", "$$") for word in words[1:])])


def deploy(prefix: Path, request: Any) -> dict[str, Any]:
    release = prefix / "releases" / request["release"]
    build_once(release, lambda: fetch("release", release))
    pythons = {
        name: environment(prefix, node["requirements"], request["offline"]) / "bin/python"
        for name, node in request["nodes"].items()
    }

    def one(name: str) -> dict[str, Any]:
        wanted, node = request["nodes"][name], Node(prefix, request["nodes"][name]["slug"])
        command = [str(pythons[name]), "-E", str(release / "testbed-agent")]
        setup = {"command": command, "credentials": wanted["credentials"]}
        try:
            if node.setup() != setup or not node.pid():
                usable, said = run(*command, "--check", wanted["driver"])
                if not usable:
                    kept = " The old agent is still running." if node.pid() else ""
                    raise Failure(f"the new agent cannot start: {said}{kept}")
            return {"state": node.switch_to(setup)}
        except Failure as failure:
            return {"state": "failed", "error": str(failure)}

    with ThreadPoolExecutor(16) as pool:
        return dict(zip(pythons, pool.map(one, pythons)))  # noqa: B905


def inspect(node: Node, request: Any) -> dict[str, Any]:
    if request["action"] == "stop":
        node.stop()
    setup = node.setup()
    if not setup:
        return {"state": "not deployed"}
    return {
        "state": "running" if node.pid() else "stopped",
        "release": Path(setup["command"][-1]).parent.name,
        "manager": "systemd" if node.unit.exists() else "detached",
        "log": node.tail(request["lines"]) if request["action"] == "logs" else [],
    }


def main() -> None:
    os.umask(0o077)
    request = json.loads(sys.stdin.buffer.readline())
    prefix = Path.home() / Path(request["prefix"]).expanduser()
    try:
        if request["action"] == "deploy":
            result = deploy(prefix, request)
        else:
            nodes = request["nodes"].items()
            result = {name: inspect(Node(prefix, node["slug"]), request) for name, node in nodes}
    except (Failure, OSError) as error:
        remedy = "" if isinstance(error, Failure) else ". Check --prefix, and the free space."
        failed = {"state": "failed", "error": f"{error}{remedy}"}
        result = dict.fromkeys(request["nodes"], failed)
    print("\n" + json.dumps({"result": result}), flush=True)


if __name__ == "__main__":
    main()
