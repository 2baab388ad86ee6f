"""Which files users' code has read, so that a result can be tied to its data.

Every process that runs such code, a node's included, adds what it opens to one log. The log is
named by an environment variable, which those processes inherit. Without it nothing is watched.
"""

import hashlib
import importlib.util
import json
import os
import site
import sys
import sysconfig
from contextlib import suppress
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

from testbed.plugins import identity

_LOG = "TESTBED_READS"
_CHANGED = "changed while it was in use"
_NUMBAS_CODE = (".nbi", ".nbc")
_ANY = "*"
_BLOCK_BYTES = 1 << 20


class Reads:
    """Watches this process from now on, and those that it starts."""

    def __init__(self, log: Path) -> None:
        log.touch()
        self._log = log
        os.environ[_LOG] = str(log)
        watch()

    def take(self) -> dict[str, str | None]:
        """Each file that was read since the last call, with its `digest`.

        One that was also written is an output or a cache, and so is the folder that holds it.
        """
        lines = self._log.read_bytes().splitlines()
        os.truncate(self._log, 0)
        opened = [json.loads(line) for line in dict.fromkeys(lines)]
        opened_names = [name for name, _, _ in opened]
        written = {Path(name) for name, is_written, _ in opened if is_written}
        written |= {path.parent for path in written}
        stamps = {name: stamp for name, _, stamp in reversed(opened) if Path(name) not in written}
        found = {n: digest(n) if stamp == _stamp(n) else _CHANGED for n, stamp in stamps.items()}
        # A project's own folder also holds notes and figures, so only its data's kinds count.
        crowded = {Path(name) for name in opened_names if _is_a_projects_own(name)}
        files = [path for path in map(Path, found) if path.parent in crowded and path.is_file()]
        kinds = {str(path.with_name(f"{_ANY}{path.suffix}")) for path in files}
        return {n: found[n] for n in found if Path(n) not in crowded} | {
            n: digest(n) for n in kinds
        }


@cache
def watch() -> None:
    """Add what this process opens to the log, if there is one."""
    if not (log := os.environ.get(_LOG)):
        return
    handle, software = os.open(log, os.O_WRONLY | os.O_APPEND), _software_folders()

    def note(event: str, arguments: tuple[Any, ...]) -> None:
        if event not in ("open", "os.listdir", "os.scandir") or isinstance(arguments[0], int):
            return
        with suppress(
            OSError, ValueError
        ):  # The call that is being watched will say what is wrong.
            name = os.path.abspath(os.fsdecode(arguments[0] or "."))  # noqa: PTH100
            if name.startswith(software) or name == log or name.endswith(_NUMBAS_CODE):
                return
            is_written = event == "open" and bool(arguments[2] & (os.O_WRONLY | os.O_RDWR))
            if name.endswith(".pyc"):
                name = importlib.util.source_from_cache(name)
            is_for_an_import = sys._getframe(1).f_code.co_filename.startswith("<frozen importlib")
            if event == "open" or not is_for_an_import:
                os.write(handle, f"{json.dumps([name, is_written, _stamp(name)])}\n".encode())

    sys.addaudithook(note)


def digest(name: str) -> str | None:
    """Identifies a file by its content, and a folder or its `*.SUFFIX` by the names that it has.

    None if there is no such thing.
    """
    if (path := Path(name)).stem == _ANY:
        names = [each.name for each in path.parent.glob(path.name) if each.suffix == path.suffix]
        return identity.digest(dict.fromkeys(names, b"")) if names else None
    stamp = _stamp(name)
    return _digest(name, stamp) if stamp else None


@lru_cache(maxsize=1 << 16)
def _digest(name: str, _stamp: str) -> str | None:
    """A large file is read again only once its size or its time has changed."""
    path, total = Path(name), hashlib.sha256()
    with suppress(OSError):
        if path.is_dir():
            return identity.digest({each.name: b"" for each in path.iterdir()})
        if path.is_file():
            with path.open("rb") as file:
                while block := file.read(_BLOCK_BYTES):
                    total.update(block)
            return total.hexdigest()[:16]
    return None


def _stamp(name: str) -> str | None:
    with suppress(OSError):
        found = Path(name).stat()
        return f"{found.st_size} {found.st_mtime_ns}"
    return None


def _is_a_projects_own(name: str) -> bool:
    """Whether it is the working folder, or one that modules are imported from."""
    return Path(name) in (Path.cwd(), *map(Path, sys.path))


def _software_folders() -> tuple[str, ...]:
    """These hold no user's data, but libraries, their caches and the system's state."""
    ours = Path(__file__).parents[2]
    folders = [sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages()]
    folders += [str(ours / package) for package in ("testbed", "nodes", "basestation")]
    folders += [os.path.expanduser(name) for name in ("~/.cache", "~/.config")]  # noqa: PTH111
    return tuple(f"{Path(each)}{os.sep}" for each in (*folders, "/proc", "/sys", "/dev", "/etc"))
