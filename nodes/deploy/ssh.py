"""Run the host's side through OpenSSH, so that the user's config, agent and jump hosts work."""

import json
import re
import shlex
import signal
import subprocess
import tempfile
import threading
from collections import deque
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

from nodes.deploy import host as host_side
from nodes.deploy.host.commands import Outcome, quote
from testbed.config.address import split_address
from testbed.errors import TestbedError

_FOLDER = Path(host_side.__file__).parent
_OPTIONS = ("BatchMode=yes", "ConnectTimeout=15", "ServerAliveInterval=10", "RemoteCommand=none")
_LACKS_PYTHON = '{"lacks": "python"}\n'
LOGIN_S = 120.0
"""A login script that waits for input, or starts another shell, would never let us begin."""
_KEPT_LINES = 200
_SSH_ITSELF_FAILED = 255
_REFUSALS = {
    r"(?s).*\n@ +WARNING: REMOTE HOST IDENTIFICATION HAS CHANGED! +@\n.*": (
        "Its host key has changed: find out why, then use ssh-keygen -R."
    ),
    r"(?s)(.*\n)?Host key verification failed\.": (
        "Run `ssh {host}` once, and check and accept its key."
    ),
    r"(?s)(.*\n)?\S+@\S+: Permission denied \([\w,-]+\)\.": (
        "Run `ssh-copy-id {host}`, or load your key with ssh-add."
    ),
}
"""OpenSSH's own fixed lines, whole. They count only if its status says that it failed itself."""
Supply = Callable[[Any], Iterable[bytes]]
"""Gives the answer to what the host has said that it needs."""


def call(
    host: str, config: Path | None, request: dict[str, Any], supply: Supply
) -> dict[str, dict[str, Any]]:
    """Return the host's result. The login shell, whichever it is, is given only the word `sh`."""
    user, name, port = split_address(host)
    command = ["ssh", "-T", *(f"-o{option}" for option in _OPTIONS)]
    for flag, value in (("-F", config), ("-l", user), ("-p", port)):
        command += [flag, str(value)] if value else []
    command += ["--", name, "sh"]
    printed: deque[bytes] = deque(maxlen=_KEPT_LINES)
    with tempfile.TemporaryFile() as errors:
        try:
            ssh = subprocess.Popen(
                command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=errors
            )
        except FileNotFoundError:
            raise TestbedError("ssh is missing. Run: sudo apt-get install openssh-client") from None
        watchdog = threading.Timer(LOGIN_S, ssh.kill)
        watchdog.daemon = True
        watchdog.start()
        with suppress(BrokenPipeError), ssh:
            assert ssh.stdin
            assert ssh.stdout
            _send(ssh.stdin, [_start_script(request)])
            for line in ssh.stdout:  # Login scripts may print anything before we do.
                if line.startswith(b'{"result": '):
                    result: dict[str, dict[str, Any]] = json.loads(line)["result"]
                    return result
                if line.startswith(b'{"need": '):
                    watchdog.cancel()
                    need = json.loads(line)["need"]
                    _send(ssh.stdin, _modules_and(request) if need == "modules" else supply(need))
                    printed.clear()
                else:
                    printed.append(line)
        watchdog.cancel()
        errors.seek(0)
        stdout, stderr = (x.decode(errors="replace") for x in (b"".join(printed), errors.read()))
    raise TestbedError(_explain(ssh.wait(), stdout, stderr, f"ssh://{host}" if port else host))


def _start_script(request: dict[str, Any]) -> bytes:
    named = sorted({node["python"] for node in request["nodes"].values() if node["python"]})
    return (_FOLDER / "start.sh").read_bytes() + f"{shlex.join(['start', *named])}\n".encode()


def _modules_and(request: dict[str, Any]) -> list[bytes]:
    modules = [
        (f"{host_side.__name__}.{name}", (_FOLDER / f"{name}.py").read_text("utf-8"))
        for name in host_side.MODULES
    ]
    return [f"{json.dumps(each)}\n".encode() for each in (modules, request)]


def _send(pipe: IO[bytes], parts: Iterable[bytes]) -> None:
    with suppress(BrokenPipeError):  # What it said before it ended is still to be read.
        pipe.writelines(parts)
        pipe.flush()


def _explain(status: int, stdout: str, stderr: str, host: str) -> str:
    """What ssh or the host said. A remedy is named only where the cause is known."""
    if _LACKS_PYTHON in stdout:
        found = quote(stdout.partition(_LACKS_PYTHON)[2]) or "none at all"
        return (
            f"it has no Python 3.10 or later ({found}). Install one, as with `sudo apt-get install "
            "python3 python3-venv`, or give its path as the node's `python`."
        )
    if status == _SSH_ITSELF_FAILED:
        text = stderr.replace("\r\n", "\n").strip()
        remedies = (remedy for lines, remedy in _REFUSALS.items() if re.fullmatch(lines, text))
        remedy = next(remedies, "See what `ssh -v {host}` says.").format(host=host)
        return f"{Outcome(status, stderr).said}. {remedy}"
    said = quote(f"{stdout}\n{stderr}") or "nothing"
    if status == -signal.SIGKILL:
        return f"it ran no command in {LOGIN_S:.0f} s. It said: {said}. Try `ssh {host} true`."
    return f"it let us in, and then ended with status {status}. It said: {said}."
