"""Remove the releases and environments that no node runs, or would roll back to."""

import fcntl
import json
import re
from contextlib import AbstractContextManager, suppress
from pathlib import Path

from nodes.deploy.host.files import discard, locked
from nodes.deploy.host.node import HISTORY, SETUP, environment_of, release_of

_LOCK = ".prune.lock"
_OURS = re.compile(r"\.?(?P<name>[0-9a-f]{16})(\.(partial|lock|[0-9a-f]{8}))?")
"""A prefix may be a folder that holds other things, such as conda's own `envs`."""


def held_off(prefix: Path) -> AbstractContextManager[None]:
    """Keeps every host that shares the prefix from pruning what no node names yet."""
    return locked(prefix / _LOCK, fcntl.LOCK_SH)


def prune(prefix: Path) -> None:
    """Does nothing if a node's files cannot be read, or another deploy is under way there."""
    with suppress(OSError, ValueError), locked(prefix / _LOCK, fcntl.LOCK_EX | fcntl.LOCK_NB):
        commands = _commands(prefix)
        _keep_only(prefix / "releases", set(map(release_of, commands)))
        _keep_only(prefix / "envs", set(map(environment_of, commands)))


def _commands(prefix: Path) -> list[list[str]]:
    """The commands that any node runs or would roll back to, on every host with this prefix."""
    setups = prefix.glob(f"nodes/*/*/{SETUP}")
    commands = [json.loads(file.read_text())["command"] for file in setups]
    for file in prefix.glob(f"nodes/*/*/{HISTORY}"):
        commands += json.loads(file.read_text())
    return commands


def _keep_only(folder: Path, names: set[str]) -> None:
    for path in list(folder.iterdir()):
        ours = _OURS.fullmatch(path.name)
        if not ours or path.name in names:
            continue
        if path.is_dir():
            discard(path)
        elif ours["name"] not in names:
            path.unlink()
